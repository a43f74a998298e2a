"""Every loss against autograd or quadrature, and the models against their formulas."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch import distributions as dist

import gboed_core as gb
from gboed_core.calibration import calibrated
from gboed_core.paper.beyond import TrueOutliers
from gboed_core.paper.scenarios import world
from gboed_core.randomness import Random
from gboed_core.robust_losses import log_power_integral


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


SCALARS = [
    dist.Normal(tensor(0.3), tensor(0.7)),
    dist.Normal(tensor(-1.0), tensor(1e-3)),
    dist.Normal(tensor(2.0), tensor(1e3)),
    dist.StudentT(tensor(4.0), tensor(0.5), tensor(2.0)),
    dist.Gamma(tensor(3.0), tensor(2.0)),
]


def by_autograd(outcome, y, weight):
    """‖r s‖² + 2 ∇·(r² s), straight from the definition."""

    def flux(point):
        s = torch.func.grad(lambda x: outcome.log_prob(x).sum())(point)
        return weight(point) ** 2 * s

    return (flux(y) ** 2).sum() / weight(y) ** 2 + 2 * torch.func.jacrev(flux)(y).trace()


@pytest.mark.parametrize("y", [0.2, 1.5, 40.0])
@pytest.mark.parametrize(
    "outcome", [*SCALARS, dist.MultivariateNormal(tensor(0, 1), tensor([2, 0.5], [0.5, 1]))]
)
def test_the_papers_losses_against_autograd(outcome, y):
    y = tensor(y, -y) if outcome.event_shape else tensor(y)
    weighted = gb.WeightedScoreMatching(omega=0.3, c=2.0, centre=0.5)

    def imq(point):
        return 0.3 * (1 + ((point - 0.5) ** 2).sum() / 4) ** -0.5

    assert weighted(outcome, y).item() == pytest.approx(float(by_autograd(outcome, y, imq)))
    plain = float(by_autograd(outcome, y, lambda point: 1.0))
    assert gb.ScoreMatching()(outcome, y).item() == pytest.approx(plain)
    power = gb.NegativeLogLikelihood(0.4).log_gibbs(outcome, y)
    assert float(power) == pytest.approx(0.4 * float(outcome.log_prob(y)))


def test_omega_enters_the_weighted_loss_three_times():
    def log_gibbs(**settings):
        loss = gb.WeightedScoreMatching(c=2.0, centre=0.0, **settings)
        return float(loss.log_gibbs(SCALARS[0], tensor(1.0)))

    assert log_gibbs(omega=0.1) == pytest.approx(1e-3 * log_gibbs(omega=1.0))
    assert log_gibbs(omega=0.1, amplitude=1.0) == pytest.approx(0.1 * log_gibbs(omega=1.0))


def test_the_rules_for_c():
    decay, linear = gb.ExponentialDecay(0.1, 9, 1), gb.LinearDecay(10, 9, 1)
    assert [decay(1), decay(11)] == pytest.approx([10, 9 / math.e + 1])
    assert [linear(step) for step in (1, 4, 10, 99)] == pytest.approx([10, 7, 1, 1])
    model = gb.LinearRegression(sigma=2.0, prior_mean=(1, 1))
    predictive = model.outcome(model.prior.points(1000), tensor([3.0]))
    tuned = gb.WeightedScoreMatching().tuned(predictive, 1)
    assert float(tuned.centre) == pytest.approx(4)
    assert float(tuned.c) == pytest.approx(math.sqrt(1 + 9 + 4), rel=0.01)
    assert float(gb.WeightedScoreMatching(c=linear).tuned(predictive, 4).c) == pytest.approx(7)


def integral(function, low=-np.inf):
    return integrate.quad(lambda y: float(function(tensor(y))), low, np.inf, limit=200)[0]


@pytest.mark.parametrize("outcome", [SCALARS[0], SCALARS[3], SCALARS[4]])
def test_the_density_power_loss_against_quadrature(outcome):
    low = 0 if isinstance(outcome, dist.Gamma) else -np.inf
    mass, y = integral(lambda x: (1.3 * outcome.log_prob(x)).exp(), low), tensor(1.2)
    assert float(log_power_integral(outcome, 0.3).exp()) == pytest.approx(mass, rel=2e-3)
    expected = (mass - 1) / 1.3 - (float(outcome.log_prob(y).exp()) ** 0.3 - 1) / 0.3
    assert float(gb.DensityPower(beta=0.3)(outcome, y)) == pytest.approx(expected, abs=2e-3)
    limit = gb.DensityPower(beta=1e-6)(outcome, y)
    assert float(limit) == pytest.approx(-float(outcome.log_prob(y)), abs=1e-4)


@pytest.mark.parametrize("loss", [gb.OutlierMixture(), TrueOutliers(rate=0.3, shift=(3, 9))])
def test_the_mixtures_have_mass_one(loss):
    assert integral(lambda y: loss.log_gibbs(SCALARS[0], y).exp()) == pytest.approx(1, abs=1e-6)


def test_a_leaning_mixture_has_two_densities_that_average_to_the_plain_one():
    loss, y = gb.OutlierMixture(lean=0.9), tensor(-30, 0.1, 2)
    for k in (0, 1):
        mass = integral(lambda x, k=k: loss.cases(SCALARS[0], x)[k].exp())
        assert mass == pytest.approx(1, abs=1e-6)
    low, high = (case.exp() for case in loss.cases(SCALARS[0], y))
    np.testing.assert_allclose((low + high) / 2, gb.OutlierMixture().log_gibbs(SCALARS[0], y).exp())
    assert float(low[0] / high[0]) == pytest.approx(19)


def test_the_mixture_is_the_same_on_both_paths():
    y, loss = tensor(-30, 0.1, 2), gb.OutlierMixture(omega=0.5, rate=0.2, spread=3)
    expected = 0.8 * stats.norm.pdf(y, 0.3, 0.7) + 0.2 * stats.cauchy.pdf(y, 0.3, 2.1)
    np.testing.assert_allclose(loss.log_gibbs(SCALARS[0], y), 0.5 * np.log(expected))
    general = loss.log_gibbs(dist.Independent(SCALARS[0], 1), y[:, None])
    np.testing.assert_allclose(general, 0.5 * np.log(expected))


def test_the_oracle_knows_the_density_that_the_world_draws_from():
    truth, design = world("regression", "outliers", 2), tensor(1.0)
    draws = [float(truth.observe(design, Random(k))) for k in range(10_000)]
    loss, grid = TrueOutliers(rate=0.3, shift=truth.shift), torch.linspace(0, 25, 5001).double()
    cdf = loss.log_gibbs(truth.truth(design[None]), grid).exp().flatten().cumsum(0) * 0.005
    assert stats.kstest(draws, lambda y: np.interp(y, grid, cdf)).pvalue > 0.01


@pytest.mark.parametrize("sigma", [0.1, 1.0, 3.0])
def test_calibration_has_its_closed_forms(sigma):
    model = gb.LinearRegression(sigma)
    assert calibrated(model, gb.ScoreMatching()).omega == pytest.approx(sigma**2 / 2)
    assert calibrated(model, gb.NegativeLogLikelihood(0.2)).omega == pytest.approx(1)
    wide = calibrated(model, gb.WeightedScoreMatching(omega=0.1, c=1e6))
    assert (wide.amplitude, wide.omega) == pytest.approx((1, sigma**2 / 2))
    power = (2 * math.pi * sigma**2) ** 0.15 * 1.3**1.5
    assert calibrated(model, gb.DensityPower(beta=0.3)).omega == pytest.approx(power, rel=0.03)


def test_concentration_follows_its_formula_and_is_finite_where_the_rates_meet():
    model, time = gb.Pharmacokinetics(), tensor([3.0])
    theta = tensor([1.5, 0.15, 15], [0.15, 1.5, 15], [0.5, 0.5, 15]).log()
    outcome, gap = model.outcome(theta, time), (math.exp(-0.45) - math.exp(-4.5)) / 1.35
    expected = 400 / 15 * np.array([1.5 * gap, 0.15 * gap, 1.5 * math.exp(-1.5)])
    np.testing.assert_allclose(outcome.mean[0], expected)
    np.testing.assert_allclose(outcome.variance[0], 0.01 * expected**2 + 0.1)


@pytest.mark.parametrize("dim", [1, 3, 16])
def test_the_location_signal_follows_its_formula(dim):
    model, rng = gb.LocationFinding(dim), Random(0)
    theta, designs = model.prior.sample(5, rng), model.space.sample(4, rng)
    squared = ((theta.reshape(5, 2, dim) - designs[:, None, None]) ** 2).sum(-1)
    expected = (0.1 + (1 / (1e-4 + squared)).sum(-1)).log()
    np.testing.assert_allclose(model.outcome(theta, designs).mean, expected)


def test_normal_draws_are_normal_and_do_not_depend_on_the_batch():
    draws = Random(0, [3, 7]).normal(100_001)
    assert stats.kstest(draws.flatten(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(draws[0, :50_000] ** 2, draws[0, 50_001:] ** 2)[0, 1]) < 0.02
    assert torch.equal(draws[1], Random(0, [7]).normal(100_001)[0])
