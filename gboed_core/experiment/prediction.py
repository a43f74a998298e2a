"""The predictive distribution of an inlier, summarised at any number of designs."""

from __future__ import annotations

from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, MultivariateNormal

from gboed_core._support import progress
from gboed_core._support.inheritance import unaltered
from gboed_core.beliefs import Belief
from gboed_core.beyond.moments import base
from gboed_core.beyond.smc.fit import with_noise
from gboed_core.experiment import summaries
from gboed_core.models import Model
from gboed_core.numerics import is_normal, predictive_moments
from gboed_core.randomness import Random
from gboed_core.spaces import Box

if TYPE_CHECKING:
    from pandas import DataFrame

POINTS = 1024
"""Values of θ at which the model is evaluated."""
DRAWS, STRATIFIED_DRAWS = 8, 4
"""Outcomes simulated at each of them: in general, and where the noise is Gaussian."""
ROWS, SLOW_ROWS = 64, 1024
"""Rows of the result that are computed at once. A slow model's calls each serve more designs."""


@torch.no_grad()
@progress.task("Predicting")
def table(model: Model, belief: Belief, designs: Tensor, level: float = 0.9) -> DataFrame:
    """Moments are exact given the belief's points where torch knows them. The rest is by draws."""
    summaries.check_level(level)
    rows = SLOW_ROWS if getattr(model, "slow", False) else ROWS
    heavy_tailed, (model, belief) = summaries.has_inflated_prior(belief), with_noise(model, belief)
    theta = belief.points(POINTS)
    shape = model.outcome(theta[:1], designs[:1]).event_shape
    size, done = shape.numel(), 0
    # The result is allocated once. If a small array were kept from each block, it would split the
    # memory that the block had freed, the next block would not fit there, and the heap would grow.
    result = np.empty((len(designs) * size, len(summaries.SUMMARY)))
    for block in designs.split(max(1, rows // size)):
        progress.report(f"{done // size:,}/{len(designs):,} designs")
        found = _summarise(model.outcome(theta, block), level, heavy_tailed)
        result[done : done + len(found)] = found
        done += len(found)

    index = summaries.columns("design", designs.repeat_interleave(size, dim=0))
    names = model.space.names if isinstance(model.space, Box) else None
    if names and len({*names} - {"outcome", *summaries.SUMMARY}) == len(names):
        index = dict(zip(names, index.values(), strict=True))
    if shape:
        index["outcome"] = np.tile(np.arange(1, size + 1), len(designs))
    return summaries.indexed(index, result)


def _summarise(outcome: Distribution, level: float, heavy_tailed: bool) -> np.ndarray:
    """One row for each design and each coordinate of its outcome."""
    draws, exact = _draws(outcome), None
    draws.sort(axis=1)
    with suppress(NotImplementedError):
        mean, variance = predictive_moments(outcome)
        exact = torch.stack([mean.flatten(), variance.flatten().sqrt()], 1).numpy()
    return summaries.of_sorted(draws, level, heavy_tailed, exact)


def _draws(outcome: Distribution) -> np.ndarray:
    """Simulated outcomes, with one row for each design and coordinate."""
    one = base(outcome)
    log_normal = unaltered(one, LogNormal, "log_prob", "sample", "rsample")
    if log_normal or is_normal(one) or unaltered(one, MultivariateNormal, "sample", "rsample"):
        gaussian = one.base_dist if isinstance(one, LogNormal) else one
        mean, sd = (x.movedim(1, -1).flatten(0, -2) for x in (gaussian.mean, gaussian.stddev))
        draws = torch.addcmul(mean[:, None], sd[:, None], _stratified_noise(mean.shape[1]))
        return (draws.exp_() if log_normal else draws).flatten(1).numpy()
    with Random("predict").seeding_torch():
        draws = outcome.sample((DRAWS,)).double()
    return draws.movedim((0, 2), (-2, -1)).flatten(-2).flatten(0, -2).contiguous().numpy()


@lru_cache(maxsize=4)
def _stratified_noise(n: int) -> Tensor:
    """Evenly spaced quantiles of N(0, 1). Each of n points gets one from each stratum."""
    order = Random("predict").uniform(STRATIFIED_DRAWS, n).argsort(dim=1, stable=True)
    ranks = order + n * torch.arange(STRATIFIED_DRAWS)[:, None]
    return torch.special.ndtri((ranks.double() + 0.5) / ranks.numel())
