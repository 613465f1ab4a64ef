"""Numbers and dates."""

import numpy as np
import pandas as pd
import pytest

import msid
from msid import InputError


def table(cells, separator=",", heading="x"):
    rows = [f'{k}{separator}"{cell}"' for k, cell in enumerate(cells.split("|"))]
    return "\n".join([f"k{separator}{heading}", *rows])


@pytest.mark.parametrize(
    ("cells", "separator", "values"),
    [
        ("1,5|2,25", ",", [1.5, 2.25]),
        ("1,234.5|1,234|987", ",", [1234.5, 1234, 987]),
        ("1.234,5|1.234|987", ";", [1234.5, 1234, 987]),
        ("1,234,567|1,234", ",", [1234567, 1234]),
        ("1.234.567|1.234", ";", [1234567, 1234]),
        ("12,34,567|1", ",", [1234567, 1]),
        ("1 234,5|1\u202f234|1\xa0000", ";", [1234.5, 1234, 1000]),
        ("$1 585,788|$2,125", ",", [1585.788, 2.125]),
        ("1'234.5|1’000", ";", [1234.5, 1000]),
        ("1.234|2.345", ",", [1.234, 2.345]),
        ("1.234|2.345", "\t", [1.234, 2.345]),
        ("1,234|2,345", ";", [1.234, 2.345]),
        ("0,234|2,345", "\t", [0.234, 2.345]),
        ("0.234|2.345", ";", [0.234, 2.345]),
        ("400|950|1,200", ",", [400, 950, 1200]),
        ("$1,200|$1,300", ",", [1200, 1300]),
        ("5.25%|−1 %|0", ",", [5.25, -1, 0]),
        ("$1.50|-$2|$-3|($4)|$(5)|6", ",", [1.5, -2, -3, -4, -5, 6]),
        ("1,50 €|–2,00 €", ";", [1.5, -2]),
        ("(1.5)|2.5-|+3|１２．５", ",", [-1.5, -2.5, 3, 12.5]),
        ("1,234E+03|1,5e−3", ";", [1234, 0.0015]),
        ("1.5D2|.5|5.", ",", [150, 0.5, 5]),
        ("0.1234567890123456789|0.00000000000000000012", ",", [0.1234567890123456789, 1.2e-19]),
        ("1||.|NA|ND|#N/A|-|n/a|NaN", ",", [1] + [None] * 8),
        ("1|inf|-Infinity", ",", [1, np.inf, -np.inf]),
    ],
)
def test_numbers(read, cells, separator, values):
    assert read(table(cells, separator))["x"] == values


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        ("1,234|2,345", ","),
        ("1,234|2,345", "\t"),
        ("1.234|2.345", ";"),
        ("400|950|1.200", "\t"),
        ("400|950|1,200", ";"),
        ("2.3623|2,418|2.3958", ","),
    ],
)
def test_an_ambiguous_mark_is_refused_with_both_options(read, cells, separator):
    with pytest.raises(InputError, match="under 'x' is ambiguous.*decimal=.*--decimal comma"):
        read(table(cells, separator))


def test_the_option_or_another_column_settles_the_mark(read):
    assert read(table("1,234|2,345"), decimal=",")["x"] == [1.234, 2.345]
    assert read(table("1,234|2,345"), decimal=".")["x"] == [1234, 2345]
    assert read(table("1.234|2.345"), decimal="comma")["x"] == [1234, 2345]
    assert read("a;x\n1,5;1.234\n2;2.345\n")["x"] == [1234, 2345]
    assert read("a;x\n1.5;1,234\n2;2,345\n")["x"] == [1234, 2345]


@pytest.mark.parametrize(
    "cell", ["abc", "#DIV/0!", "<0.1", "1.5*", "10²", "1_000", "1 5", "--1", "1,5", "5%", "1.2.3"]
)
def test_other_text_in_a_number_column_is_an_error(read, cell):
    with pytest.raises(InputError, match="line 4: .* under 'x'"):
        read(table(f"1.5|2.5|{cell}|3.5"))


def test_a_column_has_one_currency(read):
    with pytest.raises(InputError, match="line 3: '£2' .* unit"):
        read(table("$1|£2"))


def test_further_marks_of_a_missing_value(read):
    with pytest.raises(InputError, match='missing="x".*--missing x'):
        read(table("1|x|3"))
    assert read(table("1|x|-999.0"), missing=["x", -999])["x"] == [1, None, None]


def test_only_a_column_in_use_must_be_readable(save):
    data = msid.Data(save("t,x,y,z\n0,1,5,a\n1,2,oops,b\n2,3,6,c\n"), time="t")
    assert data.match(["x"])[0].values[:, 0].tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="line 3: 'oops' under 'y'"):
        data.match(["x", "y"])
    with pytest.raises(InputError, match="line 2: 'a' under 'z'"):
        data.match(["z"])


@pytest.mark.parametrize(
    "cells",
    [
        "1975/1/31|1975/2/3",
        "31/01/1975|03/02/1975",
        "1/31/1975|2/3/1975",
        "31.01.75|03.02.75",
        "75-01-31|75-02-03",
        "31 Jan 1975|3 Feb 1975",
        "January 31, 1975|Feb 3, 1975",
        "Fri, 31st January 1975|Monday, 3rd February 1975",
        "31-Jan-75|3-Feb-75",
        "31JAN1975|03FEB1975",
        "31. Januar 1975|3 févr. 1975",
        "1975年1月31日|1975年2月3日",
        "1975-01-31T00:00+01:00|1975-02-03T00:00+01:00",
        "1975-01-31T00:00:00Z|1975-02-03T00:00:00Z",
        "1975-01-31 00:00:00-05:00|1975-02-03 00:00:00-04:00",
        "1/31/1975 12:00 AM|2/3/1975 0:00",
        "19750131|19750203",
        "27425|27428",
    ],
)
def test_days(read, cells):
    assert read(table(cells, heading="Date"))["Date"] == ["1975-01-31", "1975-02-03"]


@pytest.mark.parametrize(
    "cells",
    [
        "1975-01|1975-10",
        "1975M01|1975M10",
        "1975m1|1975m10",
        "1975:01|1975:10",
        "01/1975|10/1975",
        "1975Q1|1975Q4",
        "1975-Q1|1975 Q4",
        "Q1 1975|Q4 1975",
        "Jan-75|Oct-75",
        "1975 JAN|1975 OCT",
        "Jänner 1975|Okt 1975",
        "197501|197510",
        "1975.01|1975.1",
        "01.1975|10.1975",
    ],
)
def test_periods(read, cells):
    assert read(table(cells, heading="date"))["date"] == ["1975-01-01", "1975-10-01"]


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d"])
@pytest.mark.parametrize(
    ("start", "count", "frequency"),
    [("1975-01-01", 3, "MS"), ("1975-01-01", 12, "MS"), ("1998-06-01", 40, "MS")]
    + [("2003-01-01", 30, "QS"), ("2003-01-31", 30, "ME"), ("2011-12-20", 60, "B")]
    + [("1990-01-05", 30, pd.DateOffset(months=1)), ("2001-12-31", 20, "YE")],
)
@pytest.mark.parametrize("step", [1, -1])
def test_the_whole_column_tells_day_from_month(read, form, start, count, frequency, step):
    dates = pd.date_range(start, periods=count, freq=frequency)[::step]
    annual = (
        {"dates": "ymd"} if (form, frequency) == ("%y-%m-%d", "YE") else {}
    )  # Or December 2031.
    found = read(table("|".join(dates.strftime(form)), heading="date"), **annual)["date"]
    assert found == list(dates.strftime("%Y-%m-%d"))


def test_days_that_never_pass_the_twelfth_need_the_option(read):
    text = table("03/04/2020|05/06/2020|07/08/2020", heading="date")
    with pytest.raises(InputError, match='line 2: .*ambiguous.*dates="dmy".*--dates mdy'):
        read(text)
    assert read(text, dates="dmy")["date"][0] == "2020-04-03"
    assert read(text, dates="mdy")["date"][0] == "2020-03-04"
    assert read("a,b\n03/04/2020,13/04/2020\n05/06/2020,14/06/2020\n")["a"][0] == "2020-04-03"


@pytest.mark.parametrize(
    "cells", ["01/03/2020|01/06/2020|01/07/2020", "05/01/2020|05/02/2020", "15-01-20|16-01-20"]
)
def test_a_few_days_are_not_taken_for_months_or_years(read, cells):
    with pytest.raises(InputError, match="ambiguous"):
        read(table(cells, heading="date"))


def test_days_of_2001_are_not_taken_for_firsts_of_months(read):
    assert read(table("16/02/01|17/02/01|18/02/01"))["x"][0] == "2001-02-16"


def test_points_put_the_day_first(read):
    assert read(table("08.01.2004|09.01.2004"))["x"] == ["2004-01-08", "2004-01-09"]


def test_an_assumed_order_is_told(save):
    found = msid.read_table(save(table("01/02/1975|01/03/1975", heading="date")))
    assert "read as 1975-02-01" in found.attrs["notes"][0]
    assert "--dates mdy" in found.attrs["notes"][0]


def test_two_digit_years_stay_in_one_piece(read):
    text = table("|".join(f"15/06/{year % 100:02}" for year in range(1915, 2021)), heading="date")
    assert read(text)["date"] == [f"{year}-06-15" for year in range(1915, 2021)]
    assert read(text, century=1800)["date"][0] == "1815-06-15"


def test_a_change_of_clock_keeps_the_elapsed_time(read):
    found = read(table("2024-03-31 01:30+01:00|2024-03-31 03:30+02:00"))["x"]
    assert found == ["2024-03-31 00:30:00", "2024-03-31 01:30:00"]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("date", "1975|1976"),
        ("date", "1975.25|1975.5"),
        ("month", "1|2"),
        ("period", "4000|5000"),
        ("time", "27425|27428"),
    ],
)
def test_numbers_that_are_no_dates(read, heading, cells):
    assert read(table(cells, heading=heading))[heading] == list(map(float, cells.split("|")))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("1975-01-31|1975-02-30|1975-03-31", "line 3: '1975-02-30'.* is not a date"),
        ("13/01/1975|14/01/1975|01/15/1975", "line 4: .*day first"),
        ("1975Q1|1975Q2|1975-07", "line 4: .*one frequency"),
        ("1975Q3|1975Q4|1975Q5", "line 4"),
        ("1975-01-31|1975-02-28|today", "line 4"),
        ("2004-05|2005-06|2006-07", "financial year"),
        ("Jan-01|Jan-02|Jan-03", "without its year"),
        ("2020-11-01|2020-12-01|13/01/2020", "swapped day and month"),
    ],
)
def test_bad_dates(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(table(cells, heading="date"))
