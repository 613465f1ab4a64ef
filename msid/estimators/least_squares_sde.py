"""The course of a least-squares fit of an `SDE`: search coarse, finish fine, and check the grid."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from msid.arrays import Array
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.estimators import least_squares_check as check
from msid.estimators.exhibits import Exhibit
from msid.estimators.least_squares_density import density_exhibit
from msid.estimators.least_squares_descent import Descent, State
from msid.estimators.problem import Effort, Optimum, Settings
from msid.kolmogorov.grid import Grid
from msid.kolmogorov.lines import Lines
from msid.kolmogorov.pilot import fitted_grid, initial_quantiles
from msid.models.sde import TracedSDE
from msid.shooting.distribution import courses_of, node_scale
from msid.shooting.nodes import measured_at, place
from msid.shooting.resolution import Resolution
from msid.shooting.sundials import SundialsFlow
from msid.shooting.timeline import Timeline
from msid.shooting.trajectory import Shooting, Trajectory
from msid.solver.status import Status

if TYPE_CHECKING:
    from msid.estimators.least_squares import LeastSquares

MOST_CELLS = 20_000
MOST_WORK, MOST_GROWTH = 3e7, 10
"""No grid is refined beyond this many cells times steps, and this multiple of the first one's."""
MOST_WIDENINGS = 3
NO_DENSITY = (
    "The function initial is no density at these parameter values: it must not be negative, and "
    "its integral over the state's range must be positive and finite."
)


def default_intervals(gaps: int) -> int:
    return min(gaps // 8, 12)


class SdeEngine:
    def __init__(self, model: TracedSDE, integrator: str) -> None:
        self.model, self.lines, self.cvodes = model, Lines(model), integrator == "cvodes"
        self._search_grid: tuple[bytes, Grid | None] | None = None

    def check_initial(self, parameters: Array) -> None:
        if initial_quantiles(self.lines, parameters, np.zeros(0)) is None:
            raise InputError(NO_DENSITY)

    def timeline(self, experiments: list[Experiment], times: list[Array]) -> Timeline:
        return Timeline.of(experiments, (), times)

    def _shooting(self, problem: LeastSquares, line: Timeline, numerics: Resolution) -> Shooting:
        banded = numerics.flow(self.lines, line, problem.space.start[problem.space.slots])
        if not self.cvodes:
            return banded
        flow = SundialsFlow(self.lines.as_ode(numerics.grid, banded.geometry))
        sizes = np.full((len(banded.courses), banded.states), node_scale(numerics.grid))
        return Trajectory(flow, line, sizes, np.full(sizes.shape, 1e-2), numerics.tolerance)

    def shooting(self, problem: LeastSquares, state: State) -> Shooting:
        line = self.timeline(problem.experiments, state.times)
        return self._shooting(problem, line, state.numerics)

    def _pilot(self, problem: LeastSquares, line: Timeline, values: Array) -> Grid | None:
        measured = problem.measurements.values[:, self.lines.direct]
        parameters = values[problem.space.slots]
        return fitted_grid(
            self.lines, courses_of(line, 1), parameters, measured[~np.isnan(measured)]
        )

    def _first_grid(
        self, problem: LeastSquares, line: Timeline, values: Array, effort: Effort
    ) -> Grid | None:
        """The starts of a search share the grid of the problem's own, so that costs compare."""
        grid = None
        if effort is Effort.SEARCH:
            key = problem.space.start.tobytes() + problem.measurements.observed.tobytes()
            if self._search_grid is None or self._search_grid[0] != key:
                whole = self.timeline(problem.experiments, [np.zeros(0)] * len(problem.experiments))
                self._search_grid = key, self._pilot(problem, whole, problem.space.start)
            grid = self._search_grid[1]
        return grid or self._pilot(problem, line, values)

    def optimise(
        self, problem: LeastSquares, values: Array, settings: Settings, warm: State | None
    ) -> Optimum:
        descent, slots = Descent(problem, values, settings, warm), problem.space.slots
        times = (
            warm.times if warm else place(problem.experiments, settings.nodes, default_intervals)
        )
        line = self.timeline(problem.experiments, times)
        if warm:
            numerics, nodes = warm.numerics, warm.nodes
        else:
            grid = self._first_grid(problem, line, values, settings.effort)
            if grid is None:
                return Optimum(values, math.inf, Status.BAD_START, reason=NO_DENSITY)
            numerics = Resolution.coarse(grid)
            banded = numerics.flow(self.lines, line, values[slots])
            wanted = measured_at(problem.experiments, times)
            nodes = banded.shifted(values[slots], banded.chain(values[slots])[1], wanted)
        final = settings.effort is Effort.SEARCH or (settings.effort is Effort.REFIT and bool(warm))
        shooting = self._shooting(problem, line, numerics)
        descent.run(shooting, numerics, nodes, 1e-6 if final else 1e-3, final)
        if final or descent.status not in (Status.CONVERGED, Status.STALLED, Status.PLATEAU):
            return descent.optimum("", warm.note, warm.warnings) if warm else descent.optimum()
        try:
            return self._finish(descent, line)
        except KeyboardInterrupt:
            descent.status = Status.INTERRUPTED
            return descent.optimum()

    def _finish(self, descent: Descent, line: Timeline) -> Optimum:
        """Lay a fine grid about the coarse optimum, and refine it until the fit stands."""
        problem = descent.problem
        grid = self._pilot(problem, line, descent.values) or descent.numerics.grid
        numerics, widenings = Resolution.fine(grid), 0
        most = max(MOST_WORK, MOST_GROWTH * numerics.work(line))
        failed: dict[str, check.Change] = {}
        while True:
            parameters = descent.values[problem.space.slots]
            nodes = numerics.flow(self.lines, line, parameters).chain(parameters)[1]
            shooting, done = self._shooting(problem, line, numerics), len(descent.history)
            limit = max(int(5 * MOST_WORK / numerics.work(line)), 15) if failed else None
            descent.run(shooting, numerics, nodes, 1e-4 if failed else 1e-5, not failed, limit)
            if descent.status is Status.MAX_ITERATIONS and len(descent.history) - done == limit:
                descent.status = Status.GRID  # the optimum moves with the grid, and too far
                return descent.optimum(check.reason(failed))
            if descent.status is not Status.CONVERGED or descent.settings.effort is Effort.REFIT:
                return descent.optimum()
            ways = ["cells"] + ["steps"] * (not self.cvodes) + ["wider"] * numerics.grid.truncated
            changes = check.changes(descent, self.lines, ways)
            note = self._describe(line, numerics, descent.values[problem.space.slots[0]])
            failed = {name: change for name, change in changes.items() if not change.excess <= 1}
            for name, change in failed.items():
                numerics = numerics.refined(name, 2 if change.excess < 3.5 else 3)
            widenings += "wider" in failed
            affordable = numerics.grid.cells <= MOST_CELLS and numerics.work(line) <= most
            if failed and affordable and widenings <= MOST_WIDENINGS:
                continue
            if all(change.relative < 1e-3 for change in failed.values()):
                return descent.optimum("", *check.verdict(note, changes))
            descent.status = Status.GRID
            return descent.optimum(check.reason(failed), note)

    def _describe(self, line: Timeline, numerics: Resolution, parameters: Array) -> str:
        grid, intervals = numerics.grid, len(line.opens)
        offset, stretch = self.lines.placement(parameters).full().ravel()
        return (
            f"Kolmogorov's equation on {grid.cells} cells from {offset + stretch * grid.lower:.3g} "
            f"to {offset + stretch * grid.upper:.3g}, "
            + ("by CVODES" if self.cvodes else f"in {numerics.steps(line)} time steps")
            + f", on {intervals} shooting interval{'s' * (intervals > 1)}."
        )

    def predict(
        self, problem: LeastSquares, optimum: Optimum, experiment: Experiment, like: int
    ) -> Array:
        """With the fitted cells and steps, unless the horizon is so long that it needs fewer."""
        known, numerics = problem.experiments[like], optimum.state.numerics
        line = self.timeline([experiment], [np.zeros(0)])
        parameters = optimum.values[problem.space.slots[like : like + 1]]
        span = float(known.times[-1] - known.t0)
        span = max(span, (experiment.times[-1] - experiment.t0) * numerics.refinement / 2000)
        return numerics.contained_means(self.lines, line, parameters, span)

    def simulate(self, parameters: Array, experiment: Experiment) -> Array:
        line, given = self.timeline([experiment], [np.zeros(0)]), parameters[None]
        grid = fitted_grid(self.lines, courses_of(line, 1), given, np.zeros(0))
        if grid is None:
            raise InputError(NO_DENSITY)
        return Resolution.fine(grid).settled_means(self.lines, line, given)

    def node_names(self, state: State, parameters: Array) -> list[str]:
        """A node holds the distribution function at the inner faces."""
        offset, stretch = self.lines.placement(parameters).full().ravel()
        faces = offset + stretch * state.numerics.grid.faces[1:-1]
        return [f"P({self.model.states[0]} < {face:.8g})" for face in faces]

    def exhibits(self, problem: LeastSquares, optimum: Optimum) -> dict[str, Exhibit]:
        return density_exhibit(self, problem, optimum)
