"""The whole distribution at the end of a move of one state: means, normal scores and tables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri_exp

from msid.arrays import Array, Indices, Mask
from msid.errors import InputError
from msid.kolmogorov import bridge, forward
from msid.kolmogorov.forward import LADDER, Batch
from msid.kolmogorov.mesh import Mesh, build
from msid.kolmogorov.plan import REACH, allowance
from msid.kolmogorov.rates import BELOW, VOLUME
from msid.kolmogorov.scalar import Scalar
from msid.kolmogorov.transitions import Marginal, Transitions

TOLERANCE = 1e-3
"""In standard deviations, for the quick formulas of a short move."""
MOST_COLUMNS = 2_000_000
Output = Callable[[Array, Indices], Array]
"""Of values of the state, and the moves that they belong to."""


def mean_and_score(
    scalar: Scalar, values: Array, moves: Transitions, short: Mask, output: Output
) -> tuple[Array, Array]:
    """The mean output at each end, and the end's normal score.

    The moves `short` are those that the expansion can do.
    """
    result, done = np.empty((2, len(moves))), short.copy()
    if (quick := np.flatnonzero(short)).size:
        mean, deviation, score, error = bridge.residuals(scalar, values, moves.take(quick))
        left, middle, right = (output(mean + k * 3**0.5 * deviation, quick) for k in (-1, 0, 1))
        bend = (left - 2 * middle + right) / 6
        result[:, quick] = middle + bend, score
        done[quick] = error <= TOLERANCE * np.maximum(np.abs(score), 1)
        done[quick] &= np.abs(bend) <= 0.01 * np.abs(right - left)
    if (rest := np.flatnonzero(~done)).size:
        some, limit = moves.take(rest), allowance(rest.size, 0) / 4
        mesh = build(scalar, values, some, np.full(rest.size, REACH - 4), True, limit)
        beats = np.maximum(mesh.beats, _beats(scalar, values, some, mesh, limit / 125))
        found = np.empty((3, 2, rest.size))
        for k, m in enumerate(LADDER[:3]):
            for part, batch in forward.batches(scalar, values, replace(mesh, beats=beats), some, m):
                found[k][:, part] = _mean_and_score(batch, output(batch.x, rest[part][batch.chain]))
        limits = np.tensordot(forward.weights(np.zeros(1, dtype=np.int64))[0][:, 0], found, 1)
        result[:, rest] = np.where(np.isfinite(limits), limits, found[2])
    return result[0], result[1]


def _beats(scalar: Scalar, values: Array, moves: Transitions, mesh: Mesh, limit: float) -> Array:
    """Enough steps for the distance that the drift carries the distribution."""
    drift, sigma = scalar.at_ends(values, moves, np.hstack([moves.start, moves.start]).T)
    carried = np.fmin(np.max((drift / sigma) ** 2, axis=0) * moves.duration / 2, mesh.cells)
    return np.ceil(np.minimum(carried, limit / mesh.cells)).astype(np.int64)


def _mean_and_score(batch: Batch, outputs: Array) -> tuple[Array, Array]:
    first, chain = batch.first[:-1], batch.chain
    offset = np.arange(batch.x.size) - (first + batch.chains.end)[chain]
    below = np.where(offset == 0, batch.rates[BELOW, batch.last], offset < 0)
    mass = np.exp(batch.spread(np.zeros(first.size)))
    lower = np.add.reduceat(mass * below, first) < 0.5
    # The smaller tail has the relative accuracy of the density at its edge, given the same shift.
    logs = batch.spread(batch.mesh.shift) + np.log(np.where(lower[chain], below, 1 - below))
    top = np.maximum.reduceat(logs, first).clip(-1e300)
    tail = top + np.log(np.add.reduceat(np.exp(logs - top[chain]), first))
    plain = np.log(np.add.reduceat(mass * np.where(lower[chain], below, 1 - below), first))
    tail = np.where(plain > np.log(0.02), plain, tail)
    # On a wall the tail is empty, and half of the node's own probability keeps the score finite.
    tail = np.where(np.isfinite(tail), tail, np.log(mass[offset == 0] / 2))
    mean = np.add.reduceat(np.where(np.isfinite(outputs), mass * outputs, 0.0), first)
    return mean, np.where(lower, 1, -1) * ndtri_exp(tail)


def tables(scalar: Scalar, values: Array, moves: Transitions) -> list[Marginal]:
    """The distributions at the ends of moves whose `end` is their start."""
    mesh = build(scalar, values, moves, np.full(len(moves), REACH + 4), True, allowance(1, 0))
    beats = _beats(scalar, values, moves, mesh, 1e5).clip(16 if scalar.reads_time else 4)
    mesh = replace(mesh, beats=beats, shift=np.zeros(len(moves)))
    found = []
    for i in np.arange(len(moves))[:, None]:
        one = mesh.take(i), moves.take(i)
        columns, steps = forward.work(scalar, *one, 4)
        if columns[0] > MOST_COLUMNS:
            raise InputError(
                "The coefficients change too often within this horizon for a grid of "
                f"{MOST_COLUMNS:,} points. Ask for a nearer time, or use msid.simulate."
            )
        room = min((MOST_COLUMNS / 4 / columns[0]) ** (1 / 2), (3e7 / steps[0]) ** (1 / 3))
        m = 8 if room >= 4 else 4 if room >= 2 else 2
        coarse, fine = (_table(Batch(scalar, values, *one, np.array([k]))) for k in (m, 2 * m))
        found.append(_extrapolated(coarse, fine))
    return found


def _table(batch: Batch) -> Marginal:
    mass, x = np.exp(batch.spread(batch.mesh.shift)), batch.x
    volume, below = batch.rates[np.ix_([VOLUME, BELOW], batch.last)]
    mean = float(mass @ x)
    cumulative = np.cumsum(mass) - mass * (1 - below)
    return Marginal(x, mass / volume, cumulative, mean, float(mass @ (x - mean) ** 2) ** 0.5)


def _extrapolated(coarse: Marginal, fine: Marginal) -> Marginal:
    ratio = np.nan_to_num(fine.density[::2] / coarse.density, nan=1.0).clip(1e-3, 8)
    cumulative = (4 * fine.cumulative[::2] - coarse.cumulative) / 3
    return Marginal(
        coarse.points,
        fine.density[::2] * np.cbrt(ratio),
        np.maximum.accumulate(cumulative).clip(0, 1),
        (4 * fine.mean - coarse.mean) / 3,
        max((4 * fine.deviation - coarse.deviation) / 3, 0.0),
    )
