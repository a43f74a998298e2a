"""A change of coordinates in which a thin, curved ridge of particles is nearly straight.

A step along a straight line soon leaves such a ridge, so Metropolis moves crawl. Here the narrow
principal components are regressed on polynomials in the wide ones, and replaced by their residuals.
That is a shear, so its Jacobian is constant, and it is undone by adding the polynomials back.
"""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

DEGREES = 5, 4, 3, 2
"""Of the polynomials in the widest component, the widest two, and so on."""


class _Shear(NamedTuple):
    """A `rotation` (H, q, q), the sds of the k widest components, and a regression on those."""

    rotation: Tensor
    sd: Tensor
    coefficients: Tensor

    def bend(self, x: Tensor) -> Tensor:
        return self.coefficients @ _monomials(x[:, : self.sd.shape[1]] / self.sd)


class Straightening:
    """Fitted to each of H sets of `points` (H, q, m). A shear that narrows them little is left out.

    With no shear, or if it is not `wanted`, it changes nothing.
    """

    def __init__(self, points: Tensor, wanted: bool = True) -> None:
        self.shears: list[_Shear] = []
        if not wanted:
            return
        h, q, m = points.shape
        self.centre, self.sd = points.mean(2, keepdim=True), points.std(2, keepdim=True) + 1e-100
        x, done = (points - self.centre) / self.sd, 0
        for k in range(1, min(q, len(DEGREES) + 1)):
            if m < 5 * (terms := len(_powers(k))) + q:
                break
            rotation = torch.eye(q, dtype=x.dtype).repeat(h, 1, 1)
            rotation[:, done:, done:] = torch.linalg.svd(_root(x[:, done:])).Vh
            turned = rotation @ x
            sd = turned[:, :k].std(2, keepdim=True) + 1e-100
            root = _root(torch.cat([_monomials(turned[:, :k] / sd), turned[:, k:]], 1))
            fitted = torch.linalg.solve_triangular(
                root[:, :terms, :terms], root[:, :terms, terms:], upper=True
            )
            narrowing = _log_volume(_root(turned)[:, k:, k:]) - _log_volume(root[:, terms:, terms:])
            if narrowing > 0.3 + 2 * (q - k) * terms / m:  # Chance gives a quarter of the last.
                coefficients = torch.cat([fitted.new_zeros(h, k, terms), fitted.mT], 1)
                self.shears.append(_Shear(rotation, sd, coefficients))
                x, done = turned - self.shears[-1].bend(turned), k

    def __call__(self, x: Tensor) -> Tensor:
        if self.shears:
            x = (x - self.centre) / self.sd
        for shear in self.shears:
            x = shear.rotation @ x
            x = x - shear.bend(x)
        return x

    def inverse(self, x: Tensor) -> Tensor:
        for shear in reversed(self.shears):
            x = shear.rotation.mT @ (x + shear.bend(x))
        return x * self.sd + self.centre if self.shears else x

    def log_jacobian(self) -> Tensor | float:
        """Of the forward map, (H, 1)."""
        return -self.sd.log().sum(1) if self.shears else 0.0


def _monomials(x: Tensor) -> Tensor:
    """(H, k, n) → (H, terms, n). They level off far from the points that they were fitted to."""
    factors = torch.cat([torch.ones_like(x[:, :1]), x.clamp(-6, 6)], 1)
    first, *others = _powers(x.shape[1]).T
    product = factors.index_select(1, first)
    for index in others:
        product *= factors.index_select(1, index)
    return product


@cache
def _powers(k: int) -> Tensor:
    """Each monomial in k variables as the list of its factors, with 0 for a factor of one."""
    return torch.tensor([*combinations_with_replacement(range(k + 1), DEGREES[k - 1])])


def _root(rows: Tensor) -> Tensor:
    """An upper triangular R (H, k, k) of full rank, with RᵀR the Gram matrix of the rows."""
    floor = 1e-12 * torch.eye(rows.shape[1], dtype=rows.dtype).expand(len(rows), -1, -1)
    return torch.linalg.qr(torch.cat([rows, floor], 2).mT, mode="r").R


def _log_volume(root: Tensor) -> Tensor:
    return root.diagonal(dim1=1, dim2=2).abs().log().sum(1).mean()
