"""What every file format is read into, and how a cell reads as a name or as a number."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from datetime import date, time, timedelta
from types import MappingProxyType
from typing import Any, NamedTuple

SPACES = " ", "  "
"""The delimiters that stand for any run of spaces, and for a run of two or more."""
UNREAD = "=…"
"""Stands for a formula whose text cannot be had, such as one filled down in an xls workbook."""

_TYPOGRAPHY = str.maketrans("−–－．，０１２３４５６７８９", "---.,0123456789", "\u200b")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?"
        r"([eE][+-]?\d+|D[+-]\d\d)?"  # Fortran writes a double's exponent with D
    )
    for mark, other in (".,", ",.")
}
_COMMENT = re.compile(r"(?!#(N/A|[A-Z/0]+[!?]))([#%!;*@]+|//+)\s*")


class Look(NamedTuple):
    """What a workbook says of a cell beside its value."""

    unit: str = ""  # what its number format adds to the digits, such as "%" or "mg"
    formula: str = ""
    struck: bool = False


class Row(NamedTuple):
    """A row's number as an editor shows it, and its cells. A blank cell is an empty string."""

    number: int
    cells: list[Any]
    line: str = ""  # in a text file, as it was written
    hidden: bool = False
    looks: Mapping[int, Look] = MappingProxyType({})

    def cell(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""

    def look(self, column: int) -> Look:
        return self.looks.get(column, Look())


class Sheet(NamedTuple):
    """One reading of a file: a worksheet with its name, or text split at a delimiter."""

    rows: Iterator[Row]
    name: str | None = None
    delimiter: str | None = None
    calculated: bool = False  # whether the file vouches for the values of its formulas

    def where(self, row: Row) -> str:
        return (
            f"row {row.number}" if self.name is None else f"sheet {self.name!r}, row {row.number}"
        )


def plain(cell: object) -> str:
    """Text without its case, its spaces, or the invisible marks that pasting leaves behind."""
    text = "".join(unicodedata.normalize("NFKC", str(cell)).casefold().split())
    if text.isprintable():
        return text
    return text.translate({ord(x): None for x in set(text) if unicodedata.category(x) == "Cf"})


def uncommented(row: Row, delimiter: str | None) -> Row | None:
    """The row without the mark that makes it a comment, or None if it has none."""
    mark = _COMMENT.match(row.cells[0]) if isinstance(row.cells[0], str) else None
    if not mark:
        return None
    first = row.cells[0][mark.end() :]
    return row._replace(cells=[first] * bool(first or delimiter not in SPACES) + row.cells[1:])


def readings(cell: object) -> dict[str, float]:
    """The finite value of a cell under each decimal mark that makes it a number."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return dict.fromkeys(".,", float(cell)) if abs(cell) < 1e308 else {}
    text = " ".join(str(cell).split()).translate(_TYPOGRAPHY)
    values = {
        mark: float(re.sub(f"[{other} '’]", "", text).replace(",", ".").replace("D", "e"))
        for mark, other in (".,", ",.")
        if _NUMBER[mark].fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def fault(cell: object) -> str:
    """Why a cell has no readings."""
    if cell == "":
        return "the cell is blank"
    problem = f"{str(cell)[:40]!r} is not a finite number"
    if isinstance(cell, date | time | timedelta):
        return f"{problem}, but has the format of a date or a time"
    if str(cell).startswith(("=", "of:=")):
        return f"{problem}, but a formula with no value: calculate it in a spreadsheet"
    return problem


def numbers(cells: dict[str, object], decimal: str | None, delimiter: str | None) -> list[float]:
    """Cells that all have readings, each under the words for its place, by one decimal mark."""
    options = {where: readings(cell) for where, cell in cells.items()}
    mark, reason = decimal, f"decimal={decimal!r}"
    for where, reading in options.items():
        cell = str(cells[where])[:40]
        if mark is None and len(reading) == 1:
            mark, reason = next(iter(reading)), f"{cell!r} in {where}"
        if mark is not None and mark not in reading:
            raise ValueError(f"{where}: the decimal mark of {cell!r} conflicts with {reason}")
    mark = mark or ("." if delimiter == "," else None)
    # 1,234 among decimal points may be a slip, unless a number such as 1,234.5 shows the habit.
    settled = decimal or any("." in str(cell) and "," in str(cell) for cell in cells.values())
    for where, reading in options.items():
        if len(set(reading.values())) > 1 and not (mark and (settled or mark in str(cells[where]))):
            raise ValueError(
                f"{where}: {cells[where]!r} could be {reading['.']:g} or {reading[',']:g}. "
                "Say which with decimal='.' or decimal=','"
            )
    return [reading[mark or "."] for reading in options.values()]
