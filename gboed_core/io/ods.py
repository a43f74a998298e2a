"""OpenDocument spreadsheets, streamed from their XML.

python-calamine drops hidden rows' marks, formats and formulas, and odfpy loads a whole file before
a limit can be checked. So this reads the few elements of the standard that hold a table.
"""

import re
from collections.abc import Iterator
from datetime import datetime
from itertools import groupby
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from gboed_core.io.cells import CellInfo, Row, Sheet, TextRun, reporting_damage, workbook_cell
from gboed_core.io.xml_stream import Located, elements

_OFFICE, _META, _TABLE, _TEXT, _STYLE, _NUMBER = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "meta", "table", "text", "style", "datastyle")
)
_STYLE_TAGS = {_STYLE + "style"} | {
    f"{_NUMBER}{kind}-style" for kind in ("number", "percentage", "currency", "text")
}
_LINE_THROUGH = _STYLE + "text-line-through-style", _STYLE + "text-line-through-type"
_POSITION = _STYLE + "text-position"
_DISPLAY, _DEFAULT_STYLE = _TABLE + "display", _TABLE + "default-cell-style-name"
_WHITESPACE = {_TEXT + "s": " ", _TEXT + "tab": "\t", _TEXT + "line-break": "\n"}
_SPREADSHEET_PROGRAMS = "LibreOffice|OpenOffice|Collabora|Microsoft|gnumeric"
_MAX_COLUMNS = 2**14  # as in LibreOffice and Excel

Style = dict[str, str]
"""The properties that matter here, with those that the style inherits."""
Styles = dict[tuple[str | None, str | None], Style]
"""Each style under its family and its name."""


def read(archive: ZipFile) -> Iterator[Sheet]:
    """All sheets are in one document, so one's rows must be read before the next is asked for."""
    with reporting_damage():
        manifests = [archive.read(x) for x in archive.namelist() if x == "META-INF/manifest.xml"]
    if any(b"encryption-data" in manifest for manifest in manifests):
        raise ValueError("the workbook is locked: save a copy without its password")
    programs = elements(archive, "meta.xml", {_META + "generator"})
    calculated = any(re.search(_SPREADSHEET_PROGRAMS, x.text or "") for x, _ in programs)
    styles: Styles = {}
    _add_styles(elements(archive, "styles.xml", _STYLE_TAGS), styles)
    tags = _STYLE_TAGS | {_TABLE + "table-column", _TABLE + "table-row"}
    empty = True
    for table, parts in groupby(elements(archive, "content.xml", tags), _sheet_of):
        if table is None:
            _add_styles(parts, styles)
            continue
        style = styles.get(("table", table.get(_TABLE + "style-name")), {})
        name, hidden = table.get(_TABLE + "name", ""), style.get(_DISPLAY) == "false"
        empty = False
        yield Sheet(_rows(parts, styles), name=name, calculated=calculated, hidden=hidden)
    if empty:
        raise ValueError("this OpenDocument file holds no spreadsheet")


def _sheet_of(part: Located) -> Element | None:
    """A sheet is a table at document-content/body/spreadsheet/table."""
    path = part[1][2:4]
    return path[1] if [x.tag for x in path] == [_OFFICE + "spreadsheet", _TABLE + "table"] else None


def _add_styles(parts: Iterator[Located], styles: Styles) -> None:
    for element, _ in parts:
        family, name = element.get(_STYLE + "family"), element.get(_STYLE + "name", "")
        if element.tag.startswith(_NUMBER):
            words = [x.text or "" for x in element if x.tag.endswith(("}text", "-symbol"))]
            scales = [f"÷{n}" for x in element if (n := x.get(_NUMBER + "display-factor"))]
            styles["data", name] = {"unit": re.sub(r"[\s()+-]", "", "".join(words + scales))}
        elif element.tag == _STYLE + "style":
            parent = styles.get((family, element.get(_STYLE + "parent-style-name")), {})
            number = styles.get(("data", element.get(_STYLE + "data-style-name")), {})
            given = {key: value for properties in element for key, value in properties.items()}
            own = {key: given[key] for key in (_POSITION, _DISPLAY) if key in given}
            if lines := [given[key] for key in _LINE_THROUGH if key in given]:  # Either may be set.
                own["struck"] = "" if "none" in lines else lines[0]
            styles[family, name] = parent | number | own


def _rows(parts: Iterator[Located], styles: Styles) -> Iterator[Row]:
    """Repeated rows are made only as they are asked for, and empty ones are only counted."""
    number = 1
    columns: list[tuple[str | None, bool]] = []  # the default style, and whether it is hidden
    for element, ancestors in parts:
        collapsed = any(group.get(_DISPLAY) == "false" for group in ancestors)
        hidden = collapsed or element.get(_TABLE + "visibility", "visible") != "visible"
        with reporting_damage():
            if element.tag == _TABLE + "table-column":
                repeats = min(_repeats(element, "columns"), _MAX_COLUMNS - len(columns))
                columns += [(element.get(_DEFAULT_STYLE), hidden)] * repeats
                continue
            (cells, infos), repeats = _cells(element, columns, styles), _repeats(element, "rows")
        if cells:
            yield from (Row(number + k, cells, hidden=hidden, infos=infos) for k in range(repeats))
        number += repeats


def _cells(
    row: Element, columns: list[tuple[str | None, bool]], styles: Styles
) -> tuple[list[object], dict[int, CellInfo]]:
    cells: list[object] = []
    infos: dict[int, CellInfo] = {}
    end = 0
    for cell in row:
        start, end = end, end + _repeats(cell, "columns")
        if _cell(cell, {}, styles)[0] == "":
            continue
        if end > _MAX_COLUMNS:
            raise ValueError(f"a row has more than {_MAX_COLUMNS:,} cells")
        cells += [""] * (start - len(cells))
        spanned = columns[start:end]
        spanned += [(None, False)] * (end - start - len(spanned))
        for (default, hidden), alike in groupby(spanned):
            name = cell.get(_TABLE + "style-name", row.get(_DEFAULT_STYLE, default))
            value, info = _cell(cell, styles.get(("table-cell", name), {}), styles)
            info = info._replace(in_hidden_column=hidden)
            for _ in alike:
                infos[len(cells)] = info
                cells.append(value)
    return cells, infos


def _repeats(element: Element, axis: str) -> int:
    return max(1, int(element.get(f"{_TABLE}number-{axis}-repeated", 1)))


def _cell(cell: Element, style: Style, styles: Styles) -> tuple[object, CellInfo]:
    percent = cell.get(_OFFICE + "value-type") == "percentage"
    info = CellInfo(
        unit="%" if percent else style.get("unit", ""),
        formula=re.sub(r"^\w+:|\[\$?\.|(?<=:)\$?\.|[\[\]]", "", cell.get(_TABLE + "formula", "")),
        struck=bool(style.get("struck")),
        covered=cell.tag == _TABLE + "covered-table-cell",
    )
    runs: list[TextRun] = []
    for paragraph in cell.findall(_TEXT + "p"):
        runs += [*_runs(paragraph, style, styles), TextRun("\n")]
    return workbook_cell(_value(cell, runs), info)


def _runs(element: Element, inherited: Style, styles: Styles) -> Iterator[TextRun]:
    """The text of a paragraph or a span, in order."""
    style = inherited | styles.get(("text", element.get(_TEXT + "style-name")), {})
    if element.tag == _TEXT + "note":  # a footnote, whose mark is raised
        style[_POSITION] = "super"
    offset = style.get(_POSITION, "0")  # "super", "sub" or a percentage, and then a font size
    raised = re.match(r"super|[0.]*[1-9]", offset)
    script = "superscript" if raised else "subscript" if offset.startswith(("sub", "-")) else None
    struck = bool(style.get("struck"))
    text = _WHITESPACE.get(element.tag, element.text or "")
    several = element.get(_TEXT + "c", "1") != "1"  # Two spaces stand for any larger count.
    yield TextRun(text * 2 if several else text, script, struck)
    for child in element:
        if child.tag != _OFFICE + "annotation":
            yield from _runs(child, style, styles)
        yield TextRun(child.tail or "", script, struck)


def _value(cell: Element, runs: list[TextRun]) -> object:
    """A formula that was never calculated is given as its text, lest its row pass for empty."""
    kind = cell.get(_OFFICE + "value-type")
    text = "".join(run.text for run in runs).strip()
    not_numeric = re.match(r"#[A-Z]|Err:|TRUE|FALSE", text)  # These may be stored as 0 or 1.
    if kind in ("float", "percentage", "currency") and not not_numeric:
        value = cell.get(_OFFICE + "value")
        return float(value) if value else cell.get(_TABLE + "formula", runs)
    if kind == "date":
        return datetime.fromisoformat(cell.get(_OFFICE + "date-value", ""))
    if kind in ("time", "boolean"):  # Its text may be shown as a plain number.
        return cell.get(f"{_OFFICE}{kind}-value", kind)
    if kind is None and not runs:
        return cell.get(_TABLE + "formula", "")
    return runs if text else cell.get(_OFFICE + "string-value", "")
