"""Schedules for the IMQ kernel's c (the paper's Section 3.4). Experiments count from 1."""

import math
from dataclasses import dataclass

from gboed_core import checks


@dataclass(frozen=True)
class ExponentialDecay:
    """c(i) = q₁ exp(−b (i − 1)) + q₂ at experiment i, for `WeightedScoreMatching` (Section 3.4).

    Parameters
    ----------
    b : float
        The rate of decay.
    q1, q2 : float
        c starts at q₁ + q₂ and falls towards q₂.

    Raises
    ------
    ValueError
        If an argument is not above zero.

    Examples
    --------
    >>> c = gb.ExponentialDecay(b=0.4)
    >>> c(1), round(c(10), 2)
    (10.0, 1.25)
    """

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
    """A schedule for the c of `WeightedScoreMatching` that falls in equal steps.

    Parameters
    ----------
    steps : int
        The experiment at which c reaches q₂. It then stays there.
    q1, q2 : float
        c starts at q₁ + q₂.

    Raises
    ------
    ValueError
        If `steps` is below 2, or q₁ or q₂ is not above zero.

    Examples
    --------
    >>> c = gb.LinearDecay(steps=3)
    >>> [c(i) for i in (1, 2, 3, 4)]
    [10.0, 5.5, 1.0, 1.0]
    """

    steps: int = 10
    q1: float = 9.0
    q2: float = 1.0

    def __post_init__(self) -> None:
        checks.count("steps", self.steps, least=2)
        checks.positive("q1", self.q1)
        checks.positive("q2", self.q2)

    def __call__(self, step: int) -> float:
        return self.q1 * max(0.0, 1 - (step - 1) / (self.steps - 1)) + self.q2
