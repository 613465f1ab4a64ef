"""A random table in a random dialect reads back; and the quick ways agree with the careful one."""

import csv
import io
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import msid
from msid import InputError
from msid.data import bulk, iso, stamps

one_of = st.sampled_from
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %y", "%b %d, %Y", "%Y%m%d", None]
dialects = st.fixed_dictionaries(
    {
        "separator": one_of([",", ";", "\t", " "]),
        "marks": one_of([".", ",", ".,", ",.", ",\xa0", ".'"]),
        "places": st.integers(0, 5),
        "dress": one_of(["{}", "{}", "{}%", "${}", "{} €"]),
        "minus": one_of("-−"),
        "gap": one_of(["", ".", "NA", "ND", "#N/A", "-"]),
        "dates": one_of(DATES),
        "quoting": one_of([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "end": one_of(["\n", "\r\n", "\r"]),
        "encoding": one_of(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "above": one_of(["", "Monthly rates, 1975 to 2005\n\n", "# made 2024-01-05\n"]),
        "below": one_of(["", "\n\n", "\nSource: a bank\n"]),
        "step": one_of([1, -1]),
    }
)


@st.composite
def tables(draw):
    rows, width = draw(st.integers(2, 25)), draw(st.integers(1, 4))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    values = rng.normal(draw(one_of([0, 3])), 1, (rows, width)) * 10.0 ** rng.integers(0, 7, width)
    values[1:][rng.random((rows - 1, width)) < 0.1] = np.nan
    start = draw(st.dates(datetime(1970, 1, 1).date(), datetime(2015, 1, 1).date()))
    dates = pd.date_range(start, periods=rows, freq=draw(one_of(["D", "B", "W", "MS", "ME", "QS"])))
    return pd.DataFrame(values, dates, ["x", "Größe", "i_us", "y2"][:width])


def written(table, d):
    """The file's bytes."""
    marks = str.maketrans({".": d["marks"][0], ",": d["marks"][1:], "-": d["minus"]})
    if d["encoding"] == "cp1252":
        marks[ord("-")] = "-"
    rows = [["date" if d["dates"] else "t", *table.columns]]
    for k, (day, values) in list(enumerate(table.iterrows()))[:: d["step"]]:
        cells = [d["dress"].format(f"{v:,.{d['places']}f}".translate(marks)) for v in values]
        cells = [d["gap"] if "nan" in cell else cell for cell in cells]
        rows.append([day.strftime(d["dates"]) if d["dates"] else str(k), *cells])
    if d["separator"] == " ":
        text = "".join("".join(cell.rjust(22) for cell in row) + "\n" for row in rows)
    else:
        stream = io.StringIO()
        options = {"delimiter": d["separator"], "quoting": d["quoting"], "lineterminator": "\n"}
        csv.writer(stream, **options).writerows(rows)
        text = stream.getvalue()
    return (d["above"] + text + d["below"]).replace("\n", d["end"]).encode(d["encoding"])


@settings(max_examples=300)
@given(tables(), dialects)
def test_a_table_reads_back_or_the_named_option_settles_it(tmp_path_factory, table, dialect):
    # Between commas, 1.234 is a decimal fraction unless something in the file says otherwise.
    assume((dialect["separator"], dialect["marks"], dialect["places"]) != (",", ",.", 0))
    path = tmp_path_factory.getbasetemp() / "random.csv"
    path.write_bytes(written(table, dialect))
    options = {
        "decimal": dialect["marks"][0],
        "dates": "mdy" if dialect["dates"] == DATES[2] else "dmy",
    }
    try:
        found = msid.read_table(path)
    except InputError as error:
        assert "is ambiguous" in str(error)
        found = msid.read_table(path, **options)
    if any("if that is wrong" in note for note in found.attrs["notes"]):
        found = msid.read_table(path, **options)
    found = found[:: dialect["step"]]
    assert list(found.columns[1:]) == list(table.columns)
    assert list(found.iloc[:, 0]) == list(table.index if dialect["dates"] else range(len(table)))
    expected = table.map(lambda value: float(f"{value:.{dialect['places']}f}"))
    np.testing.assert_array_equal(found.iloc[:, 1:].to_numpy(dtype=float), expected)


@settings(max_examples=200)
@given(
    st.lists(one_of([*'12,,;\t \n\n\n".-#x%', "1975-01", "1/2/75", "NA", "t", "0.5"]), max_size=40)
)
@example(list("t,x\n1\n,2"))
def test_any_text_gives_a_table_or_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_text("".join(pieces))
    try:
        assert len(msid.read_table(path)) > 0
    except InputError as error:
        assert "noise.csv" in str(error)


@given(st.lists(st.datetimes(datetime(100, 1, 1)), min_size=1), one_of([10, 16, 19, 23, 26]))
def test_iso_dates_agree_with_numpy(moments, length):
    cells = [moment.isoformat(timespec="microseconds")[:length] for moment in moments]
    np.testing.assert_array_equal(iso.from_text(cells), np.array(cells, dtype="M8[us]"))


@pytest.mark.parametrize("cell", ["1900-02-29", "1975-13-01", "1975-01-00", "1975-01-011", ""])
def test_iso_dates_leave_a_bad_cell_to_the_careful_way(cell):
    assert iso.from_text(["1975-01-01", cell]) is None


@given(
    st.lists(st.datetimes(datetime(1000, 1, 1)), max_size=20),
    one_of(["dmy", "mdy"]),
    one_of("-/."),
    one_of(["", "02"]),
    one_of(["D", "m", "s"]),
)
def test_other_dates_agree_with_numpy(moments, order, sign, pad, unit):
    def cell(at):
        pair = (at.day, at.month) if order == "dmy" else (at.month, at.day)
        clock = {"D": "", "m": f" {at.hour:{pad}}:{at:%M}", "s": f" {at.hour:{pad}}:{at:%M:%S}"}
        return f"{pair[0]:{pad}}{sign}{pair[1]:{pad}}{sign}{at.year}{clock[unit]}"

    moments = [*moments, datetime(1975, 1, 13)]
    found = stamps.from_bytes(np.array(list(map(cell, moments)), f"S{stamps.WIDTH}"), None)
    assert (found.order, found.style) == (order, sign)
    np.testing.assert_array_equal(found.values, np.array(moments, dtype=f"M8[{unit}]"))


@pytest.mark.parametrize(
    "cell",
    ["2/1/1975 9:30", "13/13/1975 9:30", "13.1.1975 9:30", "13/1/75 9:30", "13/1/1975 9:30 pm"]
    + ["13/1/1975 9:30:01", "13/1/1975", "113/1/1975 9:30", "13/01/1975 09:30:00.000001", ""],
)
def test_other_dates_leave_a_doubt_to_the_careful_way(cell):
    assert stamps.from_bytes(np.array(["1/2/1975 9:30", cell], f"S{stamps.WIDTH}"), None) is None


def long_text(form="%Y-%m-%d"):
    days = (datetime(1975, 1, 1) + timedelta(k) for k in range(120))
    rows = (f"{day:{form}},{k / 8 + 1},{k},site{k % 3}\n" for k, day in enumerate(days))
    return "date,x,n,site\n" + "".join(rows)


MIDDLE = "1975-03-02,8.5,60,site0\n"


@pytest.mark.parametrize(
    ("text", "quick"),
    [
        (long_text(), True),
        (long_text("%d/%m/%Y"), True),
        (long_text("%m/%d/%Y 9:30").replace("/0", "/"), True),
        (long_text("%d/%m/%Y").replace("02/03/1975", "03/13/1975"), True),
        (long_text("%d/%m/%Y").replace("02/03/1975", "NA"), True),
        (long_text("%d/%m/%Y,01/02/2000").replace("date", "date,due"), True),
        (long_text("%d.%m.%Y").replace(",", ";").replace(";site", ".000;site"), True),
        (long_text("%Y%m%d"), True),
        (long_text("%Y-%m-%dT09:30-05:00").replace("03-02T09:30-05", "03-02T09:30-04"), True),
        ("t\tx\n" + "".join(f"{k}\t{k + 1.5:.3f}\n" for k in range(200)), True),
        ("t;x\n" + "".join(f"{k};{k + 1.5:.3f}\n" for k in range(200)), True),
        (long_text("%d-%b-%y"), True),
        (long_text().replace("\n", "\r\n"), True),
        (long_text().replace("\n", "\r"), True),
        (long_text().replace("\n", ",\n"), True),
        (long_text().replace(",", "  "), True),
        (long_text().replace(",", ";").replace(".", ","), True),
        (long_text().replace(",", ";").replace(".", ",").replace("8,5", "8.5"), True),
        (long_text().encode("utf-16"), True),
        ("\ufeffRates, daily\n\n" + long_text() + "\nSource: a bank, 2020\n", True),
        *(
            (long_text().replace(MIDDLE, row + "\n"), quick)
            for row, quick in [
                ("1975-03-02,#N/A,.,", True),
                ("1975-03-02,0.00000000000000000012,60,a", True),
                ("1975-03-02, −8.5 ,60,NA", True),
                ("1975-03-02,oops,60,a", True),
                ("1975-03-02,True,60,a", True),
                ('1975-03-02,"1,234",60,a', False),
                ("1975-02-30,8.5,60,a", True),
                ("1975-03-02 12:00,8.5,60,a", True),
                (",8.5,60,a", True),
                ("1975-03-02,8.5,a", False),
                ("1975-03-02,8,5,60,a", False),
                ("1975-03-02,8,5,60,a\n1975-03-02,8.5,a", False),
                ("#1975-03-02,8.5,60,a", False),
                ("1975-03-02,8.\0,60,a", False),
                ('1975-03-02,8.5,60,"a\n1975-03-02,8.5,60,b"', False),
                ("date,x,n,site", False),
                (",,,", False),
                ("", False),
            ]
        ),
    ],
    ids=lambda value: "" if isinstance(value, bool) else "text",
)
def test_a_long_file_reads_as_a_short_one_does(save, monkeypatch, text, quick):
    def outcome():
        try:
            table = msid.read_table(save(text))
        except InputError as error:
            return str(error)
        return table.to_csv(), [dtype.kind for dtype in table.dtypes], table.attrs

    careful, taken, real = outcome(), [], bulk.read
    monkeypatch.setattr(bulk, "LONG", 1000)
    monkeypatch.setattr(bulk, "END", 20)
    monkeypatch.setattr(bulk, "read", lambda *given: taken.append(real(*given)) or taken[-1])
    assert outcome() == careful
    assert any(taken) == quick
