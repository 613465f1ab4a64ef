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

    def expectation(self, values: Array) -> float:
        """The mean of a function, from its values at the points."""
        terms = np.diff(self.cumulative) * (values[1:] + values[:-1]) / 2
        known = np.isfinite(terms)
        return float(terms[known].sum() / np.diff(self.cumulative)[known].sum())

    def quantiles(self, levels: Array) -> Array:
        """Interpolated in the normal score, in which a tail is nearly straight."""
        from scipy.special import ndtri

        inside = (self.cumulative > 0) & (self.cumulative < 1)
        tails = np.interp(levels, self.cumulative, self.points)
        if not inside.any():
            return tails
        scores = ndtri(self.cumulative[inside])
        found = np.interp(ndtri(levels), scores, self.points[inside], np.nan, np.nan)
        return np.where(np.isnan(found), tails, found)

    def scaled(self, origin: float, unit: float) -> Marginal:
        """That of `origin + unit * x`, for a positive unit."""
        moments = origin + unit * self.mean, unit * self.deviation
        return Marginal(origin + unit * self.points, self.density / unit, self.cumulative, *moments)


class Density(Protocol):
    """Transition densities of one model on fixed moves: `Engine(model, transitions, level=0)`.

    `values` holds all the parameters, fixed ones too, in the order of tracing. Level 0 is the
    default accuracy, each level above it has a finer and wider grid, and level -1 is a cheap
    approximation. A move that cannot be evaluated at `values` gives NaN, which rejects the step.
    An engine must pickle.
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

    def frozen(self, values: Array) -> Density:
        """An engine that keeps the grids of `values`, and so is smooth near them."""

    def covers(self, values: Array) -> bool:
        """Whether the grids of a frozen engine all serve at `values`."""

    def doubts(self, values: Array) -> list[str]:
        """Warnings about moves that the largest grid does not resolve."""
