"""Modes that the particles have missed, and how each gets its share of the mass.

A smooth density q is fitted to the particles. Where they stand for the target π, the ratio π / q is
about the same everywhere, and estimates the target's mass there. A point at which the ratio is far
higher lies in a mode that they have missed, or further along a ridge than they have come.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gboed_core.beyond.smc.kernels import AdaptiveMoves
from gboed_core.beyond.smc.moves import StudentMixture
from gboed_core.beyond.smc.optima import LeastSquares, Optima
from gboed_core.beyond.smc.state import LOG_ZERO, SMCState
from gboed_core.beyond.smc.straightening import Straightening
from gboed_core.beyond.smc.target import Target
from gboed_core.beyond.smc.tempering import anneal
from gboed_core.randomness import Random

NEGLIGIBLE = 5.0
"""A mode is passed over if its log mass seems to be this far below that of the particles."""
MAX_OPTIMA = 6
"""The most optima about which particles are grown."""


class Approximation:
    """A density q with heavy tails. It is fitted to half of a state, and judged on the other."""

    def __init__(self, state: SMCState, rng: Random) -> None:
        self.state, fitted = state, state.points[None, :, ::2]
        self.ridge = Straightening(fitted)
        self.mixture = StudentMixture(self.ridge(fitted), rng)
        ratios = state.log_density()[1::2] - self.log_prob(state.points[:, 1::2])
        self.log_mass, self._limit = float(ratios.median()), float(ratios.quantile(0.98)) + 0.5

    def log_prob(self, points: Tensor) -> Tensor:
        return (self.mixture.log_prob(self.ridge(points[None])) + self.ridge.log_jacobian())[0]

    def sample(self, n: int, rng: Random) -> Tensor:
        return self.ridge.inverse(self.mixture.sample(n, rng))[0]

    def misses(self, points: Tensor, log_density: Tensor) -> Tensor:
        """At which points (q, n) the target is higher than the particles allow for."""
        return log_density - self.log_prob(points) > self._limit


class Mixture:
    """Approximations to separate modes, with their `shares`."""

    def __init__(self, parts: list[Approximation]) -> None:
        self.parts, self.shares = parts, torch.ones(len(parts), dtype=torch.float64) / len(parts)

    def log_prob(self, points: Tensor) -> Tensor:
        return self._joint(points).logsumexp(0)

    def sample(self, n: int, rng: Random) -> Tensor:
        index = torch.bucketize(rng.uniform(n), self.shares.cumsum(0)[:-1])
        points = self.shares.new_empty(len(self.parts[0].state.points), n)
        for k in index.unique().tolist():
            points[:, index == k] = self.parts[k].sample(int((index == k).sum()), rng)
        return points

    def reweigh(self, points: Tensor) -> None:
        """Give each part about the share of these points that it accounts for."""
        self.shares = 0.2 * self.shares + 0.8 * self._joint(points).softmax(0).mean(1)

    def _joint(self, points: Tensor) -> Tensor:
        logs = torch.stack([part.log_prob(points) for part in self.parts])
        return logs.nan_to_num(LOG_ZERO, LOG_ZERO, LOG_ZERO) + self.shares.log()[:, None]


class Modes:
    """The particles at a `target`, and the other modes that have been offered to them."""

    def __init__(self, state: SMCState, target: Target, rng: Random) -> None:
        self.target, self.rng = target, rng
        self.parts = [Approximation(state, rng)]

    def offer(self, points: Tensor) -> None:
        """Keep the mode that these particles (q, m) stand for, if it is new and has mass."""
        self.target.follow(points)
        state = self.target(points.contiguous())
        if _missed(self.parts, points, state.log_density()).double().mean() > 0.1:
            other = Approximation(state, self.rng)
            higher = state.log_density().median() > self.parts[0].state.log_density().median()
            if higher or other.log_mass > self.parts[0].log_mass - NEGLIGIBLE:
                self.parts.append(other)

    def offer_optima(self, problem: LeastSquares, optima: Optima, trusted: bool) -> None:
        """Grow particles about each optimum that has mass and is missed, from the heaviest down.

        Particles that could hardly move are not `trusted` to stand for any optimum.
        """
        first = self.parts[0]
        higher = optima.log_density > first.state.log_density().median()
        wanted = higher | (optima.log_mass > first.log_mass - NEGLIGIBLE)
        wanted &= optima.log_mass > optima.log_mass.max() - NEGLIGIBLE - 2
        if trusted:
            wanted &= _missed(self.parts, optima.points.mT, optima.log_density)
        for _ in range(MAX_OPTIMA):
            if not wanted.any():
                return
            k = int(optima.log_mass.where(wanted, -math.inf).argmax())
            grown = grow(problem, optima, k, max(512, first.state.size // 8 * 4), self.rng)
            self.parts.append(Approximation(grown, self.rng))
            # Optima that differ from this one only in their noise are the same mode.
            curves = optima.points[k].where(optima.of_noise, optima.points)
            wanted &= self.parts[-1].misses(curves.mT, optima.log_density)
            wanted[k] = False

    def merge(self, moves: AdaptiveMoves) -> SMCState:
        """Temper from an even mixture of the modes to the target, which gives each its mass.

        The mixture then serves the `moves` as a proposal, by which particles jump between modes.
        """
        if len(self.parts) == 1:
            return self.parts[0].state
        mixture = moves.proposal = Mixture(self.parts)

        def bridge(points: Tensor) -> SMCState:
            base = mixture.log_prob(points)
            return SMCState.of(points, base, self.target(points).log_density() - base)

        start = bridge(mixture.sample(self.parts[0].state.size, self.rng))
        points = anneal(start, replace(moves, density=bridge), self.rng).points
        mixture.reweigh(points)
        return self.target(points)

    def confirm(self, state: SMCState, optima: Optima) -> bool:
        """Did two optimisations from the prior end in a mode that these particles hold?"""
        found = optima.from_prior & (optima.log_density > state.log_density().quantile(0.1))
        return int((found & ~_missed(self.parts, optima.points.mT, optima.log_density)).sum()) >= 2


def grow(problem: LeastSquares, optima: Optima, k: int, size: int, rng: Random) -> SMCState:
    """Particles about optimum k. Poor draws give way to good ones, and then all are moved."""
    target, point = problem.target, optima.points[k]
    target.follow(point[:, None])
    state = target(problem.scatter(point, optima.weights[k], size).mT.contiguous())
    poor = state.log_density() < optima.log_density[k] - 1.5 * len(point) - 8
    if poor.double().mean() < 0.9:
        good = (~poor).nonzero()[:, 0]
        state = state.take(good[torch.arange(size) * len(good) // size])
    return AdaptiveMoves(target, target.follow, curved=True).settle(state, rng, 4)


def _missed(parts: list[Approximation], points: Tensor, log_density: Tensor) -> Tensor:
    missed = torch.ones_like(log_density, dtype=torch.bool)
    for part in parts:
        missed &= part.misses(points, log_density)
    return missed
