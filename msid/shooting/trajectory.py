"""Multiple shooting of an ODE: its gaps and outputs, and their condensed derivatives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from msid.arrays import Array
from msid.errors import InputError
from msid.models.ode import TracedODE
from msid.models.tape import Unsupported
from msid.shooting.compiled_flow import CompiledFlow
from msid.shooting.flow import Flow, Sweep, Task
from msid.shooting.sundials import SundialsFlow
from msid.shooting.timeline import Timeline
from msid.solver.condensing import Condensed, condense_blocks
from msid.solver.reduced import condense_reduced

MOST_COMPILED = 60
"""With more states, CVODES and its sparse factors beat the compiled method's dense ones."""
MOST_EXTRA_DIRECTIONS = 10
"""While the states outnumber the parameters by no more, one sweep with full blocks is cheaper than
the reduced approach, which integrates once more for each gap that it closes."""


class Shooting(Protocol):
    """`parameters` is (experiments, declared parameters) and `nodes` is (nodes, states)."""

    @property
    def timeline(self) -> Timeline: ...

    @property
    def states(self) -> int: ...

    @property
    def noise(self) -> float:
        """How far the outputs may be from a smooth function, relative to their size."""

    def evaluate(self, parameters: Array, nodes: Array) -> tuple[Array, Array] | None:
        """The outputs, (points, outputs), and each interval's end minus the next node."""

    def joined(self, parameters: Array, nodes: Array) -> Array:
        """The nodes of one unbroken run if the flow is sure to be stable; else `nodes`."""

    def scales(self, nodes: Array) -> Array:
        """(experiments, states): the change of a node that counts as large."""

    def condense(
        self, parameters: Array, nodes: Array, seeds: Array, scales: Array
    ) -> Condensed | None:
        """In coordinates that move the parameters by `seeds @ v` and a node by `scales * w`."""


def flow_of(model: TracedODE, integrator: str) -> Flow:
    if integrator == "compiled" and model.algebraic:
        raise InputError("A DAE is integrated by IDAS; leave integrator at 'auto'.")
    small = len(model.states) <= MOST_COMPILED and not model.algebraic
    if integrator == "compiled" or (integrator == "auto" and small):
        try:
            return CompiledFlow(model)
        except Unsupported:
            if integrator == "compiled":
                raise
    return SundialsFlow(model)


@dataclass(frozen=True, eq=False)
class Trajectory:
    flow: Flow
    timeline: Timeline
    sizes: Array
    """(experiments, states): typical sizes."""
    floors: Array
    """As `sizes`: below these the tolerance is absolute."""
    tolerance: float

    @property
    def states(self) -> int:
        return self.sizes.shape[1]

    @property
    def noise(self) -> float:
        return self.tolerance if self.states else 1e-15

    def task(self, parameters: Array, nodes: Array) -> Task:
        """All intervals, without derivatives."""
        line, count = self.timeline, len(parameters)
        padded = np.zeros((len(line.opens), self.states))
        padded[line.inner] = nodes
        seeds = np.zeros((count, parameters.shape[1], 0)), np.zeros((count, self.states, 0))
        intervals = range(len(padded))
        return Task(line, intervals, parameters, padded, *seeds, self.floors, self.tolerance)

    def evaluate(self, parameters: Array, nodes: Array) -> tuple[Array, Array] | None:
        sweep = self.flow.sweep(self.task(parameters, nodes))
        if sweep.failed.any():
            return None
        return sweep.outputs[..., 0], sweep.ends[self.timeline.inner - 1, :, 0] - nodes

    def chain(self, parameters: Array, nodes: Array) -> tuple[Sweep, Array]:
        """Fill the NaN in `nodes` by integration. Also returns the start of every interval."""
        task = self.task(parameters, nodes)._replace(persist=True)
        return self.flow.sweep(task), task.nodes

    def joined(self, parameters: Array, nodes: Array) -> Array:
        return nodes

    def scales(self, nodes: Array) -> Array:
        scales = self.sizes.copy()
        if len(scales) == 1:
            return np.maximum(scales, np.abs(nodes).max(axis=0, initial=0.0))
        np.maximum.at(scales, self.timeline.node_owner, np.abs(nodes))
        return scales

    def is_large(self, q: int) -> bool:
        """Whether, with q moving parameters, it takes the reduced approach."""
        return self.states > q + MOST_EXTRA_DIRECTIONS and self.flow.separable

    def condense(
        self, parameters: Array, nodes: Array, seeds: Array, scales: Array
    ) -> Condensed | None:
        line, q = self.timeline, seeds.shape[2]
        if not (len(nodes) and self.is_large(q)):
            blocks = self.blocks(parameters, nodes, seeds, scales)
            return blocks and condense_blocks(*blocks, line.first, line.opens)
        task = self.task(parameters, nodes)
        chains: list[list[_Interval]] = [[] for _ in parameters]
        for j in task.intervals:
            chains[line.owner[j]].append(_Interval(self.flow, task, j, seeds, scales))
        try:
            return condense_reduced(chains, q, self.states)
        except FloatingPointError:
            return None

    def blocks(
        self, parameters: Array, nodes: Array, seeds: Array, scales: Array
    ) -> tuple[Array, Array] | None:
        """The derivatives in (v, w) of each interval's scaled end, and of the outputs."""
        count, declared, q = seeds.shape
        n = self.states if len(nodes) else 0
        parameter_seeds = np.zeros((count, declared, q + n))
        state_seeds = np.zeros((count, self.states, q + n))
        parameter_seeds[..., :q] = seeds
        state_seeds[..., q:] = scales[:, :, None] * np.eye(self.states, n)
        task = self.task(parameters, nodes)
        sweep = self.flow.sweep(
            task._replace(parameter_seeds=parameter_seeds, state_seeds=state_seeds)
        )
        if sweep.failed.any():
            return None
        ends = sweep.ends[:, :n, 1:] / scales[self.timeline.owner, :n, None]
        return np.ascontiguousarray(ends), np.ascontiguousarray(sweep.outputs[..., 1:])

    def at(self, tolerance: float) -> Trajectory:
        return replace(self, tolerance=tolerance)


class _Interval:
    """One interval as a stage of the reduced approach."""

    def __init__(self, flow: Flow, task: Task, j: int, seeds: Array, scales: Array) -> None:
        line = task.timeline
        self._flow, self._task = flow, task._replace(intervals=range(j, j + 1))
        self._owner = line.owner[j]
        self._seeds, self._scales = seeds[self._owner], scales[self._owner, :, None]
        node = j - self._owner
        self.nodes = slice(node, node + (line.last[j] == line.first[j + 1]))

    def tangent(self, v: Array, w: Array) -> tuple[Array, Array]:
        count = len(self._task.parameters)
        moves = self._seeds @ v, self._scales * w
        parameter_seeds, state_seeds = (np.empty((count, *move.shape)) for move in moves)
        parameter_seeds[self._owner], state_seeds[self._owner] = moves
        sweep = self._flow.sweep(
            self._task._replace(parameter_seeds=parameter_seeds, state_seeds=state_seeds)
        )
        if sweep.failed[0]:
            raise FloatingPointError
        reached = sweep.ends[: self.nodes.stop - self.nodes.start, :, 1:]
        return reached / self._scales, sweep.outputs[..., 1:]

    def closing(self, v: Array, w: Array, gaps: Array) -> tuple[Array, Array]:
        size = max(np.abs(v).max(initial=0.0), np.abs(w).max()) or 1.0
        reached, outputs = self.tangent(v / size, w / size)
        return size * reached + gaps[..., None], size * outputs
