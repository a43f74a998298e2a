"""Writes the sample workbooks, one case a sheet. It needs LibreOffice's `soffice` on PATH."""

import datetime
import subprocess
import tempfile
from pathlib import Path

import openpyxl
from openpyxl.styles import Font

CLEAN = [["time", "conc"], [0.5, 6.1], [2, 11.8], [6, 8.4]]
EXTRA = [*CLEAN[:3], [4, 55], CLEAN[3]]
RAW = [
    ["time", "conc", "raw"],
    *([t, f"=C{k + 2}/10", 10 * y] for k, (t, y) in enumerate(CLEAN[1:])),
]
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
    "styled": CLEAN,
    **dict.fromkeys(["hidden", "struck", "percent", "unit", "thousands"], EXTRA),
}

book = openpyxl.Workbook()
book.remove(book.active)
for name, rows in SHEETS.items():
    sheet = book.create_sheet(name)
    for row in rows:
        sheet.append(row)
book["hidden"].row_dimensions[4].hidden = True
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
