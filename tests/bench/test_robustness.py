"""The comparison with a heavy-tailed likelihood: its problems, its summary and a small run."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from toys import ROOT

import gboed_core as gb
from gboed_core.bench import robustness
from gboed_core.bench.robustness import HELD_OUT, POOLED, TUNING


def test_a_problem_is_the_curve_model_that_a_user_would_write():
    problem = TUNING["enzyme"]
    usual = gb.CurveModel(problem.function, problem.priors, problem.space, problem.sd)
    theta, x = problem.prior.points(64).double(), torch.tensor(problem.designs)[:, None]
    np.testing.assert_allclose(problem.outcome(theta, x).mean, usual.outcome(theta, x).mean)
    ours, theirs = problem.prior.log_prob(theta), usual.prior.log_prob(theta)
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("name", TUNING | HELD_OUT)
def test_every_scenario_fits_its_problem(name):
    problem = (TUNING | HELD_OUT)[name]
    for scenario in problem.scenarios().values():
        truth = scenario.worlds(problem, seed=0)(0).truth(torch.tensor(problem.designs)[:, None])
        assert truth.batch_shape == (len(problem.designs), 1) and truth.mean.isfinite().all()


def made_up(default, baseline):
    errors = {"default": default, "baseline": baseline}
    common = {"replication": range(len(default)), "scenario": "no fault", "converged": True}
    return pd.concat(
        pd.DataFrame(common | {"method": method, "parameter_error": x, "parameter_coverage": 0.9})
        for method, x in errors.items()
    )


def test_the_ratio_and_its_interval_agree_with_a_bootstrap():
    rng = np.random.default_rng(0)
    shared = rng.gamma(3, size=400)
    errors = shared * rng.gamma(9, size=(4, 400)) * [[2], [1], [1], [8]]
    results = {"line": made_up(*errors[:2]), "enzyme": made_up(*errors[2:])}
    found = robustness.summary(results | {"peak": made_up(shared, shared)})
    found = found.set_index(["group", "problem"])[["lower", "ratio", "upper"]]

    def pooled(a, b, c, d):
        return (a.mean() / b.mean() * c.mean() / d.mean()) ** 0.5

    low, high = stats.bootstrap(
        errors, pooled, paired=True, n_resamples=2000, rng=rng
    ).confidence_interval
    np.testing.assert_allclose(found.loc["tuning", POOLED], [low, pooled(*errors), high], rtol=0.01)
    assert found.ratio["tuning", "line"] == pytest.approx(errors[0].mean() / errors[1].mean())
    np.testing.assert_allclose(found.loc["held out", POOLED], 1)


def test_a_run_that_diverged_spoils_its_ratio():
    assert robustness.summary({"line": made_up([1, np.nan, 2], [1, 2, 3])}).ratio.isna().all()


def test_the_default_method_beats_students_t_under_one_sided_outliers(project, monkeypatch):
    problem = TUNING["enzyme"]
    scenarios = {"30% low": problem.scenarios()["30% low"]}
    monkeypatch.setattr(robustness.Curve, "scenarios", lambda self: scenarios)
    runs = robustness.runs(problem, replications=20, seed=0).runs
    assert robustness.summary({"enzyme": runs}).ratio[0] < 0.8


def test_the_readme_shows_the_committed_ratios_and_the_worst_cases():
    table = pd.read_csv(ROOT / "results/robustness.csv")
    table["text"] = [f"{r.ratio:.2f} ({r.lower:.2f} to {r.upper:.2f})" for r in table.itertuples()]
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    rows = re.search(r"\| fault \| tuning models .*\n.*\n((\|.*\n)+)", readme)[1].splitlines()
    *shown, worst = [[entry.strip() for entry in row.split("|")[2:4]] for row in rows]
    pairs = table[table.problem.isin([POOLED, "logistic", "probit"])].groupby("scenario").text
    scenarios = "no fault", "30% low", "30% either way", "3 times the noise", "Student's t noise"
    assert shown == [[*pairs.get_group(name)][-2:] for name in (*scenarios, "5% flipped")]
    assert worst == [*table.text[table.groupby("group", sort=False).ratio.idxmax()]]
    assert f"cover {table.default_coverage.min():.0%} at worst" in readme
