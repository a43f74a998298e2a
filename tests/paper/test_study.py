"""The paper's study: its worlds, its jobs, and the runs that are committed."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from toys import ROOT

from gboed_core.batch.store import Store, blocks
from gboed_core.checks import NotFiniteError
from gboed_core.paper import simulate
from gboed_core.paper.exact_protocol import HELD_OUT_SEED, Trial
from gboed_core.paper.jobs import Config, configure
from gboed_core.paper.published import Printed, Row
from gboed_core.paper.race import SearchTrial
from gboed_core.paper.scenarios import world
from gboed_core.paper.variations import variations
from gboed_core.randomness import Random
from gboed_core.report import tables

COMMITTED = Store(ROOT / "results" / "runs")
SAMPLE = [
    configure("regression", "outliers", "Exp-Decay"),
    configure("regression", "wrong_noise", "BOED"),
    configure("regression", "well_specified", "Laplante"),
    configure("pharmacokinetics", "outliers", "Power-Like"),
    configure("pharmacokinetics", "well_specified", "Exp-Decay"),
    configure("location", "outliers", "BOED", dim=2),
    configure("location", "wrong_noise", "Laplante", dim=8),
    configure("location", "well_specified", "Unweighted-SM", dim=4),
    configure("location", "outliers", "Prior only", dim=16),
    replace(configure("location", "outliers", "Laplante", dim=2), protocol="as written"),
    replace(configure("pharmacokinetics", "outliers", "BOED"), protocol="as written"),
    variations(configure("regression", "outliers", "Exp-Decay"))["γ and c set once"],
    Trial("regression", "outliers", "Recommended", seed=HELD_OUT_SEED),
    Trial("pharmacokinetics", "outliers", "Recommended", seed=HELD_OUT_SEED),
    Trial("location", "outliers", "Oracle"),
    Trial("regression", "wrong_noise", "Oracle"),
    SearchTrial("Gradient", 1, 8),
]


@pytest.mark.parametrize("job", SAMPLE, ids=lambda job: job.label)
def test_the_committed_runs_are_what_the_code_computes(job):
    """Another processor rounds differently, which can tip a choice and send one run elsewhere.

    A change to the method moves every replication, so it is enough that half are reproduced.
    """
    stored = COMMITTED.load(blocks(job, job.replications)[0])
    name = "nll" if "nll" in stored else "eig"
    again = job.simulate(range(6))[name]
    assert np.isclose(again, stored[name][:6], rtol=2e-4, atol=0).sum() >= 3, (
        "the results have changed: raise the job's REVISION, then run make reproduce SCALE=full"
    )


def test_the_committed_results_meet_their_marks():
    cells = pd.read_csv(ROOT / "results/scorecard.csv", dtype={"paper_mean": str, "paper_se": str})
    verdicts = [Printed(c.paper_mean, c.paper_se).agrees(c.mean, c.se) for c in cells.itertuples()]
    assert len(cells) == 1018 and verdicts == cells["agrees"].tolist()
    assert set(cells["replications"]) == {90, 100}
    assert cells["distinct"].sum() == 1018 - 72 - 84 - 69  # Tables 1 and 4, and repeated baselines
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    for problem, mark in {"regression": 0.98, "pharmacokinetics": 0.97, "location": 0.9}.items():
        agrees = cells.loc[cells["telling"] & (cells["problem"] == problem), "agrees"]
        assert agrees.mean() >= mark, problem
        assert f"{agrees.sum()} of {len(agrees)}" in readme
    assert f"{sum(verdicts):,} of" in readme
    assert sum(path.stat().st_size for path in COMMITTED.folder.iterdir()) < 25e6


def test_the_readme_shows_the_recommended_method_in_every_setting():
    cells = pd.read_csv(ROOT / "results/beyond.csv").query("metric == 'nll'")
    nll = cells.pivot_table("mean", ["problem", "scenario"], "method")
    lines = (ROOT / "README.md").read_text(encoding="utf-8").replace(", 2-D", "").splitlines()
    rows = {tuple(row[1:3]): row[3:7] for row in (re.split(r" ?\| ?", line) for line in lines)}
    assert len(nll) == 9
    for (problem, scenario), ours in nll.iterrows():
        prior, bayes, _, recommended = map(float, rows[problem, scenario.replace("_", " ")])
        shown = ours[["Prior only", "Exact Bayes", "Recommended"]]
        assert [prior, bayes, recommended] == [float(f"{x:.{2 * (x < 100)}f}") for x in shown]


@pytest.mark.parametrize(
    ("problem", "share", "size"),
    [("regression", 0.3, 6 * 1.2), ("pharmacokinetics", 0.5, 5), ("location", 0.3, 2.5)],
)
def test_outliers_are_as_frequent_and_as_large_as_the_paper_says(problem, share, size):
    sound, spoiled = world(problem, "well_specified"), world(problem, "outliers")
    design = torch.ones(sound.model.space.dim)
    lost = np.array(
        [sound.observe(design, Random(k)) - spoiled.observe(design, Random(k)) for k in range(1000)]
    )
    assert (lost > 0).mean() == pytest.approx(share, abs=0.05)
    assert lost[lost != 0].mean() == pytest.approx(size, rel=0.05)


def test_methods_share_their_noise():
    def noise(method):
        job = configure("regression", "outliers", method)
        runs = job.simulate([0, 3])
        return runs["outcomes"] - (10 - 7 * runs["designs"][..., 0])

    np.testing.assert_allclose(noise("BOED"), noise("Random + Exp-Decay"), atol=1e-4)


def test_the_recommended_method_is_told_nothing_of_the_scenario():
    def method(scenario, variant):
        trial = Trial("pharmacokinetics", scenario, "Recommended", variant)
        return trial.world(1).model, trial.build(trial.world(1))

    assert method("well_specified", "paper") == method("wrong_noise", "tuning")
    assert method("well_specified", "paper") == method("outliers", "upward outliers")


def test_a_replication_that_diverges_is_counted_and_spoils_its_mean(monkeypatch):
    def failing(worlds, method, steps, rng, curves):
        if 2 in rng.replications:
            raise NotFiniteError("told to")
        return simulate.simulate(worlds, method, steps, rng, curves)

    monkeypatch.setattr("gboed_core.paper.jobs.simulate", failing)
    row = Row("regression", "outliers", "BOED")
    runs = row.configure().simulate(range(4))
    assert (
        runs["diverged"].tolist() == np.isnan(runs["nll"]).tolist() == [False, False, True, False]
    )
    cells = tables.build(5, {row: row.configure()}, {row.configure(): runs})
    assert cells["mean"].isna().all() and not cells["agrees"].any()
    assert "1 of 4 diverged" in tables.show(cells, "").data.replace("&nbsp;", " ")


def test_scale_literal_has_the_papers_budgets():
    for problem, rounds in (("regression", None), ("pharmacokinetics", 5), ("location", 9)):
        method = replace(Config(problem, "outliers"), numerics="literal").method()
        assert (method.estimator.n_outer, method.estimator.n_inner) == (10_000, 100)
        assert (method.inference.steps, method.inference.draws) == (10_000, 1)
        assert getattr(method.search, "rounds", None) == rounds
