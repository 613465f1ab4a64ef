"""Arrays, lists, Series and DataFrames as checked pandas objects, and checks of options."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msid.data.clock import show
from msid.errors import InputError, choices


def as_table(given: Any, what: str) -> pd.DataFrame:
    """Columns of floats, with NaN for what is missing. Unnamed columns become x0, x1, ..."""
    named = isinstance(given, pd.DataFrame | Mapping) or getattr(given, "name", None) is not None
    try:
        frame = pd.DataFrame(given)
    except (ValueError, TypeError):
        raise InputError(
            f"{what} must be a list, array, Series or DataFrame with one row for each observation."
        ) from None
    if not named:
        frame = frame.set_axis([f"x{j}" for j in range(frame.shape[1])], axis=1)
    for name in frame.columns[frame.columns.duplicated()]:
        raise InputError(f"{what} has two columns named {name!r}.")
    columns = {}
    for name, column in frame.items():
        where = f"The column {name!r} of {what}" if frame.shape[1] > 1 else what
        try:
            if column.dtype.kind in "Mmc":
                raise TypeError(f"it holds {column.dtype}")
            columns[name] = pd.to_numeric(column).to_numpy(dtype=float, na_value=np.nan)
        except (ValueError, TypeError) as error:
            raise InputError(f"{where} must hold real numbers: {error}.") from None
        for label in frame.index[np.isinf(columns[name])]:
            raise InputError(f"{where} is infinite at {show(label)}.")
    return pd.DataFrame(columns, index=frame.index)


def as_series(given: Any, what: str) -> pd.Series:
    frame = as_table(given, what)
    if frame.shape[1] > 1:
        raise InputError(f"{what} must be one series, but it has {frame.shape[1]} columns.")
    if frame.empty:
        raise InputError(f"{what} is too short: it is empty.")
    index = frame.index
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.is_monotonic_increasing:
        raise InputError(f"The dates of {what} are not in ascending order. Use sort_index().")
    named = isinstance(given, pd.DataFrame) or getattr(given, "name", None) is not None
    return frame.iloc[:, 0].rename(frame.columns[0] if named else what)


def is_constant(values: Any) -> bool:
    """Whether the values differ by rounding error at most."""
    return bool(np.ptp(values) <= 1e-13 * np.abs(values).max())


def whole(value: Any, what: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0 or value < least:
        raise InputError(f"{what} must be a whole number, at least {least}, not {value!r}.")
    return int(float(value))


def fraction(value: Any, what: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{what} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def one_of(value: Any, what: str, known: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{what}={value!r} is unknown. {choices(str(value), known, 'choices')}")
    return value


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (ValueError, TypeError):
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.") from None


def rows_until(index: pd.Index, last: Any, what: str) -> int:
    """How many rows lie at or before the label `last`. A date in part, "2005-07", is all of it."""
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    try:
        if dated and isinstance(last, Real):
            last = f"{last:g}"
        elif not dated and index.dtype.kind in "fiu":
            return int(np.searchsorted(index.to_numpy(), float(last), side="right"))
        return int(index.slice_locs(end=last)[1])
    except (KeyError, ValueError, TypeError):
        kind = "a date such as '2005-07'" if dated else "a label of the rows"
        raise InputError(
            f"{what} must be {kind}, not {last!r}. The rows run from {show(index[0])} to "
            f"{show(index[-1])}."
        ) from None
