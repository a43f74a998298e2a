"""Two losses from outside the paper, which stay robust when the noise depends on θ.

The IMQ weight depends on y alone, so a θ that predicts more noise still gains by explaining an
outlier. These losses discount an observation under each θ that gives it a low density.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, Normal

from gboed_core import checks
from gboed_core.losses import Loss
from gboed_core.numerics import exp, is_normal, log_likelihood, noise_sd
from gboed_core.randomness import Random


@dataclass(frozen=True)
class DensityPower(Loss):
    """ℓ = −p(y)^β / β + ∫ p^(1+β) / (1 + β) + constant (Basu, Harris, Hjort and Jones, 1998).

    It is a proper scoring rule for any outcome, discrete or continuous. It is bounded in y, so
    exp(−ω ℓ) has infinite mass unless the outcome's range is bounded, and its Gibbs EIG depends on
    the range of y (see the `window` of `Quadrature`).

    Parameters
    ----------
    omega : float
        The learning rate ω. A good value depends on the units of y, and `calibrated` finds one.
    beta : float
        β. A larger one discounts outliers more, and the loss tends to −log p as β → 0.

    Raises
    ------
    ValueError
        If ω or β is not above zero.

    Examples
    --------
    An outlier at 100 sds costs no more than one at 10.

    >>> outcome = torch.distributions.Normal(0.0, 1.0)
    >>> near, far = gb.DensityPower()(outcome, torch.tensor([10.0, 100.0]))
    >>> bool(far - near < 0.001)
    True
    """

    beta: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("beta", self.beta)

    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        b = self.beta
        fit = (exp(b * log_likelihood(outcome, y)) - 1) / b
        return (exp(log_power_integral(outcome, b)) - 1) / (1 + b) - fit


@dataclass(frozen=True)
class OutlierMixture(Loss):
    """ℓ = −log((1 − rate) · p(y) + rate · g(y)), for a continuous outcome (Box and Tiao, 1968).

    g is a Cauchy density about the model's mean. Near the mean ℓ is almost the log loss. Far from
    it ℓ grows as the log of the distance, so an outlier's influence fades, yet data far from the
    whole belief still move it towards them.

    Parameters
    ----------
    omega : float
        The learning rate ω. At 1, exp(−ℓ) is a density, and the Gibbs EIG is the information in an
        outcome that may be an outlier.
    rate : float
        The share of outliers, between 0 and 1.
    spread : float
        The scale of g in each coordinate, in noise sds.
    lean : float
        At least 0 and below 1. It lets the outliers of a scalar Gaussian favour one side: beyond
        one sd, g is 1 + lean times as high there, and 1 − lean times on the other. The data decide
        which side, since `SMC` averages over both. For one observation it makes no difference.

    Raises
    ------
    ValueError
        If an argument is out of range, or the loss is used with a discrete outcome.

    Examples
    --------
    An outlier at 10 sds costs far less than under the log loss.

    >>> outcome, y = torch.distributions.Normal(0.0, 1.0), torch.tensor(10.0)
    >>> gb.OutlierMixture()(outcome, y).round()
    tensor(6.)
    >>> gb.NegativeLogLikelihood()(outcome, y).round()
    tensor(51.)
    """

    rate: float = 0.25
    spread: float = 4.0
    lean: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("rate", "spread"):
            checks.positive(name, getattr(self, name))
        if self.rate >= 1:
            raise ValueError(f"rate is the share of outliers, so below 1, not {self.rate!r}")
        if not 0 <= self.lean < 1:
            raise ValueError(f"lean must be at least 0 and below 1, not {self.lean!r}")

    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        return -self._log_density(outcome, y)

    def log_gibbs(self, outcome: Distribution, y: Tensor) -> Tensor:
        return self.omega * self._log_density(outcome, y)

    def _log_density(self, outcome: Distribution, y: Tensor) -> Tensor:
        if is_normal(outcome):
            inlier, outlier, _ = self._densities(outcome, y)
            return (inlier + outlier).log()
        if outcome.support is not None and outcome.support.is_discrete:
            raise ValueError("OutlierMixture needs a continuous outcome: use DensityPower")
        cauchy = dist.Cauchy(outcome.mean, self.spread * outcome.stddev, validate_args=False)
        outlier = dist.Independent(cauchy, len(outcome.event_shape)).log_prob(y)
        inlier = outcome.log_prob(y) + math.log1p(-self.rate)
        return torch.logaddexp(inlier, outlier + math.log(self.rate))

    def cases(self, outcome: Distribution, y: Tensor) -> list[Tensor]:
        if not (self.lean and is_normal(outcome)):
            return super().cases(outcome, y)
        inlier, outlier, z = self._densities(outcome, y)
        plain, tilt = inlier + outlier, outlier * z.clamp(-1, 1)
        return [self.omega * plain.add(tilt, alpha=k * self.lean).log() for k in (-1, 1)]

    def _densities(self, outcome: Normal, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(1 − rate) · p(y), rate · g(y), and y in sds from the mean."""
        inverse_sd = noise_sd(outcome).reciprocal()
        z = (y - outcome.loc) * inverse_sd
        squared, peak = z * z, (1 - self.rate) / math.sqrt(2 * math.pi) * inverse_sd
        inlier = torch.exp2(squared * (-0.5 / math.log(2))) * peak
        outlier = self.rate * self.spread / math.pi * inverse_sd / (squared + self.spread**2)
        return inlier, outlier, z


def log_power_integral(outcome: Distribution, beta: float) -> Tensor:
    """log ∫ p^(1+β) dy, which is log E[p^β]. It broadcasts against the batch shape.

    Exact for Gaussians and finite supports, by quadrature for other scalars and their independent
    products, and from 256 draws for any other vector.
    """
    if is_normal(outcome):
        return -beta * (math.sqrt(2 * math.pi) * noise_sd(outcome)).log() - math.log1p(beta) / 2
    if isinstance(outcome, dist.MultivariateNormal):
        half = outcome.event_shape[0] / 2
        return -beta * (outcome.entropy() - half) - half * math.log1p(beta)
    if isinstance(outcome, dist.Independent):
        base = outcome.base_dist
        each = log_power_integral(base, beta).expand(base.batch_shape)
        return each.reshape(*outcome.batch_shape, -1).sum(-1)
    if outcome.has_enumerate_support and not isinstance(outcome, dist.Binomial):
        return ((1 + beta) * outcome.log_prob(outcome.enumerate_support())).logsumexp(0)
    with Random("power integral").seeding_torch():
        draws = outcome.sample((256 if outcome.event_shape else 8,))
    if outcome.event_shape:
        return (beta * outcome.log_prob(draws)).logsumexp(0) - math.log(len(draws))
    nodes, log_spacing = _nodes(outcome, draws)
    log_p = outcome.log_prob(nodes)
    return ((1 + beta) * log_p + log_spacing).logsumexp(0) - (log_p + log_spacing).logsumexp(0)


def _nodes(outcome: Distribution, draws: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes that are dense among a few draws and thin out far from them, and their log spacing."""
    support = outcome.support
    assert support is not None
    u = torch.linspace(-4, 4, 49, dtype=draws.dtype).reshape(-1, *[1] * (draws.ndim - 1))
    if support.is_discrete:
        edges = (draws.mean(0) + (draws.std(0) + 0.5) / 2 * u.sinh()).ceil()
        top = torch.as_tensor(getattr(support, "upper_bound", math.inf))
        edges = edges.clamp_min(getattr(support, "lower_bound", -math.inf)).minimum(top + 1)
        return ((edges[1:] + edges[:-1] - 1) / 2).round().minimum(top), edges.diff(dim=0).log()
    transform = dist.biject_to(support)
    free = transform.inv(draws)
    centre = free.median(0).values
    free = centre + (free - centre).abs().mean(0) * u.sinh()
    free = free if support is dist.constraints.real else free.clamp(-80, 80)
    nodes = transform(free)
    return nodes, transform.log_abs_det_jacobian(free, nodes) + u.cosh().log()
