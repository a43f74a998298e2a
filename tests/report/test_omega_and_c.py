"""The map over ω and c: its cells, its criteria for choosing, and its committed summaries."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from toys import ROOT

import gboed_core as gb
from gboed_core.numerics import draw
from gboed_core.paper import published, sweep
from gboed_core.paper.scenarios import PROBLEMS
from gboed_core.paper.sweep import Cell
from gboed_core.randomness import Random
from gboed_core.report import claims, controls, omega_and_c
from gboed_core.report.omega_and_c import (
    AVERAGE,
    CRITERIA,
    FINER_GRID,
    GRIDS,
    NOISE,
    RIGHT,
    Setting,
)

BOED = Cell("regression", "outliers")


def committed(name):
    return pd.read_csv(ROOT / f"results/{name}.csv")


def test_truths_come_from_the_prior_and_depend_on_the_seed_alone():
    truths = np.array([BOED.world(r).theta for r in range(400)])
    np.testing.assert_allclose([truths.mean(0), truths.std(0)], [[0, 0], [1, 1]], atol=0.15)
    other = replace(BOED, scenario="wrong_noise", loss="imq", omega=0.3)
    assert other.world(7).theta == BOED.world(7).theta != replace(BOED, seed=1).world(7).theta


@pytest.mark.parametrize("rate", [0, 0.1, 0.5])
def test_outliers_strike_at_the_cells_rate_by_the_papers_amounts(rate):
    world, start = Cell("pharmacokinetics", "outliers", rate=rate).world(0), torch.zeros(1)
    y = np.array([float(world.observe(start, Random(k))) for k in range(400)])  # no drug yet
    assert (y < -1.5).mean() == pytest.approx(rate, abs=0.06)
    assert not rate or y[y < -1.5].mean() == pytest.approx(-5, abs=0.5)


def test_the_scores_of_no_data_and_of_boed_have_their_closed_forms():
    """Each is the entropy of its predictive. BOED measures five times at each end."""
    xi = np.linspace(-4, 4, 801)
    for loss, variance in (("prior", 2 + xi**2), ("nll", 1 + 1 / 11 + xi**2 / 161)):
        nll = replace(BOED, loss=loss).simulate(range(200 if loss == "prior" else 40))["nll"]
        entropy = 0.5 * np.log(2 * math.pi * math.e * variance).mean()
        assert nll.mean() == pytest.approx(entropy, abs=3 * nll.std() / len(nll) ** 0.5)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_calibrated_loss_is_the_one_at_its_place_on_the_map(problem):
    model, rng = Cell(problem, "outliers").world(0).model, Random(0)
    outcome = model.outcome(model.prior.sample(50, rng), model.space.sample(5, rng))
    ours, theirs = (
        loss.tuned(outcome, 1).log_gibbs(outcome, torch.tensor(2.0))
        for loss in (
            omega_and_c.calibrated_setting(problem).loss(problem),
            gb.calibrated(model, gb.WeightedScoreMatching()),
        )
    )
    np.testing.assert_allclose(ours, theirs, rtol=0.025)  # ω has two digits, and is cubed


@pytest.mark.parametrize(("problem", "in_the_mean"), [*zip(PROBLEMS, [1, 1.5, 3.1], strict=True)])
def test_calibrated_matches_the_curvature_in_theta_and_not_that_in_the_mean(problem, in_the_mean):
    """Weighted score matching has curvature 2ω r² / σ⁴ in the mean, and the likelihood 1 / σ²."""
    setting, rng = omega_and_c.calibrated_setting(problem), Random(0, dtype=torch.float64)
    cell = omega_and_c.gboed(Cell(problem, "outliers"), setting)
    model = cell.world(0).model
    theta, designs = model.prior.sample(1000, rng), model.space.sample(400, rng)
    outcome = model.outcome(theta, designs)
    mean, variance = outcome.loc, outcome.variance
    predictive_variance = mean.var(1, keepdim=True) + variance.mean(1, keepdim=True)
    z_squared = (draw(outcome, rng) - mean.mean(1, keepdim=True)) ** 2 / predictive_variance
    ours, bayes = 2 * setting.omega**3 / (1 + z_squared) / variance**2, 1 / variance
    steps = 1e-5 * torch.diag(theta.std(0))
    slopes = sum((model.outcome(theta + step, designs).loc - mean) ** 2 for step in steps)
    assert (ours * slopes).sum() / (bayes * slopes).sum() == pytest.approx(1, abs=0.15)
    for ratio in (ours.sum() / bayes.sum(), controls.relative_curvature(cell)):
        assert ratio == pytest.approx(in_the_mean, rel=0.12)


@pytest.mark.parametrize(("table", "method"), [(9, "Exp-Decay b=0.04"), (12, "Laplante")])
def test_the_second_marks_are_the_settings_of_tables_9_and_12(table, method):
    names = {"well_specified": RIGHT, "outliers": "30% outliers", "wrong_noise": NOISE}
    jobs = [job for row, job in published.jobs(table).items() if row.method == method]
    assert {job.scenario for job in jobs} == set(names)
    for job in jobs:
        marked = omega_and_c.papers_second_setting(job.problem, names[job.scenario])
        assert marked == Setting(job.omega, job.c, job.b)


def test_stored_runs_are_told_apart_by_every_setting():
    cell = replace(BOED, loss="imq")
    changes = {"rate": 0.1, "seed": 1, "c": 2, "b": 0.1, "acquisition": "beig", "fine": True}
    cells = [cell, cell, *(replace(cell, **{name: x}) for name, x in changes.items())]
    assert len({sweep.prepare(each).identity for each in cells}) == len(cells) - 1


def test_each_criterion_has_its_own_choice_which_has_not_diverged_and_is_run_afresh(monkeypatch):
    def run(cells, replications):
        """ω = 0.5 is best but for one scenario, where 0.4 gains less than it loses elsewhere."""

        def nll(cell):
            if cell.omega == 0.1:
                return math.nan
            lucky = cell.omega == 0.4 and cell.rate == 0.3
            return cell.seed + abs(cell.omega - 0.5) - 0.3 * lucky

        return {c: dict.fromkeys(["mmd", "nll"], np.full(replications, nll(c))) for c in cells}

    monkeypatch.setattr(sweep, "run", run)
    monkeypatch.setitem(GRIDS, "regression", [Setting(omega, 3) for omega in (0.1, 0.4, 0.5)])
    surveyed = omega_and_c.survey("regression", 1, 3, claims.minimum_effects())
    confirmed = omega_and_c.confirm(surveyed, "regression", 2, 3, claims.minimum_effects())
    chosen = confirmed.set_index(["scenario", "choice"]).loc[AVERAGE]
    assert Setting.of(chosen.loc["best"]) == Setting(0.5, 3) and chosen["gibbs_nll"]["best"] == 2
    assert Setting.of(chosen.loc["best under outliers"]) == Setting(0.4, 3)


@pytest.mark.parametrize(
    ("name", "problem", "grid"),
    [("omega_and_c", *each) for each in GRIDS.items()]
    + [("omega_and_c_location", "location", FINER_GRID)],
)
def test_the_committed_maps_are_whole(name, problem, grid):
    rows = committed(name).query("problem == @problem")
    for scenario in (*omega_and_c.scenarios(problem, 0), AVERAGE):
        assert list(rows[rows["scenario"] == scenario].apply(Setting.of, axis=1)) == grid
    if grid is FINER_GRID:
        assert rows.pop("control_nll").notna().equals(rows["c"] == 1)
    assert rows.filter(regex="_nll$").notna().all(axis=None)


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_held_out_settings_are_those_that_the_maps_choose(problem, criterion):
    mapped = committed("omega_and_c_location" if problem == "location" else "omega_and_c")
    rows = committed("omega_and_c_held_out").query("problem == @problem and choice == @criterion")
    chosen = omega_and_c.best(mapped, problem, criterion=criterion)
    assert set(rows.apply(Setting.of, axis=1)) == {chosen}


def test_a_committed_score_is_what_the_library_gives_now():
    """With random designs and a closed form, no near tie can change it."""
    rows = committed("omega_and_c").query("problem == 'regression' and omega == 0.8 and c == 3")
    row = rows.set_index("scenario").loc["30% outliers"]
    cell = omega_and_c.gboed(replace(BOED, seed=1, rate=0.3), Setting.of(row), "random")
    nll = cell.simulate(range(row["replications"]))["nll"].mean()
    assert nll == pytest.approx(row["random_nll"], abs=0.002)
