"""The exact trust-region step on one face of the feasible set.

    minimise 2 g'w + |R w|^2   subject to   C w = C w0,   |w| <= radius

The part of w across the face is fixed by the constraints. The part along it solves
(R'R + damping I) w = -g there, where the damping is zero or makes the step as long as allowed.
Newton's method on 1 / |w(damping)| finds it (Moré and Sorensen, "Computing a trust region step").
A dense face factors once for all radii. A sparse face, which arises when many experiments have
parameters of their own, factors its arrow-shaped system for each damping, in linear time.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from msid.arrays import Array
from msid.solver.system import is_dense, length

RANK_TOLERANCE = 1e-13


class Face(ABC):
    def __init__(self, root: Any, rows: Any) -> None:
        self.root, self.rows = root, rows

    @abstractmethod
    def across(self, change: Array) -> Array:
        """The shortest w with C w = change."""

    @abstractmethod
    def multipliers(self, gradient: Array) -> Array:
        """The m for which C'm is closest to the gradient."""

    @abstractmethod
    def solver(self, damping: float) -> Callable[[Array], Array]:
        """g -> the minimiser of 2 g'w + |R w|^2 + damping |w|^2 along the face."""

    def step(self, gradient: Array, start: Array, radius: float) -> tuple[Array, float]:
        """The solution on the face through `start`, and its damping."""
        fixed = np.zeros_like(start)
        if self.rows.shape[0]:
            fixed = self.across(self.rows @ start)
            gradient = gradient + self.root.T @ (self.root @ fixed)
        room = max(radius**2 - length(fixed) ** 2, 1e-12 * radius**2) ** 0.5
        damping = 0.0
        for _ in range(60):
            solve = self.solver(damping)
            w = solve(gradient)
            size = length(w)
            if size <= room * (1 + 1e-6):
                break
            damping += (size / room - 1) * size**2 / -(w @ solve(w))
        return fixed + w, damping


class DenseFace(Face):
    def __init__(self, root: Array, rows: Array) -> None:
        super().__init__(root, rows)
        self._inverse = np.zeros((root.shape[1], 0))
        if len(rows):
            left, values, right = np.linalg.svd(rows)
            rank = int(np.sum(values > 1e-10))  # the rows have length one
            self._inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
            root = root @ right[rank:].T
        _, values, directions = np.linalg.svd(root, full_matrices=False)
        kept = values > RANK_TOLERANCE * values.max(initial=1e-140)
        self._curvatures = values[kept] ** 2
        self._directions = directions[kept] @ right[rank:] if len(rows) else directions[kept]

    def across(self, change: Array) -> Array:
        return self._inverse @ change

    def multipliers(self, gradient: Array) -> Array:
        return gradient @ self._inverse

    def solver(self, damping: float) -> Callable[[Array], Array]:
        factors = -1 / (self._curvatures + damping)
        return lambda gradient: (factors * (self._directions @ gradient)) @ self._directions


class SparseFace(Face):
    def __init__(self, root: Any, rows: Any) -> None:
        from scipy import sparse

        super().__init__(root, rows)
        self._hessian = root.T @ root
        self._identity = sparse.eye_array(root.shape[1])
        self._floor = 1e-14 * self._hessian.diagonal().max() + 1e-280
        self._project = self._factor(self._identity)

    def _factor(self, hessian: Any) -> Callable[[Array, Array], tuple[Array, Array]]:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        k, scale = hessian.shape[0], hessian.diagonal().max()
        slack = -1e-14 * sparse.eye_array(self.rows.shape[0])  # the rows may be dependent
        matrix = sparse.block_array([[hessian / scale, self.rows.T], [self.rows, slack]])
        factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-6)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            solution = factors.solve(np.concatenate([top / scale, bottom]))
            return solution[:k], solution[k:]

        return solve

    def across(self, change: Array) -> Array:
        return self._project(np.zeros(self.root.shape[1]), change)[0]

    def multipliers(self, gradient: Array) -> Array:
        return self._project(gradient, np.zeros(self.rows.shape[0]))[1]

    def solver(self, damping: float) -> Callable[[Array], Array]:
        solve = self._factor(self._hessian + (damping + self._floor) * self._identity)
        return lambda gradient: solve(-gradient, np.zeros(self.rows.shape[0]))[0]


def face_of(root: Any, rows: Any) -> Face:
    return DenseFace(root, rows) if is_dense(root) else SparseFace(root, rows)
