"""Each search against a known optimum."""

import math

import numpy as np
import pytest
import torch

import gboed_core as gb
from gboed_core.beyond.design.gradient_search import GradientSearch
from gboed_core.gp_ucb import GPUCB
from gboed_core.randomness import Random
from gboed_core.search import GridSearch, RandomDesign, RandomSearch, Utility


def utility(model, belief=None):
    loss, estimator = gb.NegativeLogLikelihood(), gb.Quadrature(128, max_nodes=64)
    return Utility(model, loss, belief or model.prior, estimator, 1, Random(0))


@pytest.mark.parametrize(
    "search",
    [
        GridSearch(),
        RandomSearch(200),
        RandomSearch(30, ends=True),
        RandomSearch(500, screens=((32, 10),)),
        GPUCB(20.0, 10.0, 6.0, rounds=3, batch=10),
        GradientSearch(candidates=3, starts=2),
    ],
    ids=repr,
)
def test_each_search_finds_the_far_end_of_a_line(search):
    worth = utility(gb.LinearRegression(bounds=(-1, 4)))
    design, value = search(worth, Random(0))
    assert 3.9 < float(design) <= 4
    assert value == pytest.approx(float(worth(design[None])), abs=1e-3)


def test_random_designs_are_uniform():
    worth = utility(gb.Pharmacokinetics())
    designs = [float(RandomDesign()(worth, Random(k))[0]) for k in range(1000)]
    np.testing.assert_allclose(np.quantile(designs, [0, 0.5, 1]), [0, 12, 24], atol=1)


def test_gradients_find_a_source_in_sixteen_dimensions():
    model, source = gb.LocationFinding(16, sources=1), Random(0).normal(16)
    worth = utility(model, gb.Gaussian(source, 0.3))
    design, value = GradientSearch()(worth, Random(0))
    assert (design - source).norm() < 1.5
    assert value > max(0.9 * float(worth(source[None])), 10 * RandomSearch()(worth, Random(0))[1])


def test_the_gaussian_process_is_the_textbook_one():
    gp, rng = GPUCB(20.0, 10.0, 6.0, rounds=1), Random(0)
    x, new = 24 * rng.uniform(600, 1), 24 * rng.uniform(9, 1)
    y = (x[:, 0] / 5).sin() + 0.2 * rng.normal(600)

    def kernel(a, b):
        r = math.sqrt(5) * (a - b.T).abs() / 20
        return 10 * (1 + r + r**2 / 3) * torch.exp(-r)

    gain = kernel(new, x) @ torch.linalg.inv(kernel(x, x) + 0.04 * torch.eye(600))
    mean, sd = gp.posterior(x, y)(new)
    np.testing.assert_allclose(mean, gain @ y, atol=1e-4)
    np.testing.assert_allclose(sd, (10 - (gain * kernel(new, x)).sum(1)).sqrt(), atol=1e-4)
