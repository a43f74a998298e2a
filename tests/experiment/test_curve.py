"""Plain Python functions and SciPy's priors, against torch, quadrature, closed forms and SciPy."""

import cmath
import functools
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from scipy.integrate import odeint, solve_ivp
from torch import distributions as dist

import gboed_core as gb
from gboed_core.randomness import Random

pytestmark = pytest.mark.filterwarnings("error")

PRIOR = {"a": stats.lognorm(0.5), "k": stats.lognorm(0.5, scale=0.3)}
TORCH = {"a": dist.LogNormal(0.0, 0.5), "k": dist.LogNormal(math.log(0.3), 0.5)}
BOX, FROM_ZERO, SQUARE = gb.Box(0.1, 10), gb.Box(0, 10), gb.Box([0, 0], [1, 2])
TIMES = np.array([5, 0.1, 2, 0.5, 10, 2, 1, 7, 3, 0.1, 4, 1.5])  # unsorted, with repeats
BAYES = gb.NegativeLogLikelihood()
NEW_STYLE = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")


def decay(t, a, k):
    return a * np.exp(-k * t)


def solved(t, a, k):
    return solve_ivp(lambda _, y: -k * y, (0, t[-1]), [a], t_eval=t, rtol=1e-4).y[0]


MEASURED = decay(TIMES, 1.3, 0.45) + 0.03 * np.random.default_rng(0).normal(size=len(TIMES))


def means(model, theta, designs):
    designs = torch.tensor(np.reshape(designs, (len(designs), -1)), dtype=torch.float64)
    return model.outcome(theta, designs).mean.numpy()


def assert_gives(model, truth, designs=TIMES, n=20, atol=1e-12):
    """Each pair's mean is `truth` called on that pair alone."""
    theta = model.prior.sample(n, Random(1))
    values = [x.numpy() for x in model.parameters(theta).values()]
    expected = [[truth(x, *row) for row in zip(*values, strict=True)] for x in designs]
    np.testing.assert_allclose(means(model, theta, designs), expected, rtol=1e-12, atol=atol)


def fitted(model, loss=None, seed=0):
    experiment = gb.Experiment(model, loss, seed)
    experiment.tell(TIMES, MEASURED)
    return experiment


def assert_moments(posterior, mean, sd):
    np.testing.assert_array_less(abs(posterior["mean"] - mean), 0.2 * np.asarray(sd))
    np.testing.assert_allclose(posterior["sd"], sd, rtol=0.15)


# Known answers


def test_it_is_the_same_model_as_in_torch():
    theirs = gb.CustomModel(TORCH, lambda t, a, k: dist.Normal(decay_in_torch(t, a, k), 0.03), BOX)
    rng = Random(0, replications=[0, 1])
    theta, designs = 3 * theirs.prior.sample(5, rng), BOX.sample(3, rng)
    for prior in (PRIOR, TORCH):
        ours = gb.CurveModel(decay, prior, BOX, 0.03)
        close = functools.partial(torch.testing.assert_close, rtol=1e-6, atol=1e-9)
        close(ours.prior.log_prob(theta), theirs.prior.log_prob(theta))
        close(ours.parameters(theta), theirs.parameters(theta))
        for pair in ((theta, designs), (theta[0], designs), (theta, designs[0])):
            a, b = ours.outcome(*pair), theirs.outcome(*pair)
            close((a.loc, a.scale), (b.loc, b.scale))
    results = []
    for model in (gb.CurveModel(decay, PRIOR, BOX, 0.03), theirs):
        experiment = gb.Experiment(model)
        experiment.tell([0.1, 0.1, 0.1], [1.3, 1.28, 1.33])
        results.append((experiment.ask(), fitted(model).posterior))
    (design, posterior), (expected_design, expected) = results
    assert design == pytest.approx(expected_design, rel=0.25)
    ends = ["mean", "lower", "upper"]
    assert (abs(posterior - expected)[ends].max(axis=1) < 0.4 * expected["sd"]).all()


def decay_in_torch(t, a, k):
    return a * torch.exp(-k * t)


@pytest.mark.parametrize("function", [decay, lambda t, a, k: a * math.exp(-k * t)])
def test_the_posterior_is_that_of_quadrature_and_of_curve_fit(function):
    prior = {"a": stats.cauchy(1, 2), "k": stats.beta(2, 3, loc=0.2, scale=0.6)}
    posterior = fitted(gb.CurveModel(function, prior, BOX, 0.03), BAYES).posterior
    grid = np.stack(np.meshgrid(np.linspace(1.1, 1.5, 200), np.linspace(0.3, 0.6, 200)))
    fit = stats.norm.pdf(MEASURED, decay(TIMES, *grid[..., None]), 0.03).prod(-1)
    weights = fit * prior["a"].pdf(grid[0]) * prior["k"].pdf(grid[1])
    mean, square = ((grid**i * weights).sum((1, 2)) / weights.sum() for i in (1, 2))
    assert_moments(posterior, mean, np.sqrt(square - mean**2))
    best, covariance = optimize.curve_fit(decay, TIMES, MEASURED, None, [0.03] * 12, True)
    assert_moments(posterior, best, np.sqrt(covariance.diagonal()))


def test_the_eig_of_a_line_has_its_closed_form():
    prior = {"a": stats.norm(3, 1), "b": stats.norm(0, 0.5)}
    model, x = gb.CurveModel(lambda x, a, b: a + b * x, prior, BOX, 1.0), np.array([0.1, 2, 5])
    eig = gb.bayesian_eig(model, x, n_outer=4000, n_inner=1000)
    np.testing.assert_array_less(abs(eig.value.numpy() - np.log(2 + x**2 / 4) / 2), 4 * eig.stderr)
    assert eig.stderr.max() < 0.03 and gb.Experiment(model, BAYES).ask() == 10


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_the_noise_is_learned_in_any_unit(unit):
    prior = {"a": stats.lognorm(0.5, scale=unit), "k": PRIOR["k"]}
    t = np.linspace(0.1, 10, 60)
    y = decay(t, 1.3, 0.45) + 0.01 * np.random.default_rng(1).normal(size=60)
    experiment = gb.Experiment(gb.CurveModel(decay, prior, BOX, None), BAYES)
    experiment.tell(t, y * unit)
    best, covariance = optimize.curve_fit(decay, t, y)
    sd, units = np.sqrt(((y - decay(t, *best)) ** 2).sum() / 58), np.array([unit, 1, unit])
    errors = [*np.sqrt(covariance.diagonal()), sd / math.sqrt(2 * 58)]
    assert list(experiment.posterior.index) == ["a", "k", "noise"]
    assert_moments(experiment.posterior, [*best, 1.013 * sd] * units, errors * units)


@pytest.mark.parametrize(
    ("centre", "width", "span"),
    [(stats.uniform(0, 100), 0.8, 50), (stats.norm(37.3, 0.01), 0.05, 1)],
)
def test_the_noise_is_learned_beside_a_narrow_peak(centre, width, span):
    def peak(x, a, c, w):
        return a * np.exp(-(((x - c) / w) ** 2) / 2)

    prior = {"a": stats.lognorm(1), "c": centre, "w": stats.lognorm(1, scale=2 * width)}
    x = np.linspace(max(0, 37.3 - span), 37.3 + span, 101)
    y = peak(x, 1, 37.3, width) + 0.02 * np.random.default_rng(0).normal(size=101)
    experiment = gb.Experiment(gb.CurveModel(peak, prior, gb.Box(0, 100), None))
    experiment.tell(x, y)
    best, covariance = optimize.curve_fit(peak, x, y, [1, 37.3, width])
    found = experiment.posterior["mean"].to_numpy()
    np.testing.assert_array_less(abs(found[:3] - best), np.sqrt(covariance.diagonal()) / 2)
    assert found[3] == pytest.approx((y - peak(x, *best)).std(), rel=0.1)


def test_the_noise_may_have_a_prior():
    for noise in (stats.uniform(0.1, 0.2), dist.Uniform(0.1, 0.3)):
        model = gb.CurveModel(decay, PRIOR, BOX, noise)
        sd = model.outcome(model.prior.points(2000), torch.ones(1, 1)).stddev[0]
        assert stats.kstest(sd.numpy(), stats.uniform(0.1, 0.2).cdf).statistic < 0.04


# Functions as people write them


def overwrites(t, a, k):
    t *= -1
    a *= 2
    return a / 2 * np.exp(k * t)


def masks(t, a, k):
    y = np.zeros_like(t)
    y[t >= 0] = decay(t[t >= 0], a, k)
    return y


def reuses(t, a, k, buffers={}):  # noqa: B006
    y = decay(t, a, k)
    out = buffers.setdefault(np.shape(y), np.empty(np.shape(y)))
    out[...] = y
    return out


@pytest.mark.parametrize(
    ("function", "broadcasts"),
    [
        (decay, True),
        (overwrites, True),
        (reuses, True),
        (lambda t, k, a: decay(t, a, k), True),
        (lambda t, a, k=5.0, c=0.0, *, d=1.0: d * decay(t, a, k) + c, True),
        (lambda t, /, c=0.0, *, k, a: decay(t, a, k) + c, True),
        (lambda t, *p: decay(t, *p), True),
        (lambda t, **p: decay(t, **p), True),
        (functools.partial(lambda t, c, a, k: c * decay(t, a, k), c=1.0), True),
        (lambda t, a, k: decay(t, a, k) if t > 0 else 0, True),
        (lambda t, a, k: torch.tensor(decay(t, a, k)), True),
        (masks, False),
        (lambda t, a, k: a * math.exp(-k * t), False),
        (lambda t, a, k: a * cmath.exp(-k * t + 2j * math.pi), False),
        (lambda t, a, k: [a * math.exp(-k * x) for x in t], False),
        (lambda t, a, k: [a * math.exp(-k * t)], False),
        (lambda t, a, k: pd.Series(decay(t, a, k)), False),
        (lambda t, a, k: decay(t, a, k) if k < 0.4 else a * math.exp(-k * t), False),
        (np.vectorize(lambda t, a, k: a * math.exp(-k * t)), False),
        (lambda t, a, k: a * np.vectorize(math.exp)(-k * t), False),
    ],
)
def test_every_way_to_write_a_decay_gives_the_decay(function, broadcasts):
    model = gb.CurveModel(function, PRIOR, BOX, 0.03)
    assert_gives(model, decay)
    assert model.broadcasts == broadcasts != model.slow


@pytest.mark.parametrize(
    "function",
    [
        lambda t, a, k: t * np.sum([a, k]),
        lambda t, a, k: t * a / np.mean([a, k]),
        lambda t, a, k: np.sum([a * t, k * t * t]),
        lambda t, a, k: np.dot(a, k) * t,
        lambda t, a, k: np.dot(np.ravel([a, k])[:2], [t, t * t]),
        lambda t, a, k: np.cumsum([a, k])[-1] * t,
        lambda t, a, k: a * t / np.size(k),
        lambda t, a, k: a * t / len(np.atleast_1d(k)),
        lambda t, a, k: np.max([a, k]) * t,
        lambda t, a, k: np.linalg.norm([a, k]) * t,
        lambda t, a, k: np.squeeze(a) * t + np.squeeze(k),
        lambda t, a, k: np.sort(a, axis=None)[0] * t + k,
        lambda t, a, k: a * t + 1e-8 * np.mean(k),
        lambda t, a, k: 0 * t if np.any(k > 2) else a * t,
        lambda t, a, k: np.interp(t, [0, 5, 10], [0, a, k]),
        lambda t, a, k: a * np.interp(k * t, [0, 1, 3], [0, 2, 1]),
        lambda t, a, k: a if t < 5 * k else 0,
        lambda t, a, k: max(a - k * t, 0),
        lambda t, a, k: a,
    ],
)
def test_many_values_at_once_give_what_each_gives_alone(function):
    model = gb.CurveModel(function, PRIOR, BOX, 0.03)
    for n in (1, 2, len(set(TIMES)), len(TIMES), 40):  # Some make the two axes equally long.
        assert_gives(model, function, n=n)


def test_a_branch_that_no_trial_reaches_is_still_seen():
    model = gb.CurveModel(lambda t, a, k: a * t * (1 + np.any(k > 1e6)), PRIOR, BOX, 0.03)
    theta = torch.zeros(50, 2, dtype=torch.float64)
    theta[17, 1] = math.log(1e7)
    assert model.broadcasts
    np.testing.assert_array_equal(means(model, theta, [1.0])[0], 1 + (np.arange(50) == 17))


@pytest.mark.parametrize("space", [BOX, FROM_ZERO])
@pytest.mark.parametrize(
    "function",
    [
        lambda t, a, k: a * (t - t.mean()),
        lambda t, a, k: a * t / np.max(t),
        lambda t, a, k: a * t / len(t),
        lambda t, a, k: np.cumsum(decay(t, a, k)),
        lambda t, a, k: a * t + np.min([k * t, t * t]),
        lambda t, a, k: decay(t, a, k)[::-1],
    ],
)
def test_a_value_that_depends_on_the_other_designs_is_refused(function, space):
    with pytest.raises(ValueError, match="depends on the other designs"):
        gb.CurveModel(function, PRIOR, space, 0.03)


@pytest.mark.parametrize("noise", [0.03, None])
@pytest.mark.parametrize(
    "function",
    [
        lambda t, a, k: decay(t, a, k) + 3e-4 * np.arange(np.size(t)),
        lambda t, a, k: decay(t, a, k) * ~np.any((t > 4.1) & (t < 4.3)),
    ],
)
def test_a_dependence_that_no_trial_shows_is_reported_when_it_matters(function, noise):
    model = gb.CurveModel(function, PRIOR, BOX, noise)
    means(model, model.prior.points(64), [1, 2])
    with pytest.warns(UserWarning, match="when the other designs change"):
        means(model, model.prior.points(64), np.linspace(4, 5, 200))


def test_pointwise_never_passes_an_array():
    def function(t, a, k):
        assert all(isinstance(x, float) for x in (t, a, k))
        return a * t + np.min([k * t, t * t])

    assert_gives(gb.CurveModel(function, PRIOR, BOX, 0.03, pointwise=True), function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a, k: a * x[0] + k * x[1] ** 2,
        lambda x, a, k: a * x[:, 0] + k * x[:, 1] ** 2,
        lambda x, a, k: np.sum([a * x[0], k * x[1] ** 2]),
        lambda x, a, k: np.dot([a, k], [x[0], math.pow(x[1], 2)]),
        lambda u, v, a, k: a * u + k * v**2,
        lambda u, v, a, k: a * u + k * math.pow(v, 2),
    ],
)
@pytest.mark.parametrize("space", [SQUARE, [[0.5, 2], [1, 0.3]]])
def test_several_design_variables(function, space):
    model, points = gb.CurveModel(function, PRIOR, space, 0.03), [[1, 0.3], [0.5, 2], [0.2, 0.1]]
    for m in (1, 2, 3):
        assert_gives(model, lambda x, a, k: a * x[0] + k * x[1] ** 2, points[:m])


def test_design_variables_are_matched_by_name():
    def function(temp, ph, a, k):
        return a * temp + k * ph**2

    table = pd.DataFrame({"ph": [2.0], "temp": [0.5]})
    named = gb.Box({"ph": 0, "temp": 0}, {"ph": 2, "temp": 1})
    for space in (named, SQUARE):
        predicted = gb.Experiment(gb.CurveModel(function, PRIOR, space, 0.03)).predict(table)
        expected = function(0.5, 2.0, PRIOR["a"].mean(), PRIOR["k"].mean())
        assert predicted["mean"].item() == pytest.approx(expected, rel=0.05)
    with pytest.raises(TypeError, match="give them the same names"):
        gb.CurveModel(lambda t, p, a, k: a * t + k * p, PRIOR, named, 0.03)


def test_a_search_in_three_dimensions_needs_no_gradient():
    cube = gb.Box([0] * 3, [1] * 3)
    model = gb.CurveModel(lambda x, a: a * np.sum(x, axis=0), {"a": stats.norm()}, cube, 1.0)
    assert gb.Experiment(model).ask().sum() > 2.4


def test_a_parameter_may_be_a_vector():
    covariance = np.array([[1, 0.5], [0.5, 2]])
    for prior, expected in (
        (stats.norm([1, 2], [1, 2]), np.diag([1, 4])),
        (stats.multivariate_normal([1, 2], covariance), covariance),
        (dist.Normal(torch.tensor([1.0, 2.0]), 1.0), np.eye(2)),
    ):
        model = gb.CurveModel(lambda t, w: np.polyval(w, t), {"w": prior}, BOX, 0.03)
        assert_gives(model, lambda t, w: w[0] * t + w[1])
        theta = model.prior.points(5)
        density = stats.multivariate_normal([1, 2], expected).logpdf(theta.numpy())
        np.testing.assert_allclose(model.prior.log_prob(theta), density)


# Differential equations


@pytest.mark.parametrize(
    ("function", "space"),
    [
        (solved, BOX),
        (solved, FROM_ZERO),
        (lambda t, a, k: solve_ivp(lambda _, y: -k * y, (0, t), [a]).y[0, -1], [0, 1, 10]),
        (lambda t, a, k: odeint(lambda y, _: -k * y, a, t), FROM_ZERO),
        (lambda t, a, k: odeint(lambda y, _: -k * y, a, [0, *t])[1:], BOX),
    ],
)
def test_a_solver_gives_the_closed_form(function, space):
    assert_gives(gb.CurveModel(function, PRIOR, space, 0.03), decay, n=4, atol=3e-3)


def test_a_solver_that_starts_at_the_first_design_needs_that_to_be_zero():
    def function(t, a, k):
        return odeint(lambda y, _: -k * y, a, t)

    with pytest.raises(ValueError, match="put the start in front"):
        gb.CurveModel(function, PRIOR, BOX, 0.03)
    with pytest.raises(ValueError, match="-1 is before the function's start"):
        gb.Experiment(gb.CurveModel(function, PRIOR, FROM_ZERO, 0.03)).tell(-1, 1.0)


def test_a_solver_whose_error_exceeds_the_noise_is_reported():
    def function(t, a, k):
        t = np.atleast_1d(t)
        return solve_ivp(lambda _, y: -k * y, (0, t[-1]), [a], t_eval=t).y[0]

    gb.CurveModel(function, PRIOR, BOX, 0.03)
    with pytest.warns(UserWarning, match="lower that solver's tolerance"):
        gb.CurveModel(function, PRIOR, BOX, 1e-6)


def test_one_solve_serves_every_design():
    calls = []

    def function(t, a, k):
        calls.append(t)
        return solved(t, a, k)

    model = gb.CurveModel(function, PRIOR, BOX, 0.03)
    theta = torch.tensor([[0.0, -1], [0.1, -1], [0, -1.2]]).repeat(5, 1)
    calls.clear()
    model.outcome(theta, torch.tensor(TIMES)[:, None, None])
    full = [t.tolist() for t in calls if len(t) > 2]  # The rest are a check at the two edges.
    assert full == [sorted(set(TIMES))] * 3 and len(calls) < len(theta)


def costs_its_rate(rates):
    """A decay that does not broadcast, and notes each k: an ODE solver's work grows with it."""

    def function(t, a, k):
        rates.append(float(k))
        return decay(t, a, k)

    return function


@pytest.mark.parametrize("loss", [None, BAYES], ids=["default", "Bayes"])
def test_a_slow_function_is_not_called_far_from_the_prior_and_the_data(loss):
    def largest_rate(slow):
        rates = []
        model = gb.CurveModel(costs_its_rate(rates), PRIOR, BOX, 0.03, slow=slow, progress=False)
        experiment = gb.Experiment(model, loss)
        experiment.tell(0.1, 1.25)
        experiment.tell(experiment.ask(), 0.55)
        experiment.predict(experiment.ask(2))
        return max(rates)

    assert largest_rate(slow=None) < PRIOR["k"].ppf(stats.norm.cdf(5)) < 1e6 < largest_rate(False)


def test_a_function_that_is_declared_slow_gets_one_value_at_a_time():
    rates = []
    hidden_loop = np.vectorize(costs_its_rate(rates), otypes=[float])
    model = gb.CurveModel(hidden_loop, PRIOR, BOX, 0.03, slow=True)
    assert model.slow and not model.broadcasts and max(rates) < PRIOR["k"].ppf(1 - 1e-6)


@pytest.mark.parametrize(("k", "loss"), [(45, None), (0.02, None), (9, BAYES)])
def test_a_slow_function_is_followed_to_a_truth_far_outside_the_prior(k, loss):
    """The rates are 10, −5 and 7 sds from the prior's median."""
    t, rates = np.geomspace(0.05, 3, 12) / k, []
    y = decay(t, 1.3, k) + 0.03 * stats.norm.ppf((np.arange(12) * 5 % 12 + 0.5) / 12)
    posteriors = []
    for function in (decay, costs_its_rate(rates)):
        model = gb.CurveModel(function, PRIOR, gb.Box(0, t[-1]), 0.03, progress=False)
        experiment = gb.Experiment(model, loss)
        experiment.tell(t, y)
        posteriors.append(experiment.posterior)
    quick, slow = posteriors
    ends = ["mean", "lower", "upper"]
    assert (abs(slow - quick)[ends].max(axis=1) < 0.6 * quick["sd"]).all()
    assert slow["mean"].k == pytest.approx(k, rel=0.1) and max(rates) < 10 * max(k, 1)


def test_a_slow_function_reaches_a_far_truth_though_half_of_the_data_fit_the_prior():
    prior, x = {"a": stats.norm(), "b": stats.norm()}, np.array([-4.0, 4] * 4)
    line = gb.CurveModel(
        lambda x, a, b: float(a) + b * x, prior, gb.Box(-4, 4), 0.8, progress=False
    )
    experiment = gb.Experiment(line)
    experiment.tell(x, -15 + 4.5 * x + np.repeat([-1, -0.3, 0.3, 1], 2))
    assert line.slow
    np.testing.assert_allclose(experiment.posterior["mean"], [-15, 4.5], atol=0.5)


def test_the_work_that_a_function_takes_changes_no_fit():
    def laborious(t, a, k):
        for _ in range(20_000 * (8.99 < k < 9.01)):
            pass
        return masks(t, a, k)

    t, posteriors = np.linspace(0.01, 0.3, 6), []
    for function in (masks, laborious):
        model = gb.CurveModel(function, PRIOR, FROM_ZERO, 0.03, progress=False)
        experiment = gb.Experiment(model, BAYES)
        experiment.tell(t, decay(t, 1.3, 9))
        posteriors.append(experiment.posterior)
    assert posteriors[0].equals(posteriors[1]) and posteriors[0].upper.k > 9


def test_data_that_put_no_upper_bound_on_a_rate_stop_the_search_with_a_warning():
    rates, prior = [], {"a": stats.lognorm(0.02), "k": PRIOR["k"]}
    model = gb.CurveModel(costs_its_rate(rates), prior, FROM_ZERO, 0.01, progress=False)
    with pytest.warns(UserWarning, match="cut short.*slow=False"):
        gb.Experiment(model).tell([0, 0.5] * 4, [1.01, 0.01, 0.99, -0.01] * 2)
    assert 10 < max(rates) < 1000


# Where the function fails


def raises(t, a, k):
    if k > 0.8:
        raise RuntimeError("no convergence")
    return decay(t, a, k)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (raises, "no convergence"),
        (lambda t, a, k: decay(t, a, k) + 0 * np.sqrt(8 - k * t), "gave nan at the design 10"),
        (lambda t, a, k: decay(t, a, k) + 0 * math.sqrt(8 - k * t), "ValueError"),
        (lambda t, a, k: decay(t, a, k) + 1j * (k > 0.8), r"\+1j"),
        (lambda t, a, k: np.ma.masked_where(k * t > 8, decay(t, a, k)), "gave nan"),
        (lambda t, a, k: None if k > 0.8 else decay(t, a, k), "returned None"),
        (lambda t, a, k: decay(t, a, k)[k * t < 8], "not one number"),
    ],
)
def test_a_few_failures_are_ruled_out_with_a_warning(function, cause):
    with pytest.warns(UserWarning, match=f"ruled out. With a=.*, k=.*{cause}"):
        model = gb.CurveModel(function, PRIOR, BOX, 0.03)
    k = model.parameters(model.prior.sample(2000, Random(0)))["k"].numpy()
    assert 0.75 < k.max() <= 0.8 < PRIOR["k"].ppf(0.98)
    assert np.isnan(means(model, torch.zeros(1, 2), [0.1])).all()


def test_a_posterior_holds_nothing_that_breaks_the_next_search():
    prior = {"a": stats.norm(1, 0.2), "k": stats.norm(0.5, 0.1)}
    model = gb.CurveModel(lambda t, a, k: a + np.log(1 + k * t), prior, FROM_ZERO, 0.1)
    experiment = gb.Experiment(model)
    experiment.tell(0.0, 1.0)  # It says nothing of k, and the inflated prior reaches below −0.1.
    assert experiment.ask() > 3 and np.isfinite(experiment.predict([10]).to_numpy()).all()


def test_a_posterior_that_meets_the_failures_outside_the_prior_is_reported():
    prior = {"a": stats.norm(1, 0.2), "k": stats.norm(0.5, 0.1)}
    model = gb.CurveModel(lambda t, a, k: a + np.log(1 + k * t), prior, FROM_ZERO, 0.02)
    t = np.linspace(0, 2, 8)
    gb.Experiment(model, BAYES).tell(t, 1 + np.log(1 + 0.1 * t))
    with pytest.warns(UserWarning, match="cut short.*k=-0.1.*gave nan at the design 10"):
        gb.Experiment(model, BAYES).tell(t, 1 + np.log(1 - 0.12 * t))


def test_a_design_at_which_it_fails_is_named_and_nothing_is_lost():
    experiment = fitted(gb.CurveModel(lambda t, a, k: decay(t**1.0001, a, k), PRIOR, BOX, 0.03))
    before = experiment.posterior
    for act in (lambda: experiment.tell([1, -2], [0.8, 0.5]), lambda: experiment.predict([1, -2])):
        with pytest.raises(ValueError, match="gave nan at the design -2"):
            act()
    assert experiment.posterior.equals(before) and len(experiment.history) == len(TIMES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"function": lambda t, a, k: a * np.log(t - 0.1)}, "gave -inf at the design 0.1"),
        ({"function": lambda t, a, k: np.sqrt(a - 1) * t}, r"fails at \d\d% .* a=0\."),
        ({"function": lambda t, a, k: np.sqrt(abs(t - 5) - 4)}, "gave nan at the design"),
        ({"function": lambda t, a, k: a * np.expp(t)}, "AttributeError.*expp"),
        ({"function": lambda t, a, k: np.array([a * t, k * t])}, r"shape \(2,\).*not one number"),
        ({"function": lambda t, a, k: "1.5"}, "not a number"),
        ({"function": lambda t, a, k: np.random.default_rng().normal(a * t)}, "another answer"),
        ({"function": lambda t, a, rate: a * t}, r"prior names \['k'\].*'rate'"),
        ({"function": lambda t, a, k, c: a * t}, r"\['c'\] need a prior"),
        ({"function": lambda a, k: a}, "'a' names both"),
        ({"function": 3}, "function must be"),
        ({"prior": {}}, "no parameters"),
        ({"prior": [stats.norm()]}, "prior must be a dict"),
        ({"prior": PRIOR | {"k": 0.3}}, "'k' must be a distribution.*give it a default"),
        ({"prior": PRIOR | {"k": (0, 1)}}, "'k' must be a distribution"),
        ({"prior": PRIOR | {"k": stats.poisson(2)}}, "'k' has a discrete prior"),
        ({"prior": PRIOR | {"k": dist.Poisson(2.0)}}, "'k' has a discrete prior"),
        ({"prior": PRIOR | {"k": stats.lognorm}}, "call it with its arguments"),
        ({"prior": PRIOR | {"k": stats.norm(1, -1)}}, "'k' has invalid arguments"),
        ({"prior": PRIOR | {"k": stats.vonmises(2)}}, "vonmises_line"),
        ({"prior": PRIOR | {"noise": stats.norm()}, "noise": None}, "rename"),
        ({"noise": 0}, "noise must be a finite number above zero"),
        ({"noise": "0.1"}, "noise must be one of .* not '0.1'"),
        ({"noise": [0.1, 0.2]}, "one sd for all designs"),
        ({"noise": stats.norm(1, 0.1)}, "above zero"),
    ],
)
def test_a_faulty_model_is_refused_when_it_is_made(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gb.CurveModel(**{"function": decay, "prior": PRIOR, "designs": BOX, "noise": 0.03} | change)


@pytest.mark.parametrize(
    ("prior", "likelihood"),
    [
        (TORCH, lambda t, a, k: dist.Normal(a * math.exp(-k * t), 0.1)),
        (TORCH, decay_in_torch),
        (PRIOR, lambda t, a, k: dist.Normal(decay_in_torch(t, a, k), 0.1)),
    ],
)
def test_custom_model_points_here(prior, likelihood):
    with pytest.raises((TypeError, ValueError), match=r"gb\.CurveModel"):
        gb.CustomModel(prior, likelihood, BOX)


# Priors


def assert_law(prior):
    model = gb.CurveModel(lambda t, a: t * np.arctan(a), {"a": prior}, BOX, 0.03)
    theta = model.prior.sample(3000, Random(0))
    assert stats.kstest(model.parameters(theta)["a"].numpy(), prior.cdf).statistic < 0.035
    grid = torch.linspace(*np.quantile(theta, [0.05, 0.95]), 2001, dtype=torch.float64)
    mass = torch.cumulative_trapezoid(model.prior.log_prob(grid[:, None]).exp(), grid)
    cdf = prior.cdf(model.parameters(grid[:, None])["a"].numpy())
    np.testing.assert_allclose(mass, abs(cdf[1:] - cdf[0]), atol=1e-3)


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(10_000_000.4, 0.1),
        stats.lognorm(0.5, loc=-3, scale=1e-6),
        stats.uniform(-1, 4),
        stats.loguniform(1e-12, 1e3),
        stats.beta(0.5, 0.5, loc=2),
        stats.gamma(0.2, scale=5),
        stats.truncnorm(-1, np.inf, 2, 3),
        stats.weibull_max(2, loc=1),
        stats.cauchy(),
        stats.pareto(0.5),
        stats.wrapcauchy(0.3, loc=2, scale=3),
        stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3]), density=True),
    ],
)
def test_a_scipy_prior_keeps_its_law(prior):
    assert_law(prior)


@NEW_STYLE
def test_so_do_the_newer_random_variables():
    normal = stats.Normal(mu=1, sigma=2)
    mixture = stats.Mixture([normal, stats.Normal(mu=9, sigma=1)], weights=[0.3, 0.7])
    for prior in (normal, 2 * stats.Uniform(a=1, b=3) - 5, stats.exp(normal), mixture):
        assert_law(prior)
    with pytest.raises(ValueError, match="discrete"):
        assert_law(stats.Binomial(n=5, p=0.5))


# Seeds and files


@pytest.mark.parametrize("noise", [0.03, None])
def test_an_experiment_is_saved_and_continued(noise, tmp_path):
    path, first = tmp_path / "decay.json", fitted(gb.CurveModel(decay, PRIOR, BOX, noise))
    first.save(path)
    second = gb.Experiment.load(path, model=gb.CurveModel(decay, PRIOR, BOX, noise))
    for experiment in (first, second):
        experiment.tell(experiment.ask(), 0.7)
    assert second.history.equals(first.history) and second.posterior.equals(first.posterior)
    for other in (
        (lambda t, a, k: a / (1 + k * t), PRIOR, BOX, noise),
        (decay, PRIOR | {"a": stats.lognorm(0.6)}, BOX, noise),
        (decay, PRIOR, BOX, 0.04),
    ):
        with pytest.raises(ValueError, match="another model"):
            gb.Experiment.load(path, model=gb.CurveModel(*other))


def test_the_seed_is_the_only_chance_and_global_state_is_left_alone():
    def state():
        return repr((np.random.get_state(), torch.get_rng_state().tolist(), warnings.filters))

    before, model = state(), gb.CurveModel(decay, PRIOR, BOX, 0.03)
    first, again, other = (fitted(model, BAYES, seed).posterior for seed in (0, 0, 1))
    assert first.equals(again) and not first.equals(other) and state() == before
    pair = model.prior.sample(3, Random(0, [4, 7]))
    assert torch.equal(pair[1], model.prior.sample(3, Random(0, [7]))[0])
