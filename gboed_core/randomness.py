"""Randomness as an argument.

A `Random` is a named stream, or a batch of them with one stream a replication. Streams with equal
names give equal numbers, which is how methods share their noise within a replication. Nothing here
reads or changes the caller's global random state.
"""

from __future__ import annotations

import hashlib
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

GLOBAL_STATE = threading.RLock()
"""Held while a setting that all threads share is changed and put back: torch's generator and its
validation of distributions, Pyro's stack of handlers, or the warnings filters."""


@dataclass(frozen=True)
class Random:
    """A named stream of random numbers. Streams with the same name give the same numbers.

    Successive draws advance the stream; `child`, `select` and `to` start afresh.

    Parameters
    ----------
    name : int or str
        The seed.
    replications : sequence of int, optional
        Every draw then gains a leading axis, whose row r depends on `name` and `replications[r]`.
    dtype : torch.dtype
        The precision of the draws, and of whatever is computed from them.
    tabulated : bool
        Make large arrays of normal draws by a faster method.

    Examples
    --------
    >>> from gboed_core.randomness import Random
    >>> torch.equal(Random(0).normal(3), Random(0).normal(3))
    True
    >>> rng = Random(0).child("faults")
    >>> rng.uniform(2, 3).shape, rng.integers(6, 4).shape
    (torch.Size([2, 3]), torch.Size([4]))
    >>> with rng.seeding_torch():
    ...     count = torch.distributions.Poisson(3.0).sample()
    """

    name: int | str
    replications: Sequence[int] | None = None
    dtype: torch.dtype = torch.float64
    tabulated: bool = False

    def child(self, *names: int | str) -> Random:
        """An independent stream for one purpose.

        Parameters
        ----------
        *names : int or str
            The purpose, as in `child("fit", step)`.

        Returns
        -------
        Random
            The same stream for the same names, whatever has been drawn from this one.
        """
        return replace(self, name="/".join(map(str, (self.name, *names))))

    def select(self, row: int) -> Random:
        """The stream of one row of a batch, without the leading axis."""
        if self.replications is None:
            return replace(self)
        return replace(self, name=f"{self.name}#{self.replications[row]}", replications=None)

    def to(self, dtype: torch.dtype) -> Random:
        """The same numbers in another precision."""
        return replace(self, dtype=dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return () if self.replications is None else (len(self.replications),)

    def uniform(self, *shape: int) -> Tensor:
        """Uniform draws inside (0, 1).

        Parameters
        ----------
        *shape : int
            The size of each axis.

        Returns
        -------
        Tensor
            Of that shape, after any axis of replications.
        """
        bits = self._bits(math.prod(shape)) >> 9
        return self._tensor((bits.astype(np.float32) + 0.5) * 2.0**-23, shape)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal draws, by the Box–Muller transform on whole arrays.

        The radius has 31 random bits, so draws reach 6.6 sds, and the angle has 16.

        Parameters
        ----------
        *shape : int
            The size of each axis.

        Returns
        -------
        Tensor
            Of that shape, after any axis of replications.
        """
        if self.tabulated and math.prod(shape) >= 1000:
            rows = [_looked_up(generator, math.prod(shape)) for generator in self._generators]
            return self._tensor(np.stack(rows) if len(rows) > 1 else rows[0], shape)
        half = (math.prod(shape) + 1) // 2
        bits = self._bits(half + (half + 1) // 2)
        radius = bits[:, :half].view(np.int32).astype(np.float32)
        np.abs(radius, out=radius)
        radius += 0.5
        radius *= 2.0**-31
        np.log(radius, out=radius)
        radius *= -2
        np.sqrt(radius, out=radius)
        angle = bits[:, half:].view(np.int16)[:, :half].astype(np.float32)
        angle *= math.pi * 2.0**-15
        draws = np.empty((len(bits), 2 * half), np.float32)
        for wave, part in ((np.cos, draws[:, :half]), (np.sin, draws[:, half:])):
            wave(angle, out=part)
            part *= radius
        return self._tensor(draws[:, : math.prod(shape)], shape)

    def integers(self, high: int, *shape: int) -> Tensor:
        """Uniform draws from 0, …, high − 1.

        Parameters
        ----------
        high : int
            The number of possible values.
        *shape : int
            The size of each axis.

        Returns
        -------
        Tensor
            Of that shape, after any axis of replications.
        """
        draws = (self._bits(math.prod(shape)).astype(np.int64) * high) >> 32
        return torch.from_numpy(draws).reshape((*self.batch_shape, *shape))

    @contextmanager
    def seeding_torch(self) -> Iterator[None]:
        """A context in which torch and Pyro distributions sample from this stream.

        Yields
        ------
        None
            Torch's own random state is restored afterwards.
        """
        with GLOBAL_STATE, torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(self._generators[0].random_raw()))
            yield

    @cached_property
    def _generators(self) -> list[np.random.SFC64]:
        names = [str(self.select(row).name) for row in range(math.prod(self.batch_shape))]
        digests = [hashlib.blake2b(name.encode(), digest_size=16).digest() for name in names]
        return [np.random.SFC64(int.from_bytes(digest, "little")) for digest in digests]

    def _bits(self, n: int) -> np.ndarray:
        raw = [generator.random_raw((n + 1) // 2) for generator in self._generators]
        return (np.stack(raw) if len(raw) > 1 else raw[0][None]).view(np.uint32)[:, :n]

    def _tensor(self, draws: np.ndarray, shape: tuple[int, ...]) -> Tensor:
        return torch.from_numpy(draws).reshape((*self.batch_shape, *shape)).to(self.dtype)


_BINS, _TAIL = 2**14, 16


def _looked_up(generator: np.random.SFC64, n: int) -> np.ndarray:
    """Normal draws from a table of `_BINS` quantiles. Drawing is the estimator's largest cost.

    The `_TAIL` outermost bins, beyond 3.3 sds on either side, hold no value: importance weights
    hang on such draws, so each is drawn exactly.
    """
    index = generator.random_raw((n + 3) // 4).view(np.uint16)[:n] >> 2
    draws, far = _quantiles().take(index, mode="wrap"), np.flatnonzero(index < _TAIL)
    share = (generator.random_raw(len(far)).view(np.int64) + 0.5) * (2.0**-64 * _TAIL / _BINS)
    draws[far] = np.copysign(torch.special.ndtri(torch.from_numpy(np.abs(share))).numpy(), share)
    return draws


@cache
def _quantiles() -> np.ndarray:
    middles = (torch.arange(_BINS, dtype=torch.float64) + 0.5) / _BINS
    return torch.special.ndtri(middles).roll(_TAIL // 2).float().numpy()
