"""Least squares on trailing windows, and the search for the longest homogeneous one.

A set of rows [X y] is kept as the triangle of its QR factorisation. Two triangles merge by Givens
rotations, so no row is ever subtracted, nothing is squared, and the estimate at a row depends on
no later row, not even through rounding.

The search is that of Mercurio, Locally time homogeneous time series modeling, section 15.1.1. The
candidates I end at the present row and grow. I is rejected if, for some coefficient and some
subinterval J that shares an end with it,

    |theta_I - theta_J| > sigma (mu sqrt(w_I) + lam sqrt(w_J)),

with w the diagonal of inv(X'X). Two things differ from the chapter. After eight steps the grid's
spacing doubles with every four candidates, which makes the cost O(n log^2 n) instead of O(n^3).
And sigma comes from the last accepted candidate, since a jump within I would inflate its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from msid.arrays import Array, Indices
from msid.compiled import kernel

COLLINEAR = 1e-10


class Estimates(NamedTuple):
    """One row for each row of data; NaN until the window determines the coefficients."""

    coefficients: Array
    stderr: Array
    lengths: Indices


def windowed(rows: Array, length: int) -> Estimates:
    """Least squares on the last `length` rows of [X y], or on all so far where there are fewer."""
    lengths = np.minimum(np.arange(1, len(rows) + 1), length)
    return Estimates(*_solve_all(_windows(rows, length), lengths), lengths)


class Search:
    """Every test of homogeneity at one grid step, made once for all values of `lam` and `mu`."""

    def __init__(self, rows: Array, step: int, lams: Array, mus: Array) -> None:
        levels, ends = [0], [step]
        while ends[-1] < len(rows):
            levels.append(max(0, len(ends) // 4 - 1))
            ends.append(ends[-1] + (step << levels[-1]))
        self._blocks = np.array([_windows(rows, step << k) for k in range(levels[-1] + 1)])
        self._levels, self._ends = np.array(levels), np.array(ends)
        self._chosen, self.forecasts = _search(
            rows, self._blocks, self._levels, self._ends, lams, mus
        )
        """(rows, lams, mus): the accepted candidate, and the row's forecast from the row before."""

    def estimates(self, lam: int, mu: int) -> Estimates:
        chosen = np.ascontiguousarray(self._chosen[:, lam, mu])
        lengths = np.minimum(self._ends[chosen], np.arange(1, len(chosen) + 1))
        triangles = _gather(self._blocks, self._levels, self._ends, chosen)
        return Estimates(*_solve_all(triangles, lengths), lengths)


@kernel
def _absorb(triangle: Array, row: Array, first: int) -> None:
    """Rotate `row`, which is zero before `first` and is used up, into the triangle."""
    for j in range(first, row.size):
        if row[j] != 0.0:
            radius = np.sqrt(triangle[j, j] ** 2 + row[j] ** 2)
            c, s = triangle[j, j] / radius, row[j] / radius
            triangle[j, j] = radius
            for k in range(j + 1, row.size):
                upper = triangle[j, k]
                triangle[j, k] = c * upper + s * row[k]
                row[k] = c * row[k] - s * upper


@kernel
def _merge(triangle: Array, other: Array, work: Array) -> None:
    for i in range(work.size):
        for j in range(i, work.size):
            work[j] = other[i, j]
        _absorb(triangle, work, i)


@kernel
def _windows(rows: Array, length: int) -> Array:
    """Each trailing window is the head of one block of `length` rows and the tail of the last."""
    n, size = rows.shape
    result, work = np.zeros((n, size, size)), np.empty(size)
    for first in range(0, n, length):
        running = np.zeros((size, size))
        for t in range(first, min(first + length, n)):
            _absorb(running, rows[t].copy(), 0)
            _merge(result[t], running, work)
        running = np.zeros((size, size))
        for t in range(min(first + length, n) - 1, first, -1):
            _absorb(running, rows[t].copy(), 0)
            if t + length - 1 < n:
                _merge(result[t + length - 1], running, work)
    return result


@kernel
def _solve(triangle: Array, theta: Array, root_w: Array, work: Array) -> bool:
    """The coefficients and sqrt(w), unless the regressors are collinear in these rows."""
    p = theta.size
    for j in range(p):
        squares = 0.0
        for i in range(j + 1):
            squares += triangle[i, j] ** 2
        if triangle[j, j] ** 2 <= COLLINEAR**2 * squares:
            return False
    for i in range(p):  # work becomes row i of the triangle's inverse
        estimate = squares = 0.0
        for j in range(i, p):
            rest = 1.0 if j == i else 0.0
            for k in range(i, j):
                rest -= work[k] * triangle[k, j]
            work[j] = rest / triangle[j, j]
            estimate += work[j] * triangle[j, p]
            squares += work[j] ** 2
        theta[i], root_w[i] = estimate, np.sqrt(squares)
    return True


@kernel
def _solve_all(triangles: Array, lengths: Indices) -> tuple[Array, Array]:
    n, p = triangles.shape[0], triangles.shape[1] - 1
    theta, stderr, work = np.full((n, p), np.nan), np.full((n, p), np.nan), np.empty(p + 1)
    for t in range(n):
        if _solve(triangles[t], theta[t], stderr[t], work):
            sigma = triangles[t, p, p] / np.sqrt(lengths[t] - p) if lengths[t] > p else np.nan
            for i in range(p):
                stderr[t, i] *= sigma
    return theta, stderr


@kernel
def _gather(blocks: Array, levels: Indices, ends: Indices, chosen: Indices) -> Array:
    result, work = np.zeros(blocks.shape[1:]), np.empty(blocks.shape[2])
    for t in range(chosen.size):
        for k in range(chosen[t] + 1):
            _merge(result[t], blocks[levels[k], t - (ends[k - 1] if k else 0)], work)
    return result


@kernel
def _search(
    rows: Array, blocks: Array, levels: Indices, ends: Indices, lams: Array, mus: Array
) -> tuple[Indices, Array]:
    n, p, count = rows.shape[0], rows.shape[1] - 1, ends.size
    chosen = np.zeros((n, lams.size, mus.size), dtype=np.int64)
    forecasts = np.full((n, lams.size, mus.size), np.nan)
    # Rows below `count` describe the candidates; the last is scratch for their older parts.
    theta, root_w = np.empty((count + 1, p)), np.empty((count + 1, p))
    solved, work = np.zeros(count + 1, dtype=np.bool_), np.empty(p + 1)
    for t in range(n):
        parts = np.zeros((count, p + 1, p + 1))  # part j: the candidate less its newest j blocks
        needed = np.zeros(lams.size)  # the least mu that accepts every candidate so far
        sigma = 0.0
        for k in range(count):
            newest = t - (ends[k - 1] if k else 0)
            if newest < 0:
                break
            for j in range(k + 1):
                _merge(parts[j], blocks[levels[k], newest], work)
            solved[k] = _solve(parts[0], theta[k], root_w[k], work)
            for j in range(2 * k if solved[k] and sigma > 0 else 0):
                other = j if j < k else count
                if j >= k:
                    solved[count] = _solve(parts[j - k + 1], theta[count], root_w[count], work)
                for i in range(p if solved[other] else 0):
                    gap = abs(theta[k, i] - theta[other, i]) / (sigma * root_w[k, i])
                    ratio = root_w[other, i] / root_w[k, i]
                    for a in range(lams.size):
                        needed[a] = max(needed[a], gap - lams[a] * ratio)
            forecast, size = 0.0 if solved[k] and t + 1 < n else np.nan, 0.0
            for i in range(p if t + 1 < n else 0):
                forecast += rows[t + 1, i] * theta[k, i]
            alive = False
            for a in range(lams.size):
                for b in range(mus.size):
                    if needed[a] <= mus[b]:
                        chosen[t, a, b], alive = k, True
                        forecasts[(t + 1) % n, a, b] = forecast
            if not alive:
                break
            length = min(ends[k], t + 1)
            if solved[k] and length > p:
                for i in range(p + 1):
                    size += parts[0, i, p] ** 2
                # An exact fit leaves rounding errors, which are no evidence of a jump.
                sigma = (parts[0, p, p] + 1e-11 * np.sqrt(size) + 1e-150) / np.sqrt(length - p)
    return chosen, forecasts
