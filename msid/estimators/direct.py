"""The solver for problems whose only unknowns are the parameters.

An objective is a function `(values, derivatives) -> (terms, jacobian)` of all parameters in the
user's units. `jacobian` is (terms, parameters); it may be None unless `derivatives` is set, and
its columns for fixed parameters are never read. Terms that are not finite reject a trial step.
Scales, bounds, fixed parameters, priors and constraints are applied here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from msid.arrays import Array
from msid.estimators.evidence import Curvature
from msid.estimators.parametric import Parametric, rules_for
from msid.estimators.problem import Optimum, Problem, Settings
from msid.solver.iteration import Memory, model_at, solve
from msid.solver.model import Model
from msid.solver.secant import Secant
from msid.solver.status import Status
from msid.solver.system import Change, Linearisation, Point, length

NONE = np.zeros(0)


@dataclass(frozen=True)
class Objective:
    terms: Callable[[Array, bool], tuple[Array, Array | None]]
    kind: Literal["squares", "loglik"]
    """The cost is the sum of the squared terms, or -2 times the sum of the terms."""
    noise: float = 1e-13
    """How far the cost may be from a smooth function with these derivatives, relative to it."""


class DirectSystem(Parametric):
    def __init__(self, problem: Problem, objective: Objective, values: Array) -> None:
        super().__init__(problem, values)
        self.objective = objective
        self.squares = objective.kind == "squares"

    def evaluate(self, s: Array) -> Point | None:
        values = self.values(s)
        terms, jacobian = self.objective.terms(values, False)
        if self.squares:
            cost, residuals = float(terms @ terms), terms
            noise = self.objective.noise * (length(terms) + 1) / 2
        else:
            # Where the terms scatter wildly, the scores' outer product overstates the curvature
            # by about that scatter. Scores over `misfit` and residuals times it keep the gradient.
            misfit = max(1.0, float(terms.std()) / 3) ** 0.5
            cost, residuals = -2 * float(terms.sum()), np.full(terms.size, -misfit)
            noise = self.objective.noise * (np.abs(terms).sum() + terms.size) / length(residuals)
        return self.completed(Point(s, cost, residuals, NONE, NONE, noise, jacobian), values)

    def linearise(self, point: Point, sizes: Array) -> Linearisation | None:
        values = self.values(point.s)
        jacobian = self.objective.terms(values, True)[1] if point.extra is None else point.extra
        assert jacobian is not None
        moving = self.space.moving
        jacobian = np.where(self.space.fixed[moving], 0.0, jacobian[:, moving])
        misfit = 1.0 if self.squares else -point.residuals[0]
        jacobian = jacobian * (self.space.slopes(values) * sizes / misfit)
        tangent = self.completer(values)(
            Change(np.diag(sizes), jacobian, np.zeros((0, sizes.size)))
        )
        if not np.isfinite(np.sum(tangent.residuals**2) + tangent.conditions.sum()):
            return None
        rest = Change(*(np.zeros(len(part)) for part in tangent))
        return Linearisation(1 / sizes, tangent, lambda gaps: rest)


def minimise(problem: Problem, objective: Objective, values: Array, settings: Settings) -> Optimum:
    """Run the solver. `Optimum.state` is left for the caller, to set with `dataclasses.replace`."""
    return continued(problem, objective, values, settings, None)[0]


def continued(
    problem: Problem, objective: Objective, values: Array, settings: Settings, secant: Secant | None
) -> tuple[Optimum, Secant | None]:
    """As `minimise`, from the curvature that a run nearby has learnt; returns this run's too."""
    space, system = problem.space, DirectSystem(problem, objective, values)
    rules = rules_for(settings, 1e-8 if system.squares else 1e-6)
    memory = Memory(space.solver_sizes(values), secant=secant)
    run = solve(system, space.to_solver(values), rules, memory)
    if run.model is None:
        return Optimum(values, np.inf, run.status), None
    end = system.values(run.model.point.s)
    found = end if run.status is Status.INTERRUPTED else problem.relabel(end)
    usable = run.status is Status.CONVERGED and np.array_equal(found, end)
    optimum = Optimum(found, run.model.point.cost, run.status, tuple(run.history))
    return optimum, run.secant if usable else None


def curvature(
    problem: Problem, objective: Objective, optimum: Optimum, information: Array | None = None
) -> Curvature:
    """The curvature at an optimum, with `scores` by term. w moves `problem.space.moving`.

    For squares it is Gauss-Newton's. For a log-likelihood it is the observed information: the
    matrix given (all parameters), or else central differences of the exact scores.
    """
    space, values = problem.space, optimum.values
    system = DirectSystem(problem, objective, values)
    with np.errstate(all="ignore"):
        point = system.evaluate(space.to_solver(values))
        model = model_at(system, point, space.solver_sizes(values))
    assert model is not None, "the solver only ends where it could linearise"
    count = model.point.residuals.size - system.priors.size
    scores = -model.point.residuals[:count, None] * model.jacobian[:count]
    result = system.curvature(model, scores)
    if system.squares:
        return result
    if information is None:
        hessian = _observed_information(system, model, result.basis)
    else:
        free = ~space.fixed
        hessian = result.basis[free].T @ information[np.ix_(free, free)] @ result.basis[free]
    root = _square_root(hessian, result.held)
    return replace(result, root=np.concatenate([root, model.jacobian[count:]]))


def _observed_information(system: DirectSystem, model: Model, basis: Array) -> Array:
    """Differences of the total score in the user's units, one-sided next to a bound."""
    space, values = system.space, system.values(model.point.s)
    free = ~space.fixed

    def score(at: Array) -> Array:
        with np.errstate(all="ignore"):
            jacobian = system.objective.terms(at, True)[1]
        assert jacobian is not None
        return jacobian[:, free].sum(axis=0) @ basis[free]

    errors = 1 / np.maximum(np.linalg.norm(model.jacobian, axis=0), 1e-300)
    hessian = np.zeros((basis.shape[1],) * 2)
    for k in np.flatnonzero(basis.any(axis=0)):
        step = min(3e-3 * errors[k], 1e-3)
        ends = []
        for reach in (step, -step):
            at = values + reach * basis[:, k]
            inside = np.all((at >= space.lower) & (at <= space.upper))
            found = score(at) if inside else np.array(np.nan)
            ends.append((reach, found) if np.isfinite(found).all() else (0.0, score(values)))
        if ends[0][0] != ends[1][0]:
            hessian[k] = (ends[1][1] - ends[0][1]) / (ends[0][0] - ends[1][0])
    return (hessian + hessian.T) / 2


def _square_root(hessian: Array, held: Array) -> Array:
    """R with R'R = hessian along the face `held @ w = 0`; negative curvature counts as none.

    On a bound the whole matrix may be indefinite, so the directions across the face get their
    own diagonal, which no covariance depends on.
    """
    across = np.zeros((0, len(hessian)))
    scales = np.sqrt(np.abs(np.diag(hessian)))
    scales[scales == 0] = 1.0
    scaled = hessian / np.outer(scales, scales)
    if len(held):
        rows = held / scales
        _, values, right = np.linalg.svd(rows / np.linalg.norm(rows, axis=1)[:, None].clip(1e-300))
        across = right[: np.sum(values > 1e-10)]
        along = np.eye(len(hessian)) - across.T @ across
        across = across * np.sqrt(np.abs(np.diag(across @ scaled @ across.T)))[:, None]
        scaled = along @ scaled @ along
    values, vectors = np.linalg.eigh(scaled)
    values[values < 1e-9] = 0.0  # below what differences of scores can resolve
    return np.concatenate([(vectors * np.sqrt(values)).T, across]) * scales
