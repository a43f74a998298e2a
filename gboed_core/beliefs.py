"""Beliefs about θ: priors and posteriors alike.

θ is always a flat vector of p unconstrained numbers (log θ in pharmacokinetics). A belief may carry
a leading axis, with one row a replication.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core.randomness import Random


class Belief(ABC):
    """A distribution of θ, such as a model's `prior` or an experiment's `belief`.

    θ is a flat vector of p unconstrained numbers. `Model.parameters` gives them names and units.

    Examples
    --------
    >>> from gboed_core.randomness import Random
    >>> prior = gb.LinearRegression().prior
    >>> theta = prior.sample(5, Random(0))
    >>> theta.shape, prior.log_prob(theta).shape, prior.points(64).shape
    (torch.Size([5, 2]), torch.Size([5]), torch.Size([64, 2]))
    """

    @abstractmethod
    def sample(self, n: int, rng: Random) -> Tensor:
        """Draw θ.

        Parameters
        ----------
        n : int
            The number of independent draws.
        rng : Random
            The source of random numbers.

        Returns
        -------
        Tensor
            Of shape (..., n, p).
        """

    def points(self, n: int) -> Tensor:
        """Equally weighted values of θ that represent the belief, and are the same at every call.

        Parameters
        ----------
        n : int
            The most to return. A belief made of particles may give fewer.

        Returns
        -------
        Tensor
            Of shape (..., n, p).
        """
        return self.sample(n, Random("points"))

    def select(self, row: int) -> Belief:
        """The belief of one replication. A belief without a leading axis is shared by all."""
        return self

    def adjust(self, model: Any) -> Any:
        """The model with whatever this belief has learnt of it besides θ, such as its noise."""
        return model

    def log_prob(self, theta: Tensor) -> Tensor:
        """The log density of θ.

        Parameters
        ----------
        theta : Tensor
            Of shape (..., n, p).

        Returns
        -------
        Tensor
            Of shape (..., n).

        Raises
        ------
        NotImplementedError
            If the belief has no density. Priors have one, and particles do not.
        """
        raise NotImplementedError(f"{type(self).__name__} has no density")


class Gaussian(Belief):
    """The `~gboed_core.beliefs.Belief` N(mean, S Sᵀ).

    Parameters
    ----------
    mean : array_like
        Of shape (..., p).
    scale : array_like
        S: one standard deviation, one for each parameter (..., p), or the Cholesky factor of the
        covariance (..., p, p).

    Raises
    ------
    ValueError
        If a value is not finite, the shapes disagree, or the diagonal of S is not above zero.

    Examples
    --------
    Once the slope is known, a design at ξ = 4 is hardly better than one at 0.

    >>> model, belief = gb.LinearRegression(), gb.Gaussian([0, 1], [1, 0.01])
    >>> eig = gb.bayesian_eig(model, [0, 4], belief=belief, estimator=gb.Quadrature())
    >>> eig.value.numpy().round(1)
    array([0.3, 0.3])
    """

    def __init__(self, mean: object, scale: object) -> None:
        centre, names = checks.table("mean", mean)
        self.mean, (self.scale, _) = torch.atleast_1d(centre), checks.table("scale", scale, names)
        self.diagonal = self.scale.ndim <= self.mean.ndim
        if names and not self.diagonal and checks.table("scale", scale)[1] not in (names, None):
            raise ValueError(f"scale is a Cholesky factor, so it needs the mean's order, {names}")
        if self.scale.ndim == 0:
            self.scale = self.scale.expand_as(self.mean)
        if self.scale.shape not in (self.mean.shape, (*self.mean.shape, self.mean.shape[-1])):
            raise ValueError(
                f"scale of shape {tuple(self.scale.shape)} does not fit "
                f"a mean of shape {tuple(self.mean.shape)}"
            )
        if not (self.factor.diagonal(dim1=-2, dim2=-1) > 0).all():
            raise ValueError("scale must be above zero")

    @property
    def factor(self) -> Tensor:
        """S as a matrix, (..., p, p)."""
        return self.scale.diag_embed() if self.diagonal else self.scale

    @property
    def sd(self) -> Tensor:
        """The standard deviation of each parameter, (..., p)."""
        return self.scale if self.diagonal else self.scale.norm(dim=-1)

    def sample(self, n: int, rng: Random) -> Tensor:
        return self._transform(rng.normal(self.mean.shape[-1], n))

    def points(self, n: int) -> Tensor:
        return self._transform(_normal_points(self.mean.shape[-1], n))

    def select(self, row: int) -> Gaussian:
        return Gaussian(self.mean[row], self.scale[row]) if self.mean.ndim > 1 else self

    def log_prob(self, theta: Tensor) -> Tensor:
        scale, offset = self.scale.to(theta.dtype), theta.mT - self.mean.to(theta.dtype)[..., None]
        white = offset / scale.unsqueeze(-1) if self.diagonal else scale.inverse() @ offset
        return self.log_peak.to(theta.dtype) - 0.5 * (white * white).sum(-2)

    @cached_property
    def log_peak(self) -> Tensor:
        """The log density at the mean, (..., 1)."""
        widths = math.sqrt(2 * math.pi) * self.factor.diagonal(dim1=-2, dim2=-1)
        return -widths.log().sum(-1, keepdim=True)

    def _transform(self, white: Tensor) -> Tensor:
        """(..., p, n) → (..., n, p), leaving each parameter's draws adjacent in memory."""
        mean, scale = self.mean.to(white.dtype).unsqueeze(-1), self.scale.to(white.dtype)
        return (white * scale.unsqueeze(-1) if self.diagonal else scale @ white).add(mean).mT

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean.tolist()}, scale={self.scale.tolist()})"


@dataclass(frozen=True, eq=False)
class Particles(Belief):
    """Equally weighted values of θ, of shape (..., n, p), in no particular order."""

    theta: Tensor

    def sample(self, n: int, rng: Random) -> Tensor:
        chosen = rng.integers(self.theta.shape[-2], n).unsqueeze(-1)
        theta = self.theta.expand(*chosen.shape[:-2], -1, -1)
        return theta.gather(-2, chosen.expand(*chosen.shape[:-1], theta.shape[-1])).to(rng.dtype)

    def points(self, n: int) -> Tensor:
        return self.theta[..., :: math.ceil(self.theta.shape[-2] / n), :]

    def select(self, row: int) -> Particles:
        return Particles(self.theta[row]) if self.theta.ndim > 2 else self


@lru_cache(maxsize=8)
def _normal_points(p: int, n: int) -> Tensor:
    """Scrambled Sobol points of N(0, I), with the mean and variances made exact: (p, n)."""
    cube = torch.quasirandom.SobolEngine(p, scramble=True, seed=0).draw(n, dtype=torch.float64)
    white = torch.special.ndtri(cube.clamp(0.1 / n, 1 - 0.1 / n)).T.contiguous()
    return (white - white.mean(1, keepdim=True)) / white.std(1, correction=0, keepdim=True)
