"""Choosing a grid for each move, by refining what is not yet accurate.

Every move starts on the smallest grid, with the guide factored out whole. Its result on two meshes
in time is extrapolated, and checked against a third mesh and against one more rung on each axis.
Far from a Gaussian the ratio to the guide grows too fast in the tails, and the move goes over to
the plain form, which factors out the guide's slope alone: it needs more nodes, but stays stable.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.kolmogorov.adi_axes import DEGREE, Axis, rule
from msid.kolmogorov.adi_chart import Chart
from msid.kolmogorov.adi_frame import Run, Shape
from msid.kolmogorov.adi_gauss import cholesky
from msid.kolmogorov.adi_mesh import COARSE, FINE, MEDIUM, Mesh
from msid.kolmogorov.adi_path import Ends, Path, demands, trace
from msid.kolmogorov.transitions import Transitions

TOLERANCE = {2: 1.5e-4, 3: 4e-4}
"""For the log density of one move at level 0, in time and on each axis; thrice that if plain."""
WORK = {2: 600_000, 3: 1_500_000}
"""The most points times steps that one move may take at level 0. Each level has four times more."""
RATIO_RUNGS, RATIO_STEPS = 3, 12
"""How far the ratio is refined before the plain form takes over."""
PLAIN_RUNGS = 5
UNSEEN = 4.75
"""A wall this many standard deviations from the bridge is touched by one path in 80,000."""
BATCH = 2000


@dataclass(frozen=True, eq=False)
class Part:
    """Moves that share a shape of grid."""

    moves: Indices
    path: Path
    shape: Shape
    runs: tuple[Run, Run]
    """On the fine mesh and the medium one."""
    value: Array
    error: Array

    def take(self, kept: Indices) -> Part:
        path, (fine, medium) = self.path.take(kept), (run.take(kept) for run in self.runs)
        results = self.value[kept], self.error[kept]
        return Part(self.moves[kept], path, self.shape, (fine, medium), *results)


class Effort(NamedTuple):
    """For each move: the form, the rung of each axis, and the steps of the coarsest mesh."""

    plain: Mask
    rungs: Indices
    steps: Array

    def take(self, moves: Indices) -> Effort:
        return Effort(self.plain[moves], self.rungs[moves], self.steps[moves])


def extrapolated(fine: Array, medium: Array) -> Array:
    return fine + (fine - medium) / 3


def axis_at(rung: int, plain: bool, clearance: float) -> tuple[Axis, bool]:
    """The axis, and whether a wall is within its reach."""
    if plain:
        elements = 3 + rung + max(rung - 2, 0) ** 2 // 2
        axis = Axis(DEGREE * elements + 1, 5 + rung / 2 + max(rung - 3, 0) / 2)
    else:
        axis = Axis(5 + 2 * rung)
        if clearance > max(UNSEEN, rule(axis).nodes[-1] + 1):
            return axis, False
        axis = Axis(DEGREE * (3 + rung) + 1, 4.75 + rung / 2)
    return axis, clearance < axis.reach + 1


def shapes(path: Path, plain: Mask, rungs: Indices) -> Iterator[tuple[Shape, Indices]]:
    groups: dict[Shape, list[int]] = {}
    clearance = np.floor(4 * np.nan_to_num(path.clearance()).clip(4, 20)) / 4 + 0.01
    keys, index = np.unique(np.column_stack([plain, rungs, clearance]), axis=0, return_inverse=True)
    for k, key in enumerate(keys):
        pairs = key[1:].reshape(2, -1).T
        axes, aligned = zip(*(axis_at(int(r), bool(key[0]), c) for r, c in pairs), strict=True)
        shape = Shape(axes, tuple(map(bool, aligned)), bool(key[0]))
        groups.setdefault(shape, []).append(k)
    for shape, members in groups.items():
        yield shape, np.flatnonzero(np.isin(index.ravel(), members))


class Planner:
    def __init__(self, chart: Chart, moves: Transitions, values: Array, level: int) -> None:
        self.chart, self.moves, self.values, self.level = chart, moves, values, level
        self.ends = Ends.of(chart, moves, values)
        self.grading = self.ends.grading()
        count, d = self.ends.start.shape
        steps = np.full(count, 4 * 1.5**level)
        self.least = np.full(count, np.inf)
        self.effort = Effort(np.zeros(count, dtype=bool), np.full((count, d), level), steps)

    def parts(self, wanted: Indices) -> Iterator[Part]:
        """The plan for those of the wanted moves that the model can make."""
        ends = self.ends
        sound = np.isfinite(cholesky(ends.noise)[:, -1, -1] + (ends.end - ends.start).sum(axis=1))
        wanted = wanted[(sound & (cholesky(ends.noise)[:, -1, -1] > 0))[wanted]]
        for begin in range(0, len(wanted), BATCH):
            active, tried = wanted[begin : begin + BATCH], []
            while active.size:
                found, active = self._round(active)
                tried += found
            for part in tried:  # a finer grid is not always the better one
                kept = np.flatnonzero(part.error == self.least[part.moves])
                self.least[part.moves[kept]] = np.nan
                if kept.size:
                    yield part if kept.size == len(part.moves) else part.take(kept)

    def _counts(self, moves: Indices, steps: Array) -> Array:
        return np.round(steps * (1 + self.grading[moves] / 2))

    def _path(self, moves: Indices) -> Path:
        counts = self._counts(moves, self.effort.steps[moves])
        mesh = Mesh.of(self.moves.take(moves), counts, self.grading[moves])
        return trace(self.chart, self.values, mesh, self.ends.take(moves))

    def _part(self, path: Path, shape: Shape, moves: Indices) -> tuple[Part, Array, Array]:
        fine, medium = (Run.of(self.chart, self.values, path, shape, s) for s in (FINE, MEDIUM))
        a, b = (run.solve(self.values)[:, 0] for run in (fine, medium))
        return Part(moves, path, shape, (fine, medium), extrapolated(a, b), np.abs(a - b)), a, b

    def _solved(self, path: Path, effort: Effort, stride: int, wanted: Mask) -> Array:
        result, chosen = np.full(len(wanted), np.nan), np.flatnonzero(wanted)
        if chosen.size:
            path, effort = path.take(chosen), effort.take(chosen)
            for shape, members in shapes(path, effort.plain, effort.rungs):
                run = Run.of(self.chart, self.values, path.take(members), shape, stride)
                result[chosen[members]] = run.solve(self.values)[:, 0]
        return result

    def _round(self, active: Indices) -> tuple[list[Part], Indices]:
        """Try the present effort: the parts that are final, and the moves to try again."""
        path, d = self._path(active), self.chart.states
        needed, action = demands(self.chart, self.values, path)
        needed *= 1.5**self.level / (1 + self.grading[active] / 2)
        if (needed > 1.3 * self.effort.steps[active]).any():
            self.effort.steps[active] = np.fmax(self.effort.steps[active], needed)
            path = self._path(active)
        effort, groups = self.effort.take(active), []
        fine, medium, guide = np.empty((3, len(active)))
        for shape, members in shapes(path, effort.plain, effort.rungs):
            part, fine[members], medium[members] = self._part(path.take(members), shape, members)
            guide[members] = part.runs[0].guide
            groups.append(part)
        tolerance = TOLERANCE[d] / 6**self.level * np.where(effort.plain, 3, 1) * (1 + action / 5)
        errors = self._errors(path, effort, fine, medium, tolerance)
        again = self._refine(active, path, errors / tolerance[:, None]) & np.isfinite(guide)
        error = np.nan_to_num(errors.sum(axis=1), posinf=1e3)
        # Two meshes that agree are better than nothing, even if a wider grid fails.
        error[~(np.abs(fine - medium) < 0.3 * (1 + action / 5))] = np.inf
        best, done = error < self.least[active], []
        self.least[active[best]] = error[best]
        for part in groups:
            kept = np.flatnonzero(best[part.moves])
            if kept.size:
                done.append(
                    replace(part, moves=active[part.moves], error=error[part.moves]).take(kept)
                )
        lost = np.flatnonzero(~again & np.isinf(self.least[active]) & np.isfinite(guide))
        if lost.size:  # one node: the guide itself, which is always positive
            part = self._part(path.take(lost), Shape((Axis(1),) * d, (False,) * d), active[lost])[0]
            part.error[:] = np.inf
            done.append(part)
        return done, active[again]

    def _errors(
        self, path: Path, effort: Effort, fine: Array, medium: Array, tolerance: Array
    ) -> Array:
        """(moves, 1 + axes): in time, then on each axis; infinite where the result is no use."""
        gap, d = np.abs(fine - medium), self.chart.states
        usable = gap < np.where(effort.plain, np.inf, 300 * tolerance + 0.03)
        coarse = self._solved(path, effort, COARSE, usable & (gap > 3 * tolerance))
        change = np.abs(extrapolated(fine, medium) - extrapolated(medium, coarse))
        errors = [np.fmin(gap / 3, np.maximum(change / 5, gap / 300 * np.isfinite(coarse)))]
        for k in range(d):
            finer = effort._replace(rungs=effort.rungs + (np.arange(d) == k))
            change = self._solved(path, finer, MEDIUM, usable) - medium
            # Another grid also has another error in time, which the extrapolation removes.
            unclear = (np.abs(change) > tolerance) & (np.abs(change) < 2 * gap)
            both = extrapolated(self._solved(path, finer, FINE, unclear) - fine, change)
            errors.append(np.abs(np.where(unclear, both, change)))
        result = np.stack(errors, axis=1)
        return np.where(usable[:, None] & np.isfinite(result), result, np.inf)

    def _refine(self, active: Indices, path: Path, excess: Array) -> Mask:
        """Raise the effort where errors exceed their tolerances; which moves can afford it."""
        old, level = self.effort.take(active), self.level
        broken = np.isinf(excess.max(axis=1))
        growth = np.where(excess[:, 0] > 1, (1.3 * excess[:, 0]) ** (1 / 3), 1.0)
        growth = np.where(broken, 2.0, np.where(growth > 1, growth.clip(1.4, 3), 1.0))
        # Errors on an axis that are small beside those in time may be no more than their echo.
        rungs = old.rungs + (excess[:, 1:] > np.maximum(1, excess[:, :1] / 2)) + broken[:, None]
        rungs, steps = np.minimum(rungs, level + PLAIN_RUNGS), old.steps * growth
        hopeless = (rungs.max(axis=1) > level + RATIO_RUNGS) | (excess[:, 1:].max(axis=1) > 200)
        switch = ~old.plain & (hopeless | (steps > np.maximum(RATIO_STEPS * 1.5**level, old.steps)))
        rungs[switch] = level + (self.chart.states == 2)
        steps[switch] = np.maximum(old.steps, 4 * 1.5**level)[switch]
        plain, points = old.plain | switch, np.empty(len(active))
        for shape, members in shapes(path, plain, rungs):
            points[members] = np.prod([axis.size for axis in shape.axes])
        # What cannot be had whole is had in part: as many steps as the limit allows.
        most = WORK[self.chart.states] * 4**level / (4 * points * (1 + self.grading[active] / 2))
        steps = np.minimum(steps, np.where(switch, np.maximum(most, 4), most))
        better = (steps > 1.15 * old.steps) | (
            (rungs > old.rungs).any(axis=1) & (steps >= old.steps)
        )
        again = (excess > 1).any(axis=1) & (switch | better)
        for stored, new in zip(self.effort, (plain, rungs, steps), strict=True):
            stored[active[again]] = new[again]
        return again
