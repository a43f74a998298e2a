"""A factor on the stated noise, which the data may revise.

The sampler carries one more coordinate, u ~ N(0, 1), and `factor(u)` multiplies the noise sd.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from gboed_core._support.inheritance import unaltered
from gboed_core.beliefs import Belief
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


def rescaled(outcome: Distribution, by: Tensor) -> Distribution:
    """A Gaussian or log-normal outcome with its sd multiplied `by` a tensor of its batch shape."""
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
    """`model` with its noise multiplied `by` a number, or else by the `factor` of a last θ."""

    model: Model
    by: float | None = None

    @property
    def prior(self) -> Belief:
        """That of the model's own parameters."""
        return self.model.prior

    @property
    def space(self) -> Space:
        return self.model.space

    def outcome(self, theta: Tensor, designs: Tensor) -> Distribution:
        if self.by is not None:
            return rescaled(self.model.outcome(theta, designs), theta.new_tensor(self.by))
        return rescaled(
            self.model.outcome(theta[..., :-1], designs), factor(theta[..., None, :, -1])
        )

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return self.model.parameters(theta if self.by is not None else theta[..., :-1])
