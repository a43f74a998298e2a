"""Ask, tell and predict, against closed forms and the loop that the paper's runs use."""

import random
import subprocess
import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from matplotlib import pyplot
from scipy import stats
from torch.distributions import Categorical, LogNormal, Normal, Poisson

import gboed_core as gb
from gboed_core import loop
from gboed_core.beyond.recommended import recommended
from gboed_core.randomness import Random

BAYES = gb.NegativeLogLikelihood()
X = np.array([-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0])
Y = 0.5 + 0.8 * X + np.array([0.3, -0.5, 0.1, 0.6, -0.2, -0.4, 0.2])


def told(designs=X, outcomes=Y, model=None, loss=None, **options):
    experiment = gb.Experiment(model or gb.LinearRegression(), loss, **options)
    experiment.tell(designs, outcomes)
    return experiment


def one_parameter(likelihood, name="a"):
    return gb.CustomModel({name: Normal(0.0, 1.0)}, likelihood, gb.Box(0, 2))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_predictions_match_bayesian_linear_regression():
    features, new = np.stack([np.ones(7), X], 1), np.array([[1, -4.0], [1, 0.5], [1, 9.0]])
    covariance = np.linalg.inv(np.eye(2) + features.T @ features)
    mean, sd = new @ covariance @ features.T @ Y, np.sqrt(1 + np.diag(new @ covariance @ new.T))
    predicted = told(loss=BAYES).predict(new[:, 1], level=0.8)
    assert list(predicted) == ["mean", "sd", "lower", "upper"]
    assert predicted.index.tolist() == [-4, 0.5, 9]
    np.testing.assert_allclose(predicted[["mean", "sd"]].T, [mean, sd], rtol=2e-3)
    np.testing.assert_allclose(
        predicted[["lower", "upper"]].T, stats.norm(mean, sd).interval(0.8), atol=0.08
    )


def test_it_is_the_same_loop():
    model = gb.Pharmacokinetics()
    experiment = gb.Experiment(model, seed=3)
    steps = loop.run(model, recommended(model), lambda xi, _: 15 - xi[:, 0] / 2, 3, Random(3, [0]))
    for state, _ in steps:
        design = experiment.ask()
        assert design == experiment.ask() == float(state.data.designs[0, -1])
        experiment.tell(design, 15 - design / 2)
        assert torch.equal(experiment.belief.theta, state.belief.theta[0])


def test_order_and_grouping_do_not_matter():
    one_by_one = gb.Experiment(gb.LinearRegression())
    for i in (4, 0, 6, 2, 5, 1, 3):
        one_by_one.tell(X[i], Y[i])
    assert one_by_one.history["design"].tolist() == [1, -3, 3, -1, 2, -2, 0]
    np.testing.assert_allclose(one_by_one.posterior, told().posterior, atol=0.06)


@pytest.mark.parametrize(
    "form", [list, torch.tensor, pd.DataFrame, lambda x: pd.Series(x, [*"gfedcba"]), np.vstack]
)
def test_columns_of_any_kind_and_shape_n_by_1(form):
    plain, other = told(loss=BAYES), told(form(X), form(Y), loss=BAYES)
    assert other.history.equals(plain.history)
    assert other.predict(form(X)).equals(plain.predict(X))


def test_an_outlier_is_down_weighted_and_moves_little():
    slipped = Y + 30 * (X == 2)
    robust, bayes = told(outcomes=slipped), told(outcomes=slipped, loss=BAYES)
    assert (robust.history["weight"] < 0.5).tolist() == (X == 2).tolist()
    assert (bayes.history["weight"] == 1).all()
    assert robust.posterior.loc["slope", "mean"] == pytest.approx(0.8, abs=0.2)
    assert bayes.posterior.loc["slope", "mean"] > 2


def test_it_warns_when_most_of_the_data_is_discounted():
    loss = gb.WeightedScoreMatching(c=1.0, centre=0.0)
    with pytest.warns(gb.DiscountWarning, match="7 of 7 observations"):
        experiment = told(outcomes=Y + 100, loss=loss)
    assert "7 of 7 observations" in experiment._repr_html_()
    with warnings.catch_warnings(action="error"):
        told()


@pytest.mark.parametrize(
    ("designs", "outcomes", "message"),
    [
        ([1, 2, 3], [1, np.nan, 3], r"outcomes\[1\] is blank"),
        ([1, 2, 3], [1, 2, np.inf], r"outcomes\[2\] is blank or not finite"),
        ([1, 2, 3], [None, 2, 3], r"outcomes\[0\] is blank"),
        ([1, 2], pd.Series([1, None], dtype="Float64"), r"outcomes\[1\] is blank"),
        ([1, np.nan], [1, 2], r"designs\[1\] is blank"),
        ([1, 2], [1, "BLQ"], "outcomes must hold numbers.*BLQ"),
        ([1, 2, 3], [1, 2], "3 designs but 2 outcomes"),
        ([1, 2], [[1, 2], [3, 4]], r"outcomes must have shape \(n, 1\)"),
        ([], [], "designs is empty"),
        ([1] * 10_000, [1] * 10_000, "at most 10,000 observations"),
    ],
)
def test_a_refused_tell_changes_nothing(designs, outcomes, message):
    experiment, untouched = told(loss=BAYES), told(loss=BAYES)
    with pytest.raises(ValueError, match=message):
        experiment.tell(designs, outcomes)
    assert experiment.history.equals(untouched.history)
    assert experiment.posterior.equals(untouched.posterior)


@pytest.mark.parametrize(
    ("likelihood", "bad"),
    [
        (lambda x, a: Poisson((a * x).exp()), 2.5),
        (lambda x, a: LogNormal(a * x, 1.0), 0.0),
        (lambda x, a: Categorical(logits=torch.stack([a, x])), 2.0),
    ],
)
def test_an_impossible_outcome_is_refused_by_row(likelihood, bad):
    experiment = gb.Experiment(one_parameter(likelihood), BAYES)
    with pytest.raises(ValueError, match=rf"outcomes\[1\] is {bad}, which the model's"):
        experiment.tell([1, 1], [1, bad])
    assert experiment.history.empty
    experiment.tell(1, 1)
    assert experiment.predict(1).notna().all(axis=None)


@pytest.mark.filterwarnings("ignore::gboed_core.NoiseWarning")
def test_repeated_designs_and_old_data_outside_the_range():
    experiment = told([1.0] * 40 + [50.0], [2.0] * 40 + [51.0])
    np.testing.assert_allclose(experiment.predict([1, 50])["mean"], [2, 51], atol=0.3)
    assert -4 <= experiment.ask() <= 4


def test_a_batch_is_the_d_optimal_design_of_a_line():
    experiment = gb.Experiment(gb.LinearRegression(), BAYES)
    batch = experiment.ask(4)
    assert sorted(batch) == [-4, -4, 4, 4]
    assert batch[0] == experiment.ask()
    assert experiment.history.empty


def test_candidates_that_can_be_used_once():
    times = [0.3, 0.3, 2.1, 24.37]
    experiment = gb.Experiment(gb.Pharmacokinetics(), candidates=times, repeats=False)
    assert sorted(experiment.ask(4)) == times
    experiment.tell(torch.tensor([24.37, 0.3, 7.0]), [2.0, 5.0, 11.0])  # rounded to float32
    assert sorted(experiment.ask(2)) == [0.3, 2.1]
    with pytest.raises(ValueError, match="asked for 3, but only 2"):
        experiment.ask(3)
    with pytest.raises(ValueError, match="repeats=False needs a list"):
        gb.Experiment(gb.Pharmacokinetics(), repeats=False)


def test_vector_designs_and_outcomes():
    model = gb.CustomModel(
        {"w": Normal(torch.zeros(2), 1.0)}, lambda x, w: Normal(w * x, 1.0), [[0, 1], [2, 3]]
    )
    experiment = gb.Experiment(model, BAYES)
    assert experiment.ask().tolist() == [2, 3]
    experiment.tell([2, 3], [5.0, -10.0])
    assert experiment.history.to_dict("records") == [
        {"design_1": 2, "design_2": 3, "outcome_1": 5, "outcome_2": -10, "weight": 1}
    ]
    predicted = experiment.predict([[1, 1], [2, 0]])["mean"]  # w has mean x y / (1 + x²)
    assert predicted.index.tolist() == [(1, 1, 1), (1, 1, 2), (2, 0, 1), (2, 0, 2)]
    np.testing.assert_allclose(predicted, [2, -3, 4, 0], atol=0.15)


@dataclass(frozen=True)
class Squared(gb.Loss):
    def __call__(self, outcome, y):
        return (y - outcome.mean) ** 2


def test_your_own_loss():
    own, same = told(loss=Squared(omega=0.5)), told(loss=BAYES)
    np.testing.assert_allclose(own.posterior, same.posterior, atol=0.08)

    class Summed(Squared):
        def __call__(self, outcome, y):
            return super().__call__(outcome, y).sum()

    with pytest.raises(ValueError, match=r"shaped like outcome\.log_prob"):
        gb.Experiment(gb.LinearRegression(), Summed())


def test_the_callers_state_is_untouched_and_plays_no_part(tmp_path):
    def program(x):
        rate = pyro.sample("rate", pyro.distributions.Gamma(2.0, 1.0))
        pyro.sample("y", pyro.distributions.Poisson(rate * x))

    def run():
        experiment = told([1, 2], [3, 4], gb.PyroModel(program, [1, 2]))
        experiment.save(tmp_path / "counts.json")
        return experiment.ask(2).tolist(), experiment.predict(1).to_numpy().tolist()

    def state():
        streams = torch.get_rng_state().tolist(), str(np.random.get_state()), random.getstate()
        settings = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        return streams, settings, Normal._validate_args, set(pyro.get_param_store())

    before, first = state(), run()
    assert state() == before
    told()
    torch.rand(1)
    assert run() == first


def test_arrays_that_go_in_or_come_out_are_copies():
    designs, candidates = X.copy(), np.array([[0.0, 0.0], [1.0, 1.0]])
    experiment = told(designs, loss=BAYES)
    designs[:] = 0
    history = experiment.history
    history.loc[:, "design"] = 0.0
    assert experiment.history["design"].tolist() == X.tolist()
    experiment = gb.Experiment(gb.LocationFinding(), candidates=candidates)
    first = experiment.ask().tolist()
    experiment.ask()[:] = candidates[:] = 9
    assert experiment.ask().tolist() == first


def test_plots_show_the_experiments_numbers():
    experiment = told(outcomes=Y + 30 * (X == 2))
    curve, _, hollow = experiment.plot_fit().lines
    np.testing.assert_allclose(curve.get_ydata(), experiment.predict(curve.get_xdata())["mean"])
    assert hollow.get_xdata().tolist() == [2]
    curve, star = experiment.plot_eig().lines
    assert star.get_xdata()[0] == experiment.ask() == curve.get_xdata()[curve.get_ydata().argmax()]
    shares, edges, _ = experiment.plot_posterior()[1].patches[1].get_data()
    slope = np.average((edges[1:] + edges[:-1]) / 2, weights=shares)
    assert slope == pytest.approx(experiment.posterior.loc["slope", "mean"], abs=0.02)


def test_plots_of_a_design_with_two_coordinates():
    experiment = told([[0, 0], [1, 1]], [0.5, -0.5], gb.LocationFinding())
    np.testing.assert_allclose(
        experiment.plot_fit().lines[0].get_ydata(), experiment.predict([[0, 0], [1, 1]])["mean"]
    )
    assert experiment.plot_eig().lines[-1].get_xdata().tolist() == experiment.ask().tolist()


def test_names_stay_text():
    name = r"<b>$\cost$ & co"
    experiment = gb.Experiment(one_parameter(lambda x, **a: Normal(a[name] * x, 1.0), name))
    assert r"&lt;b&gt;$\cost$ &amp; co" in experiment._repr_html_()
    (ax,) = experiment.plot_posterior()
    ax.figure.canvas.draw()  # As mathematics, the name would raise here.
    assert ax.get_xlabel() == name


def test_importing_the_package_stays_light():
    heavy = "{'pyro', 'pandas', 'matplotlib', 'openpyxl'}"
    code = f"import sys, gboed_core; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
