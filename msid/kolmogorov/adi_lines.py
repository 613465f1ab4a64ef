"""Banded operations along one axis of a grid, on all its lines at once.

Each gathers the points so that the lines lie side by side, padded to whole packs.
"""

from typing import Any, cast

import numpy as np
from numba.extending import intrinsic

from msid.arrays import Array
from msid.compiled import kernel
from msid.kolmogorov.adi_axes import Grid
from msid.kolmogorov.packs import WIDTH, filled, get, plus, put

# NumPy's scalars, since Numba compiles a kernel again for each of Python's constants.
SECOND, FIRST, TRANSPOSED = (cast(int, np.int64(k)) for k in range(3))
NO, YES = (cast(bool, np.bool_(k)) for k in range(2))


@intrinsic
def _product(typing: Any, total: Any, left: Any, right: Any) -> Any:
    """total + left * right, all of them packs."""

    def generate(context: Any, builder: Any, signature: Any, packs: Any) -> Any:
        return builder.fadd(
            packs[0], builder.fmul(*packs[1:], flags=["contract"]), flags=["contract"]
        )

    return total(total, left, right), generate


@kernel
def differentiate(grid: Grid, k: int, which: int, v: Array, out: Array, work: Array) -> None:
    """`out` = the matrix `grid.derivatives[k, which]` applied along axis k; it may be `v`."""
    lines, other = grid.padded[k], work.shape[1]
    for i in range(v.size):
        work[0, grid.slots[k, i]] = v[i]
    for i in range(grid.sizes[k]):
        for line in range(0, lines, WIDTH):
            total = filled(0.0)
            for j in range(grid.band[k, i, 0], grid.band[k, i, 1]):
                entry = grid.derivatives[k, which, i, j]
                total = plus(total, entry, get(work, np.int64(j) * lines + line))
            put(work, other + i * lines + line, total)
    for i in range(v.size):
        out[i] = work[1, grid.slots[k, i]]


@kernel
def factor(grid: Grid, k: int, theta: float, terms: Array, lu: Array, work: Array) -> None:
    """Factor I - theta F_k into `lu[k]`: the negatives of the entries of L and U, with the
    reciprocals of the pivots on the diagonal. Entry (i, j) has the place `grid.rows[k, i] + j`."""
    d, lines, other, base = grid.sizes.size, grid.padded[k], work.shape[1], k * lu.shape[1]
    work.fill(0.0)
    for i in range(terms.shape[1]):
        slot = grid.slots[k, i]
        work[0, slot], work[1, slot] = theta * terms[k, i], theta * terms[d + k, i]
        work[2, slot] = theta * terms[terms.shape[0] - 2 - d + k, i]
    for i in range(grid.sizes[k]):
        row, own = base + grid.rows[k, i] * lines, i * lines
        begin, end = np.int64(grid.band[k, i, 0]), np.int64(grid.band[k, i, 1])
        for j in range(begin, end):
            second, first = grid.derivatives[k, SECOND, i, j], grid.derivatives[k, FIRST, i, j]
            for line in range(0, lines, WIDTH):
                entry = plus(
                    filled(-1.0 * (i == j)), 1.0 * (i == j), get(work, 2 * other + own + line)
                )
                entry = plus(entry, second, get(work, own + line))
                entry = plus(entry, first, get(work, other + own + line))
                put(lu, row + j * lines + line, entry)
        for j in range(begin, i):
            above = base + grid.rows[k, j] * lines
            for line in range(0, lines, WIDTH):
                at = j * lines + line
                multiple = _product(filled(0.0), get(lu, row + at), get(lu, above + at))
                put(lu, row + at, multiple)
                for _ in range(j + 1, np.int64(grid.band[k, j, 1])):
                    at += lines
                    put(lu, row + at, _product(get(lu, row + at), multiple, get(lu, above + at)))
        pivots = np.uint64(row - base + own)
        for line in range(np.uint64(lines)):
            lu[k, pivots + line] = -1 / lu[k, pivots + line]


@kernel
def solve(grid: Grid, k: int, transposed: bool, lu: Array, v: Array, work: Array) -> None:
    """Solve with the factors of axis k, or with their transpose, in place."""
    n, lines, base = grid.sizes[k], grid.padded[k], k * lu.shape[1]
    for i in range(v.size):
        work[0, grid.slots[k, i]] = v[i]
    for turn in range(2 * n):
        down = turn < n
        i = turn if down else 2 * n - 1 - turn
        begin = np.int64(grid.band[k, i, 0]) if down else i + 1
        end = i if down else np.int64(grid.band[k, i, 1])
        for line in range(0, lines, WIDTH):
            total = get(work, i * lines + line)
            for j in range(begin, end):
                place = grid.rows[k, j] + i if transposed else grid.rows[k, i] + j
                entry = get(lu, base + place * lines + line)
                total = _product(total, entry, get(work, j * lines + line))
            if down == transposed:
                total = _product(
                    filled(0.0), total, get(lu, base + (grid.rows[k, i] + i) * lines + line)
                )
            put(work, i * lines + line, total)
    for i in range(v.size):
        v[i] = work[0, grid.slots[k, i]]
