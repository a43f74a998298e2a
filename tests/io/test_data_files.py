"""What instruments, scripts and spreadsheets write is read, and a suspect row stops the reading."""

import gzip
import io
import re
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

from gboed_core.io import headers, observations, sheets, xml_stream

CLEAN = [0.5, 2.0, 6.0], [6.1, 11.8, 8.4]
WITH_EXTRA = [0.5, 2.0, 4.0, 6.0], [6.1, 11.8, 55.0, 8.4]
FRAME = pd.DataFrame({"time": CLEAN[0], "conc": CLEAN[1]})
BOOKS = Path(__file__).parents[1] / "data" / "workbooks"
SETTINGS = "".join(f"Setting {k},{k}\n" for k in range(120))
SAMPLES = "sample,time,conc\nA,0.5,6.1\nB,2,11.8\nC,6,8.4\n"
FORMATS = pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])


def savetxt(**options):
    file = io.StringIO()
    np.savetxt(file, FRAME, **options)
    return file.getvalue()


def table(header, *columns, gap=","):
    """The clean rows, where each column is "time", "conc" or a list of three cells."""
    rows = zip(*(FRAME[x] if isinstance(x, str) else x for x in columns), strict=True)
    return header + "\n" + "".join(gap.join(map(str, row)) + "\n" for row in rows)


def rezipped(content, change):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return file.getvalue()


def ods(rows):
    """The sample's first sheet with other rows below its header, as a script would write it."""

    def change(name, part):
        if name == "content.xml":
            return re.sub(
                rb"(</table:table-row>).*(</table:table>)", rb"\1%s\2" % rows, part, flags=re.S
            )
        return b"" if name == "meta.xml" else part

    return rezipped((BOOKS / "cases.ods").read_bytes(), change)


def ods_row(row=b"", cell=b""):
    number = b'<table:table-cell office:value-type="float" office:value="0" %s/>' % cell
    return b"<table:table-row %s>%s</table:table-row>" % (row, number * 2)


@pytest.mark.parametrize(
    "text",
    [
        "time conc\n0.5 6.1\n2 11.8\n6 8.4\n",
        "Plot of time vs conc\ntime conc\n---- ----\n0.5\t6.1 # late\n 2   11.8\n6 8.4\n",
        "sample id   time  conc\nrat 1  0.5  6.1\nrat 2  2  11.8\nrat 3  6  8.4\n",
        "time conc\n0,5 6,1\n2 11,8\n6 8,4\n",
        "time conc\n5.0D-01 6.1D+00\n2 11.8\n6 8.4\n",
        FRAME.to_string(index=False),
        savetxt(header="time conc", footer="end of the run"),
        savetxt(header="We plot time and conc\ntime conc"),
        savetxt(header="time,conc"),
        savetxt(header="time conc", delimiter=","),
        savetxt(header="time, conc", delimiter=","),
        savetxt(header="time\tconc", delimiter="\t", comments="% "),
        savetxt(header="Columns: time conc"),
        table("#\ttime\tconc\tweight", "time", "conc", [70, 71, 72], gap="\t"),
        table("#,time,conc", [1, 2, 3], "time", "conc"),
        table("# fields,time,conc\ntime,conc", "time", "conc"),
        table(SETTINGS + "time,conc", "time", "conc"),
        table("Plot time vs conc\n" + SETTINGS * 20 + "time;conc", "time", "conc", gap=";"),
        table('"time" "conc"', ['"1"', '"2"', '"3"'], "time", "conc", gap=" "),
        table('"time","conc","note"', ['"1"', '"2"', '"3"'], "time", "conc", [""] * 3),
        table('"id","time","conc","n"', ['"4"', '"7"', '"9"'], [1] * 3, "time", "conc", ['""'] * 3),
        table("time\tconc", ["a", "b", "c"], "time", "conc", gap="\t"),
        table('"","time","conc"', ['"1"', '"2"', '"3"'], "time", "conc"),
        table(
            "TABLE NO.  1\n ID  TIME  CONC  MDV",
            [" 1.0000E+00"] * 3,
            "time",
            "conc",
            [0] * 3,
            gap="  ",
        ),
        # These look a little like rows that a check reports, and are not.
        table("id,time,conc", ["#1", "#2", "#3"], "time", "conc"),
        table("time,conc,unit", "time", "conc", ["h", "h", "min"]),
        table("time,conc,fed", "time", "conc", ["Y", "N", "N"]),
        table("time,conc,fed", "time", "conc", ["Y", "Y", "N"]),
        table("name,time,conc", ["Ann", "Bo", "Max"], "time", "conc"),
        table("kind,time,conc", ["total", "free", "total"], "time", "conc"),
        table("kind,time,conc", ["mean"] * 3, "time", "conc"),
        table("time,conc,note", "time", "conc", ["", "", "mean of two assays"]),
        table("time,conc,excluded,valid", "time", "conc", ["", "no", 0], [1, "TRUE", ""]),
        table("id,time,conc,weight", ["a", "b", "c"], "time", "conc", [70] * 3, [""] * 3),
        table("id,time,conc", [1, 2, 3], "time", "conc", [""] * 3),
        table("time,conc,status", "time", "conc", ["failed", "running", "failed"]),
        table("time,conc,weight", "time", "conc"),
        table("time,conc,", "time", "conc", ["", "late", ""]),
        table("time,conc,", "time", "conc", [70, 71, 72]),
        table(",time,conc", [1, 2, ""], "time", "conc"),
        "id,time,conc,note\n1,0.5,6.1,late\n1,2,11.8\n1,6,8.4,late\n",
    ],
)
def test_what_instruments_and_scripts_write(read, text):
    assert read(text) == CLEAN


def test_titles_with_units_between_spaces(read):
    text = savetxt(header="time (h) conc [mg/L]")
    assert read(text, "time (h)", "conc [mg/L]") == CLEAN


def extra(header, usual, odd):
    """The clean rows in the pattern `usual`, with `odd` as row 4."""
    rows = [usual.format(*row) for row in zip(*CLEAN, strict=True)]
    return "\n".join([header, *rows[:2], odd, rows[2]])


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("comment", extra("id,time,conc", "1,{},{}", "#1,4,55.0")),
        ("comment", extra("id,time,conc", "1,{},{}", "// 1,4,55.0")),
        ("comment", extra("time,conc", "{},{}", "#4,55.0")),
        ("comment", extra("# time conc", "{} {}", "# 4 55.0")),
        ("comment", extra("C,time,conc,DV", ".,{},{},1", "C,4,55,1")),
        ("flagged", extra("time,conc,MDV", "{},{},0", "4,55,1")),
        ("flagged", extra("time conc EVID", "{} {} .", "4 55 2.0000E+00")),
        ("flagged", extra("time,conc,Exclude?", "{},{},", "4,55,x")),
        ("flagged", extra("time,conc,include", "{},{},TRUE", "4,55,FALSE")),
        ("flagged", extra("time,conc,status", "{},{},ok", "4,55,Rejected")),
        ("flagged", extra("time,conc,BLQ_flag", "{},{},0", "4,55,1")),
        ("flagged", extra("time,conc,EXCLFL", "{},{},", "4,55,Y")),
        ("flagged", extra("time,conc,bad", "{},{},0", "4,55,1")),
        ("flagged", extra("time,conc,ok", "{},{},1", "4,55,0")),
        ("flagged", extra("time,conc,flag", "{},{},0", "4,55,1")),
        ("flagged", extra("time,conc,flag", "{},{},ok", "4,55,bad")),
        ("flagged", extra("time,conc,skip", "{},{},0", "4,55,1")),
        ("flagged", extra("time,conc,flag", "{},{},", "4,55,<LLOQ")),
        ("flagged", extra("time,conc,qualifier", "{},{},=", "4,55,>")),
        ("flagged", extra("time,conc,QC", "{},{},pass", "4,55,FAIL")),
        ("flagged", extra("time,conc,note", "{},{},", "4,55,excluded: haemolysed")),
        ("summary", extra("id,time,conc", "A,{},{}", "Mean (n=2),4,55")),
        ("summary", extra("id,time,conc", "A,{},{}", "Group A average,4,55")),
        ("summary", extra("time,conc,note", "{},{},", "4,55,Std. Dev.")),
        ("ragged", extra("id,time,conc,weight", "1,{},{},70", "1,4,55")),
        ("ragged", extra("id,time,conc,weight,note", "1,{},{},70,ok", "1,4,55,ok")),
        ("ragged", extra("time,conc,note", "{},{}", "4,55,0")),
        ("ragged", extra("time conc weight", "{} {} 70", "4 55")),
        ("ragged", extra("time,conc,", "{},{},", "4,55,8")),
        ("ragged", extra("time;conc;;note", "{};{};;ok", "4;55;8;ok")),
        ("ragged", extra(",time,conc", ",{},{}", "1,4,55")),
        ("ragged", extra("time conc", "{} {}", "4 55 000")),
    ],
)
def test_a_reported_row_stops_the_reading_until_it_is_skipped_or_kept(read, kind, text):
    with pytest.raises(ValueError, match=rf"row 4 .*skip='{kind}' or skip=\[4\].*keep='{kind}'"):
        read(text)
    assert read(text, skip=kind) == read(text, skip=4) == CLEAN
    assert read(text, keep=kind) == read(text, skip=kind, keep=[4]) == WITH_EXTRA


@pytest.mark.parametrize(
    "last",
    [
        "Mean,2.83,8.77\nSD,2.84,2.87\nCV%,100,32.7\n",
        "\nN,3,3\nMin,0.5,6.1\nMax,6,11.8\n",
        "Average,,8.77\n",
        ",Mean,8.77\n",
        ",2.833,8.767\n",
        "Keskiarvo,2.83,8.77\n",
        "Total,8.5,26.3\n",
        "Max,6,11.8\n",
        "n,3,3\n",
        "SEM,1.64,1.66\n",
        "RSD (%),100,32.7\n",
        "95% CI,7.1,7.1\n",
        "All,2.375,8.325\n",
    ],
)
def test_summaries_below_the_table(read, last):
    with pytest.raises(ValueError, match=r"row [56] .*summary"):
        read(SAMPLES + last)
    assert read(SAMPLES + last, skip="summary") == CLEAN


def test_summaries_that_their_numbers_give_away(read):
    above = SAMPLES.replace("\n", "\nMin,0.5,6.1\nMax,6,11.8\n", 1)
    apart = table("time,conc", "time", "conc") + "\n"
    for text in (above, apart + "2.833,8.767\n", apart + "8.5,26.3\n"):
        with pytest.raises(ValueError, match="summary"):
            read(text)
        assert read(text, skip="summary") == CLEAN
    assert read(apart + "8,5\n")[0] == [0.5, 2, 6, 8]


def test_rows_that_happen_to_be_a_sum_or_a_mean(read):
    assert read("fed,time,conc\nY,0,0\nN,1,2\nY,2,4\nN,3,6\nY,4,8\n")[0] == [0, 1, 2, 3, 4]
    assert read("run,time,conc\nlow,1,2\nhigh,3,6\nlow,1,2\nhigh,3,6\ncentre,2,4\n")[1][-1] == 4


def test_a_total_under_each_group(read):
    text = SAMPLES + "Total,8.5,26.3\n" + SAMPLES.split("\n", 1)[1] + "Total,8.5,26.3\n"
    assert read(text, skip="summary") == (CLEAN[0] * 2, CLEAN[1] * 2)


def test_nonmem(read):
    data = "#ID,TIME,AMT,DV\n1,0,320,0\n1,0.5,.,6.1\n1,2,0,11.8\n1,6,.,8.4\n"
    with pytest.raises(ValueError, match="row 2 is flagged by '320' in the column 'AMT'"):
        read(data, outcome="dv")
    assert read(data, outcome="dv", skip="flagged") == CLEAN
    assert read(data.replace("DV", "CONC"), skip="flagged") == CLEAN
    block = "TABLE NO.  1\n TIME        DV          MDV\n" + "".join(
        f" {t: .4E} {y: .4E} {y == 0: .4E}\n" for t, y in [(0, 0), *zip(*CLEAN, strict=True)]
    )
    with pytest.raises(ValueError, match=r"row 7 begins another NONMEM table.*skip=\[7, 8\]"):
        read(block * 2, outcome="dv")
    assert read(block * 2, outcome="dv", skip=["header", "flagged"]) == (CLEAN[0] * 2, CLEAN[1] * 2)


def test_a_code_for_missing(read):
    with pytest.raises(ValueError, match="row 4 has -999 in the column 'conc', a code for missing"):
        read(extra("time,conc", "{},{}", "4,-999"))
    for code in ("999", "1e+20", "9.96921e+36"):
        assert read(extra("time,conc", "{},{}", f"4,{code}"), skip="flagged") == CLEAN
    assert read("time;conc\n0,5;999,999\n") == ([0.5], [999.999])
    assert read("time,conc\n1,-99\n2,-85\n") == ([1, 2], [-99, -85])


def test_row_names_that_could_be_data_are_asked_about(read):
    text = table("time,conc,note", [1, 2, 3], "time", "conc", [""] * 3)
    with pytest.raises(ValueError, match=r"row 2 has 4 cells and the header 3.*row_names=True"):
        read(text)
    assert read(text, row_names=True) == read(FRAME.to_string(), row_names=True) == CLEAN
    assert read(text, row_names=False) == ([1, 2, 3], CLEAN[0])


def test_row_names_and_an_empty_last_column_between_spaces(read):
    def written(header, names, notes=("", "", "")):
        return table(header, names, "time", "conc", notes, gap=" ")

    quoted = '"time" "conc" "note"', ['"1"', '"2"', '"3"']
    assert read(written(*quoted)) == read(written(*quoted, ["", '"late"', ""])) == CLEAN
    bare = written("time conc note", [1, 2, 3])
    with pytest.raises(ValueError, match="row_names=True"):
        read(bare)
    assert read(bare, row_names=True) == CLEAN
    assert read(bare, row_names=False) == ([1, 2, 3], CLEAN[0])
    assert read(written("id time conc ", [1, 2, 3])) == CLEAN
    assert read(written("id time conc", ["a", "b", "c"])) == CLEAN


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SETTINGS + "time,level\n1,2\n", "no column is named 'conc'; row 121 has 'time', 'level'"),
        ("Run time is 5 min\nt c\n1 2\n", "no column is named 'time'; row 2 has 't', 'c'"),
        ("time vs conc\ntime,level\n1,2\n", "no column is named 'conc'; row 2 has 'time', 'level'"),
        ("# conc vs time\n0.5 6.1 0.1\n2 11.8 0.1\n", "no column is named 'time'"),
        ("time and conc\n0.5 6.1 0.1\n2 11.8 0.1\n", "no column is named 'time'"),
        ("conc vs time\nt c sd\n0.5 6.1 0.1\n", "no column is named 'time'; row 2 has 't', 'c'"),
        ('"Run 7\ntime,conc\n1,2\n', "row 1 has a quote that is left open and hides the header"),
        ("1,2\ntime,conc\n3,4\n", r"above the header.*skip=range\(2\)"),
        ("time,conc\nh,mg/L\n3,4\n", r"'h' is not a finite number.*skip=\[2\]"),
        (gzip.compress(SAMPLES.encode(), mtime=0), "this is a compressed file"),
        ("<html><table><tr><td>time</td></tr></table></html>", "this is a web page"),
        (np.random.default_rng(0).bytes(5000), "this is not a CSV or other text file"),
        (FRAME.to_json(), "this is JSON"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "locked"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_refusal_names_the_true_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_arguments_are_checked(read):
    assert read("1,2\n" + SAMPLES, skip=range(2)) == CLEAN
    for options, message in [
        ({"skip": "means"}, "a kind of row in skip must be"),
        ({"keep": [True]}, "a row in keep must be a whole number"),
        ({"skip": 3, "keep": [3]}, "both skip and keep"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(SAMPLES, **options)


@FORMATS
def test_workbooks_as_libreoffice_writes_them(read, kind):
    book = (BOOKS / f"cases.{kind}").read_bytes()
    for sheet in ("clean", "titled", "formulas", "styled", "hidden column", "merged header"):
        np.testing.assert_allclose(read(book, sheet=sheet), CLEAN, rtol=1e-15)
    for title in ("g/m3", "g/m³"):
        assert read(book, outcome=title, sheet="rich") == CLEAN
    assert read(book, sheet="repeats") == ([2, 2, 2, 0, 1], [2, 2, 2, 0, 2])
    with pytest.raises(ValueError, match="choose one with sheet="):
        read(book)


@FORMATS
@pytest.mark.parametrize(
    ("sheet", "check", "message"),
    [
        ("hidden", "hidden", "is hidden"),
        ("struck", "hidden", "is struck through"),
        ("struck text", "hidden", "is struck through"),
        ("collapsed", "hidden", "is hidden"),
        ("merged down", "hidden", "in 'conc' that a merged cell covers"),
        ("merged across", "hidden", "in 'conc' that a merged cell covers"),
        ("untitled", "ragged", "in column 3, which has no title"),
        ("percent", "format", "shows it as '%', and its column as a plain number"),
        ("unit", "format", "shows it as 'min', and its column as 'h'"),
        ("thousands", "format", "shows it as '÷1000'"),
    ],
)
def test_workbook_rows_that_are_reported(read, kind, sheet, check, message):
    book = (BOOKS / f"cases.{kind}").read_bytes()
    with pytest.raises(ValueError, match=f"sheet '{sheet}', row 4 .*{message}.*skip='{check}'"):
        read(book, sheet=sheet)
    assert read(book, sheet=sheet, skip=check) == CLEAN
    assert read(book, sheet=sheet, keep=check) == WITH_EXTRA


@FORMATS
@pytest.mark.parametrize("sheet", ["error", "date", "clock", "truth", "average", "blank source"])
def test_a_last_row_that_holds_no_measurement(read, kind, sheet):
    book = (BOOKS / f"cases.{kind}").read_bytes()
    with pytest.raises(ValueError, match=rf"sheet '{sheet}', row 5\b.*skip=\[5\]"):
        read(book, sheet=sheet)
    np.testing.assert_allclose(read(book, sheet=sheet, skip=5), CLEAN, rtol=1e-15)


@FORMATS
@pytest.mark.parametrize(
    ("sheet", "shown"),
    [
        ("power", "10³"),
        ("footnote", "8.4¹"),
        ("leading mark", "¹8.4"),
        ("subscript", "8.4₂"),
        ("two lines", "11\n800"),
        ("tab", "11\t800"),
    ],
)
def test_digits_that_are_set_apart_are_not_joined(read, kind, sheet, shown):
    book = (BOOKS / f"cases.{kind}").read_bytes()
    with pytest.raises(ValueError, match=f"row 5, column 'conc': {re.escape(repr(shown))} is not"):
        read(book, sheet=sheet)
    assert read(book, sheet=sheet, skip=5) == CLEAN


def test_only_one_space_groups_thousands(read):
    for gap in ("\t", "\n", "\r\n", "  "):
        with pytest.raises(ValueError, match=r"row 2, column 'conc': .* is not a finite number"):
            read(f'time,conc\n1,"11{gap}800"\n')
    for gap in " \u00a0\u2009\u202f":
        assert read(f"time,conc\n1,11{gap}800\n") == ([1], [11800])


def test_rich_text_that_a_script_stores_in_the_cell(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    raised = TextBlock(InlineFont(vertAlign="superscript"), "3")
    for row in [[], [None, "time", "conc"], [None, 1, CellRichText("10", raised)]]:
        book.active.append(row)
    book.save(file)
    with pytest.raises(ValueError, match="row 3, column 'conc': '10³' is not"):
        read(file.getvalue())


@FORMATS
def test_hidden_sheets_and_columns_are_read_only_on_request(read, kind):
    book = (BOOKS / f"cases.{kind}").read_bytes()
    with pytest.raises(ValueError, match=r"'old' has these columns, but it is hidden.*sheet='old'"):
        read(book, outcome="level")
    assert read(book, outcome="level", sheet="old") == ([1], [2])
    assert read(book, outcome="level (mg/l)") == CLEAN
    with pytest.raises(ValueError, match=r"the column 'old', which is hidden.*keep='hidden'"):
        read(book, outcome="old", sheet="hidden column")
    assert read(book, outcome="old", sheet="hidden column", keep="hidden") == (CLEAN[0], [0, 0, 0])


def least_ods(rows, columns="", prolog=""):
    """No styles, metadata or manifest, and other prefixes than the usual ones."""
    urn = "urn:oasis:names:tc:opendocument:xmlns"
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "content.xml",
            f"""{prolog}<o:document-content xmlns:o="{urn}:office:1.0" xmlns:x="{urn}:text:1.0">
            <o:body><o:spreadsheet><!-- <t:table t:name="not a sheet"> -->
            <table xmlns="{urn}:table:1.0" xmlns:t="{urn}:table:1.0" t:name="a > b">
            {columns}{text_row("time", "conc")}{rows}
            </table></o:spreadsheet></o:body></o:document-content>""",
        )
    return file.getvalue()


def text_row(*texts):
    cells = "".join(f"<table-cell><x:p>{text}</x:p></table-cell>" for text in texts)
    return f"<table-row>{cells}</table-row>"


def test_an_ods_file_with_only_what_the_standard_requires(read):
    remark = "<o:annotation><x:p>7</x:p></o:annotation>"
    rows = text_row(0.5, f"6.<x:span>1</x:span>{remark}") + text_row(2, 11.8) + text_row(6, 8.4)
    assert read(least_ods(rows)) == read(least_ods(rows), sheet="a > b") == CLEAN


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("11<x:line-break/>8", "11\n8"),
        ('11<x:s x:c="999999999999"/>800', "11  800"),
        ("11<x:tab/>800", "11\t800"),
        ("8.4<x:note><x:note-citation>1</x:note-citation></x:note>", "8.4¹"),
    ],
)
def test_ods_elements_inside_a_number(read, text, shown):
    with pytest.raises(ValueError, match=f"{re.escape(repr(shown))} is not a finite number"):
        read(least_ods(text_row(1, text)))


def test_ods_groups_that_are_collapsed(read):
    def group(axis, inside, shown):
        return f'<table-{axis}-group t:display="{shown}">{inside}</table-{axis}-group>'

    first, last = text_row(0.5, 6.1) + text_row(2, 11.8), text_row(6, 8.4)
    inner = group("row", text_row(4, 55), "true")
    assert read(least_ods(first + inner + last)) == WITH_EXTRA
    collapsed = least_ods(first + group("row", inner, "false") + last)
    with pytest.raises(ValueError, match="row 4 is hidden"):
        read(collapsed)
    assert read(collapsed, skip="hidden") == CLEAN
    columns = "<table-column/>" + group("column", "<table-column/>", "false")
    with pytest.raises(ValueError, match="the column 'conc', which is hidden"):
        read(least_ods(first, columns))


def test_xml_cannot_exhaust_memory(read):
    with pytest.raises(ValueError, match="DOCTYPE"):
        read(least_ods(text_row(1, "&a;"), prolog='<!DOCTYPE d [<!ENTITY a "2">]>'))
    with pytest.raises(ValueError, match="nested more than 200 deep"):
        read(least_ods(text_row(1, "<x:span>" * 2000 + "</x:span>" * 2000)))
    archive = zipfile.ZipFile(io.BytesIO(least_ods(text_row(1, 2) * 20_000)))
    tags = {"{urn:oasis:names:tc:opendocument:xmlns:table:1.0}table-row"}
    tracemalloc.start()
    count = sum(1 for _ in xml_stream.elements(archive, "content.xml", tags))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 20_001 and peak < 2 * 10**6  # The whole tree would take about 10 MB.


def test_the_limits_above_the_header_are_exact_and_named(read, monkeypatch):
    monkeypatch.setattr(headers, "MAX_PREAMBLE", 200)
    for preamble in ("a setting\n" * 200, "a,b,c,d,e,f,g,h,i,j,k,l,m,n,o,p\n" * 125):
        assert read(preamble + SAMPLES) == CLEAN
        with pytest.raises(ValueError, match="within the limit of 200 rows, or 2,000 cells, above"):
            read("title\n" + preamble + SAMPLES)


def test_the_limits_on_skipped_rows_are_exact_and_named(read, monkeypatch):
    monkeypatch.setattr(observations, "MAX_ROWS", 100)
    for row, count, skip, message in [
        ("#D,4,55\n", 47, "comment", "50 rows below the header, with those skipped by kind"),
        ("D,4,55\n", 97, range(5, 200), "100 rows below the header, with comments and skipped"),
        ("# a remark\n", 97, (), "100 rows below the header, with comments and skipped"),
    ]:
        assert read(SAMPLES + row * count, skip=skip) == CLEAN
        with pytest.raises(ValueError, match=f"limit of {message}"):
            read(SAMPLES + row * (count + 1), skip=skip)


@FORMATS
def test_the_text_of_a_formula_is_read(read, kind):
    """For xls this takes xlrd's `decompile_formula`, which its manual does not describe."""
    with pytest.raises(ValueError, match=r"row 5 sums up its column .*=AVERAGE\(A2:A4\)"):
        read((BOOKS / f"cases.{kind}").read_bytes(), sheet="average")


def test_formulas_that_were_never_calculated(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["time", "conc"], [0.5, "=A2*2"], [2, "=A3*2"]]:
        book.active.append(row)
    book.save(file)
    zeros = rezipped(file.getvalue(), lambda _, x: re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", x))
    for content in (zeros, ods(ods_row(cell=b'table:formula="of:=1+1"'))):
        with pytest.raises(ValueError, match=r"row 2 has a formula .* never have been calculated"):
            read(content)
    assert read(zeros, keep="formula") == ([0.5, 2], [0, 0])
    with pytest.warns(UserWarning, match="every formula in the column 'conc' holds 0"):
        read(rezipped(zeros, lambda _, x: x.replace(b'fullCalcOnLoad="1"', b"")))


def test_limits_hold_for_each_format(read, monkeypatch):
    for content, message in [
        ("# time conc\n" + "1 2\n" * 10_001, "limit of 10,000 observations"),
        (ods(ods_row(b'table:number-rows-repeated="999999999999"')), "limit of 10,000 obs"),
        (ods(ods_row(cell=b'table:number-columns-repeated="999999999"')), "more than 16,384 cells"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content)
    monkeypatch.setattr(sheets, "MAX_BYTES", 20_000)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        read(ods(b" " * 100_000))


@FORMATS
def test_a_workbook_that_is_cut_short(read, kind):
    book = (BOOKS / f"cases.{kind}").read_bytes()
    with pytest.raises(ValueError, match="damaged"):
        read(book[: len(book) // 2], sheet="clean")
