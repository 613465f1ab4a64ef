"""Banded operations along one axis of a grid, on all its lines at once.

Each gathers the points so that the lines lie side by side, padded to whole blocks. The lines are
too few for the compiler's own vector loops, so a block is loaded and stored as one vector.
"""

from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from msid.arrays import Array
from msid.compiled import kernel
from msid.kolmogorov.adi_axes import BLOCK, Grid

# NumPy's scalars, since Numba compiles a kernel again for each of Python's constants.
SECOND, FIRST, TRANSPOSED = (cast(int, np.int64(k)) for k in range(3))
NO, YES = (cast(bool, np.bool_(k)) for k in range(2))
_VECTOR = ir.VectorType(ir.DoubleType(), BLOCK)


class Block(types.Type):
    """Numba's type for BLOCK numbers in a register."""

    def __init__(self) -> None:
        super().__init__("msid.Block")


@register_model(Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: Block) -> None:
        super().__init__(manager, block, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())


def _widened(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    result = ir.Constant(_VECTOR, None)
    for lane in range(BLOCK):
        result = builder.insert_element(result, value, ir.IntType(32)(lane))
    return result


@intrinsic
def _load(typing: Any, array: Any, index: Any) -> Any:
    """The block at a flat index of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return Block()(array, types.int64), generate


@intrinsic
def _store(typing: Any, array: Any, index: Any, block: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, block), generate


@intrinsic
def _fused(typing: Any, total: Any, left: Any, right: Any) -> Any:
    """The block `total + left * right`, of blocks and numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c = (_widened(builder, value) for value in values)
        return builder.fadd(a, builder.fmul(b, c, flags=["contract"]), flags=["contract"])

    return Block()(total, left, right), generate


@kernel
def differentiate(grid: Grid, k: int, which: int, v: Array, out: Array, work: Array) -> None:
    """`out` = the matrix `grid.derivatives[k, which]` applied along axis k; it may be `v`."""
    lines, other = grid.padded[k], work.shape[1]
    for i in range(v.size):
        work[0, grid.slots[k, i]] = v[i]
    for i in range(grid.sizes[k]):
        for line in range(0, lines, BLOCK):
            total = _fused(0.0, 0.0, 0.0)
            for j in range(grid.band[k, i, 0], grid.band[k, i, 1]):
                entry = grid.derivatives[k, which, i, j]
                total = _fused(total, entry, _load(work, np.int64(j) * lines + line))
            _store(work, other + i * lines + line, total)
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
            for line in range(0, lines, BLOCK):
                entry = _fused(-1.0 * (i == j), 1.0 * (i == j), _load(work, 2 * other + own + line))
                entry = _fused(entry, second, _load(work, own + line))
                entry = _fused(entry, first, _load(work, other + own + line))
                _store(lu, row + j * lines + line, entry)
        for j in range(begin, i):
            above = base + grid.rows[k, j] * lines
            for line in range(0, lines, BLOCK):
                at = j * lines + line
                multiple = _fused(0.0, _load(lu, row + at), _load(lu, above + at))
                _store(lu, row + at, multiple)
                for _ in range(j + 1, np.int64(grid.band[k, j, 1])):
                    at += lines
                    _store(
                        lu, row + at, _fused(_load(lu, row + at), multiple, _load(lu, above + at))
                    )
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
        for line in range(0, lines, BLOCK):
            total = _load(work, i * lines + line)
            for j in range(begin, end):
                place = grid.rows[k, j] + i if transposed else grid.rows[k, i] + j
                entry = _load(lu, base + place * lines + line)
                total = _fused(total, entry, _load(work, j * lines + line))
            if down == transposed:
                total = _fused(0.0, total, _load(lu, base + (grid.rows[k, i] + i) * lines + line))
            _store(work, i * lines + line, total)
    for i in range(v.size):
        v[i] = work[0, grid.slots[k, i]]
