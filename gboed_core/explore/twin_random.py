"""Normal draws that js/estimators.js repeats, so that the page's dots are the library's."""

import math

import numpy as np
import torch
from torch import Tensor

MODULUS, MULTIPLIER = 2**31 - 1, 48271
"""Park and Miller's generator, whose products are exact in JavaScript's doubles."""


class TwinRandom:
    """As much of `Random` as `NestedMonteCarlo` uses on a Gaussian belief and outcome."""

    dtype = torch.float64

    def __init__(self) -> None:
        self._last = 20251110

    def normal(self, *shape: int) -> Tensor:
        """By Box and Muller's transform: n radii, and then n angles."""
        n, powers = math.prod(shape), np.array([MULTIPLIER], dtype=np.int64)
        while len(powers) < 2 * n:
            powers = np.append(powers, powers * powers[-1] % MODULUS)
        integers = powers[: 2 * n] * self._last % MODULUS
        self._last = int(integers[-1])
        radius, angle = torch.from_numpy(integers / MODULUS).reshape(2, *shape)
        return (-2 * radius.log()).sqrt() * (2 * math.pi * angle).cos()
