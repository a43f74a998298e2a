"""Where a file's table begins, and which of its columns each name stands over."""

import re
from collections.abc import Container, Iterator
from itertools import dropwhile, islice
from typing import NamedTuple

from gboed_core.io import sheets
from gboed_core.io.cells import SPACES, Row, Sheet, as_number, normalise, uncommented

MAX_PREAMBLE = 10_000
"""The most rows that may stand above the header. They may hold ten times as many cells."""
_LINKS = {"vs", "vs.", "versus", "against", "over", "and", "by"}


class _Match(NamedTuple):
    """A header and the rows above it, in the sheet at `position` among those of the file."""

    position: int
    sheet: Sheet
    header: Row
    above: list[Row]


def find(
    content: bytes, names: list[str], sheet_name: str | None, skip: Container[object]
) -> tuple[Sheet, Row]:
    """The sheet in which one row holds all the names, and that row. The sheet's rows follow it."""
    position, _, header, above = _only_match(content, names, sheet_name, skip)
    for row in above:
        filled = [x for x in row.cells if x != ""]
        if row.number not in skip and len(filled) >= len(names) and all(map(as_number, filled)):
            raise ValueError(
                f"row {row.number} holds numbers above the header, row {header.number}. If "
                f"no row above it is an observation, give skip=range({header.number})"
            )
    sheet = next(islice(sheets.read(content, names), position, None))
    below = dropwhile(lambda row: row.number <= header.number, sheet.rows)
    return sheet._replace(rows=below), header


def _only_match(
    content: bytes, names: list[str], sheet_name: str | None, skip: Container[object]
) -> _Match:
    """The top of every sheet is searched first, and the rest only if that fails."""
    search = _Search(names, skip)
    for depth in (100, MAX_PREAMBLE):
        found, titles, cut_short = [], [], False
        for position, sheet in enumerate(sheets.read(content, names)):
            if sheet.name is not None:
                titles.append(sheet.name)
            if sheet_name is not None and normalise(sheet_name) != normalise(sheet.name):
                continue
            head, more = _head(sheet, depth)
            cut_short = cut_short or more
            if match := search.match(position, sheet, head, depth):
                found.append(match)
                if sheet.name is None:
                    break
        if sheet_name is not None and normalise(sheet_name) not in map(normalise, titles):
            raise ValueError(f"no sheet is named {sheet_name!r}; the sheets are {titles}")
        if len(found) > 1:
            titles = [str(match.sheet.name) for match in found]
            raise ValueError(f"the sheets {titles} all have these columns: choose one with sheet=")
        if found or not cut_short:
            break
    match = found[0] if found else search.fallback
    if match is None:
        limit = f"{MAX_PREAMBLE:,} rows, or {10 * MAX_PREAMBLE:,} cells, above it"
        beyond = f"no header was found within the limit of {limit}. Up to there, " * cut_short
        raise ValueError(sheets.other_format(content) or beyond + search.problem)
    if match.sheet.hidden and sheet_name is None:
        raise ValueError(
            f"the sheet {match.sheet.name!r} has these columns, but it is hidden. To read it, give "
            f"sheet={match.sheet.name!r}. The sheets are {titles}"
        )
    return match


def _head(sheet: Sheet, depth: int) -> tuple[list[Row], bool]:
    """The rows that may be the header, up to 20 more, and whether the search stops short."""
    rows, cells = [], 0
    for row in sheet.rows:
        rows.append(row)
        cells += len(row.cells)
        if len(rows) > depth + 20 or (len(rows) > 120 and cells > 10 * depth):
            return rows, True
    return rows, len(rows) > depth + 1


def columns(header: Row, names: list[str]) -> list[int]:
    """The column of each name. Case decides only between titles that differ in nothing else."""
    found: list[int] = []
    for name in names:
        alike = [i for i, title in enumerate(header.cells) if normalise(title) == normalise(name)]
        alike = [i for i in alike if header.cells[i] == name] or alike
        if len(alike) > 1 or alike[0] in found:
            raise ValueError(f"row {header.number}: the column {name!r} is named twice")
        found.append(alike[0])
    return found


def with_empty_ends(header: Row, rows: list[Row]) -> list[Row]:
    """Between single spaces, all that R leaves of an empty last cell is the space before it."""

    def cut(row: Row) -> bool:
        return len(row.cells) == len(header.cells) and row.line[-1] == " " and "  " not in row.line

    if header.line.endswith(" "):
        return rows
    return [row._replace(cells=[*row.cells, ""]) if cut(row) else row for row in rows]


def has_row_names(header: Row, rows: list[Row], wanted: list[int]) -> bool:
    """Whether each row begins with a cell that the header does not name, as R writes them.

    A delimiter at the end of each row, or a last column without a title, makes rows as wide.
    """
    n = len(header.cells)
    wide = [row for row in rows if len(row.cells) == n + 1]
    first = [row.cells[0] for row in wide]
    if 2 * len(wide) <= len(rows) or "" in first or len(set(first)) < len(first):
        return False
    shifted = any(all(as_number(row.cells[k + 1]) for k in wanted) for row in wide)
    quoted = all(row.line.startswith('"') for row in (header, *wide))
    quoted = quoted and any(row.line.count('"') < 2 * sum(map(bool, row.cells)) for row in wide)
    if not shifted:
        return False
    if 0 in wanted and not any(map(as_number, first)):
        return True
    if quoted and (0 in wanted or any(row.cells[-1] or row.line.endswith('""') for row in wide)):
        return True
    counted = all(re.fullmatch(r"\d+([.,]0*)?", x) for x in first)
    if quoted or counted or any(row.cells[-1] for row in wide):
        raise ValueError(
            f"row {wide[0].number} has {n + 1} cells and the header {n}, as most rows do. If the "
            f"first, {first[0][:40]!r}, is a row name, as R writes them, give row_names=True. If "
            "the last is spare, give row_names=False. Or is there a delimiter inside a number?"
        )
    return False


class _Search:
    """Looks for the header in each sheet, and remembers the nearest miss for the error message."""

    def __init__(self, names: list[str], skip: Container[object]) -> None:
        self.names, self.keys, self.skip = names, set(map(normalise, names)), skip
        self.problem = "the file is empty"
        self.score: tuple[int, ...] = (0,)
        self.fallback: _Match | None = None  # has the names, but not over the row below

    def match(self, position: int, sheet: Sheet, head: list[Row], depth: int) -> _Match | None:
        for k, row in enumerate(head[: depth + 1]):
            below = head[k + 1 : k + 21]
            if row.number in self.skip:
                continue
            for header in _as_headers(row, sheet.delimiter, below):
                if (header is not row or sheet.delimiter in SPACES) and self._is_title(header):
                    continue
                if not self._has_names(header):
                    self._note_miss(sheet, header, below)
                    continue
                match = _Match(position, sheet, header, head[:k])
                if header is row and sheet.delimiter not in SPACES:
                    if not uncommented(row, None) or not self._is_repeated(sheet, below):
                        return match
                elif not self._is_repeated(sheet, below):  # It may be a sentence.
                    if self._fits_rows_below(header, below):
                        return match
                    soon = [x for each in below[:2] if len(each.cells) > 1 for x in each.cells]
                    if not below or any(map(as_number, soon)):
                        self.fallback = self.fallback or match
        return None

    def _has_names(self, row: Row) -> bool:
        return self.keys <= _keys(row)

    def _is_title(self, row: Row) -> bool:
        """Whether the names are joined as in "conc vs time", which says nothing of the columns."""
        words = [normalise(x) for x in row.cells[:100]]
        return any(
            link in _LINKS - self.keys and {before, after} <= self.keys
            for before, link, after in zip(words, words[1:], words[2:], strict=False)
        )

    def _is_repeated(self, sheet: Sheet, below: list[Row]) -> bool:
        """Whether the names stand in another row, with nothing but comments between."""
        for row in below:
            if any(map(self._has_names, _as_headers(row, sheet.delimiter, []))):
                return True
            if not uncommented(row, None):
                break
        return False

    def _fits_rows_below(self, header: Row, below: list[Row]) -> bool:
        """Whether a row of numbers soon follows, as wide as the header or with a row name."""
        wanted = [k for k, x in enumerate(header.cells) if normalise(x) in self.keys]
        return any(
            len(row.cells) == len(header.cells) + shift
            and all(as_number(row.cells[k + shift]) for k in wanted)
            for row in [row for row in below if not uncommented(row, None)][:3]
            for shift in (0, 1)
        )

    def _note_miss(self, sheet: Sheet, row: Row, below: list[Row]) -> None:
        keys = _keys(row)
        matches = len(self.keys & keys)
        hiding = [normalise(x) for x in row.cells if isinstance(x, str) and "\n" in x]
        if sheet.delimiter and any(all(key in x for key in self.keys) for x in hiding):
            self.problem = f"row {row.number} has a quote that is left open and hides the header"
            self.score = max(self.score, (len(self.keys), 0, 0))
        if matches + 1 < self.score[0]:
            return
        over_numbers = (
            bool(below)
            and 1 < len(row.cells) == len(below[0].cells)
            and not any(map(as_number, row.cells[:30]))
            and sum(bool(as_number(x)) for x in below[0].cells[:30]) > 1
        )
        words = len(row.cells) * (sheet.delimiter not in SPACES)
        if (score := (matches + over_numbers, over_numbers, words)) > self.score:
            missing = next(name for name in self.names if normalise(name) not in keys)
            shown = ", ".join(repr(str(x)[:40]) for x in row.cells[:30])
            self.score = score
            self.problem = f"no column is named {missing!r}; {sheet.where(row)} has {shown}"


def _keys(row: Row) -> set[str]:
    return {normalise(str(cell)[:1000]) for cell in set(row.cells[:20_000])}


def _as_headers(row: Row, delimiter: str | None, below: list[Row]) -> Iterator[Row]:
    """The ways to read a row as a header. One in a comment need not use the rows' delimiter."""
    bare = uncommented(row, delimiter)
    if bare is None or not bare.cells:
        yield row
        return
    if bare.cells[0] == "" and delimiter and below and len(below[0].cells) == len(row.cells) - 1:
        yield bare._replace(cells=bare.cells[1:])
    if delimiter not in SPACES or len(bare.cells) == len(row.cells):
        yield row
    text = re.sub(r"(?i)^[#%!;*@/\s]+((columns?|fields|variables)\s*[:=])?", "", row.line)
    if delimiter and (len(bare.cells) == 1 or delimiter in SPACES):
        for pattern in (r"[,;\t|]", r"\s{2,}", r"\s+(?![\s(\[])"):
            yield row._replace(cells=[x.strip(' "') for x in re.split(pattern, text.strip())])
    else:
        yield bare
