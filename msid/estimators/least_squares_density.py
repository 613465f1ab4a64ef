"""The fitted density over time, with the roots of the drift, for the report."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from msid.arrays import Array
from msid.estimators.exhibits import Density, Exhibit
from msid.estimators.problem import Optimum

if TYPE_CHECKING:
    from msid.estimators.least_squares import LeastSquares
    from msid.estimators.least_squares_sde import SdeEngine

MOST_TIMES, MOST_POINTS, MOST_ROOTS = 500, 240, 5


def density_exhibit(
    engine: SdeEngine, problem: LeastSquares, optimum: Optimum
) -> dict[str, Exhibit]:
    """Of the first experiment."""
    experiment, lines = problem.experiments[0], engine.lines
    parameters = optimum.values[problem.space.slots[:1]]
    line = engine.timeline([experiment], [np.zeros(0)])
    flow = optimum.state.numerics.flow(lines, line, parameters)
    rows = np.unique(np.linspace(0, len(line.rows) - 1, MOST_TIMES).round().astype(int))
    course, grid = flow.courses[0]._replace(nodes=line.rows[rows]), flow.grid
    inner = lines.march(grid, flow.geometry, course, parameters[0]).arrivals
    cumulative = np.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
    first = max(int(np.argmax(cumulative.max(axis=0) > 1e-4)) - 2, 0)
    last = min(int(np.argmax(cumulative.min(axis=0) > 1 - 1e-4)) + 1, grid.cells)
    kept = np.unique(np.linspace(first, last, MOST_POINTS + 1).round().astype(int))
    offset, stretch = lines.placement(parameters[0]).full().ravel()
    faces = offset + stretch * grid.faces[kept]
    y = grid.at(np.linspace(first, last, 400))
    drifts = np.array(
        [lines.coefficients(y, line.clocks[k], parameters[0])[0] for k in course.nodes]
    )
    roots, attracting = _roots(offset + stretch * y, drifts)
    state = engine.model.states[0]
    density = Density(
        state=state,
        index=experiment.index[rows],
        x=(faces[1:] + faces[:-1]) / 2,
        values=np.maximum(np.diff(cumulative[:, kept]), 0.0) / np.diff(faces),
        roots=roots,
        attracting=attracting,
        observed=experiment.values[rows, lines.direct[0]] if lines.direct else None,
    )
    return {f"Density of {state}": density} if np.isfinite(inner).all() else {}


def _roots(x: Array, drifts: Array) -> tuple[Array, Array]:
    crossing = ((drifts[:, :-1] > 0) != (drifts[:, 1:] > 0)) & (drifts[:, :-1] != drifts[:, 1:])
    crossing &= crossing.cumsum(axis=1) <= MOST_ROOTS
    row, cell = np.nonzero(crossing)
    number = crossing.cumsum(axis=1)[row, cell] - 1
    before, after = drifts[row, cell], drifts[row, cell + 1]
    roots, attracting = np.full((2, len(drifts), number.max(initial=-1) + 1), np.nan)
    roots[row, number] = x[cell] + (x[cell + 1] - x[cell]) * before / (before - after)
    attracting[row, number] = before > after
    return roots, attracting
