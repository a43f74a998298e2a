"""What every kind of inference shares, and the conjugate closed form.

The Gibbs posterior is π(θ | data) ∝ π(θ) · exp(−ω Σ_i ℓ_θ(ξ_i, y_i)). A fit may be given
a `Rule` that puts another prior, or other observations, in their place.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from gboed_core._support.inheritance import unaltered
from gboed_core.beliefs import Belief, Gaussian
from gboed_core.losses import PREDICTIVE_DRAWS, Loss
from gboed_core.models import LinearRegression, Model
from gboed_core.randomness import Random


@dataclass(frozen=True, eq=False)
class Data:
    """The history of R replications: designs (R, t, dim) and outcomes (R, t, ...)."""

    designs: Tensor
    outcomes: Tensor

    def __len__(self) -> int:
        return self.designs.shape[1]

    def select(self, row: int) -> Data:
        """The history of one replication, as a batch of one."""
        return Data(self.designs[row, None], self.outcomes[row, None])

    def under(self, model: Model, theta: Tensor) -> tuple[Distribution, Tensor]:
        """A loss's two arguments, for each observation under each θ (R, n, p)."""
        return model.outcome(theta, self.designs), self.outcomes.unsqueeze(2).to(theta.dtype)

    def log_gibbs(self, model: Model, loss: Loss, theta: Tensor) -> Tensor:
        """−ω ℓ of each observation under each θ (R, n, p), of shape (R, t, n)."""
        return loss.log_gibbs(*self.under(model, theta))

    def tune(self, model: Model, loss: Loss, belief: Belief, step: int, rng: Random) -> Loss:
        """The loss with γ and c set at every past design, from the belief before the update."""
        if not loss.adaptive:
            return loss
        theta = belief.sample(PREDICTIVE_DRAWS, rng.child("predictive"))
        return loss.tuned(model.outcome(theta, self.designs), step)


class Inference(Protocol):
    """Turns the previous belief into the next, given the whole history. Batched over R."""

    def __call__(
        self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random
    ) -> Belief: ...


class Rule(Protocol):
    def terms(self, model: Model, previous: Belief, data: Data) -> tuple[Gaussian, Data, float]:
        """The prior of this fit, its observations, and the weight on their summed loss."""


@dataclass(frozen=True)
class EachOnce:
    """The paper's equations: the original prior, and each observation once."""

    def terms(self, model: Model, previous: Belief, data: Data) -> tuple[Gaussian, Data, float]:
        return gaussian(model.prior), data, 1.0


def gaussian(prior: Belief) -> Gaussian:
    if not (isinstance(prior, Gaussian) and unaltered(prior, Gaussian, "log_prob")):
        raise ValueError("this inference needs a model with a Gaussian prior: use SMC")
    return prior


NOT_CONJUGATE = "Conjugate needs LinearRegression and a loss quadratic in the mean"


def is_conjugate(model: Model, loss: Loss) -> bool:
    """Is the Gibbs posterior known to be Gaussian?"""
    linear = unaltered(model, LinearRegression) and unaltered(model.prior, Gaussian)
    return linear and loss.quadratic


@dataclass(frozen=True)
class Conjugate:
    """The Gibbs posterior of the linear model, in closed form.

    With fixed noise, the paper's losses are quadratic in the mean μ = xᵀθ:
    −ω ℓ = const + b (μ − y) − ½ a (μ − y)². So the posterior is Gaussian, with precision
    Λ = Λ₀ + Σ a x xᵀ and mean Λ⁻¹ (Λ₀ m₀ + Σ (b + a y) x). With `diagonal`, the result is what
    variational inference converges to: the same mean, and variances 1 / diag Λ.
    """

    diagonal: bool = False
    rule: Rule = EachOnce()

    def __call__(
        self, model: Model, loss: Loss, previous: Belief, data: Data, rng: Random
    ) -> Gaussian:
        if not isinstance(model, LinearRegression):
            raise ValueError(NOT_CONJUGATE)
        step = len(data)
        prior, data, weight = self.rule.terms(model, previous, data)
        loss = data.tune(model, loss, previous, step, rng.to(torch.float64))
        x, y = model.features(data.designs.double()), data.outcomes.double().unsqueeze(-1)
        sd = model.outcome(x.new_zeros(len(x), 1, 2), data.designs).scale
        # Three values of a quadratic give its coefficients.
        below, at, above = (
            weight * loss.log_gibbs(Normal(y + k * sd, sd), y) for k in (-1.0, 0.0, 1.0)
        )
        a, b = (2 * at - below - above) / sd**2, (above - below) / (2 * sd)
        if not is_conjugate(model, loss):  # The caller may know better, so try it.
            theta = prior.mean.double().unsqueeze(-2) + 30 * Random("conjugate").normal(8, 2)
            shift = x @ theta.mT - y
            actual = weight * data.log_gibbs(model, loss, theta.expand(len(x), -1, -1))
            if not actual.allclose(at + b * shift - a * shift**2 / 2, rtol=1e-4, atol=1e-6):
                raise ValueError(NOT_CONJUGATE)
        prior_precision = torch.cholesky_inverse(prior.factor)
        precision = prior_precision + x.mT @ (a * x)
        shift = prior_precision @ prior.mean.unsqueeze(-1) + x.mT @ (b + a * y)
        mean = torch.linalg.solve(precision, shift).squeeze(-1)
        if self.diagonal:
            return Gaussian(mean, precision.diagonal(dim1=-2, dim2=-1).rsqrt())
        return Gaussian(mean, torch.linalg.cholesky(precision.inverse()))
