"""Where a file's table begins, and which of its columns each name stands over."""

import re
from collections.abc import Container, Iterator
from itertools import chain
from typing import NamedTuple

from gboed_core.io import sheets
from gboed_core.io.cells import SPACES, Row, Sheet, plain, readings, uncommented

MAX_PREAMBLE = 10_000
"""The most rows that may stand above the header."""
_LINKS = {"vs", "vs.", "versus", "against", "over", "and", "by"}


class Table(NamedTuple):
    """A header, the rows above it, and the sheet, whose rows go on from there."""

    sheet: Sheet
    header: Row
    above: list[Row]


def find(content: bytes, names: list[str], sheet: str | None, skip: Container[object]) -> Table:
    """The reading of the file in which one row holds all the names."""
    search = _Search(names)
    for depth in (100, MAX_PREAMBLE):
        found, titles, deeper = [], [], False
        for reading in sheets.read(content, names):
            if reading.name is not None:
                titles.append(reading.name)
            if sheet is not None and plain(sheet) != plain(reading.name):
                continue
            head = search.head(reading, depth + 20)
            deeper = deeper or len(head) > depth
            if table := search.table(reading, head, depth, skip):
                found.append(table)
                if reading.name is None:
                    break
        if sheet is not None and plain(sheet) not in map(plain, titles):
            raise ValueError(f"no sheet is named {sheet!r}; the sheets are {titles}")
        if len(found) > 1:
            titles = [str(table.sheet.name) for table in found]
            raise ValueError(f"the sheets {titles} all have these columns: choose one with sheet=")
        if found or not deeper:
            break
    table = found[0] if found else search.doubtful
    if table is None:
        raise ValueError(sheets.other_format(content) or search.problem)
    for row in table.above:
        filled = [x for x in row.cells if x != ""]
        if row.number not in skip and len(filled) >= len(names) and all(map(readings, filled)):
            raise ValueError(
                f"row {row.number} holds numbers above the header, row {table.header.number}. If "
                f"no row above it is an observation, give skip=range({table.header.number})"
            )
    return table


def columns(header: Row, names: list[str]) -> list[int]:
    """The column of each name. Case decides only between titles that differ in nothing else."""
    found: list[int] = []
    for name in names:
        alike = [i for i, title in enumerate(header.cells) if plain(title) == plain(name)]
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
    shifted = any(all(readings(row.cells[k + 1]) for k in wanted) for row in wide)
    quoted = all(row.line.startswith('"') for row in (header, *wide))
    quoted = quoted and any(row.line.count('"') < 2 * sum(map(bool, row.cells)) for row in wide)
    if not shifted:
        return False
    if 0 in wanted and not any(map(readings, first)):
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
    """Looks through the readings of a file, and remembers the nearest miss."""

    def __init__(self, names: list[str]) -> None:
        self.names, self.keys = names, set(map(plain, names))
        self.problem = "the file is empty"
        self.likeness: tuple[int, ...] = (0,)
        self.doubtful: Table | None = None  # has the names, but not over the row below

    def head(self, reading: Sheet, depth: int) -> list[Row]:
        """The first rows. Past the first hundred, wide ones count for more."""
        rows, cells = [], 0
        for row in reading.rows:
            rows.append(row)
            cells += len(row.cells)
            if len(rows) >= depth or (len(rows) >= 120 and cells > 10 * depth):
                break
        return rows

    def table(
        self, reading: Sheet, head: list[Row], depth: int, skip: Container[object]
    ) -> Table | None:
        for k, row in enumerate(head[:depth]):
            below = head[k + 1 : k + 21]
            if row.number in skip:
                continue
            for header in _spellings(row, reading.delimiter, below):
                if (header is not row or reading.delimiter in SPACES) and self._is_title(header):
                    continue
                if not self._names(header):
                    self._note_miss(reading, header, below)
                    continue
                rest = reading._replace(rows=chain(head[k + 1 :], reading.rows))
                table = Table(rest, header, head[:k])
                if header is row and reading.delimiter not in SPACES:
                    if not uncommented(row, None) or not self._comes_again(reading, below):
                        return table
                elif not self._comes_again(reading, below):  # It may be a sentence.
                    if self._fits(header, below):
                        return table
                    soon = [x for each in below[:2] if len(each.cells) > 1 for x in each.cells]
                    if not below or any(map(readings, soon)):
                        self.doubtful = self.doubtful or table
        return None

    def _names(self, row: Row) -> bool:
        return self.keys <= _keys(row)

    def _is_title(self, row: Row) -> bool:
        """Whether the names are joined as in "conc vs time", which says nothing of the columns."""
        words = [plain(x) for x in row.cells[:100]]
        return any(
            link in _LINKS - self.keys and {before, after} <= self.keys
            for before, link, after in zip(words, words[1:], words[2:], strict=False)
        )

    def _comes_again(self, reading: Sheet, below: list[Row]) -> bool:
        """Whether the names stand in another row, with nothing but comments between."""
        for row in below:
            if any(map(self._names, _spellings(row, reading.delimiter, []))):
                return True
            if not uncommented(row, None):
                break
        return False

    def _fits(self, header: Row, below: list[Row]) -> bool:
        """Whether a row of numbers soon follows, as wide as the header or with a row name."""
        wanted = [k for k, x in enumerate(header.cells) if plain(x) in self.keys]
        return any(
            len(row.cells) == len(header.cells) + shift
            and all(readings(row.cells[k + shift]) for k in wanted)
            for row in [row for row in below if not uncommented(row, None)][:3]
            for shift in (0, 1)
        )

    def _note_miss(self, reading: Sheet, row: Row, below: list[Row]) -> None:
        keys = _keys(row)
        matches = len(self.keys & keys)
        hiding = [plain(x) for x in row.cells if isinstance(x, str) and "\n" in x]
        if reading.delimiter and any(all(key in x for key in self.keys) for x in hiding):
            self.problem = f"row {row.number} has a quote that is left open and hides the header"
            self.likeness = max(self.likeness, (len(self.keys), 0, 0))
        if matches + 1 < self.likeness[0]:
            return
        over_numbers = (
            bool(below)
            and 1 < len(row.cells) == len(below[0].cells)
            and not any(map(readings, row.cells[:30]))
            and sum(bool(readings(x)) for x in below[0].cells[:30]) > 1
        )
        words = len(row.cells) * (reading.delimiter not in SPACES)
        if (likeness := (matches + over_numbers, over_numbers, words)) > self.likeness:
            missing = next(name for name in self.names if plain(name) not in keys)
            shown = ", ".join(repr(str(x)[:40]) for x in row.cells[:30])
            self.likeness = likeness
            self.problem = f"no column is named {missing!r}; {reading.where(row)} has {shown}"


def _keys(row: Row) -> set[str]:
    return {plain(str(cell)[:1000]) for cell in set(row.cells[:20_000])}


def _spellings(row: Row, delimiter: str | None, below: list[Row]) -> Iterator[Row]:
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
