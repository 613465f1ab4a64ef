"""A plan made at one point of the parameters, and used around it.

With the grids and the guides held fixed, the log density is a smooth function of the parameters,
which enter through the coefficients alone, and the adjoint gives its exact derivatives.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.errors import InputError
from msid.kolmogorov.adi_chart import Chart
from msid.kolmogorov.adi_frame import Run
from msid.kolmogorov.adi_gauss import cholesky, deviations, inverse, times
from msid.kolmogorov.adi_mesh import FINE, MEDIUM
from msid.kolmogorov.adi_path import Ends
from msid.kolmogorov.adi_plan import Part, Planner, extrapolated
from msid.kolmogorov.transitions import Transitions

MEMORY = 4 * 2**30
"""Bytes for the grids of one engine."""


def check_memory(needed: float, moves: Transitions, level: int) -> None:
    if needed > MEMORY:
        raise InputError(
            f"The grids for {len(moves):,} transitions of {moves.start.shape[1]} states at level "
            f"{level} need more than the memory limit of {MEMORY / 2**30:g} GiB. Use fewer rows or "
            "a lower level."
        )


class Plan:
    """The grids for some of the moves; results have NaN for the others."""

    def __init__(
        self, chart: Chart, moves: Transitions, anchor: Array, level: int, wanted: Indices
    ) -> None:
        self.chart, self.moves, self.anchor = chart, moves, anchor.copy()
        self.parts: list[Part] = []
        size = 0
        for part in Planner(chart, moves, self.anchor, level).parts(wanted):
            self.parts.append(part)
            size += 2 * sum(run.table.nbytes for run in part.runs)
            check_memory(size, moves, level)

    def collected(self, field: str) -> Array:
        result = np.full(len(self.moves), np.nan)
        for part in self.parts:
            result[part.moves] = getattr(part, field)
        return result

    def evaluate(self, values: Array, derivatives: bool, wanted: Mask) -> Array:
        """(moves, 1), or with the derivatives in further columns."""
        result = np.full((len(self.moves), 1 + derivatives * len(values)), np.nan)
        shifted = (values != self.anchor)[self.chart.moving].any()
        ends = Ends.of(self.chart, self.moves, values) if shifted else None
        for part in self.parts:
            own = np.flatnonzero(wanted[part.moves])
            if not derivatives and np.array_equal(values, self.anchor):
                result[part.moves[own], 0] = part.value[own]
            elif own.size:
                runs = part.runs if ends is None else self._rebuilt(part, ends.take(part.moves))
                solved = (run.solve(values, derivatives, own) for run in runs)
                result[part.moves[own]] = extrapolated(*solved)
        slopes = self.chart.restored(values, self.chart.coordinates(values, self.moves.end))[1]
        result[:, 0] -= np.log(slopes).sum(axis=1)
        for k in np.flatnonzero(self.chart.moving & derivatives).tolist():
            result[:, 1 + k] = self._wall_derivative(values, k, result[:, 0], wanted)
        return result

    def _rebuilt(self, part: Part, ends: Ends) -> tuple[Run, ...]:
        """The same grids between walls that have moved."""
        path = part.path
        mean = path.mean + ends.line(path.mesh) - path.ends.line(path.mesh)
        path = replace(path, ends=ends, mean=mean.clip(ends.lower, ends.upper))
        return tuple(Run.of(self.chart, self.anchor, path, part.shape, s) for s in (FINE, MEDIUM))

    def _wall_derivative(self, values: Array, k: int, here: Array, wanted: Mask) -> Array:
        """A wall moves the grid itself, so this is a difference; one-sided at an observation."""
        step = 1e-7 * (abs(values[k]) + 1e-2) * (np.arange(len(values)) == k)
        up, down = (
            (self.evaluate(values + sign * step, False, wanted)[:, 0] - here) / (sign * step[k])
            for sign in (1, -1)
        )
        return np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))

    def strain(self, values: Array) -> Array:
        """How far each move is from what it was planned for; up to 1 the plan holds."""
        result = np.full(len(self.moves), np.inf)
        same = np.array_equal(values, self.anchor)
        ends = Ends.of(self.chart, self.moves, values) if self.chart.moving.any() else None
        for part in self.parts:
            result[part.moves] = 0.0 if same else self._strain(part, values)
            if ends is not None:
                old, new = part.path.ends, ends.take(part.moves)
                for a, b in ((old.start, new.start), (old.end, new.end)):
                    scale = np.minimum(
                        old.room(a) if a is old.end else np.inf, deviations(old.noise)
                    )
                    shift = np.where(np.isinf(old.room(a)), 0, new.room(b) - old.room(a)) / scale
                    result[part.moves] += np.abs(shift).max(axis=1)
        return np.nan_to_num(result, nan=np.inf, posinf=np.inf)

    def _strain(self, part: Part, values: Array) -> Array:
        """The change in the noise, and in the guided drift, a standard deviation off the path."""
        path, steps = part.path, part.path.mesh.steps(MEDIUM)
        middle, first = steps.nodes[:, 1], steps.first[:-1]
        deviation = deviations(path.covariance[middle])
        sides = (-1.0) ** (np.arange(len(middle)) - first[steps.owner])[:, None]
        points = path.ends.softened(path.mean[middle] + sides * deviation, deviation)
        (b0, a0), (b, a) = (
            self.chart.sample(at, points, steps.time, steps.inputs) for at in (self.anchor, values)
        )
        whitener, known = inverse(cholesky(a0)), np.isfinite(b0.sum(axis=1) + a0.sum(axis=(1, 2)))
        push = times(whitener, b - b0 + times(a - a0, path.slope[middle]))
        energy = np.where(known, steps.halves.sum(axis=1) * (push**2).sum(axis=1), 0)
        noise = np.where(known, np.linalg.norm(whitener @ (a - a0) @ whitener.mT, axis=(1, 2)), 0)
        return np.sqrt(
            np.add.reduceat(energy, first) + np.maximum.reduceat(noise / 0.4, first) ** 2
        )
