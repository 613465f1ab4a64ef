"""What the solver needs to know of a problem.

    minimise |r(s)|^2   subject to   h(s) = 0,   c(s) >= 0 or = 0,   lower <= u <= upper

The unknowns s are the parameters u followed by the node values; h are the gaps in the matching
conditions, and c the other conditions. A log-likelihood fits the same mould: its cost is -2 log L,
its residuals are all -1, and their "Jacobian" is the matrix of scores, which makes the Gauss-Newton
step that of Berndt, Hall, Hall and Hausman.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from msid.arrays import Array, Mask


@dataclass(frozen=True, eq=False)
class Point:
    s: Array
    cost: float
    residuals: Array
    gaps: Array
    conditions: Array
    noise: float
    """The numerical uncertainty of `residuals`, as a length."""
    extra: Any = None
    """The system's own."""


class Change(NamedTuple):
    """A move of s with its first-order effects: vectors, or matrices with a column a direction."""

    s: Any
    residuals: Any
    conditions: Any


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The Jacobian after condensing. Lengths and angles are those of `weights * s`."""

    weights: Array
    tangent: Change
    """An orthonormal basis Z of the moves that leave the gaps alone; dense or sparse."""
    close: Callable[[Array], Change]
    """The shortest move that closes the given gaps; it is orthogonal to Z."""
    extra: Any = None
    """The system's own."""


class System(Protocol):
    lower: Array
    upper: Array
    logarithmic: Mask
    """Which parameters are logarithms, so that their steps are relative already."""
    equalities: Mask
    """Which of the conditions are equalities."""
    squares: bool
    """Whether the cost is |r|^2, rather than -2 log L."""

    def evaluate(self, s: Array) -> Point | None:
        """None where the model fails."""

    def linearise(self, point: Point, sizes: Array) -> Linearisation | None:
        """`sizes` holds the change of each parameter that has length one. None on failure."""


def is_dense(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Any) -> Array:
    return matrix if is_dense(matrix) else matrix.toarray()


def stack(parts: list[Any]) -> Any:
    """Vectors or matrices one above the other; sparse if any is."""
    if all(map(is_dense, parts)):
        return np.concatenate(parts)
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")


def scale_rows(factors: Array, matrix: Any) -> Any:
    if is_dense(matrix):
        return factors * matrix if matrix.ndim == 1 else factors[:, None] * matrix
    return matrix.multiply(factors[:, None]).tocsr()


def length(vector: Array) -> float:
    return float(vector @ vector) ** 0.5
