"""Every loss against autograd or quadrature, and the models against their formulas."""

import math

import numpy as np
import pytest
import torch
from posteriors import SCALARS, tensor
from scipy import stats
from torch import distributions as dist

import gboed_core as gb
from gboed_core.randomness import Random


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
