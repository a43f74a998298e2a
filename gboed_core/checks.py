"""Argument checks, so that bad input fails early and by name."""

import math
from numbers import Real

import numpy as np
import torch
from torch import Tensor


class NotFiniteError(ValueError):
    """A computation gave NaN or infinity. Such terms are never dropped."""


def positive(name: str, value: object) -> None:
    """Refuse anything but a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above zero, not {value!r}")


def count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int. Whole floats such as 1e4 are accepted."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if float(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value!r}")
    return int(float(value))


def one_of(name: str, value: object, *options: object) -> None:
    """Refuse a value that is not among the options."""
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def numbers(name: str, values: object) -> Tensor:
    """Copy a number, list, array, tensor or pandas column to a finite float64 tensor."""
    if isinstance(values, Tensor):
        result = values.detach().to(torch.float64, copy=True)
    else:
        try:
            result = torch.from_numpy(np.array(values, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers, in rows of one length: {error}") from None
    bad = (~torch.atleast_1d(result).isfinite()).nonzero()
    if len(bad):
        raise ValueError(f"{name}[{int(bad[0, 0])}] is blank or not finite")
    return result


def rows(name: str, values: object, width: int) -> Tensor:
    """Read n ≥ 1 points of `width` coordinates as shape (n, width).

    A flat sequence is n points when `width` is 1, and a single point otherwise.
    """
    result = numbers(name, values)
    if result.numel() == 0:
        raise ValueError(f"{name} is empty: give at least one")
    shape = tuple(result.shape)
    if result.ndim < 2:
        result = result.reshape(-1, 1) if width == 1 else result.reshape(1, -1)
    if result.ndim != 2 or result.shape[1] != width:
        raise ValueError(f"{name} must have shape (n, {width}), not {shape}")
    return result
