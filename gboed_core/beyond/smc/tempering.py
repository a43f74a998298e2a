"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Particles from a base density pass through base · increment^λ as λ rises from 0 to 1. Each stage
reweights them, resamples, and moves them by the `Kernel` that is passed in.
"""

from typing import Protocol

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core._support import progress
from gboed_core.beyond.smc.state import LOG_ZERO, SMCState
from gboed_core.numerics import exp
from gboed_core.randomness import Random

MAX_STAGES = 500


class Kernel(Protocol):
    """Metropolis moves that leave the density at a `power` λ (..., 1) invariant."""

    groups: int
    """The particles form this many groups, which share their values of λ and no particles."""

    def __call__(self, state: SMCState, power: Tensor, rng: Random) -> SMCState: ...


def anneal(state: SMCState, kernel: Kernel, rng: Random) -> SMCState:
    """Raise λ from 0 to 1, in stages that each keep half of the effective sample size."""
    if not (state.log_increment > LOG_ZERO / 2).any(-1).all():
        raise checks.NotFiniteError("the loss is infinite at every draw from the prior")
    remaining = torch.ones_like(state.points[..., 0, :1])
    for stage in range(MAX_STAGES):
        progress.report(f"stage {stage + 1}, power {1 - float(remaining.max()):.2g} of 1")
        increment = state.log_increment.unflatten(-1, (kernel.groups, -1))
        centred = increment - increment.amax(-1, keepdim=True)
        rise = _rise(centred, (increment > LOG_ZERO).sum(-1, keepdim=True) / 2, remaining)
        resampled = _resample(state, exp(rise.unsqueeze(-1) * centred), rng)
        # A replication that has reached λ = 1 waits, so that it does not depend on its batch.
        state = kernel(resampled, 1 - remaining + rise, rng).where(remaining > 0, state)
        remaining = remaining - rise
        if not remaining.any():
            return state
    raise checks.NotFiniteError(
        f"the posterior was not reached in {MAX_STAGES} stages: the data lie too far from anything "
        "that the prior predicts. Check their units, or widen the prior"
    )


def _rise(logs: Tensor, size: Tensor, remaining: Tensor) -> Tensor:
    """The rise in λ (..., 1) that leaves each group of `logs` (..., G, m) this effective `size`."""

    def enough(rise: Tensor) -> Tensor:
        weights = exp(rise.unsqueeze(-1) * logs)
        total, squares = weights.sum(-1, keepdim=True), weights.square().sum(-1, keepdim=True)
        return (total**2 >= size * squares).all(-2)

    if (finished := enough(remaining)).all():
        return remaining
    rise = remaining * 2.0**-64
    for halvings in (32, 16, 8, 4, 2, 1, 0.5, 0.25, 0.125):
        rise = torch.where(enough(rise * 2**halvings), rise * 2**halvings, rise)
    return torch.where(finished, remaining, rise)


def _resample(state: SMCState, weights: Tensor, rng: Random) -> SMCState:
    """Systematic resampling within each group of `weights` (..., G, m). Copies are neighbours."""
    (groups, m), running = weights.shape[-2:], weights.double().cumsum(-1)
    positions = (torch.arange(m) + rng.uniform(groups, 1).double()) / m
    chosen = torch.searchsorted(running, positions * running[..., -1:])
    return state.take((chosen + m * torch.arange(groups)[:, None]).flatten(-2))
