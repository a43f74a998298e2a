"""What a running experiment needs: taking a row back, pending designs, and a focus."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from torch.distributions import LogNormal, Normal

import gboed_core as gb

BAYES = gb.NegativeLogLikelihood()
X, Y = np.array([-3.0, -1, 0, 2, 3]), np.array([-2.1, -0.2, 0.7, 19.0, 2.6])
QUADRATIC = gb.CustomModel(
    {"b": Normal(torch.zeros(3), 3.0)},
    lambda x, b: Normal(b[0] + b[1] * x + b[2] * x * x, 0.1),
    gb.Box(-1, 1),
)


def told(x=X, y=Y, loss=None):
    experiment = gb.Experiment(gb.LinearRegression(), loss)
    experiment.tell(x, y)
    return experiment


@pytest.mark.parametrize("loss", [None, BAYES, gb.WeightedScoreMatching(0.5, amplitude=1.0)])
@pytest.mark.parametrize("rows", [3, -2, [3, 3], np.array([3]), pd.Index([3]), range(3, 4)])
@pytest.mark.filterwarnings("ignore::gboed_core.DiscountWarning")
def test_a_removed_row_leaves_no_trace(rows, loss):
    experiment, never = told(loss=loss), told(np.delete(X, 3), np.delete(Y, 3), loss)
    assert experiment.remove(rows).outcome.to_dict() == {3: 19}
    assert experiment.history.equals(never.history)
    assert experiment.posterior.equals(never.posterior)


def test_removing_every_row_gives_the_prior_and_frees_the_candidates(tmp_path):
    experiment = gb.Experiment(gb.LinearRegression(), candidates=[1, 4], repeats=False)
    prior = experiment.posterior
    experiment.tell(4, 1.0)
    assert experiment.ask() == 1
    experiment.remove(0)
    experiment.save(tmp_path / "empty.json")
    for each in (experiment, gb.Experiment.load(tmp_path / "empty.json")):
        assert each.history.empty and each.posterior.equals(prior) and each.ask() == 4


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([0, 5], "there is no row 5"),
        (-6, "there is no row -6"),
        (2.0, "whole row numbers"),
        (Y > 10, "whole row numbers"),
        (True, "whole row numbers"),
        ("last", "whole row numbers"),
        ([], "rows is empty"),
    ],
)
def test_a_refused_removal_changes_nothing(rows, message):
    experiment = told(loss=BAYES)
    with pytest.raises(ValueError, match=message):
        experiment.remove(rows)
    assert experiment.history.outcome.tolist() == Y.tolist()


def test_a_warning_that_is_made_an_error_changes_nothing():
    experiment = told(X[:3], Y[:3])
    with warnings.catch_warnings(action="error"), pytest.raises(gb.NoiseWarning):
        experiment.tell([0] * 20, 10 * np.random.default_rng(0).normal(size=20))
    assert len(experiment.history) == 3


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(gb.NoiseWarning) as caught:
        told([0] * 20, 10 * np.random.default_rng(0).normal(size=20))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("loss", [None, BAYES, gb.OutlierMixture()], ids=repr)
def test_pending_designs_are_completed_to_the_d_optimal_one(loss):
    experiment = gb.Experiment(QUADRATIC, loss)
    assert abs(experiment.ask(pending=[-1, 1])) < 0.15
    np.testing.assert_allclose(sorted(experiment.ask(2, pending=1)), [-1, 0], atol=0.2)
    assert experiment.ask(pending=[]) == experiment.ask() and experiment.history.empty


def test_pending_candidates_are_used_up_and_matched_by_name():
    table = pd.DataFrame({"east": [0.0, 1, 2], "north": [0.5, -1, 3]})
    experiment = gb.Experiment(gb.LocationFinding(), candidates=table, repeats=False)
    assert experiment.ask(pending=table.iloc[:2, ::-1]).tolist() == [2, 3]
    with pytest.raises(ValueError, match="asked for 2, but only 1"):
        experiment.ask(2, pending=table.iloc[:2])
    with pytest.raises(ValueError, match=r"pending\[0\] is blank"):
        experiment.ask(pending=[[np.nan, 1]])


@pytest.mark.parametrize(
    ("focus", "counts"),
    [("b_3", [2, 4, 2]), ("b_2", [4, 0, 4]), ("b_1", [0, 8, 0]), ("b", [3, 3, 3])],
)
def test_a_focus_gives_the_ds_optimal_design_of_a_quadratic(focus, counts):
    """For the curvature, weights ¼, ½, ¼ at −1, 0, 1, as in the contrast that estimates it."""
    designs = np.sort(gb.Experiment(QUADRATIC).ask(sum(counts), focus=focus))
    np.testing.assert_allclose(designs, np.repeat([-1, 0, 1], counts), atol=0.1)


def test_a_focus_on_a_decay_rate_against_a_search_of_all_pairs():
    prior = {"start": LogNormal(0.0, 0.1), "rate": LogNormal(0.0, 0.1)}
    model = gb.CustomModel(
        prior, lambda t, start, rate: Normal(start * torch.exp(-rate * t), 0.005), gb.Box(0, 10)
    )

    def variance(t):
        slopes = np.stack([np.exp(-t), -t * np.exp(-t)])
        return np.linalg.inv(slopes @ slopes.T)[1, 1]

    times = np.linspace(0.5, 3, 251)
    best = min(variance(np.repeat([0, t], [k, 10 - k])) for t in times for k in range(1, 10))
    experiment = gb.Experiment(model)
    assert best / variance(experiment.ask(10, focus="rate")) > 0.97
    assert best / variance(experiment.ask(10)) < 0.8


@pytest.mark.parametrize("focus", ["c", [], ["b", 3], 0])
def test_an_unknown_focus_is_refused(focus):
    with pytest.raises(ValueError, match=r"focus must name some of the parameters \['b', 'b_1'"):
        gb.Experiment(QUADRATIC).ask(focus=focus)


@pytest.mark.parametrize("options", [{"pending": [-1, 1]}, {"focus": "b_1"}])
def test_the_plot_shows_the_question_that_was_asked(options):
    experiment = gb.Experiment(QUADRATIC)
    curve, star = experiment.plot_eig(**options).lines
    assert star.get_xdata()[0] == experiment.ask(**options) == pytest.approx(0, abs=0.1)
    assert star.get_ydata()[0] == pytest.approx(curve.get_ydata().max(), rel=1e-3)
    pyplot.close("all")


@pytest.mark.parametrize("loss", [None, gb.NegativeLogLikelihood(), gb.DensityPower()], ids=repr)
def test_torchs_default_precision_changes_nothing(loss):
    def run():
        curve = gb.CurveModel(
            lambda x, a: a * x, {"a": torch.distributions.Normal(0.0, 1.0)}, [1, 2]
        )
        line = gb.Experiment(gb.LinearRegression(), loss)
        line.tell([4.0, 3.0], [0.0, 0.5])
        designs = [*line.ask(2, pending=[4.0]), line.ask(focus="slope"), line.ask()]
        return [*designs, gb.Experiment(curve, loss).ask(), *line.posterior["mean"]]

    usual = run()
    torch.set_default_dtype(torch.float64)
    try:
        np.testing.assert_allclose(run(), usual, atol=0.1)
    finally:
        torch.set_default_dtype(torch.float32)
