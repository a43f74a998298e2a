"""Writes the sample workbooks, one case a sheet. It needs LibreOffice's `soffice` on PATH."""

import datetime
import subprocess
import tempfile
from pathlib import Path

import openpyxl
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.styles import Font

CLEAN = [["time", "conc"], [0.5, 6.1], [2, 11.8], [6, 8.4]]
EXTRA = [*CLEAN[:3], [4, 55], CLEAN[3]]
RAW = [
    ["time", "conc", "raw"],
    *([t, f"=C{k + 2}/10", 10 * y] for k, (t, y) in enumerate(CLEAN[1:])),
]
RAISED, LOWERED = InlineFont(vertAlign="superscript"), InlineFont(vertAlign="subscript")
SHEETS = {
    "clean": CLEAN,
    "titled": [["Study  7"], [], [], *([None, None, *row] for row in CLEAN)],
    "repeats": [CLEAN[0], [2, 2], [2, 2], [2, 2], [0, "=A5*2"], [1, "=A6*2"]],
    "formulas": RAW,
    "blank source": [*RAW, [8, "=C5/10"]],
    "average": [*CLEAN, ["=AVERAGE(A2:A4)", "=AVERAGE(B2:B4)"]],
    "error": [*CLEAN, [8, "=1/0"]],
    "date": [*CLEAN, [datetime.date(2024, 5, 1), 1]],
    "clock": [*CLEAN, [datetime.time(0, 30), 1]],
    "truth": [*CLEAN, [8, True]],
    "power": [*CLEAN, [8, CellRichText("10", TextBlock(RAISED, "3"))]],
    "footnote": [*CLEAN, [8, CellRichText("8.4", TextBlock(RAISED, "1"))]],
    "leading mark": [*CLEAN, [8, CellRichText(TextBlock(RAISED, "1"), "8.4")]],
    "subscript": [*CLEAN, [8, CellRichText("8.4", TextBlock(LOWERED, "2"))]],
    "two lines": [*CLEAN, [8, "11\n800"]],
    "tab": [*CLEAN, [8, "11\t800"]],
    "rich": [
        ["time", CellRichText("g/m", TextBlock(RAISED, "3"))],
        [0.5, CellRichText("6", TextBlock(InlineFont(b=True), ".1"))],
        *CLEAN[2:],
    ],
    "styled": CLEAN,
    "old": [["time", "level"], [1, 2]],
    "new": [["time", "level (mg/l)"], *CLEAN[1:]],
    "hidden column": [["time", "old", "conc"], *([t, 0, y] for t, y in CLEAN[1:])],
    "merged header": [["time", "conc", "conc"], *CLEAN[1:]],
    "untitled": [*CLEAN[:3], [4, 55, 8], CLEAN[3]],
    "struck text": [
        *CLEAN[:3],
        [4, CellRichText("5", TextBlock(InlineFont(strike=True), "5"))],
        CLEAN[3],
    ],
    **dict.fromkeys(["collapsed", "merged down", "merged across"], EXTRA),
    **dict.fromkeys(["hidden", "struck", "percent", "unit", "thousands"], EXTRA),
}

book = openpyxl.Workbook()
book.remove(book.active)
for name, rows in SHEETS.items():
    sheet = book.create_sheet(name)
    for row in rows:
        sheet.append(row)
book["hidden"].row_dimensions[4].hidden = True
book["collapsed"].row_dimensions.group(4, 4, hidden=True)
book["collapsed"].row_dimensions[5].collapsed = True
book["old"].sheet_state = "hidden"
book["hidden column"].column_dimensions["B"].hidden = True
for name, cells in {"down": "B3:B4", "across": "A4:B4", "header": "B1:C1"}.items():
    book[f"merged {name}"].merged_cells.add(cells)  # Unlike merge_cells, this keeps the values.
book["struck"]["B4"].font = Font(strike=True)
book["percent"]["B4"].number_format = "0%"
book["thousands"]["B4"].number_format = "0.0,"
for k in range(2, 6):
    book["unit"][f"A{k}"].number_format = '0.0 "min"' if k == 4 else '0.0 "h"'
for cell, code in {"A2": "0.00E+00", "B2": "#,##0.00", "B3": "0.0_);[Red](0.0)"}.items():
    book["styled"][cell].number_format = code
with tempfile.TemporaryDirectory() as folder:
    book.save(f"{folder}/cases.xlsx")
    for kind in ("xlsx", "xls", "ods"):
        options = ["--headless", "--convert-to", kind, "--outdir", Path(__file__).parent]
        profile = f"-env:UserInstallation={Path(folder).as_uri()}/profile"
        subprocess.run(["soffice", profile, *options, f"{folder}/cases.xlsx"], check=True)
