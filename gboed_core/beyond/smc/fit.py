"""What the checked sampler returns: particles of θ, their noise, and whether it converged."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from gboed_core.beliefs import Belief, Particles
from gboed_core.beyond.smc.noise import NoiseFactor, NoisePrior, Rescaled
from gboed_core.beyond.smc.scale_mixture import ScaleMixturePrior
from gboed_core.inference import Data
from gboed_core.models import Model


@dataclass(frozen=True, eq=False)
class Fit(Particles):
    """The posterior given `data`. Each half of the particles is one independent group.

    `agreed` (...) says whether the groups agreed, and `weights` (..., t) how much each observation
    counts. `noise` (..., n) is each particle's u, whose meaning the `noise_prior` gives; it is None
    if the noise was taken as stated. `scale_mixture` is the prior, if it was inflated. An
    `outdated` fit was made by an earlier release's method, so the next one must start afresh.
    """

    data: Data
    agreed: Tensor
    weights: Tensor
    noise: Tensor | None = None
    scale_mixture: ScaleMixturePrior | None = None
    noise_prior: NoisePrior = field(default_factory=NoiseFactor)
    outdated: bool = False

    def adjust(self, model: Model) -> Model:
        return at_usual_noise(model, self)

    def select(self, row: int) -> Fit:
        if self.theta.ndim == 2:
            return self
        data = Data(self.data.designs[row, None], self.data.outcomes[row, None])
        noise = None if self.noise is None else self.noise[row]
        theta, agreed, weights = self.theta[row], self.agreed[row], self.weights[row]
        prior = self.noise_prior.given(data.outcomes)
        return Fit(theta, data, agreed, weights, noise, self.scale_mixture, prior, self.outdated)


def noise_factors(belief: Belief) -> Tensor:
    """Draws of the factor on the stated noise. A belief that has not learnt it has one, of 1."""
    if (
        isinstance(belief, Fit)
        and belief.noise is not None
        and isinstance(belief.noise_prior, NoiseFactor)
    ):
        return belief.noise_prior.factor(belief.noise.double())
    return torch.ones(1, dtype=torch.float64)


def with_noise(model: Model, belief: Belief) -> tuple[Model, Belief]:
    """The model and belief to predict with, in which the noise is one more parameter."""
    if isinstance(belief, Fit) and belief.noise is not None:
        points = torch.cat([belief.theta, belief.noise[..., None]], -1)
        return Rescaled(model, belief.noise_prior), Particles(points)
    return model, belief


def at_usual_noise(model: Model, belief: Belief) -> Model:
    """The model to design with. Its noise is fixed at the belief's median."""
    if not isinstance(belief, Fit) or belief.noise is None:
        return model
    return Rescaled(model, belief.noise_prior, float(belief.noise.median()))
