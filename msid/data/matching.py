"""From a table and a model's names to checked `Experiment`s."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array, Mask
from msid.data.clock import is_dated, show
from msid.data.experiment import Experiment
from msid.data.headings import count, find, listed, nearest, require, suggest
from msid.data.table import numbers
from msid.data.timeline import Timeline, restarted
from msid.data.window import number, period
from msid.errors import InputError, choices

REMEDY = "columns={NAME: HEADING}, or --column NAME=HEADING, maps a name to another heading."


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


def find_headings(
    frame: pd.DataFrame, names: Sequence[str], columns: Mapping[str, Hashable], taken: set
) -> dict[str, Hashable]:
    """The column of each name that has one. A state `T` never claims the time column `t`."""
    present = dict.fromkeys(frame.columns)
    mapped = {name: require(to, present, f"for {name!r}") for name, to in columns.items()}
    taken = taken | set(mapped.values()) | set(names)
    found = {name: mapped.get(name, None) for name in names}
    found = {name: find(name, present, taken) if to is None else to for name, to in found.items()}
    return {name: heading for name, heading in found.items() if heading is not None}


def missing_column(what: str, names: Sequence[str], frame: pd.DataFrame) -> InputError:
    return InputError(
        f"There is no column for {what} {listed(names)}. "
        f"{suggest(names[0], frame.columns)} {REMEDY}"
    )


def gather(frame: pd.DataFrame, names: Sequence[str], headings: Mapping[str, Hashable]) -> Array:
    block = np.full((len(frame), len(names)), np.nan)
    for j, name in enumerate(names):
        if name in headings:
            block[:, j] = numbers(frame, headings[name])
    return block


def held_inputs(
    frame: pd.DataFrame, inputs: Sequence[str], headings: Mapping[str, Hashable]
) -> Array | None:
    if not frame.attrs.get("hold"):
        return None
    before = frame.attrs.get("held", {})
    return np.array([(before.get(headings[name]) or [np.nan])[0] for name in inputs], dtype=float)


def known_errors(
    frame: pd.DataFrame, sigma: Any, outputs: Sequence[str], headings: Mapping[str, Hashable]
) -> Array:
    """The standard deviation of every cell, from a number, a heading or a dict of either."""
    given = dict(sigma) if isinstance(sigma, Mapping) else dict.fromkeys(outputs, sigma)
    for name in outputs:
        if name not in given and headings.get(name) in given:
            given[name] = given.pop(headings[name])
    for name in given:
        if name not in outputs:
            hint = choices(str(name), outputs, "outputs")
            raise InputError(f"sigma names {name!r}, which is not an output. {hint}")
    block = np.ones((len(frame), len(outputs)))
    for j, name in enumerate(outputs):
        if name not in headings:
            continue
        if name not in given:
            raise InputError(f"sigma gives no error for the measured output {name!r}.")
        if isinstance(given[name], str):
            heading = require(given[name], frame.columns, f"for the sigma of {name!r}")
            block[:, j] = numbers(frame, heading)
        else:
            block[:, j] = number(given[name], f"The sigma of {name!r}")
    return block


def describe(
    outputs: Sequence[str], inputs: Sequence[str], headings: Mapping, spare: Sequence[Hashable]
) -> list[str]:
    """What was matched. `spare` are the other columns, among which a misspelt one may be."""

    def pairs(names: Sequence[str]) -> str:
        return ", ".join(
            name if headings[name] == name else f"{name} (column {headings[name]!r})"
            for name in names
        )

    seen = [name for name in outputs if name in headings]
    unseen = [name for name in outputs if name not in headings]
    notes = [f"Measured: {pairs(seen)}."] if seen else []
    if unseen:
        notes.append(f"Unobserved, with no column: {', '.join(unseen)}.")
    notes += [
        f"If the column {near!r} holds {name}, say so with columns= or --column."
        for name in unseen[:10]
        if (near := nearest(name, spare)) is not None
    ]
    if inputs:
        notes.append(f"Inputs: {pairs(inputs)}.")
    return notes


def experiment(table: Matched, line: Timeline, name: str, distinct_times: bool) -> Experiment:
    """One series of the table, checked."""
    values, levels = table.values[line.rows], table.levels[line.rows]
    if table.held is not None:
        levels = pd.DataFrame(np.vstack([table.held, levels])).ffill().to_numpy()[1:]
    measured = ~np.isnan(values).all(axis=1)
    common = _common_span(measured, levels) if table.joined else np.ones_like(measured)
    keep = common & _usable(measured & common, levels)
    if not keep.any():  # The inputs are missing throughout, as the check of the cells will say.
        keep = ~keep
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


def _common_span(measured: Mask, levels: Array) -> Mask:
    """The rows from where the measurements and every input have begun, to where one ends."""
    known = ~np.isnan(levels)
    if measured.any():
        known = np.column_stack([measured, known])
    inside = np.maximum.accumulate(known) & np.maximum.accumulate(known[::-1])[::-1]
    return inside.all(axis=1) if inside.all(axis=1).any() else np.ones_like(measured)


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
