"""The losses from outside the paper against quadrature, and calibration against closed forms."""

import math

import numpy as np
import pytest
import torch
from posteriors import SCALARS, tensor
from scipy import integrate, stats
from torch import distributions as dist

import gboed_core as gb
from gboed_core.beyond.losses.calibration import calibrated
from gboed_core.beyond.losses.density_scores import log_power_integral
from gboed_core.paper.exact_protocol import TrueOutliers
from gboed_core.paper.scenarios import world
from gboed_core.randomness import Random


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
