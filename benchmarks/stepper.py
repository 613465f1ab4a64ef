"""The banded stepper against CVODES and against LAPACK, on the dollar/pound problem.

    python -m benchmarks.stepper

The Jacobian is that of all 367 means in all 12 parameters, on 200 cells. Both integrators get the
same grid, and their errors are taken against a run with 32 steps a month.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from benchmarks.support import heading, row, seconds
from msid.kolmogorov import stepper
from msid.kolmogorov.grid import Grid
from msid.problems import dollar_pound
from msid.shooting.distribution import courses_of
from msid.shooting.sundials import SundialsFlow
from msid.shooting.trajectory import Trajectory


def jacobians() -> None:
    problem: Any = dollar_pound.problem()
    lines, values = problem.engine.lines, problem.space.starting({"sigma": 0.05})
    line = problem.engine.timeline(problem.experiments, [np.zeros(0)])
    grid = Grid(1.8, 0.6, 0.0, 12.0, 200, (0.0, np.inf))
    geometry, columns = lines.geometry(grid, line.clocks[0], values), np.arange(values.size)
    flow, sizes = SundialsFlow(lines.as_ode(grid, geometry)), np.ones((1, grid.cells - 1))

    def banded(steps: int) -> Any:
        course = courses_of(line, steps)[0]
        return lines.march(grid, geometry, course, values, columns=columns).outputs[..., 1:]

    def general(tolerance: float) -> Any:
        path: Any = Trajectory(flow, line, sizes, sizes, tolerance)
        return path.blocks(values[None], sizes[:0], np.eye(values.size)[None], sizes)[1]

    heading("One Jacobian", "Seconds", "Relative error", "Times the stepper's")
    exact, ours = banded(32), seconds(lambda: banded(1))
    runs: list[Any] = [("banded stepper, one step a month", banded, 1)]
    runs += [(f"CVODES, tolerance {value:g}", general, value) for value in (1e-4, 1e-5, 1e-6)]
    for name, run, setting in runs:
        error = np.linalg.norm(run(setting) - exact) / np.linalg.norm(exact)
        taken = ours if run is banded else seconds(lambda: run(setting), 1)  # noqa: B023
        row([name, taken, f"{error:.1e}", taken / ours])


def solves() -> None:
    heading("Solves with one factorisation", "Ours, µs", "dgttrs, µs", "dgttrs over ours")
    for cells, directions in ((200, 12), (2000, 12), (200, 48)):
        rng = np.random.default_rng(0)
        right, left = rng.uniform(0, 3, (2, cells))
        factors = np.zeros((3, cells))
        stepper.factor(right, left, factors)
        diagonal = 1 + right[:-1] + left[1:]
        lu = lapack.dgttrf(-right[1:-1], diagonal, -left[1:-1])[:5]
        known = rng.normal(size=(directions // 4, cells, 4))
        flat = np.asfortranarray(known.transpose(1, 0, 2).reshape(cells, -1)[:-1])
        rates, result = np.zeros((2, *known.shape)), np.zeros_like(known)
        arguments = factors, rates, np.zeros(cells), known, known, 0.0, result
        stepper.solve_directions(*arguments)
        solved = result.transpose(1, 0, 2).reshape(cells, -1)[:-1]
        np.testing.assert_allclose(solved, lapack.dgttrs(*lu, flat)[0], atol=1e-12)
        ours = seconds(lambda: [stepper.solve_directions(*arguments) for _ in range(1000)])  # noqa: B023
        theirs = seconds(lambda: any(lapack.dgttrs(*lu, flat)[1] for _ in range(1000)))  # noqa: B023
        row([f"{cells} cells, {directions} directions", 1e3 * ours, 1e3 * theirs, theirs / ours])


if __name__ == "__main__":
    jacobians()
    solves()
