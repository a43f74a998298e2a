"""An outlier mixture whose rate and side the data decide, for continuous outcomes and counts.

A fixed rate of outliers has a price on clean data: it widens every interval, and it takes the tails
for outliers, so that a fitted noise sd comes out low. Here the posterior averages over a few cases,
one of which is that there are no outliers. Clean data soon choose it, and that is Bayes' rule.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from gboed_core import checks
from gboed_core._support.inheritance import unaltered
from gboed_core.beyond import moments
from gboed_core.beyond.losses.density_scores import OutlierMixture
from gboed_core.losses import Loss
from gboed_core.numerics import exp, is_normal, noise_sd


class Case(NamedTuple):
    """With this prior `probability`, outliers occur at this `rate`, on a `side` of −1, 1 or 0."""

    probability: float
    rate: float
    side: int = 0


@dataclass(frozen=True)
class UnknownOutliers(OutlierMixture):
    """ℓ = −log((1 − ε) p(y) + ε g(y)), where the rate ε of outliers and their side are unknown.

    The posterior averages over a few cases, one of which holds for all the observations. The first
    is that there are no outliers. Called on one observation, the loss is that of their average.

    g has the tails of a Cauchy density, on the log scale for a positive outcome and the logit scale
    for a share. For a count it is rounded and cut to the possible values, and for a category it is
    uniform. For a continuous scalar, part of g is a Gaussian component a few sds from the mean.
    Without it, more noise would explain such near outliers better.

    Parameters
    ----------
    omega : float
        The learning rate ω. At 1 the posterior is Bayes' for the mixture.
    rate : float
        The prior mean of ε, at most 0.4. It sets the cases if there is no `rate_prior`: ε is 0 with
        probability ½, `rate` / 2 on both sides with 0.05, and otherwise 13 / 6 times `rate` on one
        side. For vectors and discrete outcomes it is then 0 with probability 0.7, and mostly small.
    spread : float
        The scale of the Cauchy density, in noise sds.
    lean : float
        In a one-sided case, g is 1 + `lean` times as high on one side, and 1 − `lean` times on the
        other. Vectors and discrete outcomes have no sides.
    near : float
        The share of g in the Gaussian component, which is 5.5 ± 2 sds away if `spread` is 4.
    rate_prior : list of (float, float, bool), optional
        The cases with outliers, in place of `rate`. Each has its probability, its ε, and whether
        the outliers fall on one side, which is as likely low as high. The remaining probability is
        that of no outliers. The default method gives its own (docs/beyond.md).

    Raises
    ------
    ValueError
        If a setting is out of its range, or `rate` contradicts `rate_prior`.

    Examples
    --------
    There is an even chance that one observation in ten is an outlier, on either side.

    >>> loss = gb.UnknownOutliers(rate_prior=[(0.5, 0.1, False)])
    >>> experiment = gb.Experiment(gb.LinearRegression(), loss)
    >>> experiment.tell([-2, -1, 0, 1, 2, 3], [-1.8, -1.2, 0.1, 30, 2.3, 2.9])
    >>> experiment.history["weight"].round().tolist()
    [1.0, 1.0, 1.0, 0.0, 1.0, 1.0]
    """

    rate: float = 0.16
    lean: float = 0.99
    near: float = 0.75
    rate_prior: Sequence[tuple[float, float, bool]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.near < 1:
            raise ValueError(f"near must be at least 0 and below 1, not {self.near!r}")
        if self.rate_prior is not None:
            cases = _checked_cases(self.rate_prior)
            mean = float(f"{sum(probability * rate for probability, rate, _ in cases):.12g}")
            if self.rate not in (type(self).rate, mean):
                raise ValueError(f"rate_prior has a mean rate of {mean:g}: leave rate out")
            object.__setattr__(self, "rate_prior", cases)
            object.__setattr__(self, "rate", mean)
        elif self.rate > 0.4:
            raise ValueError(f"rate is a mean over the cases, so at most 0.4, not {self.rate!r}")

    def options(self, outcome: Distribution) -> tuple[Case, ...]:
        """The cases for this kind of outcome. The first has no outliers."""
        has_sides = not (outcome.event_shape or moments.is_discrete(outcome))
        if self.rate_prior is not None:
            given = self.rate_prior
        elif has_sides:
            given = (0.05, self.rate / 2, False), (0.45, self.rate * 13 / 6, True)
        else:
            shares = (0.2, 1 / 16), (0.08, 5 / 16), (0.02, 15 / 8)
            given = [(probability, share * self.rate, False) for probability, share in shares]
        cases = [Case(1 - sum(probability for probability, _, _ in given), 0.0)]
        for probability, rate, one_sided in given:
            sides = (-1, 1) if one_sided and has_sides else (0,)
            cases += [Case(probability / len(sides), rate, side) for side in sides]
        return tuple(cases)

    def _log_density(self, outcome: Distribution, y: Tensor) -> Tensor:
        rate = sum(case.probability * case.rate for case in self.options(outcome))
        _, log_outlier, odds, _ = self._parts(outcome, y)
        return ((1 - rate) * odds + rate).log() + log_outlier

    def cases(self, outcome: Distribution, y: Tensor) -> list[Tensor]:
        return [self.log_gibbs(outcome, y)]

    def each(self, outcome: Distribution, y: Tensor) -> Tensor:
        """−ω ℓ in each of the `options`, along a new first axis."""
        log_inlier, log_outlier, odds, tilt = self._parts(outcome, y)
        logs = log_inlier.new_empty(len(self.options(outcome)), *log_inlier.shape)
        logs[0] = log_inlier
        for log, (case, outlier) in zip(logs[1:], self._outlier_terms(outcome, tilt), strict=True):
            torch.add(outlier, odds, alpha=1 - case.rate, out=log).log_().add_(log_outlier)
        return logs if self.omega == 1 else self.omega * logs

    def inlier_probability(self, outcome: Distribution, y: Tensor, chances: Tensor) -> Tensor:
        """The probability that each observation is no outlier, given those of the cases (C, n)."""
        _, _, odds, tilt = self._parts(outcome, y)
        pairs = zip(chances[1:], self._outlier_terms(outcome, tilt), strict=True)
        lost = [
            chance * outlier / (outlier + (1 - case.rate) * odds)
            for chance, (case, outlier) in pairs
        ]
        return 1 - torch.stack(lost).sum(0)

    def _outlier_terms(self, outcome: Distribution, tilt: Tensor) -> Iterator[tuple[Case, Tensor]]:
        """ε g over the symmetric g, in each case that has outliers."""
        for case in self.options(outcome)[1:]:
            lean = case.rate * self.lean * case.side
            yield case, (tilt * lean if lean else tilt.new_zeros(())) + case.rate

    def _parts(self, outcome: Distribution, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """log p, log g, p / g, and y in sds from the centre, cut to ±1."""
        if is_normal(outcome):
            sd = noise_sd(outcome)
            z, log_sd = (y - outcome.loc) / sd, sd.log()
            log_inlier = (-math.log(2 * math.pi) / 2 - log_sd).addcmul(z, z, value=-0.5)
            log_outlier = self._scalar_outlier(z).log() - log_sd
        else:
            log_inlier, (log_outlier, z) = outcome.log_prob(y), self._log_outlier(outcome, y)
            log_outlier = log_outlier.reshape(*log_inlier.shape, -1).sum(-1)
        odds = exp((log_inlier - log_outlier).clamp(-60, 80))
        return log_inlier, log_outlier, odds, z.clamp(-1, 1)

    def _cauchy(self, z: Tensor) -> Tensor:
        return self.spread / math.pi / (z * z + self.spread**2)

    def _scalar_outlier(self, z: Tensor) -> Tensor:
        """The symmetric g of a continuous scalar, z sds from its centre."""
        centre, width = 2.75, self.spread / 2  # The centre is in widths.
        mass = math.sqrt(2 * math.pi) * width * math.erfc(-centre / math.sqrt(2))
        squared = (z.abs() / width - centre).square()
        shifted = exp(squared.clamp_max(100) / -2) * (squared < 100)
        return ((1 - self.near) * self._cauchy(z)).add(shifted, alpha=self.near / mass)

    def _log_outlier(self, outcome: Distribution, y: Tensor) -> tuple[Tensor, Tensor]:
        """log g and the standardised y, for each coordinate."""
        one = moments.base(outcome)
        if isinstance(one, dist.Bernoulli | dist.Categorical):
            size = one.param_shape[-1] if isinstance(one, dist.Categorical) else 2
            zeros = y.new_zeros(torch.broadcast_shapes(y.shape, one.batch_shape))
            return zeros - math.log(size), zeros
        vector = isinstance(one, dist.MultivariateNormal)
        centre, sd = (one.mean, one.stddev) if vector else moments.scalar(one)
        if moments.is_discrete(one):
            width = self.spread * (sd + 0.25)
            low = getattr(one.support, "lower_bound", -math.inf)
            high = getattr(one.support, "upper_bound", math.inf)
            mass = ((high + 0.5 - centre) / width).atan() - ((low - 0.5 - centre) / width).atan()
            z = (y - centre) / width
            step = torch.atan2(1 / width, 1 + z * z - 0.25 / width**2)  # atan's rise over y ± ½
            return (step / mass).log(), z
        line, log_slope = moments.to_line(one, y)
        z = (line - centre) / sd
        outlier = self._cauchy(z) if outcome.event_shape else self._scalar_outlier(z)
        return (outlier / sd).log() + log_slope, z


def _checked_cases(given: object) -> tuple[tuple[float, float, bool], ...]:
    table = checks.numbers("rate_prior", given)
    if table.shape[1:] != (3,) or not len(table) or not {*table[:, 2].tolist()} <= {0, 1}:
        raise ValueError(
            f"rate_prior must be a list of (probability, rate, True or False), not {given!r}"
        )
    if not ((table[:, :2] > 0) & (table[:, :2] < 1)).all() or table[:, 0].sum() > 1 - 1e-9:
        raise ValueError(
            "the rates and probabilities of rate_prior must lie between 0 and 1, and leave some "
            f"probability for no outliers, not {given!r}"
        )
    return tuple((probability, rate, bool(side)) for probability, rate, side in table.tolist())


def is_unknown_outliers(loss: Loss) -> TypeGuard[UnknownOutliers]:
    """Is this the loss that its `options` describe? A subclass may compute another."""
    return unaltered(loss, UnknownOutliers, "__call__", "log_gibbs", "cases", "tuned")


def supports(outcome: Distribution) -> bool:
    """Does `UnknownOutliers` have a g for this outcome?"""
    one = moments.base(outcome)
    plain = not one.event_shape or isinstance(one, dist.MultivariateNormal)
    return plain and moments.has_moments(outcome)
