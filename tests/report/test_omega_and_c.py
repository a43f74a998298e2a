"""The map over ω and c: its cells, its rule for choosing, and its committed summaries."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from toys import ROOT

import gboed_core as gb
from gboed_core.paper import sweep
from gboed_core.paper.scenarios import PROBLEMS
from gboed_core.paper.sweep import Cell
from gboed_core.randomness import Random
from gboed_core.report import claims, omega_and_c
from gboed_core.report.omega_and_c import AVERAGE, GRIDS, Setting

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


def test_stored_runs_are_told_apart_by_every_setting():
    cell = replace(BOED, loss="imq")
    changes = {"rate": 0.1, "seed": 1, "c": 2, "b": 0.1, "acquisition": "beig", "fine": True}
    cells = [cell, cell, *(replace(cell, **{name: x}) for name, x in changes.items())]
    assert len({sweep.prepare(each).identity for each in cells}) == len(cells) - 1


def test_the_best_setting_is_best_on_average_has_not_diverged_and_is_run_afresh(monkeypatch):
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
    chosen = confirmed.set_index(["choice", "scenario"]).loc["best", AVERAGE]
    assert Setting.of(chosen) == Setting(0.5, 3) and chosen["gibbs_nll"] == 2


def test_the_committed_map_is_whole_and_its_best_settings_are_the_confirmed_ones():
    surveyed, confirmed = committed("omega_and_c"), committed("omega_and_c_held_out")
    assert surveyed.filter(like="_nll").notna().all(axis=None)
    for problem, rows in surveyed.groupby("problem"):
        for scenario in (*omega_and_c.scenarios(problem, 0), AVERAGE):
            settings = rows[rows["scenario"] == scenario].apply(Setting.of, axis=1)
            assert list(settings) == GRIDS[problem]
        chosen = confirmed[(confirmed["problem"] == problem) & (confirmed["choice"] == "best")]
        assert set(chosen.apply(Setting.of, axis=1)) == {omega_and_c.best(surveyed, problem)}


def test_a_committed_score_is_what_the_library_gives_now():
    """With random designs and a closed form, no near tie can change it."""
    rows = committed("omega_and_c").query("problem == 'regression' and omega == 0.8 and c == 3")
    row = rows.set_index("scenario").loc["30% outliers"]
    cell = omega_and_c.gboed(replace(BOED, seed=1, rate=0.3), Setting.of(row), "random")
    nll = cell.simulate(range(row["replications"]))["nll"].mean()
    assert nll == pytest.approx(row["random_nll"], abs=0.002)
