"""--data, --column, --from, --to and --resample, and `msid data`."""

import numpy as np
import pandas as pd
import pytest

import msid
from msid import InputError
from msid.commands import data as command
from msid.commands.data import load
from msid.problems import dollar_pound

RATES = "DATE,X\n1975-01-01,1\n1975-02-01,2\n1975-03-01,3\n1975-04-01,4\n"
DAILY = "DATE,U\n1975-01-02,1\n1975-01-03,.\n1975-01-06,2\n1975-02-03,5\n1975-02-04,7\n"


def matched(table):
    return msid.Data(table, time="date", unit="month").match(["x"], ["u"])[0]


def test_three_fred_downloads_give_the_shipped_calibration(save):
    shipped = pd.read_csv(dollar_pound.FILE, dtype=str)
    early = "".join(f"1974-{month:02}-01,7.5\n" for month in range(1, 13))
    downloads = [
        ("observation_date,EXUSUK\n" + early[-45:], "usd_per_gbp", "EXUSUK.csv"),
        ("DATE,VALUE\n" + early, "i_us", "TB3MS.csv"),
        ("DATE,VALUE\n", "i_uk", "BOERUKM.csv"),
    ]
    files = [
        save(top + shipped[["date", name]].to_csv(index=False, header=False), file)
        for top, name, file in downloads
    ]
    columns = ["date=observation_date", "usd_per_gbp=EXUSUK", "i_us=tb3ms", "i_uk=BOERUKM"]
    (ours,) = dollar_pound.linear(load(files, columns=columns, last="2005-07")).experiments
    (theirs,) = dollar_pound.linear().experiments
    for key in ("times", "t0", "values", "inputs", "sigma", "index"):
        np.testing.assert_array_equal(getattr(ours, key), getattr(theirs, key))
    assert "Measured: usd_per_gbp (column 'EXUSUK')." in ours.notes
    assert ours.notes[-1] == (
        "367 rows used, 218 left out: 206 outside the window, 12 outside the period that the "
        "files share."
    )


def test_first_and_last_days_of_a_month_meet(save):
    ends = save("Datum;u\n31.03.1975;7,5\n28.02.1975;6\n31.01.1975;5\n", "u.csv")
    found = matched(load([save(RATES), ends]))
    assert found.values[:, 0].tolist() == [1, 2, 3]
    assert found.inputs[:, 0].tolist() == [5, 6, 7.5]


def test_a_month_that_one_file_lacks_is_a_gap_unless_held(save):
    files = [save(RATES), save("date,u\n1975-01,5\n1975-03,7\n1975-04,8\n", "u.csv")]
    with pytest.raises(InputError, match="gap: it is missing at 1975-02-01.*--resample hold"):
        matched(load(files))
    assert matched(load(files, resample="hold")).inputs[:, 0].tolist() == [5, 5, 7, 8]
    assert matched(load(files, resample="hold", first="1975-02")).inputs[:, 0].tolist() == [5, 7, 8]


def test_a_holiday_in_one_country_is_no_gap(save):
    home = save("date,x,u\n1975-07-03,1,5\n1975-07-07,2,6\n")
    abroad = save("date,v\n1975-07-03,7\n1975-07-04,8\n1975-07-07,9\n", "v.csv")
    (found,) = msid.Data(load([home, abroad])).match(["x"], ["u", "v"])
    assert found.inputs.tolist() == [[5, 7], [5, 8], [6, 9]]


def test_frequencies_mix_only_by_a_rule(save):
    files = [save(RATES), save(DAILY, "u.csv")]
    with pytest.raises(InputError, match="table.csv is monthly, u.csv is .*--resample month"):
        load(files)
    for rule, expected in (("month", [1.5, 6]), ("month:last", [2, 7]), ("month:first", [1, 5])):
        assert matched(load(files, resample=rule)).inputs[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ("date,u\n1975-01,1\n1975-01,2\n", {}, "u.csv: 1975-01-01 is repeated"),
        ("date,u\n1985-01,1\n1985-02,2\n", {}, "no period in common"),
        ("t,u\n0,1\n1,2\n", {}, "plain numbers"),
        ("a,u\n0,1\n1,2\n", {}, "no single column of dates"),
        ("date,u\n1975-01,1\n1975-02,?\n1975-03,2\n", {}, r"u.csv, line 3: '\?'"),
        (RATES.replace("X", "U"), {"columns": ["u=UU"]}, "Did you mean 'U'"),
        (RATES.replace("X", "U"), {"columns": ["u"]}, "NAME=HEADING"),
        (RATES.replace("X", "U"), {"first": "soon"}, "must be a date"),
        (RATES.replace("X", "U"), {"resample": "fortnight"}, "--resample takes"),
    ],
)
def test_refusals(save, second, options, message):
    with pytest.raises(InputError, match=message):
        matched(load([save(RATES), save(second, "u.csv")], **options))


def test_column_outranks_the_table_and_the_module(save):
    table = load([save("t,x,u\n0,1,5\n1,2,6\n")], columns=["x=u", "u=x", "z=u"])
    found = msid.Data(table, columns={"x": "absent"}).match(["x"], ["u"])[0]
    assert (found.values[0, 0], found.inputs[0, 0]) == (5, 1)
    assert any("--column maps 'z'" in note for note in found.notes)


OWN = {"date": ["1970-01", "1970-02", "1970-03"], "x": [7.0, 8.0, 9.0]}
SETTINGS = {"time": "date", "unit": "year", "sigma": "relative"}


def module(make):
    model = msid.Curve({"x": lambda t, p, z: p.a * t})
    return lambda data: msid.LeastSquares(model, make(data), {"a": 1})


@pytest.mark.parametrize(
    "make",
    [
        lambda data: msid.Data(OWN if data is None else data, **SETTINGS),
        lambda data: msid.Data(data or OWN, **SETTINGS),
        lambda data: data or msid.Data(OWN, **SETTINGS),
        lambda data: msid.Data(msid.read_table(data), **SETTINGS),
        lambda data: msid.Data(pd.read_csv(data), **SETTINGS),
        lambda data: msid.Data({"date": data["date"], "x": data["x"]}, **SETTINGS),
        lambda data: msid.Data(data.set_index("DATE").dropna(), **SETTINGS),
    ],
)
def test_each_way_in_which_a_module_takes_its_data(save, make):
    problem = module(make)
    (found,) = problem(load([save(RATES)], first="1975-03", own=problem)).experiments
    assert found.times.tolist() == [0, 1 / 12]
    assert found.values[:, 0].tolist() == found.sigma[:, 0].tolist() == [3, 4]


def test_a_window_on_the_table_of_the_module():
    assert load(None, own=dollar_pound.linear) is None
    (found,) = dollar_pound.linear(load(None, first="2005", own=dollar_pound.linear)).experiments
    assert [str(day.date()) for day in found.index[[0, -1]]] == ["2005-01-01", "2005-07-01"]


def test_a_prepared_table_is_not_prepared_twice():
    def logarithms(data):
        table = pd.DataFrame(data or OWN)
        return msid.Data(table.assign(x=np.log(table["x"])))

    with pytest.raises(InputError, match="Give the file with --data"):
        load(None, first="1970-02", own=module(logarithms))


def test_the_overview(save, capsys):
    command.data([save("Rates\nDatum;x\n28.02.1975;2,5\n31.01.1975;-\n")])
    shown = " ".join(capsys.readouterr().out.split())
    assert "semicolons between the columns, decimal comma. Headings in line 2; 2 rows" in shown
    assert "Datum dates 2 0 1975-02-28 1975-01-31 monthly, newest first x numbers 1 1" in shown
    with pytest.raises(InputError, match="line 3"):
        command.data([save("t,x\n0,1\n1,oops\n2,3\n")])
    assert "UNREADABLE" in capsys.readouterr().out
