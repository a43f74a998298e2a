"""The paper's study: its worlds, its jobs, and the runs that are committed."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from toys import ROOT

from gboed_core.checks import NotFiniteError
from gboed_core.inference import Conjugate
from gboed_core.paper.exact_protocol import Trial
from gboed_core.paper.jobs import Config, configure
from gboed_core.paper.published import Row
from gboed_core.paper.scenarios import world
from gboed_core.randomness import Random
from gboed_core.report import tables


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
    fit = Conjugate.__call__

    def failing(self, model, loss, previous, data, rng):
        if 2 in rng.replications:
            raise NotFiniteError("told to")
        return fit(self, model, loss, previous, data, rng)

    monkeypatch.setattr(Conjugate, "__call__", failing)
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
