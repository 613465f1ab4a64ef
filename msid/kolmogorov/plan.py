"""Choosing the grid of each move, so that it can be kept while the parameters change a little."""

from __future__ import annotations

import numpy as np

from msid.arrays import Array, Mask
from msid.kolmogorov import forward
from msid.kolmogorov.forward import LADDER
from msid.kolmogorov.mesh import Follower, Mesh, build, shifted
from msid.kolmogorov.scalar import Scalar
from msid.kolmogorov.transitions import Transitions

TOLERANCE = 3e-4
"""For the estimated error of an ordinary move at level 0; the true error is far smaller."""
REACH = 14.0
"""Minus the log of the share of the paths that a grid may leave out, at level 0."""
WORK = (1.5e5, 1e8, 6e6)
"""The node steps of a solve: what each move may take, what all share, and the most for one."""


def allowance(count: int, level: int) -> float:
    return float(np.clip(WORK[1] / count, WORK[0], WORK[2])) * 3.0**level


class Plan:
    """Grids that are wide and fine enough at `values`, as far as the allowance of work goes."""

    def __init__(
        self, scalar: Scalar, values: Array, moves: Transitions, level: int, limit: float = np.inf
    ) -> None:
        self.scalar = scalar
        limit = min(limit, allowance(len(moves), level))
        mesh, coarsest, self.leak = _widened(scalar, values, moves, level, limit)
        self.rung = np.zeros(len(moves), dtype=np.int64)
        finer = (forward.log_densities(scalar, values, mesh, moves, m) for m in LADDER[1:3])
        found = np.array([coarsest, *finer])
        self.tolerance = TOLERANCE / 8.0**level * (1 + 2 * np.abs(mesh.shift * moves.duration) / 9)
        while True:
            three, differences = forward.weights(self.rung)
            self.error = np.abs(np.sum(differences * found, axis=0))
            m = LADDER[np.minimum(self.rung + 3, LADDER.size - 1)]
            columns, steps = forward.work(scalar, mesh, moves, m)
            room = (self.rung + 3 < LADDER.size) & (steps <= limit) & (columns <= limit / 10)
            again = np.flatnonzero(room & ((self.error > self.tolerance) | (self.rung < level)))
            if not again.size:
                break
            some = mesh.take(again), moves.take(again), m[again]
            found[:, again] = [*found[1:, again], forward.log_densities(scalar, values, *some)]
            self.rung[again] += 1
        self.log_density = np.sum(three * found, axis=0)
        # With too few steps the series has not set in, and its terms understate the error.
        self.error *= np.clip(2 * mesh.size / (mesh.beats * LADDER[self.rung] ** 2), 1, 10)
        self.error = np.nan_to_num(self.error + self.leak, nan=np.inf, posinf=np.inf)
        self.mesh, self._follow = mesh, Follower(scalar, mesh, moves)
        self._ends = np.hstack([moves.start, moves.end]).T
        self._coefficients = self._sample(values, moves)

    def _sample(self, values: Array, moves: Transitions) -> Array:
        """The drift and the volatility at both ends, in units of the move's duration."""
        found = self.scalar.at_ends(values, moves, self._ends)
        return found * np.array([moves.duration, moves.duration**0.5])[:, None]

    def suits(self, values: Array, moves: Transitions) -> Mask:
        """The moves whose coefficients and ends are still much as they were."""
        (drift, sigma), (old_drift, old_sigma) = self._sample(values, moves), self._coefficients
        slack = old_sigma.max(axis=0)
        near = np.abs(np.hstack([moves.start, moves.end]).T - self._ends) <= 2 * slack
        near &= np.abs(drift - old_drift) <= slack + 0.3 * np.abs(old_drift)
        near &= (sigma <= 1.15 * old_sigma) & (sigma >= 0.7 * old_sigma)
        return near.all(axis=0)

    def rows(self, values: Array, moves: Transitions, derivatives: bool) -> tuple[Array, Mask]:
        """The rows of `Law.rows`, and the moves for which they can be trusted."""
        sound = self.suits(values, moves)
        if not sound.any():
            return np.full((3 + values.size if derivatives else 1, len(moves)), np.nan), sound
        mesh, unsuited, pull_back = self._follow(values, moves)
        rows, error, by_node = forward.extrapolated(
            self.scalar, values, mesh, moves, self.rung, derivatives
        )
        if derivatives:
            pull_back(by_node, rows)
        return rows, sound & ~unsuited & (error <= 5 * np.maximum(self.tolerance, self.error))


def _widened(
    scalar: Scalar, values: Array, moves: Transitions, level: int, limit: float
) -> tuple[Mesh, Array, Array]:
    """A mesh whose open sides do not matter, its coarsest log densities, and what is left of the
    difference between sides that absorb and sides that reflect."""
    reach, duration = np.full(len(moves), REACH + 4.0 * level), moves.duration
    found, leak, shift = (np.zeros(len(moves)) for _ in range(3))
    unsettled = np.arange(len(moves))
    for attempt in range(6):
        mesh = build(scalar, values, moves, reach, False, limit)
        some = mesh.take(unsettled), moves.take(unsettled)
        for part, batch in forward.batches(scalar, values, *some, LADDER[0]):
            chosen = unsettled[part]
            shift[chosen], found[chosen] = _saddle(batch, duration[chosen])
            reflected = batch.run(shift[chosen], np.zeros_like(batch.sinks))[0]
            leak[chosen] = np.abs(reflected - found[chosen]) / 2
        room = (mesh.cells * mesh.beats * 125 < limit / 2) & np.isfinite(
            mesh.nodes[mesh.first[:-1]]
        )
        unsettled = unsettled[room[unsettled] & ~(leak[unsettled] <= 2e-5 / 8.0**level)]
        if not unsettled.size:
            break
        reach[unsettled] *= 1.4 + 0.4 * attempt
    return shifted(mesh, shift, duration), found, leak


def _saddle(batch: forward.Batch, duration: Array) -> tuple[Array, Array]:
    """The shifts that equal the slopes of the log densities in time, and those log densities."""
    shift, gain = batch.mesh.shift, np.ones(duration.size)
    found, miss = batch.outgrowing(shift, duration)
    for _ in range(8):
        new = shifted(batch.mesh, shift + gain * miss, duration).shift
        wanted = ((new - shift) * duration) ** 2 > 0.05 * batch.mesh.beats
        if not wanted.any():
            break
        tried, next_miss = batch.outgrowing(np.where(wanted, new, shift), duration)
        taken = wanted & np.isfinite(tried + next_miss)
        secant = ((new - shift) / (miss - next_miss)).clip(0.2 * gain, 30 * gain)
        gain = np.where(taken, secant, np.where(wanted, gain / 4, gain))
        shift, found, miss = np.where(taken, [new, tried, next_miss], [shift, found, miss])
    return shift, found
