"""Block-LQ condensing: section 4.5 of Jäger and Kostina, keeping only the thin factors.

In scaled coordinates, with v the parameters' step and w_j that of node j, the linearised matching
conditions of one experiment are

    w_{j+1} = G_j (v, w_j) + h_j.

Let Z be an orthonormal basis of the solutions of the first j conditions with h = 0, and V_j its
rows for (v, w_j). With E = G_j V_j and the QR factors [I; E] = [Q1; Q2] R, the basis for one
condition more is [Z Q1; Q2]. Nothing grows along the way, however unstable the dynamics. The
shortest solution for given gaps h follows in the same pass: if g is h_j plus G_j times the
solution so far, and c = Q2'g, the earlier part moves by -Z Q1 c and the new node is g - Q2 c. A
backward pass applies the later factors to the earlier rows.

This module takes the matrices G_j, which suits small systems; `reduced` does without them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.compiled import inner, kernel


class Moves(NamedTuple):
    """For all experiments, each in coordinates of its own. A basis has a further axis, of q."""

    parameters: Array
    """(experiments, q)"""
    nodes: Array
    """(nodes, states)"""
    outputs: Array
    """(points, outputs)"""


class Condensed(NamedTuple):
    basis: Moves
    close: Callable[[Array], Moves]
    """From the scaled gaps, (nodes, states), to the shortest move that closes them."""


def condense_blocks(ends: Array, outputs: Array, first: Indices, opens: Mask) -> Condensed:
    """From the derivatives in (v, w_j) of each interval's end and of the outputs within it.

    Interval j owns the points from `first[j]` to `first[j + 1] - 1`, and `opens` marks the first
    interval of each experiment, which has no node.
    """
    intervals, n, width = ends.shape
    q = width - n
    factors = np.zeros((intervals, width, q))
    rows = np.zeros((intervals, width, q))
    _factor(ends, opens, factors, rows)
    closes = np.append(opens[1:], True)

    def expand(partial: Array, pushes: Array) -> Moves:
        result = np.zeros((*outputs.shape[:2], pushes.shape[2]))
        _backward(factors, rows, outputs, first, closes, pushes, partial, result)
        return Moves(partial[closes, :q], partial[~opens, q:], result)

    def close(gaps: Array) -> Moves:
        partial, pushes = np.zeros((intervals, width, 1)), np.zeros((intervals, q, 1))
        _forward(ends, factors, rows, opens, gaps, partial, pushes)
        return Moves(*(part[..., 0] for part in expand(partial, pushes)))

    pushes = np.zeros((intervals, q, q))
    pushes[closes] = np.eye(q)
    return Condensed(expand(np.zeros((intervals, width, q)), pushes), close)


@inner
def _add_product(left: Array, right: Array, result: Array) -> None:
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            factor = left[i, k]
            if factor != 0:
                for j in range(right.shape[1]):
                    result[i, j] += factor * right[k, j]


@kernel
def _factor(ends: Array, opens: Mask, factors: Array, rows: Array) -> None:
    """Fill `factors[j]` with [Q1; Q2] and `rows[j]` with V_j, by Givens rotations."""
    intervals, width, q = rows.shape
    n = width - q
    for j in range(intervals):
        if opens[j]:
            for i in range(q):
                rows[j, i, i] = 1.0
        if j + 1 == intervals or opens[j + 1]:
            continue
        image = np.zeros((n, q))
        _add_product(ends[j], rows[j], image)
        work = np.zeros((width, q + width))  # [I; E] beside the identity, which becomes Q'
        for i in range(width):
            work[i, q + i] = 1.0
            for c in range(q):
                work[i, c] = image[i - q, c] if i >= q else 1.0 * (i == c)
        for i in range(q, width):
            for c in range(q):
                size = math.hypot(work[c, c], work[i, c])
                cosine, sine = work[c, c] / size, work[i, c] / size
                for k in range(c, q + i + 1):
                    top, bottom = work[c, k], work[i, k]
                    work[c, k] = cosine * top + sine * bottom
                    work[i, k] = cosine * bottom - sine * top
        for i in range(width):
            for c in range(q):
                factors[j, i, c] = work[c, q + i]
                if i >= q:
                    rows[j + 1, i, c] = work[c, q + i]
        _add_product(rows[j, :q], factors[j, :q], rows[j + 1, :q])


@kernel
def _forward(
    ends: Array,
    factors: Array,
    rows: Array,
    opens: Mask,
    gaps: Array,
    partial: Array,
    pushes: Array,
) -> None:
    """`partial[j]` is (v, w_j) of the solution up to node j; `pushes[j]` is -Q1 c."""
    intervals, width, q = factors.shape
    node = 0
    for j in range(intervals - 1):
        if opens[j + 1]:
            continue
        g = partial[j + 1, q:]
        for i in range(width - q):
            g[i, 0] = gaps[node, i]
        node += 1
        _add_product(ends[j], partial[j], g)
        c = np.zeros((q, 1))
        for i in range(width - q):
            for k in range(q):
                c[k, 0] -= factors[j, q + i, k] * g[i, 0]
        _add_product(factors[j, q:], c, g)
        _add_product(factors[j, :q], c, pushes[j])
        for i in range(q):
            partial[j + 1, i, 0] = partial[j, i, 0]
        _add_product(rows[j, :q], pushes[j], partial[j + 1, :q])


@inner
def _backward(
    factors: Array,
    rows: Array,
    outputs: Array,
    first: Indices,
    closes: Mask,
    pushes: Array,
    partial: Array,
    result: Array,
) -> None:
    """Add to `partial[j]` what the later conditions contribute, and form the outputs' change."""
    q = rows.shape[2]
    for j in range(len(rows) - 1, -1, -1):
        if not closes[j]:
            _add_product(factors[j, :q], pushes[j + 1], pushes[j])
        _add_product(rows[j], pushes[j], partial[j])
        for point in range(first[j], first[j + 1]):
            _add_product(outputs[point], partial[j], result[point])
