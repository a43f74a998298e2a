"""The state of a tempered SMC sampler: its particles, with the log densities at each."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

LOG_ZERO = -1e30
"""The log of zero density, kept finite so that arithmetic on it gives no NaN."""


class SMCState(NamedTuple):
    """n equally weighted `points` (..., q, n), and two logs at each of them (..., n).

    The sampler's target at the power λ has the log density `log_base` + λ · `log_increment`. In a
    fit from the prior, `log_base` is the log prior and `log_increment` is −ω Σ ℓ.
    """

    points: Tensor
    log_base: Tensor
    log_increment: Tensor

    @staticmethod
    def of(points: Tensor, log_base: Tensor, log_increment: Tensor) -> SMCState:
        """A point at which a log is not finite, as where a model overflows, gets zero density."""
        logs = (x.nan_to_num(LOG_ZERO, LOG_ZERO, LOG_ZERO) for x in (log_base, log_increment))
        return SMCState(points, *logs)

    @property
    def size(self) -> int:
        return self.points.shape[-1]

    def log_density(self, power: float = 1.0) -> Tensor:
        return self.log_base + power * self.log_increment

    def log_ratio(self, other: SMCState, power: Tensor | float) -> Tensor:
        """The log density at each particle, less that at the same particle of `other`."""
        return self.log_base - other.log_base + power * (self.log_increment - other.log_increment)

    def take(self, index: Tensor) -> SMCState:
        """The particles at `index` (..., m)."""
        columns = index.unsqueeze(-2).expand(*self.points.shape[:-1], -1)
        return SMCState(
            self.points.gather(-1, columns),
            self.log_base.gather(-1, index),
            self.log_increment.gather(-1, index),
        )

    def where(self, condition: Tensor, other: SMCState) -> SMCState:
        """These particles where `condition` (..., n) holds, and those of `other` elsewhere."""
        return SMCState(
            self.points.where(condition.unsqueeze(-2), other.points),
            self.log_base.where(condition, other.log_base),
            self.log_increment.where(condition, other.log_increment),
        )
