"""Steps in time for many moves at once.

A bridge widens with the root of the time from either end, so the steps are even in an angle u with
time = T sin(pi u / 2)^2. When the end at which the grid shrinks to a point is near a wall, they
also shrink geometrically towards it, until the wall is out of sight. No step spans a jump of the
inputs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msid.arrays import Array, Indices
from msid.kolmogorov.scalar import offsets, ragged
from msid.kolmogorov.transitions import Transitions

PARTS = 8
"""Intervals between the nodes of one step of the coarsest mesh, which can be halved twice."""
FINE, MEDIUM, COARSE = 1, 2, 4
"""Intervals in half a step."""


class Steps(NamedTuple):
    nodes: Indices
    """(steps, 3): at the beginning, the middle and the end."""
    first: Indices
    owner: Indices
    halves: Array
    """(steps, 2) lengths."""
    time: Array
    inputs: Array


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes in the order of time, move after move."""

    moves: Transitions
    first: Indices
    piece: Indices
    distance: Array
    """The time to the end of the move, or from its start if `forward`."""
    forward: bool

    @classmethod
    def of(cls, moves: Transitions, counts: Array, grading: Array, forward: bool = False) -> Mesh:
        """About `counts` coarsest steps a move, which shrink by exp(-grading) towards the point."""
        owner, duration, rate = moves.owner, moves.duration, np.maximum(grading, 1e-6)
        clock = np.cumsum(moves.length / duration[owner]) - owner
        clock[moves.first[1:] - 1] = 1.0
        before = np.roll(clock, 1)
        before[moves.first[:-1]] = 0.0
        shares = np.stack([before, clock]).clip(0, 1)
        angles = np.arcsin(np.sqrt(shares if forward else 1 - shares)) * (2 / np.pi)
        begin, end = np.arcsinh(angles * np.sinh(rate[owner])) / rate[owner]
        parts = PARTS * np.ceil(np.abs(end - begin) * counts[owner] - 1e-6).clip(1).astype(np.int64)
        sizes = parts.copy()
        sizes[moves.first[1:] - 1] += 1
        piece, place = ragged(sizes)
        share, move = place / parts[piece], owner[piece]
        u = begin[piece] * (1 - share) + end[piece] * share
        distance = np.sin(np.sinh(rate[move] * u) / np.sinh(rate[move]) * (np.pi / 2)) ** 2
        return cls(moves, offsets(sizes)[moves.first], piece, distance * duration[move], forward)

    @property
    def owner(self) -> Indices:
        return np.repeat(np.arange(len(self.moves)), np.diff(self.first))

    @property
    def elapsed(self) -> Array:
        """The share of its move that has passed at each node."""
        share = self.distance / self.moves.duration[self.owner]
        return share if self.forward else 1 - share

    def take(self, moves: Indices) -> tuple[Mesh, Indices]:
        """The mesh of some moves, and where its nodes are in this one."""
        sizes, part = np.diff(self.first)[moves], self.moves.take(moves)
        move, place = ragged(sizes)
        nodes = self.first[moves][move] + place
        piece = self.piece[nodes] + (part.first[:-1] - self.moves.first[moves])[move]
        return Mesh(part, offsets(sizes), piece, self.distance[nodes], self.forward), nodes

    def steps(self, stride: int) -> Steps:
        counts = (np.diff(self.first) - 1) // (2 * stride)
        owner, place = ragged(counts)
        nodes = (self.first[owner] + 2 * stride * place)[:, None] + stride * np.arange(3)
        moves, piece, distance = self.moves, self.piece[nodes[:, 1]], self.distance[nodes]
        passed = distance[:, 1] if self.forward else moves.duration[owner] - distance[:, 1]
        time = moves.begin[moves.first[owner]] + passed
        inputs = moves.inputs[piece] + moves.slopes[piece] * (time - moves.begin[piece])[:, None]
        return Steps(nodes, offsets(counts), owner, np.abs(np.diff(distance)), time, inputs)
