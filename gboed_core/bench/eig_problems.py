"""Problems whose Gibbs EIG is known, on which the estimators are measured and tested."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Independent, Normal, StudentT

from gboed_core.beliefs import Gaussian
from gboed_core.losses import Loss, ScoreMatching
from gboed_core.models import Model
from gboed_core.randomness import Random
from gboed_core.spaces import Box


@dataclass(frozen=True)
class LinearGaussian(Model):
    """y ~ N((A + ξ B) θ, σ² I) and θ ~ N(0, prior_sd² I), with A and B drawn once from N(0, 1 / p).

    The outcome is a scalar if `size` is None.
    """

    p: int
    size: int | None = None
    prior_sd: float | Sequence[float] = 1.0
    sigma: float = 1.0

    @cached_property
    def prior(self) -> Gaussian:
        return Gaussian([0.0] * self.p, self.prior_sd)

    @cached_property
    def space(self) -> Box:
        return Box(-4, 4)

    def matrix(self, designs: Tensor) -> Tensor:
        """A + ξ B: (..., 1) → (..., size, p)."""
        a, b = self._matrices.to(designs.dtype)
        return a + designs[..., None] * b

    @cached_property
    def _matrices(self) -> Tensor:
        return Random("matrices").normal(2, self.size or 1, self.p) / math.sqrt(self.p)

    def outcome(self, theta: Tensor, designs: Tensor) -> Distribution:
        mean = theta.unsqueeze(-3) @ self.matrix(designs.to(theta.dtype)).mT
        each = Normal(mean if self.size else mean[..., 0], self.sigma, validate_args=False)
        return Independent(each, 1, validate_args=False) if self.size else each

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return {"theta": theta}

    def exact(self, loss: Loss, designs: Sequence[float]) -> Tensor:
        """The closed form under a power likelihood or score matching."""
        rate = loss.omega * (2 / self.sigma**2 if isinstance(loss, ScoreMatching) else 1)
        x = self.matrix(torch.tensor(designs, dtype=torch.float64)[:, None])
        signal = torch.linalg.svdvals(x * self.prior.sd) / self.sigma
        return 0.5 * (rate * signal**2).log1p().sum(-1)


@dataclass(frozen=True)
class TwoGroups(LinearGaussian):
    """An A/B test. Of `size` people, ξ respond with mean θ₁ and the rest with mean θ₂."""

    def matrix(self, designs: Tensor) -> Tensor:
        first = torch.arange(self.size or 1) < designs
        return torch.stack([first, ~first], dim=-1).to(designs.dtype)


@dataclass(frozen=True)
class Logistic(Model):
    """y ~ Bernoulli with log odds θ − ξ, and a Gaussian prior."""

    prior_mean: float = 0.0
    prior_sd: float = 1.0

    @cached_property
    def prior(self) -> Gaussian:
        return Gaussian([self.prior_mean], self.prior_sd)

    @cached_property
    def space(self) -> Box:
        return Box(-20, 20)

    def outcome(self, theta: Tensor, designs: Tensor) -> Bernoulli:
        return Bernoulli(logits=theta.mT - designs.to(theta.dtype), validate_args=False)

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        return {"theta": theta[..., 0]}


@dataclass(frozen=True)
class StudentScore(Loss):
    """The log score of Student's t about the outcome's mean, scaled by its sd. Cauchy at df = 1."""

    df: float = 1.0

    def __call__(self, outcome: Distribution, y: Tensor) -> Tensor:
        each = StudentT(self.df, 0.0, 1.0, validate_args=False)
        scores = -each.log_prob((y - outcome.mean) / outcome.stddev) + outcome.stddev.log()
        return scores.sum(-1) if outcome.event_shape else scores


def on_a_grid(loss: Loss, spread: float, sigma: float = 1.0) -> float:
    """The Gibbs EIG of y ~ N(μ, σ²) with μ ~ N(0, spread²), for a loss that depends on y − μ alone.

    It is the entropy of the normalised π̃(y) less that of exp(−ω ℓ), each by the midpoint rule in
    asinh y out to 10¹².
    """
    u = torch.linspace(-28.3, 28.3, 4000, dtype=torch.float64)
    y, log_spacing = sigma * u.sinh(), (sigma * u.cosh() * (u[1] - u[0])).log()
    z = torch.linspace(-7, 7, 2 * math.ceil(28 * spread / sigma) + 101, dtype=torch.float64)

    def entropy(means: Tensor, log_chances: Tensor) -> Tensor:
        log_gibbs = loss.log_gibbs(Normal(means, sigma), y[:, None])
        log_density = (log_gibbs + log_chances).logsumexp(1)
        log_density = log_density - (log_density + log_spacing).logsumexp(0)
        return -((log_density + log_spacing).exp() * log_density).sum()

    zero = z.new_zeros(1)
    return float(entropy(spread * z, (-z * z / 2).log_softmax(0)) - entropy(zero, zero))
