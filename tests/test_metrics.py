"""The metrics against their pairwise formulas."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist
from torch.distributions import Laplace, Normal

from gboed_core import metrics
from gboed_core.bench import plain
from gboed_core.randomness import Random


@pytest.mark.parametrize(
    ("shift", "scale", "power"),
    [(0, 1, 1), (1, 2, 1), (40, 1, 1), (0, 1e-3, 1), (5, 1e3, 1), (0, 1, 5)],
)
def test_rmse_and_mmd_against_all_pairs(shift, scale, power):
    predicted, actual = Random(0).normal(2, 4, 600)
    predicted = shift + scale * predicted**power
    assert metrics.rmse(predicted, actual) == pytest.approx(plain.rmse(predicted, actual))
    expected = plain.mmd(predicted, actual)
    assert metrics.mmd(predicted, actual) == pytest.approx(expected, rel=0.01, abs=3e-4)


def test_mmd_of_samples_of_different_sizes():
    x, y = Random(0).normal(600, 1), 1 + 2 * Random(1).normal(150, 1)
    bandwidth = np.median(pdist(torch.cat([x, y]), "sqeuclidean"))
    squares = pdist(x, "sqeuclidean"), pdist(y, "sqeuclidean"), cdist(x, y, "sqeuclidean")
    xx, yy, xy = (np.exp(-each / bandwidth).mean() for each in squares)
    assert metrics.mmd(x.T, y.T) == pytest.approx(xx + yy - 2 * xy, rel=0.01)


@pytest.mark.parametrize("kind", [Normal, Laplace])
@pytest.mark.parametrize(("spread", "noise"), [(0.01, 1), (1, 1), (3, 1), (1, 3)])
def test_nll_is_the_expectation_of_the_sampled_one(kind, spread, noise):
    outcome = Normal(1 + spread * Random(0).normal(4, 100), 1.0)
    truth = kind(torch.zeros(4, 1, dtype=torch.float64), noise)
    quantiles = truth.icdf((torch.arange(20_000, dtype=torch.float64) + 0.5) / 20_000)
    assert metrics.nll(outcome, truth) == pytest.approx(plain.nll(outcome, quantiles), rel=5e-3)


def test_coverage():
    predicted, actual = Random(0).normal(2, 20, 2000)
    assert metrics.coverage(predicted, actual) == pytest.approx(0.9, abs=0.01)
    expected = math.erf(1.645 / 2 / math.sqrt(2))
    assert metrics.coverage(predicted, 2 * actual) == pytest.approx(expected, abs=0.01)


def test_the_nll_takes_an_outcome_without_a_location():
    outcome = torch.distributions.Exponential(torch.full((1, 3), 0.5, dtype=torch.float64))
    truth = torch.distributions.Normal(torch.full((1, 1), 20.0, dtype=torch.float64), 1.0)
    assert metrics.nll(outcome, truth) == pytest.approx(0.5 * 20 + 0.693147)  # λ E y − log λ
