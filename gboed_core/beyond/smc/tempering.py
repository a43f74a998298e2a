"""Tempered sequential Monte Carlo in two independent groups, which must agree.

The first and second halves of the particles are the groups, which share their tempering schedule
and no particles. Within a group, each half takes its proposals from the other.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core.beyond.smc.moves import StudentMixture, differential_evolution
from gboed_core.beyond.smc.sampler import MAX_STAGES, TOO_FAR, temper
from gboed_core.beyond.smc.state import SMCState
from gboed_core.beyond.smc.target import Target
from gboed_core.randomness import Random

TOLERANCE = 0.15
"""The KS distance allowed between the groups: that of two Gaussians 0.4 sds apart."""
DRIFT = 0.09
"""The KS distance by which a sweep may change the log densities of particles at equilibrium."""


class Run(NamedTuple):
    """The final state, each group's log evidence (2,), and whether the groups agree."""

    state: SMCState
    evidence: Tensor
    agreed: bool


def anneal(state: SMCState, target: Target, effort: int, rng: Random) -> Run:
    """Raise the power λ of the target's new observations from 0 to 1.

    Each stage reweights, resamples and moves the particles. `effort` multiplies the moves allowed.
    """
    remaining, evidence, step = state.points.new_ones(2, 1), state.points.new_zeros(2), 0.7
    for _ in range(MAX_STAGES):
        increment = state.log_increment.view(2, -1)
        rise = temper(increment, remaining)[0].amin()
        evidence += (rise * increment).logsumexp(1) - math.log(increment.shape[1])
        state, remaining = resample(state, (rise * increment).softmax(1), rng), remaining - rise
        power = 1 - float(remaining[0])
        state, step, agreed = _equilibrate(state, target, power, step, effort, rng)
        if not remaining.any():
            return Run(state, evidence, agreed)
    raise checks.NotFiniteError(TOO_FAR)


def inject_mode(
    state: SMCState, agreed: bool, points: Tensor, target: Target, rng: Random
) -> tuple[SMCState, bool]:
    """Put some other `points` (q, m) into each group, if their density is higher.

    Tempering can miss a mode that is narrow and high. Once a few particles are in it, Metropolis
    moves find its share of the mass. Returns the state, and whether its groups agree.
    """
    places = torch.arange(state.size)
    target.follow(points)
    other = target(points[:, places * points.shape[1] // state.size])
    if other.log_density().median() < state.log_density().median() + 0.5:
        return state, agreed
    state, _, agreed = _equilibrate(other.where(places % 4 == 0, state), target, 1.0, 0.7, 2, rng)
    return state, agreed


def _equilibrate(
    state: SMCState, target: Target, power: float, step: float, effort: int, rng: Random
) -> tuple[SMCState, float, bool]:
    """Sweep until the groups are stationary and agree, and say whether they did.

    It sweeps again while the log density drifts, as it does where the noise is uncertain and
    shrinks with the fit: both groups would lag behind alike. It also sweeps a few times more if
    they disagree.
    """
    slack = max(1.0, math.sqrt(1024 / state.size))
    patience = effort * (4 if power == 1 else 1)
    for _ in range(40 * effort):
        before = state.log_density(power)[None]
        target.follow(state.points)
        state, step = _sweep(state, target, power, step, effort, rng)
        after = state.log_density(power)[None]
        drifting = ks_distance(before, after) > DRIFT * slack
        groups = torch.cat([state.points, after]).chunk(2, 1)
        agreed = not drifting and ks_distance(*groups) < TOLERANCE * slack
        patience -= not drifting
        if agreed or patience < 0:
            break
    return state, step, agreed and bool((state.points.amin(1) < state.points.amax(1)).all())


def ks_distance(first: Tensor, second: Tensor) -> float:
    """The Kolmogorov–Smirnov distance between two samples of one size (k, n): its largest row."""
    values, order = torch.cat([first, second], 1).sort(1)
    leads = torch.where(order < first.shape[1], 1, -1).cumsum(1)[:, :-1]
    return float((leads.abs() * (values.diff(dim=1) > 0)).max()) / first.shape[1]


def resample(state: SMCState, weights: Tensor, rng: Random, size: int | None = None) -> SMCState:
    """Systematic resampling within each row of `weights`. Copies stay next to each other."""
    groups, n = weights.shape
    size, running = size or n, weights.cumsum(1)
    positions = (torch.arange(size) + rng.uniform(groups, 1)) / size * running[:, -1:]
    chosen = torch.searchsorted(running, positions) + n * torch.arange(groups)[:, None]
    return state.take(chosen.flatten())


def _sweep(
    state: SMCState, target: Target, power: float, step: float, effort: int, rng: Random
) -> tuple[SMCState, float]:
    """Move the particles until they are nearly independent of their start, or the moves run out.

    `step` is the size of the mixture's local moves, which adapts to their acceptance.
    """
    q, m = len(state.points), state.size // 4

    def sets() -> tuple[Tensor, Tensor]:
        x = state.points.view(q, 4, m).movedim(1, 0)
        return x, x[[1, 0, 3, 2]]

    def metropolis(points: Tensor, log_hastings: Tensor) -> tuple[SMCState, Tensor]:
        new = target(points.movedim(0, 1).reshape(q, -1))
        accepted = rng.uniform(4 * m).log() < new.log_ratio(state, power) + log_hastings.flatten()
        return new.where(accepted, state), accepted.view(4, 1, m)

    memory = state.points.new_ones(4, 1, m)
    for move in range(effort * (4 + q // 3)):
        if move % 3 == 0:
            state, _ = metropolis(*differential_evolution(*sets(), rng))
        if move % 6 == 0:
            mixture = StudentMixture(sets()[1], rng)
        u = rng.uniform(4, 1, m)
        local = u < 0.5
        steps = (step * (0.5 + 3 * u)).clamp_max(1).where(local, 1.0)
        state, accepted = metropolis(*mixture.propose(sets()[0], steps, rng))
        memory = memory * (1 - accepted * steps**2).sqrt()
        step = min(2.0, max(0.01, step * math.exp(2 * accepted[local].double().mean() - 0.6)))
        if memory.mean() < (0.3 if power == 1 or effort > 1 else 0.55):
            break
    return state, step
