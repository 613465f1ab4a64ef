"""A table in any of the forms that `Data` accepts, and its columns as checked arrays."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msid.arrays import Array
from msid.data.headings import TIME_WORDS, find, fold, listed, require, suggest
from msid.errors import InputError


def as_frame(table: Any) -> pd.DataFrame:
    """A DataFrame of its own, in which an index that carries information is a column."""
    if isinstance(table, str | os.PathLike) and not isinstance(table, pd.DataFrame):
        from msid.data.reader import read_table

        return read_table(table)
    if isinstance(table, pd.Series):
        table = table.to_frame()
    elif isinstance(table, Mapping) or getattr(getattr(table, "dtype", None), "names", None):
        try:
            table = pd.DataFrame(table if isinstance(table, np.ndarray) else dict(table))
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The table needs one flat array a column, all equally long: {error}."
            ) from None
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            "The table must be a DataFrame, a dict of arrays or the path of a file, "
            f"not {type(table).__name__}."
        )
    return _index_as_columns(table)


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    index = frame.index
    if all(name is None for name in index.names):
        if index.nlevels > 1 or index.dtype.kind in "iu":
            return frame.copy()
        name = "time" if index.dtype.kind in "fm" else "date"
        return _index_as_columns(frame.rename_axis(name))
    if any(name in frame.columns for name in index.names):
        return frame.reset_index(drop=True)
    named = frame.reset_index()
    named.attrs["index"] = [name for name in index.names if name is not None]
    return named


def column(frame: pd.DataFrame, heading: Hashable) -> pd.Series:
    values = frame[heading]
    if values.ndim > 1:
        raise InputError(f"Several columns have the heading {heading!r}. Rename all but one.")
    return values


def check_fault(frame: pd.DataFrame, heading: Hashable, values: pd.Series) -> None:
    """The reader leaves a column that it cannot read as text, to be refused only if it is used."""
    if values.dtype.kind == "O" and heading in frame.attrs.get("faults", ()):
        raise InputError(frame.attrs["faults"][heading])


def numbers(frame: pd.DataFrame, heading: Hashable) -> Array:
    """A column as floats, with NaN for what is missing."""
    values = column(frame, heading)
    if values.dtype.kind in "fiub":
        return values.to_numpy(dtype=float, na_value=np.nan)
    try:
        return pd.to_numeric(values).to_numpy(dtype=float, na_value=np.nan)
    except (ValueError, TypeError) as error:
        raise InputError(f"The column {heading!r} does not hold numbers: {error}") from None


def labels(frame: pd.DataFrame, heading: Hashable) -> NDArray:
    """A column of times, as floats, dates or durations."""
    values = column(frame, heading)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    if values.dtype.kind in "Mm":
        return values.to_numpy()
    if values.dtype.kind in "fiub":
        return numbers(frame, heading)
    return pd.to_datetime(values).to_numpy()


def date_columns(frame: pd.DataFrame) -> list[Hashable]:
    return [
        heading
        for heading, dtype in frame.dtypes.items()
        if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)
    ]


def time_column(frame: pd.DataFrame, name: Hashable | None) -> Hashable | None:
    """The heading of the time: `name`, or else the one column that can be meant.

    A general word such as "date" also finds a sole column of dates under another heading.
    """
    if name is not None:
        heading = find(name, frame.columns)
        if heading is not None:
            return heading
        if fold(name) not in TIME_WORDS or len(dated := date_columns(frame)) != 1:
            return require(name, frame.columns, "for the time")
        return dated[0]
    worded = [heading for heading in frame.columns if fold(heading) in TIME_WORDS]
    for candidates in (date_columns(frame), frame.attrs.get("index", []), worded):
        if len(candidates) == 1 and candidates[0] in frame.columns:
            return candidates[0]
    return None


def no_time(frame: pd.DataFrame) -> InputError:
    dated = date_columns(frame)
    hint = f"There are dates in {listed(dated)}." if dated else suggest("time", frame.columns)
    return InputError(
        "Say when the rows were measured: time= names a column of numbers or dates, "
        f"and step= spaces the rows evenly. {hint}"
    )
