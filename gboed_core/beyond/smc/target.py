"""The Gibbs posterior of one history, as the target density of a tempered sampler."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from gboed_core.beliefs import Belief
from gboed_core.beyond import censoring
from gboed_core.beyond.losses.calibration import observation_weights
from gboed_core.beyond.losses.outliers import UnknownOutliers, is_unknown_outliers
from gboed_core.beyond.smc.fit import with_noise
from gboed_core.beyond.smc.noise import NoisePrior, Rescaled
from gboed_core.beyond.smc.region import Region
from gboed_core.beyond.smc.state import LOG_ZERO, SMCState
from gboed_core.inference import Data
from gboed_core.losses import Loss
from gboed_core.models import Model
from gboed_core.numerics import exp
from gboed_core.randomness import Random

BLOCK = 128
"""Observations in one call of the model."""


class Target:
    """Points are columns (q, n): θ, and then the noise's u if that has a prior.

    The first `known` observations are in the base density that the sampler starts from, and the
    rest are its increment. `previous` tunes an adaptive loss. Outside a `region` the density is
    zero, and the model is not evaluated.
    """

    def __init__(
        self,
        model: Model,
        loss: Loss,
        prior: Belief,
        noise: NoisePrior | None,
        data: Data,
        known: int,
        previous: Belief,
        rng: Random,
        region: Region | None = None,
    ) -> None:
        self.model = Rescaled(model, noise) if noise else model
        self.prior, self.noise = prior, noise
        self.known, self.dtype, self.region = known, rng.dtype, region
        self.blocks = [
            (block, block.tune(model, loss, previous, len(data), rng))
            for block in _blocks(Data(data.designs.to(rng.dtype), data.outcomes))
        ]

    def draw(self, prior: Belief, n: int, rng: Random) -> Tensor:
        theta = prior.sample(n, rng).mT
        return torch.cat([theta, rng.normal(1, n)]) if self.noise else theta

    def follow(self, points: Tensor) -> None:
        """Let the region, if there is one, grow to surround these particles."""
        if self.region:
            self.region.follow(self._theta(points))

    def __call__(self, points: Tensor) -> SMCState:
        if not self.region:
            return SMCState.of(points, *self.logs(points))
        inside = self.region.contains(self._theta(points))
        logs = points.new_full((2, len(inside)), LOG_ZERO)
        if inside.any():
            logs[:, inside] = self.logs(points[:, inside])
        return SMCState.of(points, *logs)

    def _theta(self, points: Tensor) -> Tensor:
        return points[:-1] if self.noise else points

    def logs(self, points: Tensor) -> Tensor:
        """The log base density and the log increment, (2, n). They may be NaN."""
        log_noise_prior = -0.5 * points[-1] ** 2 if self.noise else 0.0
        start = self.prior.log_prob(self._theta(points).mT) + log_noise_prior
        old, new = [], []
        for k, (block, loss) in enumerate(self.blocks):
            outcome, y = block.under(self.model, points.to(self.dtype).mT[None])
            each, known = _by_case(loss, outcome, y), max(0, self.known - k * BLOCK)
            if known:
                old.append(each[:, :known].sum(1))
            new.append(each[:, known:].sum(1))
        before = sum(old, _log_case_priors(loss, outcome, len(each)))
        known_only = _log_sum_exp(before) if old else 0.0
        return torch.stack([start + known_only, _log_sum_exp(sum(new, before)) - known_only])


def _by_case(loss: Loss, outcome: Distribution, y: Tensor) -> Tensor:
    """−ω ℓ of each observation in each of the loss's cases: (C, t, n)."""
    if is_unknown_outliers(loss):
        if isinstance(outcome, censoring.Censored):
            return censoring.by_case(_by_case, loss, outcome, y)
        return loss.each(outcome, y)[:, 0]
    return torch.cat(loss.cases(outcome, y))


def _log_case_priors(loss: Loss, outcome: Distribution, cases: int) -> Tensor:
    probabilities = [1 / cases] * cases
    if is_unknown_outliers(loss):
        probabilities = [case.probability for case in loss.options(outcome)]
    return torch.tensor(probabilities, dtype=torch.float64).log()[:, None]


def _log_sum_exp(cases: Tensor) -> Tensor:
    """log Σ exp over the cases."""
    if len(cases) == 1:
        return cases[0]
    peak = cases.amax(0).clamp_min(LOG_ZERO)
    return exp((cases - peak).clamp_min(-50)).sum(0).log() + peak


def _blocks(data: Data) -> list[Data]:
    return [*map(Data, data.designs.split(BLOCK, 1), data.outcomes.split(BLOCK, 1))]


@torch.no_grad()
def weights(model: Model, loss: Loss, belief: Belief, data: Data) -> Tensor:
    """How much each observation of one history counts, from 0 to 1: (t,).

    Under `UnknownOutliers` it is the probability of being an inlier. Under any other loss it is
    the observation's influence on θ, relative to its influence under Bayes' rule.
    """
    if not is_unknown_outliers(loss):
        return observation_weights(model, loss, belief, data)[0]
    model, belief = with_noise(model, belief)
    pairs = [block.under(model, belief.points(256).double()[None]) for block in _blocks(data)]
    totals = torch.stack([_by_case(loss, *pair).sum(1) for pair in pairs]).sum(0)
    probabilities = (totals + _log_case_priors(loss, pairs[0][0], len(totals))).softmax(0)
    found = torch.cat([_inlier(loss, *pair, probabilities).nanmean(-1) for pair in pairs])
    return found.clamp(0, 1)


def _inlier(loss: UnknownOutliers, outcome: Distribution, y: Tensor, cases: Tensor) -> Tensor:
    """The probability that each observation is an inlier, (t, n), given that of each case (C, n).

    For a censored one it is the share of its probability that it would have with no outliers.
    """
    if not isinstance(outcome, censoring.Censored):
        return loss.inlier_probability(outcome, y, cases)[0]
    each = _by_case(loss, outcome, y) / loss.omega
    censored = (exp((each[0] - each).clamp_max(0)) * cases[:, None]).sum(0)
    return censored.where(outcome.side[0] != 0, _inlier(loss, outcome.uncensored, y, cases))
