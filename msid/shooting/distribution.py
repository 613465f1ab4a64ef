"""Multiple shooting of the Kolmogorov equation, whose nodes are distribution functions.

A step is measured on the distribution function rather than on the density, since shifting a narrow
density by its own width would otherwise count as a huge step.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msid.arrays import Array, Indices
from msid.kolmogorov.grid import Grid
from msid.kolmogorov.lines import Course, Lines, Marched
from msid.shooting.timeline import Timeline
from msid.solver.condensing import Condensed
from msid.solver.reduced import condense_reduced

FEWEST_STEPS = 48
"""Over an experiment, at the coarsest level."""


def courses_of(line: Timeline, refinement: int, span: float = 0.0) -> list[Course]:
    """The first piece gets four times the steps, as the initial density may be far from settled.

    `span` is the length of time that `FEWEST_STEPS` cover; by default each experiment's own.
    """
    courses = []
    nodes = line.by_experiment(line.node_points)
    for start, stop, points in zip(line.starts[:-1], line.starts[1:], nodes, strict=True):
        lengths = np.diff(line.times[start:stop], prepend=line.times[start])
        longest = (span or lengths.sum() or 1.0) / FEWEST_STEPS
        steps = refinement * np.ceil(lengths / longest * (1 - 1e-9)).astype(np.int64)
        steps[np.argmax(steps > 0)] *= 4
        courses.append(Course(line.clocks[start:stop], steps, points - start))
    return courses


def node_scale(grid: Grid) -> float:
    """The change of each entry that gives a node's step the length one."""
    return 0.5 * (grid.cells - 1) ** 0.5


@dataclass(frozen=True, eq=False)
class Distribution:
    lines: Lines
    timeline: Timeline
    grid: Grid
    geometry: Array
    courses: list[Course]
    noise = 1e-13

    @property
    def states(self) -> int:
        return self.grid.cells - 1

    @cached_property
    def slices(self) -> list[slice]:
        """Each experiment's nodes."""
        stops = np.cumsum([course.nodes.size for course in self.courses])
        return [slice(b - c.nodes.size, b) for b, c in zip(stops, self.courses, strict=True)]

    def march(self, e: int, parameters: Array, **options: Array | Indices | None) -> Marched:
        return self.lines.march(self.grid, self.geometry, self.courses[e], parameters[e], **options)  # type: ignore[arg-type]

    def chain(self, parameters: Array, nodes: Array | None = None) -> tuple[Array, Array]:
        """The outputs, and the arrivals at the nodes; without `nodes`, of one unbroken run."""
        runs = [
            self.march(e, parameters, nodes=None if nodes is None else nodes[part])
            for e, part in enumerate(self.slices)
        ]
        outputs = np.concatenate([run.outputs[..., 0] for run in runs])
        return outputs, np.concatenate([run.arrivals for run in runs])

    def evaluate(self, parameters: Array, nodes: Array) -> tuple[Array, Array] | None:
        outputs, arrivals = self.chain(parameters, nodes)
        return outputs, arrivals - nodes

    def joined(self, parameters: Array, nodes: Array) -> Array:
        return self.chain(parameters)[1]

    def scales(self, nodes: Array) -> Array:
        return np.full((len(self.courses), self.states), node_scale(self.grid))

    def condense(
        self, parameters: Array, nodes: Array, seeds: Array, scales: Array
    ) -> Condensed | None:
        stages = [
            [_Experiment(self, e, parameters, nodes, seeds[e], scales[e, 0])]
            for e in range(len(self.courses))
        ]
        return condense_reduced(stages, seeds.shape[2], self.states)

    def shifted(self, parameters: Array, nodes: Array, wanted: Array) -> Array:
        """Section 4.3: each node's distribution moved along until its mean output is measured."""
        line, faces, moved = self.timeline, self.grid.faces, nodes.copy()
        for j, (point, e) in enumerate(zip(line.node_points, line.node_owner, strict=True)):
            for column in np.flatnonzero(~np.isnan(wanted[j]))[:1]:
                output = self.lines.outputs(self.grid.points, line.clocks[point], parameters[e])[
                    column
                ]
                shifts = self.grid.width * np.sinh(np.linspace(-3, 3, 61))
                trials = np.interp(faces[1:-1] - shifts[:, None], faces, np.r_[0, nodes[j], 1])
                miss = output[-1] - trials @ np.diff(output) - wanted[j, column]
                crossings = np.flatnonzero(miss[:-1] * miss[1:] < 0)
                if crossings.size:
                    k = crossings[np.abs(shifts[crossings]).argmin()]
                    share = miss[k] / (miss[k] - miss[k + 1])
                    moved[j] = (1 - share) * trials[k] + share * trials[k + 1]
        return moved


class _Experiment:
    """A whole experiment as one stage: a Markov chain never amplifies an error.

    Being the first stage, it starts with no move of a node, and its gaps with no move at all.
    """

    def __init__(
        self,
        flow: Distribution,
        e: int,
        parameters: Array,
        nodes: Array,
        seeds: Array,
        scale: float,
    ) -> None:
        self.nodes = flow.slices[e]
        self._flow, self._e, self._parameters = flow, e, parameters
        self._values, self._seeds, self._scale = nodes[self.nodes], seeds, scale

    def tangent(self, v: Array, w: Array) -> tuple[Array, Array]:
        columns = np.abs(self._seeds).argmax(axis=0)
        sizes = self._seeds[columns, np.arange(columns.size)]
        run = self._flow.march(self._e, self._parameters, nodes=self._values, columns=columns)
        return run.node_moves * (sizes / self._scale), run.outputs[..., 1:] * sizes

    def closing(self, v: Array, w: Array, gaps: Array) -> tuple[Array, Array]:
        run = self._flow.march(self._e, self._parameters, gaps=gaps * self._scale)
        return (run.arrivals / self._scale + gaps)[..., None], run.outputs
