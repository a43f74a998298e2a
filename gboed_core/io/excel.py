"""Excel's workbooks: xlsx by openpyxl, and xls by xlrd.

Both tell what readers of values alone do not: which rows are hidden, and how a cell is formatted.
"""

import io
import re
import struct
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any
from xml.etree.ElementTree import iterparse

from gboed_core.io.cells import UNREAD, Look, Row, Sheet


@lru_cache(1000)
def unit(number_format: str) -> str:
    """What a format adds to a number's meaning: a percent sign, a scale, a currency or a word."""
    code = re.sub(r"\[\$([^\]-]*)[^\]]*\]", r'"\1"', number_format)  # [$€-407]
    code = re.sub(r'("[^"]*"|\\.)|[_*].|\[[^\]]*\]', lambda match: match[1] or "", code)
    code = re.sub(r"(?i)general|e[+-]|\?/[?\d]+", "0", code.split(";")[0])
    scale = re.search(r"[0#?](,+)(?![0#?,])", code)
    words = re.sub(r"[\s\d#?.,@\"\\()+'’-]", "", code)
    return words + (f"÷{1000 ** len(scale[1])}" if scale else "")


def xlsx(content: bytes, archive: zipfile.ZipFile) -> Iterator[Sheet]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other parts that are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
        books = [archive.read(x) for x in archive.namelist() if x.endswith("workbook.xml")]
    except Exception as error:
        raise ValueError(f"this cannot be read as an xlsx workbook: {error}") from None
    # A script that writes formulas cannot work them out, so it asks the next program to.
    settings = re.search(rb"<(\w+:)?calcPr\b[^>]*>", b"".join(books))
    pending = not settings or re.search(rb"""fullCalcOnLoad=["'](1|true)|manual""", settings[0])
    for sheet in values.worksheets:
        rows = _xlsx_rows(sheet, formulas[sheet.title])
        yield Sheet(rows, name=sheet.title, calculated=not pending)


def _xlsx_rows(values: Any, formulas: Any) -> Iterator[Row]:
    """A formula that was never calculated is given as its text, lest its row pass for empty."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs record too small a size.
    try:
        rows = zip(values, formulas, _hidden(values), strict=False)
        for number, (row, written, hidden) in enumerate(rows, start=1):
            cells, looks = [], {}
            for column, (cell, source) in enumerate(zip(row, written, strict=True)):
                x = cell.value
                if source.value is not None:
                    formula = getattr(source.value, "text", source.value)  # of an array formula
                    formula = str(formula) if source.data_type == "f" else ""
                    x = formula if x is None and cell.data_type == "n" else x
                    looks[column] = _xlsx_look(cell, formula)
                cells.append("" if x is None else x.strip() if isinstance(x, str) else x)
            if any(cell != "" for cell in cells):
                yield Row(number, cells, hidden=hidden, looks=looks)
    except Exception as error:
        raise ValueError(f"the workbook is damaged: {error}") from None


def _xlsx_look(cell: Any, formula: str) -> Look:
    try:
        return Look(unit(cell.number_format), formula, bool(cell.font and cell.font.strike))
    except IndexError:  # Some programs write no styles.
        return Look(formula=formula)


def _hidden(sheet: Any) -> Iterator[bool]:
    """Whether row 1, 2, … is hidden, which openpyxl leaves out when it streams a sheet."""
    number = 0
    with sheet._get_source() as source:
        for _, element in iterparse(source):
            if element.tag.endswith("}row"):
                before, number = number, int(float(element.get("r", number + 1)))
                yield from (False for _ in range(before + 1, number))
                yield element.get("hidden") in ("1", "true") or element.get("ht") in ("0", "0.0")
                element.clear()


def xls(content: bytes) -> Iterator[Sheet]:
    import xlrd

    try:
        if "EncryptedPackage".encode("utf-16-le") in content:
            raise ValueError("encrypted")
        options = {"formatting_info": True, "ragged_rows": True, "on_demand": True}
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), **options)
    except Exception as error:
        if "encrypted" in str(error):
            raise ValueError("the workbook is locked: save a copy without its password") from None
        raise ValueError(f"this is an old .xls that is damaged, or no workbook: {error}") from None
    for index, name in enumerate(book.sheet_names()):
        yield Sheet(_xls_rows(book, index), name=name)


def _xls_rows(book: Any, index: int) -> Iterator[Row]:
    try:
        sheet, formulas = book.sheet_by_index(index), _xls_formulas(book, index)
        for k in range(sheet.nrows):
            cells, looks = [], {}
            for column, cell in enumerate(sheet.row(k)):
                style, tokens = book.xf_list[cell.xf_index], formulas.get((k, column))
                formula = "" if tokens is None else _xls_text(book, tokens, k, column)
                code = getattr(book.format_map.get(style.format_key), "format_str", None) or ""
                struck = bool(book.font_list[style.font_index].struck_out)
                value = _xls_value(cell, book.datemode)
                cells.append(formula if value == "" else value)
                looks[column] = Look(unit(code), formula, struck)
            if any(cell != "" for cell in cells):
                info = sheet.rowinfo_map.get(k)
                yield Row(k + 1, cells, hidden=bool(info and info.hidden), looks=looks)
    except Exception as error:
        raise ValueError(f"the workbook is damaged: {error}") from None


def _xls_value(cell: Any, datemode: int) -> Any:
    """xlrd holds dates, truth values and error codes as plain numbers."""
    import xlrd

    if cell.ctype == xlrd.XL_CELL_DATE:
        return xlrd.xldate_as_datetime(min(max(cell.value, 0), 2e6), datemode)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#ERROR!")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    return cell.value.strip() if isinstance(cell.value, str) else cell.value


def _xls_formulas(book: Any, index: int) -> dict[tuple[int, int], bytes]:
    """The tokens of each FORMULA record of a sheet, by its place. xlrd keeps only their values."""
    position, kind, formulas = book._sh_abs_posn[index], None, {}
    while kind != 0x0A and position + 8 <= len(book.mem):  # up to the sheet's EOF record
        kind, size, row, column = struct.unpack_from("<4H", book.mem, position)
        if kind == 0x06:
            formulas[row, column] = book.mem[position + 26 : position + 4 + size]
        position += 4 + size
    return formulas


def _xls_text(book: Any, tokens: bytes, row: int, column: int) -> str:
    """A formula as a spreadsheet shows it, where xlrd can tell."""
    from xlrd.formula import FMLA_TYPE_CELL, decompile_formula

    with suppress(Exception):
        text = decompile_formula(book, tokens, len(tokens), FMLA_TYPE_CELL, row, column)
        if text and not text.startswith("SHARED"):
            return f"={text}"
    return UNREAD
