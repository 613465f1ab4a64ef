"""A table in any of the forms that `Data` accepts, and its columns as checked arrays."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msid.arrays import Array
from msid.data.headings import find, fold, is_date_word, is_time_word, listed, require, suggest
from msid.errors import InputError

_OURS = (list, dict, bool)
"""What the reader keeps in `attrs`: notes, faults, and how the command line made the table."""


def as_frame(table: Any) -> pd.DataFrame:
    """A DataFrame of its own, in which an index that carries information is a column."""
    if isinstance(table, str | os.PathLike) and not isinstance(table, pd.DataFrame):
        from msid.data.options import Reading
        from msid.data.reader import read

        return read(table, Reading())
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
    frame = _index_as_columns(table)
    if frame.columns.nlevels > 1:
        raise InputError("The table has several levels of headings: keep one, with droplevel().")
    return _with_dates(frame)


def _index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    frame = pd.DataFrame(table, copy=True)
    frame.attrs = {key: kept for key, kept in table.attrs.items() if isinstance(kept, _OURS)}
    index = table.index
    if all(name is None for name in index.names):
        if index.nlevels > 1 or index.dtype.kind in "iu":
            return frame
        name = "time" if index.dtype.kind in "fm" else "date"
        return _index_as_columns(frame.rename_axis(name))
    if any(name in frame.columns for name in index.names):
        return frame.reset_index(drop=True)
    named = frame.reset_index()
    named.attrs = frame.attrs | {"index": [name for name in index.names if name is not None]}
    return named


def _with_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """Dates that are held as text or objects become dates, where the heading speaks of time."""
    index = frame.attrs.get("index", ())
    for position, (heading, dtype) in enumerate(frame.dtypes.items()):
        plain = dtype.kind in "OU" and not isinstance(dtype, pd.PeriodDtype)
        if plain and (is_time_word(heading) or is_date_word(heading) or heading in index):
            try:
                values = _parsed(frame, heading)
            except InputError as error:
                if "ambiguous" in str(error):
                    frame.attrs["faults"] = {heading: str(error)} | frame.attrs.get("faults", {})
                continue
            if values.dtype.kind == "M":
                frame.isetitem(position, values)
    return frame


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
    found = values.to_numpy() if values.dtype.kind in "Mmc" else _parsed(frame, heading)
    if found.dtype.kind not in "fi":
        what = {"M": "dates", "m": "durations"}.get(found.dtype.kind, "complex numbers")
        raise InputError(f"The column {heading!r} holds {what}, where real numbers are needed.")
    return found.astype(float)


def labels(frame: pd.DataFrame, heading: Hashable) -> NDArray:
    """A column of times, as floats, dates or durations."""
    values = column(frame, heading)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        # Days stay whole over a change to summer time, and hours stay hours.
        clock = values.dt.tz_localize(None)
        daily = (clock - clock.dt.normalize()).nunique() == 1
        steady = (clock - values.dt.tz_convert(None)).nunique() == 1
        values = clock if daily or steady else values.dt.tz_convert(None)
    if values.dtype.kind in "Mm":
        unit = f"{values.dtype.kind}8[us]"
        return (values if isinstance(values.dtype, np.dtype) else values.astype(unit)).to_numpy()
    if values.dtype.kind in "fiubc":
        return numbers(frame, heading)
    found = _parsed(frame, heading)
    return found if found.dtype.kind == "M" else found.astype(float)


def _parsed(frame: pd.DataFrame, heading: Hashable) -> NDArray:
    """A column of text or objects, read as a file's would be."""
    from msid.data.columns import from_objects

    values = column(frame, heading)
    check_fault(frame, heading, values)
    try:
        found, notes = from_objects(heading, values)
    except InputError as error:  # The reader knew the line, where we know only the row.
        raise InputError(frame.attrs.get("texts", {}).get(heading, str(error))) from None
    if new := [note for note in notes if note not in frame.attrs.get("notes", ())]:
        frame.attrs["notes"] = [*frame.attrs.get("notes", ()), *new]
    return found


def date_columns(frame: pd.DataFrame) -> list[Hashable]:
    """The columns of dates; of several, the one that is headed "date" if there is one."""
    dated = [
        heading
        for heading, dtype in frame.dtypes.items()
        if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)
    ]
    return [heading for heading in dated if fold(heading) == "date"] or dated


def time_column(frame: pd.DataFrame, name: Hashable | None) -> Hashable | None:
    """The heading of the time: `name`, or else the one column that can be meant.

    A general word such as "date" also finds a sole column of dates under another heading.
    """
    if name is not None:
        heading = find(name, frame.columns)
        if heading is not None:
            return heading
        dated = date_columns(frame)
        if not is_time_word(name) or len(dated) > 1:
            return require(name, frame.columns, "for the time")
        return (
            dated[0]
            if dated
            else _unread_dates(frame) or require(name, frame.columns, "for the time")
        )
    worded = [heading for heading in frame.columns if is_time_word(heading)]
    for candidates in (date_columns(frame), frame.attrs.get("index", []), worded):
        if len(candidates) == 1 and candidates[0] in frame.columns:
            return candidates[0]
    return _unread_dates(frame)


def order_column(frame: pd.DataFrame) -> Hashable | None:
    """What sorts and labels rows that are spaced by a step: their dates, or years that fall."""
    if dated := date_columns(frame):
        return dated[0] if len(dated) == 1 else None
    if (unread := _unread_dates(frame)) is not None:
        return unread
    for heading, dtype in frame.dtypes.items():
        if is_time_word(heading) and dtype.kind in "fi" and len(frame) > 1:
            return heading if (np.diff(numbers(frame, heading)) < 0).all() else None
    return None


def _unread_dates(frame: pd.DataFrame) -> Hashable | None:
    """A column of dates that has a fault, which is then reported in place of a missing column."""
    faulty = [heading for heading in frame.attrs.get("faults", ()) if heading in frame.columns]
    return next((h for h in faulty if is_time_word(h) or is_date_word(h)), None)


def no_time(frame: pd.DataFrame) -> InputError:
    dated = date_columns(frame)
    hint = f"There are dates in {listed(dated)}." if dated else suggest("time", frame.columns)
    return InputError(
        "Say when the rows were measured: time= names a column of numbers or dates, "
        f"and step= spaces the rows evenly. {hint}"
    )
