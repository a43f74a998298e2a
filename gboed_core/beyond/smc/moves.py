"""Metropolis proposals that need no gradients, for particles of shape (H, q, m).

Each of H sets of particles takes its proposals from another set, `others`. Proposals that were
fitted to a particle itself would hold it in place, and understate the posterior's spread. Each
proposal comes with the log of its Hastings ratio.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from gboed_core.numerics import exp
from gboed_core.randomness import Random


def differential_evolution(x: Tensor, others: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
    """A step along the difference of two other particles (ter Braak, 2006).

    Lengths range from a thousandth of the difference, for a thin ridge, to 30 times it, for data
    that point far from the particles. Half of the steps leave some coordinates alone. A fifth of
    the particles move to or from the median instead, which suits a funnel-shaped posterior.
    """
    h, q, m = x.shape
    first, second = (others.gather(2, i.expand_as(x)) for i in rng.integers(m, 2, h, 1, m))
    u = rng.uniform(q + 3, h, m).movedim(0, 1)
    kind, size, whole = u[:, q:].split(1, 1)
    short = exp(-7 * (size - 0.3).relu().square() / 0.49 - math.log(q) / 2 * (size > 0.3))
    length = short * exp(23 * (0.15 - size).relu())
    step = (first - second) * length * ((u[:, :q] < 0.6) | (whole < 0.5))
    log_stretch = (kind < 0.2) * (whole - 0.5) * (4 / math.sqrt(q))
    radial = (x - others.median(2, keepdim=True).values) * log_stretch.expm1()
    return x + torch.where(kind < 0.2, radial, step), q * log_stretch[:, 0]


class StudentMixture:
    """A mixture of Student's t distributions, fitted to each set of `others` by a few steps of EM.

    Its components find separate modes, and line up along a curved ridge.
    """

    def __init__(self, others: Tensor, rng: Random) -> None:
        h, q, m = others.shape
        k, eye = max(1, min(m // (10 * (q + 1)), 32)), torch.eye(q, dtype=others.dtype)
        self.dof = 2 * (3 + 3 * q // 4) - q  # Near q / 2 + 6, with an even sum with q.
        self.centre = others.mean(2, keepdim=True)
        offsets = others - self.centre
        floor = 1e-13 * (self.centre.abs() + offsets.abs().amax(2, keepdim=True)) + 1e-100
        rows = torch.cat([offsets / math.sqrt(m), floor * eye], 2).mT
        self.root = torch.linalg.qr(rows, mode="r").R.mT
        x = self._whiten(others)

        seeds = x[:, 0].gather(2, rng.integers(m, h, 1, k).expand(h, q, k)).mT[..., None]
        nearest = (x - seeds).square().sum(2).min(1, keepdim=True).indices
        shares = x.new_zeros(h, k, m).scatter_(1, nearest, 1.0)
        weighted = shares
        for left in (3, 2, 1, 0):
            counts = shares.sum(2)[..., None, None] + 1e-3
            total = weighted.sum(2)[..., None, None] + 1e-3
            self.means = (weighted @ x[:, 0].mT)[..., None] / total
            offsets = x - self.means
            spread = (offsets * weighted[:, :, None]) @ offsets.mT / total * (1 + q / counts)
            thin = exp(-1.5 * counts / q) + 1e-10  # One with few points is made broad.
            self.factors = torch.linalg.cholesky(spread + thin * eye)
            self.inverses = torch.linalg.solve_triangular(self.factors, eye, upper=False)
            self.weights = counts[..., 0] / counts[..., 0].sum(1, keepdim=True)
            widths = self.factors.diagonal(dim1=2, dim2=3).log().sum(2, keepdim=True)
            self.log_peaks = self.weights.log() - widths
            if left:
                _, distances, shares, _ = self._locate(x)
                weighted = shares * (self.dof + q) / distances

    def propose(self, x: Tensor, steps: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
        """A move that leaves the mixture invariant (preconditioned Crank–Nicolson).

        `steps` (H, 1, m) are in (0, 1]. Below 1 the move is within a particle's own component, and
        at 1 it is an independent draw from the mixture.
        """
        h, q, m = x.shape
        white, distances, shares, before = self._locate(self._whiten(x))
        u = rng.uniform(1 + (self.dof + q) // 2, h, 1, m)
        own, other = (
            (w.cumsum(1) < v).sum(1, keepdim=True).clamp_max(w.shape[1] - 1)
            for w, v in ((shares, u[0]), (self.weights, rng.uniform(h, 1, m)))
        )
        scale = (distances.gather(1, own) / (-2 * u[1:].log().sum(0))).sqrt()
        white = _pick(white, own) * (1 - steps**2).sqrt() + steps * scale * rng.normal(h, q, m)
        new = _pick(self.factors @ white[:, None] + self.means, other.where(steps == 1, own))
        return self.root @ new + self.centre, before - self._locate(new[:, None])[3]

    def sample(self, n: int, rng: Random) -> Tensor:
        """n independent draws for each set: (H, q, n)."""
        h, q, _ = self.centre.shape
        index = (self.weights.cumsum(1)[:, :-1] < rng.uniform(h, 1, n)).sum(1, keepdim=True)
        white = rng.normal(h, q, n) / rng.normal(self.dof, h, 1, n).square().mean(0).sqrt()
        return self.root @ _pick(self.factors @ white[:, None] + self.means, index) + self.centre

    def log_prob(self, x: Tensor) -> Tensor:
        """The normalised log density: (H, q, n) → (H, n)."""
        q, dof = x.shape[1], self.dof
        constant = math.lgamma((dof + q) / 2) - math.lgamma(dof / 2)
        constant += dof / 2 * math.log(dof) - q / 2 * math.log(math.pi)
        widths = self.root.diagonal(dim1=1, dim2=2).abs().log().sum(1, keepdim=True)
        return self._locate(self._whiten(x))[3] - widths + constant

    def _whiten(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, x - self.centre, upper=False)[:, None]

    def _locate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """x whitened by each component, dof + its squared length, responsibilities, log density."""
        white = self.inverses @ (x - self.means)
        distances = (white * white).sum(2) + self.dof
        logs = self.log_peaks - (self.dof + x.shape[2]) / 2 * distances.log()
        peak = logs.amax(1, keepdim=True)
        terms = exp(logs - peak)
        total = terms.sum(1, keepdim=True)
        return white, distances, terms / total, (total.log() + peak)[:, 0]


def _pick(components: Tensor, index: Tensor) -> Tensor:
    """(H, K, q, m) → (H, q, m)."""
    return components.gather(1, index[:, :, None].expand(-1, -1, components.shape[2], -1))[:, 0]
