"""A data file as rows of cells, before any of them is given a meaning.

A text file does not say which delimiter or code page it uses, and a workbook has several sheets. So
a file yields every plausible `Sheet`, and the column names that the user asks for decide.
"""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from gboed_core.io import excel, ods
from gboed_core.io.cells import SPACES, Row, Sheet, normalise

MAX_BYTES = 20 * 10**6
"""The largest file that is read. A workbook may unpack to five times as much."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]
_QUOTED = r'"(?:[^"\\]|\\.|"")*+"(?!\S)'
_CELL = {
    " ": re.compile(rf"{_QUOTED}|[^\W\d]\S*+ [(\[][^()\[\]]*+[)\]](?!\S)|\S+"),  # "time (h)" is one
    "  ": re.compile(rf"{_QUOTED}|\S+(?: \S+)*"),
}
_OTHER_FORMATS = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "a compressed file",
    rb"%PDF-": "a PDF",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"PAR1\x15|ARROW1": "a Parquet or Arrow file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x89HDF|MATLAB \d\.\d MAT-file": "an HDF5 or MATLAB file",
    rb"SQLite format 3": "a database",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"\{\\rtf": "rich text",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": "a web page or XML, whatever its name says",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
}
_ADVICE = "Save the table as CSV, xlsx or ods"


def load(path: Path) -> bytes:
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES // 10**6} MB")
    return content


def read(content: bytes, names: Sequence[str]) -> Iterator[Sheet]:
    """The sheets of a workbook, or the ways to split a text file, likeliest first.

    Rows are parsed as they are asked for, and only until the next sheet is.
    """
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        yield from excel.xls(content)
    elif content.startswith(b"PK\x03\x04"):
        yield from _zipped(content)
    else:
        for k, text in enumerate(_texts(content)):
            start = normalise(text[: 10**6].replace('"', "")) if k else ""
            if k == 0 or all(normalise(name.replace('"', "")) in start for name in names):
                yield from (Sheet(_split(text, x), delimiter=x) for x in ",;\t|")
                yield from (Sheet(_words(text, x), delimiter=x) for x in SPACES)


def other_format(content: bytes) -> str | None:
    """What to say of a file without a header, if it is no table at all."""
    start = content[:1000].removeprefix(codecs.BOM_UTF8)
    kind = next((kind for mark, kind in _OTHER_FORMATS.items() if re.match(mark, start)), None)
    return kind and f"this is {kind}. {_ADVICE}"


def _zipped(content: bytes) -> Iterator[Sheet]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except Exception as error:
        raise ValueError(
            f"this cannot be read as an xlsx or ods workbook: it is damaged or cut short ({error})"
        ) from None
    if sum(part.file_size for part in archive.infolist()) > 5 * MAX_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {5 * MAX_BYTES // 10**6} MB")
    parts = archive.namelist()
    if "content.xml" in parts or "encrypted-package" in parts:
        return ods.read(archive)
    if "xl/workbook.bin" in parts:
        raise ValueError(f"this is a binary xlsb workbook. {_ADVICE}")
    if "[Content_Types].xml" not in parts or any(x.startswith(("word/", "ppt/")) for x in parts):
        raise ValueError(f"this is a zip file of {parts[:3]}, and not a workbook. {_ADVICE}")
    return excel.xlsx(content, archive)


def _texts(content: bytes) -> Iterator[str]:
    """Code pages agree on digits, so a wrong one can hide a header but never change a number."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 8:
        big_endian = content[:200:2].count(0) > content[1:200:2].count(0)
        encoding = "utf-16-be" if big_endian else "utf-16-le"
    try:
        yield content.decode(encoding or "utf-8").replace("\ufeff", "").rstrip("\x1a")
    except UnicodeDecodeError:
        start = content[:100_000]
        if encoding or len(re.findall(rb"[\x01-\x08\x0e-\x1f]", start)) > 10 + len(start) / 20:
            problem = "this is not a CSV or other text file, or it is cut short"
            raise ValueError(other_format(content) or problem) from None
        for page in (*_CODE_PAGES, "mac-roman", "cp850", "utf-8"):
            yield content.removeprefix(codecs.BOM_UTF8).decode(page, errors="replace")


def _split(text: str, delimiter: str) -> Iterator[Row]:
    written: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.StringIO(text, newline=None):
            written.append(line)
            yield line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield Row(number, [x.strip(" \t\u00a0") for x in cells], "".join(written).strip())
            number = reader.line_num + 1
            written.clear()
    except csv.Error as error:
        raise ValueError(f"row {number} cannot be read; is a quote left open? ({error})") from None


def _words(text: str, delimiter: str) -> Iterator[Row]:
    """Columns that spaces separate. A # that stands apart after some numbers begins a remark."""
    for number, line in enumerate(io.StringIO(text, newline=None), start=1):
        cells = _CELL[delimiter].findall(line[: 10**6])
        remark = next((k for k, x in enumerate(cells) if k > 1 and x[:2] in ("#", "# ")), None)
        if remark and any(x[-1].isdigit() and not x[0].isalpha() for x in cells[:remark]):
            cells = cells[:remark]
        if cells:
            bare = [x[1:-1].strip() if len(x) > 1 and x[0] == x[-1] == '"' else x for x in cells]
            yield Row(number, bare, line.lstrip().rstrip("\n"))
