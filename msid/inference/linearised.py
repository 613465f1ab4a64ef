"""Standard errors of anything that depends on the parameters, and what the data leave open.

A direction is undetermined in one of three ways. The root may be singular along it. A lone
parameter may have next to no effect, so that the cost is flat or far from quadratic over its
error; the others then get their errors with that one held. Or several parameters may trade off
along a curved valley that is many times longer than they are large.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from msid.arrays import Array, Mask
from msid.estimators.evidence import Curvature
from msid.inference.covariance import Covariance
from msid.inference.factors import Factors, factorise, row_norms
from msid.inference.probes import Prober, row
from msid.models.parameter import ParameterSpace
from msid.solver.system import is_dense, length, scale_rows, stack

DOUBTFUL = 0.1
"""A parameter whose error exceeds this share of its value is probed for a flat cost."""
WILD, VALLEY = 3.0, 10.0
"""At these multiples of its size, a lone and a joint error stand only if the cost is quadratic."""
ROUNDING = 1e4
"""A valley of this many sizes is exact but for the numerics, and adds nothing to other errors."""
INVOLVED = 1e-4
"""The share of a singular direction that makes a quantity depend on it."""
RESOLUTION = 1e-7
"""Probes take the noise to be at least this share of the largest effect of a parameter."""
SAMPLE = 2
"""Of a per-experiment parameter, only the worst are probed until so many have passed."""
MAX_PROBES, MAX_VALLEYS = 40, 8
"""Beyond these counts, errors of more than `VALLEY` sizes are condemned untried."""


class Linearised:
    def __init__(self, curvature: Curvature, space: ParameterSpace, values: Array) -> None:
        self.curvature, self.space, self.values = curvature, space, values
        self.measurable = bool(curvature.variance >= 0) and (
            curvature.dof is None or curvature.dof > 0
        )
        """False where no degree of freedom is left to estimate the scale of the errors from."""
        self.scale = float(curvature.variance) ** 0.5 if self.measurable else 0.0
        self.factors = factorise(curvature.root, curvature.held)
        self.lone = np.zeros(values.size, dtype=bool)
        """The parameters that have next to no effect."""
        self.valleys: list[Array] = []
        self.limited: list[str] = []
        """The quantities whose error `covariance` has raised to the accuracy of the numerics."""
        self._sizes = np.maximum(np.abs(values), np.where(space.start, np.abs(space.start), 1.0))
        self._whole = self._firm = self.factors
        self._tilt = 1 / INVOLVED
        self._prober = Prober(curvature, space, values)
        self._can_probe = curvature.rise is not None and self.scale > 0
        spread = row_norms(curvature.basis @ self.factors.whitening)
        suspect = max(self.scale, self._finest(spread)) * spread > DOUBTFUL * np.abs(values)
        if suspect.any() or curvature.at_bound or self.factors.null.shape[1]:
            self._find_lone()
            self._find_valleys()

    def _finest(self, errors: Array) -> float:
        known = errors > 1e-12 * np.abs(self.values)
        return RESOLUTION * float(np.max(np.abs(self.values[known]) / errors[known], initial=0.0))

    def _holding(self, parameters: Mask) -> Factors:
        curvature = self.curvature
        rows = curvature.basis[np.flatnonzero(parameters)]
        return factorise(curvature.root, stack([curvature.held, rows]))

    def _find_lone(self) -> None:
        prober = self._prober
        errors = prober.lone_errors()
        prober.unit = max(self.scale, self._finest(errors)) or 1.0
        errors = prober.unit * errors
        doubtful = np.flatnonzero(errors > DOUBTFUL * np.abs(self.values))
        probes, cleared = 0, Counter[str]()
        for i in doubtful[np.argsort(-errors[doubtful] / self._sizes[doubtful], kind="stable")]:
            family = self.space.names[i].partition("[")[0]
            if cleared[family] >= SAMPLE:
                continue
            probes += 1
            self.lone[i] = self._has_no_effect(i, errors[i], probes <= MAX_PROBES)
            cleared[family] += not self.lone[i]
        self._sizes = np.maximum(self._sizes, np.where(self.lone, 0.0, errors))
        if self.lone.any():
            self.factors = self._whole = self._firm = self._holding(self.lone)

    def _has_no_effect(self, i: int, error: float, affordable: bool) -> bool:
        prober, size = self._prober, self._sizes[i]
        move = np.where(np.arange(self.values.size) == i, min(error, 1e100), 0.0)
        if self.space.names[i] in self.curvature.at_bound:
            tried = self._can_probe and affordable and error > VALLEY * size
            return tried and prober.is_idle(move, size)
        if not self._can_probe or not affordable or error > 1e100:
            return error > (VALLEY if self._can_probe else ROUNDING) * size
        wild = error > WILD * abs(self.values[i]) and not prober.is_quadratic(move)
        return wild or prober.is_flat(move)

    def _find_valleys(self) -> None:
        basis, unit = self.curvature.basis, self._prober.unit
        held, tried = self.lone.copy(), self.lone | self._singular(basis)
        for _ in range(MAX_PROBES):
            factor = basis @ self._firm.whitening
            lengths = np.where(tried, 0.0, unit * row_norms(factor) / self._sizes)
            i = int(lengths.argmax())
            if lengths[i] <= (VALLEY if self._can_probe else ROUNDING):
                return
            tried[i] = True
            move = unit * (factor @ row(factor, i)) / length(row(factor, i))
            if self._can_probe and self._prober.is_quadratic(move):
                continue
            self.valleys.append(move)
            held[i] = True
            if len(self.valleys) == MAX_VALLEYS:
                held |= lengths > VALLEY
            self._firm = self._holding(held)
            if lengths[i] > ROUNDING and len(self.valleys) < MAX_VALLEYS:
                self.factors, self._tilt = self._firm, min(self._tilt, lengths[i] ** 0.5)

    def _singular(self, jacobian: Any) -> Mask:
        if not self._whole.null.shape[1]:
            return np.zeros(jacobian.shape[0], dtype=bool)
        involved = row_norms(jacobian @ self._whole.null)
        return involved > INVOLVED * row_norms(jacobian @ self._whole.gauge)

    @property
    def singular_moves(self) -> Any:
        """(parameters, directions): how the parameters move where the root is singular."""
        basis = self.curvature.basis
        return scale_rows(self._singular(basis).astype(float), basis @ self._whole.null)

    def undetermined(self, jacobian: Any) -> Mask:
        """Which rows of a Jacobian in w run along a singular direction or a valley."""
        found = self._singular(jacobian)
        if self.valleys:
            whole, kept, firm = (
                row_norms(jacobian @ factors.whitening)
                for factors in (self._whole, self.factors, self._firm)
            )
            # The error of the numerics tilts an exact valley a little towards every quantity.
            along = (whole > self._tilt * kept) | (kept > VALLEY * firm)
            found |= along & ~self._pinned(jacobian)
        return found

    def _pinned(self, jacobian: Any) -> Mask:
        return row_norms(jacobian @ self._whole.face) <= 1e-11 * row_norms(jacobian)

    def whitened(self, jacobian: Any) -> Any:
        """`jacobian @ W`, with rows of exact zeros for what constraints hold in place."""
        factor = jacobian @ self.factors.whitening
        face = self._whole.face
        if face.shape[0] == face.shape[1]:
            return factor
        return scale_rows(np.where(self._pinned(jacobian), 0.0, 1.0), factor)

    def errors(self, jacobian: Any) -> Array:
        """The standard errors of the rows of a Jacobian in w, such as fitted or node values."""
        errors = row_norms(self.whitened(jacobian)) * (self.scale if self.measurable else np.nan)
        errors[self.undetermined(jacobian)] = np.inf
        return errors

    def errors_of_states(self, jacobian: Any) -> Array:
        """As `errors`, for what the data need not pin down: it may depend on a lone parameter."""
        errors = self.errors(jacobian)
        if self.lone.any():
            moves = scale_rows(
                self._sizes[self.lone], self._prober.inverse[np.flatnonzero(self.lone)]
            )
            effect = row_norms(jacobian @ moves.T)
            errors[effect > np.maximum(errors, 1e-9 * effect.max(initial=0.0))] = np.inf
        return errors

    def covariance(self, names: tuple[str, ...], derived: Array, gradients: Array) -> Covariance:
        """Of the parameters, followed by the derived values that have these gradients."""
        space, curvature = self.space, self.curvature
        gradients = np.where(space.fixed, 0.0, gradients)
        broken = ~np.isfinite(derived + gradients.sum(axis=1))
        gradients[broken] = 0.0
        jacobian = self._in_coordinates(gradients)
        undetermined = self.undetermined(jacobian)
        undetermined |= np.concatenate([self.lone, gradients[:, self.lone].any(axis=1)])
        bound = np.array([name in curvature.at_bound for name in space.names]) & ~self.lone
        held = gradients[:, bound].any(axis=1) & ~gradients[:, ~bound].any(axis=1)
        absent = np.concatenate([bound, held | broken])
        if not self.measurable:
            absent |= ~np.concatenate([space.fixed, ~gradients.any(axis=1)]) & ~undetermined
        factor = self.scale * self.whitened(jacobian)
        errors, floors = (
            row_norms(factor),
            curvature.resolution * np.abs(np.r_[self.values, derived]),
        )
        if np.any(finer := (errors > 0) & (errors < floors) & ~undetermined & ~absent):
            factor = scale_rows(np.where(finer, floors / errors, 1.0), factor)
            self.limited = [name for name, is_finer in zip(names, finer, strict=True) if is_finer]
        return Covariance(names, factor, undetermined & ~absent, absent, dof=curvature.dof)

    def _in_coordinates(self, gradients: Array) -> Any:
        """The Jacobian in w of the parameters, followed by that of functions of them."""
        basis = self.curvature.basis
        if not len(gradients):
            return basis
        if is_dense(basis):
            return np.concatenate([basis, gradients @ basis])
        from scipy import sparse

        return stack([basis, sparse.csr_array(gradients) @ basis])
