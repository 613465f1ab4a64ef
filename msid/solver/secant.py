"""A secant estimate of the second-order term that Gauss-Newton leaves out.

With large residuals Gauss-Newton does not contract, even at the solution. The remedy is that of
Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm": keep a matrix S with
S w = (A_new - A_old)' r_new for the last step w, shrink it when the residuals shrink, and use it
only while it predicts the cost better than Gauss-Newton. Here S lives in the condensed
coordinates, which turn from one point to the next, so it is carried over by projecting the new
basis on the old. It includes the curvature of the active constraints.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msid.arrays import Array
from msid.solver.model import Model, Step
from msid.solver.system import is_dense, length


@dataclass(frozen=True, eq=False)
class Secant:
    term: Array
    parameters: Array
    """The parameters' rows of the basis that `term` refers to."""
    trusted: bool

    def carried_to(self, model: Model) -> Secant | None:
        """The same term for a model on other nodes or another grid."""
        parameters = model.basis[: model.system.lower.size]
        if not is_dense(parameters) or parameters.shape != self.parameters.shape:
            return None
        back = np.linalg.lstsq(self.parameters, parameters, rcond=1e-8)[0]
        return Secant(back.T @ self.term @ back, parameters, self.trusted)


def updated(
    secant: Secant | None, old: Model, step: Step, cost: float, new: Model
) -> Secant | None:
    """After `step` led from `old` to `new`; `cost` is what the step's prediction is judged by."""
    w = step.tangential.w
    if not is_dense(new.basis) or step.relaxation < 1 or length(w) < 0.5 * step.length:
        return None
    back = (old.linear.weights[:, None] ** 2 * old.basis).T @ new.basis
    move = (new.linear.weights**2 * (old.basis @ w)) @ new.basis
    gradient = new.closed_residuals @ new.jacobian
    change = gradient - (old.closed_residuals @ old.jacobian) @ back
    if new.system.squares:
        target = gradient - (new.closed_residuals @ old.jacobian) @ back
    else:
        target = change - (new.jacobian @ move) @ new.jacobian
    active, multipliers = step.tangential.active, step.tangential.multipliers
    if active.size and new.consistent and old.consistent:
        rescaled = multipliers * old.row_scales[active] / new.row_scales[active]
        bend = (multipliers @ old.rows[active]) @ back - rescaled @ new.rows[active]
        change, target = change + bend, target + bend

    term, trusted = np.zeros((move.size, move.size)), False
    if secant is not None:
        error = cost - step.cost
        if old.secant is not None:
            error += old.secant.value(0 * w, w) - old.gauss_newton.value(0 * w, w)
        # `error` is now Gauss-Newton's. Below the noise it says nothing, and the choice stands.
        decisive = abs(error) > 10 * old.point.noise * length(old.point.residuals)
        better = abs(error - float(w @ secant.term @ w)) < abs(error)
        trusted = better if decisive else secant.trusted
        term = back.T @ secant.term @ back
        along = abs(move @ term @ move)
        if along > abs(move @ target):
            term *= abs(move @ target) / along
    metric = change if change @ move > 1e-6 * length(change) * length(move) else move
    if metric @ move > 0:
        metric = metric / (metric @ move)
        miss = target - term @ move
        half = np.outer(miss - 0.5 * (miss @ move) * metric, metric)
        term = term + half + half.T
    if not np.isfinite(term).all():
        return None
    return Secant(term, new.basis[: new.system.lower.size], trusted)
