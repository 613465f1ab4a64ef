"""What multiple shooting asks of an ODE's integrator."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from msid.arrays import Array, Mask
from msid.shooting.timeline import Timeline


class Task(NamedTuple):
    """Integrate some intervals, with derivatives along k directions."""

    timeline: Timeline
    intervals: range
    parameters: Array
    """(experiments, parameters)"""
    nodes: Array
    """(all intervals, states). The integrator writes in the initial states, and replaces a NaN by
    the end of the interval before, or by its start if it failed."""
    parameter_seeds: Array
    """(experiments, parameters, k)"""
    state_seeds: Array
    """(experiments, states, k): the same directions at every node."""
    floors: Array
    """(experiments, states): below these sizes the tolerance is absolute."""
    tolerance: float
    persist: bool = False
    """Whether to go on after an interval has failed."""


class Sweep(NamedTuple):
    """The last axis holds the value, then the k derivatives. What was not reached is NaN."""

    outputs: Array
    """(points, outputs, 1 + k)"""
    ends: Array
    """(intervals, states, 1 + k)"""
    failed: Mask

    @classmethod
    def empty(cls, task: Task, outputs: int, width: int) -> Sweep:
        first, count = task.timeline.first, len(task.intervals)
        points = first[task.intervals.stop] - first[task.intervals.start]
        return cls(
            np.full((points, outputs, width), np.nan),
            np.full((count, task.nodes.shape[1], width), np.nan),
            np.ones(count, dtype=bool),
        )


class Flow(Protocol):
    name: str
    warnings: tuple[str, ...]
    separable: bool
    """Whether an interval can be integrated apart from those before it."""
    breaks: Array
    """Times that must be points of the timeline."""

    def sweep(self, task: Task) -> Sweep: ...
