"""The forward Kolmogorov equation of a scalar diffusion as an ODE: the method of lines.

Mass jumps between neighbouring cells, whose middles lie a ahead and b behind, at the rates

    right = (2 De + mu b) / (a (a + b)),        left = (2 De - mu a) / (b (a + b)),

and never through an end. The jumps then have the mean mu and the variance 2 De. With D = sigma^2/2,
De = (D^4 + (mu max(a, b) / 2)^4)^(1/4) is D to fourth order, yet keeps both rates from going
negative where the drift dominates, and is smooth in the parameters. The unknowns are the values
C_i of the distribution function at the inner faces, so mass is conserved by construction:

    dC_i/dt = left_{i+1} (C_{i+1} - C_i) - right_i (C_i - C_{i-1}).

At a wall where sigma vanishes nothing is reflected, so D is masked to zero in the cell beside it.
Walls that depend on the parameters are held still by a linear change of the coordinate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from msid.arrays import Array, Indices
from msid.errors import InputError
from msid.kolmogorov.grid import Grid
from msid.kolmogorov.packs import WIDTH
from msid.kolmogorov.stepper import Field, march
from msid.models.ode import TracedODE
from msid.models.sde import TracedSDE
from msid.models.tape import evaluate, record
from msid.models.tracing import guard_origin

NO_NODES = np.zeros(0, dtype=np.int64)


class Course(NamedTuple):
    """The points of one experiment."""

    clocks: Array
    steps: Indices
    """How many steps lead to each point."""
    nodes: Indices = NO_NODES


class Marched(NamedTuple):
    outputs: Array
    """(points, outputs, 1 + directions)"""
    arrivals: Array
    """(nodes, cells - 1)"""
    node_moves: Array
    """(nodes, cells - 1, directions)"""


class Lines:
    """A model in the coordinate y of the grid, where x = offset(p) + stretch(p) y."""

    def __init__(self, model: TracedSDE) -> None:
        if len(model.states) > 1:
            raise InputError(
                "Least squares takes an SDE of one state. For two or three, use msid.Likelihood."
            )
        if model.initial is None:
            raise InputError(
                "Least squares follows the density of the SDE from its start, so the SDE needs "
                "initial=lambda x, p: ..., a density up to a factor. A narrow bell will do for a "
                "known start."
            )
        self.model = model
        t, y, p, z = (ca.SX.sym(n, model.drift.size1_in(i)) for i, n in enumerate("typz"))
        mask, (lower, upper) = ca.SX.sym("mask"), ca.horzsplit(model.walls(p))
        offset, stretch, self.walls = _coordinate(lower, upper)
        x = offset + stretch * y
        sigma = model.diffusion(t, x, p, z) / ca.if_else(stretch > 0, stretch, np.nan)
        drift = model.drift(t, x, p, z) / stretch
        coefficients = guard_origin(ca.vertcat(drift, mask * sigma**2 / 2))
        output, initial = model.output(t, x, p, z), guard_origin(model.initial(x, p))
        self.functions = ca.Function("f", [t, y, mask, p, z], [coefficients, output, initial])
        self.placement = ca.Function("f", [p], [ca.vertcat(offset, stretch)])
        observed = ca.vertsplit(model.output(t, y, p, z))
        self.direct = [i for i, entry in enumerate(observed) if ca.is_equal(entry, y)]
        """The outputs that are the state itself."""

        def field(values: ca.SX, derivatives: bool) -> Field:
            columns = sorted(set(ca.jacobian_sparsity(values, p).get_col())) if derivatives else []
            slopes = ca.vec(ca.jacobian(values, p)[:, columns])
            tape = record(ca.vertcat(y, mask), ca.vertcat(t, z, p), ca.vertcat(values, slopes))
            depends = ca.depends_on(values, t), bool(z.numel()) and ca.depends_on(values, z)
            return Field(tape, np.array(columns, dtype=np.int64), *depends)

        self._fields = [
            [field(part, derivatives) for part in (coefficients, guard_origin(output), initial)]
            for derivatives in (False, True)
        ]

    def coefficients(self, y: Array, clock: Array, parameters: Array) -> Array:
        """mu and D at these places."""
        return self._at(0, y, clock, parameters)

    def outputs(self, y: Array, clock: Array, parameters: Array) -> Array:
        return self._at(1, y, clock, parameters)

    def initial_density(self, y: Array, parameters: Array, derivatives: bool = False) -> Array:
        clock = np.zeros(1 + 2 * len(self.model.inputs))
        return self._at(2, y, clock, parameters, derivatives)

    def _at(self, part: int, y: Array, clock: Array, p: Array, derivatives: bool = False) -> Array:
        uniform = np.concatenate([clock[: 1 + clock.size // 2], p])
        return evaluate(
            self._fields[derivatives][part].tape, np.array([y, np.ones_like(y)]), uniform
        )

    def geometry(self, grid: Grid, clock: Array, parameters: Array) -> Array:
        """By cell: middle, mask, the factors of the rates right and left, b, a, max(a, b) / 2."""
        ahead, behind, mask = grid.distances[1:], grid.distances[:-1], np.ones(grid.cells)
        ends = np.array([grid.lower, grid.upper, *grid.points[[0, -1]]])
        half = self.coefficients(ends, clock, parameters)[1]
        mask[[0, -1]] = ~(half[:2] < 1e-20 * half[2:] + 1e-290)
        right, left = 1 / (ahead * (ahead + behind)), 1 / (behind * (ahead + behind))
        right[-1] = left[0] = 0.0
        reach = np.maximum(ahead, behind) / 2
        return np.array([grid.points, mask, right, left, behind, ahead, reach])

    def start(self, grid: Grid, parameters: Array, columns: Indices) -> tuple[Array, Array]:
        """C at the start, total included, and its derivatives in the parameters `columns`."""
        points, weights, cell, share = grid.quadrature
        density = self.initial_density(points, parameters, bool(columns.size)) * weights
        density[0, density[0] < -1e-12 * density[0].max()] = np.nan
        sums = np.array(
            [
                np.bincount(cell, row * share, grid.cells)
                + np.bincount(cell + 1, row * (1 - share), grid.cells)
                for row in density
            ]
        ).cumsum(axis=1)
        sums /= sums[0, -1]
        slopes = np.zeros((parameters.size, grid.cells))
        if columns.size:
            slopes[self._fields[1][2].parameters] = sums[1:] - sums[1:, -1:] * sums[0]
        return sums[0], slopes[columns]

    def march(
        self,
        grid: Grid,
        geometry: Array,
        course: Course,
        parameters: Array,
        *,
        nodes: Array | None = None,
        gaps: Array | None = None,
        columns: Indices = NO_NODES,
    ) -> Marched:
        """Integrate from the initial density, and restart from `nodes` if they are given.

        With `gaps`, start from nothing instead, and add each gap at its node: the system is linear,
        so that is its own derivative. `columns` names the parameters to differentiate in.
        """
        count, packs, n = columns.size, -(-columns.size // WIDTH), grid.cells - 1
        moves, cumulative = np.zeros((packs * WIDTH, grid.cells)), np.zeros(grid.cells)
        if gaps is None:
            cumulative, moves[:count] = self.start(grid, parameters, columns)
        directions = np.full(parameters.size, -1)
        directions[columns] = np.arange(count)
        arrivals = np.zeros((course.nodes.size, n))
        given = nodes if nodes is not None else gaps if gaps is not None else arrivals.copy()
        node_moves = np.empty((course.nodes.size, n, packs * WIDTH))
        outputs = np.zeros((len(course.clocks), len(self.model.outputs), 1 + packs * WIDTH))
        dynamics, output, _ = self._fields[count > 0]
        march(
            dynamics,
            output,
            geometry,
            course.clocks,
            course.steps,
            parameters,
            directions,
            cumulative,
            np.ascontiguousarray(moves.reshape(packs, WIDTH, grid.cells).transpose(0, 2, 1)),
            course.nodes,
            np.ascontiguousarray(given),
            float(nodes is None),
            arrivals,
            node_moves,
            outputs,
        )
        return Marched(outputs[..., : 1 + count], arrivals, node_moves[..., :count])

    def as_ode(self, grid: Grid, geometry: Array) -> TracedODE:
        """The same system for a general integrator."""
        model, n = self.model, grid.cells - 1
        t, _, p, z = (ca.SX.sym(name, model.drift.size1_in(i)) for i, name in enumerate("txpz"))
        state = ca.SX.sym("C", n)
        middles, mask, right, left, behind, ahead, reach = (ca.DM(row) for row in geometry)
        coefficients, output, _ = self.functions(t, middles.T, mask.T, p, z)
        drift, half = coefficients[0, :].T, coefficients[1, :].T
        spread = ca.sqrt(ca.sqrt(half**4 + (drift * reach) ** 4 + 1e-280))
        mass = ca.diff(ca.vertcat(0, state, 1))
        rightward = right * (2 * spread + drift * behind) * mass
        leftward = left * (2 * spread - drift * ahead) * mass
        points, weights, cell, share = grid.quadrature
        places = [*cell.tolist(), *(cell + 1).tolist()], [*range(cell.size)] * 2
        shares = ca.DM.triplet(
            *places, np.r_[share * weights, (1 - share) * weights], n + 1, cell.size
        )
        sums = ca.cumsum(shares @ self.functions(0, points[None], 1, p, 0 * z)[2].T)
        return TracedODE(
            states=tuple(f"C{i}" for i in range(n)),
            inputs=model.inputs,
            outputs=model.outputs,
            rhs=ca.Function("f", [t, state, p, z], [leftward[1:] - rightward[:-1]]),
            initial=ca.Function("f", [p, z], [sums[:-1] / sums[-1]]),
            output=ca.Function("f", [t, state, p, z], [output @ mass]),
        )


def _coordinate(lower: ca.SX, upper: ca.SX) -> tuple[ca.SX, ca.SX, tuple[float, float]]:
    """The offset, the stretch, and the walls in y."""
    if lower.is_constant() and upper.is_constant():
        return ca.SX(0), ca.SX(1), (float(lower), float(upper))
    if upper.is_constant() and math.isinf(float(upper)):
        return lower, ca.SX(1), (0.0, math.inf)
    if lower.is_constant() and math.isinf(float(lower)):
        return upper, ca.SX(1), (-math.inf, 0.0)
    return lower, upper - lower, (0.0, 1.0)
