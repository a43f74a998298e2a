"""The Gibbs posterior, as the target density of a tempered sampler."""

import math
from functools import reduce

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from gboed_core import checks
from gboed_core.beliefs import Belief
from gboed_core.beyond import censoring
from gboed_core.beyond.losses.calibration import observation_weights
from gboed_core.beyond.losses.outliers import UnknownOutliers, is_unknown_outliers
from gboed_core.beyond.smc.fit import with_noise
from gboed_core.beyond.smc.noise import NoiseForm, NoisePrior, Rescaled
from gboed_core.beyond.smc.region import Region
from gboed_core.beyond.smc.state import LOG_ZERO, SMCState
from gboed_core.inference import Data
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.models import Model
from gboed_core.numerics import exp, is_normal, noise_sd
from gboed_core.randomness import Random

BLOCK = 128
"""Observations in one call of the model."""
MAX_TERMS = 2**17
"""Observations times particles in one call of the model. More would spend their time on memory."""


class Target:
    """Points are columns: θ, and then the noise's u if that has a prior.

    Their shape is (q, n) for one history, and (R, q, n) for R of them. The first `known`
    observations are in the base density that the sampler starts from, and the rest are its
    increment. `previous` tunes an adaptive loss. Outside a `region`, which is for one history, the
    density is zero and the model is not evaluated.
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
        self.prior, self.noise, self.data = prior, noise, data
        self.known, self.dtype, self.region = known, rng.dtype, region
        self.blocks = [
            (block, block.tune(model, loss, previous, len(data), rng))
            for block in _blocks(Data(data.designs.to(rng.dtype), data.outcomes))
        ]

    def draw(self, prior: Belief, n: int, rng: Random) -> Tensor:
        theta = prior.sample(n, rng).mT
        return torch.cat([theta, rng.normal(1, n)], -2) if self.noise else theta

    def follow(self, points: Tensor) -> None:
        """Let the region, if there is one, grow to surround these particles."""
        if self.region:
            self.region.follow(self._theta(points))

    def confine(self, points: Tensor) -> Tensor:
        """The nearest points that are in the region."""
        if not self.region:
            return points
        theta = self._theta(points).clamp(self.region.low, self.region.high)
        return torch.cat([theta, points[..., theta.shape[-2] :, :]], -2)

    def __call__(self, points: Tensor) -> SMCState:
        if not self.region:
            return SMCState.of(points, *self.logs(points))
        inside = self.region.contains(self._theta(points))
        logs = points.new_full((2, len(inside)), LOG_ZERO)
        if inside.any():
            logs[:, inside] = torch.stack(self.logs(points[:, inside]))
        return SMCState.of(points, *logs)

    def _theta(self, points: Tensor) -> Tensor:
        return points[..., :-1, :] if self.noise else points

    def logs(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log base density and the log increment, (..., n) each. They may be NaN."""
        log_prior = self.prior.log_prob(self._theta(points).mT)
        if self.noise:
            log_prior = log_prior - 0.5 * points[..., -1, :] ** 2
        rows = points.to(self.dtype).mT if points.ndim > 2 else points.to(self.dtype).mT[None]
        parts = rows.chunk(math.ceil(rows.shape[1] * min(BLOCK, len(self.data)) / MAX_TERMS), 1)
        known, total = torch.cat([*map(self._log_gibbs, parts)], -1).view(2, *log_prior.shape)
        return log_prior + known, (total - known).to(points.dtype)

    def _log_gibbs(self, theta: Tensor) -> Tensor:
        """Of the known observations and of all, up to a constant: (R, n, q) → (2, R, n).

        One of the loss's cases holds for all the observations, so the cases are summed last.
        """
        sums = []
        for k, (block, loss) in enumerate(self.blocks):
            outcome, y = block.under(self.model, theta)
            sums.append(_by_case(loss, outcome, y, max(0, self.known - k * BLOCK)))
        old, new = reduce(torch.add, sums)
        old = old + _log_case_priors(loss, outcome)
        if isinstance(self.noise, NoiseForm) and is_unknown_outliers(loss):
            many = [case.rate > 0.1 for case in loss.options(outcome)]
            old[many] += self.noise.log_weight_with_outliers(self.model, theta)
        total = reduce(torch.logaddexp, old + new)
        return torch.stack([reduce(torch.logaddexp, old) if self.known else 0 * old[0], total])

    def refuse_undefined(self, rng: Random) -> None:
        """Check −ω Σ ℓ at some draws from the stated prior.

        It may be NaN where the model itself gives the data no density, as where it overflows, and
        such values of θ get no weight. NaN anywhere else, or for much of the prior, is a mistake.
        """
        points = self.draw(self.model.prior, 64, rng)
        undefined = ~(self.logs(points)[1] < math.inf)
        if not undefined.any():
            return
        theta = points.mT if points.ndim > 2 else points.mT[None]
        log_likelihood = self.data.log_gibbs(self.model, NegativeLogLikelihood(), theta).sum(1)
        if (undefined & (log_likelihood > LOG_ZERO)).any():
            raise checks.NotFiniteError("the loss gave NaN or −infinity at a draw from the prior")
        if log_likelihood.isnan().double().mean() > 0.25:
            raise checks.NotFiniteError(
                "the model gave NaN at over a quarter of the draws from the prior: bound the "
                "prior, or check the designs"
            )


def _by_case(loss: Loss, outcome: Distribution, y: Tensor, known: int = 0) -> Tensor:
    """−ω Σ ℓ in each of the loss's cases, over the first `known` observations and the rest.

    The shape is (2, C, R, n).
    """

    def sums(each: Tensor) -> Tensor:
        return torch.stack([each[..., :known, :].sum(-2), each[..., known:, :].sum(-2)])

    if not is_unknown_outliers(loss):
        return torch.stack([sums(each) for each in loss.cases(outcome, y)], 1)
    if is_normal(outcome):
        # This loss depends on the standardised residual, for which single precision suffices.
        sd = noise_sd(outcome)
        z = ((y - outcome.loc) / sd).float()
        if z.abs().max() < 1e15:
            standard = Normal(z.new_zeros(()), z.new_ones(()), validate_args=False)
            log_sd = sums(sd.log().expand(*sd.shape[:-2], z.shape[-2], -1))
            return sums(loss.each(standard, z)) - loss.omega * log_sd.unsqueeze(1)
    return sums(_each(loss, outcome, y))


def _each(loss: Loss, outcome: Distribution, y: Tensor) -> Tensor:
    """−ω ℓ of each observation in each case of an `UnknownOutliers`: (C, R, t, n)."""
    assert isinstance(loss, UnknownOutliers)
    if isinstance(outcome, censoring.Censored):
        return censoring.by_case(_each_of_one, loss, outcome, y).unsqueeze(1)
    return loss.each(outcome, y)


def _each_of_one(loss: Loss, outcome: Distribution, y: Tensor) -> Tensor:
    return _each(loss, outcome, y)[:, 0]


def _log_case_priors(loss: Loss, outcome: Distribution) -> Tensor | float:
    """(C, 1, 1), up to a constant."""
    if not is_unknown_outliers(loss):
        return 0.0
    return torch.tensor([case.probability for case in loss.options(outcome)]).log()[:, None, None]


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
    totals = torch.stack([_by_case(loss, *pair).sum(0) for pair in pairs]).sum(0)
    probabilities = (totals + _log_case_priors(loss, pairs[0][0]))[:, 0].softmax(0)
    found = torch.cat([_inlier(loss, *pair, probabilities).nanmean(-1) for pair in pairs])
    return found.clamp(0, 1)


def _inlier(loss: UnknownOutliers, outcome: Distribution, y: Tensor, cases: Tensor) -> Tensor:
    """The probability that each observation is an inlier, (t, n), given that of each case (C, n).

    For a censored one it is the share of its probability that it would have with no outliers.
    """
    if not isinstance(outcome, censoring.Censored):
        return loss.inlier_probability(outcome, y, cases)[0]
    each = _each_of_one(loss, outcome, y) / loss.omega
    censored = (exp((each[0] - each).clamp_max(0)) * cases[:, None]).sum(0)
    return censored.where(outcome.side[0] != 0, _inlier(loss, outcome.uncensored, y, cases))
