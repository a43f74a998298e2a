"""The checked fit of one history: when to update, when to start again, and what to try."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gboed_core._support import progress
from gboed_core._support.inheritance import unaltered
from gboed_core.beliefs import Belief
from gboed_core.beyond.losses.outliers import is_unknown_outliers
from gboed_core.beyond.smc.fit import Fit, noise_factors
from gboed_core.beyond.smc.kernels import AdaptiveMoves, agree
from gboed_core.beyond.smc.modes import Modes, grow
from gboed_core.beyond.smc.noise import NoiseFactor, NoisePrior
from gboed_core.beyond.smc.optima import LeastSquares
from gboed_core.beyond.smc.region import Region, is_slow, least_squares_fit
from gboed_core.beyond.smc.state import LOG_ZERO, SMCState
from gboed_core.beyond.smc.target import Target, weights
from gboed_core.beyond.smc.tempering import anneal
from gboed_core.inference import Data
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.randomness import Random

MAX_TERMS = 2**24
"""A further attempt is made only if its particles times the observations are fewer."""


@dataclass(frozen=True, eq=False)
class History:
    """One replication's `data`, and all that its posterior depends on."""

    model: Model
    loss: Loss
    prior: Belief
    noise: NoisePrior | None
    data: Data
    previous: Belief
    rng: Random

    def fit(self, particles: int, attempts: int) -> Fit:
        """Add the new observations to the previous particles, where that is safe.

        The fit starts again from the prior when one is surprising, and whenever the history has
        grown by half, so that a mode which early data made unlikely can return.
        """
        previous, alternatives = self.previous, []
        if isinstance(previous, Fit) and self._extends(previous):
            known, points = len(previous.data), previous.theta.mT.double()
            points = points if previous.noise is None else torch.cat([points, previous.noise[None]])
            target = self._target(self.noise, known)
            target.follow(points)
            state = target(points.contiguous())
            if (kept := _effective_share(state.log_increment)) > 0.05:
                moves = AdaptiveMoves(target, target.follow, slight=kept > 0.8)
                state = anneal(state, moves, self._stream)
                result = self._result(state, moves.agreed)
                grown = int(math.log(known, 1.5)) < int(math.log(len(self.data), 1.5))
                if moves.agreed and not grown and not _discounted(self.loss, result)[known:].any():
                    return result
                alternatives.append(state.points)
        return self._afresh(particles, attempts, alternatives)

    def _afresh(self, particles: int, attempts: int, alternatives: list[Tensor]) -> Fit:
        """Temper from the prior, with three times the particles whenever that fails.

        A fit that explains the data badly is made twice, in case it missed a narrow mode. One that
        was found twice, and failed only to settle, goes on from where it was.
        """
        target = self._target(self.noise)
        target.refuse_undefined(self._stream)
        if target.region:
            target.region.follow(least_squares_fit(self.model, self.data))
        problem = LeastSquares(target, self._stream)
        size, last = max(64, particles, particles // 16 * problem.q) // 4 * 4, None
        if shortcut := self._from_least_squares(problem, size, alternatives):
            return shortcut
        unsettled: SMCState | None = None
        moves = AdaptiveMoves(target, target.follow)
        for attempt in range(attempts):
            if attempt and size * 3**attempt * len(self.data) > MAX_TERMS:
                break
            with progress.task(f"attempt {attempt + 1}"):
                moves = replace(
                    moves, effort=1 + attempt, proposal=moves.proposal if unsettled else None
                )
                if unsettled:
                    state = unsettled.take(torch.arange(3 * unsettled.size) // 3)
                    state, twice = moves.settle(state, self._stream, 8), True
                else:
                    state = self._from_prior(target, moves, size * 3**attempt)
                    if not attempt and self._may_hide_outliers(state):
                        alternatives.append(self._at_stated_noise(size))
                    state, twice = self._complete(state, moves, problem, alternatives)
            unsettled = state if twice and not moves.agreed else None
            state = state.take(torch.arange(size) * 3**attempt)
            twice |= last is not None and agree(last, state)
            result = self._result(state, moves.agreed and twice)
            if result.agreed and (attempt or not _poor(self.loss, result)):
                break
            last, alternatives = state, [state.points]
        return result

    def _complete(
        self, state: SMCState, moves: AdaptiveMoves, problem: LeastSquares, others: list[Tensor]
    ) -> tuple[SMCState, bool]:
        """Give any missed mode its mass, and let the particles settle.

        Also says whether the posterior was found twice: by both groups, or by two optimisations.
        """
        twice, trusted = moves.agreed, moves.agreed and moves.mobile
        modes, optima = Modes(state, problem.target, self._stream), None
        for points in others:
            modes.offer(points)
        if problem.has_mean():
            optima = problem.optima(state.points, 1 if trusted else 3)
            modes.offer_optima(problem, optima, trusted)
        state = moves.settle(modes.merge(moves), self._stream)
        return state, twice or (optima is not None and modes.confirm(state, optima))

    def _from_least_squares(
        self, problem: LeastSquares, size: int, alternatives: list[Tensor]
    ) -> Fit | None:
        """A linear mean has one least-squares fit, so tempering has nothing else to look for.

        It would take many stages in many dimensions, and is left out if the particles about that
        fit settle and explain every observation.
        """
        likelihood = is_unknown_outliers(self.loss) or unaltered(self.loss, NegativeLogLikelihood)
        large = 8 < problem.q < len(self.data) / 2
        if not (likelihood and large and problem.has_mean() and problem.is_linear()):
            return None
        target, optima = problem.target, problem.optima(problem.draws.mT, 1)
        state = grow(problem, optima, int(optima.log_mass.argmax()), size, self._stream)
        modes = Modes(state, target, self._stream)
        for points in alternatives:
            modes.offer(points)
        modes.offer_optima(problem, optima, trusted=True)
        moves = AdaptiveMoves(target, target.follow)
        state = moves.settle(modes.merge(moves), self._stream)
        result = self._result(state, moves.agreed)
        surprising = _discounted(self.loss, result).any() or self._may_hide_outliers(state)
        if moves.agreed and not surprising:
            return result
        alternatives.append(state.points)
        return None

    def _from_prior(self, target: Target, moves: AdaptiveMoves, size: int) -> SMCState:
        points = target.draw(self.prior, size, self._stream)
        return anneal(target(points.contiguous()), moves, self._stream)

    def _may_hide_outliers(self, state: SMCState) -> bool:
        """Tempering favours more noise over outliers, whichever the posterior prefers."""
        if not (isinstance(self.noise, NoiseFactor) and is_unknown_outliers(self.loss)):
            return False
        return bool(self.noise.factor(state.points[-1]).median() > 1.3)

    def _at_stated_noise(self, size: int) -> Tensor:
        """A fit with no noise factor, in which each point gets a u at which the factor is 1."""
        assert isinstance(self.noise, NoiseFactor)
        plain, u = self._target(None), self._stream.normal(4096)
        theta = self._from_prior(plain, AdaptiveMoves(plain, plain.follow), size).points
        u = u[(self.noise.factor(u) - 1).abs().argsort(stable=True)[:1024]]
        return torch.cat([theta, u[self._stream.integers(len(u), 1, size)]])

    def _target(self, noise: NoisePrior | None, known: int = 0) -> Target:
        parts = self.model, self.loss, self.prior, noise, self.data
        return Target(*parts, known, self.previous, self.rng, self._region)

    @cached_property
    def _region(self) -> Region | None:
        return Region(self.model.prior) if is_slow(self.model) else None

    @cached_property
    def _stream(self) -> Random:
        return self.rng.child("moves").to(torch.float64)

    def _result(self, state: SMCState, agreed: bool) -> Fit:
        points = state.points.to(self.rng.dtype)
        theta, u = (points[:-1], points[-1]) if self.noise else (points, None)
        bare = Fit(theta.mT, self.data, torch.tensor(agreed), torch.ones(len(self.data)), u)
        bare = replace(bare, noise_prior=self.noise or bare.noise_prior)
        return replace(bare, weights=weights(self.model, self.loss, bare, self.data))

    def _extends(self, previous: Fit) -> bool:
        """Did the previous fit converge, and are these its data with more observations?"""
        old, known = previous.data, len(previous.data)
        return (
            bool(previous.agreed)
            and not previous.outdated
            and not self.loss.adaptive
            and self.noise == (None if previous.noise is None else previous.noise_prior)
            and known < len(self.data)
            and torch.equal(old.designs, self.data.designs[:, :known])
            and torch.equal(old.outcomes, self.data.outcomes[:, :known])
        )


def _effective_share(log_weights: Tensor) -> float:
    """The effective sample size that these weights would leave, as a share of the particles."""
    if log_weights.max() <= LOG_ZERO / 2:
        return 0.0
    return 1 / float(log_weights.softmax(0).square().sum() * len(log_weights))


def _poor(loss: Loss, fit: Fit) -> bool:
    """Does the fit explain the data mostly as noise, or as outliers?"""
    if len(fit.data) <= 2 * fit.theta.shape[-1] + 2:
        return False
    discounted = _discounted(loss, fit).sum()
    return bool(noise_factors(fit).median() > 5 or 2 * discounted >= len(fit.data))


def _discounted(loss: Loss, fit: Fit) -> Tensor:
    """The observations with under half a weight. Another loss may give less than that to all."""
    return fit.weights < (1 if is_unknown_outliers(loss) else fit.weights.max()) / 2
