"""From the rows of experiments to the moves between their observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.data.clock import is_dated, show
from msid.data.experiment import Experiment
from msid.kolmogorov.transitions import Transitions


class Readings(NamedTuple):
    """Complete observations, with the time and the inputs of their rows."""

    values: Array
    times: Array
    inputs: Array


@dataclass(frozen=True, eq=False)
class Sample:
    """The terms of a likelihood that share their parameters.

    `moves` runs between the outputs as measured, from reading `origins[i]` to `targets[i]`. For a
    stationary density the two are the same reading.
    """

    readings: Readings
    series: Indices
    """(readings,) the experiment of each."""
    rows: Indices
    """(readings,) the row of each in its experiment."""
    origins: Indices
    targets: Indices
    moves: Transitions

    @classmethod
    def of(
        cls, experiments: dict[int, Experiment], columns: Sequence[int], stationary: bool
    ) -> Sample:
        """`experiments` is keyed by position, and `columns` are the outputs that are used."""
        ones = experiments.values()
        values = np.concatenate([one.values[:, columns] for one in ones])
        times = np.concatenate([one.times for one in ones])
        inputs = np.concatenate([one.inputs for one in ones])
        counts = [len(one.times) for one in ones]
        seen = np.flatnonzero(~np.isnan(values).any(axis=1))
        series = np.repeat(list(experiments), counts)[seen]
        rows = np.concatenate([np.arange(count) for count in counts])[seen]
        readings = Readings(values[seen], times[seen], inputs[seen])
        if stationary:
            each = np.arange(len(seen))
            return cls(readings, series, rows, each, each, instants(readings))
        origins = np.flatnonzero(series[1:] == series[:-1])
        linear = np.repeat([one.interpolated for one in ones], counts, axis=0).astype(bool)
        moves = spanning(values, times, inputs, linear, seen[origins], seen[origins + 1])
        return cls(readings, series, rows, origins, origins + 1, moves)

    def thinned(self, stride: int) -> Sample:
        kept = np.arange(0, len(self.moves), stride)
        return replace(
            self,
            origins=self.origins[kept],
            targets=self.targets[kept],
            moves=self.moves.take(kept),
        )

    def place(self, reading: int, experiments: Sequence[Experiment]) -> str:
        """Where a reading is, for a message."""
        one = experiments[self.series[reading]]
        label = one.index.to_numpy()[self.rows[reading]]
        when = show(label) if is_dated(one.index.to_numpy()) else f"time {show(label)}"
        return f"at {when}" + (f" in the experiment {one.name!r}" if len(experiments) > 1 else "")


def instants(readings: Readings) -> Transitions:
    """Each reading as a move to itself, which is how a stationary density takes it."""
    values, times, inputs = readings
    first = np.arange(len(times) + 1)
    return Transitions(values, values, first, times, np.ones(len(times)), inputs, 0 * inputs)


def spanning(
    values: Array, times: Array, inputs: Array, linear: Mask, starts: Indices, ends: Indices
) -> Transitions:
    """The moves from rows `starts` to later rows `ends`; `linear` marks interpolated inputs.

    A move is cut into pieces only at rows where an input changes its course.
    """
    counts = ends - starts
    move = np.repeat(np.arange(len(starts)), counts)
    row = np.arange(len(move)) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
    lasting = times[row + 1] > times[row]
    move, row = move[lasting], row[lasting]
    length = times[row + 1] - times[row]
    slopes = (inputs[row + 1] - inputs[row]) * linear[row] / length[:, None]
    new = np.ones(len(row), dtype=bool)
    new[1:] = (np.diff(inputs[row], axis=0) != 0).any(axis=1) | (np.diff(move) != 0)
    new |= slopes.any(axis=1)
    kept = np.flatnonzero(new)
    first = np.searchsorted(move[kept], np.arange(len(starts) + 1))
    length = np.add.reduceat(length, kept) if len(kept) else length
    timing = times[row[kept]], length, inputs[row[kept]], slopes[kept]
    return Transitions(values[starts], values[ends], first, *timing)


def positions(experiments: Sequence[Experiment], series: Indices, rows: Indices) -> Indices:
    """Where these rows are among those of all the experiments."""
    return np.cumsum([0] + [len(one.index) for one in experiments])[series] + rows
