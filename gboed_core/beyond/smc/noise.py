"""What the data may revise about a model's noise: its level, or its form.

The sampler carries one more coordinate, u ~ N(0, 1), and a `NoisePrior` says what u does.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from gboed_core._support.inheritance import unaltered
from gboed_core.beliefs import Belief
from gboed_core.beyond.censoring import Censored
from gboed_core.beyond.moments import base, moments
from gboed_core.models import Model
from gboed_core.numerics import exp, noise_sd
from gboed_core.randomness import Random
from gboed_core.spaces import Space


def factor(u: Tensor) -> Tensor:
    """Exactly 1 with probability 0.73, larger with 0.25, and smaller with 0.02.

    A larger factor is typically 2, and has no limit. A smaller one stops at 0.1, so that tied or
    rounded observations cannot shrink the noise to zero.
    """
    above, below = (u - 0.674).relu(), (-2 - u).relu()
    return (1 + 2.5 * above + above.square().square() / 4) * exp(-2.3 * (0.7 * below).tanh())


class NoisePrior(ABC):
    """A prior on the noise, as a function of u ~ N(0, 1)."""

    @abstractmethod
    def revise(self, outcome: Distribution, u: Tensor) -> Distribution:
        """The outcome with the noise that u stands for. u broadcasts against its batch shape."""

    def given(self, outcomes: Tensor) -> NoisePrior:
        """The prior for a fit to these outcomes, from which it may take its units."""
        return self


@dataclass(frozen=True)
class NoiseFactor(NoisePrior):
    """The stated sd is multiplied by `factor(u)`."""

    def factor(self, u: Tensor) -> Tensor:
        return factor(u)

    def revise(self, outcome: Distribution, u: Tensor) -> Distribution:
        return rescaled(outcome, self.factor(u))


@dataclass(frozen=True)
class NoiseForm(NoisePrior):
    """A Gaussian's sd is constant, or grows with the size of its mean.

    As u rises the noise is constant, then combined, then proportional, and at last a power of the
    mean. The model's parameter "noise" is the sd at a mean of the `typical` size.

    Outcomes that are exactly zero, as before a dose, would be best explained by no noise at all,
    and so would decide the form by themselves. So means below the `smallest` size count as that
    size, and if the data have such `zeros` the power stays at 1. Nor is the sd ever below that of
    the data's `rounding`.
    """

    typical: float = 1.0
    smallest: float = 1.0
    zeros: bool = False
    rounding: float = 0.0

    def given(self, outcomes: Tensor) -> NoiseForm:
        """Both sizes are powers of two, so that most new observations leave them as they are."""
        sizes = outcomes.abs()[outcomes != 0]
        if not len(sizes):
            return NoiseForm()
        typical, smallest = math.log2(sizes.median()), math.log2(sizes.min())
        zeros = len(sizes) < outcomes.numel()
        rounding = _last_decimal(sizes.double()) / math.sqrt(12)
        return NoiseForm(2.0 ** round(typical), 2.0 ** math.floor(smallest), zeros, rounding)

    def constant_share(self, u: Tensor) -> Tensor:
        """The share of the variance that is constant, at the typical mean.

        It is 1 with probability ½, below ½ with probability 0.37, and below 0.001 with 0.14.
        """
        return exp(-6 * u.clamp(0, 3).square())

    def revise(self, outcome: Distribution, u: Tensor) -> Distribution:
        assert isinstance(outcome, dist.Normal | Censored)
        normal = outcome.uncensored if isinstance(outcome, Censored) else outcome
        share, sd = self.constant_share(u), normal.scale
        size = normal.loc.abs().clamp_min(self.smallest) / self.typical
        if not self.zeros:
            # A power may not take the sd beyond 40% of the mean, where it would hide a wrong curve.
            powered = exp(size.log() * (1 + 1.5 * (u - 1.5).clamp(0, 4 / 3)))
            size = powered.minimum(size * (0.4 * self.typical / sd).clamp_min(1))
        by = (size * size * (1 - share) + share).sqrt()
        return rescaled(outcome, by.maximum(self.rounding / sd) if self.rounding else by)

    def log_weight_with_outliers(self, model: Model, points: Tensor) -> Tensor:
        """A proportional part far above 15% of the mean is improbable beside many outliers.

        Outliers are measured in sds, so far ones would otherwise be evidence of such noise. The
        `points` (..., q) of the `Rescaled` model end with u.
        """
        share = self.constant_share(points[..., -1])
        part = model.parameters(points)["noise"] * (1 - share).sqrt()
        return -0.5 * ((part / (0.15 * self.typical)).clamp_min(1).log() / 0.25).square()


def _last_decimal(sizes: Tensor) -> float:
    """The largest power of ten of which all are multiples, or 0 if that needs over six digits."""
    first = math.floor(math.log10(sizes.min()))
    for step in (10.0**k for k in range(first, first - 6, -1)):
        if ((sizes / step - (sizes / step).round()).abs() < 1e-6).all():
            return step
    return 0.0


def rescaled(outcome: Distribution, by: Tensor) -> Distribution:
    """A Gaussian or log-normal outcome with its sd multiplied `by` a tensor of its batch shape."""
    if isinstance(outcome, Censored):
        return Censored(rescaled(outcome.uncensored, by), outcome.side)
    if isinstance(outcome, dist.Independent):
        axes = outcome.reinterpreted_batch_ndims
        inner = rescaled(outcome.base_dist, by.reshape(*by.shape, *[1] * axes))
        return dist.Independent(inner, axes, validate_args=False)
    if isinstance(outcome, dist.MultivariateNormal):
        tril = outcome.scale_tril * by[..., None, None]
        return dist.MultivariateNormal(outcome.loc, scale_tril=tril, validate_args=False)
    if isinstance(outcome, dist.LogNormal):
        return dist.LogNormal(outcome.loc, outcome.scale * by, validate_args=False)
    assert isinstance(outcome, dist.Normal)
    return dist.Normal(outcome.loc, noise_sd(outcome) * by, validate_args=False)


@torch.no_grad()
def has_fixed_noise(model: Model) -> bool:
    """Is the outcome Gaussian or log-normal, with no parameter that sets the noise alone?

    Such a parameter learns the noise already, and could not be told apart from a factor.
    """
    rng = Random("probe")
    theta, designs = model.prior.sample(5, rng), model.space.sample(16, rng)
    p = theta.shape[-1]
    swapped = torch.where(torch.eye(p + 1, p, dtype=torch.bool)[:, None], theta[1:], theta[:-1])
    outcome = model.outcome(swapped.flatten(0, 1), designs)
    families = dist.Normal, dist.LogNormal, dist.MultivariateNormal
    if not any(unaltered(base(outcome), family, "log_prob") for family in families):
        return False
    found = (x.unflatten(1, (p + 1, -1)).movedim(1, 0).flatten(1) for x in moments(outcome)[:2])
    mean_moves, sd_moves = (~x[:-1].isclose(x[-1], 1e-12, 0, True).all(1) for x in found)
    return not (sd_moves & ~mean_moves).any()


@dataclass(frozen=True, eq=False)
class Rescaled(Model):
    """`model` with its noise revised at a fixed `u`, or else at a last coordinate of θ."""

    model: Model
    noise_prior: NoisePrior
    u: float | None = None

    @property
    def prior(self) -> Belief:
        """That of the model's own parameters."""
        return self.model.prior

    @property
    def space(self) -> Space:
        return self.model.space

    def outcome(self, theta: Tensor, designs: Tensor) -> Distribution:
        if self.u is None:
            theta, u = theta[..., :-1], theta[..., None, :, -1]
        else:
            u = theta.new_tensor(self.u)
        return self.noise_prior.revise(self.model.outcome(theta, designs), u)

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return self.model.parameters(theta[..., :-1] if self.u is None else theta)
