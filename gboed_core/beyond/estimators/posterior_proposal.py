"""A proposal r(θ | y, ξ) for the inner draws: a mixture of Gaussian linear regressions of θ on y.

It is the conditional of a Gaussian mixture over pairs (y, θ), which EM fits to weighted draws of
the pseudo-joint. Each step is a weighted least squares, so there is no learning rate to tune. One
component is exact for a linear-Gaussian model, however vague its prior. More follow curves and
separate modes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gboed_core.numerics import log_mean_exp
from gboed_core.randomness import Random

EM_STEPS = 6


@dataclass(frozen=True, eq=False)
class MixtureRegression:
    """K Gaussians over (y, θ), of which y is the first `size` coordinates.

    Shapes: `log_chances` (K,), `mean` (K, size + p), and Cholesky factors (K, size + p, size + p).
    """

    size: int
    log_chances: Tensor
    mean: Tensor
    factor: Tensor

    @staticmethod
    def fit(y: Tensor, theta: Tensor, weights: Tensor, groups: Tensor) -> MixtureRegression:
        """EM on y (n, size) and θ (n, p), from the share (K, n) of each group in each draw."""
        x = torch.cat([y, theta], dim=1)
        mixture = _maximised(y.shape[1], x, weights * groups)
        for _ in range(EM_STEPS if len(groups) > 1 else 0):
            groups = mixture._whitened(x)[1].softmax(0)
            mixture = _maximised(y.shape[1], x, weights * groups)
        return mixture

    def draw(self, y: Tensor, own: Tensor, m: int, rng: Random) -> tuple[Tensor, Tensor]:
        """For each y (n, size): its `own` θ and then m draws (n, 1 + m, p), with log r of each."""
        size, (n, p) = self.size, own.shape
        white, log_joint = self._whitened(y)
        log_gates = log_joint.log_softmax(0)
        means = self.mean[:, None, size:] + white @ self.factor[:, size:, :size].mT
        factor, inverse = self.factor[:, size:, size:], self._inverse[:, size:, size:]

        theta = means[:, :, None] + (rng.normal(n * m, p) @ factor.mT).unflatten(1, (n, m))
        if len(means) > 1:
            edges = log_gates.exp().cumsum(0)[:-1].T.contiguous()
            chosen = torch.searchsorted(edges, rng.uniform(n, m))
            theta = theta.gather(0, chosen[None, ..., None].expand(1, n, m, p))
        theta = torch.cat([own[:, None], theta[0]], dim=1)

        residuals = (theta - means[:, :, None]).flatten(1, 2) @ inverse.mT
        log_peaks = log_gates + _log_peak(factor)
        log_each = log_peaks[..., None] - _half_square(residuals).view(-1, n, 1 + m)
        return theta, log_mean_exp(log_each.movedim(0, -1))[0] + math.log(len(means))

    @cached_property
    def _inverse(self) -> Tensor:
        identity = torch.eye(self.factor.shape[-1], dtype=self.factor.dtype)
        return torch.linalg.solve_triangular(self.factor, identity, upper=False)

    def _whitened(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For the first d coordinates x (n, d): z-scores (K, n, d), and log p(k, x) (K, n)."""
        d = x.shape[1]
        white = (x - self.mean[:, None, :d]) @ self._inverse[:, :d, :d].mT
        log_peak = self.log_chances[:, None] + _log_peak(self.factor[:, :d, :d])
        return white, log_peak - _half_square(white)


def clusters(theta: Tensor, k: int) -> Tensor:
    """A partition of the draws θ (n, p) by k-means, as indicators (k, n)."""
    x = (theta - theta.mean(0)) / theta.std(0).clamp_min(1e-300)
    centres = x[:k]
    for _ in range(5):
        groups = torch.eye(k, dtype=x.dtype)[torch.cdist(x, centres).argmin(1)].T
        centres = groups @ x / groups.sum(1, keepdim=True).clamp_min(1)
    return groups


def _maximised(size: int, x: Tensor, weights: Tensor) -> MixtureRegression:
    """EM's second step, for weights (K, n). A component of few draws leans on the others' shape."""
    mass = weights.sum(1).clamp_min(1e-100)
    shares = weights / mass[:, None]
    mean = shares @ x
    offsets = x - mean[:, None]
    covariance = (offsets * shares[..., None]).mT @ offsets
    pooled = (covariance * mass[:, None, None]).sum(0) / mass.sum()
    lean = (x.shape[1] * shares.square().sum(1)).clamp(1e-4, 1)[:, None, None]
    spread = x.var(0)
    ridge = 1e-13 * spread.where(spread > 0, 1.0).diag()
    factor = torch.linalg.cholesky(covariance.lerp(pooled, lean) + ridge)
    return MixtureRegression(size, (mass / mass.sum()).log(), mean, factor)


def _log_peak(factor: Tensor) -> Tensor:
    """The log of each Gaussian's density at its mean, (K, 1)."""
    widths = math.sqrt(2 * math.pi) * factor.diagonal(dim1=-2, dim2=-1)
    return -widths.log().sum(-1, keepdim=True)


def _half_square(x: Tensor) -> Tensor:
    """‖x‖² / 2 over the last axis. A product is quicker than a sum over so short an axis."""
    return x.square() @ x.new_full(x.shape[-1:], 0.5)
