"""Workbooks and Parquet."""

import sys
import zipfile
from datetime import date

import openpyxl
import pandas as pd
import pytest

import msid
from msid import InputError
from msid.data import limits

SHEET = "xl/worksheets/sheet1.xml"
ROWS = [["date", "x"], [date(1975, 1, 31), 1.234], [date(1975, 2, 28), 2.345]]


@pytest.fixture
def book(tmp_path):
    def write(style=None, **sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
            for cell in sheet["B"] if style else ():
                cell.number_format = style
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def patch(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts[SHEET] = parts[SHEET].replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
    assert old in parts[SHEET]
    parts[SHEET] = parts[SHEET].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def test_a_table_among_titles_and_notes(book):
    rows = [["Rates"], [], *([None, *row] for row in ROWS), [None, "Total", 3.579], ["Source: us"]]
    table = msid.read_table(book(Data=rows))
    assert table.to_dict("list") == {
        "date": [pd.Timestamp("1975-01-31"), pd.Timestamp("1975-02-28")],
        "x": [1.234, 2.345],
    }


def test_the_choice_of_sheet(book):
    notes = [["About these data"], ["Created", date(2024, 1, 5)]]
    assert len(msid.read_table(book(Notes=notes, Monthly=ROWS))) == 2
    path = book(Old=ROWS, New=[*ROWS, [date(1975, 3, 31), 3]])
    with pytest.raises(InputError, match="'Old', 'New'.*sheet=.*--sheet"):
        msid.read_table(path)
    assert [len(msid.read_table(path, sheet=sheet)) for sheet in ("new", 1, "2")] == [3, 2, 3]
    with pytest.raises(InputError, match="Did you mean 'New'"):
        msid.read_table(path, sheet="Neww")


def test_stored_numbers_follow_no_convention(book):
    path = book(Data=[*ROWS, [date(1975, 3, 31), "3,5"]])
    assert msid.read_table(path)["x"].tolist() == [1.234, 2.345, 3.5]
    assert msid.read_table(path, decimal=",")["x"].tolist() == [1.234, 2.345, 3.5]


def test_a_percentage_reads_as_it_is_shown(book):
    rows = [["t", "x"], [0, 0.0525], [1, 0.07]]
    assert msid.read_table(book("0.00%", Data=rows))["x"].tolist() == [5.25, 7]
    assert msid.read_table(book('0.00"%"', Data=rows))["x"].tolist() == [0.0525, 0.07]


def test_formulas(book):
    rows = [["t", "x"], [0, 1.5], [1, 2.5], [2, "=B3*2"], [3, "=B4*2"]]
    with pytest.raises(InputError, match=r"row 4: '=B3\*2' under 'x' is a formula without"):
        msid.read_table(book(Data=rows))
    with pytest.raises(InputError, match="formula without"):
        msid.read_table(patch(book(Data=rows), b"<v />", b"<v>0</v>"))
    stored = patch(book(Data=rows), b"<v />", b"<v>5</v>")
    assert msid.read_table(stored)["x"].tolist() == [1.5, 2.5, 5, 5]
    blank = patch(book(Data=rows[:4]), b'<c r="B4"', b'<c r="B4" t="str"')
    assert msid.read_table(blank)["x"].isna().tolist() == [False, False, True]


def test_a_column_of_uncalculated_formulas_is_refused(book):
    with pytest.raises(InputError, match="row 2: .* formula without"):
        msid.read_table(book(Data=[["t", "x"], [0, "=A2"], [1, "=A3"], [2, "=A4"]]))


def test_a_wrong_stated_size_cuts_nothing(book):
    assert msid.read_table(patch(book(Data=ROWS), b'"A1:B3"', b'"A1:A2"')).shape == (2, 2)


def test_damage_and_bombs(book, monkeypatch):
    with pytest.raises(InputError, match="damaged"):
        msid.read_table(patch(book(Data=ROWS), b"</sheetData>", b""))
    with pytest.raises(InputError, match="10,000 columns"):
        msid.read_table(patch(book(Data=ROWS), b'r="B3"', b'r="XFD3"'))
    monkeypatch.setitem(limits.MOST, "bytes when unpacked", 10**6)
    with pytest.raises(InputError, match="1 MB when unpacked"):
        msid.read_table(patch(book(Data=ROWS), b"<sheetData>", b"<sheetData>" + b" " * 10**6))


def test_parquet(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    path = tmp_path / "table.parquet"
    pd.DataFrame(ROWS[1:], columns=ROWS[0]).set_index("date").to_parquet(path)
    table = msid.read_table(path)
    assert table["date"].dt.day.tolist() == [31, 28]
    assert table["x"].tolist() == [1.234, 2.345]
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="needs pyarrow"):
        msid.read_table(path)
