"""What an experiment is told, as a tensor with its labels: column names and the index of rows."""

import math
import re
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from gboed_core import checks
from gboed_core.checks import Names
from gboed_core.spaces import Candidates

_DEFAULT_NAME = re.compile(r"(design|outcome)(_\d+)?")  # as in `history` and `predict`


class Labelled(NamedTuple):
    """Points of shape (n, *shape), the names of their coordinates, and any pandas index."""

    values: Tensor
    names: Names
    row_index: Any


def convert(
    name: str, given: object, shape: tuple[int, ...], known: Names, has_history: bool = False
) -> Labelled:
    """The one conversion of designs or outcomes, each of `shape`, to the order of `known` names.

    The result has the names to go on with. With `has_history`, there are observations already,
    whose order new names cannot vouch for.
    """
    width = math.prod(shape)
    if len(shape) > 1:
        given = _one_matrix_a_row(name, given, width)
    found = checks.column_names(given, point=width > 1)
    if found and all(map(_DEFAULT_NAME.fullmatch, found)):
        numbered = tuple(sorted(found, key=lambda label: (len(label), label)))
        values, found = checks.rows(name, given, width, known or numbered), None
    else:
        values = checks.rows(name, given, width, known)
        found = found or (_series_name(given) if width == 1 else None)
    if found and known and width == 1 and found[0].casefold() != known[0].casefold():
        message = f"{name} is the column {found[0]!r}, but was {known[0]!r} before: check its unit"
        warnings.warn(message, stacklevel=3)
    if found and not known and width > 1 and has_history:
        warnings.warn(
            f"the earlier {name} had no names, so the columns {list(found)} are taken in the order "
            "given: check that it is the same",
            stacklevel=3,
        )
    return Labelled(values.reshape(-1, *shape), known or found, _index(given, width))


def _one_matrix_a_row(name: str, given: object, width: int) -> object:
    """Outcomes that are matrices, flattened. Those that are flat already keep their labels."""
    matrices = checks.numbers(name, given)
    flat = matrices.ndim < 2 or matrices.shape[1:] == (width,)
    return given if flat or matrices.numel() % width else matrices.reshape(-1, width)


def _series_name(values: Any) -> Names:
    """The name of a Series or an index. A row taken from a table is named for the row instead."""
    name = getattr(values, "name", None)
    row = hasattr(values, "iloc") and len(values) == 1 and isinstance(values.index[0], str)
    named = isinstance(name, str) and name and not _DEFAULT_NAME.fullmatch(name)
    return (str(name),) if named and not row else None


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


def as_table(candidates: object) -> object:
    """`Candidates` as a table again. Anything else is left as it is."""
    if not isinstance(candidates, Candidates):
        return candidates
    if candidates.names is None or len(set(candidates.names)) < candidates.dim:
        return candidates.designs
    return dict(zip(candidates.names, candidates.designs.T, strict=True))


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


def refuse_misaligned(designs: Labelled, outcomes: Labelled) -> None:
    """Rows are paired by position, so their pandas indexes must not say otherwise."""
    xi, first, second = designs.values, designs.row_index, outcomes.row_index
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
    default = any(np.array_equal(index, np.arange(len(xi))) for index in (first, second))
    if not default or set(first) & set(second):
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
