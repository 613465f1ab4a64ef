"""The coarsest grids of many moves, and how their nodes follow the ends and the kinks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.compiled import kernel
from msid.kolmogorov import timing
from msid.kolmogorov.march import PLAIN, WALL, Terrain, features, lay_out
from msid.kolmogorov.scalar import Scalar, Symbols, offsets, ragged
from msid.kolmogorov.transitions import Transitions

GLANCES = (0.5 + 0.618034 * np.arange(21)) % 1
"""The shares of a move at which changing coefficients are looked at; any first few are spread."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """The nodes of all moves, end to end. A move that failed has two nodes of NaN."""

    nodes: Array
    kinds: Indices
    first: Indices
    """(moves + 1,)"""
    start: Indices
    """The place of the start among the move's own nodes."""
    end: Indices
    beats: Indices
    """With m cells in each cell here, a move takes about `beats * m**2` steps."""
    shift: Array
    """The rate of growth that is factored out."""
    size: Array
    """The squared length of the move, in standard deviations."""
    swings: Array
    """As `timing.swings`."""
    poles: tuple[float, ...]

    @property
    def cells(self) -> Indices:
        return np.diff(self.first) - 1

    @property
    def outer(self) -> Indices:
        """(moves, 2) the first and the last node of each."""
        return np.column_stack([self.first[:-1], self.first[1:] - 1])

    def lag(self, m: Indices, duration: Array) -> Array:
        """The factor by which the tail of a walk on this lattice grows slower than a Gaussian's."""
        jumps = np.maximum(np.abs(self.end - self.start), 1) * m
        return 2 / (1 + np.hypot(1, 2 * np.maximum(self.shift, 0) * duration / jumps))

    def take(self, moves: Indices) -> Mesh:
        counts = np.diff(self.first)[moves]
        move, place = ragged(counts)
        nodes = self.first[moves][move] + place
        each = ("start", "end", "beats", "shift", "size", "swings")
        own = {name: getattr(self, name)[moves] for name in each}
        return replace(
            self, nodes=self.nodes[nodes], kinds=self.kinds[nodes], first=offsets(counts), **own
        )


def _singularity(s: Symbols) -> list[ca.SX]:
    sigma = s.volatility
    return [ca.fabs(ca.jacobian(sigma, s.x) / sigma) + ca.fabs(2 * s.drift / sigma**2)]


def build(
    scalar: Scalar, values: Array, moves: Transitions, reach: Array, whole: bool, work: float
) -> Mesh:
    """Grids that leave out a share exp(-reach) of the paths, at about `work` node steps each."""
    swings, pieces = timing.swings(scalar, values, moves), np.diff(moves.first)
    steady = (pieces == 1) & ~scalar.changing(moves)[moves.first[:-1]]
    glances = np.where(steady, 1, np.where((swings > 1.5) | (pieces > 1), GLANCES.size, 5))
    time, inputs = timing.clock(moves, GLANCES[: glances.max()])
    clock = np.concatenate([time[..., None], inputs], axis=2)
    walls = np.array([[scalar.lower, scalar.upper], [0.0, 0.0]])
    for side in np.flatnonzero(np.isfinite(walls[0])):
        near = 1e-7 * np.median(moves.start[:, 0] - walls[0, side])
        x, when = np.full(len(moves), walls[0, side] + near), (clock[:, 0, 0], clock[:, 0, 1:])
        strength = scalar.sample(_singularity, values, x, when) * abs(near)
        walls[1, side] = near != 0 and not np.all(strength < 0.01)
    # The density of a huge move gains far more from cells than from steps.
    capacity = int(max(0.25 * work**0.5 if whole else work / 1000, 150))
    terrain = Terrain(scalar.formula(features), values.copy(), walls, whole, capacity)
    table = np.column_stack([moves.start, moves.end, moves.duration, reach])
    nodes, kinds, places, figures = _lay_out_all(terrain, clock, glances, table)
    counts, start, end = places
    size, shift = figures
    beats = 1.5 + 0.7 * np.maximum(size, -shift * table[:, 2])
    beats = np.minimum(np.ceil(beats), work / 125 / counts).clip(2).astype(np.int64)
    poles = tuple(walls[0, walls[1] > 0].tolist())
    mesh = Mesh(nodes, kinds, offsets(counts), start, end, beats, shift, size, swings, poles)
    return shifted(mesh, shift, table[:, 2])


def shifted(mesh: Mesh, shift: Array, duration: Array) -> Mesh:
    """With another shift, as far as it keeps the diagonal of the coarsest step above a half."""
    shift = np.where(np.isfinite(shift), shift, mesh.shift)
    return replace(mesh, shift=np.maximum(shift, -4.5 * mesh.beats / duration))


@kernel
def _lay_out_all(
    terrain: Terrain, clock: Array, glances: Indices, table: Array
) -> tuple[Array, Indices, Indices, Array]:
    places, figures = np.empty((3, len(table)), np.int64), np.empty((2, len(table)))
    nodes, kinds, used = np.empty(0), np.empty(0, np.int64), 0
    for i in range(len(table)):
        stop = used + terrain.capacity
        if stop > nodes.size:
            nodes = np.concatenate((nodes, np.empty(stop)))
            kinds = np.concatenate((kinds, np.empty(stop, np.int64)))
        count, places[1, i], places[2, i], figures[0, i], figures[1, i] = lay_out(
            terrain, clock[i, : glances[i]], table[i], nodes[used:stop], kinds[used:stop]
        )
        if not count:
            count = 2
            nodes[used : used + 2], kinds[used : used + 2] = np.nan, WALL
        places[0, i] = count
        used += count
    return nodes[:used].copy(), kinds[:used].copy(), places, figures


def _levels(s: Symbols) -> list[ca.SX]:
    """Each level with its derivatives in the state and the parameters."""
    return [ca.vec(ca.horzcat(s.levels, ca.jacobian(s.levels, ca.vertcat(s.x, s.p))).T)]


class Follower:
    """Moves the nodes of a mesh with its anchors: the starts, the ends, the kinks and the walls.

    A node between two anchors keeps its share of the way. One beyond the last follows that anchor,
    in proportion to its distance from the wall if there is one.
    """

    def __init__(self, scalar: Scalar, mesh: Mesh, moves: Transitions) -> None:
        self.scalar, self.mesh = scalar, mesh
        self.starts, self.ends = mesh.first[:-1] + mesh.start, mesh.first[:-1] + mesh.end
        self.owner = np.repeat(np.arange(len(moves)), mesh.cells + 1)
        self.kinks = np.flatnonzero(mesh.kinds > PLAIN)
        self.planned = moves.start[:, 0], moves.end[:, 0]
        if self.kinks.size:
            time, inputs = timing.clock(moves.take(self.owner[self.kinks]), GLANCES[:1])
            self.when = time[:, 0], inputs[:, 0]
        anchored = (mesh.kinds > PLAIN) | (mesh.kinds == WALL)
        anchored[self.starts] = anchored[self.ends] = True
        x, each = mesh.nodes, np.arange(mesh.nodes.size)
        below = np.maximum.accumulate(np.where(anchored, each, -1))
        above = np.minimum.accumulate(np.where(anchored, each, x.size)[::-1])[::-1]
        lowest, highest = below < mesh.first[self.owner], above >= mesh.first[self.owner + 1]
        self.below, self.above = np.where(lowest, above, below), np.where(highest, below, above)
        low = np.where(lowest, scalar.lower, x[self.below])
        high = np.where(highest, scalar.upper, x[self.above])
        share = np.where(high > low, (x - low) / (high - low), 0.0)
        share = np.where(np.isinf(low), 1.0, share)
        self.weights = (1 - share) * ~lowest, share * ~highest

    def __call__(
        self, values: Array, moves: Transitions
    ) -> tuple[Mesh, Mask, Callable[[Array, Array], None]]:
        """The moved mesh, the moves that it no longer suits, and the function that adds the effect
        of derivatives in the nodes to the rows of `Law.rows`."""
        mesh, moved = self.mesh, np.zeros(self.mesh.nodes.size)
        moved[self.ends] = moves.end[:, 0] - self.planned[1]
        moved[self.starts] = moves.start[:, 0] - self.planned[0]
        slopes = np.zeros((0, values.size))
        if self.kinks.size:
            x, each = mesh.nodes[self.kinks], np.arange(self.kinks.size)
            for _ in range(4):
                found = self.scalar.sample(_levels, values, x, self.when)
                found = found.reshape(-1, 2 + values.size, x.size)[mesh.kinds[self.kinks], :, each]
                slope = np.where(found[:, 1] == 0, np.inf, found[:, 1])
                x = x - found[:, 0] / slope
            moved[self.kinks], slopes = x - mesh.nodes[self.kinks], -found[:, 2:] / slope[:, None]
        x = mesh.nodes + self.weights[0] * moved[self.below] + self.weights[1] * moved[self.above]
        stretch = np.diff(x) / np.diff(mesh.nodes)
        warped = ~((stretch > 0.01) & (stretch < 1.5)) & (np.diff(self.owner) == 0)
        unsuited = np.bincount(self.owner[1:][warped], minlength=len(moves)) > 0
        merged = mesh.start == mesh.end
        unsuited |= merged & (moves.end != moves.start)[:, 0] & (moved[self.starts] != 0)
        for anchors in (self.starts, self.ends):
            unsuited |= (mesh.kinds[anchors] == WALL) & (moved[anchors] != 0)

        def pull_back(by_node: Array, rows: Array) -> None:
            by_anchor = np.bincount(self.below, self.weights[0] * by_node, x.size)
            by_anchor += np.bincount(self.above, self.weights[1] * by_node, x.size)
            rows[1] += by_anchor[self.starts]
            rows[2] += by_anchor[self.ends] * ~merged
            np.add.at(rows[3:].T, self.owner[self.kinks], by_anchor[self.kinks, None] * slopes)

        return replace(mesh, nodes=x), unsuited, pull_back
