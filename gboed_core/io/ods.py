"""OpenDocument spreadsheets, streamed from their XML.

python-calamine drops hidden rows' marks, formats and formulas, and odfpy loads a whole file before
a limit can be checked. So this reads the few elements of the standard that hold a table.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import datetime
from itertools import pairwise
from xml.etree.ElementTree import Element, iterparse

from gboed_core.io.cells import Look, Row, Sheet

_OFFICE, _TABLE, _TEXT, _STYLE, _NUMBER = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style", "datastyle")
)
_MAX_COLUMNS = 2**14  # as in LibreOffice and Excel


def read(archive: zipfile.ZipFile) -> Iterator[Sheet]:
    try:
        parts = {x: archive.read(x) for x in archive.namelist() if x.endswith(".xml")}
    except Exception as error:
        raise ValueError(f"the workbook is damaged: {error}") from None
    if b"encryption-data" in parts.get("META-INF/manifest.xml", b""):
        raise ValueError("the workbook is locked: save a copy without its password")
    content = parts.get("content.xml", b"")
    root = re.search(rb"<\w+:document-content\b[^>]*>", content)
    if not root or not re.search(rb"<\w+:spreadsheet\b", content):
        raise ValueError("this OpenDocument file holds no spreadsheet")
    programs = rb"generator>[^<]*(LibreOffice|OpenOffice|Collabora|Microsoft|gnumeric)"
    calculated = bool(re.search(programs, parts.get("meta.xml", b"")))
    # Each sheet is parsed apart, under the root's namespaces, and only as far as it is asked for.
    starts = [match.start() for match in re.finditer(rb"<\w+:table\s", content)]
    try:
        head = content[root.start() : min(starts, default=0)]
        styles = _styles([parts.get("styles.xml", b""), head])
        for start, end in pairwise([*starts, len(content)]):
            events = iterparse(io.BytesIO(root[0] + content[start:end]), ("start", "end"))
            table = next(x for _, x in events if x.tag == _TABLE + "table")
            name = table.get(_TABLE + "name", "")
            yield Sheet(_rows(events, styles), name=name, calculated=calculated)
    except (SyntaxError, StopIteration) as error:
        raise ValueError(f"the workbook is damaged: {error}") from None


def _styles(documents: list[bytes]) -> dict[str | None, Look]:
    """The look of each cell style, through its number style and its parent."""
    units: dict[str | None, str] = {}
    looks: dict[str | None, Look] = {}
    for document in filter(None, documents):
        for _, style in iterparse(io.BytesIO(document)):
            name = style.get(_STYLE + "name")
            if style.tag.startswith(_NUMBER) and name:
                words = [x.text or "" for x in style if x.tag.endswith(("}text", "-symbol"))]
                scales = [f"÷{n}" for x in style if (n := x.get(_NUMBER + "display-factor"))]
                units[name] = re.sub(r"[\s()+-]", "", "".join(words + scales))
            elif style.tag == _STYLE + "style" and style.get(_STYLE + "family") == "table-cell":
                parent = looks.get(style.get(_STYLE + "parent-style-name"), Look())
                lines = [n for x in style if (n := x.get(_STYLE + "text-line-through-style"))]
                unit = units.get(style.get(_STYLE + "data-style-name"), parent.unit)
                looks[name] = Look(unit, struck=lines[0] != "none" if lines else parent.struck)
            elif style.tag == _OFFICE + "automatic-styles":
                break
    return looks


def _rows(events: Iterator[tuple[str, Element]], styles: dict[str | None, Look]) -> Iterator[Row]:
    number = 1
    defaults: list[str | None] = []
    try:
        for element in (element for event, element in events if event == "end"):
            if element.tag == _TABLE + "table":
                return
            if element.tag == _TABLE + "table-column" and len(defaults) < _MAX_COLUMNS:
                repeats = min(_repeats(element, "columns"), _MAX_COLUMNS)
                defaults += [element.get(_TABLE + "default-cell-style-name")] * repeats
            if element.tag == _TABLE + "table-row":
                row, repeats = _row(element, defaults, styles), _repeats(element, "rows")
                element.clear()
                if row.cells:
                    yield from (row._replace(number=number + k) for k in range(repeats))
                number += repeats
    except (SyntaxError, ValueError) as error:
        raise ValueError(f"the workbook is damaged: {error}") from None


def _row(element: Element, defaults: list[str | None], styles: dict[str | None, Look]) -> Row:
    cells: list[object] = []
    looks: dict[int, Look] = {}
    column = 0
    for cell in element:
        end = column + _repeats(cell, "columns")
        if (value := _value(cell)) != "":
            if end > _MAX_COLUMNS:
                raise ValueError(f"a row has more than {_MAX_COLUMNS:,} cells")
            cells += [""] * (column - len(cells)) + [value] * (end - column)
            own = cell.get(_TABLE + "style-name", element.get(_TABLE + "default-cell-style-name"))
            formula = re.sub(
                r"^\w+:|\[\$?\.|(?<=:)\$?\.|[\[\]]", "", cell.get(_TABLE + "formula", "")
            )
            percent = cell.get(_OFFICE + "value-type") == "percentage"
            for k in range(column, end):
                look = styles.get(own or (defaults[k] if k < len(defaults) else None), Look())
                looks[k] = Look("%" if percent else look.unit, formula, look.struck)
        column = end
    hidden = element.get(_TABLE + "visibility", "visible") != "visible"
    return Row(0, cells, hidden=hidden, looks=looks)


def _repeats(element: Element, axis: str) -> int:
    return max(1, int(element.get(f"{_TABLE}number-{axis}-repeated", 1)))


def _value(cell: Element) -> object:
    """A formula that was never calculated is given as its text, lest its row pass for empty."""
    if cell.tag != _TABLE + "table-cell":  # covered by a merged cell
        return ""
    kind = cell.get(_OFFICE + "value-type")
    paragraphs = cell.findall(_TEXT + "p")
    for space in cell.iter(_TEXT + "s"):
        space.text = " "
    text = "\n".join("".join(x.itertext()) for x in paragraphs).strip()
    faulty = re.match(r"#[A-Z]|Err:|TRUE|FALSE", text)  # These may be stored as 0 or 1.
    if kind in ("float", "percentage", "currency") and not faulty:
        value = cell.get(_OFFICE + "value")
        return float(value) if value else cell.get(_TABLE + "formula", text)
    if kind == "date":
        return datetime.fromisoformat(cell.get(_OFFICE + "date-value", ""))
    if kind in ("time", "boolean"):  # Its text may be shown as a plain number.
        return cell.get(f"{_OFFICE}{kind}-value", kind)
    if kind is None and not paragraphs:
        return cell.get(_TABLE + "formula", "")
    return text or cell.get(_OFFICE + "string-value", "").strip()
