"""Design spaces: a box, or a list of candidates. Designs have shape (n, dim)."""

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core.randomness import Random


class Box:
    """Every design with low ≤ ξ ≤ high. The bounds are numbers, or one number a coordinate.

    Bounds with labels, such as {"temp": 20, "ph": 5}, give the coordinates their `names`.
    """

    def __init__(self, low: object, high: object) -> None:
        lows, names = checks.table("low", low)
        highs, others = checks.table("high", high, names)
        self.low, self.high, self.names = lows.reshape(-1), highs.reshape(-1), names or others
        self.dim = len(self.low)
        if self.dim == 0 or self.dim != len(self.high) or not (self.low < self.high).all():
            raise ValueError(f"bounds need low < high in each coordinate, not {low!r} and {high!r}")

    def sample(self, n: int, rng: Random) -> Tensor:
        """n uniform designs."""
        low, width = self.low.to(rng.dtype), (self.high - self.low).to(rng.dtype)
        return (rng.uniform(self.dim, n) * width[:, None] + low[:, None]).mT

    def grid(self, n: int) -> Tensor:
        """n evenly spaced values of each coordinate, ends included: n ** dim designs."""
        if n**self.dim > 10**7:
            raise ValueError(f"a grid of {n} values in {self.dim} dimensions is too large")
        ends = zip(self.low.tolist(), self.high.tolist(), strict=True)
        axes = [torch.linspace(low, high, n, dtype=torch.float64) for low, high in ends]
        return torch.cartesian_prod(*axes).reshape(-1, self.dim)

    def __repr__(self) -> str:
        return f"Box({self.low.tolist()}, {self.high.tolist()})"


class Candidates:
    """A finite list of designs, of shape (n,) or (n, dim). A table's columns give `names`."""

    def __init__(self, designs: object) -> None:
        values, self.names = checks.table("designs", designs, point=False)
        values = torch.atleast_2d(values) if self.names else values
        self.dim = values.shape[-1] if values.ndim > 1 else 1
        self.designs = checks.rows("designs", values, self.dim)

    def sample(self, n: int, rng: Random) -> Tensor:
        """n candidates, drawn with replacement."""
        return self.designs[rng.integers(len(self.designs), n)]

    def grid(self, n: int) -> Tensor:
        """All the candidates, whatever n is."""
        return self.designs

    def __repr__(self) -> str:
        return f"Candidates({self.designs.tolist()})"


Space = Box | Candidates
