"""Tempered sequential Monte Carlo in two independent groups, which must agree.

A cloud has shape (q + 2, n), as `Target` returns it. Its halves are the groups, which share nothing
but their schedule. Within a group, each half takes its proposals from the other.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core.beyond.smc.moves import StudentMixture, differential_evolution
from gboed_core.beyond.smc.sampler import MAX_STAGES, temper
from gboed_core.beyond.smc.target import Target
from gboed_core.randomness import Random

TOLERANCE = 0.15
"""The KS distance allowed between the groups: that of two Gaussians 0.4 sds apart."""
DRIFT = 0.09
"""The KS distance by which a sweep may change the log densities of particles at equilibrium."""


class Run(NamedTuple):
    """The cloud, each group's log evidence (2,), and whether they came to rest in agreement."""

    particles: Tensor
    evidence: Tensor
    agreed: bool


def anneal(particles: Tensor, target: Target, effort: int, rng: Random) -> Run:
    """Add the target's new observations by degrees.

    Each stage reweights, resamples and moves the particles.
    """
    remaining, evidence, step = particles.new_ones(2, 1), particles.new_zeros(2), 0.7
    for _ in range(MAX_STAGES):
        added = particles[-1].view(2, -1)
        rise = temper(added, remaining)[0].amin()
        evidence += (rise * added).logsumexp(1) - math.log(added.shape[1])
        particles, remaining = resample(particles, (rise * added).softmax(1), rng), remaining - rise
        power = 1 - float(remaining[0])
        particles, step, agreed = _equilibrate(particles, target, power, step, effort, rng)
        if not remaining.any():
            return Run(particles, evidence, agreed)
    raise checks.NotFiniteError(
        f"the posterior was not reached in {MAX_STAGES} stages: the data lie too far from "
        "anything that the prior predicts. Check their units, or widen the prior"
    )


def inject_mode(
    particles: Tensor, agreed: bool, alternative: Tensor, target: Target, rng: Random
) -> tuple[Tensor, bool]:
    """Put some `alternative` points (q, m) into each group, if their density is higher.

    Tempering can miss a mode that is narrow and high. Once a few particles are in it, Metropolis
    moves find its share of the mass. Returns the particles, and whether their groups agree.
    """
    places = torch.arange(particles.shape[1])
    alternative = target(alternative[:, places * alternative.shape[1] // len(places)])
    if alternative[-2:].sum(0).median() < particles[-2:].sum(0).median() + 0.5:
        return particles, agreed
    mixed = alternative.where(places % 4 == 0, particles)
    particles, _, agreed = _equilibrate(mixed, target, 1.0, 0.7, 2, rng)
    return particles, agreed


def _equilibrate(
    particles: Tensor, target: Target, power: float, step: float, effort: int, rng: Random
) -> tuple[Tensor, float, bool]:
    """Sweep until the groups come to rest in agreement, and say whether they did.

    It sweeps again while the cloud drifts, as it does where the noise is uncertain and shrinks with
    the fit: both groups would lag behind alike. It also sweeps a few times more if they disagree.
    """
    slack, patience = (
        max(1.0, math.sqrt(1024 / particles.shape[1])),
        effort * (4 if power == 1 else 1),
    )
    for _ in range(40 * effort):
        before = particles[-2] + power * particles[-1]
        particles, step = _sweep(particles, target, power, step, effort, rng)
        rows = torch.cat([particles[:-2], particles[-2:-1] + power * particles[-1:]])
        drifting = ks_distance(before[None], rows[-1:]) > DRIFT * slack
        agreed = not drifting and ks_distance(*rows.chunk(2, 1)) < TOLERANCE * slack
        patience -= not drifting
        if agreed or patience < 0:
            break
    return particles, step, agreed and bool((particles[:-2].amin(1) < particles[:-2].amax(1)).all())


def ks_distance(first: Tensor, second: Tensor) -> float:
    """The Kolmogorov–Smirnov distance between two samples of one size (k, n): the most of k."""
    values, order = torch.cat([first, second], 1).sort(1)
    leads = torch.where(order < first.shape[1], 1, -1).cumsum(1)[:, :-1]
    return float((leads.abs() * (values.diff(dim=1) > 0)).max()) / first.shape[1]


def resample(particles: Tensor, weights: Tensor, rng: Random, size: int | None = None) -> Tensor:
    """Systematic resampling within each row of `weights`. Copies stay next to each other."""
    groups, n = weights.shape
    size, running = size or n, weights.cumsum(1)
    positions = (torch.arange(size) + rng.uniform(groups, 1)) / size * running[:, -1:]
    chosen = torch.searchsorted(running, positions) + n * torch.arange(groups)[:, None]
    return particles[:, chosen.flatten()]


def _sweep(
    particles: Tensor, target: Target, power: float, step: float, effort: int, rng: Random
) -> tuple[Tensor, float]:
    """Move the particles until they have mostly forgotten where they were, or the budget is spent.

    `step` is the size of the mixture's local moves, which adapts to their acceptance.
    """
    q, m = len(particles) - 2, particles.shape[1] // 4

    def sets() -> tuple[Tensor, Tensor]:
        x = particles[:-2].view(q, 4, m).movedim(1, 0)
        return x, x[[1, 0, 3, 2]]

    def metropolis(points: Tensor, log_ratio: Tensor) -> tuple[Tensor, Tensor]:
        new = target(points.movedim(0, 1).reshape(q, -1))
        gain = new[-2] - particles[-2] + power * (new[-1] - particles[-1]) + log_ratio.flatten()
        accepted = rng.uniform(4 * m).log() < gain
        return new.where(accepted, particles), accepted.view(4, 1, m)

    memory = particles.new_ones(4, 1, m)
    for move in range(effort * (4 + q // 3)):
        if move % 3 == 0:
            particles, _ = metropolis(*differential_evolution(*sets(), rng))
        if move % 6 == 0:
            mixture = StudentMixture(sets()[1], rng)
        u = rng.uniform(4, 1, m)
        local = u < 0.5
        steps = (step * (0.5 + 3 * u)).clamp_max(1).where(local, 1.0)
        particles, accepted = metropolis(*mixture.propose(sets()[0], steps, rng))
        memory = memory * (1 - accepted * steps**2).sqrt()
        step = min(2.0, max(0.01, step * math.exp(2 * accepted[local].double().mean() - 0.6)))
        if memory.mean() < (0.3 if power == 1 or effort > 1 else 0.55):
            break
    return particles, step
