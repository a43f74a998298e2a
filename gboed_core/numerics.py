"""Small tensor tools shared by the losses, estimators and metrics."""

import math
from typing import TypeGuard

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from gboed_core._support.inheritance import unaltered
from gboed_core.randomness import Random

BLOCK = 2**16
"""Elements in a working array. Larger ones leave the cache and spend their time in page faults."""


def exp(x: Tensor) -> Tensor:
    """eˣ by way of 2ˣ, which torch computes several times faster, above all where it underflows."""
    return torch.exp2(x * math.log2(math.e))


def log_mean_exp(x: Tensor) -> tuple[Tensor, Tensor]:
    """log mean exp(x) over the last axis, and the share that each term has in that mean."""
    peak = x.detach().amax(-1, keepdim=True)
    terms = exp(x - peak)
    total = terms.sum(-1, keepdim=True)
    return ((total / x.shape[-1]).log() + peak).squeeze(-1), terms / total


def is_normal(outcome: object) -> TypeGuard[Normal]:
    """May this outcome take the Gaussian shortcuts? A subclass, such as a censored one, may not."""
    return unaltered(outcome, Normal, "log_prob", "sample", "rsample")


def noise_sd(outcome: Normal) -> Tensor:
    """σ without its broadcast axes, so that arithmetic on a fixed σ is done once."""
    sd = outcome.scale
    return sd[tuple(slice(None) if stride else slice(1) for stride in sd.stride())]


def log_likelihood(outcome: Distribution, y: Tensor) -> Tensor:
    """log p(y | θ, ξ)."""
    if not is_normal(outcome):
        return outcome.log_prob(y)
    sd, residual = noise_sd(outcome), y - outcome.loc
    return residual * residual * (-0.5 / (sd * sd)) - (math.sqrt(2 * math.pi) * sd).log()


def draw(outcome: Distribution, rng: Random, common: bool = False) -> Tensor:
    """One y for each entry of the batch. With `common`, Gaussian designs share their noise."""
    if is_normal(outcome):
        shape = outcome.batch_shape[-1:] if common else outcome.batch_shape
        return rng.normal(*shape) * noise_sd(outcome) + outcome.loc
    if common and isinstance(outcome, Independent) and is_normal(outcome.base_dist):
        noise = rng.normal(*outcome.batch_shape[-1:], *outcome.event_shape)
        return noise * outcome.base_dist.scale + outcome.base_dist.loc
    with rng.seeding_torch():
        return outcome.sample()


def predictive_moments(outcome: Distribution, n: int | None = None) -> tuple[Tensor, Tensor]:
    """The mean and variance of y, noise included, over the first n draws of θ.

    The draws' axis, the last of the batch shape, is kept with length one.
    """
    axis = len(outcome.batch_shape) - 1
    first = (slice(None),) * axis + (slice(n),)
    try:
        means = outcome.mean[first]
        spread = noise_sd(outcome) if is_normal(outcome) else outcome.variance
    except NotImplementedError:
        raise NotImplementedError(
            f"torch knows no mean and variance of a {type(outcome).__name__} outcome, and an "
            "adaptive loss is tuned by them: use one that is not, such as DensityPower"
        ) from None
    noise = spread[first] ** 2 if is_normal(outcome) else spread[first]
    mean = means.mean(axis, keepdim=True)
    return mean, (means - mean).square().mean(axis, keepdim=True) + noise.mean(axis, keepdim=True)
