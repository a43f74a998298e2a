"""The default fit against grids, closed forms and least squares, and the warnings that it gives."""

import warnings

import numpy as np
import pytest
import torch
from scipy import special, stats
from scipy.optimize import least_squares
from torch import distributions as dist
from torch.distributions import LogNormal, Normal

import gboed_core as gb
from gboed_core.beyond.smc import noise
from gboed_core.beyond.smc.kernels import ks_distance
from gboed_core.experiment import discounts

BAYES = gb.NegativeLogLikelihood()


def fitted(model, x, y, loss=None, seed=0):
    """The experiment, and the kinds of warning that it gave."""
    experiment = gb.Experiment(model, loss, seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        experiment.tell(x, y)
    return experiment, {each.category for each in caught}


def centre_and_sd(experiment):
    low, middle, high = np.quantile(experiment.belief.theta, stats.norm.cdf([-1, 0, 1]), axis=0)
    return middle, (high - low) / 2


def outlier_density(z):
    shifted = stats.truncnorm.pdf(abs(z), -2.75, np.inf, 5.5, 2) / 2
    return 0.25 * stats.cauchy.pdf(z, 0, 4) + 0.75 * shifted


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize(
    "y",
    [
        [0.3, -0.8, 1.2, 0.5, 0.1, 0.9, -0.2],
        [0.3, -0.8, 1.2, 0.5, 6.0, 0.9, 7.5],
        [3.1, -2.9, 0.4, 4.4, -3.8, 1.9, -1.5],
        [8.3, 7.2, 9.2, 8.5, 8.1, 0.0, 7.8],
    ],
    ids=["clean", "outliers", "more noise", "a wrong prior"],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_whole_model_against_a_grid(y, one_by_one):
    """The model of docs/beyond.md, written again with SciPy."""
    a, u = np.linspace(-8, 14, 551), stats.norm.ppf((np.arange(300) + 0.5) / 300)
    factors = noise.factor(torch.tensor(u)).numpy()[:, None]
    z = (np.array(y)[:, None, None] - a) / factors
    prior = sum(w * stats.norm.pdf(a, 0, s) for w, s in ((0.9, 1), (0.08, 2), (0.02, 10)))
    joint, inlier = 0, 0
    cases = (0.6, 0, 0), (0.15, 0.03, 0), (0.17, 0.2, 0), (0.04, 0.3, 1), (0.04, 0.3, -1)
    for chance, rate, side in cases:
        good = (1 - rate) * stats.norm.pdf(z) + 1e-300
        each = good + rate * outlier_density(z) * (1 + 0.99 * side * z.clip(-1, 1))
        term = chance * prior * (each / factors).prod(0)
        joint, inlier = joint + term, inlier + (term * good / each).sum((1, 2))

    model = gb.CustomModel({"a": Normal(0.0, 1.0)}, lambda x, a: Normal(a, 1.0), [0])
    experiments = [gb.Experiment(model, seed=seed) for seed in range(3)]
    for part in np.split(np.array(y), len(y) if one_by_one else 1):
        for experiment in experiments:
            experiment.tell(0 * part, part)
    cdf = joint.sum(0).cumsum() / joint.sum()
    draws = np.concatenate([each.belief.theta[:, 0] for each in experiments])
    assert stats.kstest(draws, lambda x: np.interp(x, a + 0.02, cdf)).statistic < 0.08
    weights = np.mean([each.history.weight for each in experiments], 0)
    np.testing.assert_allclose(weights, inlier / joint.sum(), atol=0.06)
    raised = joint[factors[:, 0] > 1.5].sum() / joint.sum()
    found = np.mean([noise.factor(each.belief.noise).numpy() > 1.5 for each in experiments])
    assert found == pytest.approx(raised, abs=0.06)


@pytest.mark.parametrize(
    ("outcome", "y"),
    [
        (Normal(torch.tensor(1.0).double(), 2.0), np.sinh(np.linspace(-14, 14, 40001))),
        (dist.Gamma(torch.tensor(3.0).double(), 2.0), np.exp(np.linspace(-600, 600, 60001))),
        (dist.Poisson(torch.tensor(3.0).double()), np.arange(2e5)),
        (dist.Binomial(10, torch.tensor(0.3).double()), np.arange(11.0)),
        (dist.Bernoulli(torch.tensor(0.3).double()), np.arange(2.0)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_each_case_of_the_loss_is_a_density(outcome, y):
    logs, discrete = (
        gb.UnknownOutliers().each(outcome, torch.tensor(y)),
        outcome.support.is_discrete,
    )
    mass = logs.exp().sum(1) if discrete else np.trapezoid(logs.exp().numpy(), y)
    np.testing.assert_allclose(mass, 1, atol=3e-3)


def test_one_observation_sees_the_average_of_the_cases():
    outcome, z = Normal(torch.tensor(1.0).double(), 2.0), np.append(np.linspace(-25, 25, 99), 1e40)
    expected = -np.log((0.84 * stats.norm.pdf(z) + 0.16 * outlier_density(z)) / 2)
    np.testing.assert_allclose(gb.UnknownOutliers()(outcome, torch.tensor(1 + 2 * z)), expected)


@pytest.mark.parametrize("seed", range(3))
def test_near_outliers_are_not_taken_for_more_noise(seed):
    """Readings close to the sources make the true mode narrow, and tempering passes it by."""
    rng, model = np.random.default_rng(seed), gb.LocationFinding()
    sources = np.array([[1.0, 0.5], [-1.1, 1.8]])
    x = np.r_[rng.normal(size=(10, 2)), np.tile(sources, (10, 1)) + 0.15 * rng.normal(size=(20, 2))]
    mean = np.log(0.1 + (1 / (1e-4 + ((x[:, None] - sources) ** 2).sum(2))).sum(1))
    bad = np.arange(30) % 3 == 0
    experiment, said = fitted(model, x, mean + 0.5 * (rng.normal(size=30) - 5 * bad), seed=seed)
    assert experiment.noise["median"] == 1 and gb.NoiseWarning not in said
    assert ((experiment.history.weight < 0.5) == bad).sum() >= 27


def test_the_distance_is_kolmogorov_and_smirnovs():
    first, second = np.random.default_rng(0).poisson([[[5]], [[6]]], (2, 1, 200)).astype(float)
    expected = stats.ks_2samp(first[0], second[0], method="asymp").statistic
    assert ks_distance(torch.tensor(first), torch.tensor(second)) == pytest.approx(expected)


def test_a_noise_parameter_is_not_biased():
    prior = {"a": Normal(0.0, 2.0), "b": Normal(0.0, 2.0), "sd": LogNormal(0.0, 1.0)}
    model = gb.CustomModel(prior, lambda x, a, b, sd: Normal(a + b * x, sd), gb.Box(-1, 1))
    x = np.linspace(-1, 1, 200)
    for seed in range(3):
        y = 1 + x + 0.5 * np.random.default_rng(seed).normal(size=200)
        experiment, said = fitted(model, x, y)
        squares = np.polyfit(x, y, 1, full=True)[1]
        expected = np.sqrt(squares / stats.chi2(198).ppf([0.5, 0.95, 0.05]))
        found = experiment.posterior.loc["sd", ["mean", "lower", "upper"]]
        np.testing.assert_allclose(found, expected, rtol=0.025)
        assert not said and (experiment.noise == 1).all()


@pytest.mark.parametrize(("factor", "n"), [(3, 24), (30, 24), (0.25, 40), (1, 24)])
def test_wrong_noise_is_learnt_and_reported(factor, n):
    """Least squares learns the noise too, so its interval is the one to match."""
    x, ratios, warned = np.linspace(-4, 4, n), [], 0
    for seed in range(8):
        y = 0.5 - x + 0.2 * factor * np.random.default_rng(seed).normal(size=n)
        experiment, said = fitted(gb.LinearRegression(0.2), x, y)
        line, (middle, sd) = stats.linregress(x, y), centre_and_sd(experiment)
        residual = np.std(y - line.intercept - line.slope * x, ddof=2)
        ratios.append([sd[1] / line.stderr, experiment.noise["median"] * 0.2 / residual])
        assert abs(middle[1] - line.slope) < line.stderr
        warned += gb.NoiseWarning in said
        warned += factor == 3 and said == {gb.DiscountWarning}  # It can look like many outliers.
        assert list(experiment.posterior.index) == ["intercept", "slope"] and len(sd) == 2
    np.testing.assert_allclose(np.mean(ratios, 0), 1, atol=0.2)
    assert warned == 0 if factor == 1 else warned >= 7


def test_predictions_use_the_learnt_noise():
    x = np.linspace(-4, 4, 100)
    y = x + 3 * np.random.default_rng(0).normal(size=100)
    experiment, _ = fitted(gb.LinearRegression(), x, y)
    assert experiment.predict(0).sd.item() == pytest.approx(np.std(y - x), rel=0.1)
    assert "times the stated one" in experiment._repr_html_()


def test_counts_lose_an_outlier_and_overdispersion_is_reported():
    model = gb.CustomModel({"rate": LogNormal(3.0, 1.0)}, lambda x, rate: dist.Poisson(rate), [0])
    rng, x = np.random.default_rng(0), np.zeros(30)
    y = rng.poisson(20, 30)
    experiment, said = fitted(model, x, np.append(y[1:], 400))
    assert not said and (experiment.history.weight < 0.5).tolist() == [False] * 29 + [True]
    assert experiment.posterior["mean"].rate == pytest.approx(y[1:].mean(), abs=0.3)
    assert fitted(model, x, rng.negative_binomial(5, 0.2, 30))[1]


def test_binary_data_are_fitted_as_by_bayes_and_survive_a_flipped_label():
    model = gb.CustomModel(
        {"b": LogNormal(0.0, 0.5)}, lambda x, b: dist.Bernoulli(logits=b * x), gb.Box(-50, 50)
    )
    x, b = np.linspace(-4, 4, 100), np.linspace(0.05, 5, 1000)[:, None]
    y = 1.0 * (np.random.default_rng(0).uniform(size=100) < special.expit(1.2 * x))
    density = stats.lognorm(0.5).pdf(b[:, 0]) * special.expit(b * x * (2 * y - 1)).prod(1)
    expected = np.average(b[:, 0], weights=density)
    median, _ = centre_and_sd(fitted(model, x, y)[0])
    assert np.exp(median.item()) == pytest.approx(expected, rel=0.1)

    log_b, cases = np.linspace(-4, 6, 1000), ((0.6, 0), (0.15, 0.03), (0.17, 0.2), (0.08, 0.3))
    prior = sum(w * stats.norm.pdf(log_b, 0, s) for w, s in ((0.9, 0.5), (0.08, 1), (0.02, 5)))
    x, y = np.append(x, 50), np.append(y, 0)
    for n in (100, 101):  # without the flipped label, and with it
        right = special.expit(np.exp(log_b)[:, None] * x[:n] * (2 * y[:n] - 1))
        density = prior * sum(p * ((1 - rate) * right + rate / 2).prod(1) for p, rate in cases)
        cdf, (experiment, _) = density.cumsum() / density.sum(), fitted(model, x[:n], y[:n])
        levels = np.interp(experiment.belief.theta[:, 0].numpy(), log_b, cdf)
        assert stats.kstest(levels, "uniform").statistic < 0.08
    assert experiment.posterior.lower.b < expected < experiment.posterior.upper.b
    assert fitted(model, x, y, BAYES)[0].posterior.upper.b < expected


def two_decays(x, t, exp):
    return exp(t[0] - exp(t[1]) * x) + exp(t[2] - exp(t[3] - 0.5) * x)


def toe_of_a_sigmoid(x, t, exp):
    return exp(t[0]) / (1 + exp(6 + t[1] - exp(t[2]) * x)) + t[3]


@pytest.mark.parametrize("curve", [two_decays, toe_of_a_sigmoid])
def test_ill_conditioned_curves_against_least_squares(curve):
    x, truth = np.linspace(0.1, 4, 30), np.array([0.3, 0.2, -0.2, 0.1])
    y = curve(x, truth, np.exp) + 1e-5 * np.random.default_rng(1).normal(size=30)
    best = least_squares(lambda t: np.r_[(curve(x, t, np.exp) - y) / 1e-5, t / 0.3], truth)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert np.linalg.cond(best.jac.T @ best.jac) > 1e4
    prior = {"t": Normal(torch.zeros(4), 0.3)}
    model = gb.CustomModel(prior, lambda x, t: Normal(curve(x, t, torch.exp), 1e-5), gb.Box(0, 5))
    experiment, said = fitted(model, x, y)
    middle, sd = centre_and_sd(experiment)
    assert not said and (abs(middle - best.x) < 0.4 * errors).all()
    np.testing.assert_allclose(sd, errors, rtol=0.25)


@pytest.mark.parametrize(("p", "loss"), [(12, None), (24, BAYES)])
def test_many_coefficients_under_a_vague_prior(p, loss):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3 * p, p))
    y = x @ rng.normal(0, 30, p) + 0.1 * rng.normal(size=3 * p)
    covariance = np.linalg.inv(x.T @ x / 0.1**2 + np.eye(p) / 100**2)
    model = gb.CustomModel(
        {"b": Normal(torch.zeros(p), 100.0)},
        lambda x, b: Normal(b @ x, 0.1),
        gb.Box([-1] * p, [1] * p),
    )
    experiment, said = fitted(model, x, y, loss)
    (middle, sd), errors = centre_and_sd(experiment), np.diag(covariance) ** 0.5
    assert not said and (abs(middle - covariance @ x.T @ y / 0.1**2) < 0.3 * errors).all()
    np.testing.assert_allclose(sd, errors, rtol=0.2)


@pytest.mark.parametrize(
    ("sd", "seed", "may_retry"),
    [(1e-2, 0, True), (1e-4, 1, True), (1e-4, 2, True), (1e-7, 0, False)],
)
def test_a_curved_ridge_is_right_or_reported(sd, seed, may_retry, tmp_path, monkeypatch):
    """The data say only that a b = 2, so a's posterior is the prior along that hyperbola."""
    prior = {"a": Normal(1.0, 0.5), "b": Normal(1.0, 0.5)}
    model = gb.CustomModel(prior, lambda x, a, b: Normal(a * b * x, sd), gb.Box(0, 5))
    x, a = np.linspace(1, 5, 8), np.linspace(0.2, 8, 4000)
    cdf = (stats.norm(1, 0.5).pdf([a, 2 / a]).prod(0) / a).cumsum()
    y = 2 * x + sd * np.random.default_rng(1).normal(size=8)
    if not may_retry:
        monkeypatch.setattr("gboed_core.beyond.smc.history.MAX_TERMS", 1)
    experiment, said = fitted(model, x, y, BAYES, seed)
    draws = experiment.belief.theta[:, 0].numpy()
    right = stats.kstest(draws, lambda v: np.interp(v, a, cdf / cdf[-1])).statistic < 0.12
    assert experiment.converged == may_retry == (gb.ConvergenceWarning not in said)
    assert right or not experiment.converged
    experiment.save(tmp_path / "ridge.json")
    assert gb.Experiment.load(tmp_path / "ridge.json", model=model).converged == may_retry


@pytest.mark.parametrize("seed", range(4))
def test_a_far_truth_is_found_though_half_of_the_data_fit_the_prior(seed):
    x = np.array([-4.0, 4] * 5)
    y = -15 + 4.5 * x + 0.8 * np.random.default_rng(seed).normal(size=10)
    experiment, said = fitted(gb.LinearRegression(0.8), x, y, seed=seed)
    assert not said
    np.testing.assert_allclose(centre_and_sd(experiment)[0], np.polyfit(x, y, 1)[::-1], atol=0.6)


def test_a_frequency_is_found_among_its_aliases():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 10, 25)
    prior = {"a": LogNormal(0.0, 1.0), "w": Normal(20.0, 8.0), "phase": Normal(0.0, 1.0)}
    model = gb.CustomModel(
        prior, lambda x, a, w, phase: Normal(a * torch.sin(w * x + phase), 0.05), gb.Box(0, 10)
    )
    experiment, said = fitted(model, x, 1.2 * np.sin(25.6 * x + 0.5) + 0.05 * rng.normal(size=25))
    assert abs(centre_and_sd(experiment)[0][1] - 25.6) < 0.03
    assert gb.NoiseWarning not in said


def decay_under(rate, sd):
    return gb.CustomModel(
        {"a": LogNormal(0.0, 0.5), "k": rate},
        lambda t, a, k: Normal(a * torch.exp(-k * t), sd),
        gb.Box(0.1, 10),
    )


@pytest.mark.parametrize(("stated", "words"), [(3e-5, "at least"), (3.0, "at most")])
def test_noise_beyond_the_factors_reach_is_not_said_to_be_allowed_for(stated, words):
    t = np.linspace(0.1, 10, 20)
    y = 1.2 * np.exp(-0.4 * t) + 0.03 * np.random.default_rng(0).normal(size=20)
    with warnings.catch_warnings(record=True, action="always") as caught:
        gb.Experiment(decay_under(LogNormal(-1.0, 0.5), stated)).tell(t, y)
    (said,) = (str(each.message) for each in caught if each.category is gb.NoiseWarning)
    assert words in said and "allow for" not in said


def test_a_feature_that_the_model_lacks_is_not_set_aside_in_silence():
    t = np.linspace(0.1, 10, 20)
    y = 1.2 * np.exp(-0.4 * t) + 0.01 * np.random.default_rng(1).normal(size=20)
    y[8:13] += 1.0
    with pytest.warns(gb.DiscountWarning, match="Rows 8, 9, 10, 11, 12 .* side by side"):
        gb.Experiment(decay_under(dist.Uniform(0.0, 1.0), 0.01)).tell(t, y)


@pytest.mark.parametrize(("n", "dim", "rate"), [(20, 1, 0.3), (100, 1, 0.05), (60, 3, 0.3)])
def test_outliers_that_fall_at_random_seldom_look_like_a_feature(n, dim, rate):
    rng = np.random.default_rng(0)
    cases = ((rng.random((n, dim)), rng.random(n) < rate) for _ in range(1000))
    assert sum(bool(discounts._clustered(*map(torch.tensor, case))) for case in cases) <= 12
