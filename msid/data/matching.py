"""From a table and a model's names to checked `Experiment`s."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array, Mask
from msid.data.clock import is_dated, show
from msid.data.experiment import Experiment
from msid.data.headings import count
from msid.data.timeline import Timeline, restarted
from msid.data.window import number, period
from msid.errors import InputError


@dataclass(frozen=True, eq=False)
class Matched:
    """The whole table as arrays in the model's order, before it is split into series."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    headings: dict[str, Hashable]
    """A model's name to its column; an unobserved output has none."""
    values: Array
    levels: Array
    """(rows, inputs): the values of the inputs."""
    sigma: Array
    weighting: str
    """One of "equal", "relative" and "known"."""
    interpolated: Mask
    doses: dict[str, Any]
    """A state's name to a column of amounts, or to a list of (time, amount)."""
    time: Hashable
    notes: tuple[str, ...]
    source: Any
    joined: bool
    """Whether the columns come from several files, each with its own span."""
    held: Array | None
    """If gaps in the inputs take the value above them: the values before the first row."""


def experiment(table: Matched, line: Timeline, name: str, distinct_times: bool) -> Experiment:
    """One series of the table, checked."""
    values, levels = table.values[line.rows], table.levels[line.rows]
    measured: Mask = np.any(~np.isnan(values), axis=1)
    if table.held is not None:
        levels = _carried(np.vstack([table.held, levels]))[1:]
    common = _common_span(measured, levels) if table.joined else np.ones_like(measured)
    keep = common & _usable(measured & common, levels)
    if not keep.any():  # The inputs are missing throughout, as the check of the cells will say.
        keep = ~keep
    if table.joined:  # A date that only another input's file has changes nothing in this one.
        levels = np.where(~measured[:, None] & ~table.interpolated, _carried(levels), levels)
    labels, times, rows = line.labels[keep], line.times[keep], line.rows[keep]
    values, levels, sigma = values[keep], levels[keep], table.sigma[rows]
    _check_cells(table, labels, values, levels, sigma)
    if distinct_times:
        _check_distinct(labels)

    idle = int((~measured[keep]).sum())
    left_out = line.left_out | {
        "outside the period that the files share": int((~common).sum()),
        "without a measurement": int((common & ~keep).sum()) + idle * (not table.inputs),
    }
    idle *= bool(table.inputs)
    doses = {state: _doses(state, given, line) for state, given in table.doses.items()}
    t0 = line.t0
    if t0 == line.times[0] and not line.t0_given:  # The first rows may have been left out.
        t0 = float(min([times[0], *(when[0] for when, _ in doses.values() if len(when))]))
    notes = line.notes
    if line.clock is not None and table.joined and not line.t0_given and not doses and t0 != 0:
        line = restarted(line, labels)
        assert line.clock is not None
        times, t0, notes = line.clock.times(labels), 0.0, line.notes
    return Experiment(
        name=name,
        index=pd.Index(labels, name=table.time),
        times=times,
        t0=t0,
        outputs=table.outputs,
        values=values,
        sigma=np.where(np.isnan(values), 1.0, sigma),
        known_sigma=table.weighting == "known",
        inputs=levels,
        interpolated=table.interpolated,
        doses=doses,
        notes=(*table.notes, *notes, _tally(int(measured[keep].sum()) + idle, idle, left_out)),
        clock=line.clock,
        input_names=table.inputs,
        headings=table.headings,
        source=table.source,
    )


def _carried(levels: Array) -> Array:
    return pd.DataFrame(levels).ffill().to_numpy()


def _common_span(measured: Mask, levels: Array) -> Mask:
    """The rows from where the measurements and every input have begun, to where one ends."""
    known = ~np.isnan(levels)
    if measured.any():
        known = np.column_stack([measured, known])
    inside = np.maximum.accumulate(known) & np.maximum.accumulate(known[::-1])[::-1]
    common: Mask = np.all(inside, axis=1)
    return common if common.any() else ~common


def _usable(measured: Mask, levels: Array) -> Mask:
    """All rows but unmeasured ones that are empty, or incomplete at either end of the series."""
    gaps = np.isnan(levels)
    if not gaps.any():
        return np.ones(len(measured), dtype=bool)
    sound = measured | ~gaps.any(axis=1)
    if not sound.any():
        return ~sound
    inner = np.maximum.accumulate(sound) & np.maximum.accumulate(sound[::-1])[::-1]
    return inner & (measured | ~gaps.all(axis=1))


def _check_cells(
    table: Matched, labels: np.ndarray, values: Array, levels: Array, sigma: Array
) -> None:
    def refuse(bad: Mask, names: Sequence[str], message: str) -> None:
        if bad.any():
            row, j = np.argwhere(bad)[0]
            others = int(bad[:, j].sum()) - 1
            at = show(labels[row]) if is_dated(labels) else f"time {show(labels[row])}"
            at += f" (and in {count(others, 'more row')})" if others else ""
            heading = table.headings[names[j]]
            what = repr(names[j]) + ("" if heading == names[j] else f" (column {heading!r})")
            raise InputError(message.format(name=what, at=at))

    infinite = "{name} is infinite at {at}. Mend the value, or leave the cell empty."
    refuse(np.isinf(values), table.outputs, "The measurement " + infinite)
    refuse(np.isinf(levels), table.inputs, "The input {name} is infinite at {at}.")
    refuse(
        np.isnan(levels),
        table.inputs,
        "The input {name} has a gap: it is missing at {at}. An input needs a value in every row: "
        "fill the gap, or pick a window without it (first= and last=, or --from and --to)."
        + " --resample hold carries the last value forward."
        * table.joined,
    )
    message = "The sigma of {name} is not a positive number at {at}, where there is a measurement."
    if table.weighting == "relative":
        message = (
            "{name} is zero at {at}, and relative weights divide by the measured value. "
            'Leave the cell empty, or give another sigma than "relative".'
        )
    refuse(~np.isnan(values) & ~(np.isfinite(sigma) & (sigma > 0)), table.outputs, message)


def _check_distinct(labels: np.ndarray) -> None:
    repeats = np.flatnonzero(labels[1:] == labels[:-1])
    if len(repeats):
        raise InputError(
            f"The {'date' if is_dated(labels) else 'time'} {show(labels[repeats[0]])} is repeated "
            f"({count(len(repeats), 'duplicate row')} in all), and this estimator needs one row "
            "for each. Remove the duplicates, or split the series with group=."
        )


def _doses(state: str, given: Any, line: Timeline) -> tuple[Array, Array]:
    what = f"A dose of {state!r}"
    if isinstance(given, np.ndarray):
        amounts = given[line.rows]
        dosed = ~np.isnan(amounts) & (amounts != 0)
        times, amounts = line.times[dosed], amounts[dosed]
    else:
        times = np.array([_dose_time(when, line, what) for when, _ in given], dtype=float)
        amounts = np.array([number(amount, what) for _, amount in given], dtype=float)
    if np.isinf(amounts).any():
        raise InputError(f"{what} is infinite.")
    if (times < line.t0).any():
        raise InputError(
            f"{what} at time {times.min():g} comes before the initial state, at {line.t0:g}. "
            "Set t0= to the time of the first dose or earlier."
        )
    order = np.argsort(times, kind="stable")
    return times[order], amounts[order]


def _dose_time(when: Any, line: Timeline, what: str) -> float:
    if line.clock is None or isinstance(when, int | float | np.number):
        return number(when, f"{what} has a time that")
    return float(line.clock.times(np.array([period(when, f"{what} has a time that")[0]]))[0])


def _tally(used: int, idle: int, left_out: dict[str, int]) -> str:
    reasons = [f"{rows:,} {reason}" for reason, rows in left_out.items() if rows]
    text = f"{count(used)} used" + (f" ({idle:,} only for the inputs)" if idle else "")
    if not reasons:
        return f"{text}, none left out."
    return f"{text}, {sum(left_out.values()):,} left out: {', '.join(reasons)}."
