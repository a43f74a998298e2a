"""Design spaces: a box, or a list of candidates. Designs have shape (n, dim)."""

import torch
from torch import Tensor

from gboed_core import checks
from gboed_core.randomness import Random


class Box:
    """The design space of every ξ with low ≤ ξ ≤ high.

    Parameters
    ----------
    low, high : float, array_like or dict
        One number for each coordinate. Labels, as in a dict, give the coordinates their names.

    Attributes
    ----------
    dim : int
        The number of coordinates.
    names : tuple of str or None
        Their names, if they have any.

    Raises
    ------
    ValueError
        Unless the bounds are finite, with low < high in each coordinate.

    Examples
    --------
    >>> from gboed_core.randomness import Random
    >>> box = gb.Box({"temp": 20, "ph": 5}, {"temp": 40, "ph": 8})
    >>> box.names, box.sample(3, Random(0)).shape
    (('temp', 'ph'), torch.Size([3, 2]))
    >>> box.grid(2).tolist()
    [[20.0, 5.0], [20.0, 8.0], [40.0, 5.0], [40.0, 8.0]]
    """

    def __init__(self, low: object, high: object) -> None:
        lows, names = checks.table("low", low)
        highs, others = checks.table("high", high, names)
        self.low, self.high, self.names = lows.reshape(-1), highs.reshape(-1), names or others
        self.dim = len(self.low)
        if self.dim == 0 or self.dim != len(self.high) or not (self.low < self.high).all():
            raise ValueError(f"bounds need low < high in each coordinate, not {low!r} and {high!r}")

    def sample(self, n: int, rng: Random) -> Tensor:
        """Draw designs uniformly.

        Parameters
        ----------
        n : int
            The number of designs.
        rng : Random
            The source of random numbers.

        Returns
        -------
        Tensor
            Of shape (n, dim).

        Raises
        ------
        ValueError
            If `n` is not a whole number above zero.
        """
        low, width = self.low.to(rng.dtype), (self.high - self.low).to(rng.dtype)
        return (rng.uniform(self.dim, checks.count("n", n)) * width[:, None] + low[:, None]).mT

    def grid(self, n: int) -> Tensor:
        """Evenly spaced designs.

        Parameters
        ----------
        n : int
            The number of values of each coordinate, both ends included.

        Returns
        -------
        Tensor
            Of shape (n ** dim, dim).

        Raises
        ------
        ValueError
            If that is over ten million designs.

        Raises
        ------
        ValueError
            If `n` is not a whole number above zero.
        """
        if n**self.dim > 10**7:
            raise ValueError(f"a grid of {n} values in {self.dim} dimensions is too large")
        ends = zip(self.low.tolist(), self.high.tolist(), strict=True)
        axes = [torch.linspace(*end, checks.count("n", n), dtype=torch.float64) for end in ends]
        return torch.cartesian_prod(*axes).reshape(-1, self.dim)

    def __repr__(self) -> str:
        return f"Box({self.low.tolist()}, {self.high.tolist()})"


class Candidates:
    """A design space that is a finite list.

    Parameters
    ----------
    designs : array_like or table
        Of shape (n,) or (n, dim). A table's columns give the coordinates their names.

    Attributes
    ----------
    dim : int
        The number of coordinates.
    names : tuple of str or None
        Their names, if they have any.

    Raises
    ------
    ValueError
        If there are no designs, or a value is not a finite number.

    Examples
    --------
    >>> from gboed_core.randomness import Random
    >>> doses = gb.Candidates([1, 10, 100])
    >>> doses.grid(2).tolist(), doses.sample(5, Random(0)).shape
    ([[1.0], [10.0], [100.0]], torch.Size([5, 1]))
    """

    def __init__(self, designs: object) -> None:
        values, self.names = checks.table("designs", designs, point=False)
        values = torch.atleast_2d(values) if self.names else values
        self.dim = values.shape[-1] if values.ndim > 1 else 1
        self.designs = checks.rows("designs", values, self.dim)

    def sample(self, n: int, rng: Random) -> Tensor:
        """Draw candidates, with replacement.

        Parameters
        ----------
        n : int
            The number of designs.
        rng : Random
            The source of random numbers.

        Returns
        -------
        Tensor
            Of shape (n, dim).
        """
        return self.designs[rng.integers(len(self.designs), n)]

    def grid(self, n: int) -> Tensor:
        """All the candidates.

        Parameters
        ----------
        n : int
            Ignored. It is here so that a search can treat candidates like a `Box`.

        Returns
        -------
        Tensor
            With a row for each candidate.
        """
        return self.designs

    def __repr__(self) -> str:
        return f"Candidates({self.designs.tolist()})"


Space = Box | Candidates
