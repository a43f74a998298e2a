"""Schedules for the IMQ kernel's c (the paper's Section 3.4). Experiments count from 1."""

import math
from dataclasses import dataclass

from gboed_core import checks


@dataclass(frozen=True)
class ExponentialDecay:
    """c(i) = q₁ exp(−b (i − 1)) + q₂."""

    b: float = 0.04
    q1: float = 9.0
    q2: float = 1.0

    def __post_init__(self) -> None:
        for name in ("b", "q1", "q2"):
            checks.positive(name, getattr(self, name))

    def __call__(self, step: int) -> float:
        return self.q1 * math.exp(-self.b * (step - 1)) + self.q2


@dataclass(frozen=True)
class LinearDecay:
    """c falls in equal steps from q₁ + q₂ to q₂ at experiment `steps`, and stays there."""

    steps: int = 10
    q1: float = 9.0
    q2: float = 1.0

    def __post_init__(self) -> None:
        checks.count("steps", self.steps, least=2)
        checks.positive("q1", self.q1)
        checks.positive("q2", self.q2)

    def __call__(self, step: int) -> float:
        return self.q1 * max(0.0, 1 - (step - 1) / (self.steps - 1)) + self.q2
