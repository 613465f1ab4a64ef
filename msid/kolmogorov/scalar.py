"""A diffusion with one state, as the solvers of its transition density need it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.kolmogorov.transitions import Transitions
from msid.models.sde import TracedSDE
from msid.models.tape import Tape, evaluate, record
from msid.models.tracing import numbers


class Symbols(NamedTuple):
    t: ca.SX
    x: ca.SX
    p: ca.SX
    z: ca.SX
    drift: ca.SX
    volatility: ca.SX
    levels: ca.SX
    """One of them changes its sign wherever the coefficients have a kink or a jump."""


Formula = Callable[[Symbols], list[ca.SX]]


@dataclass(frozen=True, eq=False)
class Stations:
    """Times, with their inputs, at which the coefficients of some moves are sampled."""

    piece: Indices
    time: Array
    inputs: Array
    span: Array
    """The length of time that each stands for."""

    @classmethod
    def of(cls, moves: Transitions, counts: Indices) -> Stations:
        """The midpoints of `counts[k]` equal parts of each piece k."""
        piece, position = ragged(counts)
        span = (moves.length / np.maximum(counts, 1))[piece]
        elapsed = (position + 0.5) * span
        inputs = moves.inputs[piece] + moves.slopes[piece] * elapsed[:, None]
        return cls(piece, moves.begin[piece] + elapsed, inputs, span)


def ragged(counts: Indices) -> tuple[Indices, Indices]:
    """For groups of these sizes laid end to end: each entry's group, and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - offsets(counts)[group]


def offsets(counts: Indices) -> Indices:
    """Where each group begins, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)])


class Scalar:
    """One state between walls that do not move with the parameters.

    Where the model's walls do, the state here is the model's less a wall, over the distance
    between the walls if there are two: the model's state is `origin + unit * x`.
    """

    def __init__(self, model: TracedSDE) -> None:
        self.model = model
        self.parameters = model.walls.size1_in(0)
        self._tapes: dict[Hashable, Tape] = {}
        self.last: tuple[Any, ...] = ()
        """The arguments and the result of the last expansion, which a fit asks for repeatedly."""
        p = ca.SX.sym("p", self.parameters)
        walls = model.walls(p)
        lower, upper = (float(w) if w.is_constant() else np.nan for w in ca.horzsplit(walls))
        origin, unit = ca.SX(0), ca.SX(1)
        self.moving_walls = bool(np.isnan(lower) or np.isnan(upper))
        if self.moving_walls and np.isinf(lower):
            origin, upper = walls[1], 0.0
        elif self.moving_walls and np.isinf(upper):
            origin, lower = walls[0], 0.0
        elif self.moving_walls:
            origin, unit, lower, upper = walls[0], walls[1] - walls[0], 0.0, 1.0
        self.lower, self.upper = lower, upper
        self.frame = ca.Function("f", [p], [origin, unit])
        both = ca.vertcat(origin, unit)
        self._frame = ca.Function("f", [p], [ca.horzcat(both, ca.jacobian(both, p))])
        s = self.symbols()
        both = ca.vertcat(s.drift, s.volatility)
        self.reads_time = bool(ca.depends_on(both, s.t))
        self.reads_input = np.array([ca.depends_on(both, z) for z in s.z.nz], dtype=bool)

    @staticmethod
    def of(model: TracedSDE) -> Scalar:
        """One that is shared with recent models of the same formulas, and so has their tapes."""
        key = tuple(f.serialize() for f in (model.drift, model.diffusion, model.walls))
        _RECENT[key] = _RECENT.pop(key) if key in _RECENT else Scalar(model)
        if len(_RECENT) > 16:
            del _RECENT[next(iter(_RECENT))]
        return _RECENT[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Scalar.of, (self.model,)

    def symbols(self) -> Symbols:
        t, x = ca.SX.sym("t"), ca.SX.sym("x")
        p, z = ca.SX.sym("p", self.parameters), ca.SX.sym("z", len(self.model.inputs))
        origin, unit = self.frame(p)
        at = (t, origin + unit * x, p, z)
        both = ca.vertcat(self.model.drift(*at), self.model.diffusion(*at)) / unit
        both, levels = _rewritten(both, ca.vertcat(t, x, p, z))
        return Symbols(t, x, p, z, both[0], both[1], levels)

    def frame_at(self, values: Array) -> Array:
        """The origin and the unit."""
        return numbers(self._frame, values)[:, 0] if self.moving_walls else np.array([0.0, 1.0])

    def inward(self, values: Array, moves: Transitions) -> Transitions:
        """The model's moves in this frame; NaN where they are outside the walls."""
        origin, unit = self.frame_at(values)
        ends = [(x - origin) / unit for x in (moves.start, moves.end)]
        start, end = (
            np.where((x >= self.lower) & (x <= self.upper) & (unit > 0), x, np.nan) for x in ends
        )
        return replace(moves, start=start, end=end)

    def outward(self, values: Array, moves: Transitions, rows: Array) -> Array:
        """The rows of `Law.rows` for the model's state, from those for `moves` in this frame."""
        if not self.moving_walls:
            return rows
        origin, unit = numbers(self._frame, values)
        result = rows.copy()
        result[0] -= np.log(unit[0])
        if len(rows) > 1:
            result[1:3] /= unit[0]
            stretch = result[1] * moves.start[:, 0] + result[2] * moves.end[:, 0] + 1 / unit[0]
            result[3:] -= np.outer(origin[1:], result[1] + result[2]) + np.outer(unit[1:], stretch)
        return result

    def admits(self, values: Array, moves: Transitions) -> bool:
        """Whether the volatility is positive and the drift finite at the ends of all the moves."""
        drift, volatility = self.at_ends(values, moves, np.hstack([moves.start, moves.end]).T)
        return bool(
            np.all(volatility > 0)
            and np.isfinite(moves.start + moves.end).all()
            and np.isfinite(drift + volatility).all()
        )

    def at_ends(self, values: Array, moves: Transitions, x: Array) -> Array:
        """(2, 2, moves): the drift and the volatility at `x`, in the first and the last piece."""
        pieces = np.array([moves.first[:-1], moves.first[1:] - 1])
        when = moves.begin[pieces] + moves.length[pieces] / 2, moves.inputs[pieces]
        return self.sample(coefficients, values, x, when)

    def formula(self, formula: Formula) -> Tape:
        """The tape of a formula; it varies with the state, the time and the inputs."""

        def build() -> Tape:
            s = self.symbols()
            return record(ca.vertcat(s.x, s.t, s.z), s.p, ca.vertcat(*formula(s)))

        return self.tape(formula, build)

    def tape(self, key: Hashable, build: Callable[[], Tape]) -> Tape:
        """The tape kept under `key`, built on first use."""
        if key not in self._tapes:
            self._tapes[key] = build()
        return self._tapes[key]

    def sample(self, formula: Formula, values: Array, x: Array, when: tuple[Any, Array]) -> Array:
        """The entries of a formula at `x`, stacked on a new first axis.

        `when` holds the times and the inputs; the inputs run along the last axis of theirs, and
        otherwise both broadcast against `x`.
        """
        time, inputs = when
        varying = np.empty((2 + inputs.shape[-1], *x.shape))
        varying[0], varying[1] = x, time
        for k in range(inputs.shape[-1]):
            varying[2 + k] = inputs[..., k]
        result = evaluate(self.formula(formula), varying.reshape(len(varying), -1), values)
        return result.reshape(len(result), *x.shape)

    def changing(self, moves: Transitions) -> Mask:
        """(pieces,) whether the coefficients change within each."""
        return np.asarray(moves.slopes[:, self.reads_input].any(axis=1) | self.reads_time)


_RECENT: dict[tuple[str, ...], Scalar] = {}


def coefficients(s: Symbols) -> list[ca.SX]:
    return [s.drift, s.volatility]


def _rewritten(expression: ca.SX, free: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The expression with cheaper derivatives, and the levels of its kinks.

    Each derivative of a power makes a new power; as exp(b log a) they all share one.
    """
    function = ca.Function("f", [free], [ca.densify(expression)])
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    if ca.OP_CALL in operations:
        return expression, ca.SX(0, 1)
    work: dict[int, ca.SX] = {}
    result, levels = ca.SX.zeros(expression.numel()), [ca.SX(0, 1)]
    for k, op in enumerate(operations):
        source, target = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            result[target[1]] = work[source[0]]
        elif op == ca.OP_INPUT:
            work[target[0]] = free[source[1]]
        elif op == ca.OP_CONST:
            work[target[0]] = ca.SX(function.instruction_constant(k))
        else:
            a, b = work[source[0]], work[source[-1]]
            if op in _LEVELS:
                levels.append(_LEVELS[op](a, b))
            plain = ca.SX.unary(op, a) if len(source) == 1 else ca.SX.binary(op, a, b)
            # A fixed whole exponent allows a negative base, and an input may be zero.
            power = op in (ca.OP_POW, ca.OP_CONSTPOW) and ca.depends_on(a, free[1])
            whole = b.is_constant() and float(b).is_integer()
            work[target[0]] = ca.exp(b * ca.log(a)) if power and not whole else plain
    return result, ca.vertcat(*levels)


_LEVELS: dict[int, Callable[[ca.SX, ca.SX], ca.SX]] = {
    **dict.fromkeys((ca.OP_FABS, ca.OP_SIGN), lambda a, b: a),
    **dict.fromkeys((ca.OP_FMIN, ca.OP_FMAX, ca.OP_LT, ca.OP_LE), lambda a, b: a - b),
    **dict.fromkeys((ca.OP_FLOOR, ca.OP_CEIL), lambda a, b: ca.sin(np.pi * a)),
    ca.OP_COPYSIGN: lambda a, b: a * b,
    ca.OP_FMOD: lambda a, b: ca.sin(np.pi * a / b),
    ca.OP_REMAINDER: lambda a, b: ca.cos(np.pi * a / b),
}
