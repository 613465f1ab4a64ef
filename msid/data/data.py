"""`Data`: a table, and what is needed to lay it beside a model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msid.data import matching, naming
from msid.data.clock import check_unit, is_dated
from msid.data.experiment import Experiment
from msid.data.headings import find, require
from msid.data.table import as_frame, no_time, numbers, order_column, time_column
from msid.data.timeline import Timing, timelines
from msid.data.window import number
from msid.errors import InputError, choices


class Data:
    """Measurements and inputs over time, found by name when a problem is made.

    Args:
        table: A DataFrame (its time may be in the index), a dict of arrays, the path of a file,
            or another `Data`, whose settings apply wherever none are given here.
        time: The heading of a column of numbers or dates. Needless if only one can be meant.
        step: Spaces the rows evenly, from 0. Dates then only sort and label them.
        unit: What dates are counted in: "day", "month", "year", or "second", "minute", "hour",
            "week", "quarter". By default it follows the spacing of the rows. Time is 0 at the
            first row, or at `t0` if that is a date.
        t0: The time of the initial state; by default the first row's.
        sigma: None for equal weights, or "relative" for weights by the measured value; in both
            the scale is estimated. For known errors: a number, a heading, or a dict from an
            output to either.
        columns: Maps a model's name to another heading.
        group: The heading of a column that splits the table into experiments.
        interpolate: The inputs that are linear between rows, or True for all. Others hold their
            value until the next row.
        doses: Maps a state to the amounts that are added to it: the heading of a column, a
            {time: amount} dict, or a list of such pairs.
        first, last: The dates or times of a window of rows, both included.
        name: What the summary calls this experiment.
    """

    def __init__(
        self,
        table: Any,
        *,
        time: Hashable | None = None,
        step: float | None = None,
        unit: str | None = None,
        t0: Any = None,
        sigma: float | str | Mapping[str, float | str] | None = None,
        columns: Mapping[str, Hashable] | None = None,
        group: Hashable | None = None,
        interpolate: bool | str | Iterable[str] = (),
        doses: Mapping[str, Any] | None = None,
        first: Any = None,
        last: Any = None,
        name: str | None = None,
    ) -> None:
        for word, heading in (("time", time), ("group", group)):
            if not isinstance(heading, str | int | None):
                raise InputError(f"{word}= takes the heading of a column, not its values.")
        self.time = time
        self.step = None if step is None else number(step, "step")
        if self.step is not None and self.step <= 0:
            raise InputError(f"step must be positive, not {step!r}.")
        self.unit = None if unit is None else check_unit(unit)
        self.t0, self.first, self.last = t0, first, last
        self.sigma = _checked_sigma(sigma)
        self.columns = _mapping(columns, "columns", "a model's name to a heading")
        self.group = group
        self.interpolate = _names(interpolate)
        self.doses = _mapping(doses, "doses", "a state to a heading or to {time: amount}")
        self.name = name
        if isinstance(table, Data):
            self.table: pd.DataFrame = table.table
            self._inherit(table)
        else:
            self.table = as_frame(table)
        if self.table.empty:
            raise InputError("The table is empty: it has no rows of data.")
        self._timing = self._find_timing()
        self._lines = timelines(self.table, self._timing)

    def _inherit(self, other: Data) -> None:
        """Take what is not given from `other`, which also knows its own headings best."""
        present = self.table.columns
        absent = self.time is not None and find(self.time, present) is None
        if absent or (self.time is None and self.step is None):
            self.time, self.step = other.time, self.step or other.step
        for key in ("unit", "t0", "sigma", "group", "first", "last", "name"):
            if getattr(self, key) is None:
                setattr(self, key, getattr(other, key))
        self.interpolate = self.interpolate or other.interpolate
        self.doses = self.doses or other.doses
        for name, heading in other.columns.items():
            if name not in self.columns or find(self.columns[name], present) is None:
                self.columns[name] = heading

    def _find_timing(self) -> Timing:
        frame = self.table
        group = None if self.group is None else require(self.group, frame.columns, "for the groups")
        if self.time is None and self.step is not None:
            time = order_column(frame)
        else:
            time = time_column(frame, self.time)
            if time is None:
                raise no_time(frame)
        return Timing(time, group, self.step, self.unit, self.t0, self.first, self.last)

    def __repr__(self) -> str:
        rows = sum(len(line.rows) for line in self._lines)
        groups = f" in {len(self._lines)} groups" if self.group is not None else ""
        return f"<Data: {rows} rows{groups} of {', '.join(map(str, self.table.columns))}>"

    @property
    def dated(self) -> bool:
        """Whether the rows are labelled by dates."""
        return is_dated(self._lines[0].labels)

    def match(
        self,
        outputs: Sequence[str],
        inputs: Sequence[str] = (),
        *,
        distinct_times: bool = False,
        require_outputs: bool = True,
    ) -> list[Experiment]:
        """One checked experiment a group, with columns in the order of the model's names."""
        table = self._matched(tuple(outputs), tuple(inputs), require_outputs)
        found = []
        for line in self._lines:
            name = " ".join(str(part) for part in (self.name, line.name) if part not in (None, ""))
            try:
                found.append(matching.experiment(table, line, name, distinct_times))
            except InputError as error:
                where = f"In the experiment {name!r}: " if name else ""
                raise InputError(f"{where}{error}") from None
        if require_outputs and not any(one.measured.any() for one in found):
            raise InputError(f"There is no measurement: every cell of {outputs[0]!r} is empty.")
        return found

    def _matched(
        self, outputs: tuple[str, ...], inputs: tuple[str, ...], require_outputs: bool
    ) -> matching.Matched:
        frame, taken = self.table, {self._timing.time, self._timing.group}
        renamed = frame.attrs.get("renamed", {})  # By --column, which outranks the module.
        columns = {name: to for name, to in self.columns.items() if name not in renamed}
        headings = naming.find_headings(frame, outputs + inputs, columns, taken)
        if require_outputs and not any(name in headings for name in outputs):
            what = "the output" if len(outputs) == 1 else "any of the outputs"
            raise naming.missing_column(what, outputs, frame)
        if absent := [name for name in inputs if name not in headings]:
            raise naming.missing_column("the input", absent, frame)
        values = naming.gather(frame, outputs, headings)
        levels = naming.gather(frame, inputs, headings)
        shown = {name: renamed.get(heading, heading) for name, heading in headings.items()}
        used = {*taken, *headings.values()}
        spare = [heading for heading in frame.columns if heading not in used]
        notes = [*frame.attrs.get("notes", ()), *naming.describe(outputs, inputs, shown, spare)]
        notes += naming.unused_mappings(columns, renamed, headings, spare)
        if self.sigma is None:
            weighting, sigma = "equal", np.ones_like(values)
        elif self.sigma == "relative":
            weighting, sigma = "relative", np.abs(values)
        else:
            weighting, sigma = "known", naming.known_errors(frame, self.sigma, outputs, headings)
        return matching.Matched(
            outputs=outputs,
            inputs=inputs,
            headings=headings,
            values=values,
            levels=levels,
            sigma=sigma,
            weighting=weighting,
            interpolated=self._interpolated(inputs),
            doses={state: self._doses(state) for state in self.doses},
            time="time" if self._timing.time is None else self._timing.time,
            notes=tuple(notes),
            source=self,
            joined=frame.attrs.get("joined", False),
            held=naming.held_inputs(frame, inputs, headings),
        )

    def _interpolated(self, inputs: tuple[str, ...]) -> np.ndarray:
        names = inputs if self.interpolate is True else self.interpolate or ()
        for name in names:
            if name not in inputs:
                hint = choices(str(name), inputs, "inputs")
                raise InputError(f"interpolate names {name!r}, which is not an input. {hint}")
        return np.array([name in names for name in inputs], dtype=bool)

    def _doses(self, state: str) -> Any:
        given = self.doses[state]
        if isinstance(given, str):
            return numbers(self.table, require(given, self.table.columns, "for the doses"))
        try:
            pairs = given.items() if hasattr(given, "items") else given
            return [(when, amount) for when, amount in pairs]
        except (TypeError, ValueError):
            raise InputError(
                f"The doses of {state!r} must be a heading, a {{time: amount}} dict or a list "
                "of such pairs."
            ) from None


def experiments(
    data: Data | Sequence[Data],
    outputs: Sequence[str],
    inputs: Sequence[str] = (),
    *,
    distinct_times: bool = False,
    require_outputs: bool = True,
) -> list[Experiment]:
    """The experiments of one `Data` or of a list; several get distinct names."""
    tables = list(data) if isinstance(data, list | tuple) else [data]
    if not tables:
        raise InputError("The list of data is empty.")
    found: list[Experiment] = []
    for position, table in enumerate(tables, 1):
        if hasattr(type(table), "_as_data"):  # The table from the command line.
            table = table._as_data()  # type: ignore[union-attr]
        if not isinstance(table, Data):
            raise InputError(
                f"The data must be a msid.Data or a list of them, not {type(table).__name__}. "
                'Wrap a table as msid.Data(table, time="...").'
            )
        try:
            found += table.match(
                outputs, inputs, distinct_times=distinct_times, require_outputs=require_outputs
            )
        except InputError as error:
            where = f"In table {position} of the list: " if len(tables) > 1 else ""
            raise InputError(f"{where}{error}") from None
    if len({one.known_sigma for one in found}) > 1:
        raise InputError(
            "Some experiments have known errors and others do not, so their weights cannot be "
            "compared. Give sigma as numbers for all of them, or for none."
        )
    return found if len(found) == 1 else _distinctly_named(found)


def _distinctly_named(found: list[Experiment]) -> list[Experiment]:
    names = [one.name or str(position) for position, one in enumerate(found, 1)]
    while len(uses := Counter(names)) < len(names):
        names = [f"{name}.{k}" if uses[name] > 1 else name for k, name in enumerate(names, 1)]
    return [
        one if one.name == name else replace(one, name=name)
        for one, name in zip(found, names, strict=True)
    ]


def _checked_sigma(sigma: Any) -> Any:
    if isinstance(sigma, Mapping | pd.Series):
        return {name: _checked_sigma(value) for name, value in sigma.items()}
    if sigma is None or isinstance(sigma, str):
        return sigma
    if np.ndim(sigma) > 0:
        raise InputError("For errors that differ by row, put them in a column and name it: sigma=.")
    if number(sigma, "sigma") <= 0:
        raise InputError(f"sigma must be positive, not {sigma!r}.")
    return float(sigma)


def _mapping(given: Any, word: str, meaning: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{word} must be a dict from {meaning}.")
    return dict(given or {})


def _names(given: bool | str | Iterable[str] | None) -> bool | tuple[str, ...]:
    if isinstance(given, bool | None):
        return bool(given)
    return (given,) if isinstance(given, str) else tuple(given)
