"""The points in time at which an integrator stops, and the shooting intervals among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from msid.arrays import Array, Indices, Mask
from msid.data.experiment import Experiment
from msid.errors import InputError, choices


@dataclass(frozen=True, eq=False)
class Timeline:
    """The points of all experiments, one experiment after the other.

    Every row of data is a point, and so are `t0`, the doses, the nodes and any marked times. From
    one point to the next the inputs are linear, so that no jump is stepped over. The state at a
    point includes its dose. An interval owns the points from `first[j]` to `first[j + 1] - 1`, and
    ends on the next interval's first point, unless that one `opens` a new experiment.
    """

    times: Array
    inputs: Array
    """(points, inputs)"""
    slopes: Array
    """(points, inputs), until the next point."""
    doses: Array
    """(points, states), or (0, states) if there are none."""
    rows: Indices
    """The point of each row of data."""
    starts: Indices
    """(experiments + 1,): the first point of each experiment."""
    first: Indices
    """(intervals + 1,)"""

    @classmethod
    def of(
        cls,
        experiments: Sequence[Experiment],
        states: Sequence[str],
        nodes: Sequence[Array],
        marks: Sequence[Array] | None = None,
    ) -> Timeline:
        """For each experiment, `nodes` holds times inside it, and `marks` any from `t0` on."""
        marks = marks or [np.zeros(0)] * len(nodes)
        parts = [
            _points(experiment, states, inner, marked)
            for experiment, inner, marked in zip(experiments, nodes, marks, strict=True)
        ]
        times, inputs, slopes, doses, rows, first = zip(*parts, strict=True)
        starts = np.cumsum([0, *map(len, times)])
        dosed = any(experiment.doses for experiment in experiments)
        return cls(
            times=np.concatenate(times),
            inputs=np.ascontiguousarray(np.concatenate(inputs)),
            slopes=np.ascontiguousarray(np.concatenate(slopes)),
            doses=np.concatenate(doses) if dosed else np.zeros((0, len(states))),
            rows=np.concatenate([part + starts[e] for e, part in enumerate(rows)]),
            starts=starts,
            first=np.concatenate(
                [*(part + starts[e] for e, part in enumerate(first)), starts[-1:]]
            ),
        )

    @cached_property
    def clocks(self) -> Array:
        """(points, 1 + 2 inputs): the time, the inputs and their slopes."""
        return np.ascontiguousarray(np.hstack([self.times[:, None], self.inputs, self.slopes]))

    @cached_property
    def point_owner(self) -> Indices:
        """The experiment of each point."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @cached_property
    def owner(self) -> Indices:
        """The experiment of each interval."""
        return self.point_owner[self.first[:-1]]

    @cached_property
    def opens(self) -> Mask:
        return self.first[:-1] == self.starts[self.owner]

    @cached_property
    def inner(self) -> Indices:
        """The intervals that begin at a node."""
        return np.flatnonzero(~self.opens)

    @cached_property
    def node_points(self) -> Indices:
        return self.first[self.inner]

    @cached_property
    def node_owner(self) -> Indices:
        return self.owner[self.inner]

    @cached_property
    def last(self) -> Indices:
        """The point on which each interval ends."""
        return self.first[1:] - np.append(self.opens[1:], True)

    def by_experiment(self, at_nodes: NDArray) -> list[NDArray]:
        return np.split(at_nodes, np.searchsorted(self.node_points, self.starts[1:-1]))

    @property
    def node_times(self) -> list[Array]:
        return self.by_experiment(self.times[self.node_points])

    def point_at(self, experiment: int, time: float) -> int:
        start, stop = self.starts[experiment : experiment + 2]
        return int(start + np.searchsorted(self.times[start:stop], time))


def inputs_at(experiment: Experiment, times: Array) -> tuple[Array, Array]:
    """The inputs just after the given times, and their slopes."""
    row = np.searchsorted(experiment.times, times, "right") - 1
    slopes = experiment.slopes[row]  # before the first row, as after the last, there is none
    row = np.maximum(row, 0)
    return experiment.inputs[row] + slopes * (times - experiment.times[row])[:, None], slopes


def _points(
    experiment: Experiment, states: Sequence[str], nodes: Array, marks: Array
) -> tuple[Array, Array, Array, Array, Indices, Indices]:
    times, inputs, slopes = experiment.times, experiment.inputs, experiment.slopes
    end = marks.max(initial=times[-1])
    given = [when[when <= end] for when, _ in experiment.doses.values()]
    wanted = np.concatenate([[experiment.t0], nodes, marks, *given])
    rows = np.arange(len(times))
    extra = wanted[times[np.searchsorted(times[:-1], wanted)] != wanted]
    if extra.size:
        extra = np.unique(extra)
        places = np.searchsorted(times, extra)
        levels, rates = inputs_at(experiment, extra)
        rows += np.searchsorted(extra, times)
        times = np.insert(times, places, extra)
        inputs, slopes = np.insert(inputs, places, levels, 0), np.insert(slopes, places, rates, 0)
    doses = np.zeros((len(times), len(states)))
    for state, (when, amounts) in experiment.doses.items():
        if state not in states:
            raise InputError(
                f"There are doses of {state!r}, which is no state of an ODE. "
                + choices(state, states, "states that take doses")
            )
        places = np.searchsorted(times, when[when <= end])
        np.add.at(doses[:, list(states).index(state)], places, amounts[when <= end])
    return times, inputs, slopes, doses, rows, np.append(0, np.searchsorted(times, nodes))
