"""A first phase in which the matching conditions are residuals rather than constraints.

Far from the solution, closing the gaps of a chaotic or oscillating model drags the nodes off the
data and into a false optimum. Penalised gaps instead leave the nodes near the data, and move the
parameters until each piece leads to the next. The penalty then grows, and the exact problem starts
from there. The nodes are unknowns of their own here, so the Jacobian is sparse and not condensed.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from msid.arrays import Array, Indices
from msid.estimators.least_squares_system import NONE, ShootingSystem
from msid.shooting.trajectory import Trajectory
from msid.solver.condensing import Moves
from msid.solver.system import Change, Linearisation, Point, scale_rows, stack

if TYPE_CHECKING:
    from msid.estimators.least_squares import LeastSquares

PENALTIES = (1.0, 6.0)
"""At 1, a gap costs as much as missing a row of measurements by the same share of their size."""


class RelaxedSystem(ShootingSystem):
    shooting: Trajectory

    def __init__(
        self,
        problem: LeastSquares,
        path: Trajectory,
        values: Array,
        scale: float,
        nodes: Array,
        penalty: float,
    ) -> None:
        super().__init__(problem, path, values, scale)
        line, data = path.timeline, self.data
        size = (np.sum((data.weights * data.observed) ** 2) / data.count) ** 0.5 or 1.0
        rows = len(line.rows) / len(line.opens)
        self.penalties = (
            2 * penalty * size * rows**0.5 / path.scales(nodes)[line.node_owner]
        ).ravel()

    def evaluate(self, s: Array) -> Point | None:
        point = super().evaluate(s)
        if point is None:
            return None
        gaps = self.penalties * point.gaps.ravel()
        residuals = np.concatenate([point.residuals, gaps])
        return replace(point, cost=point.cost + gaps @ gaps, residuals=residuals, gaps=NONE)

    def linearise(self, point: Point, sizes: Array) -> Linearisation | None:
        from scipy import sparse

        frame, line = self.frame(point, sizes), self.shooting.timeline
        blocks = self.shooting.blocks(*frame.arguments)
        if blocks is None or not np.isfinite(blocks[0].sum() + blocks[1].sum()):
            return None
        n, count = self.shooting.states, sizes.size
        width = count + n * line.inner.size
        # A step's coordinates are the solver's own, in which a shared parameter counts once.
        stretch = (frame.metric[:count] * sizes * len(self.positions) ** 0.5)[self.positions]
        columns = np.zeros((len(line.opens), self.positions.shape[1] + n), dtype=np.int64)
        factors = np.zeros(columns.shape)
        columns[:, :-n], factors[:, :-n] = self.positions[line.owner], 1 / stretch[line.owner]
        columns[line.inner, -n:], factors[line.inner, -n:] = (
            np.arange(count, width).reshape(-1, n),
            1,
        )

        def spread(block: Array, intervals: Indices) -> Any:
            values = (block * factors[intervals, None]).ravel()
            places = np.repeat(columns[intervals], block.shape[1], axis=0).ravel()
            starts = np.arange(0, values.size + 1, columns.shape[1])
            return sparse.csr_array((values, places, starts), shape=(starts.size - 1, width))

        owners = np.repeat(np.arange(len(line.opens)), np.diff(line.first))
        identity = sparse.eye_array(width, format="csr")
        parameters = scale_rows(1 / stretch.ravel(), identity[self.positions.ravel()])
        change = frame.change(Moves(parameters, identity[count:], spread(blocks[1], owners)))
        gaps = spread(blocks[0][line.inner - 1], line.inner - 1) - identity[count:]
        gaps = scale_rows(self.penalties / frame.metric[count:], gaps)
        tangent = Change(change.s, stack([change.residuals, gaps]), change.conditions)
        rest = Change(*(np.zeros(part.shape[0]) for part in tangent))
        return Linearisation(frame.metric, tangent, lambda gaps: rest)
