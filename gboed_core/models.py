"""Statistical models, and the paper's three (its Appendix "Experiment Details").

A model is a prior, a likelihood and a design space. When the likelihood is a scalar `Normal`, as in
all three problems here, the losses and estimators take their fast paths.
"""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from gboed_core import checks
from gboed_core.beliefs import Belief, Gaussian
from gboed_core.numerics import exp
from gboed_core.spaces import Box, Space


class Model(ABC):
    """The base class of models: a prior, a likelihood and a design space.

    A subclass defines `prior`, `space`, `outcome` and `parameters`. For a model of your own,
    `CurveModel`, `CustomModel` or `PyroModel` is usually less work.

    Examples
    --------
    >>> model = gb.LinearRegression()
    >>> theta, designs = torch.tensor([[1.0, 2.0]]), torch.tensor([[0.0], [3.0]])
    >>> model.outcome(theta, designs).mean.tolist()
    [[1.0], [7.0]]
    >>> model.parameters(theta)
    {'intercept': tensor([1.]), 'slope': tensor([2.])}
    """

    @property
    @abstractmethod
    def prior(self) -> Belief:
        """π(θ): a `~gboed_core.beliefs.Belief` about the unconstrained θ."""

    @property
    @abstractmethod
    def space(self) -> Space:
        """Where designs may be chosen: a `Box` or `Candidates`."""

    @abstractmethod
    def outcome(self, theta: Tensor, designs: Tensor) -> Distribution:
        """p(y | θ, ξ) for every pair of a design and a θ.

        Parameters
        ----------
        theta : Tensor
            Of shape (..., n, p).
        designs : Tensor
            Of shape (..., m, dim).

        Returns
        -------
        torch.distributions.Distribution
            With batch shape (..., m, n).
        """

    @abstractmethod
    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        """Give θ its names and units.

        Parameters
        ----------
        theta : Tensor
            Unconstrained values, of shape (..., p).

        Returns
        -------
        dict of Tensor
            Each parameter by name, in its own units.
        """

    def identified(self, theta: Tensor) -> Tensor:
        """Choose one among the values of θ that no data can tell apart, for use in summaries.

        Parameters
        ----------
        theta : Tensor
            Of shape (..., p).

        Returns
        -------
        Tensor
            Of the same shape. By default it is `theta` itself.

        Examples
        --------
        Location finding sorts its sources by their first coordinate.

        >>> gb.LocationFinding(dim=1).identified(torch.tensor([2.0, -1.0]))
        tensor([-1., 2.])
        """
        return theta

    def select(self, row: int) -> Model:
        """The model of one replication. All share one, unless a subclass says otherwise."""
        return self


def _normal(mean: Tensor, sd: Tensor | float) -> Normal:
    return Normal(mean, torch.as_tensor(sd, dtype=mean.dtype), validate_args=False)


def _key(label: str) -> str:
    """One spelling for k_a, Ka and log_ka, and one for V and volume."""
    return re.sub(r"^(log|ln)|[\W_]|(?<=v)ol(ume)?", "", label.casefold())


def _independent(mean: object, sd: object, p: int, *names: str) -> Gaussian:
    """A Gaussian prior from arguments that are one number, or one a parameter."""
    values, order = [], names
    for name, given in (("prior_mean", mean), ("prior_sd", sd)):
        value, labels = checks.numbers(name, given).reshape(-1), checks.table(name, given)[1] or ()
        keys, known = ([_key(x) for x in each] for each in (labels, order))
        if any(key in known and known.index(key) != k for k, key in enumerate(keys)):
            raise ValueError(f"{name} is labelled {labels}: put it in the order {order}")
        order = labels or order
        if len(value) not in (1, p):
            raise ValueError(f"{name} must hold 1 or {p} numbers, not {len(value)}")
        values.append(value.expand(p))
    if not (values[1] > 0).all():
        raise ValueError(f"prior_sd must be above zero, not {sd!r}")
    return Gaussian(*values)


@dataclass(frozen=True)
class LinearRegression(Model):
    """y ~ N(β₀ + β₁ ξ, σ²), with independent Gaussian priors on θ = (β₀, β₁).

    The parameters are named "intercept" and "slope".

    Parameters
    ----------
    sigma : float
        σ, the sd of the noise.
    prior_mean, prior_sd : float or sequence of float
        One number for both parameters, or one for each.
    bounds : (float, float)
        The lowest and the highest design.

    Raises
    ------
    ValueError
        If an sd is not above zero, the prior does not fit θ, or the bounds are out of order.

    Examples
    --------
    >>> gb.LinearRegression(prior_sd=[1, 3]).prior
    Gaussian(mean=[0.0, 0.0], scale=[1.0, 3.0])
    """

    sigma: float = 1.0
    prior_mean: float | Sequence[float] = 0.0
    prior_sd: float | Sequence[float] = 1.0
    bounds: tuple[float, float] = (-4.0, 4.0)

    def __post_init__(self) -> None:
        checks.positive("sigma", self.sigma)
        _ = self.prior, self.space

    @cached_property
    def prior(self) -> Gaussian:
        return _independent(self.prior_mean, self.prior_sd, 2, "intercept", "slope")

    @cached_property
    def space(self) -> Box:
        return Box(*self.bounds)

    def features(self, designs: Tensor) -> Tensor:
        """x = (1, ξ), so that the mean is xᵀθ."""
        return torch.cat([torch.ones_like(designs), designs], dim=-1)

    def outcome(self, theta: Tensor, designs: Tensor) -> Normal:
        intercept, slope = theta.unsqueeze(-3).unbind(-1)
        return _normal(slope * designs.to(theta.dtype) + intercept, self.sigma)

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return {"intercept": theta[..., 0], "slope": theta[..., 1]}


@dataclass(frozen=True)
class Pharmacokinetics(Model):
    """A drug's concentration ξ hours after a dose, with θ = log (k_a, k_e, V).

    Its mean is z = (dose / V) · k_a / (k_a − k_e) · (exp(−k_e ξ) − exp(−k_a ξ)). The parameters are
    named "k_a", "k_e" and "volume".

    Parameters
    ----------
    dose : float
        The amount of the drug that is given.
    multiplicative_variance, additive_variance : float
        y ~ N(z, multiplicative_variance · z² + additive_variance). The first may be zero.
    prior_mean, prior_sd : float or sequence of float
        Those of the independent Gaussian priors on the three logarithms: one number, or three.
    bounds : (float, float)
        The earliest and the latest time.

    Raises
    ------
    ValueError
        If the dose, a variance or an sd is out of range, the prior does not fit θ, or the bounds
        are negative or out of order.

    Examples
    --------
    >>> model = gb.Pharmacokinetics()
    >>> round(model.parameters(model.prior.mean)["volume"].item())
    20
    """

    dose: float = 400.0
    multiplicative_variance: float = 0.01
    additive_variance: float = 0.1
    prior_mean: float | Sequence[float] = (0.0, math.log(0.1), math.log(20.0))
    prior_sd: float | Sequence[float] = math.sqrt(0.05)
    bounds: tuple[float, float] = (0.0, 24.0)

    def __post_init__(self) -> None:
        checks.positive("dose", self.dose)
        checks.positive("additive_variance", self.additive_variance)
        if self.multiplicative_variance != 0:
            checks.positive("multiplicative_variance", self.multiplicative_variance)
        _ = self.prior
        if self.space.low < 0:
            raise ValueError(f"bounds are times after the dose, so not below zero: {self.bounds}")

    @cached_property
    def prior(self) -> Gaussian:
        return _independent(self.prior_mean, self.prior_sd, 3, "k_a", "k_e", "volume")

    @cached_property
    def space(self) -> Box:
        return Box(*self.bounds)

    def outcome(self, theta: Tensor, designs: Tensor) -> Normal:
        k_a, k_e, volume = exp(theta).unsqueeze(-3).unbind(-1)
        time = designs.to(theta.dtype).clamp_min(0)  # there is no drug before the dose
        # Factoring out the slower exponential keeps z finite and accurate as k_a crosses k_e.
        gap = (k_a - k_e).abs().clamp_min(1e-12)
        decay = exp(-torch.minimum(k_a, k_e) * time) * torch.expm1(-gap * time)
        z = -self.dose * k_a / (volume * gap) * decay
        return _normal(z, (self.multiplicative_variance * z * z + self.additive_variance).sqrt())

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return dict(zip(("k_a", "k_e", "volume"), theta.exp().unbind(-1), strict=True))


@dataclass(frozen=True)
class LocationFinding(Model):
    """Find hidden sources β_k from their total intensity, with θ = (β₁, …, β_K) laid end to end.

    The outcome is the log intensity: y ~ N(log(b + Σ_k α / (m + ‖β_k − ξ‖²)), σ²). The parameters
    are named "source_1", "source_2" and so on.

    Parameters
    ----------
    dim : int
        The number of coordinates of a source and of a design.
    sigma : float
        σ, the sd of the noise.
    sources : int
        K, the number of sources.
    strength, background, saturation : float
        α, b and m.
    prior_mean, prior_sd : float or sequence of float
        Those of the independent Gaussian priors: one number, or one for each coordinate of θ.
    bounds : (float, float)
        The range of each coordinate of a design.

    Raises
    ------
    ValueError
        If a count, an sd, α, b or m is not above zero, the prior does not fit θ, or the bounds are
        out of order.

    Examples
    --------
    >>> gb.LocationFinding(dim=3).space
    Box([-4.0, -4.0, -4.0], [4.0, 4.0, 4.0])
    """

    dim: int = 2
    sigma: float = 0.5
    sources: int = 2
    strength: float = 1.0
    background: float = 0.1
    saturation: float = 1e-4
    prior_mean: float | Sequence[float] = 0.0
    prior_sd: float | Sequence[float] = 1.0
    bounds: tuple[float, float] = (-4.0, 4.0)

    def __post_init__(self) -> None:
        for name in ("dim", "sources"):
            object.__setattr__(self, name, checks.count(name, getattr(self, name)))
        for name in ("sigma", "strength", "background", "saturation"):
            checks.positive(name, getattr(self, name))
        _ = self.prior, self.space

    @cached_property
    def prior(self) -> Gaussian:
        return _independent(self.prior_mean, self.prior_sd, self.sources * self.dim)

    @cached_property
    def space(self) -> Box:
        return Box([self.bounds[0]] * self.dim, [self.bounds[1]] * self.dim)

    def outcome(self, theta: Tensor, designs: Tensor) -> Normal:
        xi = designs.to(theta.dtype)
        xi_squared, minus_two_xi = (xi * xi).sum(-1, keepdim=True), -2 * xi
        signal: Tensor | float = 0.0
        for source in theta.mT.split(self.dim, dim=-2):
            # ‖β − ξ‖², expanded so that all pairs cost one matrix product.
            squared = minus_two_xi @ source + (source * source).sum(-2, keepdim=True) + xi_squared
            signal = (squared.relu() + self.saturation).reciprocal() + signal
        return _normal(torch.as_tensor(self.strength * signal + self.background).log(), self.sigma)

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return {f"source_{k + 1}": beta for k, beta in enumerate(theta.split(self.dim, dim=-1))}

    def identified(self, theta: Tensor) -> Tensor:
        """The sources are interchangeable, so they are put in order of their first coordinate."""
        sources = theta.unflatten(-1, (self.sources, self.dim))
        return sources.take_along_dim(sources[..., :1].argsort(-2), -2).flatten(-2)
