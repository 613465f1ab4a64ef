"""The course of a least-squares fit of an `SDE`: search coarse, finish fine, and check the grid.

An optimiser exploits whatever the grid gets wrong, so no fit is called converged until its
residuals stand on a grid with twice the cells, with twice the steps, and on a wider one.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from msid.arrays import Array
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.estimators.exhibits import Exhibit
from msid.estimators.least_squares_density import density_exhibit
from msid.estimators.least_squares_descent import Descent, State
from msid.estimators.problem import Effort, Optimum, Settings
from msid.kolmogorov.grid import Grid
from msid.kolmogorov.lines import Lines
from msid.kolmogorov.pilot import fitted_grid, initial_quantiles
from msid.models.sde import TracedSDE
from msid.shooting.distribution import Distribution, courses_of, node_scale
from msid.shooting.nodes import measured_at, place
from msid.shooting.sundials import SundialsFlow
from msid.shooting.timeline import Timeline
from msid.shooting.trajectory import Shooting, Trajectory
from msid.solver.status import Status
from msid.solver.system import is_dense, length

if TYPE_CHECKING:
    from msid.estimators.least_squares import LeastSquares

COARSE, FINE = 0.08, 0.025
"""The length of a cell in the middle of the grid, as a share of the middle's half-width."""
FEWEST_CELLS, MOST_CELLS = 100, 20_000
MOST_WORK, MOST_GROWTH = 3e7, 10
"""No grid is refined beyond this many cells times steps, and this multiple of the first one's."""
MOST_WIDENINGS = 3
STANDS = 0.1
"""A check passes if it would move no estimate by more than this many standard errors."""
NO_DENSITY = (
    "The function initial is no density at these parameter values: it must not be negative, and "
    "its integral over the state's range must be positive and finite."
)


class Numerics(NamedTuple):
    grid: Grid
    refinement: int
    """A multiple of the fewest time steps."""
    tolerance: float = 1e-5
    """For CVODES, which chooses its own steps."""


def default_intervals(gaps: int) -> int:
    return min(gaps // 8, 12)


class SdeEngine:
    def __init__(self, model: TracedSDE, integrator: str) -> None:
        self.model, self.lines, self.cvodes = model, Lines(model), integrator == "cvodes"
        self._search_grid: tuple[bytes, Grid | None] | None = None

    def check(self, parameters: Array) -> None:
        if initial_quantiles(self.lines, parameters, np.zeros(0)) is None:
            raise InputError(NO_DENSITY)

    def timeline(self, experiments: list[Experiment], times: list[Array]) -> Timeline:
        return Timeline.of(experiments, (), times)

    def distribution(
        self, line: Timeline, numerics: Numerics, parameters: Array, span: float = 0.0
    ) -> Distribution:
        geometry = self.lines.geometry(numerics.grid, line.clocks[0], parameters[0])
        courses = courses_of(line, numerics.refinement, span)
        return Distribution(self.lines, line, numerics.grid, geometry, courses)

    def _shooting(self, problem: LeastSquares, line: Timeline, numerics: Numerics) -> Shooting:
        banded = self.distribution(line, numerics, problem.space.start[problem.space.slots])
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
            numerics = Numerics(grid.spaced(COARSE), 1)
            banded = self.distribution(line, numerics, values[slots])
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
        numerics, widenings = Numerics(grid.spaced(FINE, FEWEST_CELLS), 2, 1e-8), 0
        most = max(MOST_WORK, MOST_GROWTH * _work(line, numerics))
        failed: dict[str, _Change] = {}
        while True:
            parameters = descent.values[problem.space.slots]
            nodes = self.distribution(line, numerics, parameters).chain(parameters)[1]
            shooting, done = self._shooting(problem, line, numerics), len(descent.history)
            limit = max(int(5 * MOST_WORK / _work(line, numerics)), 15) if failed else None
            descent.run(shooting, numerics, nodes, 1e-4 if failed else 1e-5, not failed, limit)
            if descent.status is Status.MAX_ITERATIONS and len(descent.history) - done == limit:
                descent.status = Status.GRID  # the optimum moves with the grid, and too far
                return descent.optimum(_reason(failed))
            if descent.status is not Status.CONVERGED or descent.settings.effort is Effort.REFIT:
                return descent.optimum()
            changes = self._changes(descent, line, numerics)
            note = self._describe(line, numerics, descent.values[problem.space.slots[0]])
            failed = {name: change for name, change in changes.items() if not change.excess <= 1}
            for name, change in failed.items():
                numerics = _refined(numerics, name, 2 if change.excess < 3.5 else 3)
            widenings += "wider" in failed
            affordable = numerics.grid.cells <= MOST_CELLS and _work(line, numerics) <= most
            if failed and affordable and widenings <= MOST_WIDENINGS:
                continue
            if all(change.relative < 1e-3 for change in failed.values()):
                return descent.optimum("", *_verdict(note, max(c.shift for c in changes.values())))
            descent.status = Status.GRID
            return descent.optimum(_reason(failed), note)

    def _changes(self, descent: Descent, line: Timeline, numerics: Numerics) -> dict[str, _Change]:
        problem, model = descent.problem, descent.model
        assert model is not None
        data, parameters = problem.measurements, descent.values[problem.space.slots]

        def fitted(other: Numerics) -> Array:
            outputs = self.distribution(line, other, parameters).chain(parameters)[0]
            return data.weights * outputs[line.rows[data.rows], data.columns]

        here, jacobian = fitted(numerics), model.jacobian[: data.count]
        residuals = model.point.extra.residuals
        scale = 1.0 if data.known else problem.loss.scale(residuals, problem.dof)
        variation = data.variation() ** 0.5 or length(here)
        names = ["cells"] + ["steps"] * (not self.cvodes) + ["wider"] * numerics.grid.truncated
        changes = {}
        for name in names:
            change = fitted(_refined(numerics, name, 2)) - here
            size = shift = length(change)
            if is_dense(jacobian) and np.isfinite(size):
                shift = length(jacobian @ np.linalg.lstsq(jacobian, change, rcond=1e-6)[0])
            # Exact data leave nothing but the grid's own error, so there is a floor.
            excess = max(shift / STANDS, size / (0.1 * STANDS * data.count**0.5 + 2 * STANDS))
            excess = min(excess / (scale + 1e-300), size / (2e-5 * variation + 1e-300))
            changes[name] = _Change(shift / (scale + 1e-300), size / (variation + 1e-300), excess)
        return changes

    def _describe(self, line: Timeline, numerics: Numerics, parameters: Array) -> str:
        grid, intervals = numerics.grid, len(line.opens)
        offset, stretch = self.lines.placement(parameters).full().ravel()
        return (
            f"Kolmogorov's equation on {grid.cells} cells from {offset + stretch * grid.lower:.3g} "
            f"to {offset + stretch * grid.upper:.3g}, "
            + ("by CVODES" if self.cvodes else f"in {_steps(line, numerics)} time steps")
            + f", on {intervals} shooting interval{'s' * (intervals > 1)}."
        )

    def predict(
        self, problem: LeastSquares, optimum: Optimum, experiment: Experiment, like: int
    ) -> Array:
        """On a grid that is laid anew if the density leaves the fitted one."""
        known, numerics = problem.experiments[like], optimum.state.numerics
        line = self.timeline([experiment], [np.zeros(0)])
        parameters = optimum.values[problem.space.slots[like : like + 1]]
        span = float(known.times[-1] - known.t0)
        span = max(span, (experiment.times[-1] - experiment.t0) * numerics.refinement / 2000)
        grid = numerics.grid
        for _ in range(8):
            outputs, wider = (
                self.distribution(line, numerics._replace(grid=g), parameters, span).chain(
                    parameters
                )[0]
                for g in (grid, grid.wider())
            )
            settled = np.abs(wider - outputs) <= 1e-3 * np.ptp(outputs, axis=0) + 1e-9 * np.abs(
                outputs
            )
            if settled.all():
                break
            grid = grid.wider()
        return np.where(settled, outputs, np.nan)[line.rows]

    def simulate(self, parameters: Array, experiment: Experiment) -> Array:
        """The expected outputs, refined until they change by 1e-4 of their range; else NaN."""
        line, given = self.timeline([experiment], [np.zeros(0)]), parameters[None]
        grid = fitted_grid(self.lines, courses_of(line, 1), given, np.zeros(0))
        if grid is None:
            raise InputError(NO_DENSITY)
        numerics = Numerics(grid.spaced(FINE, FEWEST_CELLS), 4)

        def outputs(at: Numerics) -> Array:
            return self.distribution(line, at, given).chain(given)[0][line.rows]

        for _ in range(5):
            here, before = outputs(numerics), numerics
            allowed = 1e-4 * np.ptp(here, axis=0) + 1e-6 * np.abs(here)
            doubtful = np.zeros(here.shape, dtype=bool)
            for name in ("cells", "steps", "wider"):
                change = np.abs(outputs(_refined(before, name, 2)) - here)
                doubtful |= ~(change <= 10 * allowed)
                numerics = _refined(numerics, name, 2) if np.any(change > allowed) else numerics
            if numerics is before:
                break
        return np.where(doubtful, np.nan, here)

    def node_names(self, state: State, parameters: Array) -> list[str]:
        """A node holds the distribution function at the inner faces."""
        offset, stretch = self.lines.placement(parameters).full().ravel()
        faces = offset + stretch * state.numerics.grid.faces[1:-1]
        return [f"P({self.model.states[0]} < {face:.8g})" for face in faces]

    def exhibits(self, problem: LeastSquares, optimum: Optimum) -> dict[str, Exhibit]:
        return density_exhibit(self, problem, optimum)


class _Change(NamedTuple):
    shift: float
    """Of the estimates, at most, in standard errors."""
    relative: float
    """Of the fitted values, against the data's own variation."""
    excess: float
    """Over what is allowed."""


def _steps(line: Timeline, numerics: Numerics) -> int:
    return sum(int(course.steps.sum()) for course in courses_of(line, numerics.refinement))


def _work(line: Timeline, numerics: Numerics) -> int:
    return numerics.grid.cells * max(_steps(line, numerics), 1)


def _refined(numerics: Numerics, name: str, factor: int) -> Numerics:
    if name == "steps":
        return numerics._replace(refinement=factor * numerics.refinement)
    grid = numerics.grid
    return numerics._replace(grid=grid.wider() if name == "wider" else grid.finer(factor))


def _verdict(note: str, shift: float) -> tuple[str, tuple[str, ...]]:
    """The note and the warnings of a fit that stands."""
    if shift <= 0.3:
        moved = max(shift, 0.001)
        checked = f"Finer and wider grids move no estimate by over {moved:.2g} standard errors."
        return f"{note} {checked}", ()
    warning = (
        "The data are more exact than the grid: a finer one moves the estimates by up to "
        f"{shift:.2g} standard errors, so the errors leave out the larger, numerical part."
    )
    return note, (warning,)


def _reason(failed: dict[str, _Change]) -> str:
    if "wider" in failed:
        return (
            "The fit leans on the end of the domain: the mass escapes to infinity, or has too "
            "heavy a tail. Bound the parameters, or give the state a wall."
        )
    kind = "cells" if "cells" in failed else "time steps"
    return f"The {kind} cannot be refined far enough. Bound the volatility away from extremes."
