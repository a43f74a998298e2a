"""The forms of the noise, an sd for each observation, and censored outcomes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import LogNormal, Normal, Poisson

import gboed_core as gb
from gboed_core.beyond import censoring

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = Path(__file__).parents[1] / "data"
BAYES = gb.NegativeLogLikelihood()
TIMES = np.linspace(0, 10, 24)
RATES = np.linspace(0.05, 1, 600)[:, None]
CURVES = 10 * np.exp(-RATES * TIMES)


def decay(noise):
    prior = {"k": stats.uniform(0.05, 0.95)}
    return gb.CurveModel(lambda t, k: 10 * np.exp(-k * t), prior, gb.Box(0, 10), noise)


def decayed(sd, seed=0):
    mean = 10 * np.exp(-0.4 * TIMES)
    return mean + sd(mean) * np.random.default_rng(seed).normal(size=len(TIMES))


def told(model, *data, loss=None, **more):
    experiment = gb.Experiment(model, loss)
    experiment.tell(*data, **more)
    return experiment


def assert_matches_grid(experiment, log_terms):
    weights = np.exp(log_terms - log_terms.max())
    mean = np.average(RATES[:, 0], weights=weights)
    sd = np.average((RATES[:, 0] - mean) ** 2, weights=weights) ** 0.5
    found = experiment.posterior.loc["k"]
    assert abs(found["mean"] - mean) < 0.25 * sd
    assert found["sd"] == pytest.approx(sd, rel=0.2)


@pytest.mark.parametrize(
    ("noise", "sd"),
    [
        ({"proportional": 0.2}, lambda mean: 0.2 * mean),
        ({"additive": 0.1, "proportional": 0.2}, lambda mean: np.hypot(0.1, 0.2 * mean)),
        (
            lambda t, mean: np.sqrt(mean) / 3 + t / 100,
            lambda mean: mean**0.5 / 3 + TIMES / 100,
        ),
    ],
)
def test_a_stated_form_gives_the_posterior_of_a_grid(noise, sd):
    y = decayed(sd)
    experiment = told(decay(noise), TIMES, y, loss=BAYES)
    assert_matches_grid(experiment, stats.norm.logpdf(y, CURVES, sd(CURVES)).sum(1))
    expected = sd(10 * np.exp(-experiment.posterior.loc["k", "mean"] * TIMES))
    assert experiment.noise_at(TIMES)["median"].to_numpy() == pytest.approx(expected, rel=0.03)


def test_a_learnt_proportion_gives_the_posterior_of_a_grid():
    y, shares = decayed(lambda mean: 0.2 * mean), np.geomspace(0.05, 0.8, 80)[:, None, None]
    logs = stats.norm.logpdf(y, CURVES, shares * CURVES).sum(2)
    logs += stats.norm.logpdf(np.log(shares[..., 0]), np.log(0.1), 1.2)
    experiment = told(decay("proportional"), TIMES, y, loss=BAYES)
    assert list(experiment.posterior.index) == ["k", "proportional_noise"]
    assert_matches_grid(experiment, np.logaddexp.reduce(logs, 0))
    assert list(gb.Experiment(decay("combined")).posterior.index[1:]) == [
        "noise",
        "proportional_noise",
    ]


@pytest.mark.parametrize(
    ("noise", "error", "message"),
    [
        ("relative", ValueError, "proportional"),
        ({"relative": 0.1}, ValueError, "the parts of the noise"),
        ({"proportional": -0.1}, ValueError, "noise"),
        ([0.1, 0.2], TypeError, "sd="),
        (lambda mean: 0.1 * mean, ValueError, r"noise\(design, mean\)"),
        (lambda t, mean: 0.1 if mean > 1 else 0.2, ValueError, "np.where"),
        (lambda t, mean: 0.1 * mean.mean(), ValueError, "changes with the others"),
        (lambda t, mean: 0.1 * (mean - 5), ValueError, "no finite sd"),
    ],
)
def test_a_noise_that_makes_no_sense_is_refused(noise, error, message):
    with pytest.raises(error, match=message):
        decay(noise)


def growth(noise):
    prior = {"top": stats.lognorm(0.7, scale=80), "r": stats.lognorm(0.7), "t0": stats.norm(8, 5)}
    return gb.CurveModel(logistic, prior, gb.Box(0, 21), noise)


def logistic(t, top, r, t0):
    return top / (1 + np.exp(-r * (t - t0)))


@pytest.mark.filterwarnings("ignore::gboed_core.PosteriorWarning")
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_proportional_noise_is_learnt_in_any_unit_and_costs_no_row(unit):
    t = np.repeat(np.linspace(0, 21, 22), 2)
    y = logistic(t, 100, 0.6, 10) * (1 + 0.15 * stats.norm.ppf(np.arange(44) * 17 % 44 / 44 + 0.01))
    prior = {"top": stats.lognorm(0.7, scale=80 * unit), "r": stats.lognorm(0.7)}
    model = gb.CurveModel(logistic, prior | {"t0": stats.norm(8, 5)}, gb.Box(0, 21))
    experiment = told(model, t, y * unit)
    assert experiment.history["weight"].min() > 0.5
    assert list(experiment.posterior.index) == ["top", "r", "t0", "noise"]
    assert experiment.posterior.loc["top", "mean"] / unit == pytest.approx(100, abs=8)
    sds = experiment.noise_at([5, 21])["median"] / unit
    assert sds.tolist() == pytest.approx(0.15 * logistic(np.array([5, 21]), 100, 0.6, 10), rel=0.3)
    assert "grows with the mean" in experiment._repr_html_()
    with pytest.warns(UserWarning) as said:  # The control: the same data, with a constant noise.
        told(growth(8.0), t, y)
    assert any("The scatter grows" in str(each.message) for each in said)


def test_constant_noise_stays_constant_beside_outcomes_of_exactly_zero():
    """A blank whose mean and outcome are both zero must not make the noise proportional."""
    dose = np.r_[0, 0, np.linspace(0.5, 20, 30)]
    y = 50 * dose / (3 + dose) + np.r_[0, 0, stats.norm.ppf(np.arange(30) * 13 % 30 / 30 + 0.02)]
    prior = {"top": stats.lognorm(1, scale=40), "half": stats.lognorm(1, scale=2)}
    model = gb.CurveModel(lambda x, top, half: top * x / (half + x), prior, gb.Box(0, 20))
    sds = told(model, dose, y).noise_at([0.5, 20])["median"]
    assert sds.iloc[0] > 0.4 and sds.iloc[1] < 1.6


def test_noise_that_grows_faster_than_the_mean_costs_no_row():
    t = np.repeat(np.linspace(4, 21, 20), 3)
    mean = logistic(t, 100, 0.4, 12)
    y = mean + 0.002 * mean**2 * stats.norm.ppf(np.arange(60) * 23 % 60 / 60 + 0.008)
    experiment = told(growth(None), t, y)
    assert experiment.history["weight"].min() > 0.5
    assert experiment.noise_at(t[[15, -1]])["median"].tolist() == pytest.approx(
        0.002 * mean[[15, -1]] ** 2, rel=0.4
    )


def test_indometacin_keeps_its_rows_and_its_bands_hold_them():
    t, y = gb.read_observations(DATA / "public" / "indometh.csv", "time", "conc")
    scales = {"a": 2, "fast": 2, "b": 0.5, "slow": 0.2}
    model = gb.CurveModel(
        lambda t, a, fast, b, slow: a * np.exp(-fast * t) + b * np.exp(-slow * t),
        {name: stats.lognorm(0.7, scale=scale) for name, scale in scales.items()},
        gb.Box(0.25, 8),
    )
    experiment = told(model, t, y)
    band = experiment.predict(t)
    assert (experiment.history["weight"] < 0.5).sum() <= 1
    assert ((band["lower"] <= y) & (y <= band["upper"])).mean() > 0.82


def test_an_sd_for_each_observation_gives_weighted_least_squares():
    x, sd = np.linspace(-3, 3, 8), np.array([0.1, 2, 0.3, 1, 3, 0.2, 1, 0.5])
    y = 1 + x / 2 + sd * np.random.default_rng(0).normal(size=8)
    experiment = told(gb.LinearRegression(), x[:1], y[:1], loss=BAYES, sd=sd[0])
    experiment.tell(x[1:6], y[1:6], sd=sd[1:6])
    experiment.tell(x[6], y[6])  # The model's own sd is 1.
    experiment.tell([x[7], 0], [y[7], 0.5], sd=[sd[7], 0.5])
    experiment.remove(-1)
    features = np.c_[np.ones(8), x] / sd[:, None]
    covariance = np.linalg.inv(np.eye(2) + features.T @ features)
    found, spread = experiment.posterior, np.sqrt(covariance.diagonal())
    assert (abs(found["mean"] - covariance @ features.T @ (y / sd)) < 0.25 * spread).all()
    assert found["sd"].to_numpy() == pytest.approx(spread, rel=0.15)
    assert experiment.history["sd"].fillna(1).tolist() == sd.tolist()


def censored_decay():
    y = decayed(lambda mean: 0.5)
    return y.clip(2, 8), y < 2, y > 8


def test_censored_outcomes_give_the_posterior_of_a_grid():
    y, below, above = censored_decay()
    z = (y - CURVES) / 0.5
    logs = np.select([below, above], [stats.norm.logcdf(z), stats.norm.logsf(z)], -z * z / 2)
    assert_matches_grid(told(decay(0.5), TIMES, y, below, above, loss=BAYES), logs.sum(1))
    default = told(decay(0.5), TIMES, y, below, above)
    assert default.posterior.loc["k", "lower"] < 0.4 < default.posterior.loc["k", "upper"]
    assert default.history["weight"].min() > 0.5
    assert (default.history["censored"] == "below").tolist() == below.tolist()
    with pytest.raises(AssertionError):  # The control: the limits taken as values.
        assert_matches_grid(default, (-z * z / 2).sum(1))


def test_a_design_that_will_be_censored_is_reported_and_limits_are_drawn():
    y, below, above = censored_decay()
    late, early = (gb.Experiment(decay(0.5), candidates=[t]) for t in (9, 2))
    for each in (late, early):
        each.tell(TIMES, y, below, above)
    with pytest.warns(UserWarning, match="design 9.0 will probably be below the limit of 2,"):
        late.ask()
    assert early.ask() == 2
    marks = {line.get_marker(): len(line.get_xdata()) for line in early.plot_fit().lines}
    assert (marks["v"], marks["^"]) == (below.sum(), above.sum())


def test_a_censored_outcome_can_be_an_outlier():
    y, below = decayed(lambda mean: 0.3), np.arange(24) == 2
    experiment = told(decay(0.3), TIMES, np.where(below, 0.1, y), below)
    assert (experiment.history["weight"] < 0.5).tolist() == below.tolist()
    assert experiment.posterior.loc["k", "mean"] == pytest.approx(0.4, abs=0.03)


def test_the_tail_probabilities_are_the_integrals_of_each_case():
    loss, limits = gb.UnknownOutliers(), torch.tensor([-30.0, -4, 0.3, 3, -2, 9]).double()
    sides = torch.tensor([-1, -1, -1, -1, 1, 1])

    def each(loss, outcome, y):
        return loss.each(outcome, y)[:, 0]

    def density(y, case):
        y = torch.tensor([[[y]]], dtype=torch.float64)
        return float(each(loss, Normal(torch.zeros_like(y), 1.0), y)[case].exp())

    outcome = Normal(torch.ones(1, 6, 1).double(), 2.0)
    censored = censoring.Censored(outcome, sides[None, :, None])
    found = censoring.by_case(each, loss, censored, 1 + 2 * limits[None, :, None])[..., 0]
    assert found[0].numpy() == pytest.approx(stats.norm.logcdf(-sides * limits), abs=0.01)
    for case in range(1, len(found)):
        for k in (1, 5):
            ends = sorted([float(limits[k]), float(sides[k]) * np.inf])
            mass = integrate.quad(density, *ends, args=(case,), epsabs=1e-6)[0]
            assert float(found[case, k].exp()) == pytest.approx(mass, rel=0.01, abs=1e-5)


def test_a_log_normal_outcome_is_censored_on_the_log_scale():
    model = gb.CustomModel({"m": Normal(0.0, 1.0)}, lambda x, m: LogNormal(m + 0 * x, 0.5), [0, 1])
    experiment = told(model, [0, 1], [0.5, 0.5], True, loss=BAYES)
    m = np.linspace(-6, 6, 2001)
    weights = stats.norm.pdf(m) * stats.norm.cdf(np.log(0.5), m, 0.5) ** 2
    expected = np.average(m, weights=weights)
    assert experiment.posterior.loc["m", "mean"] == pytest.approx(expected, abs=0.1)


COUNTS = gb.CustomModel({"m": LogNormal(0.0, 1.0)}, lambda x, m: Poisson(m + 0 * x), [0, 1])


@pytest.mark.parametrize(
    ("model", "loss", "arguments", "message"),
    [
        (decay(0.5), None, {"below": [1, 0]}, "True or False"),
        (decay(0.5), None, {"below": [True]}, "2 outcomes but 1"),
        (decay(0.5), None, {"below": True, "above": [False, True]}, r"outcomes\[1\].*both"),
        (decay(0.5), None, {"sd": [1, 0]}, r"sd\[1\] is 0"),
        (decay(0.5), None, {"sd": [1, np.nan]}, "sd"),
        (decay(0.5), None, {"sd": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
        (decay(None), None, {"sd": 1}, "a typical sd"),
        (decay(0.5), gb.ScoreMatching(), {"below": True}, "no probability"),
        (COUNTS, None, {"below": True}, "Poisson"),
        (COUNTS, None, {"sd": 1}, "Poisson"),
    ],
)
def test_what_cannot_be_used_is_refused_and_nothing_is_added(model, loss, arguments, message):
    experiment = gb.Experiment(model, loss)
    with pytest.raises((ValueError, TypeError), match=message):
        experiment.tell([0, 1], pd.Series([3, 2]), **arguments)
    assert experiment.history.empty


@pytest.mark.parametrize(("noise", "more"), [(None, {}), (0.5, {"sd": 0.45})])
def test_a_saved_experiment_goes_on_as_if_it_had_not_stopped(tmp_path, noise, more):
    experiment = told(decay(noise), TIMES, *censored_decay(), **more)
    experiment.save(tmp_path / "study.json")
    assert json.loads((tmp_path / "study.json").read_text())["version"] == 4
    resumed = gb.Experiment.load(tmp_path / "study.json", model=decay(noise))
    for each in (experiment, resumed):
        each.tell(3, 3.1)
    pd.testing.assert_frame_equal(resumed.history, experiment.history)
    pd.testing.assert_frame_equal(resumed.noise_at([1, 9]), experiment.noise_at([1, 9]))
    assert resumed.ask() == experiment.ask()


def test_a_file_of_format_4_opens_whole_and_goes_on():
    folder = DATA / "experiments_format_4"
    line = gb.Experiment.load(folder / "annotated.json")
    assert line.history["censored"].tolist() == ["below", "", "above"]
    assert line.history["sd"].tolist() == [0.5, 1, 2]
    line.tell(1, 1.2)
    curve = gb.Experiment.load(folder / "noise_form.json", model=decay(None))
    early, late = curve.noise_at([0, 8])["median"]
    assert early > 5 * late
    curve.tell(5, 1.3)
    assert len(line.history) == 4 and len(curve.history) == 25
