"""`WideProposal` and `VariationalEIG` against closed forms, grids and quadrature."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.special
import torch
from scipy import special, stats
from torch import distributions as dist

import gboed_core as gb
from gboed_core import VariationalEIG, WideProposal
from gboed_core.beliefs import Particles
from gboed_core.bench.eig_problems import LinearGaussian, StudentScore, on_a_grid
from gboed_core.beyond.estimators.posterior_proposal import MixtureRegression, clusters
from gboed_core.randomness import Random

pytestmark = pytest.mark.filterwarnings("error::gboed_core.EIGWarning")
LINE, BAYES = gb.LinearRegression(), gb.NegativeLogLikelihood()
QUICK = VariationalEIG(8000, max_inner=32, components=8, n_training=4096)


def holds(eig, exact):
    margin = 4 * eig.stderr
    return bool(((eig.lower - margin < exact) & (exact < eig.upper + margin)).all())


@pytest.mark.parametrize("loss", [BAYES, gb.NegativeLogLikelihood(0.1), gb.ScoreMatching(2.0)])
@pytest.mark.parametrize(("p", "size", "sd"), [(2, None, 100), (32, None, 1), (8, 4, 100)])
def test_the_bounds_close_on_the_linear_models_closed_form(p, size, sd, loss):
    model = LinearGaussian(p, size, sd)
    eig = gb.gibbs_eig(model, loss, [2.0], estimator=VariationalEIG(8000))
    assert holds(eig, model.exact(loss, [2.0])) and eig.stderr < 0.03
    assert eig.upper - eig.lower < 0.05


@pytest.mark.parametrize(("sd", "exact"), [(10, 3.72), (30, 4.82), (1e5, 12.93)])
def test_a_vague_prior(sd, exact):
    model = gb.LinearRegression(prior_mean=1e4, prior_sd=sd)
    eig = gb.bayesian_eig(model, [4.0], estimator=VariationalEIG())
    assert float(eig.value) == pytest.approx(exact, abs=0.025)


def test_the_grid_has_the_closed_form_and_the_known_cauchy_value():
    assert on_a_grid(gb.NegativeLogLikelihood(0.3), 2) == pytest.approx(math.log(2.2) / 2, abs=1e-4)
    assert on_a_grid(StudentScore(), 17**0.5) == pytest.approx(0.77, abs=0.005)


@dataclass(frozen=True)
class Pinball(gb.Loss):
    def __call__(self, outcome, y):
        return torch.maximum(0.1 * (y - outcome.mean), 0.9 * (outcome.mean - y))


@pytest.mark.parametrize(
    "loss", [StudentScore(), StudentScore(df=3), StudentScore(0.8), Pinball(), gb.OutlierMixture()]
)
def test_heavy_tails_against_a_grid(loss):
    eig = gb.gibbs_eig(LINE, loss, [4.0], estimator=WideProposal())
    assert float(eig.value) == pytest.approx(on_a_grid(loss, 17**0.5), abs=0.03)
    assert eig.ess > 20_000


def test_heavy_tails_in_each_coordinate_of_a_vector():
    prior = {"mean": dist.Normal(torch.zeros(3), 1.0)}
    model = gb.CustomModel(prior, lambda x, mean: dist.Normal(x * mean, 1.0), gb.Box(0, 2))
    eig = gb.gibbs_eig(model, StudentScore(), [1.5], estimator=WideProposal(8000))
    assert holds(eig, 3 * on_a_grid(StudentScore(), 1.5)) and eig.ess > 6000


def test_score_matching_with_correlated_noise():
    """It acts as noise of covariance Σ² / (2ω)."""
    noise = torch.tensor([[1.0, 0.9], [0.9, 1.0]], dtype=torch.float64)
    prior = {"mean": dist.Normal(torch.zeros(2), 3.0)}
    model = gb.CustomModel(prior, lambda x, mean: dist.MultivariateNormal(mean, noise), [0, 1])
    eig = gb.gibbs_eig(model, gb.ScoreMatching(0.1), [1], estimator=QUICK)
    assert holds(eig, 0.5 * (1 + 1.8 / torch.linalg.eigvalsh(noise) ** 2).log().sum())
    assert eig.stderr < 0.03


@pytest.mark.parametrize("omega", [1.0, 0.3])
@pytest.mark.parametrize(
    ("ours", "theirs", "y"),
    [
        (lambda m: dist.Poisson(m.exp()), lambda y, m: stats.poisson.logpmf(y, np.exp(m)), 400),
        (
            lambda m: dist.Binomial(20, logits=m),
            lambda y, m: stats.binom.logpmf(y, 20, special.expit(m)),
            21,
        ),
        (
            lambda m: dist.Gamma(4.0, m.exp()),
            lambda y, m: stats.gamma.logpdf(y, 4, scale=np.exp(-m)),
            np.geomspace(1e-6, 1e3, 400),
        ),
    ],
    ids=["Poisson", "binomial", "gamma"],
)
def test_other_outcomes_against_a_table(ours, theirs, y, omega):
    spacing, y = (1, np.arange(y)) if isinstance(y, int) else (y[:, None], y)
    mean = np.linspace(-3, 5, 200)
    joint = np.exp(omega * theirs(y[:, None], mean)) * stats.norm.pdf(mean, 1, 0.7) * spacing
    joint, prior = joint / joint.sum(), special.softmax(stats.norm.logpdf(mean, 1, 0.7))
    exact = special.rel_entr(joint, joint.sum(1, keepdims=True) * prior + 1e-300).sum()
    model = gb.CustomModel({"m": dist.Normal(1.0, 0.7)}, lambda x, m: ours(m), [0, 1])
    eig = gb.gibbs_eig(model, gb.NegativeLogLikelihood(omega), [1], estimator=QUICK)
    assert holds(eig, exact) and eig.stderr < 0.04


@pytest.mark.parametrize(
    ("model", "design"), [(gb.Pharmacokinetics(), 18.0), (gb.LocationFinding(), [0.5, 0.5])]
)
def test_the_papers_nonlinear_problems_against_quadrature(model, design):
    ours, fine = (
        float(gb.bayesian_eig(model, [design], estimator=estimator).value)
        for estimator in (VariationalEIG(10_000), gb.Quadrature(8192))
    )
    assert ours == pytest.approx(fine, abs=0.05)


def test_a_mixture_finds_two_narrow_modes_and_too_few_draws_are_warned_of():
    """y = 300 |θ| + noise, so the EIG is that of a half-normal mean."""
    prior = {"theta": dist.Normal(0.0, 1.0)}
    model = gb.CustomModel(prior, lambda x, theta: dist.Normal(300 * theta.abs(), 1.0), [0, 1])
    eig = gb.bayesian_eig(model, [1], estimator=QUICK)
    assert float(eig.value) == pytest.approx(math.log(150), abs=0.06)
    with pytest.warns(gb.EIGWarning, match="the bounds"):
        loose = gb.bayesian_eig(model, [1], estimator=VariationalEIG(2048, 4, components=1))
    assert loose.lower < math.log(150) < loose.upper


def test_the_mixtures_density_is_that_of_its_draws():
    """Then the mean of any density over it, under its own draws, is one."""
    rng = Random(0)
    theta = rng.normal(2000, 2)
    y = theta.square().sum(1, keepdim=True) + 0.5 * rng.normal(2000, 1)
    mixture = MixtureRegression.fit(y, theta, torch.ones(2000) / 2000, clusters(theta, 5))
    draws, log_r = mixture.draw(torch.full((1, 1), 0.5).double(), theta[:1], 50_000, rng)
    ratio = (gb.Gaussian([0.1, 0], 0.4).log_prob(draws) - log_r).exp()
    assert float(ratio.mean()) == pytest.approx(1, abs=0.03)


def test_the_standard_error_is_the_spread_over_seeds():
    estimator = WideProposal(4096, max_inner=16, tolerance=1)
    runs = [gb.bayesian_eig(LINE, [0.5], seed=seed, estimator=estimator) for seed in range(60)]
    spread = torch.cat([run.upper for run in runs]).std()
    assert float(spread / np.mean([run.stderr for run in runs])) == pytest.approx(1, abs=0.25)


def test_particles_need_no_density():
    belief = Particles(LINE.prior.points(4096))
    assert holds(gb.bayesian_eig(LINE, [2.0], belief=belief, estimator=QUICK), math.log(6) / 2)


def test_infinite_mass_has_the_papers_range_of_outcomes():
    loss = gb.WeightedScoreMatching(c=4.0, centre=0.0)
    with warnings.catch_warnings(action="ignore"):
        ours = gb.gibbs_eig(LINE, loss, [2.0], estimator=QUICK)
        theirs = gb.gibbs_eig(LINE, loss, [2.0], 40_000, 4000)
    assert float(ours.value) == pytest.approx(float(theirs.value), abs=0.06)


def test_a_design_does_not_depend_on_its_neighbours():
    alone, among = (gb.bayesian_eig(LINE, xi, estimator=QUICK).value for xi in ([2], [0, 1, 2]))
    assert alone[0] == among[2]


@dataclass(frozen=True)
class Broken(gb.Loss):
    def __call__(self, outcome, y):
        return (y - outcome.mean + 1).log()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gb.gibbs_eig(LINE, Broken(), [1.0], estimator=QUICK), "loss gave NaN"),
        (lambda: WideProposal(n_outer=10), "n_outer"),
        (lambda: WideProposal(tolerance=0), "tolerance"),
        (lambda: VariationalEIG(max_inner=0), "max_inner"),
        (lambda: VariationalEIG(components=64, n_training=100), "n_training"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def one_parameter(likelihood):
    prior = {"a": torch.distributions.Normal(0.0, 1.0)}
    return gb.CustomModel(prior, likelihood, gb.Box(0, 10))


def test_quadrature_covers_a_heavy_tailed_outcome():
    model = one_parameter(lambda x, a: torch.distributions.Cauchy(a * x, 1.0))
    u = np.linspace(-12, 12, 4001)
    y = np.sinh(u)
    density = scipy.special.voigt_profile(y, 2, 1)  # A Gaussian convolved with a Cauchy density.
    exact = -(density * np.log(density) * np.cosh(u)).sum() * (u[1] - u[0]) - np.log(4 * np.pi)
    value = gb.bayesian_eig(model, [2], estimator=gb.Quadrature(512)).value
    assert float(value) == pytest.approx(exact, abs=0.01)


def test_a_rare_outcome_that_the_pilot_run_misses_makes_no_false_peak():
    model = one_parameter(lambda x, a: torch.distributions.Bernoulli(logits=20 * (a - x)))
    exact = gb.bayesian_eig(model, [3], estimator=gb.Quadrature(2**15)).value
    found = gb.bayesian_eig(model, [3], estimator=gb.VariationalEIG()).value
    assert float(found) == pytest.approx(float(exact), abs=0.006)


def test_too_few_particles_and_a_negative_estimate_are_warned_of():
    model = gb.LinearRegression(prior_sd=100)
    few = Particles(model.prior.points(64))
    with pytest.warns(gb.EIGWarning, match="64 particles"):
        gb.bayesian_eig(model, [4], belief=few, estimator=gb.VariationalEIG(4096))
    line, loss = gb.LinearRegression(), gb.WeightedScoreMatching(c=1.0)
    with pytest.warns(gb.LowESSWarning) as caught:
        eig = gb.gibbs_eig(line, loss, np.linspace(-4, 4, 100))
    assert eig.value.min() < -0.1 and "too heavy-tailed" in str(caught[-1].message)
