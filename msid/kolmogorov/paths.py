"""Seeded paths of a diffusion, and their derivatives in the parameters.

The steps are fixed when a `Simulator` is made, so one seed gives the same random numbers at all
parameter values. `paths_scheme` has the step itself.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from msid.arrays import Array, Indices
from msid.compiled import kernel
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.kolmogorov.paths_pace import fastest, probe
from msid.kolmogorov.paths_scheme import Side, Sides, scheme
from msid.kolmogorov.paths_start import draw_initial
from msid.models.sde import TracedSDE
from msid.models.tape import LANES, Tape, evaluate, load_lanes, run_lanes
from msid.models.tracing import numbers

Start = Array | Callable[[Array], Array] | None
"""The state at `t0`, (states,) or (paths, states), or that as a function of the parameters.
None draws it from the model's initial density."""

RATE_TIMES_STEP = 0.05
MOST_STEPS = 5_000_000
BLOCK = 2**17
"""How many steps of single paths are drawn at once."""


@dataclass(frozen=True, eq=False)
class Paths:
    states: Array
    """(paths, rows, states)"""
    outputs: Array
    """(paths, rows, outputs)"""
    tangents: Array
    """(paths, rows, outputs, chosen parameters): the derivatives of the outputs."""


class Simulator:
    """Paths of `model` at the times of `experiment`, from its `t0` and under its inputs.

    `values` (the declared parameters) are checked, and serve to choose the longest step, unless
    `step` gives it.
    """

    def __init__(
        self,
        model: TracedSDE,
        experiment: Experiment,
        values: Array,
        start: Start = None,
        step: float | None = None,
    ) -> None:
        if start is None and model.initial is None:
            raise InputError(
                "The paths have nowhere to start: give start values for the states "
                f"({', '.join(model.states)}), or give the SDE an initial density."
            )
        if step is not None and not 0 < step < np.inf:
            raise InputError(f"step must be a positive length of time, not {step!r}.")
        self.model, self.start = model, start
        self.times, self.inputs = experiment.times, experiment.inputs
        self._knots = np.concatenate([[experiment.t0], self.times])
        self._held = np.concatenate([self.inputs[:1], self.inputs[:-1]])
        self._slopes = np.roll(experiment.slopes, 1, axis=0)  # the last row's are zero
        if fault := self.fault(values):
            raise InputError(fault)
        first = self._first(values, 16, 0)
        self._check_start(values, self._first(values, -1, 0) if start is not None else first)
        self.sides = self._sides(values, first[0])
        self.step = self._choose_step(values, first) if step is None else float(step)

    def run(
        self, values: Array, paths: int, seed: int | Sequence[int], columns: Sequence[int] = ()
    ) -> Paths:
        """The paths, with derivatives in the parameters `columns`. A failed path is not finite."""
        n, m, k = len(self.model.states), len(self.model.outputs), len(columns)
        if self.fault(values):
            shapes = ((n,), (m,), (m, k))
            return Paths(*(np.full((paths, self.times.size, *s), np.nan) for s in shapes))
        first = [self._first(values, paths, seed)]
        first += [self._first_tangent(values, paths, seed, column) for column in columns]
        counts = self._counts(self.step)
        marks, rows = np.unique(np.cumsum(counts), return_inverse=True)
        states = self._march(values, np.hstack(first), counts, marks, seed, tuple(columns))
        states = states if marks.size == rows.size else states[:, :, rows]
        clock = np.tile(np.column_stack([self.times, self.inputs]).T, paths)
        varying = np.concatenate([states.reshape(len(states), -1), clock])
        outputs = evaluate(scheme(self.model, self.sides, tuple(columns)).output, varying, values)
        outputs = outputs.reshape(1 + k, m, paths, -1).transpose(2, 3, 1, 0)
        return Paths(states[:n].transpose(1, 2, 0), outputs[..., 0], outputs[..., 1:])

    def checked(self, values: Array, paths: int, seed: int | Sequence[int]) -> Paths:
        """As `run`, but a failure is an `InputError` that says where."""
        if fault := self.fault(values):
            raise InputError(fault)
        result = self.run(values, paths, seed)
        for names, table in (
            (self.model.states, result.states),
            (self.model.outputs, result.outputs),
        ):
            for row, column in np.argwhere(~np.isfinite(table).all(axis=0))[:1]:
                raise InputError(
                    f"A simulated path of {names[column]!r} is not finite at the time "
                    f"{self.times[row]:g}. Either the model explodes, or a function is undefined "
                    "where the path went: a state under a root or logarithm needs a wall, as in "
                    "{'r': (0, None)}."
                )
        return result

    def fault(self, values: Array) -> str:
        """Why the model cannot be simulated at `values`; empty if it can."""
        for name, (lower, upper) in zip(
            self.model.states, numbers(self.model.walls, values), strict=True
        ):
            if not lower < upper:
                return f"The lower wall of {name!r}, {lower:g}, is not below its upper, {upper:g}."
        matrix = numbers(self.model.correlation, values)
        regular = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
        if not regular or np.linalg.eigvalsh(matrix)[0] < -1e-12:
            return (
                "The correlation matrix must be symmetric and positive semidefinite, with ones on "
                f"its diagonal, but is {matrix.round(6).tolist()}."
            )
        return ""

    def _first(self, values: Array, paths: int, seed: int | Sequence[int]) -> Array:
        """(paths, states); all that are given if `paths` is negative."""
        if self.start is None:
            return draw_initial(self.model, values, paths, _generators(seed)[2])
        given = np.atleast_2d(self.start(values) if callable(self.start) else self.start)
        return given.astype(float) if paths < 0 else given[np.arange(paths) % len(given)] * 1.0

    def _first_tangent(
        self, values: Array, paths: int, seed: int | Sequence[int], column: int
    ) -> Array:
        if self.start is not None and not callable(self.start):
            return np.zeros((paths, len(self.model.states)))
        step = 1e-6 * (abs(values[column]) or 1e-2)  # one-sided: zero is often a bound
        moved = values + step * (np.arange(values.size) == column)
        return (self._first(moved, paths, seed) - self._first(values, paths, seed)) / step

    def _check_start(self, values: Array, first: Array) -> None:
        walls = numbers(self.model.walls, values)
        inside = np.isfinite(first) & (first >= walls[:, 0]) & (first <= walls[:, 1])
        for path, i in np.argwhere(~inside)[:1]:
            raise InputError(
                f"The start {first[path, i]:g} of {self.model.states[i]!r} is not a finite number "
                f"within its range [{walls[i, 0]:g}, {walls[i, 1]:g}]."
            )

    def _sides(self, values: Array, point: Array) -> Sides:
        walls = numbers(self.model.walls, values)
        reach = np.minimum(np.diff(walls)[:, 0] / 4, np.maximum(np.abs(point), 1e-3))
        point = point.clip(walls[:, 0] + reach, walls[:, 1] - reach)

        def side(i: int, wall: float) -> Side:
            if not np.isfinite(wall):
                return Side.OPEN
            points = np.column_stack([point, np.where(np.arange(point.size) == i, wall, point)])
            found = numbers(self.model.diffusion, self._knots[0], points, values, self._held[0])
            within, at = np.abs(found[i])
            return Side.VANISHING if at < 1e-7 * within or np.isnan(at) else Side.REFLECTING

        return tuple((side(i, low), side(i, high)) for i, (low, high) in enumerate(walls))

    def _counts(self, step: float) -> Indices:
        counts = np.ceil(np.diff(self._knots) / step * (1 - 1e-9))
        if counts.sum() > max(MOST_STEPS, 20 * counts.size):
            raise InputError(
                f"Each path would take {counts.sum():.3g} steps of {step:.3g}: the model moves "
                "very fast beside the span of time, or explodes. Check the parameters and the "
                "unit of time, or give a longer step."
            )
        return counts.astype(np.int64)

    def _clock(self, counts: Indices, steps: Indices) -> Array:
        """t, h, z and its slope at the start of each of these steps."""
        ends = np.cumsum(counts)
        row = np.searchsorted(ends, steps, side="right")
        h = (self._knots[row + 1] - self._knots[row]) / counts[row]
        since, slopes = (steps - ends[row] + counts[row]) * h, self._slopes[row]
        inputs = self._held[row] + slopes * since[:, None]
        return np.column_stack([self._knots[row] + since, h, inputs, slopes])

    def _march(
        self,
        values: Array,
        first: Array,
        counts: Indices,
        marks: Indices,
        seed: int | Sequence[int],
        columns: tuple[int, ...] = (),
    ) -> Array:
        """The state, (entries, paths, marks), after each number of steps in `marks`."""
        plan, paths = scheme(self.model, self.sides, columns), len(first)
        normal, exponential, _ = _generators(seed)
        state, values = first.T.copy(), np.array(values, dtype=float)
        kept = np.empty((len(state), paths, marks.size))
        kept[:, :, 0] = state
        block = max(BLOCK // paths, 1)
        for begin in range(0, marks[-1], block):
            steps = np.arange(begin, min(begin + block, marks[-1]))
            slots = np.searchsorted(marks, steps + 1)
            slots[marks[slots] != steps + 1] = -1
            normals = normal.standard_normal((steps.size, plan.normals, paths))
            others = exponential.standard_exponential((steps.size, plan.exponentials, paths))
            noise = np.concatenate([normals, others], axis=1)
            _advance(plan.step, values, state, self._clock(counts, steps), noise, slots, kept)
        return kept

    def _choose_step(self, values: Array, first: Array) -> float:
        """Shorten the step until it resolves the fastest rate that a few trial paths meet."""
        lengths = np.diff(self._knots)
        span = float(lengths.sum())
        if span == 0:
            return 1.0
        tape, constant = probe(self.model, self.sides)
        step = span if constant else min(float(np.median(lengths[lengths > 0])) / 2, span / 128)
        step = max(step, min(span / lengths.size / 4, span / 128))  # if the rows are bunched
        failures = 0
        for _ in range(12):
            counts = self._counts(step)
            last = 0 if constant else counts.sum() - 1
            marks = np.unique(np.linspace(0, last, 97).astype(np.int64))
            states = self._march(values, first, counts, marks, 0)
            clock = np.tile(self._clock(counts, marks).T, len(first))
            varying = np.concatenate([states.reshape(len(states), -1), clock])
            found = evaluate(tape, varying, values)
            finite = np.isfinite(found).all(axis=0) & np.isfinite(varying).all(axis=0)
            wanted = RATE_TIMES_STEP / max(fastest(found[:, finite], len(states)), 1e-300)
            if not np.isfinite(states).all():
                at_start = found[:, finite & (np.arange(finite.size) % marks.size == 0)]
                rate = max(fastest(at_start, len(states)), 1e-300)
                failures, wanted = failures + 1, min(step / 8, RATE_TIMES_STEP / rate)
                if failures > 3 or counts.sum() > MOST_STEPS / 16:
                    break
            elif wanted > 0.8 * step:
                break
            elif not constant:
                wanted = max(wanted, step / 16)  # unstable paths overstate the rate
            step = wanted
        return step


def _generators(seed: int | Sequence[int]) -> list[np.random.Generator]:
    """For normal draws, exponential draws and the start."""
    return np.random.default_rng(seed).spawn(3)


@kernel
def _advance(
    tape: Tape, values: Array, state: Array, clock: Array, noise: Array, slots: Indices, kept: Array
) -> None:
    """Take the steps of `clock` in place, and keep the state after those with a slot."""
    entries, paths = state.shape
    lanes = np.empty((tape.constants.size, min(LANES, paths)))
    load_lanes(tape, values, lanes)
    for first in range(0, paths, LANES):
        count = min(LANES, paths - first)
        for k in range(clock.shape[0]):
            for r in range(entries):
                for i in range(count):
                    lanes[r, i] = state[r, first + i]
            for r in range(clock.shape[1]):
                for i in range(count):
                    lanes[entries + r, i] = clock[k, r]
            for r in range(noise.shape[1]):
                for i in range(count):
                    lanes[entries + clock.shape[1] + r, i] = noise[k, r, first + i]
            run_lanes(tape.body, lanes, count)
            for r in range(entries):
                for i in range(count):
                    state[r, first + i] = lanes[tape.outputs[r], i]
                if slots[k] >= 0:
                    for i in range(count):
                        kept[r, first + i, slots[k]] = state[r, first + i]
