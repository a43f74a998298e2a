"""The labels on what an experiment is told: the names of columns, and the index of rows."""

import re
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from gboed_core import checks
from gboed_core.checks import Names
from gboed_core.spaces import Candidates

_OUR_OWN = re.compile(r"(design|outcome)(_\d+)?")


def warn_of_range(name: str, designs: object, stacklevel: int = 3) -> None:
    """Other libraries take bounds as (low, high), or as one such pair a factor."""

    def pair(x: object) -> bool:
        ends: Any = x if type(x) is tuple and len(x) == 2 else (None, None)
        return all(isinstance(end, Real) for end in ends) and bool(ends[0] < ends[1])

    parts = list(designs.values()) if isinstance(designs, Mapping) else designs
    few = isinstance(parts, list | tuple) and 0 < len(parts) <= 4 and all(map(pair, parts))
    if few or pair(designs):
        warnings.warn(
            f"{name}={designs!r} is taken as a list of candidates, with nothing between them. For "
            "a range, give the model gb.Box(low, high). For just these, give gb.Candidates(...)",
            stacklevel=stacklevel,
        )


def listed(candidates: object) -> object:
    """`Candidates` as a table again. Anything else is left as it is."""
    if not isinstance(candidates, Candidates):
        return candidates
    if candidates.names is None or len(set(candidates.names)) < candidates.dim:
        return candidates.designs
    return dict(zip(candidates.names, candidates.designs.T, strict=True))


def read(
    name: str, values: object, width: int, known: Names, begun: bool = False
) -> tuple[Tensor, Names]:
    """Rows (n, width) in the order of the `known` names, and the names to go on with.

    `begun` says that there are observations already, whose order new names cannot vouch for.
    """
    _, found = checks.table(name, values, point=width > 1)
    found = found or (_column_name(values) if width == 1 else None)
    if found and all(map(_OUR_OWN.fullmatch, found)):  # from `history` or `predict`
        return checks.rows(name, values, width, known or _numbered(found)), known
    result = checks.rows(name, values, width, known)
    if found and known and width == 1 and found[0].casefold() != known[0].casefold():
        message = f"{name} is the column {found[0]!r}, but was {known[0]!r} before: check its unit"
        warnings.warn(message, stacklevel=3)
    if found and not known and width > 1 and begun:
        warnings.warn(
            f"the earlier {name} had no names, so the columns {list(found)} are taken in the order "
            "given: check that it is the same",
            stacklevel=3,
        )
    return result, known or found


def _column_name(values: Any) -> Names:
    """The name of a Series or an index. A row taken from a table is named for the row instead."""
    name = getattr(values, "name", None)
    row = hasattr(values, "iloc") and len(values) == 1 and isinstance(values.index[0], str)
    return (name,) if isinstance(name, str) and name and not row else None


def is_empty(values: Any) -> bool:
    """None, or a list, array or table with no rows."""
    shape = getattr(values, "shape", None) or ()
    return values is None or 0 in shape or (isinstance(values, list | tuple) and not values)


def positions(name: str, rows: object, length: int) -> list[int]:
    """Distinct row numbers, from one or several. Those below zero count from the end."""
    given: Any = list(rows) if isinstance(rows, range | set) else rows
    array = np.asarray(given.to_list() if hasattr(given, "to_list") else given).reshape(-1)
    if not len(array):
        raise ValueError(f"{name} is empty: give at least one")
    if array.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must be whole row numbers of the history, such as 3 or "
            f"history.index[history.weight < 0.5], not {rows!r}"
        )
    for row in array.tolist():
        if not -length <= row < length:
            raise ValueError(f"there is no row {row}: the history has {length}, numbered from 0")
    return sorted({row % length for row in array.tolist()})


def _numbered(names: tuple[str, ...]) -> Names:
    return tuple(sorted(names, key=lambda name: (len(name), name)))


def refuse_misaligned(designs: Any, outcomes: Any, xi: Tensor, size: int) -> None:
    """Rows are paired by position, so their pandas indexes must not say otherwise."""
    first, second = _index(designs, xi.shape[1]), _index(outcomes, size)
    if second is None:
        return
    advice = "Put them in one order, or pair them by position with .to_numpy()"
    told = [tuple(row) if len(row) > 1 else row[0] for row in xi.tolist()]
    if list(second) == told:
        return
    keyed = second.dtype.kind == "f" or None not in second.names
    if keyed and set(second) == set(told) and not (first is not None and first.equals(second)):
        raise ValueError(f"the index of outcomes holds the designs in another order. {advice}")
    if first is None or first.equals(second):
        return
    fresh = any(np.array_equal(index, np.arange(len(xi))) for index in (first, second))
    if not fresh or set(first) & set(second):
        row, pair = next(
            (i, x) for i, x in enumerate(zip(first, second, strict=True)) if x[0] != x[1]
        )
        raise ValueError(
            f"designs and outcomes have different indexes: row {row} is {pair[0]!r} in one and "
            f"{pair[1]!r} in the other. {advice}"
        )


def _index(values: Any, width: int) -> Any:
    """The labels of the rows. A single point's index names its coordinates instead."""
    if isinstance(values, dict) and values:
        return _index(next(iter(values.values())), 1)
    if hasattr(values, "coords") and hasattr(values, "to_pandas") and np.ndim(values) in (1, 2):
        values = values.to_pandas()
    return values.index if hasattr(values, "iloc") and (values.ndim > 1 or width == 1) else None
