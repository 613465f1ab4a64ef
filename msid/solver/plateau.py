"""Telling an optimum from a saddle or a plateau, where the gradient vanishes too."""

from __future__ import annotations

import numpy as np

from msid.arrays import Array
from msid.solver.control import cost_noise
from msid.solver.model import Model, Step, shifted
from msid.solver.system import Point, is_dense, length

FLAT = 1e-4
"""A direction is flat if a step of length one moves the residuals by less than this share."""


def escape(model: Model, step: Step) -> Point | None:
    """A clearly better point along a flat direction, if there is one.

    The trials reach from a small step to one that takes the leading parameter nearly to zero,
    which is the way back from a decay that has died out.
    """
    root, point, system = model.gauss_newton.root, model.point, model.system
    if not is_dense(root) or not root.shape[1]:
        return None
    scale = length(point.residuals)
    held = scale * model.rows[step.tangential.active]
    _, values, directions = np.linalg.svd(np.concatenate([root, held]), full_matrices=False)
    best, lowest = None, point.cost - 1e-4 * scale**2 - 100 * cost_noise(point)
    count = system.lower.size
    for w in directions[values < FLAT * scale][-4:]:
        direction = model.basis @ w
        lead = np.argmax(np.abs(model.linear.weights * direction)[:count])
        reaches = [0.1, -0.1, 1.0, -1.0, 4.0, -4.0]
        if direction[lead] != 0:
            reaches += list(-point.s[lead] / direction[lead] * (1 - 0.4 ** np.arange(1, 9)))
        for reach in reaches:
            s = point.s + reach * direction
            s[:count] = s[:count].clip(system.lower, system.upper)
            trial = system.evaluate(s)
            if trial is None:
                continue
            conditions = model.conditions_at(trial)
            unmet = np.where(model.equalities, np.abs(conditions), -conditions)
            closing = model.close(trial.gaps)
            cost = shifted(trial, closing.residuals)
            if cost < lowest and np.all(unmet < 1e-6) and model.length(closing.s) < 0.1:
                best, lowest = trial, cost
    return best


def ran_off(model: Model, sizes: Array) -> bool:
    """Whether a parameter has grown by orders of magnitude along a direction that is now flat."""
    root, count = model.gauss_newton.root, sizes.size
    grown = (np.abs(model.point.s[:count]) > 1e4 * sizes) & ~model.system.logarithmic
    if not grown.any() or not is_dense(root):
        return False
    _, values, directions = np.linalg.svd(root, full_matrices=False)
    flat = directions[values < FLAT * length(model.point.residuals)]
    moves = model.linear.weights[:count, None] * (model.basis[:count] @ flat.T)
    return bool(np.any(np.abs(moves[grown]) > 0.1))


def enlarged(model: Model, sizes: Array) -> Array | None:
    """Larger sizes for the parameters that seem flat only because they started next to zero."""
    count = sizes.size
    now = np.maximum(sizes, np.abs(model.point.s[:count]))
    tiny = (now < 1e-3) & ~model.system.logarithmic
    if not tiny.any() or not is_dense(model.basis):
        return None
    moves = model.linear.weights[:count, None] * model.basis[:count]
    effects = np.linalg.norm(model.gauss_newton.root @ moves.T, axis=0)
    effects /= length(model.point.residuals) + 1e-300
    tiny &= (effects < FLAT) & (np.linalg.norm(moves, axis=1) > 0.9)
    return np.where(tiny, np.minimum(now / effects, 1.0), sizes) if tiny.any() else None
