"""The inner sum of the nested estimator: log π̃(y | ξ) ≈ log (1/M) Σ_j exp(−ω ℓ_{θ_j}(ξ, y)).

Both functions take `inner`, the outcome under M draws of θ at D designs, with batch shape
(D, 1, M), and outcomes y (D, N, ...) with their importance weights (D, N). They return log π̃ at
each y (D, N), and the weighted share (D, M) that each inner draw has in it, for the standard error.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from gboed_core.losses import Loss
from gboed_core.numerics import BLOCK, log_mean_exp, noise_sd

TOLERANCE = 1e-3
"""The most that interpolation may move an estimate, by the cautious measure of `interpolated`."""


def direct(loss: Loss, inner: Distribution, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The double sum of N·M terms, a block at a time. It serves any outcome."""
    rows = max(1, 2 * BLOCK // inner.batch_shape.numel())
    log_marginal, shares = torch.empty_like(weights), weights.new_zeros(())
    for start in range(0, y.shape[1], rows):
        block = slice(start, start + rows)
        log_marginal[:, block], share = _at(loss, inner, y[:, block])
        shares = shares + (share * weights[:, block, None]).sum(1)
    return log_marginal, shares


def interpolated(loss: Loss, inner: Normal, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """For a scalar y, log π̃ is a smooth function of one variable: N + nodes·M terms suffice.

    It is evaluated on evenly spaced nodes and read off cubics through four of them. A cubic errs by
    3/128 of the fourth difference, and we allow twice that. Nodes are added until this error,
    weighted as the estimate weights it, is below `TOLERANCE`. If they come to rival the outcomes in
    number, as when the noise is tiny beside the prior's spread, the direct sum is used.
    """
    n, m = y.shape[1], inner.batch_shape[-1]
    low, high = y.amin(1, keepdim=True), y.amax(1, keepdim=True)
    widths = ((high - low) / loss.width(noise_sd(inner)).amin(-1)).max().item()
    wanted = max(1.5 * widths, 16, 0.7 * n / m) if (high > low).all() else math.inf
    while 2 * wanted < n:
        cells = math.ceil(wanted)
        spacing = (high - low) / (cells - 0.01)
        f, share = _at(loss, inner, low + spacing * torch.arange(-2, cells + 3))
        position = (y - low).div_(spacing)
        cell = position.int().long()
        mass = weights.new_zeros(len(y), cells).scatter_add_(1, cell, weights)
        fourth = f.diff(n=4).abs()
        error = 3 / 128 * (mass * (fourth[:, :-1] + fourth[:, 1:])).sum(1).max().item()
        if error < TOLERANCE:
            shares = (mass[:, None] @ (share[:, 2:-3] + share[:, 3:-2])).squeeze(1) / 2
            return _cubic(f, cell, position.frac_()), shares
        wanted *= 1.25 * (error / TOLERANCE) ** (1 / 3)
    return direct(loss, inner, y, weights)


def _at(loss: Loss, inner: Distribution, y: Tensor) -> tuple[Tensor, Tensor]:
    """log π̃ at K outcomes a design (D, K), and each inner draw's share in it (D, K, M)."""
    log_gibbs = loss.log_gibbs(inner, y.transpose(0, 1)[:, :, None, None])
    return log_mean_exp(log_gibbs.squeeze(2).transpose(0, 1))


def _cubic(f: Tensor, cell: Tensor, t: Tensor) -> Tensor:
    """The cubic through f at nodes cell − 1, …, cell + 2, a fraction t into the cell.

    f[:, 2] is node 0.
    """
    before, left, right, after = f[:, 1:-4], f[:, 2:-3], f[:, 3:-2], f[:, 4:-1]
    square = (before + right) / 2 - left
    cube = (after - before) / 6 + (left - right) / 2
    value = cube.gather(1, cell)
    for coefficient in (square, right - left - square - cube, left):
        value = coefficient.gather(1, cell).addcmul_(value, t)
    return value
