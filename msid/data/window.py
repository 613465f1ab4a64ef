"""Dates and times that the user types: the ends of a window of rows, and `t0`."""

from __future__ import annotations

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msid.arrays import Mask
from msid.data.clock import DAYS, MONTHS, is_dated, show
from msid.errors import InputError


def period(value: Any, what: str) -> tuple[np.datetime64, np.datetime64]:
    """The first and last instants of a date; "1975" is a whole year and "1975-01" a month."""
    if isinstance(value, pd.Period):
        return np.datetime64(value.start_time, "us"), np.datetime64(value.end_time, "us")
    from msid.data.datecells import moment, written

    text = str(value).strip()
    if isinstance(value, np.datetime64 | date) and not pd.isna(value):
        text = str(pd.Timestamp(value).tz_localize(None)).removesuffix(" 00:00:00")
    if re.fullmatch(r"[12]\d{3}", text):
        return _span((int(text), 1, 1), "year")
    when = moment(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    form = when and written(when.day)
    days = {day for day in form.meanings.values() if _is_day(day)} if form else set()
    if when is None or form is None or len(days) != 1:
        why = "; day and month could be either way round" if days else ""
        raise InputError(f"{what} must be a date such as 1975-01-31, not {value!r}{why}.")
    start, end = _span(days.pop(), form.period)
    if when.day == " ".join(text.lower().split()) or ":" not in text:
        return start, end
    instant = start + np.timedelta64(round(1e6 * when.seconds), "us")
    return instant, instant


def _is_day(day: tuple[int, int, int]) -> bool:
    try:
        return date(*day).year >= 100
    except ValueError:
        return False


def _span(day: tuple[int, int, int], length: str) -> tuple[np.datetime64, np.datetime64]:
    start = np.datetime64(date(*day))
    if months := (MONTHS | {"half-year": 6}).get(length):
        stop = start.astype("M8[M]") + np.timedelta64(months, "M")
    else:
        stop = start + np.timedelta64(round(DAYS[length]), "D")
    return start.astype("M8[us]"), stop.astype("M8[us]") - np.timedelta64(1, "us")


def number(value: Any, what: str) -> float:
    try:
        result = float(value)
    except (TypeError, ValueError):
        result = np.nan
    if not np.isfinite(result):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return result


def within(labels: NDArray, first: Any, last: Any) -> Mask:
    """Which labels lie from `first` to `last`, both included. None leaves an end open."""
    keep = np.ones(len(labels), dtype=bool)
    if first is not None:
        what = "The start of the window"
        keep &= labels >= (period(first, what)[0] if is_dated(labels) else number(first, what))
    if last is not None:
        what = "The end of the window"
        keep &= labels <= (period(last, what)[1] if is_dated(labels) else number(last, what))
    if not keep.any():
        ends = (("from", first), ("to", last))
        window = " ".join(f"{word} {show(end)}" for word, end in ends if end is not None)
        raise InputError(
            f"No row lies in the window {window}: the table runs from {show(labels.min())} "
            f"to {show(labels.max())}."
        )
    return keep
