"""Where the shooting nodes go."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from msid.arrays import Array
from msid.data.experiment import Experiment
from msid.errors import InputError

MOST_INTERVALS = 100_000


def place(
    experiments: Sequence[Experiment], nodes: Any, default: Callable[[int], int]
) -> list[Array]:
    """The times of each experiment's nodes, strictly inside it.

    `nodes` is a count of intervals, a list of times, or None; then `default` turns the
    number of gaps between rows into a count.
    """
    if nodes is None:
        return [_spread(experiment, default) for experiment in experiments]
    if isinstance(nodes, Integral) and 1 <= int(nodes) <= MOST_INTERVALS:
        return [_spread(experiment, lambda gaps: int(nodes)) for experiment in experiments]
    if np.ndim(nodes) != 1 or not all(isinstance(node, Real) for node in nodes):
        raise InputError(
            f"nodes must be a count of shooting intervals from 1 to {MOST_INTERVALS:,}, or a list "
            f"of times, not {nodes!r}."
        )
    times = np.asarray(nodes, dtype=float)
    placed, within = [], np.zeros(times.size, dtype=bool)
    for experiment in experiments:
        start, end = experiment.t0, experiment.times[-1]
        within |= (times >= start) & (times <= end)
        placed.append(np.unique(times[(times > start) & (times < end)]))
    if not within.all():
        raise InputError(
            f"The node {times[within.argmin()]:g} lies outside the data, whose times run from "
            f"{min(e.t0 for e in experiments):g} to {max(e.times[-1] for e in experiments):g}."
        )
    return placed


def _spread(experiment: Experiment, count: Callable[[int], int]) -> Array:
    """On rows, with about as many in each interval; evenly in time if there are too few."""
    times = np.append(experiment.t0, experiment.times)
    times = times[np.append(True, np.diff(times) > 0)]
    gaps = len(times) - 1
    intervals = max(count(gaps), 1) if gaps else 1
    if intervals > gaps:
        return np.linspace(times[0], times[-1], intervals + 1)[1:-1]
    return times[np.arange(1, intervals) * gaps // intervals]


def measured_at(experiments: Sequence[Experiment], times: Sequence[Array]) -> Array:
    """The measurements at each experiment's `times`, interpolated; NaN beyond their range."""
    parts = []
    for experiment, when in zip(experiments, times, strict=True):
        part = np.full((len(when), len(experiment.outputs)), np.nan)
        for column, known in enumerate(experiment.measured.T):
            if when.size and known.any():
                rows = experiment.times[known], experiment.values[known, column]
                part[:, column] = np.interp(when, *rows, left=np.nan, right=np.nan)
        parts.append(part)
    return np.concatenate(parts)
