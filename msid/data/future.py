"""New rows on the clock of an experiment, for predictions and forecasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msid.arrays import Array, Indices
from msid.data import table as tables
from msid.data.clock import DAY, is_dated, months_apart, show
from msid.data.data import Data
from msid.data.experiment import Experiment
from msid.data.headings import find
from msid.data.window import period
from msid.errors import InputError


def ahead(known: Experiment, steps: int) -> pd.Index:
    """The labels of the next `steps` rows, at the usual spacing of the known ones."""
    labels, counts = np.unique(known.index.to_numpy()), np.arange(1, steps + 1)
    if len(labels) < 2:
        raise InputError("One row has no spacing to continue: give the dates or times.")
    gap = np.sort(np.diff(labels))[(len(labels) - 2) // 2]
    if is_dated(labels) and (months := months_apart(labels)):
        last = pd.Timestamp(labels[-1])
        at_end = (pd.DatetimeIndex(labels).day > 24).all() and known.index.is_month_end.any()
        new: Any = [last + pd.DateOffset(months=int(k) * months, day=31 if at_end else last.day)
               for k in counts]  # fmt: skip
    elif is_dated(labels) and gap == DAY and _working_days(labels):
        new = np.busday_offset(labels[-1].astype("M8[D]"), counts).astype(labels.dtype)
    else:
        new = labels[-1] + gap * counts
    return pd.Index(new, name=known.index.name)


def at(known: Experiment, where: Any) -> Experiment:
    """Unmeasured rows at `where`, in order of time, with the `t0` and doses of `known`.

    `where` holds dates or times, or is a table (in any form, or a `Data`) with a time column and
    any of the inputs. An input that is not given keeps its last known value.
    """
    labels, given = _labels_and_inputs(known, where)
    if not len(labels):
        raise InputError("There are no dates or times to predict at.")
    if np.isnan(labels).any() or (not is_dated(labels) and np.isinf(labels).any()):
        raise InputError("A date or time to predict at is missing or infinite.")
    order = np.argsort(labels, kind="stable")
    labels, given = labels[order], given[order]
    times = _times(known, labels)
    if times[0] < known.t0:
        raise InputError(f"{show(labels[0])} lies before the initial state of the model.")
    if np.isinf(given).any():
        raise InputError("An input of the new table is infinite.")
    shape = (len(times), len(known.outputs))
    return replace(
        known,
        index=pd.Index(labels, name=known.index.name),
        times=times,
        values=np.full(shape, np.nan),
        sigma=np.ones(shape),
        inputs=_filled(known, times, given),
        notes=(),
    )


def extend(known: Experiment, where: Any) -> tuple[Experiment, Indices]:
    """The rows of `known` merged with `at(known, where)`, and the positions of the new ones.

    A model that runs from `t0` needs this history of the inputs. A new row follows a known one
    of the same time. An input that `where` gives replaces the known one from its first row on.
    """
    new, inputs = at(known, where), known.inputs.copy()
    later = known.times >= new.times[0]
    for j in np.flatnonzero(~np.isnan(_labels_and_inputs(known, where)[1]).all(axis=0)):
        rows = np.searchsorted(new.times, known.times[later], "right") - 1
        between = np.interp(known.times[later], new.times, new.inputs[:, j])
        inputs[later, j] = between if known.interpolated[j] else new.inputs[rows, j]
    known = replace(known, inputs=inputs)
    order = np.argsort(np.concatenate([known.times, new.times]), kind="stable")
    merged: dict[str, Any] = {
        key: np.concatenate([getattr(known, key), getattr(new, key)])[order]
        for key in ("times", "values", "sigma", "inputs")
    }
    alike = known.index.dtype.kind == new.index.dtype.kind
    index = known.index.append(new.index)[order] if alike else pd.Index(merged["times"])
    return replace(known, index=index, **merged), np.flatnonzero(order >= len(known.times))


def _working_days(dates: NDArray) -> bool:
    return len(dates) > 5 and bool(np.is_busday(dates.astype("M8[D]")).all())


def _labels_and_inputs(known: Experiment, where: Any) -> tuple[NDArray, Array]:
    if isinstance(where, Data):
        frame, time, columns = where.table, where.time, where.columns
    elif isinstance(where, pd.DataFrame | Mapping | PathLike) or _is_file_name(where):
        frame, time, columns = tables.as_frame(where), None, {}
    else:
        values = pd.Series(where if np.ndim(where) == 1 else np.ravel(list(np.atleast_1d(where))))
        if len(values) and all(isinstance(value, str) for value in values) and _dated(known):
            values = pd.Series([period(value, "A label to predict at")[0] for value in values])
        frame, time, columns = values.to_frame("time"), "time", {}
    heading = tables.time_column(frame, time or find(known.index.name, frame.columns))
    labels = ahead(known, len(frame)).to_numpy() if heading is None else None
    given = np.full((len(frame), known.inputs.shape[1]), np.nan)
    for j, name in enumerate(known.input_names):
        spellings = (columns.get(name, name), known.headings.get(name, name))
        found = [find(spelling, frame.columns, {heading}) for spelling in spellings]
        if found != [None, None]:
            given[:, j] = tables.numbers(frame, found[found[0] is None])
    if labels is not None and np.isnan(given).all():
        raise tables.no_time(frame)
    return tables.labels(frame, heading) if labels is None else labels, given


def _is_file_name(where: Any) -> bool:
    return isinstance(where, str) and where.rpartition(".")[2].isalpha()


def _dated(known: Experiment) -> bool:
    return known.index.dtype.kind == "M"


def _times(known: Experiment, labels: NDArray) -> Array:
    """Model times. Beside dates, plain numbers are model times already."""
    if is_dated(labels) and not _dated(known):
        raise InputError("The data have times and no dates, so give numbers to predict at.")
    if is_dated(labels) and known.clock is not None:
        return known.clock.fractional_times(labels)
    old = known.index.to_numpy()
    if is_dated(labels) != _dated(known) or np.array_equal(old, known.times):
        return labels.astype(float)
    # The rows were spaced by a step: count the rows that would follow at their usual spacing.
    steps = 1
    while (later := ahead(known, steps).to_numpy())[-1] < labels[-1]:
        steps *= 2
    grid = np.concatenate([old, later.astype(old.dtype)])
    clock = known.times[0] + (known.times[1] - known.times[0]) * np.arange(len(grid))
    unit = grid[-1] - grid[0]
    return np.interp((labels - grid[0]) / unit, (grid - grid[0]) / unit, clock, left=-np.inf)


def _filled(known: Experiment, times: Array, given: Array) -> Array:
    """`given`, with its gaps filled from the known rows and from the given values before them."""
    filled = given.copy()
    for j in range(given.shape[1]):
        gaps = np.isnan(given[:, j])
        when = np.concatenate([known.times, times[~gaps]])
        order = np.argsort(when, kind="stable")
        when, level = when[order], np.concatenate([known.inputs[:, j], given[~gaps, j]])[order]
        if known.interpolated[j]:
            filled[gaps, j] = np.interp(times[gaps], when, level)
        else:
            filled[gaps, j] = level[np.maximum(np.searchsorted(when, times[gaps], "right") - 1, 0)]
    return filled
