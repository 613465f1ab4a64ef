"""Dates and times that the user types: the ends of a window of rows, and `t0`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msid.arrays import Mask
from msid.data.clock import is_dated, show
from msid.errors import InputError


def period(value: Any, what: str) -> tuple[np.datetime64, np.datetime64]:
    """The first and last instants of a date; "1975" is a whole year and "1975-01" a month."""
    try:
        span = pd.Period(str(value)) if isinstance(value, str | int) else pd.Period(value, "D")
    except (ValueError, TypeError):
        raise InputError(f"{what} must be a date such as 1975-01-31, not {value!r}.") from None
    return np.datetime64(span.start_time, "us"), np.datetime64(span.end_time, "us")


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
