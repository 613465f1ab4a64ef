"""The parameters that set the size of a state space model's noise.

They need care that the solver cannot take. Their start may be off by many powers of ten, where
the scores say little; and at zero, the end of their range, a logarithm never arrives and a
standard deviation has no slope.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from msid.arrays import Array, Indices
from msid.models.parameter import ParameterSpace
from msid.models.statespace_matrices import TracedStateSpace

NEGLIGIBLE = 1e-4
"""A change of the log-likelihood that no test could notice."""


class Variances:
    def __init__(
        self, space: ParameterSpace, model: TracedStateSpace, loglik: Callable[[Array], float]
    ) -> None:
        """`loglik` is -inf where the model fails."""
        self.space, self.loglik = space, loglik
        found = np.unique(space.slots[:, model.variances + model.deviations])
        self.free: Indices = found[~space.fixed[found]]
        self.plain = np.isin(self.free, space.slots[:, model.variances])
        flat = (space.log[self.free] | ~self.plain) & (space.lower[self.free] <= 0)
        self.flat: Indices = self.free[flat & np.isnan(space.prior[self.free, 0])]
        """Those that the solver can neither bring to zero nor move away from it."""

    def revived(self, values: Array) -> Array:
        """A start, with the flat parameters that an earlier fit left at zero set going again."""
        values, declared = values.copy(), self.space.start[self.flat]
        values[self.flat] = np.where(values[self.flat] == 0, declared, values[self.flat])
        return values

    def sized(self, values: Array, mean_square: float) -> Array:
        """A start whose variances are of the right order, given its standardised errors' size."""
        best = self.loglik(values)

        def improves(entries: Indices, factors: Array | float) -> bool:
            nonlocal values, best
            trial = values.copy()
            trial[entries] *= factors
            trial = trial.clip(self.space.lower, self.space.upper)
            if (found := self.loglik(trial)) <= best + 5:
                return False
            values, best = trial, found
            return True

        improves(self.free, np.where(self.plain, mean_square, np.sqrt(mean_square)))
        for k in range(self.free.size):
            for factor in np.array([1e2, 1e-2]) ** (1.0 if self.plain[k] else 0.5):
                while improves(self.free[k : k + 1], factor):
                    pass
        return values

    def tidied(self, values: Array) -> tuple[Array, Indices]:
        """An optimum without needless minus signs, and the flat parameters that may be 0."""
        negative = self.free[(values[self.free] < 0) & (self.space.start[self.free] > 0)]
        floor = self.loglik(values) if negative.size or self.flat.size else 0.0
        for i in negative:
            trial = _with(values, i, -values[i])
            if trial[i] <= self.space.upper[i] and abs(self.loglik(trial) - floor) < 1e-9:
                values = trial
        zeros = []
        for i in self.flat:
            if self.loglik(trial := _with(values, i, 0.0)) >= floor - NEGLIGIBLE:
                values = trial
                zeros.append(i)
        return values, np.array(zeros, dtype=int)

    def escape(self, values: Array, zeros: Indices, start: Array) -> Array | None:
        """Better values, if the likelihood rises again away from one of these zeros."""
        floor = self.loglik(values) + NEGLIGIBLE
        for i in zeros:
            sizes = (start[i] * 10.0 ** np.arange(-8, 3)).clip(max=self.space.upper[i])
            found = [self.loglik(_with(values, i, size)) for size in sizes]
            if max(found) > floor:
                return _with(values, i, sizes[np.argmax(found)])
        return None


def _with(values: Array, position: int, value: float) -> Array:
    return np.where(np.arange(values.size) == position, value, values)
