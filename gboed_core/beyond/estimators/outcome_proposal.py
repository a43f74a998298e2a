"""Proposals q(y | θ, ξ) for the outer draws, in place of the model of the paper's Theorem 1.

Any q that covers exp(−ω ℓ) gives the same Gibbs EIG, with weights exp(−ω ℓ) / q. They are even when
q has the shape of exp(−ω ℓ). Here y = centre + width · z, where the centre and width are the
outcome's, and z is a scale mixture of Gaussians that is fitted to the loss by adaptive importance
sampling (population Monte Carlo). Such mixtures include the Laplace, Student's t and Cauchy shapes.

Throughout, an outcome has batch shape (1, n): one design, and n draws of θ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, constraints

from gboed_core import checks
from gboed_core.beyond import moments
from gboed_core.losses import Loss, NegativeLogLikelihood
from gboed_core.numerics import draw, log_likelihood, log_mean_exp
from gboed_core.randomness import Random

OCTAVES = torch.arange(-3, 28, dtype=torch.float64)
"""The mixture's scales are 2 to these powers."""
ROUNDS = 8


@dataclass(frozen=True, eq=False)
class ScaleMixture:
    """z = shift + factor · (s ε), for standard normal ε and s among `scales` with these `chances`.

    If `radial`, the coordinates of z share one s. Otherwise each has its own.
    """

    shift: Tensor
    factor: Tensor
    scales: Tensor
    chances: Tensor
    radial: bool = True

    @staticmethod
    def standard(size: int) -> ScaleMixture:
        one = torch.ones(1, dtype=torch.float64)
        return ScaleMixture(one.new_zeros(size), torch.eye(size, dtype=one.dtype), one, one)

    def sample(self, n: int, rng: Random) -> Tensor:
        """(n, E)."""
        u = rng.uniform(n, 1 if self.radial else len(self.shift))
        s = self.scales[torch.searchsorted(self.chances.cumsum(0)[:-1], u)]
        return self.shift + (s * rng.normal(n, len(self.shift))) @ self.factor.T

    def log_prob(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """log q(z) (n,), and the probability of each scale given z (n, 1 or E, K)."""
        white = torch.linalg.solve_triangular(self.factor.T, z - self.shift, upper=True, left=False)
        squares = white.square().sum(-1, keepdim=True) if self.radial else white.square()
        size = z.shape[-1] / squares.shape[-1]
        log_peaks = self.chances.log() - size * (math.sqrt(2 * math.pi) * self.scales).log()
        log_mean, shares = log_mean_exp(log_peaks - squares[..., None] / (2 * self.scales**2))
        log_q = (log_mean + math.log(len(self.scales))).sum(-1)
        return log_q - self.factor.diagonal().log().sum(), shares

    def refitted(self, z: Tensor, weights: Tensor) -> ScaleMixture:
        """One step of EM on weighted draws. A little mass stays on every scale, for the tails."""
        shares = self.log_prob(z)[1]
        floor, kept = (-OCTAVES.abs() / 3).softmax(0), 0.05 / shares.shape[1]
        chances = (1 - kept) * (weights @ shares.mean(1)) + kept * floor
        precision = weights[:, None] * (shares @ self.scales**-2)
        shift = (precision * z).sum(0) / precision.sum(0)
        scaled = (z - shift) * precision.sqrt()
        covariance = 0.9 * scaled.T @ scaled + 0.1 * self.factor @ self.factor.T
        factor = covariance.diagonal().sqrt().diag()
        if self.radial:
            factor = torch.linalg.cholesky(covariance)
        return replace(self, shift=shift, factor=factor, chances=chances)


def propose(
    shape: ScaleMixture | None, loss: Loss, outcome: Distribution, rng: Random
) -> tuple[Tensor, Tensor]:
    """One y for each θ (1, n, ...), and its log weight (n,). With no `shape`, q is the model."""
    if shape is None:
        y = draw(outcome, rng)
        return y, _finite(loss.log_gibbs(outcome, y) - log_likelihood(outcome, y))[0]
    return _weighted(shape, shape.sample(outcome.batch_shape[-1], rng), loss, outcome, rng)


def learn(loss: Loss, outcome: Distribution, rng: Random) -> ScaleMixture | None:
    """The shape that gives the evenest weights, or None where the model itself is to be used."""
    one = moments.base(outcome)
    known = isinstance(one, dist.MultivariateNormal) or not one.event_shape
    few_values = one.has_enumerate_support and not isinstance(one, dist.Binomial)
    if loss == NegativeLogLikelihood() or few_values or not known or not moments.has_moments(one):
        return None
    plain = ScaleMixture.standard(outcome.event_shape.numel())
    if propose(plain, loss, outcome, rng)[1].std() < 1e-6:  # exp(−ω ℓ) is this very Gaussian.
        return plain
    broad = replace(plain, scales=2**OCTAVES, chances=(-OCTAVES.abs() / 2).softmax(0))
    starts = [broad, replace(broad, radial=False)] if len(plain.shift) > 1 else [broad]
    fits = [_adapted(start, loss, outcome, rng) for start in starts]
    return max(fits, key=lambda fit: _ess(propose(fit, loss, outcome, rng)[1]))


def _adapted(shape: ScaleMixture, loss: Loss, outcome: Distribution, rng: Random) -> ScaleMixture:
    """Draw, weight and refit. The weights are tempered while too few draws would carry them."""
    n = outcome.batch_shape[-1]
    for _ in range(ROUNDS):
        z = shape.sample(n, rng)
        log_weights = _weighted(shape, z, loss, outcome, rng)[1]
        for _ in range(30):
            if _ess(log_weights) > n / 20:
                break
            log_weights = 0.7 * log_weights
        shape = shape.refitted(z, log_weights.softmax(0))
    return shape


def _weighted(
    shape: ScaleMixture, z: Tensor, loss: Loss, outcome: Distribution, rng: Random
) -> tuple[Tensor, Tensor]:
    """The outcomes that z stands for, and their log weights. One that is impossible has no weight.

    z is on the scale of `moments.to_line`. A count is rounded, which needs no correction: each
    whole number has a cell of length one.
    """
    one = moments.base(outcome)
    vector = isinstance(one, dist.MultivariateNormal)
    centre, sd = (one.mean, one.stddev) if vector else moments.scalar(one)
    width = loss.width(sd) if vector or isinstance(one, dist.Normal) else sd
    width = width + 0.5 if moments.is_discrete(one) else width
    y = centre + width * z.reshape(centre.shape)
    log_slope, possible = width.log().expand_as(y), y.isfinite()
    if one.support in (constraints.positive, constraints.nonnegative, constraints.unit_interval):
        line, possible = y, y.abs() < (30 if one.support is constraints.unit_interval else 100)
        transform = dist.biject_to(one.support)
        y = transform(line)
        log_slope = log_slope + transform.log_abs_det_jacobian(line, y)
    y = y.round() if moments.is_discrete(one) else y
    assert outcome.support is not None
    possible = possible.reshape(len(z), -1).all(-1) & outcome.support.check(y)[0]
    if not possible.all():
        y = y.where(possible.reshape(-1, *[1] * len(outcome.event_shape)), draw(outcome, rng))
    log_q = shape.log_prob(z)[0] - log_slope.reshape(len(z), -1).sum(-1)
    return y, _finite((loss.log_gibbs(outcome, y)[0] - log_q).where(possible, -math.inf))


def _finite(log_weights: Tensor) -> Tensor:
    if not (log_weights < math.inf).all() or log_weights.max() == -math.inf:
        raise checks.NotFiniteError("the loss gave NaN or infinity, so there is no EIG")
    return log_weights


def _ess(log_weights: Tensor) -> float:
    return float(log_weights.softmax(0).norm() ** -2)
