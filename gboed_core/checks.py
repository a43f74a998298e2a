"""Argument checks, so that bad input fails early and by name.

Every array that a user passes comes in through `numbers`, and every table through `table`. Neither
drops what a value carries beside its digits: a unit, a mask or a label is honoured, or refused.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from datetime import date, time, timedelta
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

Names = tuple[str, ...] | None
"""The names of a table's columns, if it has any."""


class NotFiniteError(ValueError):
    """A computation gave NaN or infinity. Such terms are never dropped."""


def _real(value: object) -> float:
    plain = not isinstance(value, bool | np.timedelta64)
    return float(value) if isinstance(value, Real) and plain else math.nan


def positive(name: str, value: object) -> None:
    """Refuse anything but a finite number above zero."""
    if not 0 < _real(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above zero, not {value!r}")


def count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int. Whole floats such as 1e4 are accepted."""
    if not _real(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if _real(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value!r}")
    return int(_real(value))


def one_of(name: str, value: object, *options: object) -> None:
    """Refuse a value that is not among the options."""
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def numbers(name: str, values: object) -> Tensor:
    """Copy a number, list, array, tensor or pandas column to a finite float64 tensor."""
    if type(values) is Tensor and not values.is_complex():
        result = values.detach().to_dense().to(torch.float64, copy=True)
    else:
        try:
            result = torch.from_numpy(np.array(_bare(values), dtype=np.float64))
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{name} must hold numbers, in rows of one length: {error}") from None
    bad = (~torch.atleast_1d(result).isfinite()).nonzero()
    if len(bad):
        raise ValueError(f"{name}[{int(bad[0, 0])}] is blank or not finite, or is masked")
    return result


def _bare(x: Any) -> Any:
    """x with NaN where it is masked. Anything else that a cast to float would drop is an error."""
    if type(x) in (float, int, str) or x is None:
        return x
    if isinstance(x, list | tuple | deque):
        return [_bare(item) for item in x]
    if isinstance(x, Tensor):
        x = x.to_tensor(math.nan) if isinstance(x, MaskedTensor) else x
        x = x.detach().cpu().to(torch.complex128 if x.is_complex() else torch.float64)
    kind = getattr(getattr(x, "dtype", None), "kind", None)
    timed = isinstance(x, date | time | timedelta) or kind in ("m", "M")
    holder = getattr(x, "dtype", None) if hasattr(x, "iloc") else x
    unit = str(getattr(holder, "units", None) or getattr(holder, "unit", None) or "")
    if not timed and unit not in ("", "dimensionless"):
        raise ValueError(f"it carries the unit {unit!r}. Give plain numbers in the model's unit")
    array = np.asarray(x)
    if timed or array.dtype.kind in "mM":
        raise ValueError(
            "it holds dates or durations. Give plain numbers in the model's unit, "
            "as in durations / np.timedelta64(1, 'h')"
        )
    if array.dtype.names:
        raise ValueError(f"it has the named fields {array.dtype.names}: choose one")
    if np.ma.isMaskedArray(x):
        array = np.where(np.ma.getmaskarray(x), math.nan, array)
    if array.dtype.kind == "c" and array.imag.any():
        raise ValueError("it holds complex numbers. Give their real and imaginary parts apart")
    if array.dtype == object and array.ndim:
        return [_bare(item) for item in array]
    return math.nan if type(x).__name__ == "NAType" else array.real


def _columns(x: Any, point: bool) -> list[tuple[Any, Any]]:
    """Each label of a table, or of a single `point`, with its values. Empty if there are none."""
    if isinstance(x, Mapping) or hasattr(x, "_asdict"):
        return list((x if isinstance(x, Mapping) else x._asdict()).items())
    if hasattr(x, "coords") and getattr(x, "ndim", 0) in (1, 2) and not hasattr(x, "iloc"):
        return _columns(x.to_pandas(), point)  # xarray
    if hasattr(x, "iloc"):
        named = x.ndim == 2 or (point and all(isinstance(key, str) for key in x.index))
        return list(x.items()) if named and list(x.keys()) != [*range(len(x.keys()))] else []
    if hasattr(x, "levels") and None not in x.names:  # a pandas MultiIndex
        return [(key, x.get_level_values(key)) for key in x.names]
    fields = getattr(getattr(x, "dtype", None), "names", None)  # NumPy, Arrow, Polars
    return [(k, x[k]) for k in fields or getattr(x, "column_names", getattr(x, "columns", ()))]


def column_names(values: Any, point: bool = True) -> Names:
    """The labels of a table, or of a list's first labelled record. Nothing is converted."""
    columns = _columns(values, point)
    if not columns and isinstance(values, list | tuple) and any(_columns(x, point) for x in values):
        return next(filter(None, map(column_names, values)))
    return tuple(str(key) for key, _ in columns) or None


def table(name: str, values: Any, names: Names = None, point: bool = True) -> tuple[Tensor, Names]:
    """Numbers, and the labels of their last axis. Labelled columns take the order of `names`.

    With `point`, the text in a pandas column's index names coordinates and not rows.
    """
    if type(values) is Tensor:
        return numbers(name, values), None
    if hasattr(values, "coords") and hasattr(values, "dtype"):
        numbers(name, values)  # An xarray's unit is on the whole, and not on its columns.
    columns = _columns(values, point)
    if not columns:
        down = values.index if hasattr(values, "iloc") else values
        if names and (hasattr(values, "iloc") or isinstance(values, list | tuple)):
            keys = [getattr(x, "name", x) for x in down]
            if any(isinstance(key, str) and key in names for key in keys):
                raise ValueError(f"{name} has {list(names)} as its rows: make them its columns")
        if not isinstance(values, list | tuple) or not any(_columns(x, point) for x in values):
            return numbers(name, values), None
        records = []
        for i, record in enumerate(values):
            row, found = table(f"{name}[{i}]", record, names)
            records.append(row)
            names = names or found
        return numbers(name, records), names
    labels = tuple(str(key) for key, _ in columns)
    parts = [numbers(f"{name}[{key!r}]", column) for key, column in columns]
    indexes = [x.index for _, x in columns if hasattr(x, "iloc")]
    if len({x.shape for x in parts}) > 1 or not all(x.equals(indexes[0]) for x in indexes):
        raise ValueError(f"the columns {labels} of {name} differ in their length or their index")
    if names is None or labels == names:
        return torch.stack(parts, -1), labels
    return torch.stack([parts[i] for i in _order(name, labels, names)], -1), names


def _order(name: str, labels: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where each name is among the labels. An experiment's own design_1, design_2, … serve too."""
    numbered = [[f"{x}_{k + 1}" for k in range(len(names))] for x in ("design", "outcome")]
    for spell in (str, lambda text: text.strip().casefold()):
        for wanted in (names, *numbered):
            have, want = [*map(spell, labels)], [*map(spell, wanted)]
            if sorted(have) == sorted(set(want)) and len(have) == len(want):
                return [have.index(each) for each in want]
    raise ValueError(
        f"{name} has the columns {list(labels)}, but {list(names)} are expected. "
        "Give just those, or a plain array in that order"
    )


def rows(name: str, values: object, width: int, names: Names = None) -> Tensor:
    """Read n ≥ 1 points of `width` coordinates as shape (n, width), in the order of `names`.

    A flat sequence is n points when `width` is 1, and a single point otherwise.
    """
    result, labels = table(name, values, names if width > 1 else None, point=width > 1)
    if labels and len(labels) != width:
        raise ValueError(f"{name} must have shape (n, {width}), but has the columns {list(labels)}")
    if result.numel() == 0:
        raise ValueError(f"{name} is empty: give at least one")
    shape = tuple(result.shape)
    if result.ndim < 2:
        result = result.reshape(-1, 1) if width == 1 else result.reshape(1, -1)
    if result.ndim != 2 or result.shape[1] != width:
        raise ValueError(f"{name} must have shape (n, {width}), not {shape}")
    return result
