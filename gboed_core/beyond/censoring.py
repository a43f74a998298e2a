"""Censored observations, of which it is known only that they lie below a limit, or above one.

Each contributes the probability of that side in place of a density (Tobin, 1958; Beal, 2001).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal, constraints

from gboed_core.beyond.moments import to_line
from gboed_core.losses import Loss

ByCase = Callable[[Loss, Distribution, Tensor], Tensor]
"""Gives −ω ℓ in each of a loss's cases, (C, t, n), from an outcome with batch shape (1, t, n)."""

_REACH, _STEP = 14.0, 0.005
"""Tail probabilities are tabulated at z = sinh(v), for v from −_REACH to _REACH."""


class Censored(Distribution):
    """An `uncensored` outcome, whose y is a limit wherever `side` is −1 (below) or 1 (above)."""

    def __init__(self, uncensored: Distribution, side: Tensor) -> None:
        assert isinstance(uncensored, Normal | LogNormal)
        self.uncensored, self.side = uncensored, side
        super().__init__(uncensored.batch_shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.uncensored.mean

    @property
    def variance(self) -> Tensor:
        return self.uncensored.variance

    @property
    def support(self) -> constraints.Constraint | None:
        return self.uncensored.support

    def standardised(self, y: Tensor) -> Tensor:
        return (to_line(self.uncensored, y)[0] - self.uncensored.loc) / self.uncensored.scale

    def log_prob(self, value: Tensor) -> Tensor:
        beyond = torch.special.log_ndtr(-self.side * self.standardised(value))
        return self.uncensored.log_prob(value).where(self.side == 0, beyond)


def by_case(uncensored: ByCase, loss: Loss, outcome: Censored, y: Tensor) -> Tensor:
    """As `uncensored` gives it, but with each case's density integrated beyond the limits.

    The density of every case must depend on y only through its distance from the mean in sds.
    """
    each, rows = uncensored(loss, outcome.uncensored, y), outcome.side.flatten() != 0
    z, above = outcome.standardised(y)[0, rows], outcome.side[0, rows] > 0
    table = _log_tails(uncensored, replace(loss, omega=1.0))
    place = (z.nan_to_num().asinh().clamp(2 * _STEP - _REACH, _REACH - 2 * _STEP) + _REACH) / _STEP
    left, right = (table[:, above.long(), place.long() + k] for k in (0, 1))
    found = loss.omega * left.lerp(right, place.frac().double())
    each[:, rows] = found.where(~z.isnan(), torch.nan).to(each.dtype)
    return each


@lru_cache(maxsize=8)
def _log_tails(uncensored: ByCase, loss: Loss) -> Tensor:
    """log P(Z < z) and log P(Z > z) in each case, on the grid: (C, 2, points)."""
    z = torch.linspace(-_REACH, _REACH, round(2 * _REACH / _STEP) + 1, dtype=torch.float64).sinh()
    standard = Normal(z.new_zeros(1, len(z), 1), z.new_ones(()))
    log_density = uncensored(loss, standard, z[None, :, None])[..., 0]
    # Between two points the log density is taken to be linear, which holds far into a tail.
    higher = log_density[:, 1:].maximum(log_density[:, :-1])
    fall = log_density.diff().abs().clamp_min(1e-9)
    log_mass = higher + (z.diff() * -(-fall).expm1() / fall).log()
    below, above = log_mass.logcumsumexp(1), log_mass.flip(1).logcumsumexp(1).flip(1)
    ends = [torch.cat([below[:, :1], below], 1), torch.cat([above, above[:, -1:]], 1)]
    return torch.stack(ends, 1)
