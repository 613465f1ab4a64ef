"""The measurements of a least-squares problem, and what their residuals cost.

Huber's loss is r^2 up to k scales and linear beyond. The solver sees its signed square root, so
that the cost stays a sum of squares. An unknown scale is estimated along with the parameters, by
Huber's "proposal 2"; it also weighs the priors against the data.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np

from msid.arrays import Array
from msid.data.experiment import Experiment
from msid.errors import InputError


class Measurements:
    """All experiments' rows, one below the other; `observed` and `weights` skip the empty cells."""

    def __init__(self, experiments: Sequence[Experiment]) -> None:
        self.values = np.concatenate([experiment.values for experiment in experiments])
        self.sigma = np.concatenate([experiment.sigma for experiment in experiments])
        self.rows, self.columns = np.nonzero(~np.isnan(self.values))
        self.observed = self.values[self.rows, self.columns]
        self.weights = 1 / self.sigma[self.rows, self.columns]
        self.known = experiments[0].known_sigma
        self.count = self.observed.size

    def variation(self) -> float:
        """The weighted sum of squares that a constant for each output would leave."""
        squares = self.weights**2
        sums, totals = (np.bincount(self.columns, w) for w in (squares * self.observed, squares))
        return float(squares @ (self.observed - sums[self.columns] / totals[self.columns]) ** 2)

    def first_scale(self) -> float:
        """Before any fit: from the differences between neighbouring rows."""
        if self.known:
            return 1.0
        steps = np.abs(np.diff(self.values, axis=0) / self.sigma[1:])
        steps = steps[steps > 0]
        return float(np.median(steps)) if steps.size else 1.0


class Loss:
    def __init__(self, name: str, threshold: float) -> None:
        if name not in ("squares", "huber"):
            raise InputError(f"loss must be 'squares' or 'huber', not {name!r}.")
        if not isinstance(threshold, Real) or not 0 < threshold < math.inf:
            raise InputError(f"The threshold of Huber's loss must be positive, not {threshold!r}.")
        self.robust: bool = name == "huber"
        k = float(threshold)
        self.k: float = k
        inside = math.erf(k / 2**0.5)
        density = math.exp(-k * k / 2) / (2 * math.pi) ** 0.5
        self._beta: float = inside - 2 * k * density + k * k * (1 - inside)
        """E psi^2 of a normal error."""

    def root(self, residuals: Array, scale: float) -> tuple[Array, Array | float]:
        """The signed square root of the loss, and its derivative."""
        if not self.robust:
            return residuals, 1.0
        k, size = self.k * scale, np.abs(residuals)
        far = np.sqrt(k * (2 * np.maximum(size, k) - k))
        return np.where(size > k, np.copysign(far, residuals), residuals), k / far

    def scale(self, residuals: Array, dof: int) -> float:
        """The scale that these residuals suggest."""
        squares, dof = np.sort(residuals**2), max(dof, 1)
        if not self.robust:
            return float(squares.sum() / dof) ** 0.5
        # Solve sum(min(r^2, k^2 s^2)) = dof beta s^2, trying each count of clipped residuals.
        room = dof * self._beta - self.k**2 * np.arange(len(squares))[::-1]
        variances = np.cumsum(squares)[room > 0] / room[room > 0]
        return float(variances.min()) ** 0.5

    def concentrated(self, residuals: Array, dof: int) -> float:
        """The cost with the scale minimised out, in the units of a sum of squares."""
        scale = self.scale(residuals, dof)
        if not self.robust or scale == 0:
            return float(residuals @ residuals)
        root, share = self.root(residuals, scale)[0], max(dof, 1) * self._beta
        return float(root @ root / scale + share * scale) ** 2 / (4 * share)

    def influence(self, residuals: Array, scale: float) -> tuple[Array, float]:
        """Huber's psi at each residual, and the share of residuals within the threshold."""
        if not self.robust:
            return residuals, 1.0
        k = self.k * scale
        return residuals.clip(-k, k), max(int(np.sum(np.abs(residuals) <= k)), 1) / residuals.size
