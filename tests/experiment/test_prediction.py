"""`predict`: its intervals against exact ones, and its memory."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, LogNormal, MultivariateNormal, Normal, Poisson

import gboed_core as gb
from gboed_core.experiment import prediction, summaries

X = np.linspace(0.5, 2, 70)  # more than one block
COVARIANCE = torch.tensor([[1.0, 1.5], [1.5, 4.0]])
SIGNS = torch.tensor([1.0, -2.0])
PAIRS = np.outer(X, SIGNS).ravel()
CASES = {
    "wide noise": (lambda x, a: Normal(a * x, 10.0), stats.norm(X, np.hypot(X, 10))),
    "narrow noise": (lambda x, a: Normal(a * x, 0.01), stats.norm(X, X)),
    "log-normal": (lambda x, a: LogNormal(a * x, 2.0), stats.lognorm(np.hypot(X, 2), 0, np.exp(X))),
    "vector": (lambda x, a: Normal(a * x * SIGNS, 2.0), stats.norm(PAIRS, np.hypot(PAIRS, 2))),
    "correlated": (
        lambda x, a: MultivariateNormal(a * x * SIGNS, COVARIANCE),
        stats.norm(PAIRS, np.hypot(PAIRS, np.tile([1, 2], len(X)))),
    ),
    "skewed vector": (
        lambda x, a: Gamma(3 + 0 * a, 1 / (x * SIGNS.abs())),
        stats.gamma(3, scale=abs(PAIRS)),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_intervals_hold_their_share_of_the_exact_prior_predictive(case):
    likelihood, exact = CASES[case]
    model = gb.CustomModel({"a": Normal(1.0, 1.0)}, likelihood, gb.Box(0.5, 2))
    table = prediction.table(model, gb.Gaussian([1.0], [1.0]), torch.tensor(X)[:, None], 0.8)
    np.testing.assert_allclose(exact.cdf(table.lower), 0.1, atol=0.015)
    np.testing.assert_allclose(exact.cdf(table.upper), 0.9, atol=0.015)


def test_the_interval_of_a_count_is_made_of_counts():
    model = gb.CustomModel({"a": Normal(0.0, 1.0)}, lambda x, a: Poisson(x + 0 * a), [1, 3])
    assert gb.Experiment(model).predict(3, 0.8).iloc[0, 2:].tolist() == [1, 5]


def test_a_wild_draw_is_cut_from_the_mean_but_infinity_and_nan_are_not():
    draws = np.tile(np.linspace(-1, 1, 1000), (4, 1))
    draws[1:, -1] = 1e9, np.inf, np.nan
    plain, wild, infinite, undefined = summaries.of_sorted(draws, 0.9, heavy_tailed=True)
    assert plain == pytest.approx([0, 3**-0.5, -0.9, 0.9], abs=0.005)
    assert wild[0] == pytest.approx(0.0085, abs=0.001) and infinite[0] == np.inf
    assert (infinite[2:] == plain[2:]).all() and np.isnan(undefined).all()
    assert summaries.of_sorted(draws, 0.9, heavy_tailed=False)[1, 0] == pytest.approx(1e6)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_memory_does_not_grow_with_the_designs():
    """It is measured in a new process, since the heap grew where no array was kept alive."""
    program = r"""
import re, numpy as np, gboed_core as gb
experiment, peaks = gb.Experiment(gb.LinearRegression()), []
for n in (100, 30_000):
    experiment.predict(np.linspace(-4, 4, n))
    peaks.append(int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1]) / 1024)
print(peaks[1] - peaks[0])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert float(done.stdout) < 100
