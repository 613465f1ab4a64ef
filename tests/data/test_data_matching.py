"""`Data`: times, columns, weights, groups and doses."""

import pickle
from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msid import Data, InputError
from msid.data.data import experiments

nan = np.nan
TABLE = {"t": [0, 1, 2], "x": [1.0, 2.0, 4.0], "u": [5.0, 6.0, 7.0]}
MONTHS = pd.date_range("1975-01-01", periods=3, freq="MS")


def one(table=TABLE, outputs=("x",), inputs=(), **options):
    (found,) = Data(table, **options).match(outputs, inputs)
    return found


def times(dates, **options):
    return one({"date": dates, "x": np.arange(len(dates))}, **options).times.tolist()


@pytest.mark.parametrize(
    "dates",
    [
        ["1975-01-01", "1975-02-01", "1975-04-01"],
        ["1975-01-31", "1975-02-28", "1975-04-30"],
        ["1975-01-15", "1975-02-15", "1975-04-15"],
        ["1975-05-30", "1975-06-30", "1975-08-29"],
        ["31/01/1975", "28/02/1975", "30/04/1975"],
        [date(1975, 1, 1), date(1975, 2, 1), date(1975, 4, 1)],
        pd.PeriodIndex(["1975-01", "1975-02", "1975-04"], freq="M"),
        pd.DatetimeIndex(["1975-01-01", "1975-02-01", "1975-04-01"], tz="Europe/London"),
    ],
)
def test_months_are_one_unit_apart(dates):
    assert times(dates, unit="month") == times(dates) == [0, 1, 3]
    assert times(dates, unit="year") == [0, 1 / 12, 3 / 12]


def test_other_dates_count_elapsed_time():
    assert times(MONTHS, unit="days") == [0, 31, 59]
    assert times(["2020-01-03", "2020-01-06"], unit="year") == [0, 3 / 365.25]
    assert times(pd.date_range("2021-01-10", periods=4, freq="30D")) == [0, 30, 60, 90]
    summer = pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/London")
    assert times(summer, unit="hour") == [0, 1, 2]
    assert times(pd.to_timedelta([0, 90], unit="min"), unit="hour") == [0, 1.5]


def test_time_in_the_index_and_the_table_untouched():
    frame = pd.DataFrame({"x": ["1,5", "2", "-"]}, index=["1975-03", "1975-02", "1975-01"])
    before = frame.copy()
    found = one(frame, time="date")
    np.testing.assert_array_equal(found.values[:, 0], [nan, 2, 1.5])
    assert list(found.index) == list(MONTHS)
    pd.testing.assert_frame_equal(frame, before)
    assert one(pd.Series([1.0, 2.0], pd.Index([3, 5], name="h"), name="x")).times.tolist() == [3, 5]


@given(st.lists(st.integers(0, 5), min_size=1, max_size=12))
def test_rows_are_sorted_and_ties_keep_their_order(when):
    found = one({"t": when, "x": np.arange(len(when))})
    assert found.times.tolist() == sorted(when)
    assert found.values[:, 0].tolist() == sorted(range(len(when)), key=when.__getitem__)


@pytest.mark.parametrize("label", [{"date": MONTHS[::-1]}, {"year": [1902, 1901, 1900]}])
def test_a_step_follows_the_calendar_when_the_newest_row_is_first(label):
    found = one(label | {"x": [3, 2, 1]}, step=0.5)
    assert found.times.tolist() == [0, 0.5, 1]
    assert found.values[:, 0].tolist() == [1, 2, 3]


def test_a_step_tells_of_gaps_and_refuses_unclear_dates(save):
    found = one({"date": ["1975-01", "1975-02", "1975-04"], "x": [1, 2, 3]}, step=1)
    assert any("1 gap" in note for note in found.notes)
    with pytest.raises(InputError, match="ambiguous"):
        Data(save("DATE,x\n07/08/2020,1\n05/06/2020,2\n"), step=1)


def test_the_initial_time():
    assert one(t0=-2).t0 == -2
    assert times(MONTHS, t0="1974-11") == [2, 3, 4]
    assert times(["2020-01-01 12:00"], unit="hour", t0=pd.Timestamp("2020-01-01 10:30")) == [1.5]


def test_a_window_includes_both_ends():
    days = pd.date_range("1974-12-31 12:00", periods=70)
    assert len(times(days, first="1975", last="1975-01")) == 31
    assert len(times(days, first=date(1975, 2, 1), last="28.02.1975")) == 28
    assert one(first=1).notes[-1] == "2 rows used, 1 left out: 1 outside the window."
    with pytest.raises(InputError, match="either way round"):
        times(days, first="01/02/1975")


def test_names_find_their_columns():
    table = {"t": [0, 1], " Hare ": [1, 2], "lnyx": [3, 4], "Rate": [5, 6]}
    found = one(table, ["hare", "lynx", "T"], ["u"], columns={"u": "rate"})
    np.testing.assert_array_equal(found.values, [[1, nan, nan], [2, nan, nan]])
    assert found.inputs.tolist() == [[5], [6]]
    assert "Unobserved, with no column: lynx, T." in found.notes
    assert any("'lnyx' holds lynx" in note for note in found.notes)


def test_rows_left_out_are_counted_by_reason():
    table = {"t": [0, 1, nan, 2, 3, 4], "x": [nan, 1, 1, nan, 2, nan], "u": [nan, 1, 1, 1, 1, nan]}
    found = one(table, inputs=["u"])
    assert (found.t0, found.times.tolist()) == (1, [1, 2, 3])
    assert found.notes[-1] == (
        "3 rows used (1 only for the inputs), 3 left out: "
        "1 without a time, 2 without a measurement."
    )


@pytest.mark.parametrize(
    ("sigma", "expected", "known"),
    [
        (None, [1, 1, 1], False),
        ("relative", [1, 2, 4], False),
        (0.5, [0.5] * 3, True),
        ({"x": 2}, [2] * 3, True),
        ({"x": "u"}, [5, 6, 7], True),
    ],
)
def test_weights(sigma, expected, known):
    found = one(sigma=sigma)
    assert (found.sigma[:, 0].tolist(), found.known_sigma) == (expected, known)


def test_inputs_are_held_unless_interpolated():
    flags = [one(inputs=["u", "x"], interpolate=how).interpolated for how in ((), "u", True)]
    assert np.array(flags).tolist() == [[False, False], [True, False], [True, True]]


def test_doses():
    def doses(table, given):
        return [part.tolist() for part in one(table, doses={"x": given}).doses["x"]]

    assert doses(TABLE | {"d": [10, 0, nan]}, "d") == [[0], [10]]
    assert doses(TABLE, {1.5: 2, 0.5: 1}) == [[0.5, 1.5], [1, 2]]
    assert doses({"date": MONTHS, "x": [1, 2, 3]}, [("1975-03-01", 4)]) == [[2], [4]]
    table = {"t": [0, 1], "x": [nan, 1], "u": [nan, 1], "d": [10, nan]}
    assert one(table, inputs=["u"], doses={"x": "d"}).t0 == 0


def test_a_thousand_interleaved_groups():
    ids = np.tile(np.arange(1000)[::-1], 3)
    table = {"id": ids, "t": np.repeat([2, 0, 1], 1000), "x": ids + np.repeat([0.2, 0, 0.1], 1000)}
    found = Data(table, group="id").match(["x"])
    assert [each.name for each in found] == [str(k) for k in range(999, -1, -1)]
    for each in found:
        assert each.values[:, 0].tolist() == [int(each.name) + part for part in (0, 0.1, 0.2)]


def test_a_list_of_tables():
    names = [each.name for each in experiments([Data(TABLE, name="a")] * 2 + [Data(TABLE)], ["x"])]
    assert names == ["a.1", "a.2", "3"]
    with pytest.raises(InputError, match="known errors and others do not"):
        experiments([Data(TABLE), Data(TABLE, sigma=1)], ["x"])
    with pytest.raises(InputError, match="Wrap a table"):
        experiments(pd.DataFrame(TABLE), ["x"])


def test_data_of_data_keeps_what_is_not_given():
    inner = Data({"h": [0, 1], "y": [1, 2]}, time="h", columns={"x": "y"}, sigma=3)
    found = one(inner, time="date", sigma="relative")
    assert found.sigma[:, 0].tolist() == found.values[:, 0].tolist() == [1, 2]


def test_an_experiment_pickles_without_its_table():
    copy = pickle.loads(pickle.dumps(one()))
    assert copy.source is None and copy.times.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"u": [5, nan, 7]}, {}, "'u' has a gap: it is missing at time 1"),
        ({"u": [nan] * 3, "x": [nan] * 3}, {}, "'u' has a gap"),
        ({"x": [1, 0, 2]}, {"sigma": "relative"}, "'x' is zero at time 1"),
        ({"x": [1, np.inf, 2]}, {}, "'x' is infinite at time 1"),
        ({"u": [1, np.inf, 2]}, {}, "'u' is infinite"),
        ({"t": [0, 1, np.inf]}, {}, "infinite in row 3"),
        ({"t": [0, 1, 1]}, {}, "time 1 is repeated"),
        ({"t": ["a", "b", "c"]}, {}, "Row 1: 'a' under 't' is neither"),
        ({"x": [1, "oops", 2]}, {}, "Row 2: 'oops' under 'x'"),
        ({"x": MONTHS}, {"time": "t"}, "'x' holds dates"),
        ({"x": [nan] * 3}, {}, "no measurement"),
        ({"x": [1, 2]}, {}, "equally long"),
        ({"t": [], "x": [], "u": []}, {}, "table is empty"),
        ({"g": ["a", None, "b"]}, {"group": "g"}, "Row 2 belongs to no group"),
        ({"rates": [1] * 3}, {"columns": {"u": "rate"}}, "Did you mean 'rates'.*t, x, u, rates"),
        ({"s": [1, 0, 1]}, {"sigma": "s"}, "not a positive number at time 1"),
        ({}, {"time": "hour"}, "no column 'hour'"),
        ({}, {"sigma": {"y": 1}}, "not an output"),
        ({}, {"sigma": -1}, "positive"),
        ({}, {"step": 0}, "positive"),
        ({}, {"unit": "moth"}, "Did you mean 'month'"),
        ({}, {"t0": 1}, "after the first row"),
        ({}, {"first": 5}, "runs from 0 to 2"),
        ({}, {"interpolate": "v"}, "not an input"),
        ({}, {"doses": {"x": {-1: 1}}}, "before the initial state"),
    ],
)
def test_nonsense_gets_a_message(change, options, message):
    with pytest.raises(InputError, match=message):
        Data(TABLE | change, **options).match(["x"], ["u"], distinct_times=True)
