"""Designs and outcomes from a file, as people, instruments and scripts save them.

Every row below the header that holds anything of an observation becomes one, or stops the reading
with its place. No such row is left out unless the user says so, and no number is guessed.
"""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gboed_core import checks
from gboed_core.io import cells, headers, limits, row_checks, sheets
from gboed_core.io.cells import Row, Sheet

MAX_OBSERVATIONS = 10_000
"""The most that a file or an experiment may hold."""

MAX_ROWS = 100_000
"""The most below a header, with comments and skipped rows. Half as many may go through checks."""

Rows = int | str | Iterable[int | str]
"""Rows of a file: by their numbers, as an editor shows them, or by the check that reports them."""


def read_observations(
    path: str | os.PathLike[str],
    design: str | Sequence[str],
    outcome: str | Sequence[str],
    *,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    skip: Rows = (),
    keep: Rows = (),
    row_names: bool | None = None,
    censored: bool | Mapping[str, str] = False,
) -> tuple[np.ndarray, ...]:
    r"""Read the named columns of a text, xlsx, xls or ods file, ready for `Experiment.tell`.

    A row that may not be an observation stops the reading, until it is in `skip` or in `keep`.

    Parameters
    ----------
    path : str or path
        The file.
    design, outcome : str or list of str
        The titles of the columns. Letter case and stray spaces do not matter.
    decimal : {".", ","}, optional
        The decimal mark, for a number such as 1,234 when the rest of the file does not settle it.
    sheet : str, optional
        The worksheet, if several have the columns or if it is hidden.
    skip, keep : int, str or list of these
        Rows to leave out, and rows to read as they stand. Each takes row numbers as an editor
        shows them, and the kinds "header", "comment", "hidden", "summary", "ragged", "flagged",
        "formula" and "format". A number overrules a kind.
    row_names : bool, optional
        Whether each row of a text file begins with a cell that the header does not name.
    censored : bool or dict
        Whether outcomes such as ``<0.1`` are read, as limits. A dict also says which limit each of
        some words stands for, as ``{"BLQ": "<0.1"}`` does.

    Returns
    -------
    designs, outcomes : numpy.ndarray
        Each has shape (n,) for one title, and (n, k) for a list of k titles.
    below, above : numpy.ndarray of bool
        Only with `censored`: which outcomes are limits that the value lies below, or above.

    Raises
    ------
    ValueError
        If a column is missing, a cell is not a number, or a row may not be an observation. The
        message gives the file, the row and the cause.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "assays.csv")
    ...     _ = path.write_text("Time;Conc\n0,5;9,1\n4;15,2")
    ...     gb.read_observations(path, design="time", outcome="conc")
    (array([0.5, 4. ]), array([ 9.1, 15.2]))
    """
    checks.one_of("decimal", decimal, ".", ",", None)
    checks.one_of("row_names", row_names, True, False, None)
    skipped, kept = _selection("skip", skip), _selection("keep", keep)
    if skipped & kept:
        raise ValueError(f"{sorted(skipped & kept, key=str)} cannot be in both skip and keep")
    groups = [[x] if isinstance(x, str) else list(x) for x in (design, outcome)]
    names = groups[0] + groups[1]
    if not all(groups) or not all(map(cells.normalise, names)) or len(set(names)) < len(names):
        raise ValueError(f"design and outcome must name different columns, not {names}")
    words = limits.words(censored)
    if words is not None and not isinstance(outcome, str):
        raise ValueError("censored= needs a single outcome column")
    try:
        found, header = headers.find(sheets.load(Path(path).expanduser()), names, sheet, skipped)
        layout, rows = _body(found, header, names, skipped, row_names)
        sides: dict[int, str] = {}
        if words is not None:
            rows, sides = limits.split(rows, layout.wanted[-1], words)
        rows = _checked(layout, rows, skipped, kept)
        values = cells.numbers(_wanted(layout, rows, names), decimal, found.delimiter)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    designs, outcomes = np.hsplit(np.reshape(values, (-1, len(names))), [len(groups[0])])
    columns = (
        designs[:, 0] if isinstance(design, str) else designs,
        outcomes[:, 0] if isinstance(outcome, str) else outcomes,
    )
    if words is None:
        return columns
    marks = np.array([sides.get(row.number, "") for row in rows])
    return *columns, marks == "<", marks == ">"


def _selection(name: str, rows: Any) -> set[int | str]:
    chosen: set[int | str] = set()
    for row in rows if isinstance(rows, Iterable) and not isinstance(rows, str) else [rows]:
        if isinstance(row, str):
            checks.one_of(f"a kind of row in {name}", row, *row_checks.CHECKS)
        chosen.add(row if isinstance(row, str) else checks.count(f"a row in {name}", row, least=0))
    return chosen


def _body(
    sheet: Sheet, header: Row, names: list[str], skip: set[int | str], row_names: bool | None
) -> tuple[row_checks.Layout, list[Row]]:
    """The rows below the header, without rules and remarks, and where their wanted cells are."""
    wanted, size = headers.columns(header, names), 0
    rows: list[Row] = []
    limit, counted = MAX_OBSERVATIONS, "observations"
    if any(isinstance(kind, str) for kind in skip):
        limit, counted = MAX_ROWS // 2, "rows below the header, with those skipped by kind"
    for count, row in enumerate(sheet.rows, start=1):
        size += len(row.cells)
        _refuse_over(sheets.MAX_BYTES, "cells", size)
        _refuse_over(MAX_ROWS, "rows below the header, with comments and skipped rows", count)
        _refuse_open_quote(sheet, row, wanted)
        ruled = not rows and re.fullmatch(r"[-=_+|:\s]*[-=_]{3}[-=_+|:\s]*", row.line[:1000])
        if row.number not in skip and not ruled and not _is_remark(sheet, row, wanted):
            rows.append(row)
        _refuse_over(limit, counted, len(rows))
    whole = headers.with_empty_ends(header, rows) if sheet.delimiter == " " else rows
    if sheet.delimiter and row_names is None:
        row_names = headers.has_row_names(header, whole, wanted)
    elif sheet.delimiter and not row_names:  # The user says that the last cell is spare.
        wide = 2 * sum(len(row.cells) == len(header.cells) + 1 for row in rows) > len(rows)
        header = header._replace(cells=header.cells + ["(spare)"] * wide)
    if sheet.delimiter and row_names and header.cells[0] != "":
        header, wanted = header._replace(cells=["", *header.cells]), [k + 1 for k in wanted]
    return row_checks.Layout(sheet, header, wanted), whole if row_names else rows


def _refuse_over(limit: int, things: str, count: int) -> None:
    if count > limit:
        raise ValueError(f"there are more than the limit of {limit:,} {things}")


def _refuse_open_quote(sheet: Sheet, row: Row, wanted: list[int]) -> None:
    if sheet.delimiter and "\n" in row.line:
        lines = [x.split(sheet.delimiter) for cell in row.cells for x in cell.split("\n")[1:]]
        if any(cells.as_number(x[k]) for x in lines if len(x) > max(wanted) for k in wanted):
            raise ValueError(
                f"{sheet.where(row)} has a quote that is left open and hides the next row"
            )


def _is_remark(sheet: Sheet, row: Row, wanted: list[int]) -> bool:
    """Whether this is a comment in words, which cannot be an observation that is switched off."""
    bare = cells.uncommented(row, sheet.delimiter)
    if bare is None or (sheet.delimiter not in cells.SPACES and sum(map(bool, row.cells)) > 1):
        return False
    return not any(cells.as_number(bare.cell(k)) for k in wanted)


def _checked(
    layout: row_checks.Layout, rows: list[Row], skip: set[int | str], keep: set[int | str]
) -> list[Row]:
    """The rows that are observations. Any that a check reports must be in `skip` or `keep`."""
    found: dict[str, dict[int, tuple[Row, str]]] = {}
    for kind, check in row_checks.CHECKS.items():
        found[kind] = {}
        for row, why in () if kind in keep else check(layout, rows):
            if row.number not in keep:
                found[kind].setdefault(row.number, (row, why))
        # These rows are no guide to what is usual, so the later checks go without them.
        if kind in skip or kind in ("header", "comment"):
            rows = [row for row in rows if row.number not in found[kind]]
        if kind == "comment":
            rows = [cells.uncommented(row, layout.sheet.delimiter) or row for row in rows]
    gone = {number for kind in found if kind in skip for number in found[kind]}
    for kind, reported in found.items():
        if numbers := sorted(reported.keys() - gone):
            row, why = reported[numbers[0]]
            raise ValueError(_message(layout, row, why, kind, numbers))
    if not rows:
        raise ValueError(
            f"there are no observations below the header in row {layout.header.number}"
        )
    _refuse_over(MAX_OBSERVATIONS, "observations", len(rows))
    return rows


def _message(layout: row_checks.Layout, row: Row, why: str, kind: str, numbers: list[int]) -> str:
    listed = ", ".join(map(str, numbers[:8])) + ", …" * (len(numbers) > 8)
    them = "it" if len(numbers) == 1 else f"rows {listed}"
    bare = cells.uncommented(row, layout.sheet.delimiter) or row
    readable = all(cells.as_number(bare.cell(k)) for k in layout.wanted)
    return (
        f"{layout.sheet.where(row)} {why}{'.' * (why[-1] != '?')} "
        f"Leave {them} out with skip={kind!r} or skip=[{listed}]"
        + f", or read {'it' if len(numbers) == 1 else 'them'} with keep={kind!r}"
        * readable
    )


def _wanted(layout: row_checks.Layout, rows: list[Row], names: list[str]) -> dict[str, object]:
    """The wanted cells, row by row, each under the words that say where it is."""
    wanted = {}
    for row in rows:
        for name, column in zip(names, layout.wanted, strict=True):
            where, cell = f"{layout.sheet.where(row)}, column {name!r}", row.cell(column)
            if not cells.as_number(cell):
                raise ValueError(
                    f"{where}: {cells.why_not_a_number(cell)}. Give it a value, or leave the row "
                    f"out with skip=[{row.number}]{limits.advice(cell) * (name == names[-1])}"
                )
            wanted[where] = cell
    return wanted
