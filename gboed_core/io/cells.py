"""What every file format is read into, and how a cell reads as a name or as a number."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date, time, timedelta
from types import MappingProxyType
from typing import Any, NamedTuple

SPACES = " ", "  "
"""The delimiters that stand for any run of spaces, and for a run of two or more."""
UNREAD = "=…"
"""Stands for a formula whose text cannot be had, such as one filled down in an xls workbook."""

_TYPOGRAPHY = str.maketrans(
    "−–－．，０１２３４５６７８９\u00a0\u2007\u2008\u2009\u200a\u202f\u3000",
    "---.,0123456789" + " " * 7,
    "\u200b",
)
_SCRIPTS = {
    "superscript": str.maketrans("0123456789+-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"),
    "subscript": str.maketrans("0123456789+-", "₀₁₂₃₄₅₆₇₈₉₊₋"),
}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?"
        r"([eE][+-]?\d+|D[+-]\d\d)?"  # Fortran writes a double's exponent with D
    )
    for mark, other in (".,", ",.")
}
_COMMENT = re.compile(r"(?!#(N/A|[A-Z/0]+[!?]))([#%!;*@]+|//+)\s*")


class CellInfo(NamedTuple):
    """What a workbook says of a cell beside its value."""

    unit: str = ""  # what its number format adds to the digits, such as "%" or "mg"
    formula: str = ""
    struck: bool = False
    covered: bool = False  # by a merged cell
    in_hidden_column: bool = False


class TextRun(NamedTuple):
    """A stretch of a cell's text in one font."""

    text: str
    script: str | None = None  # "superscript" or "subscript"
    struck: bool = False


class Row(NamedTuple):
    """A row's number as an editor shows it, and its cells. A blank cell is an empty string."""

    number: int
    cells: list[Any]
    line: str = ""  # in a text file, as it was written
    hidden: bool = False
    infos: Mapping[int, CellInfo] = MappingProxyType({})

    def cell(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""

    def info(self, column: int) -> CellInfo:
        return self.infos.get(column, CellInfo())


class Sheet(NamedTuple):
    """A worksheet with its name, or a text file split at one delimiter."""

    rows: Iterator[Row]
    name: str | None = None
    delimiter: str | None = None
    calculated: bool = False  # whether a spreadsheet has calculated its formulas
    hidden: bool = False

    def where(self, row: Row) -> str:
        return (
            f"row {row.number}" if self.name is None else f"sheet {self.name!r}, row {row.number}"
        )


@contextmanager
def reporting_damage() -> Iterator[None]:
    """The parsers of zip, XML and xls raise errors of many types on a damaged file."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"the workbook is damaged: {error}") from None


def workbook_cell(value: Any, info: CellInfo) -> tuple[Any, CellInfo]:
    """A cell as the sheet shows it. A list of `TextRun`s becomes one text, such as 10³.

    Text that a merged cell covers is dropped, so that it is never a header. A covered number is
    kept, for the row checks to report.
    """
    if isinstance(value, list):
        info = info._replace(struck=any(run.struck and run.text.strip() for run in value))
        value = "".join(run.text.translate(_SCRIPTS.get(run.script, {})) for run in value)
    if isinstance(value, str):
        value = "" if info.covered and not as_number(value) else value.strip()
    return value, info


def normalise(cell: object) -> str:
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


def as_number(cell: object) -> dict[str, float]:
    """The finite value of a cell under each decimal mark that makes it a number."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return dict.fromkeys(".,", float(cell)) if abs(cell) < 1e308 else {}
    # One space may group thousands. A tab or a line break stands between two numbers.
    text = str(cell).translate(_TYPOGRAPHY).strip()
    values = {
        mark: float(re.sub(f"[{other} '’]", "", text).replace(",", ".").replace("D", "e"))
        for mark, other in (".,", ",.")
        if _NUMBER[mark].fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def why_not_a_number(cell: object) -> str:
    if cell == "":
        return "the cell is blank"
    problem = f"{str(cell)[:40]!r} is not a finite number"
    if isinstance(cell, date | time | timedelta):
        return f"{problem}, but has the format of a date or a time"
    if str(cell).startswith(("=", "of:=")):
        return f"{problem}, but a formula with no value: calculate it in a spreadsheet"
    return problem


def numbers(cells: dict[str, object], decimal: str | None, delimiter: str | None) -> list[float]:
    """The values of numeric cells, all under one decimal mark. Each key says where a cell is."""
    options = {where: as_number(cell) for where, cell in cells.items()}
    mark, reason = decimal, f"decimal={decimal!r}"
    for where, by_mark in options.items():
        cell = str(cells[where])[:40]
        if mark is None and len(by_mark) == 1:
            mark, reason = next(iter(by_mark)), f"{cell!r} in {where}"
        if mark is not None and mark not in by_mark:
            raise ValueError(f"{where}: the decimal mark of {cell!r} conflicts with {reason}")
    mark = mark or ("." if delimiter == "," else None)
    # 1,234 among decimal points may be a typo, unless one such as 1,234.5 shows the grouping.
    settled = decimal or any("." in str(cell) and "," in str(cell) for cell in cells.values())
    for where, by_mark in options.items():
        if len(set(by_mark.values())) > 1 and not (mark and (settled or mark in str(cells[where]))):
            raise ValueError(
                f"{where}: {cells[where]!r} could be {by_mark['.']:g} or {by_mark[',']:g}. "
                "Say which with decimal='.' or decimal=','"
            )
    return [by_mark[mark or "."] for by_mark in options.values()]
