"""The starting points of a multistart."""

from __future__ import annotations

import numpy as np

from msid.arrays import Array
from msid.models.parameter import ParameterSpace

SPREAD = 10.0
"""Without a range, draws lie up to this factor from the start."""
WIDE = 1e4
"""Bounds that are this many times the start apart only stand for infinity."""


def draw(space: ParameterSpace, start: Array, count: int, seed: int) -> Array:
    """(count, parameters): `start`, then the first points of a scrambled Sobol sequence."""
    from scipy.stats import qmc

    points, free = np.tile(start, (count, 1)), np.flatnonzero(~space.fixed)
    if free.size and count > 1:
        rng = np.random.default_rng(seed)
        if free.size <= qmc.Sobol.MAXDIM:
            cube = qmc.Sobol(free.size, seed=rng).random_base2((count - 2).bit_length())
        else:
            cube = rng.random((count, free.size))
        for column, i in zip(cube[: count - 1].T, free.tolist(), strict=True):
            points[1:, i] = _spread(space, i, start[i], column)
    return points.clip(space.lower, space.upper)


def _spread(space: ParameterSpace, i: int, start: float, u: Array) -> Array:
    """Map the unit interval to the search range, else the bounds, else a range about the start."""
    lower, upper, log = space.lower[i], space.upper[i], space.log[i]
    if not np.isnan(space.search[i, 0]):
        return _between(space.search[i, 0], space.search[i, 1], u, log)
    lower, size = max(lower, 0.0) if log else lower, abs(start) or 1.0
    if log and lower == 0:
        return _between(start / SPREAD, min(start * SPREAD, upper), u, True)
    if upper - lower < WIDE * size or (log and upper < np.inf):
        return _between(lower, upper, u, log)
    for bound, side in ((lower, 1.0), (upper, -1.0)):
        if abs(start - bound) < SPREAD * size:
            distance = abs(start - bound) or size
            return bound + side * _between(distance / SPREAD, distance * SPREAD, u, True)
    if start == 0:
        return _between(-(SPREAD**0.5), SPREAD**0.5, u, False)
    turned = u < 0.25  # a quarter of the draws try the other sign
    u = np.where(turned, 1 - 4 * u, (4 * u - 1) / 3)
    return np.where(turned, -start, start) * _between(1 / SPREAD, SPREAD, u, True)


def _between(low: float, high: float, u: Array, log: bool) -> Array:
    return low * (high / low) ** u if log else low + (high - low) * u
