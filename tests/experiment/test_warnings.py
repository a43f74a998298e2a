"""Each warning about a fit, on data that deserve it and on a control that does not."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import gboed_core as gb
from gboed_core.beliefs import Particles
from gboed_core.experiment import discounts, posterior_shape
from gboed_core.experiment.residuals import ranks

STARS = Path(__file__).parents[1] / "data" / "public" / "stars.csv"
BAYES = gb.NegativeLogLikelihood()


def said(model, x, y, loss=None):
    experiment = gb.Experiment(model, loss)
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        experiment.tell(x, y)
    return " ".join(f"{each.category.__name__}: {each.message}" for each in found)


def errors(n):
    """Gaussian quantiles in a scrambled order, so that no test rests on a lucky sample."""
    return stats.norm.ppf((ranks(torch.arange(n) * 0.618 % 1)).numpy())


def line(noise, low=0, high=10):
    prior = {"a": stats.norm(0, 30), "b": stats.norm(0, 10)}
    return gb.CurveModel(lambda x, a, b: a + b * x, prior, gb.Box(low, high), noise)


X = np.linspace(0, 10, 40)


def test_many_outliers_are_reported_and_a_few_are_not():
    for every, expected in ((4, "10 of 40 observations"), (20, "")):
        found = said(line(1.0), X, 2 + X + errors(40) + 30 * (np.arange(40) % every == 1))
        assert expected in found and bool(found) == bool(expected)
    assert discounts.many(torch.arange(1000) < 70)
    assert not discounts.many(torch.arange(1000) < 55)


def test_outliers_towards_one_end_are_reported():
    x, late = np.linspace(0, 10, 100), np.isin(np.arange(100), [81, 86, 90, 94, 98])
    assert "is high" in said(line(1.0), x, 2 + x + errors(100) + 25 * late)
    assert not said(line(1.0), x, 2 + x + errors(100) + 25 * (np.arange(100) % 20 == 9))


@pytest.mark.parametrize("loss", [None, BAYES])
def test_scatter_that_follows_the_design_is_reported(loss):
    assert "The scatter grows with" in said(line(1.0), X, 5 + errors(40) * X**1.5 / 15, loss)
    assert not said(line(1.0), X, 5 + errors(40), loss)


@pytest.mark.parametrize("loss", [None, BAYES])
@pytest.mark.parametrize(
    ("prior", "truth", "bound"),
    [
        (stats.uniform(0, 0.5), 0.56, "0.5"),
        (stats.uniform(0.7, 2), 0.6, "0.7"),
        (stats.halfnorm(0, 1), -0.03, "0"),
        (stats.beta(2, 2, scale=0.5), 0.6, "0.5"),
        (stats.uniform(0, 0.5), 0.4, None),
        (stats.lognorm(2), 0.002, None),
    ],
)
def test_a_posterior_at_a_bound_names_it(prior, truth, bound, loss):
    model = gb.CurveModel(lambda t, k: 5 * np.exp(-k * t), {"k": prior}, gb.Box(0, 10), 0.25)
    found = said(model, X, 5 * np.exp(-truth * X) + 0.25 * errors(40), loss)
    assert f"k is piled against its prior's bound of {bound}." in found if bound else not found


def test_separate_modes_are_reported_with_their_places():
    def model(prior):
        return gb.CurveModel(lambda x, a: a * a * x, {"a": prior}, gb.Box(0, 10), 0.5)

    y = 4 * X + 0.5 * errors(40)
    found = said(model(stats.norm(0, 3)), X, y)
    assert "separate modes" in found and "about 2 " in found and "about -2 " in found
    assert not said(model(stats.lognorm(1)), X, y)
    early = gb.Experiment(model(stats.norm(0, 3)))
    early.tell(5, 20)
    assert "separate modes" in early._repr_html_()


@pytest.mark.parametrize("family", [stats.norm, stats.expon, stats.cauchy, stats.uniform])
def test_one_mode_of_any_shape_is_not_taken_for_two(family):
    theta = torch.tensor(family.rvs(size=(1024, 2), random_state=0))
    assert not posterior_shape.modes(gb.LinearRegression(), Particles(theta))
    theta = torch.tensor(stats.norm.rvs(size=(1024, 2), random_state=0))
    theta[:120, 1] += 9
    assert "slope" in posterior_shape.modes(gb.LinearRegression(), Particles(theta))


def decay(t, a, k):
    return a * np.exp(-k * t)


DECAY = {"a": stats.lognorm(0.5, scale=10), "k": stats.lognorm(0.5, scale=0.3)}


def test_a_wrong_curve_is_reported_and_not_hidden_in_the_noise():
    model, t = gb.CurveModel(decay, DECAY, gb.Box(0, 10)), np.linspace(0, 10, 24)
    scatter = 1 + 0.05 * errors(24)
    assert "see plot_fit" in said(model, t, (decay(t, 10, 1.2) + decay(t, 2, 0.3)) * scatter)
    assert "in long runs" in said(line(None), X, X + 3 * np.sin(X) + errors(40))
    assert not said(model, t, decay(t, 10, 0.4) * scatter)


def test_data_that_fit_exactly_end_in_a_warning_or_at_their_rounding():
    x = np.arange(1.0, 9)
    assert "passes exactly through" in said(line("additive"), x, 2 * x)
    rounded = gb.Experiment(line(None))
    rounded.tell(x, 2 * x)
    assert rounded.noise_at(4)["median"].item() == pytest.approx(12**-0.5)


def test_zeros_before_a_dose_are_named():
    model = gb.CurveModel(lambda t, a, k: t * decay(t, a, k), DECAY, gb.Box(0, 10))
    t = np.tile([0, 1, 3, 8.0], 5)
    y = t * decay(t, 12, 0.3) + 0.3 * errors(20)
    assert "Rows 0, 4, 8, 12, 16 are exactly zero" in said(model, t, y * (t > 0))
    assert "exactly zero" not in said(model, t, y)


def test_four_giant_stars_are_named_for_reversing_the_slope():
    x, y = gb.read_observations(STARS, "temperature", "light")
    found, giants = said(line(None, 3, 5), x, y), x < 3.6
    assert "InfluenceWarning" in found and "10, 19, 29, 33" in found and "b would be" in found
    agreeing = np.where(giants, np.polyval(np.polyfit(x[~giants], y[~giants], 1), x), y)
    assert "InfluenceWarning" not in said(line(None, 3, 5), x, agreeing)
