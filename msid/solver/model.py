"""The linearised problem at one point, and its composite step.

Section 4.5 of Jäger and Kostina, "An inverse problem for a nonlinear stochastic differential
equation modeling price dynamics". With the normal step n and the tangent basis Z of the
condensing, every step has the form

    ds = alpha n + Z w,        |ds|^2 = alpha^2 |n|^2 + |w|^2.

Where n alone would break a bound or leave a constraint unmet, the shortest repair Z w0 counts as
part of the normal step. The relaxation factor alpha = min(1, radius / (sqrt(2) |n + Z w0|)) leaves
at least half of the squared radius to the condensed problem (24),

    minimise |r + alpha J n + A w|^2 + w'S w,        A = J Z,

in which S is zero for Gauss-Newton, or the secant estimate of the second-order term.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msid.arrays import Array, Indices
from msid.solver.active_set import Quadratic, Tangential, least_distance
from msid.solver.system import (
    Change,
    Linearisation,
    Point,
    System,
    is_dense,
    length,
    scale_rows,
    stack,
)


@dataclass(frozen=True, eq=False)
class Step:
    s: Array
    length: float
    relaxation: float
    tangential: Tangential
    residuals: Array
    """The linear prediction of the residuals at the trial point; likewise `conditions`."""
    conditions: Array
    cost: float
    """The model's prediction of the cost there."""
    gain: float
    """What the tangential step is predicted to gain over the normal step alone."""
    stake: float
    """The gain plus the size of the normal step's effect: the yardstick of a prediction error."""


class Model:
    def __init__(self, system: System, point: Point, linear: Linearisation) -> None:
        self.system, self.point, self.linear = system, point, linear
        self.basis, self.jacobian = linear.tangent.s, linear.tangent.residuals
        self.below = np.flatnonzero(np.isfinite(system.lower))
        self.above = np.flatnonzero(np.isfinite(system.upper) & (system.upper > system.lower))
        pinned = system.lower[self.below] == system.upper[self.below]
        self.equalities = np.concatenate([system.equalities, pinned, self.above < 0])
        rows = self._with_bounds(linear.tangent)
        norms = np.sqrt((rows * rows).sum(axis=1))
        self.row_scales = 1 / np.where(norms > 1e-150, norms, 1.0)
        self.rows = scale_rows(self.row_scales, rows)
        self.conditions = self.conditions_at(point)
        self.normal = self.close(point.gaps)
        self.consistent = True
        self._repair = self._find_repair()
        self.gap = math.hypot(self.length(self.normal.s), length(self._repair))
        self._gap_effect = self.normal.residuals + self.jacobian @ self._repair
        self.secant: Quadratic | None = None

    def _with_bounds(self, change: Change) -> Array:
        return stack([change.conditions, change.s[self.below], -change.s[self.above]])

    def conditions_at(self, point: Point) -> Array:
        """The conditions, then the bounds, each as a distance in w."""
        lower, upper = self.system.lower[self.below], self.system.upper[self.above]
        return self.row_scales * np.concatenate(
            [point.conditions, point.s[self.below] - lower, upper - point.s[self.above]]
        )

    def close(self, gaps: Array) -> Change:
        change = self.linear.close(gaps)
        return Change(change.s, change.residuals, self.row_scales * self._with_bounds(change))

    def length(self, s: Array) -> float:
        return length(self.linear.weights * s)

    def _find_repair(self) -> Array:
        """w0. Constraints whose linearisation cannot be met sit this iteration out."""
        slack = self.conditions + self.normal.conditions
        repair = least_distance(self.rows, slack, self.equalities)
        if repair is None:
            self.consistent = False
            count = self.point.conditions.size
            self.row_scales[:count] = self.conditions[:count] = self.normal.conditions[:count] = 0
            self.rows = scale_rows(np.sign(self.row_scales), self.rows)
            slack[:count] = 0
            repair = least_distance(self.rows, slack, self.equalities)
        return np.zeros(self.basis.shape[1]) if repair is None else repair

    @cached_property
    def gauss_newton(self) -> Quadratic:
        root = self.jacobian
        if is_dense(root) and root.shape[0] > 20 * root.shape[1] > 0:
            root = np.linalg.qr(root, mode="r")
        return Quadratic(root, self.rows, self.equalities)

    def add_secant(self, term: Array) -> None:
        """Use A'A + S from now on, with any negative curvature turned positive."""
        root = self.gauss_newton.root
        values, vectors = np.linalg.eigh(root.T @ root + term)
        self.secant = Quadratic((vectors * np.sqrt(np.abs(values))).T, self.rows, self.equalities)

    @cached_property
    def closed_residuals(self) -> Array:
        """The residuals once the normal step has closed the gaps, to first order."""
        return self.point.residuals + self.normal.residuals

    def step(self, radius: float, quadratic: Quadratic | None = None) -> Step:
        quadratic = quadratic or self.secant or self.gauss_newton
        point, normal = self.point, self.normal
        alpha = min(1.0, radius / (2**0.5 * self.gap)) if self.gap > 0 else 1.0
        unmet = self.equalities | (self.conditions < 0)
        slack = np.where(unmet, alpha, 1.0) * self.conditions + alpha * normal.conditions
        residuals = point.residuals + alpha * normal.residuals
        gradient = residuals @ self.jacobian
        room = (radius**2 - (alpha * self.length(normal.s)) ** 2) ** 0.5
        start = alpha * self._repair
        tangential = quadratic.minimise(gradient, slack, start, room)
        w = tangential.w
        gain = quadratic.value(gradient, start) - quadratic.value(gradient, w)
        effect = alpha * self._gap_effect
        shift = shifted(point, effect) - point.cost
        s = alpha * normal.s + self.basis @ w
        return Step(
            s=s,
            length=self.length(s),
            relaxation=alpha,
            tangential=tangential,
            residuals=residuals + self.jacobian @ w,
            conditions=self.conditions + alpha * normal.conditions + self.rows @ w,
            cost=point.cost + shift - gain,
            gain=gain,
            stake=abs(gain) + abs(shift) + float(effect @ effect),
        )

    def restoration(self, step: Step, trial: Point) -> Change:
        """The shortest move that undoes what nonlinearity did to the gaps and active conditions."""
        change = self.close(trial.gaps - (1 - step.relaxation) * self.point.gaps)
        active = step.tangential.active
        if not active.size:
            return change
        error = self.conditions_at(trial) + change.conditions - step.conditions
        w = step.tangential.face.across(-error[active])
        return Change(change.s + self.basis @ w, change.residuals + self.jacobian @ w, None)

    def simplified_step(self, step: Step, trial: Point, restoration: Change) -> Array:
        """The solution of (30): a second step from the trial point, with the same factors."""
        if not self.system.squares:
            return restoration.s
        gradient = (trial.residuals + restoration.residuals - step.residuals) @ self.jacobian
        solve = step.tangential.face.solver(step.tangential.damping)
        return restoration.s + self.basis @ solve(gradient)

    def moved(self, step: Step, correction: Array | float = 0.0) -> Array:
        """The trial point, exactly on the bounds that the step made active."""
        s = self.point.s + step.s + correction
        lower, upper = self.system.lower, self.system.upper
        s[: lower.size] = s[: lower.size].clip(lower, upper)
        if step.tangential.active.size:
            _, below, above = self.split(step.tangential.active)
            s[below], s[above] = lower[below], upper[above]
        return s

    def split(self, active: Indices) -> tuple[Indices, Indices, Indices]:
        """Active rows as conditions, parameters on a lower bound, and those on an upper one."""
        bounds = active - self.point.conditions.size
        above = bounds - self.below.size
        return (
            active[bounds < 0],
            self.below[bounds[(bounds >= 0) & (above < 0)]],
            self.above[above[above >= 0]],
        )


def shifted(point: Point, change: Array) -> float:
    """The cost after a change of the residuals."""
    return point.cost + float((2 * point.residuals + change) @ change)
