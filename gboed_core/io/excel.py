"""Excel's workbooks: xlsx by openpyxl, and xls by xlrd.

Both tell what readers of values alone do not: how a cell is formatted, and what is hidden. What
they leave out is read from the file itself: an xlsx sheet's layout, and an xls sheet's formulas.
"""

import io
import posixpath
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any
from xml.etree.ElementTree import Element
from zipfile import ZipFile

import numpy as np

from gboed_core.io.cells import (
    UNREAD,
    CellInfo,
    Row,
    Sheet,
    TextRun,
    reporting_damage,
    workbook_cell,
)
from gboed_core.io.xml_stream import elements
from gboed_core.randomness import GLOBAL_STATE

_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_LINK_ID = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
_LINK = "{http://schemas.openxmlformats.org/package/2006/relationships}Relationship"
_FORMULA, _EOF, _BOUNDSHEET = 0x06, 0x0A, 0x85  # kinds of record in an xls stream


@lru_cache(1000)
def unit(number_format: str) -> str:
    """What a format adds to a number's meaning: a percent sign, a scale, a currency or a word."""
    code = re.sub(r"\[\$([^\]-]*)[^\]]*\]", r'"\1"', number_format)  # [$€-407]
    code = re.sub(r'("[^"]*"|\\.)|[_*].|\[[^\]]*\]', lambda match: match[1] or "", code)
    code = re.sub(r"(?i)general|e[+-]|\?/[?\d]+", "0", code.split(";")[0])
    scale = re.search(r"[0#?](,+)(?![0#?,])", code)
    words = re.sub(r"[\s\d#?.,@\"\\()+'’-]", "", code)
    return words + (f"÷{1000 ** len(scale[1])}" if scale else "")


def _covered(merges: np.ndarray, row: int, width: int) -> set[int]:
    """The columns that merged cells cover in a row.

    A merge is (top, bottom, left, right), counted from 0 and without the last row and column.
    """
    crossing = merges[(merges[:, 0] <= row) & (row < merges[:, 1])].tolist()
    spans = [range(left + (top == row), min(right, width)) for top, _, left, right in crossing]
    return set().union(*spans)


def xlsx(content: bytes, archive: ZipFile) -> Iterator[Sheet]:
    from openpyxl import load_workbook

    try:
        with GLOBAL_STATE, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about parts that are not read
            values = load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, rich_text=True
            )
            formulas = load_workbook(io.BytesIO(content), read_only=True)
        parts, calculated = _xlsx_index(archive)
        worksheets = [(sheet, parts[sheet.title]) for sheet in values.worksheets]
    except Exception as error:
        raise ValueError(f"this cannot be read as an xlsx workbook: {error}") from None
    for sheet, part in worksheets:
        rows = _xlsx_rows(sheet, formulas[sheet.title], archive, part)
        hidden = sheet.sheet_state in ("hidden", "veryHidden")
        yield Sheet(rows, name=sheet.title, calculated=calculated, hidden=hidden)


def _xlsx_index(archive: ZipFile) -> tuple[dict[str | None, str], bool]:
    """The part of the archive that holds each sheet, and whether the formulas were calculated."""
    main = [path for link, path in _links(archive, "") if link.attrib["Type"].endswith("Document")]
    book = main[0] if main else "xl/workbook.xml"
    paths = {link.get("Id"): path for link, path in _links(archive, book)}
    parts, calculated = {}, False
    for element, _ in elements(archive, book, {_MAIN + "sheet", _MAIN + "calcPr"}):
        if element.tag == _MAIN + "sheet":
            parts[element.get("name")] = paths.get(element.get(_LINK_ID), "")
        else:  # A script that writes formulas cannot work them out, so it asks the next program to.
            pending = element.get("fullCalcOnLoad") in ("1", "true")
            calculated = not pending and element.get("calcMode") != "manual"
    return parts, calculated


def _links(archive: ZipFile, part: str) -> Iterator[tuple[Element, str]]:
    """Each relationship of a part, with the path in the archive that it leads to."""
    folder, name = posixpath.split(part)
    for link, _ in elements(archive, posixpath.join(folder, "_rels", f"{name}.rels"), {_LINK}):
        yield link, posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/")


class _XlsxLayout:
    """What openpyxl leaves out when it streams a sheet. Rows and columns count from 0."""

    def __init__(self, archive: ZipFile, part: str) -> None:
        from openpyxl.utils import range_boundaries

        self.hidden_rows: set[int] = set()
        self.hidden_columns = np.zeros(2**15, dtype=bool)
        self.rich_text: dict[tuple[int, int], Element] = {}  # where it is stored in its cell
        merges, row = [], -1
        for element, _ in elements(archive, part, {_MAIN + x for x in ("col", "row", "mergeCell")}):
            size = element.get("ht") or element.get("width") or 1
            hidden = element.get("hidden") in ("1", "true") or float(size) == 0
            if element.tag == _MAIN + "mergeCell":
                left, top, right, bottom = range_boundaries(element.attrib["ref"])
                merges.append(((top or 1) - 1, bottom or 2**20, (left or 1) - 1, right or 2**14))
            elif element.tag == _MAIN + "col":
                first = int(element.attrib["min"])
                self.hidden_columns[first - 1 : int(element.get("max", first))] = hidden
            else:
                row = int(float(element.get("r", row + 2))) - 1
                if hidden:
                    self.hidden_rows.add(row)
                if next(element.iter(_MAIN + "r"), None) is not None:
                    self._add_rich_text(row, element)
        self.merges = np.reshape(merges, (-1, 4))

    def _add_rich_text(self, row: int, cells: Element) -> None:
        from openpyxl.utils import coordinate_to_tuple

        column = 0
        for cell in cells:
            column = coordinate_to_tuple(cell.attrib["r"])[1] if cell.get("r") else column + 1
            for text in cell.iterfind(f"{_MAIN}is[{_MAIN}r]"):
                self.rich_text[row, column - 1] = text


def _xlsx_rows(values: Any, formulas: Any, archive: ZipFile, part: str) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs record too small a size.
    with reporting_damage():
        layout = _XlsxLayout(archive, part)
        for k, (row, written) in enumerate(zip(values, formulas, strict=True)):
            cells, infos = [""] * len(row), {}
            covered = _covered(layout.merges, k, len(row)) if row else ()
            for column, (cell, source) in enumerate(zip(row, written, strict=True)):
                if source.value is not None:
                    value, info = _xlsx_cell(cell, source, layout.rich_text.get((k, column)))
                    hidden = bool(layout.hidden_columns[column])
                    info = info._replace(covered=column in covered, in_hidden_column=hidden)
                    cells[column], infos[column] = workbook_cell(value, info)
            if any(cell != "" for cell in cells):
                yield Row(k + 1, cells, hidden=k in layout.hidden_rows, infos=infos)


def _xlsx_cell(cell: Any, source: Any, rich_text: Element | None) -> tuple[Any, CellInfo]:
    """A formula that was never calculated is given as its text, lest its row pass for empty."""
    from openpyxl.cell.rich_text import CellRichText
    from openpyxl.styles import Font

    formula = getattr(source.value, "text", source.value)  # of an array formula
    formula = str(formula) if source.data_type == "f" else ""
    try:
        code, font = cell.number_format, cell.font or Font()
    except IndexError:  # Some programs write no styles.
        code, font = "", Font()
    value = cell.value if rich_text is None else CellRichText.from_tree(rich_text)
    if isinstance(value, list | tuple):
        runs = [(str(run), getattr(run, "font", font)) for run in value]
        value = [TextRun(text, own.vertAlign, bool(own.strike)) for text, own in runs]
    elif value is None:
        value = formula if cell.data_type == "n" else ""
    return value, CellInfo(unit(code), formula, bool(font.strike))


def xls(content: bytes) -> Iterator[Sheet]:
    import xlrd
    from xlrd.compdoc import CompDoc

    try:
        if "EncryptedPackage".encode("utf-16-le") in content:
            raise ValueError("encrypted")
        options = {"formatting_info": True, "ragged_rows": True, "on_demand": True}
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), **options)
        document = CompDoc(content, logfile=io.StringIO())
        stream = document.get_named_stream("Workbook") or document.get_named_stream("Book")
        entries = [struct.unpack_from("<iBB", x) for x in _xls_records(stream, 0, _BOUNDSHEET)]
    except Exception as error:
        if "encrypted" in str(error):
            raise ValueError("the workbook is locked: save a copy without its password") from None
        raise ValueError(f"this is an old .xls that is damaged, or no workbook: {error}") from None
    worksheets = [(start, hidden) for start, hidden, kind in entries if kind == 0]
    for index, (start, hidden) in enumerate(worksheets):
        rows = _xls_rows(book, index, _xls_records(stream, start, _FORMULA))
        yield Sheet(rows, name=book.sheet_names()[index], hidden=bool(hidden))


def _xls_records(stream: bytes, position: int, wanted: int) -> Iterator[bytes]:
    """The records of one kind, from a position up to the end of its sheet ([MS-XLS] 2.1.4)."""
    kind = None
    while kind != _EOF and position + 4 <= len(stream):
        kind, size = struct.unpack_from("<2H", stream, position)
        if kind == wanted:
            yield stream[position + 4 : position + 4 + size]
        position += 4 + size


def _xls_rows(book: Any, index: int, formulas: Iterator[bytes]) -> Iterator[Row]:
    with reporting_damage():
        sheet = book.sheet_by_index(index)
        tokens = {struct.unpack_from("<2H", record): record[22:] for record in formulas}
        merges = np.reshape(sheet.merged_cells, (-1, 4))
        hidden_columns = {k for k, x in sheet.colinfo_map.items() if x.hidden or not x.width}
        for k in range(sheet.nrows):
            cells, infos = [""] * sheet.row_len(k), {}
            covered = _covered(merges, k, len(cells))
            for column, cell in enumerate(sheet.row(k)):
                style, own = book.xf_list[cell.xf_index], tokens.get((k, column))
                formula = "" if own is None else _xls_formula(book, own, k, column)
                code = getattr(book.format_map.get(style.format_key), "format_str", None) or ""
                struck = bool(book.font_list[style.font_index].struck_out)
                value = _xls_value(cell, book.datemode)
                if changes := sheet.rich_text_runlist_map.get((k, column)):
                    value = _xls_runs(book, value, [(0, style.font_index), *changes])
                hidden = column in hidden_columns
                info = CellInfo(unit(code), formula, struck, column in covered, hidden)
                cells[column], infos[column] = workbook_cell(
                    formula if value == "" else value, info
                )
            if any(cell != "" for cell in cells):
                row = sheet.rowinfo_map.get(k)
                yield Row(k + 1, cells, hidden=bool(row and row.hidden), infos=infos)


def _xls_runs(book: Any, text: str, changes: list[tuple[int, int]]) -> list[TextRun]:
    """Each change is a place in the text, and the index of the font from there on."""
    runs, ends = [], [start for start, _ in changes[1:]] + [len(text)]
    for (start, index), end in zip(changes, ends, strict=True):
        if start < end:
            font = book.font_list[index]
            script = {1: "superscript", 2: "subscript"}.get(font.escapement)
            runs.append(TextRun(text[start:end], script, bool(font.struck_out)))
    return runs


def _xls_value(cell: Any, datemode: int) -> Any:
    """xlrd holds dates, truth values and error codes as plain numbers."""
    import xlrd

    if cell.ctype == xlrd.XL_CELL_DATE:
        return xlrd.xldate_as_datetime(min(max(cell.value, 0), 2e6), datemode)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#ERROR!")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    return cell.value


def _xls_formula(book: Any, tokens: bytes, row: int, column: int) -> str:
    """A formula as a spreadsheet shows it, where xlrd can tell."""
    from xlrd.formula import FMLA_TYPE_CELL, decompile_formula

    with suppress(Exception):
        text = decompile_formula(book, tokens, len(tokens), FMLA_TYPE_CELL, row, column)
        if text and not text.startswith("SHARED"):
            return f"={text}"
    return UNREAD
