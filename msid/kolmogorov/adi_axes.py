"""Rules for one axis, and the tensor grids that are made of them.

Nodes are in standard deviations of the bridge. Gauss-Hermite collocation needs the fewest where
the unknown is close to a polynomial. Lobatto elements keep errors local and have a node on each
end, which a wall needs; their second derivative is the weak one, with no flux through the ends.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, legendre
from numpy.typing import NDArray

from msid.arrays import Array, Indices
from msid.kolmogorov.packs import WIDTH

DEGREE = 6


@dataclass(frozen=True)
class Axis:
    size: int
    reach: float = 0.0
    """Elements span this far to each side. Zero stands for Gauss-Hermite nodes."""


class Rule(NamedTuple):
    nodes: Array
    weights: Array
    """Of a plain integral."""
    first: Array
    second: Array
    band: Indices
    """(nodes, 2): the columns that each row of the two derivatives begins and ends at."""


class Grid(NamedTuple):
    """Points are in C order; the tables of the axes are padded to the longest."""

    sizes: Indices
    derivatives: Array
    """(axes, 4, nodes, nodes): the second, the first, and their transposes."""
    band: NDArray[np.uint32]
    rows: Indices
    """(axes, nodes): with the band stored row after row, where each row's column 0 would be."""
    padded: Indices
    """(axes,): the number of lines along each, rounded up to whole packs."""
    slots: NDArray[np.uint32]
    """(axes, points): the point's node times `padded`, plus its line."""
    places: Array
    """(3 * axes, points): the coordinates; then 1 / weight on the two faces of elements."""
    weights: Array


@cache
def rule(axis: Axis) -> Rule:
    n = axis.size
    if not axis.reach:
        nodes, weights = hermite_e.hermegauss(n)
        first = _differentiation(nodes)
        band = np.tile([0, n], (n, 1))
        return Rule(nodes, weights * np.exp(nodes**2 / 2), first, first @ first, band)
    top = legendre.Legendre.basis(DEGREE)
    unit = np.concatenate([[-1.0], top.deriv().roots().real, [1.0]])
    half = axis.reach * DEGREE / (n - 1)
    mass = 2 * half / (DEGREE * (DEGREE + 1) * top(unit) ** 2)
    slope = _differentiation(unit) / half
    nodes, weights, first, second = np.zeros(n), np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
    for element, begin in enumerate(range(0, n - 1, DEGREE)):
        own = slice(begin, begin + DEGREE + 1)
        nodes[own] = (unit + 2 * element + 1) * half - axis.reach
        weights[own] += mass
        first[own, own] += mass[:, None] * slope
        second[own, own] -= slope.T @ (mass[:, None] * slope)
    rows = np.arange(n)
    band = np.stack([(rows - 1) // DEGREE * DEGREE, (rows // DEGREE + 1) * DEGREE + 1], axis=1)
    return Rule(
        nodes, weights, first / weights[:, None], second / weights[:, None], band.clip(0, n)
    )


def interpolation(axis: Axis, at: Array) -> Array:
    """(*at.shape, nodes): the weights of the nodes' values at the given places."""
    nodes = rule(axis).nodes
    count, begin = axis.size, np.zeros(at.shape, dtype=np.int64)
    if axis.reach:
        count = DEGREE + 1
        begin = DEGREE * np.searchsorted(nodes[DEGREE:-1:DEGREE], at)
    columns = begin[..., None] + np.arange(count)
    near = nodes[columns]
    local = np.ones(near.shape)
    for k in range(count):
        others = np.arange(count) != k
        node = near[..., [k]]
        local[..., others] *= (at[..., None] - node) / (near[..., others] - node)
    result = np.zeros((*at.shape, axis.size))
    np.put_along_axis(result, columns, local, axis=-1)
    return result


@lru_cache(maxsize=32)
def grid(axes: tuple[Axis, ...]) -> Grid:
    sizes = np.array([axis.size for axis in axes])
    d, longest = len(axes), sizes.max()
    derivatives = np.zeros((d, 4, longest, longest))
    band = np.zeros((d, longest, 2), dtype=np.uint32)
    index = np.indices(tuple(sizes)).reshape(d, -1)
    places, weights = np.zeros((3, *index.shape)), np.ones(index.shape[1])
    for k, (axis, i) in enumerate(zip(axes, index, strict=True)):
        r, n = rule(axis), axis.size
        derivatives[k, :, :n, :n] = r.second, r.first, r.second.T, r.first.T
        band[k, :n] = r.band
        places[:, k] = r.nodes[i], (i == 0) / r.weights[0], (i == n - 1) / r.weights[-1]
        places[1:, k] *= bool(axis.reach)
        weights *= r.weights[i]
    lines = (len(weights) // sizes)[:, None]
    padded = -(-lines // WIDTH) * WIDTH
    line = np.argsort(np.argsort(index, axis=1, kind="stable"), axis=1) % lines
    slots = (index * padded + line).astype(np.uint32)
    rows = np.cumsum(band[..., 1] - band[..., 0], axis=1, dtype=np.int64) - band[..., 1]
    return Grid(
        sizes, derivatives, band, rows, padded[:, 0], slots, places.reshape(3 * d, -1), weights
    )


def _differentiation(nodes: Array) -> Array:
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    products = gaps.prod(axis=1)
    matrix = products[:, None] / products / gaps
    return matrix - np.diag(matrix.sum(axis=1))
