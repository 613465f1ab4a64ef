"""Coordinates in which a volatility that vanishes at a wall does not.

Each state x is a function of its own coordinate y, chosen by the power of the distance with which
its volatility vanishes: x = y^2 near a square root, x = exp(y) near a proportional one, and
otherwise x = y. Walls stay parallel to the axes, and Ito's lemma gives the coefficients in y.
"""

from __future__ import annotations

from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.kolmogorov.transitions import Transitions
from msid.models.sde import TracedSDE
from msid.models.tape import Tape, evaluate, record
from msid.models.tracing import numbers


class Kind(Enum):
    OPEN = auto()
    WALL = auto()
    POLE = auto()
    """A wall at which the drift is infinite."""
    ROOT = auto()
    LOG = auto()


class Side(NamedTuple):
    kind: Kind
    at_zero: bool = False
    """The side is declared beyond zero, but the volatility vanishes there."""


Sides = tuple[tuple[Side, Side], ...]


def classify(model: TracedSDE, moves: Transitions, values: Array) -> Sides:
    """Probe each side of each state, with the other states at typical values."""
    walls = numbers(model.walls, values)
    seen = np.concatenate([moves.start, moves.end])
    seen = seen[np.isfinite(seen).all(axis=1)]
    typical = seen.mean(axis=0)
    when = moves.begin[0] + moves.length[0] / 2, values, moves.inputs.mean(axis=0)

    def kind(k: int, wall: float, inward: int) -> Kind:
        points = np.tile(typical[:, None], 2)
        size = max(abs(typical[k] - wall), 1e-3 * abs(wall)) or 1.0
        points[k] = wall + inward * size * np.array([1e-9, 1e-7])
        drift, volatility = (
            np.abs(numbers(f, when[0], points, *when[1:])[k])
            for f in (model.drift, model.diffusion)
        )
        power = np.log(volatility[1] / volatility[0]) / np.log(100)
        if power > 0.25:
            return Kind.LOG if power > 0.85 else Kind.ROOT
        return Kind.POLE if drift[0] > 30 * drift[1] else Kind.WALL

    def side(k: int, wall: float, inward: int) -> Side:
        if inward * wall < 0 and (inward * seen[:, k] > 0).all():
            found = kind(k, 0.0, inward)
            if found in (Kind.ROOT, Kind.LOG):
                return Side(found, at_zero=True)
        return Side(kind(k, wall, inward) if np.isfinite(wall) else Kind.OPEN)

    return tuple((side(k, lower, 1), side(k, upper, -1)) for k, (lower, upper) in enumerate(walls))


class Chart:
    """A model in the coordinates y. Arrays of points have the states on their last axis."""

    def __init__(self, model: TracedSDE, sides: Sides) -> None:
        d = self.states = len(sides)
        self.inputs, self.parameters = len(model.inputs), model.walls.size1_in(0)
        kinds = np.array([[side.kind for side in pair] for pair in sides])
        self.walled = (kinds != Kind.OPEN) & (kinds != Kind.LOG)
        self.singular = (kinds == Kind.ROOT) | (kinds == Kind.POLE)
        t, y, x = ca.SX.sym("t"), ca.SX.sym("y", d), ca.SX.sym("x", d)
        p, z = ca.SX.sym("p", self.parameters), ca.SX.sym("z", self.inputs)
        declared = model.walls(p)
        maps = []
        for k, pair in enumerate(sides):
            low, high = (
                ca.SX(0) if side.at_zero else declared[k, j] for j, side in enumerate(pair)
            )
            maps.append(_mapping(x[k], y[k], low, high, pair[0].kind, pair[1].kind))
        state, coordinate, lower, upper = (ca.vertcat(*part) for part in zip(*maps, strict=True))
        slope = ca.diag(ca.jacobian(state, y))
        bend = ca.densify(ca.diag(ca.jacobian(slope, y)))
        volatility = model.diffusion(t, state, p, z) / slope
        drift = (model.drift(t, state, p, z) - bend * volatility**2 / 2) / slope
        noise = model.correlation(p) * (volatility @ volatility.T)
        self.coefficients = ca.Function("f", [t, y, p, z], [drift, ca.triu2symm(ca.triu(noise))])
        self.walls = ca.Function("f", [p], [ca.horzcat(lower, upper)])
        self.moving = np.array([ca.depends_on(declared, entry) for entry in p.nz], dtype=bool)
        """Which parameters move a wall."""
        self._to = record(x, p, coordinate)
        self._from = record(y, p, ca.vertcat(state, slope))

    def coordinates(self, values: Array, x: Array) -> Array:
        return evaluate(self._to, x.reshape(-1, self.states).T, values).T.reshape(x.shape)

    def restored(self, values: Array, y: Array) -> tuple[Array, Array]:
        """The states at y, and the derivative of each in its coordinate."""
        both = evaluate(self._from, y.reshape(-1, self.states).T, values).T
        return both[:, : self.states].reshape(y.shape), both[:, self.states :].reshape(y.shape)

    def bounds(self, values: Array) -> tuple[Array, Array]:
        """The lower and the upper walls in y."""
        walls = numbers(self.walls, values)
        return walls[:, 0], walls[:, 1]

    def sample(self, values: Array, y: Array, time: Array, inputs: Array) -> tuple[Array, Array]:
        """The drift and the covariance of the noise at y, (..., rows, states), for `rows` times."""
        d, shape = self.states, y.shape[:-1]
        varying = np.empty((1 + d + self.inputs, *shape))
        varying[0], varying[1 : 1 + d] = time, np.moveaxis(y, -1, 0)
        for k in range(self.inputs):
            varying[1 + d + k] = inputs[:, k]
        both = evaluate(self._tape, varying.reshape(len(varying), -1), values).T
        return both[:, :d].reshape(*shape, d), both[:, d:].reshape(*shape, d, d)

    @cached_property
    def _tape(self) -> Tape:
        t, y, p, z = self.coefficients.sx_in()
        drift, noise = self.coefficients(t, y, p, z)
        return record(ca.vertcat(t, y, z), p, ca.vertcat(drift, ca.vec(noise)))


def _mapping(
    x: ca.SX, y: ca.SX, lower: ca.SX, upper: ca.SX, below: Kind, above: Kind
) -> tuple[ca.SX, ...]:
    """x as a rising function of y, its inverse, and the two walls in y."""
    bent, infinite, zero = (Kind.ROOT, Kind.LOG), ca.SX(np.inf), ca.SX(0)
    width = upper - lower
    if above in bent and (below not in bent or (below, above) == (Kind.LOG, Kind.ROOT)):
        state, coordinate, low, high = _mapping(-x, -y, -upper, -lower, above, below)
        return -state, -coordinate, -high, -low
    if below not in bent:
        return y, x, lower, upper
    if above not in bent and below is Kind.ROOT:
        return lower + y**2, ca.sqrt(x - lower), zero, ca.sqrt(width)
    if above not in bent:
        return lower + ca.exp(y), ca.log(x - lower), -infinite, ca.log(width)
    if below is Kind.LOG:
        return (
            lower + width / (1 + ca.exp(-y)),
            ca.log((x - lower) / (upper - x)),
            -infinite,
            infinite,
        )
    root = ca.sqrt((x - lower) / width)
    if above is Kind.ROOT:
        return lower + width * ca.sin(y) ** 2, ca.asin(root), zero, ca.SX(np.pi / 2)
    return lower + width * ca.tanh(y) ** 2, ca.atanh(root), zero, infinite
