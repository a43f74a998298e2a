"""A sampler that checks itself, and spends more when the check fails."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core.beliefs import Belief
from gboed_core.beyond.losses.outliers import is_unknown_outliers
from gboed_core.beyond.smc.fit import Fit, noise_factors
from gboed_core.beyond.smc.noise import NoiseFactor, NoisePrior
from gboed_core.beyond.smc.region import Region, is_slow, least_squares_fit
from gboed_core.beyond.smc.sampler import refuse_undefined
from gboed_core.beyond.smc.scale_mixture import ScaleMixturePrior
from gboed_core.beyond.smc.state import LOG_ZERO, SMCState
from gboed_core.beyond.smc.target import Target, weights
from gboed_core.beyond.smc.tempering import anneal, inject_mode, resample
from gboed_core.inference import Data
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.randomness import Random

MAX_TERMS = 2**24
"""A further attempt is made only if its particles times the observations are fewer."""


@dataclass(frozen=True)
class CheckedSMC:
    """The Gibbs posterior from two independent groups of particles, which must agree.

    If they do not, the fit is repeated with three times the `particles` and more moves, up to
    `attempts` times in all. So is a fit that explains the data badly, in case both groups missed
    a narrow mode. The result says whether they agreed in the end.

    New observations are added to the previous particles where that is safe. The fit starts again
    from the prior when one is surprising, and whenever the history has grown by half, so that a
    mode which early data made unlikely can return.

    Modes that a fresh fit may have missed are then offered to it, by `inject_mode`. One source is
    the previous particles, brought up to date. If the fit finds more noise than was stated, another
    is a fit at the stated noise, since tempering favours more noise over outliers whichever the
    posterior prefers.

    With an `inflation_probability` above zero, the model's prior becomes a `ScaleMixturePrior`.
    With `noise=True`, a factor on the stated noise is learnt too; a `NoisePrior` says what else to
    learn in its place. A slow model is kept to a `Region`.
    """

    particles: int = 1024
    inflation_probability: float = 0.0
    noise: bool | NoisePrior = False
    attempts: int = 3

    def __post_init__(self) -> None:
        for name, least in (("particles", 64), ("attempts", 1)):
            object.__setattr__(self, name, checks.count(name, getattr(self, name), least))
        if not 0 <= self.inflation_probability < 1:
            raise ValueError(
                "inflation_probability must be at least 0 and below 1, "
                f"not {self.inflation_probability!r}"
            )

    @torch.no_grad()
    def __call__(self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random) -> Fit:
        if rng.batch_shape != data.designs.shape[:1]:
            raise ValueError(f"rng must hold one stream for each of {len(data.designs)} histories")
        mixture, fits = self._scale_mixture(model.prior, previous), []
        for r in range(len(data.designs)):
            one = Data(data.designs[r, None], data.outcomes[r, None])
            prior, before = mixture or model.prior, previous.select(r)
            fits.append(self._one(model.select(r), loss, prior, before, one, rng.select(r)))

        def stacked(name: str) -> Tensor:
            return torch.stack([getattr(fit, name) for fit in fits])

        noise = stacked("noise") if self.noise else None
        results = stacked("theta"), data, stacked("agreed"), stacked("weights"), noise
        return Fit(*results, mixture, self._noise_prior(data))

    def _noise_prior(self, data: Data) -> NoisePrior:
        prior = self.noise if isinstance(self.noise, NoisePrior) else NoiseFactor()
        return prior.given(data.outcomes)

    def _scale_mixture(self, prior: Belief, previous: Belief) -> ScaleMixturePrior | None:
        """That of the previous fit if it is the same, since making one draws from the prior."""
        kept = previous.scale_mixture if isinstance(previous, Fit) else None
        if kept and (kept.prior, kept.inflation_probability) == (prior, self.inflation_probability):
            return kept
        if self.inflation_probability:
            return ScaleMixturePrior(prior, self.inflation_probability)
        return None

    def _one(
        self, model: Model, loss: Loss, prior: Belief, previous: Belief, data: Data, rng: Random
    ) -> Fit:
        stream = rng.child("moves").to(torch.float64)
        region = Region(model.prior) if is_slow(model) else None
        noise_prior = self._noise_prior(data)

        def target_after(known: int) -> Target:
            noise = noise_prior if self.noise else None
            return Target(model, loss, prior, noise, data, known, previous, rng, region)

        def fit(state: SMCState, agreed: bool) -> Fit:
            points = state.points.to(rng.dtype)
            theta, noise = (points[:-1], points[-1]) if self.noise else (points, None)
            bare = Fit(theta.mT, data, torch.tensor(agreed), torch.ones(len(data)), noise)
            bare = replace(bare, noise_prior=noise_prior)
            return replace(bare, weights=weights(model, loss, bare, data))

        alternatives = []
        if isinstance(previous, Fit) and not loss.adaptive and self._extends(previous, data):
            known, points = len(previous.data), previous.theta.mT.double()
            points = points if previous.noise is None else torch.cat([points, previous.noise[None]])
            target = target_after(known)
            target.follow(points)
            state = target(points.contiguous())
            if _enough_effective_particles(state.log_increment):
                state, _, agreed = anneal(state, target, 1, stream)
                result = fit(state, agreed)
                grown = int(math.log(known, 1.5)) < int(math.log(len(data), 1.5))
                if agreed and not grown and not _discounted(loss, result)[known:].any():
                    return result
                alternatives.append(state.points)

        target = target_after(0)
        points = target.draw(model.prior, 64, stream)
        _, log_gibbs = target.logs(points)
        refuse_undefined(target.model, data, points.mT[None], log_gibbs[None])
        if region:
            region.follow(least_squares_fit(model, data))
        size, best = max(self.particles, self.particles // 16 * len(points)) // 4 * 4, None
        may_hide_outliers = self.noise and is_unknown_outliers(loss)
        for attempt in range(self.attempts):
            if attempt and size * 3**attempt * len(data) > MAX_TERMS:
                break
            state = target(target.draw(prior, size * 3**attempt, stream).contiguous())
            if not (state.log_increment > LOG_ZERO / 2).any():
                raise checks.NotFiniteError("the loss is infinite at every draw from the prior")
            state, evidence, agreed = anneal(state, target, 1 + attempt, stream)
            # An estimate of the evidence is rarely far too high, so a much lower one missed a mode.
            if best is not None and evidence.max() < best - 7:
                continue
            best = evidence.max()
            shares = torch.ones(2).double() if agreed else evidence.softmax(0)
            shares = shares.repeat_interleave(state.size // 2)[None]
            state = resample(state, shares, stream, size)
            for alternative in alternatives:
                state, agreed = inject_mode(state, agreed, alternative, target, stream)
            if may_hide_outliers and _more_noise(noise_prior, state.points[-1]):
                plain = Target(model, loss, prior, None, data, 0, previous, rng, region)
                alternatives.append(_at_stated_noise(plain, size, stream))
                state, agreed = inject_mode(state, agreed, alternatives[-1], target, stream)
                may_hide_outliers = False
            result = fit(state, agreed)
            if agreed and (attempt or not _poor(loss, result)):
                break
        return result

    def _extends(self, previous: Fit, data: Data) -> bool:
        """Did the previous fit converge, and are these its data with more observations?"""
        old, known = previous.data, len(previous.data)
        return (
            bool(previous.agreed)
            and (previous.noise is not None) == bool(self.noise)
            and previous.noise_prior == self._noise_prior(data)
            and known < len(data)
            and torch.equal(old.designs, data.designs[:, :known])
            and torch.equal(old.outcomes, data.outcomes[:, :known])
        )


def _more_noise(prior: NoisePrior, u: Tensor) -> bool:
    return isinstance(prior, NoiseFactor) and bool(prior.factor(u).median() > 1)


def _at_stated_noise(target: Target, size: int, rng: Random) -> Tensor:
    """Points of a `target` that has no noise factor, each with a u at which the factor is 1."""
    start = target(target.draw(target.prior, size, rng).contiguous())
    theta = anneal(start, target, 1, rng).state.points
    return torch.cat([theta, 1.6 * rng.uniform(1, size) - 1])


def _enough_effective_particles(log_weights: Tensor) -> bool:
    """Would these weights leave an effective sample size above a twentieth of the particles?"""
    if log_weights.max() <= LOG_ZERO / 2:
        return False
    return bool(log_weights.softmax(0).square().sum() * len(log_weights) < 20)


def _poor(loss: Loss, fit: Fit) -> bool:
    """Does the fit explain the data mostly as noise, or as outliers?"""
    if len(fit.data) <= 2 * fit.theta.shape[-1] + 2:
        return False
    discounted = _discounted(loss, fit).sum()
    return bool(noise_factors(fit).median() > 5 or 2 * discounted >= len(fit.data))


def _discounted(loss: Loss, fit: Fit) -> Tensor:
    """The observations with under half a weight. Another loss may give less than that to all."""
    return fit.weights < (1 if is_unknown_outliers(loss) else fit.weights.max()) / 2
