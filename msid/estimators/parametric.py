"""The share of a solver's system that involves the parameters alone.

That is their scales and bounds, the residuals of their priors, and the constraints on them. Each
estimator's system derives from `Parametric`, and puts its own rows first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from msid.arrays import Array
from msid.errors import InputError
from msid.estimators.evidence import Curvature
from msid.estimators.problem import Effort, Problem, Settings
from msid.solver.control import CONTROLS
from msid.solver.iteration import Rules
from msid.solver.model import Model, shifted
from msid.solver.system import Change, Point, dense, is_dense, scale_rows, stack


class Limits:
    """`lower <= values <= upper` as the solver's conditions, `signs * values[rows] - offsets`."""

    def __init__(self, names: list[str], lower: Array, upper: Array) -> None:
        below = np.flatnonzero(np.isfinite(lower))
        above = np.flatnonzero(np.isfinite(upper) & (upper > lower))
        self.rows = np.concatenate([below, above])
        self.signs = np.repeat([1.0, -1.0], [below.size, above.size])
        self.offsets = np.concatenate([lower[below], -upper[above]])
        self.equalities = (lower == upper)[self.rows]
        self.names = [names[row] for row in self.rows]

    def __call__(self, values: Array) -> Array:
        return self.signs * values[self.rows] - self.offsets

    def change(self, change: Any) -> Any:
        return scale_rows(self.signs, change[self.rows])


class Parametric:
    def __init__(
        self, problem: Problem, values: Array, own: Limits | None = None, scale: float = 1.0
    ) -> None:
        """`own` limits the subclass's own conditions; `scale` is the size of a unit residual."""
        self.space, self.constraints, self.template = problem.space, problem.constraints, values
        space, constraints = self.space, self.constraints
        self.lower, self.upper = space.solver_bounds(values)
        self.logarithmic = space.logged
        self.limits = Limits(constraints.names, constraints.lower, constraints.upper)
        limits = [own, self.limits] if own else [self.limits]
        self.equalities = np.concatenate([part.equalities for part in limits])
        self.condition_names = [name for part in limits for name in part.names]
        self.priors = np.flatnonzero(~np.isnan(space.prior[space.moving, 0]))
        self.prior_mean, sd = space.prior[space.moving[self.priors]].T
        self.prior_weight = scale / sd

    def values(self, s: Array) -> Array:
        return self.space.from_solver(s[: self.lower.size], self.template)

    def joined(self, s: Array) -> Array:
        """The same parameters with the gaps closed, where integrating through is harmless."""
        return s

    def completed(self, point: Point, values: Array) -> Point | None:
        """The point with the rows of priors and constraints added; None unless all is finite."""
        if self.priors.size:
            rows = self.prior_weight * (values[self.space.moving[self.priors]] - self.prior_mean)
            residuals = np.concatenate([point.residuals, rows])
            point = replace(point, cost=point.cost + float(rows @ rows), residuals=residuals)
        if self.limits.names:
            rows = self.limits(self.constraints(values)[0])
            point = replace(point, conditions=np.concatenate([point.conditions, rows]))
        total = point.cost + point.gaps.sum() + point.conditions.sum()
        return point if np.isfinite(total) else None

    def completer(self, values: Array) -> Callable[[Change], Change]:
        """The function that adds the same rows to a change."""
        if not self.priors.size and not self.limits.names:
            return lambda change: change
        slopes = self.space.slopes(values)
        jacobian = self.limits.change(self.constraints(values)[1][:, self.space.moving])

        def complete(change: Change) -> Change:
            moved = scale_rows(slopes, change.s[: slopes.size])
            priors = scale_rows(self.prior_weight, moved[self.priors])
            return Change(
                change.s,
                stack([change.residuals, priors]),
                stack([change.conditions, jacobian @ moved]),
            )

        return complete

    def curvature(self, model: Model, scores: Any, variance: float = 1.0) -> Curvature:
        """Gauss-Newton's curvature in the model's condensed coordinates."""
        space, point, count = self.space, model.point, self.lower.size
        active = model.step(1e-4, model.gauss_newton).tangential.active
        active = active[model.equalities[active] | (model.conditions[active] < 1e-7)]
        conditions, below, above = model.split(active)
        at_bound = {
            space.names[i]: side
            for side, entries in (("lower", below), ("upper", above))
            for i in space.moving[entries]
            if not space.fixed[i]
        }
        rows, factors = np.zeros(len(space.names), dtype=int), np.zeros(len(space.names))
        rows[space.moving] = np.arange(count)
        factors[space.moving] = space.slopes(self.values(point.s)) * ~space.fixed[space.moving]
        basis = scale_rows(factors, model.basis[rows]) if count else np.zeros((rows.size, 0))

        def rise(w: Array) -> float:
            s = point.s + model.basis @ w
            slack = 1e-9 / model.linear.weights[:count]
            if np.any((s[:count] < self.lower - slack) | (s[:count] > self.upper + slack)):
                return np.inf
            with np.errstate(all="ignore"):
                trial = model.system.evaluate(self.joined(s))
                if trial is None:
                    return np.inf
                return (shifted(trial, model.close(trial.gaps).residuals) - point.cost) / variance

        return Curvature(
            basis=basis,
            root=model.jacobian,
            held=dense(model.rows[active]) if is_dense(basis) else model.rows[active],
            scores=scores,
            variance=variance,
            at_bound=at_bound,
            active=tuple(self.condition_names[i] for i in conditions),
            rise=rise,
        )


def rules_for(settings: Settings, tolerance: float) -> Rules:
    """The solver's rules; `tolerance` applies at full effort."""
    if settings.control not in CONTROLS:
        raise InputError(f"control must be 'adaptive' or 'paper', not {settings.control!r}.")
    loosest = {Effort.SEARCH: 1e-3, Effort.REFIT: 1e-5, Effort.FULL: 0.0}[settings.effort]
    limit = settings.max_iterations
    return Rules(
        control=settings.control,
        max_iterations=(1000 if settings.effort is Effort.FULL else 200)
        if limit is None
        else limit,
        tolerance=max(tolerance, loosest),
        gap_tolerance=max(tolerance, loosest) / 10,
        probe=settings.effort is Effort.FULL,
        watch=settings.watch,
    )
