"""Common ways for the truth to depart from a model, for use in a `Scenario`.

The first four corrupt what is recorded. The others change the distribution of every outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, constraints

from gboed_core import checks
from gboed_core._support.inheritance import unaltered
from gboed_core.beyond import moments
from gboed_core.beyond.smc.noise import rescaled
from gboed_core.randomness import Random
from gboed_core.study.world import Fault, Measurement


@dataclass(frozen=True)
class _Occasional(Fault):
    """A corruption that strikes each outcome with probability `rate`.

    Under one seed, an outcome that it strikes at one rate is struck at every higher rate.
    """

    rate: float = 0.2

    def __post_init__(self) -> None:
        if self.rate != 0:
            checks.positive("rate", self.rate)
        if self.rate > 1:
            raise ValueError(f"rate is a probability, so at most 1, not {self.rate!r}")

    def _strikes(self, rng: Random) -> bool:
        return bool(rng.child("strikes").uniform(1) < self.rate)


@dataclass(frozen=True)
class Outliers(_Occasional):
    """A `Fault` that sometimes moves an outcome by several noise sds.

    A positive outcome moves on the log scale and a proportion on the logit scale. A count is
    rounded, and stops at its bounds. All the coordinates of a vector move together.

    Parameters
    ----------
    rate : float
        The probability that an outcome is moved.
    size : (float, float)
        The distance, in noise sds, is uniform between these.
    side : {"down", "up", "both"}
        The direction. With "both", each is equally likely.

    Raises
    ------
    ValueError
        If an argument is out of range. In use, if the outcome is binary or categorical.

    Examples
    --------
    >>> scenarios = {rate: gb.Outliers(rate, side="both") for rate in (0.1, 0.3)}
    >>> scenarios[0.3]
    Outliers(rate=0.3, size=(3.0, 9.0), side='both')
    """

    size: tuple[float, float] = (3.0, 9.0)
    side: Literal["down", "up", "both"] = "down"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("side", self.side, "down", "up", "both")
        size = checks.numbers("size", self.size)
        if size.shape != (2,) or not 0 <= size[0] <= size[1]:
            raise ValueError(f"size must be two numbers, 0 ≤ low ≤ high, not {self.size!r}")

    def corrupt(self, y: Tensor, measurement: Measurement, rng: Random) -> Tensor:
        one = moments.base(measurement.truth)
        if isinstance(one, dist.Bernoulli | dist.Categorical):
            raise ValueError("a category has no outliers: use FlippedOutcomes")
        share, coin = rng.uniform(2).tolist()
        sign = {"down": -1, "up": 1, "both": 1 if coin < 0.5 else -1}[self.side]
        sd = one.stddev if one.event_shape else moments.scalar(one)[1]
        shift = sign * (self.size[0] + share * (self.size[1] - self.size[0])) * sd[0, 0]
        if not self._strikes(rng):
            return y
        if moments.is_discrete(one):
            low = getattr(one.support, "lower_bound", -torch.inf)
            high = torch.as_tensor(getattr(one.support, "upper_bound", torch.inf))
            return (y + shift).round().clamp_min(low).minimum(high).reshape(y.shape)
        if one.support in (constraints.positive, constraints.nonnegative):
            return y * shift.exp()
        return (
            (y.logit() + shift).sigmoid() if one.support is constraints.unit_interval else y + shift
        )


@dataclass(frozen=True)
class StuckSensor(_Occasional):
    """A `Fault` that sometimes records a fixed value, or the previous outcome again.

    Parameters
    ----------
    rate : float
        The probability that an outcome is replaced.
    value : float, optional
        What is recorded then. By default it is the previous outcome, and the first is left alone.

    Raises
    ------
    ValueError
        If `rate` is not a probability, or `value` is not finite.

    Examples
    --------
    >>> gb.Scenario(gb.StuckSensor(0.1, value=0))
    Scenario(StuckSensor(rate=0.1, value=0))
    """

    value: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.value is not None:
            checks.numbers("value", self.value)

    def corrupt(self, y: Tensor, measurement: Measurement, rng: Random) -> Tensor:
        if not self._strikes(rng):
            return y
        if self.value is not None:
            return checks.numbers("value", self.value).expand_as(y)
        return measurement.earlier[-1] if measurement.earlier else y


@dataclass(frozen=True)
class FlippedOutcomes(_Occasional):
    """A `Fault` that sometimes reverses a binary outcome, or turns a category into another.

    Parameters
    ----------
    rate : float
        The probability that an outcome is changed. The other categories are equally likely.

    Raises
    ------
    ValueError
        If `rate` is not a probability. In use, if the outcome is not binary or categorical.

    Examples
    --------
    >>> gb.Scenario(gb.FlippedOutcomes(0.05))
    Scenario(FlippedOutcomes(rate=0.05))
    """

    def corrupt(self, y: Tensor, measurement: Measurement, rng: Random) -> Tensor:
        one = moments.base(measurement.truth)
        if not isinstance(one, dist.Bernoulli | dist.Categorical):
            raise ValueError(f"a {type(one).__name__} outcome cannot be flipped: use Outliers")
        size = one.param_shape[-1] if isinstance(one, dist.Categorical) else 2
        return (y + 1 + int(rng.integers(size - 1, 1))) % size if self._strikes(rng) else y


@dataclass(frozen=True)
class Corruption(Fault):
    """`function(y, design, rng)` gives what is recorded, from plain numbers or arrays.

    `rng` is a NumPy generator, which gives every method the same numbers.
    """

    function: Callable[[Any, Any, np.random.Generator], Any]

    def corrupt(self, y: Tensor, measurement: Measurement, rng: Random) -> Tensor:
        generator = np.random.default_rng(rng.integers(2**31, 2).tolist())
        design = measurement.design.squeeze(0)
        found = self.function(y.numpy().copy()[()], design.numpy().copy()[()], generator)
        result = checks.numbers("the corrupted outcome", found)
        if result.numel() != y.numel():
            raise ValueError(f"a corruption must return {y.numel()} number(s), not {found!r}")
        return result.reshape(y.shape)


@dataclass(frozen=True)
class ScaledNoise(Fault):
    """A `Fault` that makes the noise larger or smaller than the model says.

    Parameters
    ----------
    factor : float
        The true scale of the noise, divided by the model's.

    Raises
    ------
    ValueError
        If `factor` is not above zero. In use, unless the outcome is Gaussian (of any covariance),
        log-normal, Student's t or Laplace.

    Examples
    --------
    >>> outcome = torch.distributions.Normal(torch.tensor([[10.0]]), 2.0)
    >>> gb.ScaledNoise(3).distribution(outcome, torch.zeros(1, 1)).stddev
    tensor([[6.]])
    """

    factor: float = 2.0

    def __post_init__(self) -> None:
        checks.positive("factor", self.factor)

    def distribution(self, outcome: Distribution, designs: Tensor) -> Distribution:
        if isinstance(moments.base(outcome), dist.LogNormal | dist.MultivariateNormal):
            return rescaled(outcome, designs.new_tensor(self.factor))
        loc, scale = _loc_and_scale(self, outcome)
        return _rebuilt(outcome, loc, self.factor * scale)


@dataclass(frozen=True)
class ProportionalNoise(Fault):
    """A `Fault` that adds noise in proportion to the mean.

    Parameters
    ----------
    share : float
        The scale of the noise becomes √(scale² + (share · mean)²).

    Raises
    ------
    ValueError
        If `share` is not above zero. In use, unless the noise is Gaussian, Student's t or Laplace.

    Examples
    --------
    >>> outcome = torch.distributions.Normal(torch.tensor([[8.0]]), 3.0)
    >>> fault = gb.ProportionalNoise(0.5)
    >>> fault.distribution(outcome, torch.zeros(1, 1)).stddev.round()
    tensor([[5.]])
    """

    share: float = 0.15

    def __post_init__(self) -> None:
        checks.positive("share", self.share)

    def distribution(self, outcome: Distribution, designs: Tensor) -> Distribution:
        loc, scale = _loc_and_scale(self, outcome)
        return _rebuilt(outcome, loc, scale.hypot(self.share * loc))


@dataclass(frozen=True)
class StudentNoise(Fault):
    """A `Fault` that replaces the noise with Student's t of the same scale, which has heavy tails.

    Parameters
    ----------
    df : float
        The degrees of freedom.

    Raises
    ------
    ValueError
        If `df` is not above zero. In use, unless the noise is Gaussian, Student's t or Laplace.

    Examples
    --------
    The scale is kept, so the variance grows.

    >>> outcome = torch.distributions.Normal(torch.tensor([[10.0]]), 1.0)
    >>> gb.StudentNoise(df=4).distribution(outcome, torch.zeros(1, 1)).variance
    tensor([[2.]])
    """

    df: float = 3.0

    def __post_init__(self) -> None:
        checks.positive("df", self.df)

    def distribution(self, outcome: Distribution, designs: Tensor) -> Distribution:
        return _rebuilt(outcome, *_loc_and_scale(self, outcome), df=self.df)


@dataclass(frozen=True)
class WrongMean(Fault):
    """A `Fault` that changes the mean of the outcome.

    Parameters
    ----------
    function : callable
        `function(design, mean)` gives the true mean from the model's. Both arguments are NumPy
        arrays, which broadcast against each other. The coordinates of a design, if it has several,
        lie along its last axis.

    Raises
    ------
    ValueError
        In use, if the result is not shaped like the mean, or the noise is not Gaussian, Student's t
        or Laplace.

    Examples
    --------
    >>> curved = gb.WrongMean(lambda design, mean: mean + 0.5 * design**2)
    >>> outcome = torch.distributions.Normal(torch.tensor([[10.0]]), 1.0)
    >>> curved.distribution(outcome, torch.tensor([[2.0]])).mean
    tensor([[12.]])
    """

    function: Callable[[np.ndarray, np.ndarray], Any]

    def distribution(self, outcome: Distribution, designs: Tensor) -> Distribution:
        loc, scale = _loc_and_scale(self, outcome)
        design = designs.reshape(len(designs), *[1] * (loc.ndim - 1), -1).squeeze(-1)
        found = self.function(design.numpy().copy(), loc.numpy().copy())
        mean = torch.as_tensor(np.asarray(found), dtype=loc.dtype)
        if mean.ndim not in (0, loc.ndim):
            raise ValueError(
                f"the true mean must be shaped like the model's, {tuple(loc.shape)}, not "
                f"{tuple(mean.shape)}. Take a design's coordinate k as design[..., k]"
            )
        return _rebuilt(outcome, mean.expand_as(loc), scale)


def _loc_and_scale(fault: Fault, outcome: Distribution) -> tuple[Tensor, Tensor]:
    one: Any = moments.base(outcome)
    if not any(unaltered(one, x, "log_prob") for x in (dist.Normal, dist.StudentT, dist.Laplace)):
        raise ValueError(
            f"{type(fault).__name__} needs Gaussian, Student's t or Laplace noise. For a "
            f"{type(one).__name__} outcome, write the true model and give it as Scenario(model=...)"
        )
    return one.loc, one.scale


def _rebuilt(outcome: Distribution, loc: Tensor, scale: Tensor, df: Any = None) -> Distribution:
    """The outcome with another location and scale: in its own family, or as Student's t."""
    one = moments.base(outcome)
    df = getattr(one, "df", None) if df is None else df
    new: Distribution
    if df is not None:
        new = dist.StudentT(df, loc, scale, validate_args=False)
    else:
        family = dist.Laplace if isinstance(one, dist.Laplace) else dist.Normal
        new = family(loc, scale, validate_args=False)
    axes = len(outcome.event_shape)
    return dist.Independent(new, axes, validate_args=False) if axes else new
