"""A least-squares problem on shooting nodes, as the solver sees it.

The norm of a step is a root mean square over the nodes, and over the experiments for their own
parameters, so that a trust radius means the same however many there are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from msid.arrays import Array
from msid.estimators.parametric import Parametric
from msid.shooting.trajectory import Shooting
from msid.solver.condensing import Moves
from msid.solver.coupling import Coupling
from msid.solver.system import Change, Linearisation, Point, is_dense, length, scale_rows, stack

if TYPE_CHECKING:
    from msid.estimators.least_squares import LeastSquares

NONE = np.zeros(0)


class Evaluation(NamedTuple):
    outputs: Array
    """(points, outputs)"""
    residuals: Array
    """Weighted, model minus measurement, before the loss."""
    slopes: Array | float
    """Of the solver's residuals in these."""


class Frame(NamedTuple):
    """The scaled coordinates at one point."""

    arguments: tuple[Array, Array, Array, Array]
    """For `Shooting.condense`."""
    metric: Array
    """The weight of each unknown in the length of a step."""
    change: Callable[[Moves], Change]


class ShootingSystem(Parametric):
    squares = True

    def __init__(
        self, problem: LeastSquares, shooting: Shooting, values: Array, scale: float
    ) -> None:
        self.states = problem.state_conditions
        super().__init__(problem, values, self.states.limits if self.states else None, scale)
        self.shooting, self.scale, self.loss = shooting, scale, problem.loss
        self.data, line = problem.measurements, shooting.timeline
        self.points = line.rows[self.data.rows]
        self.places = self.states.points(line) if self.states else []
        slots = self.space.slots
        self.columns = np.flatnonzero(~self.space.fixed[slots].all(axis=0))
        self.shared = slots[0, self.columns] == slots[-1, self.columns]
        # Each experiment's moving parameters in the solver's vector, and the way back.
        self.positions = np.searchsorted(self.space.moving, slots[:, self.columns])
        self.copies = np.unique(self.positions, return_index=True)[1]

    def unknowns(self, nodes: Array) -> Array:
        return np.concatenate([self.space.to_solver(self.template), nodes.ravel()])

    def nodes(self, s: Array) -> Array:
        return s[self.lower.size :].reshape(self.shooting.timeline.inner.size, self.shooting.states)

    def joined(self, s: Array) -> Array:
        nodes = self.shooting.joined(self.values(s)[self.space.slots], self.nodes(s))
        return np.concatenate([s[: self.lower.size], nodes.ravel()])

    def evaluate(self, s: Array) -> Point | None:
        values, data = self.values(s), self.data
        found = self.shooting.evaluate(values[self.space.slots], self.nodes(s))
        if found is None:
            return None
        outputs, gaps = found
        fitted = outputs[self.points, data.columns]
        raw = data.weights * (fitted - data.observed)
        residuals, slopes = self.loss.root(raw, self.scale)
        conditions = NONE
        if self.states:
            conditions = self.states(self.shooting.timeline, self.places, outputs, values)[0]
        noise = self.shooting.noise * length(data.weights * fitted)
        extra = Evaluation(outputs, raw, slopes)
        point = Point(s, float(residuals @ residuals), residuals, gaps, conditions, noise, extra)
        return self.completed(point, values)

    def frame(self, point: Point, sizes: Array) -> Frame:
        values, nodes, line = self.values(point.s), self.nodes(point.s), self.shooting.timeline
        count, q = self.positions.shape
        reach = sizes * count**0.5  # a shared parameter is counted once in each experiment
        slopes = self.space.slopes(values)
        seeds = np.zeros((count, len(self.space.declared), q))
        seeds[:, self.columns, np.arange(q)] = (slopes * reach)[self.positions]
        scales = self.shooting.scales(nodes) * max(len(nodes), 1) ** 0.5
        factors = np.concatenate([reach, scales[line.node_owner].ravel()])
        metric = 1 / factors
        metric[self.positions[0, self.shared]] *= count**0.5
        outputs = point.extra.outputs
        cells = self.points * outputs.shape[1] + self.data.columns
        weights, complete = self.data.weights * point.extra.slopes, self.completer(values)
        if self.states:
            _, in_outputs, in_values = self.states(line, self.places, outputs, values)
            in_solver = in_values[:, self.space.moving].multiply(slopes).tocsr()

        def change(moves: Moves) -> Change:
            s = scale_rows(factors, stack([moves.parameters[self.copies], moves.nodes]))
            conditions = s[:0]
            if self.states:
                conditions = in_outputs @ moves.outputs + in_solver @ s[: sizes.size]
            return complete(Change(s, scale_rows(weights, moves.outputs[cells]), conditions))

        return Frame((values[self.space.slots], nodes, seeds, scales), metric, change)

    def linearise(self, point: Point, sizes: Array) -> Linearisation | None:
        frame, line = self.frame(point, sizes), self.shooting.timeline
        condensed = self.shooting.condense(*frame.arguments)
        if condensed is None:
            return None
        coupling = Coupling(condensed, self.shared, [line.node_owner, line.point_owner])
        tangent = frame.change(coupling.basis)
        entries = [part if is_dense(part) else part.data for part in tangent]
        if not np.isfinite(sum(np.vdot(part, part) for part in entries)):
            return None
        rest = Change(*(np.zeros(part.shape[0]) for part in tangent))
        scales = frame.arguments[3][line.node_owner]
        return Linearisation(
            frame.metric,
            tangent,
            lambda gaps: frame.change(coupling.close(gaps / scales)) if gaps.any() else rest,
            extra=coupling.basis.outputs,
        )
