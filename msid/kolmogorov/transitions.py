"""Moves between observations, and what a likelihood asks of a solver for their densities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from msid.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Transitions:
    """Moves of the state, each over one or more consecutive pieces of time.

    On a piece the inputs are `inputs + slopes * (t - begin)`. A move has several pieces where
    the inputs change at a row with no observation.
    """

    start: Array
    """(moves, states)"""
    end: Array
    """(moves, states)"""
    first: Indices
    """(moves + 1,). Move i owns the pieces `first[i]` to `first[i + 1] - 1`."""
    begin: Array
    """(pieces,) times."""
    length: Array
    """(pieces,) positive."""
    inputs: Array
    """(pieces, inputs)"""
    slopes: Array
    """(pieces, inputs)"""

    def __len__(self) -> int:
        return len(self.start)

    @property
    def duration(self) -> Array:
        return np.add.reduceat(self.length, self.first[:-1])

    @property
    def owner(self) -> Indices:
        """(pieces,) the move of each piece."""
        return np.repeat(np.arange(len(self)), np.diff(self.first))

    def take(self, moves: Indices) -> Transitions:
        """The given moves, which may repeat."""
        counts = np.diff(self.first)[moves]
        first = np.concatenate([[0], np.cumsum(counts)])
        pieces = np.repeat(self.first[moves] - first[:-1], counts) + np.arange(first[-1])
        timing = (self.begin, self.length, self.inputs, self.slopes)
        return Transitions(self.start[moves], self.end[moves], first, *(a[pieces] for a in timing))


@dataclass(frozen=True, eq=False)
class Marginal:
    """The distribution of one state at the end of one move, as a table."""

    points: Array
    """Ascending, and close enough for linear interpolation."""
    density: Array
    cumulative: Array
    mean: float
    deviation: float


class Density(Protocol):
    """Transition densities of one model on fixed moves: `Engine(model, transitions, level=0)`.

    `values` holds all the parameters, fixed ones too, in the order of tracing. Level 0 is the
    default accuracy, and each level above it has a finer and wider grid. A move that cannot be
    evaluated at `values` gives NaN, which rejects the step. An engine must pickle.
    """

    def log_density(self, values: Array) -> Array:
        """(moves,) the log density of each end, given its start."""

    def scores(self, values: Array) -> tuple[Array, Array]:
        """The log densities and their derivatives, (moves, parameters)."""

    def residuals(self, values: Array) -> tuple[Array, Array]:
        """The conditional means of the ends and their normal scores, both (moves, states).

        A normal score is the standard normal quantile of the conditional distribution function at
        the end: for state k, given the start and the ends of the states before k (Rosenblatt).
        """

    def marginals(self, values: Array) -> list[list[Marginal]]:
        """For each move and state, the distribution at the end; `end` is not read."""

    def describe(self, values: Array) -> str:
        """A phrase for the summary that names the scheme and the size of its grid."""
