"""Cells that hold a limit in place of a value, such as <0.1, or a word for one, such as BLQ."""

import re
from collections.abc import Mapping

from gboed_core import checks
from gboed_core.io.cells import Row, as_number, normalise

_SIDES = {"<": "<", "≤": "<", "＜": "<", ">": ">", "≥": ">", "＞": ">"}
_LIMIT = re.compile(rf"\s*([{''.join(_SIDES)}])=?\s*(.+)")

Words = dict[str, tuple[str, float]]
"""The side, "<" or ">", and the limit that each word stands for."""


def words(censored: object) -> Words | None:
    """From the argument of `read_observations`. None if no cell may be censored."""
    if not isinstance(censored, Mapping):
        checks.one_of("censored", censored, True, False)
        return {} if censored else None
    found: Words = {}
    for word, meaning in censored.items():
        side, limit = _parts(meaning)
        if not isinstance(word, str) or as_number(word) or not normalise(word):
            raise ValueError(f"the keys of censored are words, such as 'BLQ', not {word!r}")
        if "." not in as_number(limit) or "," in limit:
            raise ValueError(f"censored[{word!r}] must be a limit such as '<0.1', not {meaning!r}")
        found[normalise(word)] = side, as_number(limit)["."]
    return found


def split(rows: list[Row], column: int, known: Words) -> tuple[list[Row], dict[int, str]]:
    """The rows with each limit in this column as a plain number, and its side by row number."""
    plain, sides = [], {}
    for row in rows:
        side, limit = known.get(normalise(row.cell(column))) or _parts(row.cell(column))
        if as_number(limit):
            row = row._replace(cells=[*row.cells[:column], limit, *row.cells[column + 1 :]])
            sides[row.number] = side
        plain.append(row)
    return plain, sides


def advice(cell: object) -> str:
    """How to read an outcome that is no number, if it may be censored."""
    if as_number(_parts(cell)[1]):
        return ". To read it as a censored outcome, give censored=True"
    if isinstance(cell, str) and re.fullmatch(r"[<>]?\s*[^\W\d][\w. ]{0,19}", cell):
        return f". If it means a value below a limit, give censored={{{cell!r}: '<LIMIT'}}"
    return ""


def _parts(cell: object) -> tuple[str, str]:
    """The side and the text of the limit. Both are empty if the cell is no limit."""
    found = _LIMIT.fullmatch(cell) if isinstance(cell, str) else None
    return (_SIDES[found[1]], found[2]) if found else ("", "")
