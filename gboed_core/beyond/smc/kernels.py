"""The moves between the stages of tempering: a fixed number, or as many as are needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import torch
from torch import Tensor

from gboed_core._support import progress
from gboed_core.beyond.smc.moves import StudentMixture, differential_evolution
from gboed_core.beyond.smc.state import SMCState
from gboed_core.beyond.smc.straightening import Straightening
from gboed_core.numerics import exp
from gboed_core.randomness import Random

TOLERANCE = 0.15
"""The KS distance allowed between the groups: that of two Gaussians 0.4 sds apart."""
DRIFT = 0.09
"""The KS distance by which moves may change the distribution of particles at equilibrium."""
MAX_CORRELATION = 0.6
"""Particles have forgotten where they were once no rank correlation with then is above this."""

Density = Callable[[Tensor], SMCState]
"""From points (..., q, n) to their log densities."""


class Proposal(Protocol):
    """A density of points (q, n) that can be drawn from."""

    def sample(self, n: int, rng: Random) -> Tensor: ...

    def log_prob(self, points: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class FixedMoves:
    """Four more moves than there are parameters, for many replications at once.

    Each is by differential evolution (ter Braak, 2006): a step along the difference of two
    particles. A whole difference carries a particle from one mode to another, and a small part of
    one explores a mode, so the lengths are spread over that range. Half of the steps leave some
    coordinates alone, for when one parameter is known and another is not.
    """

    density: Density
    groups = 1

    def __call__(self, state: SMCState, power: Tensor, rng: Random) -> SMCState:
        replications, p, n = state.points.shape
        state = state.take(_shuffle(n).expand(replications, n))  # Neighbours were copies.
        differences, u = state.points - state.points.roll(1, -1), rng.uniform(2 * p + 2, n)
        jitter = 0.02 * differences.abs().mean(-1, keepdim=True) * (u[:, :p] - 0.5)
        length = exp((3 + math.log(p) / 2) * (0.15 - u[:, -1:]).clamp_max(0))
        changed = (u[:, p:-2] + 0.6).floor().maximum(u[:, -2:-1].round())
        steps, moves = (differences + jitter) * length * changed, 4 + p
        for k, threshold in enumerate(rng.uniform(moves, n).log().unbind(1)):
            step = steps.roll(2 + k * (n - 3) // moves, -1)  # Never a particle's own difference.
            proposal = self.density(state.points.add(step, alpha=(-1) ** k))
            state = proposal.where(threshold < proposal.log_ratio(state, power), state)
        return state


@cache
def _shuffle(n: int) -> Tensor:
    return Random("shuffle").uniform(n).argsort(stable=True)


@dataclass
class AdaptiveMoves:
    """Moves of one history's particles (q, n), until their two groups are stationary and agree.

    The groups are the first and second halves. Within a group, each half takes its proposals from
    the other. `effort` multiplies the moves allowed, and `follow` is shown the particles before
    each sweep. A `proposal` adds independent draws to the moves. Ridges are straightened if they
    are `curved`, as they are taken to be once a sweep has run out of moves. After a `slight`
    reweighting, one independent draw for each particle is enough if a third of them are accepted.

    After a call, `agreed` says whether the groups did agree, and `mobile` whether the last sweep
    took the particles far from where they were, with no need of straightening.
    """

    density: Density
    follow: Callable[[Tensor], None]
    effort: int = 1
    proposal: Proposal | None = None
    curved: bool = False
    slight: bool = False
    agreed: bool = False
    mobile: bool = False
    groups = 2
    _step = 0.7  # The size of the local moves, which adapts to their acceptance.

    def __call__(self, state: SMCState, power: Tensor, rng: Random) -> SMCState:
        """Sweep again while the log density drifts, and a few times more if the groups disagree.

        It drifts where the noise is uncertain and shrinks with the fit.
        """
        level = float(power)
        patience = self.effort * (3 if level == 1 else 1)
        for _ in range(self.effort * (8 if level == 1 else 4)):
            before = state.log_density(level)[None]
            state = self._sweep(state, level, rng)
            drifting = _differ(before, state.log_density(level)[None], DRIFT)
            self.agreed = not drifting and _groups_agree(state, level)
            patience -= not drifting
            if self.agreed or patience < 0:
                break
        return state

    def settle(self, state: SMCState, rng: Random, sweeps: int = 16) -> SMCState:
        """Move the final particles until they forget where they were, and test that none drifted.

        Two groups that stall at the same place on a ridge agree with each other, and change little
        in one sweep. But they cannot cross their own spread without showing where the mass is. If
        they drift, the test begins again from there.
        """
        start, self.agreed = _with_density(state), False
        for sweep in range(sweeps * self.effort):
            progress.report(f"checking, sweep {sweep + 1}")
            state = self._sweep(state, 1.0, rng)
            now = _with_density(state)
            if _rank_correlation(start, now) < MAX_CORRELATION:
                self.agreed = not _differ(start, now, DRIFT) and _groups_agree(state, 1.0)
                if self.agreed:
                    break
                start = now
        return state

    def _sweep(self, state: SMCState, power: float, rng: Random) -> SMCState:
        """Move the particles until they are nearly independent of their start, or moves run out."""
        self.follow(state.points)
        q, m, partner = len(state.points), state.size // 4, [1, 0, 3, 2]

        def sets() -> Tensor:
            return state.points.view(q, 4, m).movedim(1, 0)

        def metropolis(points: Tensor, log_hastings: Tensor) -> tuple[SMCState, Tensor]:
            new, threshold = self.density(points), rng.uniform(4 * m).log() - log_hastings.flatten()
            accepted = threshold < new.log_ratio(state, power)
            return new.where(accepted, state), accepted.view(4, 1, m)

        def bent(straight: Tensor, log_hastings: Tensor) -> tuple[Tensor, Tensor]:
            return ridge.inverse(straight).movedim(0, 1).reshape(q, -1), log_hastings

        memory = state.points.new_ones(4, 1, m)
        for move in range(self.effort * (4 + q // 3)):
            if self.proposal:
                points = self.proposal.sample(4 * m, rng)
                old, new = self.proposal.log_prob(torch.cat([state.points, points], 1)).chunk(2)
                state, accepted = metropolis(points, old - new)
                memory = memory * ~accepted
            if move % 6 == 0:
                ridge = Straightening(sets()[partner], self.curved)
                mixture = StudentMixture(ridge(sets()[partner]), rng)
            if self.slight and not move:
                whole = torch.ones_like(memory)
                state, accepted = metropolis(*bent(*mixture.propose(ridge(sets()), whole, rng)))
                if accepted.double().mean() > 1 / 3:
                    break
            if move % max(3, q // 2) == 0:
                pair = ridge(sets()), ridge(sets()[partner])
                state, _ = metropolis(*bent(*differential_evolution(*pair, rng)))
            u = rng.uniform(4, 1, m)
            local = u < 0.5
            steps = (self._step * (0.5 + 3 * u)).clamp_max(1).where(local, 1.0)
            state, accepted = metropolis(*bent(*mixture.propose(ridge(sets()), steps, rng)))
            memory = memory * (1 - accepted * steps**2).sqrt()
            rate = float(accepted[local].double().mean())
            self._step = min(2.0, max(0.01, self._step * math.exp(2 * rate - 0.6)))
            if memory.mean() < (0.3 if power == 1 or self.effort > 1 else 0.55):
                break
        else:
            self.curved = True
        self.mobile = bool(memory.mean() < 0.5) and not ridge.shears
        return state


def ks_distance(first: Tensor, second: Tensor) -> float:
    """The Kolmogorov–Smirnov distance between two samples of one size (k, n): its largest row."""
    values, order = torch.cat([first, second], 1).sort(1)
    leads = torch.where(order < first.shape[1], 1, -1).cumsum(1)[:, :-1]
    return float((leads.abs() * (values.diff(dim=1) > 0)).max()) / first.shape[1]


def agree(first: SMCState, second: SMCState) -> bool:
    """Do two sets of as many particles have one distribution?"""
    return not _differ(_with_density(first), _with_density(second), TOLERANCE)


def _differ(first: Tensor, second: Tensor, limit: float, nominal: int = 1024) -> bool:
    """A `limit` is for samples of the `nominal` size, and is wider for smaller ones."""
    return ks_distance(first, second) > limit * max(1.0, math.sqrt(nominal / first.shape[1]))


def _groups_agree(state: SMCState, power: float) -> bool:
    first, second = _with_density(state, power).chunk(2, 1)
    collapsed = (state.points.amin(1) == state.points.amax(1)).any()
    return not collapsed and not _differ(first, second, TOLERANCE, 512)


def _with_density(state: SMCState, power: float = 1.0) -> Tensor:
    return torch.cat([state.points, state.log_density(power)[None]])


def _rank_correlation(first: Tensor, second: Tensor) -> float:
    """Spearman's, between the same rows of two samples (k, n): the largest."""
    ranks = [x.argsort(1).argsort(1).double() for x in (first, second)]
    n = first.shape[1]
    return 1 - 6 * float((ranks[0] - ranks[1]).square().sum(1).min()) / (n**3 - n)
