"""Which rows of a table belong to which series, in what order and at what model time."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msid.arrays import Array, Indices
from msid.data import table as tables
from msid.data.clock import DAYS, MONTHS, Clock, is_dated, months_apart, natural_unit, show
from msid.data.headings import count
from msid.data.window import number, period, within
from msid.errors import InputError


@dataclass(frozen=True)
class Timing:
    """The arguments of `Data` that place rows in time, with the headings already found."""

    time: Hashable | None
    group: Hashable | None
    step: float | None
    unit: str | None
    t0: Any
    first: Any
    last: Any


@dataclass(frozen=True, eq=False)
class Timeline:
    """The rows of one series."""

    name: str
    rows: Indices
    """Positions in the table, in order of time."""
    labels: NDArray
    times: Array
    t0: float
    clock: Clock | None = None
    """None if the labels are the times, or the rows are spaced by a step."""
    left_out: dict[str, int] = field(default_factory=dict)
    """A reason to its count of rows."""
    notes: tuple[str, ...] = ()
    t0_given: bool = False


def timelines(frame: pd.DataFrame, timing: Timing) -> list[Timeline]:
    """One timeline a group, in the order in which the groups first appear."""
    labels = None if timing.time is None else _labels(frame, timing)
    groups = _groups(frame, timing.group)
    months = 0
    if labels is not None and is_dated(labels):
        spacings = [months_apart(labels[rows][~np.isnat(labels[rows])]) for _, rows in groups]
        sizes = [len(rows) for _, rows in groups]
        months = min((m for m, n in zip(spacings, sizes, strict=True) if n > 1), default=0)
    lines = []
    for name, rows in groups:
        try:
            lines.append(_timeline(name, rows, labels, timing, months))
        except InputError as error:
            raise InputError(f"In the group {name!r}: {error}" if name else str(error)) from None
    if len(lines) == 1:  # Rows that the command line has cut off already.
        for reason, rows in frame.attrs.get("left_out", {}).items():
            lines[0].left_out[reason] = lines[0].left_out.get(reason, 0) + rows
    return lines


def _labels(frame: pd.DataFrame, timing: Timing) -> NDArray:
    labels = tables.labels(frame, timing.time)
    if labels.dtype.kind == "m":
        if timing.unit is None:
            raise InputError(f'The column {timing.time!r} holds durations: give unit="day" or so.')
        return labels / np.timedelta64(round(DAYS[timing.unit] * 86400), "s")
    if not is_dated(labels) and np.isinf(labels).any():
        row = int(np.isinf(labels).argmax()) + 1
        raise InputError(f"The time {timing.time!r} is infinite in row {row}.")
    return labels


def _groups(frame: pd.DataFrame, heading: Hashable | None) -> list[tuple[str, Indices]]:
    if heading is None:
        return [("", np.arange(len(frame)))]
    codes, names = pd.factorize(tables.column(frame, heading))
    if (codes < 0).any():
        row = int((codes < 0).argmax()) + 1
        raise InputError(f"Row {row} belongs to no group: its cell under {heading!r} is empty.")
    pieces = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return [(show(name), rows) for name, rows in zip(names, pieces, strict=True)]


def _timeline(
    name: str, rows: Indices, all_labels: NDArray | None, timing: Timing, months: int
) -> Timeline:
    labels: NDArray = _stepped(len(rows), timing) if all_labels is None else all_labels[rows]
    timed = ~np.isnan(labels)
    if not timed.any():
        raise InputError(f"The time column {timing.time!r} is empty.")
    rows, labels = rows[timed], labels[timed]
    inside = within(labels, timing.first, timing.last)
    left_out = {"without a time": int((~timed).sum()), "outside the window": int((~inside).sum())}
    order = np.argsort(labels[inside], kind="stable")
    rows, labels = rows[inside][order], labels[inside][order]

    clock, times, notes, t0 = None, labels, [], timing.t0
    if timing.step is not None and all_labels is not None:
        times = _stepped(len(rows), timing)
        notes = _skipped_months(labels, months)
    elif is_dated(labels):
        unit = timing.unit or natural_unit(months)
        origin = labels[0]
        if t0 is not None and not isinstance(t0, Real):
            origin, t0 = period(t0, "t0")[0], 0.0
        clock = Clock(origin, unit, whole_months=months > 0 and unit in MONTHS)
        times = clock.times(labels)
        notes = [_counting(clock)]
    t0 = float(times[0]) if t0 is None else number(t0, "t0")
    if t0 > times[0]:
        raise InputError(
            f"t0={show(timing.t0)} lies after the first row, {show(labels[0])}. "
            "Move t0, or leave out the earlier rows with first=."
        )
    return Timeline(
        name, rows, labels, times, t0, clock, left_out, tuple(notes), timing.t0 is not None
    )


def _counting(clock: Clock) -> str:
    return f"Time is counted in {clock.unit}s from {show(clock.origin)}."


def restarted(line: Timeline, labels: NDArray) -> Timeline:
    """`line` with a clock that starts at the first of `labels`, where earlier rows are unused."""
    assert line.clock is not None
    clock = replace(line.clock, origin=labels[0])
    times = clock.times(line.labels)
    return replace(line, clock=clock, times=times, t0=0.0, notes=(_counting(clock),))


def _stepped(rows: int, timing: Timing) -> Array:
    assert timing.step is not None
    start = 0.0 if timing.t0 is None else max(number(timing.t0, "With step=, t0"), 0.0)
    return start + timing.step * np.arange(rows)


def _skipped_months(labels: NDArray, months: int) -> list[str]:
    """A note where `step` treats as neighbours two rows that the calendar does not."""
    if not months:
        return []
    gaps = np.flatnonzero(np.diff(labels.astype("M8[M]").astype(np.int64)) > months)
    if not len(gaps):
        return []
    return [
        f"step= spaces the rows evenly, but their dates have {count(len(gaps), 'gap')}, the first "
        f"after {show(labels[gaps[0]])}. Give time= and unit= instead to keep the gaps."
    ]
