"""Losses ℓ_θ(ξ, y), the paper's scoring rules (its Section 2.5 and Appendix C).

A loss sees θ and ξ through the distribution `outcome` = p(· | θ, ξ). Together with the learning
rate ω it gives the generalised likelihood exp(−ω ℓ), which takes the likelihood's place in Bayes'
rule. To write your own, subclass `Loss` and define `__call__`.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution

from gboed_core import checks
from gboed_core._support.inheritance import defined_after
from gboed_core.numerics import is_normal, log_likelihood, noise_sd, predictive_moments

PREDICTIVE_DRAWS = 1000
"""Draws of θ behind the predictive mean and variance that tune a loss."""


@dataclass(frozen=True)
class Loss(ABC):
    """The base class of losses. To write your own, subclass it and define `__call__`.

    Losses are frozen dataclasses, so give yours any settings as fields under
    `@dataclass(frozen=True)`.

    Parameters
    ----------
    omega : float
        The learning rate ω.

    Attributes
    ----------
    finite_mass : bool
        Set it in a subclass if exp(−ω ℓ) has a finite integral over y. `Quadrature` then covers
        six times `width` on each side of a Gaussian mean, in place of its `window`.

    Raises
    ------
    ValueError
        If ω is not above zero.
    TypeError
        If a subclass assigns to a field such as `omega` in its body, where that has no effect.

    Examples
    --------
    >>> class Absolute(gb.Loss):
    ...     def __call__(self, outcome, y):
    ...         return (y - outcome.mean).abs()
    >>> loss, y = Absolute(omega=0.5), torch.tensor(3.0)
    >>> outcome = torch.distributions.Normal(0.0, 1.0)
    >>> loss(outcome, y), loss.log_gibbs(outcome, y)
    (tensor(3.), tensor(-1.5000))
    """

    omega: float = 1.0

    quadratic: ClassVar[bool] = False
    """Is ℓ quadratic in a Gaussian's mean? Then the linear model is conjugate."""
    finite_mass: ClassVar[bool] = False
    """Is exp(−ω ℓ) known to have a finite integral over y?"""
    adaptive: ClassVar[bool] = False
    """Does `tuned` look at the current belief?"""

    def __init_subclass__(cls) -> None:
        """A subclass that computes another loss inherits neither facts about it nor shortcuts."""
        super().__init_subclass__()
        for fact in ("quadratic", "finite_mass"):
            if defined_after(cls, ("__call__", "log_gibbs", "cases", "tuned"), fact):
                setattr(cls, fact, False)
        if defined_after(cls, ("tuned",), "adaptive"):
            cls.adaptive = True
        for shortcut, sources in (("log_gibbs", ("__call__",)), ("cases", ("log_gibbs",))):
            if defined_after(cls, sources, shortcut):
                setattr(cls, shortcut, getattr(Loss, shortcut))

    def __post_init__(self) -> None:
        checks.positive("omega", self.omega)
        for field in fields(self):
            stated = getattr(type(self), field.name, field.default)
            if getattr(self, field.name) is field.default is not stated and stated != field.default:
                raise TypeError(
                    f"{type(self).__name__} sets {field.name} in its body, where it has no effect. "
                    f"Give it as an argument, or annotate it in a @dataclass(frozen=True)"
                )

    @abstractmethod
    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        """The loss ℓ_θ(ξ, y), without ω.

        Parameters
        ----------
        outcome : torch.distributions.Distribution
            p(y | θ, ξ), for a batch of designs and values of θ.
        y : Tensor
            Outcomes, which broadcast against the batch.

        Returns
        -------
        Tensor
            Shaped like `outcome.log_prob(y)`.

        Examples
        --------
        >>> outcome = torch.distributions.Normal(0.0, 1.0)
        >>> gb.ScoreMatching()(outcome, torch.tensor([0.0, 3.0]))
        tensor([-2., 7.])
        """

    def log_gibbs(self, outcome: Distribution, y: Tensor) -> Tensor:
        """−ω ℓ, the log of the generalised likelihood.

        Parameters
        ----------
        outcome, y
            As for `__call__`.

        Returns
        -------
        Tensor
            Shaped like `outcome.log_prob(y)`.
        """
        return -self.omega * self(outcome, y)

    def cases(self, outcome: Distribution, y: Tensor) -> list[Tensor]:
        """−ω ℓ in each of some equally likely cases, one of which holds for all the observations.

        `SMC` averages over them. Most losses have a single case.
        """
        return [self.log_gibbs(outcome, y)]

    def tuned(self, predictive: Distribution, step: int) -> Loss:
        """Fix any settings that depend on the current belief or on the experiment's number.

        Parameters
        ----------
        predictive : torch.distributions.Distribution
            The outcome at m designs under n draws from the belief, with batch shape (..., m, n).
        step : int
            The experiment's number, from 1.

        Returns
        -------
        Loss
            The loss to use at those designs. By default it is this one.

        Examples
        --------
        >>> predictive = torch.distributions.Normal(torch.zeros(1, 100), 2.0)
        >>> gb.WeightedScoreMatching(c="predictive").tuned(predictive, 1).c
        tensor([[2.]])
        """
        return self

    def width(self, sd: Tensor) -> Tensor:
        """The distance in y over which exp(−ω ℓ) changes, by which estimators space their nodes.

        Parameters
        ----------
        sd : Tensor
            The standard deviation of a Gaussian outcome.

        Returns
        -------
        Tensor
            By default, `sd` itself.

        Examples
        --------
        >>> gb.NegativeLogLikelihood(omega=0.25).width(torch.tensor(1.0))
        tensor(2.)
        """
        return sd


@dataclass(frozen=True)
class NegativeLogLikelihood(Loss):
    """ℓ = −log p(y | θ, ξ). Bayes' rule at ω = 1, and the power likelihood otherwise.

    Parameters
    ----------
    omega : float
        The learning rate ω.

    Raises
    ------
    ValueError
        If ω is not above zero.

    Examples
    --------
    >>> outcome = torch.distributions.Exponential(1.0)
    >>> gb.NegativeLogLikelihood()(outcome, torch.tensor(3.0))
    tensor(3.)
    """

    quadratic = True
    finite_mass = True

    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        return -log_likelihood(outcome, y)

    def width(self, sd: Tensor) -> Tensor:
        return sd / math.sqrt(self.omega)


@dataclass(frozen=True)
class ScoreMatching(Loss):
    """ℓ = ‖s‖² + 2 ∇·s, where s = ∇_y log p(y | θ, ξ) (Section 2.5).

    Parameters
    ----------
    omega : float
        The learning rate ω. For Gaussian noise of fixed variance σ², ω = σ² / 2 gives Bayes' rule.

    Raises
    ------
    ValueError
        If ω is not above zero, or the loss is used with a discrete outcome.

    Examples
    --------
    >>> gb.ScoreMatching()(torch.distributions.Normal(0.0, 1.0), torch.tensor(3.0))
    tensor(7.)
    """

    quadratic = True
    finite_mass = True

    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        s, curvature = score(outcome, y)
        return _total(s * s + 2 * curvature, outcome)

    def width(self, sd: Tensor) -> Tensor:
        return sd * sd / math.sqrt(2 * self.omega)


@dataclass(frozen=True)
class WeightedScoreMatching(Loss):
    """ℓ = ‖r s‖² + 2 ∇·(r² s), with the IMQ weight r = amplitude · (1 + ‖y − γ‖² / c²)^(−½).

    The score s is that of `ScoreMatching`. The weight discounts an outcome far from γ.

    Parameters
    ----------
    omega : float
        The learning rate ω.
    c : float, "predictive" or callable
        The width of the weight: a number, the predictive sd (Laplante et al., 2025), or a
        function of the experiment's number such as `ExponentialDecay`.
    centre : float or "predictive"
        γ: a number, or the predictive mean.
    amplitude : float, optional
        By default it is ω, as in the paper, so that an observation has weight ω³ at most.

    Raises
    ------
    ValueError
        If ω, c or the amplitude is not above zero, or the outcome is discrete. Also if the loss is
        called directly, without `~Loss.tuned`, while c or γ is not a number.

    Examples
    --------
    The loss is bounded, so a far outlier costs no more than a near one.

    >>> loss = gb.WeightedScoreMatching(c=1.0, centre=0.0)
    >>> outcome = torch.distributions.Normal(0.0, 1.0)
    >>> loss(outcome, torch.tensor([100.0, 1000.0])).round()
    tensor([1., 1.])
    """

    c: float | Literal["predictive"] | Callable[[int], float] = "predictive"
    centre: float | Literal["predictive"] = "predictive"
    amplitude: float | None = None

    quadratic = True
    adaptive = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.c) and self.c != "predictive":
            checks.positive("c", self.c)
        if self.centre != "predictive":
            checks.numbers("centre", self.centre)
        if self.amplitude is not None:
            checks.positive("amplitude", self.amplitude)

    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        centre, c, amplitude = self._kernel(y.dtype)
        s, curvature = score(outcome, y)
        u = (y - centre) / c
        bump = (_total(u * u, outcome, keepdim=True) + 1).reciprocal()
        # r² = amplitude² · bump, and ∇ r² = −2 r² · bump · u / c.
        inside = s * (s - bump * u * (4 / c)) + 2 * curvature
        return _total(amplitude**2 * bump * inside, outcome)

    def tuned(self, predictive: Distribution, step: int) -> Loss:
        if isinstance(self.c, Tensor):
            return self
        mean, variance = predictive_moments(predictive, PREDICTIVE_DRAWS)
        c = self.c(step) if callable(self.c) else self.c
        if not isinstance(c, str):
            checks.positive("c", c)
        centre = mean if isinstance(self.centre, str) else self.centre
        scale = variance.sqrt() if isinstance(c, str) else c
        return self.at(*(torch.as_tensor(x, dtype=mean.dtype) for x in (centre, scale)))

    def at(self, centre: Tensor, c: Tensor) -> Loss:
        """This loss once γ and c are known, with a value of each at every design."""
        fixed = copy.copy(self)
        vars(fixed).update(centre=centre, c=c, amplitude=self.amplitude or self.omega)
        return fixed

    def width(self, sd: Tensor) -> Tensor:
        if not isinstance(self.c, Tensor):
            return sd
        _, c, amplitude = self._kernel(sd.dtype)
        return torch.minimum(sd * sd / (amplitude * math.sqrt(2 * self.omega)), c / 2)

    def _kernel(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Any]:
        if isinstance(self.centre, str) or isinstance(self.c, str) or callable(self.c):
            raise ValueError("c and centre depend on the belief or the step: call tuned() first")
        centre, c = (torch.as_tensor(x, dtype=dtype) for x in (self.centre, self.c))
        return centre, c, self.omega if self.amplitude is None else self.amplitude


def score(outcome: Distribution, y: Tensor) -> tuple[Tensor, Tensor]:
    """The first and second derivatives of log p in each coordinate of y."""
    if is_normal(outcome):
        precision = noise_sd(outcome).square().reciprocal()
        return (outcome.loc - y) * precision, -precision
    if outcome.support is not None and outcome.support.is_discrete:
        raise ValueError(
            f"score matching differentiates in y, and a {type(outcome).__name__} outcome is "
            "discrete: use DensityPower or NegativeLogLikelihood as the loss"
        )
    with torch.enable_grad():
        shape = torch.broadcast_shapes(y.shape, outcome.batch_shape + outcome.event_shape)
        flat = y.expand(shape).reshape(-1, outcome.event_shape.numel())
        columns = [column.clone().requires_grad_() for column in flat.unbind(-1)]
        log_prob = outcome.log_prob(torch.stack(columns, -1).reshape(shape))
        first = [_derivative(log_prob, column) for column in columns]
        second = [_derivative(s, column) for s, column in zip(first, columns, strict=True)]
    return torch.stack(first, -1).reshape(shape), torch.stack(second, -1).reshape(shape)


def _derivative(values: Tensor, x: Tensor) -> Tensor:
    """d values_i / d x_i, where each value depends on its own x alone."""
    if not values.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(values.sum(), x, create_graph=True, materialize_grads=True)[0]


def _total(x: Tensor, outcome: Distribution, keepdim: bool = False) -> Tensor:
    """The sum over the coordinates of y."""
    axes = tuple(range(-len(outcome.event_shape), 0))
    return x.sum(axes, keepdim=keepdim) if axes else x
