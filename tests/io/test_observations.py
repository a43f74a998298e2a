"""The reader gives a clean file's numbers for every way of saving them, or says what is wrong."""

import csv
import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gboed_core as gb
from gboed_core.io import observations, sheets

EXPECTED = [0.5, 2.0], [1.25, -3.0]


def workbook(**tables):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in tables.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "time,conc\n0.5,1.25\n2,-3",
        "time\tconc\r0.5\t1.25\r2\t-3\r",
        "sep=;\r\ntime;conc\r\n0,5;1,25\r\n2;-3\r\n",
        'time,conc\n"0,5","1,25"\n2,-3\n',
        "Study 7, run 2\nDose,320\n\n TIME , Conc\u00a0\n\n0.5, 1.25\n,\n2,-3\n\n",
        "time,conc\n0.5,1.25,\n2,-3,\n",
        'note,conc,time\n"two\nlines, here",1.25,.5\n,−3,+2e0\n',
        "time,conc\n０．５,1.25\n2.,-3\n",
        "time,conc,note\n0.5,1.25,a\0b\n2,-3\n",
        "time,conc,kind\n0.5,1.25,total\n2,-3,total\n",
    ],
)
def test_layouts(read, text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *[(x, "µg/L") for x in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")],
        ("cp1252", "Höhe µg"),
        ("cp1250", "stężenie"),
        ("cp1251", "Концентрация"),
        ("cp932", "濃度"),
    ],
)
def test_encodings(read, encoding, name):
    assert read(f"time;{name}\n0,5;1,25\n2;-3\n".encode(encoding), outcome=name) == EXPECTED


def test_a_stray_byte_in_a_note(read):
    assert read("time,µg,note\n0.5,1.25,\n2,-3,".encode() + b"\xe9", outcome="µg") == EXPECTED


def test_several_columns_and_names_that_differ_by_case(read):
    assert read("t,T,y\n1,2,3\n4,5,6\n", ["T", "t"], ["y"]) == ([[2, 1], [5, 4]], [[3], [6]])


@pytest.mark.parametrize(
    ("text", "options", "value"),
    [
        ("time,conc\n1,1.234\n", {}, 1.234),
        ("time;conc\n0,5;1,234\n", {}, 1.234),
        ("time;conc\n1;1,234\n", {"decimal": ","}, 1.234),
        ("time;conc\n1;1,234\n", {"decimal": "."}, 1234),
        ("time;conc\n1.000,5;1.234\n", {}, 1234),
        ("time;conc\n1;1\u202f234,5\n", {}, 1234.5),
    ],
)
def test_decimal_marks(read, text, options, value):
    assert read(text, **options)[1] == [value]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,conc\n1,2\n\n3,BLQ\n", "row 4, column 'conc': 'BLQ' is not"),
        ("time,conc\n1,<0.1\n", "row 2, column 'conc': '<0.1' is not"),
        ("time,conc\n1,nan\n", "row 2, column 'conc': 'nan' is not"),
        ("time,conc\n1,1e999\n", "row 2, column 'conc': '1e999' is not"),
        ("time,conc\n1,10²\n", "row 2, column 'conc': '10²' is not"),
        ("time,conc\n1,2\n3\n", "row 3, column 'conc': the cell is blank"),
        ("time,conc,note\n1,2,\n,,lost\n", "row 3, column 'time': the cell is blank"),
        ("time;conc\n1;1,234\n", "row 2, column 'conc': '1,234' could be 1234 or 1.234"),
        ("time;conc\n0,5;1.234\n", "row 2, column 'conc': '1.234' could be 1.234 or 1234"),
        ("time;conc\n0,5;1.5\n", "row 2, column 'conc': the decimal mark .* '0,5' in row 2"),
        ("time,conc\n1,2\n3,4,5\n", "row 3 has 3 cells and the header 2"),
        ("time,conc,note\n1,2,\n3,4,5,\n", "row 3 has 4 cells and the header 3"),
        ('time,conc,note\n1,2,"\n3,4,"\n5,6,\n', "row 2 has a quote that is left open"),
        ("1,2\ntime,conc\n3,4\n", "row 1 holds numbers above the header"),
        ("id,time,conc\na,1,2\nTotal,1,2\n", "row 3 is a 'total'"),
        ("Title\ntime;level\n1;2\n", "no column is named 'conc'; row 2 has 'time', 'level'"),
        ("time,conc,conc\n1,2,3\n", "row 1: the column 'conc' is named twice"),
        ("time,conc\n", "there are no observations"),
        ("", "the file is empty"),
        (b"\xd0\xcf\x11\xe0 and so on", "this is an old .xls"),
        (b"PK\x03\x04 and no more", "this cannot be read as an xlsx"),
        ("time,conc\n1,2\n".encode("utf-16")[:-1], "this is not a CSV.* cut short"),
    ],
)
def test_refusals_name_the_file_and_the_place(read, content, message):
    with pytest.raises(ValueError, match=f"my data.csv: {message}"):
        read(content)


def test_workbooks(read):
    rows = [["Study 7"], [], [None, " Time", "CONC"], [None, 0.5, "1,25"], [], [None, 2, -3]]
    assert read(workbook(notes=[["see the next sheet"]], data=rows)) == EXPECTED
    both = workbook(first=[["time", "conc"], [7, 8]], second=rows)
    assert read(both, sheet="Second") == EXPECTED
    with pytest.raises(ValueError, match="choose one with sheet="):
        read(both)
    with pytest.raises(ValueError, match="no sheet is named 'third'"):
        read(both, sheet="third")


@pytest.mark.parametrize("cell", [datetime.date(2024, 5, 1), True, "=A2+1", "#DIV/0!"])
def test_workbook_cells_that_are_not_numbers(read, cell):
    with pytest.raises(ValueError, match=r"sheet 'data', row 3, column 'time': .* is not a finite"):
        read(workbook(data=[["time", "conc"], [1, 2], [cell, cell]]))


def test_limits(read, monkeypatch):
    full = "time,conc\n" + "1,2\n" * observations.MAX_OBSERVATIONS
    assert len(read(full)[0]) == observations.MAX_OBSERVATIONS
    with pytest.raises(ValueError, match="limit of 10,000 observations"):
        read(full + "1,2\n")
    monkeypatch.setattr(sheets, "MAX_BYTES", 10**6)
    with pytest.raises(ValueError, match="larger than the limit of 1 MB"):
        read(full * 30)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 6 * 10**6)
    with pytest.raises(ValueError, match="unpacks to more than the limit of 5 MB"):
        read(file.getvalue())


NUMBERS = st.floats(-1e12, 1e12) | st.integers(-(10**6), 10**6).map(lambda n: n / 1000)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS, st.text('ab é;,"\t', max_size=6)), min_size=1),
    delimiter=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    above=st.sampled_from(["", "\n", "Étude 7\n\n"]),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_any_table_is_read_exactly(tmp_path_factory, rows, delimiter, mark, encoding, above, end):
    """The reader may ask for the decimal mark. It may never return another number."""
    text, path = io.StringIO(), tmp_path_factory.getbasetemp() / "table.txt"
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end)
    writer.writerow([" Time", "CONC ", "note"])
    writer.writerows(
        [repr(x).replace(".", mark), repr(y).replace(".", mark), z] for x, y, z in rows
    )
    path.write_bytes((above + text.getvalue()).encode(encoding))
    try:
        result = gb.read_observations(path, "time", "conc", keep="flagged")  # -999 may be drawn
    except ValueError as error:
        assert "Say which with decimal=" in str(error)
        result = gb.read_observations(path, "time", "conc", keep="flagged", decimal=mark)
    assert np.transpose(result).tolist() == [[x, y] for x, y, _ in rows]
