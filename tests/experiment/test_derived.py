"""Posterior draws, and derived quantities as summaries and as the focus of a design."""

import functools
import math

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats
from torch import tensor
from torch.distributions import Bernoulli, Normal

import gboed_core as gb

X, Y = np.array([-2.0, 0, 1, 3]), np.array([-1.2, 0.7, 1.1, 3.4])
QUADRATIC = gb.CustomModel(
    {"b": Normal(tensor([0.0, 0, 0]), 1.0)},
    lambda x, b: Normal(b[0] + b[1] * x + b[2] * x * x, 0.1),
    gb.Box(-1, 1),
)


def half_life(k_e):
    return np.log(2) / k_e


@pytest.fixture(scope="module")
def drug():
    experiment = gb.Experiment(gb.Pharmacokinetics())
    experiment.tell([1, 4, 12], [12.3, 14.1, 6.6])
    return experiment


def test_draws_are_those_of_the_posterior_table_and_are_copies(drug):
    draws, before = drug.draws(half_life), drug.posterior
    assert list(draws) == ["k_a", "k_e", "volume", "half_life"] and draws.index.name == "draw"
    assert (draws.half_life == np.log(2) / draws.k_e).all()
    ends = np.quantile(draws.iloc[:, :3], [0.05, 0.95], axis=0, method="inverted_cdf")
    np.testing.assert_allclose(ends.T, before[["lower", "upper"]])
    draws.iloc[:] = 0
    drug.draws_for_arviz()["k_e"][:] = 0
    assert drug.posterior.equals(before)


def test_draws_for_arviz_keep_each_parameters_shape():
    experiment = gb.Experiment(QUADRATIC)
    derived = {"total": lambda b: b.sum(), "ends": lambda b_1, b_3: [b_1, b_3]}
    arrays, table = experiment.draws_for_arviz(derived), experiment.draws(derived)
    shapes = {name: x.shape for name, x in arrays.items()}
    assert shapes == {"b": (2, 2048, 3), "total": (2, 2048), "ends": (2, 2048, 2)}
    assert list(table) == ["b_1", "b_2", "b_3", "total", "ends_1", "ends_2"]
    assert (arrays["b"][1, :, 2] == table.ends_2[2048:]).all()
    np.testing.assert_allclose(table.total, table.b_1 + table.b_2 + table.b_3, atol=1e-12)


def test_a_derived_quantity_against_the_exact_posterior():
    experiment = gb.Experiment(gb.LinearRegression(), gb.NegativeLogLikelihood())
    experiment.tell(X, Y)
    features, c = np.stack([X**0, X], 1), np.array([1, 2.0])
    covariance = np.linalg.inv(np.eye(2) + features.T @ features)
    mean, sd = c @ covariance @ features.T @ Y, math.sqrt(c @ covariance @ c)
    exact = stats.lognorm(sd, scale=math.exp(mean))
    row = experiment.derived(lambda slope, intercept: math.exp(intercept + 2 * slope), 0.8).iloc[0]
    expected = [exact.mean(), exact.std(), *exact.interval(0.8), exact.median()]
    assert row.index.tolist() == ["mean", "sd", "lower", "upper", "median"]
    np.testing.assert_allclose(row, expected, rtol=0.02)


def test_any_plain_function_serves(drug):
    draws = drug.draws()
    table = drug.derived(
        [
            "k_e",
            lambda k_a, k_e: np.max([k_a, k_e]),  # It would be wrong on all the draws at once.
            lambda k_e, /: 1 if k_e > 0.1 else 0,
            functools.partial(lambda dose, volume: dose / volume, dose=400),
            lambda **named: named["volume"],
            lambda k_e: np.inf if k_e == draws.k_e.max() else k_e,
        ]
    )
    assert table.index.tolist()[:3] == ["k_e", "quantity", "quantity 3"]
    expected = [draws.k_e, draws.k_a, draws.k_e > 0.1, 400 / draws.volume, draws.volume]
    np.testing.assert_allclose(table["median"][:5], np.median(expected, 1))
    assert table["mean"].iloc[2] == pytest.approx((draws.k_e > 0.1).mean())
    assert table["mean"].iloc[5] == np.inf and table.upper.iloc[5] == table.upper.iloc[0]


@pytest.mark.parametrize(
    ("quantity", "error", "message"),
    [
        (lambda ke: ke, TypeError, r"parameters \['k_a', 'k_e', 'volume'\], but they are \['ke'\]"),
        (lambda: 1, TypeError, "must be named after"),
        (np.log, TypeError, "must be named after"),
        (lambda k_e: np.log(k_e - 0.1), ValueError, r"NaN at \d+ of \d+ .* such as k_e=0.0"),
        (lambda k_e: math.log(-k_e), ValueError, "quantity fails with k_e=0.*ValueError"),
        (lambda k_e: None, ValueError, "returned None"),
        (lambda k_e: 1j * k_e, ValueError, "not real numbers"),
        (lambda k_e: [1] * (1 + int(k_e > 0.1)), ValueError, "its shape is"),
        ("log(2) / k_e", ValueError, "must be one of the parameters"),
        ([], ValueError, "at least one"),
    ],
)
def test_a_bad_quantity_is_refused(drug, quantity, error, message):
    with pytest.raises(error, match=message):
        drug.derived(quantity)


def test_a_bad_name_level_or_focus_is_refused(drug):
    with pytest.raises(ValueError, match="'k_e' is a parameter"):
        drug.draws({"k_e": half_life})
    with pytest.raises(ValueError, match="level must lie between 0 and 1, not 95"):
        drug.derived(half_life, 95)
    for flat in (lambda k_e: k_e > 0.1, lambda k_e: 3.0):
        with pytest.raises(ValueError, match="the focus does not change"):
            drug.ask(focus=flat)


def test_a_focus_gives_the_c_optimal_design_for_extrapolation():
    """Hoel and Levine: the weights at −1, 0, 1 are the sizes of Lagrange's polynomials at 2."""
    designs = gb.Experiment(QUADRATIC).ask(14, focus=lambda b: b @ [1, 2, 4])
    np.testing.assert_allclose(np.sort(designs), np.repeat([-1, 0, 1], [2, 6, 6]), atol=0.1)


def test_a_focus_on_the_ed50_measures_there():
    """The locally c-optimal design for a logistic curve's midpoint is the midpoint alone."""
    prior = {"a": Normal(-6.0, 0.1), "b": Normal(2.0, 0.03)}
    model = gb.CustomModel(prior, lambda x, a, b: Bernoulli(logits=a + b * x), gb.Box(0, 10))
    experiment, focus = gb.Experiment(model), {"ED50": lambda a, b: -a / b}
    star = experiment.plot_eig(focus=focus).lines[1]
    assert star.get_xdata()[0] == experiment.ask(focus=focus) == pytest.approx(3, abs=0.2)
    pyplot.close("all")


def test_a_quantity_given_twice_counts_once(drug):
    both = drug.ask(3, focus=["k_e", half_life])
    assert both.tolist() == drug.ask(3, focus="k_e").tolist()
    assert both.tolist() != drug.ask(3, focus=["k_e", "k_a"]).tolist()
