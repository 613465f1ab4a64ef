"""How the coefficients of a single state change within its moves: glances, swings and jumps."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from msid.arrays import Array, Indices
from msid.kolmogorov.scalar import Scalar, Symbols, coefficients
from msid.kolmogorov.transitions import Transitions


def clock(moves: Transitions, shares: Array) -> tuple[Array, Array]:
    """The times (moves, shares) and the inputs when these shares of each move have passed."""
    first, elapsed = moves.first[:-1, None], moves.duration[:, None] * shares
    passed = np.cumsum(moves.length) - moves.length
    piece = np.searchsorted(passed, passed[first] + elapsed, "right") - 1
    piece = piece.clip(first, moves.first[1:, None] - 1)
    time = moves.begin[first] + elapsed
    return time, moves.inputs[piece] + moves.slopes[piece] * (time - moves.begin[piece])[..., None]


def _shares(rows: int) -> Array:
    """Ascending within (0, 1), and uneven, so that no period hides between them."""
    k = np.arange(np.clip(50_000 // rows, 8, 16_384))
    return (k + 0.05 + 0.9 * (k**2 * 0.618034 % 1)) / k.size


def swings(scalar: Scalar, values: Array, moves: Transitions) -> Array:
    """How often the coefficients at each start run through their range; 2 for each period."""
    if not scalar.reads_time:
        return np.zeros(len(moves))
    when = clock(moves, _shares(len(moves)))
    found = scalar.sample(coefficients, values, np.broadcast_to(moves.start, when[0].shape), when)
    extent = np.ptp(found, axis=2) + 1e-9 * np.abs(found).max(axis=2)
    return np.nan_to_num(np.abs(np.diff(found)).sum(axis=2) / extent).max(axis=0)


def _switches(s: Symbols) -> list[ca.SX]:
    fixed = [
        a
        for a in s.levels.nz
        if ca.depends_on(a, s.t) and not ca.depends_on(a, ca.vertcat(s.x, s.p))
    ]
    return [ca.SX(1), *(level > 0 for level in fixed)]


def cut(scalar: Scalar, values: Array, moves: Transitions) -> Transitions:
    """The moves with a new piece from each fixed time at which a coefficient jumps or bends."""
    if not scalar.reads_time or scalar.formula(_switches).outputs.size == 1:
        return moves

    def modes(pieces: Indices, elapsed: Array) -> Array:
        inputs = moves.inputs[pieces] + moves.slopes[pieces] * elapsed[..., None]
        return scalar.sample(_switches, values, elapsed, (moves.begin[pieces] + elapsed, inputs))

    each = np.arange(moves.length.size)
    elapsed = moves.length[:, None] * np.concatenate([[1e-7], _shares(each.size), [1 - 1e-7]])
    found = modes(each[:, None], elapsed)
    level, piece, place = np.nonzero(np.diff(found))
    if not piece.size:
        return moves
    before, after = elapsed[piece, place], elapsed[piece, place + 1]
    for _ in range(36):
        middle = (before + after) / 2
        same = modes(piece, middle)[level, np.arange(piece.size)] == found[level, piece, place]
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    piece, elapsed = np.unique([np.append(each, piece), np.append(0.0 * each, after)], axis=1)
    piece = piece.astype(np.int64)
    stop = np.where(np.diff(piece, append=-1) == 0, np.roll(elapsed, -1), moves.length[piece])
    return replace(
        moves,
        first=np.searchsorted(piece, moves.first),
        begin=moves.begin[piece] + elapsed,
        length=stop - elapsed,
        inputs=moves.inputs[piece] + moves.slopes[piece] * elapsed[:, None],
        slopes=moves.slopes[piece],
    )
