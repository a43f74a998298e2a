"""The method as it is usually written: Pyro's `nmc_eig`, and metrics over all pairs of draws.

With `gboed_core.bench.svi.PyroSVI`, these are the references for the benchmark and for the tests.
"""

import math
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.oed.eig import nmc_eig
from torch import Tensor
from torch.distributions import Normal

from gboed_core.beliefs import Belief, Gaussian
from gboed_core.eig import EIG
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.randomness import Random


@dataclass(frozen=True)
class PyroNMC:
    """Pyro's nested estimator of the Bayesian EIG, 100 designs at a time, in single precision."""

    n_outer: int = 10_000
    n_inner: int = 100

    def __call__(
        self, model: Model, loss: Loss, belief: Belief, designs: Tensor, step: int, rng: Random
    ) -> EIG:
        if loss != NegativeLogLikelihood() or not isinstance(belief, Gaussian):
            raise ValueError("PyroNMC needs the log loss at omega = 1, and a Gaussian belief")
        prior = dist.Normal(belief.mean.float(), belief.sd.float())

        def program(xi: Tensor) -> None:
            with pyro.plate_stack("designs", xi.shape[:-1]):
                theta = pyro.sample("theta", prior.to_event(1))
                outcome = model.outcome(theta.unsqueeze(-2), xi.unsqueeze(-2))
                mean, sd = outcome.mean[..., 0, 0], outcome.stddev[..., 0, 0]
                pyro.sample("y", dist.Normal(mean, sd))

        with rng.seeding_torch(), pyro.validation_enabled(False):
            blocks = designs.float().split(100)
            sizes = {"N": self.n_outer, "M": self.n_inner}
            value = torch.cat([nmc_eig(program, xi, "y", "theta", **sizes) for xi in blocks])
        unknown = torch.full_like(value, math.nan)
        return EIG(value, unknown, unknown)


def rmse(predicted: Tensor, actual: Tensor) -> float:
    each = [float(((a - b) ** 2).mean().sqrt()) for a, b in zip(predicted, actual, strict=True)]
    return sum(each) / len(each)


def mmd(predicted: Tensor, actual: Tensor) -> float:
    """The unbiased squared MMD with the median heuristic, one design at a time."""
    n, total = predicted.shape[1], 0.0
    for pooled in torch.cat([predicted, actual], dim=1):
        squared = (pooled[:, None] - pooled) ** 2
        kernel = torch.exp(-squared / torch.pdist(pooled[:, None]).median() ** 2)
        within = (kernel[:n, :n].sum() + kernel[n:, n:].sum() - 2 * n) / (n * (n - 1))
        total += float(within - 2 * kernel[:n, n:].mean())
    return total / len(predicted)


def nll(outcome: Normal, actual: Tensor) -> float:
    """−log (1/M) Σ_j p(y | θ_j, ξ), averaged over draws y (D, n) of the truth."""
    log_p = outcome.log_prob(actual.T[..., None])
    return math.log(log_p.shape[-1]) - float(log_p.logsumexp(-1).mean())
