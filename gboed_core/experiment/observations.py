"""Designs and outcomes from a file, as people and spreadsheets save them.

Every row below the header that is not empty becomes an observation, or stops the reading with its
row and column. Nothing is skipped, and no number is guessed.
"""

import math
import os
import re
import unicodedata
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Literal

import numpy as np

from gboed_core import checks
from gboed_core.experiment import sheets

MAX_OBSERVATIONS = 10_000
"""The most that a file or an experiment may hold."""
_HEADER_ROWS = 100
_TYPOGRAPHY = str.maketrans("−–－．，０１２３４５６７８９", "---.,0123456789", "\u200b")
_SUMMARY = re.compile(r"((grand|sub)?totals?|sum|mean|average|median|sd):?")


def read_observations(
    path: str | os.PathLike[str],
    design: str | Sequence[str],
    outcome: str | Sequence[str],
    *,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Read the named columns of a CSV, TSV or xlsx file, ready for `Experiment.tell`.

    One name gives shape (n,), and a list of k names (n, k). Letter case and stray spaces do not
    matter. `decimal` settles numbers such as 1,234 when the rest of the file does not, and `sheet`
    chooses among worksheets that all have the columns.
    """
    checks.one_of("decimal", decimal, ".", ",", None)
    groups = [[x] if isinstance(x, str) else list(x) for x in (design, outcome)]
    names = groups[0] + groups[1]
    if not all(groups) or not all(map(_plain, names)) or len(set(names)) < len(names):
        raise ValueError(f"design and outcome must name different columns, not {names}")
    try:
        table, header = _find(Path(path).expanduser(), names, sheet)
        values = _numbers(_columns(table, header, names), decimal, table.delimiter)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    designs, outcomes = np.hsplit(np.reshape(values, (-1, len(names))), [len(groups[0])])
    return (
        designs[:, 0] if isinstance(design, str) else designs,
        outcomes[:, 0] if isinstance(outcome, str) else outcomes,
    )


def _plain(cell: object) -> str:
    """Text without its case, its spaces, or the invisible marks that pasting leaves behind."""
    text = unicodedata.normalize("NFKC", str(cell)).casefold()
    return "".join(x for x in text if not x.isspace() and unicodedata.category(x) != "Cf")


def _find(path: Path, names: list[str], sheet: str | None) -> tuple[sheets.Sheet, sheets.Row]:
    """The reading of the file in which one row holds all the names, and that row."""
    found, titles, closest = [], [], (0, 0)
    problem = "the file is empty"
    for table in sheets.read(path):
        if table.name is not None:
            titles.append(table.name)
        if sheet is not None and _plain(sheet) != _plain(table.name):
            continue
        numeric = None
        for number, cells in islice(table.rows, _HEADER_ROWS):
            plain = [_plain(str(cell)[:1000]) for cell in cells[:20_000]]
            missing = [name for name in names if _plain(name) not in plain]
            if not missing:
                found.append((table, (number, cells)))
                if numeric:
                    raise ValueError(f"row {numeric} holds numbers above the header, row {number}")
                break
            if all(_readings(x) for x in plain if x) and sum(map(bool, plain)) >= len(names):
                numeric = numeric or number
            likeness = len(names) - len(missing), len(cells)
            if likeness > closest:
                closest, shown = likeness, ", ".join(repr(str(x)[:40]) for x in cells[:30])
                problem = f"no column is named {missing[0]!r}; row {number} has {shown}"
        if found and table.name is None:
            break
    if sheet is not None and _plain(sheet) not in map(_plain, titles):
        raise ValueError(f"no sheet is named {sheet!r}; the sheets are {titles}")
    if len(found) > 1:
        titles = [str(table.name) for table, _ in found]
        raise ValueError(f"the sheets {titles} all have these columns: choose one with sheet=")
    if not found:
        raise ValueError(problem)
    return found[0]


def _columns(table: sheets.Sheet, header: sheets.Row, names: list[str]) -> dict[str, object]:
    """The wanted cells, row by row, each under the words that say where it is."""
    top, titles = header
    columns = []
    for name in names:
        alike = [i for i, title in enumerate(titles) if _plain(title) == _plain(name)]
        alike = [i for i in alike if titles[i] == name] or alike
        if len(alike) > 1 or alike[0] in columns:
            raise ValueError(f"row {top}: the column {name!r} is named twice")
        columns.append(alike[0])
    rows = list(islice(table.rows, MAX_OBSERVATIONS + 1))
    if not rows:
        raise ValueError(f"there are no observations below the header in row {top}")
    if len(rows) > MAX_OBSERVATIONS:
        raise ValueError(f"there are more than the limit of {MAX_OBSERVATIONS:,} observations")
    for label in filter(_SUMMARY.fullmatch, map(_plain, rows[-1][1])):
        if not any(label in map(_plain, cells) for _, cells in rows[:-1]):
            raise ValueError(f"row {rows[-1][0]} is a {label!r} and not an observation: remove it")
    width = max(len(titles), min(len(cells) for _, cells in rows))
    wanted = {}
    for number, cells in rows:
        where = f"row {number}" if table.name is None else f"sheet {table.name!r}, row {number}"
        if table.delimiter:
            if len(cells) > width or any(cells[len(titles) :]):
                raise ValueError(
                    f"{where} has {len(cells)} cells and the header {len(titles)}: "
                    f"is there a {table.delimiter!r} inside a number or a note?"
                )
            hidden = [x.split(table.delimiter) for cell in cells for x in cell.split("\n")[1:]]
            if any(
                _readings(line[i]) for line in hidden if len(line) > max(columns) for i in columns
            ):
                raise ValueError(f"{where} has a quote that is left open and hides the next row")
        for name, column in zip(names, columns, strict=True):
            wanted[f"{where}, column {name!r}"] = cells[column] if column < len(cells) else ""
    return wanted


def _readings(cell: object) -> dict[str, float]:
    """The finite value of a cell under each decimal mark that makes it a number."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return dict.fromkeys(".,", float(cell)) if abs(cell) < 1e308 else {}
    text = " ".join(str(cell).split()).translate(_TYPOGRAPHY)
    readings = {}
    for mark, other in (".,", ",."):
        whole = rf"(\d*|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)"
        if re.fullmatch(rf"[+-]?(?=[{mark}]?\d){whole}([{mark}]\d*)?([eE][+-]?\d+)?", text):
            readings[mark] = float(re.sub(f"[{other} '’]", "", text).replace(",", "."))
    return {mark: value for mark, value in readings.items() if math.isfinite(value)}


def _numbers(cells: dict[str, object], decimal: str | None, delimiter: str | None) -> list[float]:
    """The cells as numbers, all under one decimal mark."""
    readings = {where: _readings(cell) for where, cell in cells.items()}
    mark, reason = decimal, f"decimal={decimal!r}"
    for where, reading in readings.items():
        cell = str(cells[where])[:40]
        if not reading:
            problem = f"{cell!r} is not a finite number" if cell else "the cell is blank"
            raise ValueError(f"{where}: {problem}. Give it a value, or remove the row")
        if mark is None and len(reading) == 1:
            mark, reason = next(iter(reading)), f"{cell!r} in {where}"
        if mark is not None and mark not in reading:
            raise ValueError(f"{where}: the decimal mark of {cell!r} conflicts with {reason}")
    mark = mark or ("." if delimiter == "," else None)
    # 1,234 among decimal points may be a slip, unless a number such as 1,234.5 shows the habit.
    settled = decimal or any("." in str(cell) and "," in str(cell) for cell in cells.values())
    for where, reading in readings.items():
        if len(set(reading.values())) > 1 and not (mark and (settled or mark in str(cells[where]))):
            raise ValueError(
                f"{where}: {cells[where]!r} could be {reading['.']:g} or {reading[',']:g}. "
                "Say which with decimal='.' or decimal=','"
            )
    return [reading[mark or "."] for reading in readings.values()]
