"""A CSV, TSV or xlsx file as rows of cells, before any of them is given a meaning.

A text file does not say which delimiter or code page it uses, and a workbook has several sheets. So
a file yields every plausible `Sheet`, and the column names that the user asks for decide.
"""

import codecs
import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

MAX_BYTES = 20 * 10**6
"""The largest file that is read. A workbook may unpack to five times as much."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]

Row = tuple[int, list[Any]]
"""A row's number as an editor shows it, and its cells. A blank cell is an empty string."""


class Sheet(NamedTuple):
    """One reading of a file: a worksheet with its name, or text split at a delimiter."""

    rows: Iterator[Row]
    name: str | None = None
    delimiter: str | None = None


def read(path: Path) -> Iterator[Sheet]:
    """The readings of a file, likeliest first. Rows are parsed as they are asked for."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES // 10**6} MB")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old .xls or a locked workbook: save it as xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        yield from _worksheets(content)
        return
    for text in _texts(content):
        for delimiter in ",;\t|":
            yield Sheet(_split(text, delimiter), delimiter=delimiter)


def _texts(content: bytes) -> Iterator[str]:
    """Code pages agree on digits, so a wrong one can hide a header but never change a number."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 8:
        big_endian = content[:200:2].count(0) > content[1:200:2].count(0)
        encoding = "utf-16-be" if big_endian else "utf-16-le"
    try:
        yield content.decode(encoding or "utf-8").replace("\ufeff", "").rstrip("\x1a")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError("this is not a CSV, TSV or xlsx file, or it is cut short") from None
        for page in (*_CODE_PAGES, "mac-roman", "cp850", "utf-8"):
            yield content.removeprefix(codecs.BOM_UTF8).decode(page, errors="replace")


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield number, [cell.strip(" \t\u00a0") for cell in cells]
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {number} cannot be read; is a quote left open? ({error})") from None


def _worksheets(content: bytes) -> Iterator[Sheet]:
    import openpyxl

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if size > 5 * MAX_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {5 * MAX_BYTES // 10**6} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other parts that are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
    except Exception as error:
        raise ValueError(f"this cannot be read as an xlsx workbook: {error}") from None
    for sheet in values.worksheets:
        yield Sheet(_cells(sheet, formulas[sheet.title]), name=sheet.title)


def _cells(values: Any, formulas: Any) -> Iterator[Row]:
    """A formula that was never calculated is given as its text, lest its row pass for empty."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs record too small a size.
    try:
        for number, (row, written) in enumerate(zip(values, formulas, strict=True), start=1):
            cells = [
                formula.value if cell.value is None and cell.data_type == "n" else cell.value
                for cell, formula in zip(row, written, strict=True)
            ]
            cells = ["" if x is None else x.strip() if isinstance(x, str) else x for x in cells]
            if any(cell != "" for cell in cells):
                yield number, cells
    except Exception as error:
        raise ValueError(f"the workbook is damaged: {error}") from None
