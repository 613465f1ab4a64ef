"""Trying the true cost where the linearisation is in doubt.

A column of the Jacobian that is tiny but not zero gives a finite error, which means nothing if the
model is nowhere near linear over its length. So a quantity with a large error is moved, along a
straight line in the user's units, and the true rise of -2 log L is set against the predicted one.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from msid.arrays import Array, Mask
from msid.estimators.evidence import Curvature
from msid.inference.factors import factorise, row_norms
from msid.models.parameter import ParameterSpace
from msid.solver.system import dense, is_dense, length, scale_rows

FLAT = 0.05
"""The cost is flat where it rises by less than this share of the prediction."""
IDLE = 0.25
"""A rise that the data cannot tell from none: that of half a standard error."""
AGREES = 10.0
"""The factor within which it follows the prediction."""
NEAR, FAR = 0.2, 3.0
"""In standard errors: the shortest move that tells anything, and the longest that is tried."""


class Prober:
    def __init__(self, curvature: Curvature, space: ParameterSpace, values: Array) -> None:
        self.curvature, self.space, self.values = curvature, space, values
        self.unit = 1.0
        """The length of `root @ w` that counts as one standard error."""

    @cached_property
    def inverse(self) -> Any:
        """(parameters, k): for each parameter, the w that moves it by one and no other."""
        basis = self.curvature.basis
        norms = row_norms(basis)
        weights = 1 / np.where(norms > 0, norms, 1.0)
        scaled = scale_rows(weights, basis)
        whitening = factorise(scaled, np.zeros((0, basis.shape[1]))).whitening
        orthogonal = scaled @ whitening
        if not is_dense(orthogonal):  # rounding fills the shared columns
            orthogonal.data[np.abs(orthogonal.data) < 1e-11] = 0.0
            orthogonal.eliminate_zeros()
        return scale_rows(weights, orthogonal @ whitening.T)

    def lone_errors(self) -> Array:
        """Each parameter's error if all others were known; 0 where a constraint ties it."""
        curvature, inverse = self.curvature, self.inverse
        with np.errstate(divide="ignore", over="ignore"):
            errors = self.unit / row_norms(inverse @ curvature.root.T)
        reach = row_norms(inverse)
        errors[reach == 0] = 0.0
        errors[self.space.fixed] = 0.0
        if curvature.active:
            held = scale_rows(1 / row_norms(curvature.held).clip(1e-300), curvature.held)
            errors[row_norms(inverse @ held.T) > 1e-9 * reach] = 0.0
        return errors

    def is_flat(self, move: Array) -> bool:
        """Whether the cost hardly rises to one side. `move` is one standard error long."""
        trials = [side * min(FAR, self._room(side * move)) for side in (1, -1)]
        lead = np.abs(move).argmax()
        to_zero = -0.95 * self.values[lead] / move[lead]
        if trials[1] < to_zero < trials[0]:  # beyond zero, a scale has its effect again
            trials.append(to_zero)
        return any(abs(self._ratio(move, t)) < FLAT for t in trials if abs(t) >= NEAR)

    def is_quadratic(self, move: Array) -> bool:
        """Whether the cost rises as predicted to at least one side."""
        trials = [side * min(1.0, self._room(side * move)) for side in (1, -1)]
        return any(1 / AGREES < self._ratio(move, t) < AGREES for t in trials if abs(t) >= NEAR)

    def is_idle(self, move: Array, size: float) -> bool:
        """Whether a parameter lies on its bound only by chance, since it has no effect there.

        Its cost is flat over `size`, and over one error it is nothing like a slope and a square.
        """
        i = int(np.abs(move).argmax())
        move = -move if self.curvature.at_bound[self.space.names[i]] == "upper" else move
        room = self._room(move)
        near = min(size / abs(move[i]), room)
        if not abs(self._ratio(move, near)) * near**2 < IDLE:
            return False
        far = min(1.0, room)
        ratio = self._ratio(move, far)
        if room >= NEAR and FLAT < ratio < AGREES**2:
            return False
        # Pressed hard against the bound, the rise is slope * t + t^2, with one slope for all t.
        slopes = (ratio - 1) * far, (self._ratio(move, far / 2) - 1) * far / 2
        return not (ratio * far**2 > IDLE and abs(slopes[0] - slopes[1]) < slopes[1] / 4)

    def _room(self, move: Array) -> float:
        """How many times `move` stays within the bounds."""
        space = self.space
        lower = np.where(space.log, np.maximum(space.lower, 0.0), space.lower)
        moved = self._moved(move)
        ends = np.where(move > 0, space.upper, lower)[moved]
        with np.errstate(over="ignore"):
            return 0.95 * float(np.min((ends - self.values[moved]) / move[moved], initial=np.inf))

    def _moved(self, move: Array) -> Mask:
        """Leaves out the parameters on a bound, where only rounding moves them with the others."""
        if np.count_nonzero(move) == 1:
            return move != 0
        inside = (self.values > self.space.lower) & (self.values < self.space.upper)
        return (move != 0) & inside & ~self.space.fixed

    def _ratio(self, move: Array, times: float) -> float:
        """The true rise over the predicted one."""
        curvature = self.curvature
        assert curvature.rise is not None
        change = np.where(self._moved(move), times * move, 0.0)
        logged = self.space.log & (change != 0)
        change[logged] = self.values[logged] * np.log1p(change[logged] / self.values[logged])
        w = change @ self.inverse
        if not np.isfinite(length(w)):
            return np.inf
        with np.errstate(all="ignore"):
            return curvature.rise(w) * curvature.variance / (times * self.unit) ** 2


def row(matrix: Any, i: int) -> Array:
    return dense(matrix[[i]])[0]
