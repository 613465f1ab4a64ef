"""New rows on an experiment's clock."""

import pandas as pd
import pytest

from msid import Data, InputError
from msid.data import future


def known(dates, **options):
    table = {"date": dates, "x": range(len(dates)), "u": range(len(dates))}
    return Data(table, **options).match(["x"], ["u"])[0]


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS", "YE", "B", "D", "W", "h"])
def test_the_next_rows_continue_the_calendar(frequency):
    dates = pd.date_range("2019-07-01", periods=14, freq=frequency)
    assert list(future.ahead(known(dates[:8]), 6)) == list(dates[8:])


def test_new_dates_are_on_the_old_clock():
    dates = pd.date_range("1975-01", periods=3, freq="MS")
    assert future.at(known(dates), ["1975-06", "1975-04"]).times.tolist() == [3, 5]
    assert future.at(known(dates, step=0.5), ["1975-06"]).times.tolist() == pytest.approx([2.5])
    with pytest.raises(InputError, match="before the initial state"):
        future.at(known(dates), ["1974-06"])


def test_new_inputs_join_the_known_ones():
    table = {"date": [5.0, 6.0, 7.0], "u": [None, 9, None]}
    merged, new = future.extend(known([0.0, 1.0, 2.0]), table)
    assert merged.inputs[:, 0].tolist() == [0, 1, 2, 2, 9, 9]
    assert new.tolist() == [3, 4, 5]
