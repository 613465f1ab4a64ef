"""statsmodels' exact diffuse Kalman filter and smoother, in coordinates that suit them.

That filter compares variances with an absolute 1e-10, and skips a measurement that falls below. So
each output is divided by the size of its noise, and the diffuse states are replaced by the first
measurements that determine them: x = B u. The diffuse phase is then perfectly conditioned, whatever
the units and however alike the first rows are.

Those measurements add no term to the likelihood, which is the density of the others given them.
Unlike the limit of a wide prior, it does not depend on the units of the states, and does not grow
without bound as a parameter takes a diffuse state out of sight.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.estimators.kalman_scoring import log_densities
from msid.estimators.kalman_system import Invalid, System

THRESHOLD = 1e-10


class Undetermined(Invalid):
    def __init__(self, states: Any) -> None:
        super().__init__("the measurements do not determine the diffuse states")
        self.states = states


class Filtered:
    """One pass over `values`, (steps, outputs). `like` lends its coordinates to a complex step."""

    def __init__(self, system: System, values: Array, like: Filtered | None = None) -> None:
        measured = ~np.isnan(values)
        self.scale: Array = _scales(system, values) if like is None else like.scale
        Z = system.Z / self.scale[:, None]
        self.basis: Array = _basis(system, Z, measured) if like is None else like.basis
        self._Z, self._d = Z @ self.basis, system.d / self.scale
        self._h = system.h / self.scale**2
        self._system, self._values = system, values / self.scale
        self._engine = self._bind(system, self._values)
        self._engine.initialize(_start(system))
        # The public `filter` and `smooth` rebuild their results in a Python loop over the steps.
        self._pass = run = self._engine._filter(complex_step=like is not None)
        places = np.argsort(np.argsort(~measured, axis=1, kind="stable"), axis=1)

        def by_output(packed: Any) -> Any:
            """The filter moves each step's missing outputs to the end."""
            return np.take_along_axis(packed, places, axis=1)

        errors = by_output(np.asarray(run.forecast_error).T)
        variances = by_output(np.diagonal(np.asarray(run.forecast_error_cov)))
        spent = by_output(np.diagonal(np.asarray(run.forecast_error_diffuse_cov))).real > THRESHOLD
        self.counted: Mask = measured & ~spent
        """The measurements that have a term in the likelihood."""
        if np.sum(measured & spent) != system.diffuse.size:
            raise Undetermined(system.diffuse)
        if not np.all(variances[self.counted].real > THRESHOLD):
            raise Invalid("the model predicts a measurement with no variance at all")
        variances = np.where(self.counted, variances, 1.0)
        both = errors / np.sqrt(variances), np.log(2 * np.pi * variances * self.scale**2)
        self.innovations = np.where(self.counted, both, 0.0)
        """Each measurement's standardised error and log(2 pi variance), or zeros."""

    @property
    def terms(self) -> Array:
        return log_densities(self.innovations)

    @property
    def standardised(self) -> Array:
        return np.where(self.counted, self.innovations[0], np.nan)

    def _bind(self, system: System, values: Array) -> Any:
        from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

        m, B = system.a.size, self.basis
        inverse, identity = np.linalg.inv(B), np.eye(m)
        engine = KalmanSmoother(values.shape[1], m, tolerance=0.0, dtype=system.T.dtype.type)
        engine.filter_univariate = True
        engine.bind(np.ascontiguousarray(values, dtype=system.T.dtype))
        matrices = {
            "design": self._Z,
            "obs_intercept": system.d / self.scale,
            "obs_cov": self._h[..., None] * np.eye(values.shape[1]),
            "selection": identity[None],
            # statsmodels files a transition under the step that it leaves.
            "transition": np.roll(identity + inverse @ (system.T - identity) @ B, -1, axis=0),
            "state_intercept": np.roll(system.c @ inverse.T, -1, axis=0),
            "state_cov": np.roll(inverse @ system.Q @ inverse.T, -1, axis=0),
        }
        for name, matrix in matrices.items():
            setattr(engine, name, np.moveaxis(matrix, 0, -1).astype(system.T.dtype, order="F"))
        return engine

    def predicted(self) -> tuple[Array, Array]:
        """The outputs' mean and standard deviation given the earlier steps; NaN while diffuse."""
        run, Z = self._pass, self._Z
        mean = self._d + (Z @ _stacked(run.predicted_state)[:-1, :, None])[..., 0]
        variance = self._h + _diagonal(Z, _stacked(run.predicted_state_cov)[:-1])
        unknown = _diagonal(Z, _stacked(run.predicted_diffuse_state_cov)[:-1]) > THRESHOLD
        unknown[run.nobs_diffuse :] = False
        scale = np.where(unknown, np.nan, self.scale)
        return mean * scale, np.sqrt(variance.clip(0)) * scale

    def filtered(self) -> tuple[Array, Array]:
        """The states' mean and standard deviation given the steps so far; NaN while diffuse."""
        run = self._pass
        mean, sd = self._states(_stacked(run.filtered_state), _stacked(run.filtered_state_cov))
        sizes = np.sum(self.basis**2, axis=1)
        for t in range(min(run.nobs_diffuse, len(mean))):
            wide = np.array(run.predicted_diffuse_state_cov[:, :, t])
            for z in self._Z[t % len(self._Z)][~np.isnan(self._values[t])]:
                if z @ wide @ z > THRESHOLD:
                    wide -= np.outer(wide @ z, wide @ z) / (z @ wide @ z)
            unknown = _diagonal(self.basis, wide) > 1e-13 * sizes
            mean[t, unknown] = sd[t, unknown] = np.nan
        return mean, sd

    def smoothed(self) -> tuple[Array, Array]:
        """The states' mean and standard deviation given all steps."""
        return self._states(*self._smoothed)

    def smoothed_outputs(self) -> Array:
        return (self._d + (self._Z @ self._smoothed[0][..., None])[..., 0]) * self.scale

    @cached_property
    def _smoothed(self) -> tuple[Array, Array]:
        """The moments of u, with its diffuse part estimated by generalised least squares.

        statsmodels' own diffuse smoother takes the transition of the wrong step where that varies.
        Its ordinary one is linear in the first mean, so it runs once on the data and once for each
        diffuse state. A flat prior stays flat when the unit variance below is added to it.
        """
        system, count = self._system, self._system.diffuse.size
        order = np.concatenate([system.diffuse, _others(system)])
        unit = np.eye(order.size)
        P = system.P[np.ix_(order, order)] + unit * (np.arange(order.size) < count)

        def smooth(engine: Any, first: Array) -> tuple[Array, Array, Array]:
            engine.initialize_known(first, P)
            run, smoother = engine._filter(), engine._smooth()
            packed = np.sort(np.isnan(self._values), axis=1)
            spread = np.sqrt(np.diagonal(np.asarray(run.forecast_error_cov))[~packed])
            errors = np.asarray(run.forecast_error).T[~packed] / spread
            states, covariances = smoother.smoothed_state, smoother.smoothed_state_cov
            return errors, _stacked(states).copy(), _stacked(covariances).copy()

        errors, mean, covariance = smooth(self._bind(system, self._values), system.a[order])
        if not count:
            return mean, covariance
        bare = self._bind(replace(system, c=0 * system.c, d=0 * system.d), 0 * self._values)
        runs = [smooth(bare, first)[:2] for first in unit[:count]]
        orthogonal, triangle = np.linalg.qr(np.stack([run[0] for run in runs], axis=1))
        reach = np.stack([run[1] for run in runs], axis=2) @ np.linalg.inv(triangle)
        return mean - reach @ (orthogonal.T @ errors), covariance + reach @ reach.swapaxes(1, 2)

    def _states(self, means: Array, covariances: Array) -> tuple[Array, Array]:
        return means @ self.basis.T, np.sqrt(_diagonal(self.basis, covariances).clip(0))


def _start(system: System) -> Any:
    """In the coordinates u, where the diffuse states come first."""
    from statsmodels.tsa.statespace.initialization import Initialization

    m, count = system.a.size, system.diffuse.size
    start, known = Initialization(m), _others(system)
    if count:
        start.set((0, count), "diffuse")
    if known.size:
        covariance = np.asfortranarray(system.P[np.ix_(known, known)])
        start.set((count, m), "known", constant=system.a[known], stationary_cov=covariance)
    return start


def _others(system: System) -> Indices:
    return np.delete(np.arange(system.a.size), system.diffuse)


def _stacked(array: Any) -> Array:
    return np.moveaxis(np.asarray(array), -1, 0)


def _diagonal(rows: Array, covariances: Array) -> Array:
    return np.sum((rows @ covariances) * rows, axis=-1)


def _scales(system: System, values: Array) -> Array:
    """Sizes for the outputs that make their one-step variances 1,000 or so."""
    variances = system.h.mean(axis=0) + _diagonal(system.Z, system.Q.mean(axis=0)).mean(axis=0)
    for j in np.flatnonzero(variances <= 0):
        changes = np.diff(values[~np.isnan(values[:, j]), j])
        variances[j] = np.mean(changes**2) if changes.any() else 1.0
    return np.sqrt(variances / 1e3)


def _basis(system: System, Z: Array, measured: Mask) -> Array:
    """B: the inverse of the first independent rows of Z T^t for the diffuse states, which lead."""
    basis, diffuse = np.eye(system.a.size), system.diffuse
    count = 4 * diffuse.size
    while diffuse.size:
        count = min(4 * count, len(measured))
        reach = np.tile(basis[:, diffuse], (count, 1, 1))
        if np.any(system.T[:count, :, diffuse] != reach[0]):
            for t in range(1, count):
                reach[t] = system.T[t % len(system.T)] @ reach[t - 1]
        rows = (Z[:count] @ reach)[measured[:count]]
        if not np.isfinite(rows).all():
            raise Invalid("the states overflow")
        pivots, unseen = _independent(rows)
        if len(pivots) == diffuse.size:
            basis[np.ix_(diffuse, diffuse)] = np.linalg.inv(rows[pivots])
            break
        if count == len(measured):
            raise Undetermined(diffuse[unseen])
    return basis[:, np.concatenate([diffuse, _others(system)])]


def _independent(rows: Array) -> tuple[list[int], Mask]:
    """The first rows that add to the rank, and the columns that they leave undetermined."""
    rest = rows / np.abs(rows).max(axis=0, initial=1e-300)
    sizes, unseen = np.linalg.norm(rest, axis=1), np.ones(rows.shape[1])
    pivots: list[int] = []
    for _ in range(rows.shape[1]):
        lengths = np.linalg.norm(rest, axis=1)
        found = np.flatnonzero(lengths > 1e-7 * sizes)
        if not found.size:
            break
        pivots.append(int(found[0]))
        unit = rest[found[0]] / lengths[found[0]]
        unseen -= unit**2
        for _ in range(2):  # Gram-Schmidt twice, for orthogonality to rounding
            rest = rest - np.outer(rest @ unit, unit)
    return pivots, unseen > 1e-6
