"""The stationary density of a single state: exp(integral of 2 mu / sigma^2) / sigma^2, normalised.

Time and inputs are held at the values of each row. The state is mapped to the whole line, where the
density falls off at least exponentially, and the nodes are evenly spaced in the inverse hyperbolic
sine of that; the trapezoidal rule then converges faster than any power.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.kolmogorov.law import Law, Reader
from msid.kolmogorov.scalar import Scalar, Symbols
from msid.kolmogorov.transitions import Marginal, Transitions
from msid.models.sde import TracedSDE

STEP = 0.045
POINTS = 20_000
"""About how many nodes, over all settings of the inputs, are in memory at once."""
MOST_HALVINGS = 6
BOOLE = np.array([7, 32, 12, 32, 7]) / 90


def _speed(s: Symbols) -> list[ca.SX]:
    """The density is exp(integral of the first entry - the second)."""
    return [2 * s.drift / s.volatility**2, 2 * ca.log(s.volatility)]


def _speed_derivatives(s: Symbols) -> list[ca.SX]:
    """`_speed` and its derivative in each parameter, in pairs; then the second entry's in x."""
    both = ca.vertcat(*_speed(s))
    return [both, ca.vec(ca.jacobian(both, s.p)), ca.jacobian(both[1], s.x)]


class Axis:
    """Nodes that are densest among the observations, and reach far into both tails."""

    def __init__(self, lower: float, upper: float, x: Array) -> None:
        self.lower, self.upper = lower, upper
        x = x[np.isfinite(x)] if np.isfinite(x).any() else np.zeros(1)
        self.middle, self.scale = float(np.mean(x)), 2 * float(np.std(x)) or 1.0
        v = self._free(x)
        v = v[np.isfinite(v)] if np.isfinite(v).any() else np.zeros(1)
        self.centre, self.width = float(np.median(v)), 1.5 * float(np.std(v)) or 0.5
        limits = np.array([v.min() - 18, v.max() + 18])
        for side, wall in enumerate((lower, upper)):
            if np.isfinite(wall):
                gap = max(1e-60 * self.scale, 1e-15 * abs(wall))
                limits[side] = self._free(np.array(wall + (1 - 2 * side) * gap))
        self.span = np.arcsinh((limits - self.centre) / self.width)

    def _free(self, x: Array) -> Array:
        if np.isinf(self.lower) and np.isinf(self.upper):
            return np.arcsinh((x - self.middle) / self.scale)
        above = np.log(x - self.lower) if np.isfinite(self.lower) else 0.0
        return np.asarray(above - (np.log(self.upper - x) if np.isfinite(self.upper) else 0.0))

    def points(self, halvings: int) -> tuple[Array, Array, int]:
        """Nodes and the midpoints between them, the length of a cell at each, the central node."""
        step = STEP / 2**halvings
        first, last = int(np.ceil(self.span[0] / step)), int(self.span[1] / step)
        u = np.arange(2 * first, 2 * last + 1) * step / 2
        v, stretch = self.centre + self.width * np.sinh(u), self.width * np.cosh(u) * step
        if np.isinf(self.lower) and np.isinf(self.upper):
            x, slope = self.middle + self.scale * np.sinh(v), self.scale * np.cosh(v)
        elif np.isinf(self.upper):
            x, slope = self.lower + np.exp(v), np.exp(v)
        elif np.isinf(self.lower):
            x, slope = self.upper - np.exp(-v), np.exp(-v)
        else:
            near = (self.upper - self.lower) / (1 + np.exp(np.abs(v)))
            x = np.where(v < 0, self.lower + near, self.upper - near)
            slope = near / (1 + np.exp(-np.abs(v)))
        return x, slope * stretch, -first


class _Table(NamedTuple):
    """The density on the nodes `x`, for some settings of the time and the inputs."""

    rows: Indices
    """The moves that have one of these settings."""
    setting: Indices
    """Which, for each of `rows`."""
    x: Array
    cell: Array
    mass: Array
    """(settings, nodes), summing to one."""
    potential: Array
    """(1 + derivatives, settings, nodes): the integral, less the log of the normaliser."""


class Stationary(Law):
    """Takes each move for a draw of its end, at the time and the inputs of its first piece."""

    def __init__(self, model: TracedSDE) -> None:
        self.scalar = Scalar.of(model)
        self._axis: Axis | None = None

    def frozen(self, values: Array, moves: Transitions) -> Stationary:
        other, x = copy.copy(self), self.scalar.inward(values, moves).end[:, 0]
        other._axis = Axis(self.scalar.lower, self.scalar.upper, x)
        return other

    def _tables(
        self, values: Array, moves: Transitions, derivatives: bool, halvings: int
    ) -> Iterator[_Table]:
        scalar = self.scalar
        axis = self._axis or Axis(scalar.lower, scalar.upper, moves.end[:, 0])
        read = np.column_stack([moves.begin * scalar.reads_time, moves.inputs * scalar.reads_input])
        _, example, setting = np.unique(read, axis=0, return_index=True, return_inverse=True)
        setting, left = setting.ravel(), np.arange(example.size)
        while left.size:
            x, cell, centre = axis.points(halvings)
            rough = []
            for some in np.array_split(left, 1 + left.size * x.size // POINTS):
                if not some.size:
                    continue
                when = moves.begin[example[some], None], moves.inputs[example[some], None]
                formula = _speed_derivatives if derivatives else _speed
                found = scalar.sample(formula, values, np.tile(x, (some.size, 1)), when)
                mass, potential, unresolved = _normalised(found, cell, centre)
                if halvings < MOST_HALVINGS:
                    rough.append(some[unresolved])
                    some, mass, potential = (
                        some[~unresolved],
                        mass[~unresolved],
                        potential[:, ~unresolved],
                    )
                else:
                    potential[:, unresolved] = np.nan
                rows = np.flatnonzero(np.isin(setting, some))
                yield _Table(
                    rows, np.searchsorted(some, setting[rows]), x[::2], cell[::2], mass, potential
                )
            left, halvings = np.concatenate([left[:0], *rough]), halvings + 1

    def rows(self, values: Array, moves: Transitions, derivatives: bool) -> Array:
        moves = self.scalar.inward(values, moves)
        end, near = moves.end[:, 0], np.empty(len(moves))
        result = np.empty((1 + values.size * derivatives, len(moves)))
        for table in self._tables(values, moves, derivatives, self.level):
            node = np.searchsorted((table.x[1:] + table.x[:-1]) / 2, end[table.rows])
            near[table.rows], result[:, table.rows] = (
                table.x[node],
                table.potential[:, table.setting, node],
            )
        formula = _speed_derivatives if derivatives else _speed
        x = end + np.linspace(1, 0, 5)[:, None] * (near - end)
        found = self.scalar.sample(formula, values, x, (moves.begin, moves.inputs))
        pairs = found[: 2 * len(result)]
        result += (end - near) * (BOOLE @ pairs[::2]) - pairs[1::2, -1]
        if derivatives:
            result = np.vstack([result[0], 0 * end, found[0, -1] - found[-1, -1], result[1:]])
        return self.scalar.outward(values, moves, result)

    def residuals(
        self, values: Array, moves: Transitions, read: Reader | None
    ) -> tuple[Array, Array]:
        from scipy.special import ndtri

        inner, (origin, unit) = self.scalar.inward(values, moves), self.scalar.frame_at(values)
        mean, score = np.empty((2, len(moves), 1))
        for table in self._tables(values, inner, False, self.level + 2):
            below = np.cumsum(table.mass, axis=1) - table.mass / 2
            above = np.cumsum(table.mass[:, ::-1], axis=1)[:, ::-1] - table.mass / 2
            scores = np.where(below < 0.5, ndtri(below), -ndtri(above)).clip(-40, 40)
            x = origin + unit * table.x
            for k, mass in enumerate(table.mass):
                rows, held = table.rows[table.setting == k], mass > 1e-16
                score[rows, 0] = np.interp(inner.end[rows, 0], table.x, scores[k])
                mean[rows, 0] = (
                    mass @ x
                    if read is None
                    else [mass[held] @ read(0, x[held], np.full(held.sum(), row)) for row in rows]
                )
        return mean, score

    def marginals(self, values: Array, moves: Transitions) -> list[list[Marginal]]:
        found: dict[int, Marginal] = {}
        for table in self._tables(values, self.scalar.inward(values, moves), False, self.level + 2):
            for k, mass in enumerate(table.mass):
                held = np.flatnonzero(~(mass < 1e-14))
                part, mean = slice(held[0], held[-1] + 1), float(mass @ table.x)
                columns = table.x, mass / table.cell, np.cumsum(mass) - mass / 2
                points, density, cumulative = (column[part] for column in columns)
                deviation = float(mass @ (table.x - mean) ** 2) ** 0.5
                one = Marginal(points, density, cumulative, mean, deviation)
                rows = table.rows[table.setting == k].tolist()
                found |= dict.fromkeys(rows, one.scaled(*self.scalar.frame_at(values)))
        return [[found[row]] for row in range(len(moves))]

    def describe(self, values: Array, moves: Transitions) -> str:
        return "the stationary solution of Kolmogorov's equation, by quadrature"


def _normalised(found: Array, cell: Array, centre: int) -> tuple[Array, Array, Mask]:
    """The masses and the potential of a `_Table`, and the settings whose cells are too long.

    The potential is NaN where the density has no finite integral.
    The integral runs outward from the centre, so that the huge values of a tail do not swamp it.
    """
    slope, level = found[:-1:2] * cell, found[1::2, :, ::2]
    rises = (slope[..., :-1:2] + 4 * slope[..., 1::2] + slope[..., 2::2]) / 6
    potential = np.zeros(level.shape)
    potential[..., centre + 1 :] = np.cumsum(rises[..., centre:], axis=-1)
    potential[..., :centre] = -np.cumsum(rises[..., :centre][..., ::-1], axis=-1)[..., ::-1]
    logs = potential[0] - level[0] + np.log(cell[::2])
    failed = np.isnan(logs)  # far out the coefficients may overflow, which is harmless without mass
    logs[failed] = -np.inf
    top = logs.max(axis=1, keepdims=True)
    mass = np.exp(logs - top)
    total = mass.sum(axis=1, keepdims=True)
    mass /= total
    beyond = np.pad(failed, ((0, 0), (1, 1)), constant_values=True)
    escaping = np.sum(mass * (beyond[:, :-2] | beyond[:, 2:]), axis=1, keepdims=True)
    potential[0] -= np.where(escaping < 1e-4, top + np.log(total), np.nan)
    potential[1:] -= np.where(mass > 1e-30, mass * (potential[1:] - level[1:]), 0.0).sum(
        -1, keepdims=True
    )
    bend = np.nan_to_num(np.abs(np.diff(logs, 2)), posinf=0.0)  # (cell / deviation)^2 at a peak
    return mass, potential, np.sum(mass[:, 1:-1] * bend, axis=1) > 1
