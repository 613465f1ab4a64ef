"""Fisher scoring (König and Möller, equation A-9) as a Gauss-Newton iteration.

A measurement with innovation v and variance F adds log F + s^2 to the cost, where s = v / sqrt(F).
Give it the two residuals s and (1 - s^2) / sqrt(2), with the slopes dv / sqrt(F) and
d log F / sqrt(2). Then J'r is half the cost's gradient, and J'J is the information. The scores'
outer product would serve too, but one outlier inflates it, and the steps become tiny.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from msid.arrays import Array
from msid.estimators.direct import NONE, DirectSystem, Objective
from msid.estimators.parametric import rules_for
from msid.estimators.problem import Optimum, Problem, Settings
from msid.solver.iteration import Memory, solve
from msid.solver.system import Point, length

ROUNDING = 1e-12

Innovations = Callable[[Array, bool], tuple[Array, Array]]
"""(values, derivatives) -> [s, log F] as (2, rows, outputs), both zero where there is no term; and
their derivatives, with a last axis for the parameters."""


def log_densities(innovations: Array) -> Array:
    """By row. A term's log F includes log(2 pi)."""
    return -0.5 * np.sum(innovations[0] ** 2 + innovations[1], axis=1)


def scores(innovations: Array, slopes: Array) -> Array:
    return -np.sum(innovations[0, ..., None] * slopes[0] + slopes[1] / 2, axis=1)


class _Scoring(DirectSystem):
    def __init__(self, problem: Problem, innovations: Innovations, values: Array) -> None:
        super().__init__(problem, Objective(self._linearised, "squares"), values)
        self._innovations = innovations

    def evaluate(self, s: Array) -> Point | None:
        values = self.values(s)
        found = self._innovations(values, False)[0]
        terms, residuals = log_densities(found), _residuals(found)
        noise = ROUNDING * (np.abs(terms).sum() + terms.size) / max(length(residuals), 1.0)
        return self.completed(
            Point(s, -2 * float(terms.sum()), residuals, NONE, NONE, noise), values
        )

    def _linearised(self, values: Array, derivatives: bool) -> tuple[Array, Array]:
        found, (ds, dlog) = self._innovations(values, True)
        slopes = np.stack([ds + found[0, ..., None] * dlog / 2, dlog / np.sqrt(2)])
        return _residuals(found), slopes.reshape(-1, values.size)


def _residuals(innovations: Array) -> Array:
    s = innovations[0]
    return np.stack([s, (1 - s**2) / np.sqrt(2)]).ravel()


def maximise(
    problem: Problem, innovations: Innovations, start: Array, settings: Settings
) -> Optimum:
    space, system = problem.space, _Scoring(problem, innovations, start)
    memory = Memory(space.solver_sizes(start))
    run = solve(system, space.to_solver(start), rules_for(settings, 3e-7), memory)
    if run.model is None:
        return Optimum(start, np.inf, run.status)
    point = run.model.point
    return Optimum(
        problem.relabel(system.values(point.s)), point.cost, run.status, tuple(run.history)
    )
