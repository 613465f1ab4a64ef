"""What a likelihood asks of a way to compute densities, and the ways that need no grid of ours."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Self

import casadi as ca
import numpy as np

from msid.arrays import Array, Indices
from msid.kolmogorov.transitions import Density, Marginal, Transitions
from msid.models.sde import TracedSDE
from msid.models.tape import Tape, evaluate, record

Reader = Callable[[int, Array, Indices], Array]
"""(state, its values, their moves) -> the output that measures the state, at the moves' ends."""


class Law(ABC):
    """Log densities of moves whose ends may shift with the parameters, unlike a `Density`'s.

    A law chooses its grids afresh for all `values`, which makes it slightly rough. A frozen one
    keeps those of its anchor wherever they still serve, and takes only the moves it was frozen on.
    """

    level = 0

    @abstractmethod
    def rows(self, values: Array, moves: Transitions, derivatives: bool) -> Array:
        """Row 0 has the log densities. If there are more rows, as there must be with
        `derivatives`, they are the derivatives in the starts, the ends and the parameters."""

    @abstractmethod
    def residuals(
        self, values: Array, moves: Transitions, read: Reader | None
    ) -> tuple[Array, Array]:
        """As `Density.residuals`, but with `read` the means are those of the outputs."""

    @abstractmethod
    def marginals(self, values: Array, moves: Transitions) -> list[list[Marginal]]:
        """As `Density.marginals`."""

    @abstractmethod
    def describe(self, values: Array, moves: Transitions) -> str: ...

    def at_level(self, level: int) -> Self:
        """A copy of a law that is not frozen. Each level has a finer and wider grid."""
        other = copy.copy(self)
        other.level = level
        return other

    def frozen(self, values: Array, moves: Transitions) -> Law:
        return self

    def covers(self, values: Array, moves: Transitions) -> bool:
        """Whether the grids of a frozen law all serve at `values`."""
        return True

    def error(self, values: Array, moves: Transitions) -> float:
        """By how much the next level changes the sum of the log densities."""
        finer = self.at_level(self.level + 1).rows(values, moves, False)[0]
        return float(np.sum(finer - self.rows(values, moves, False)[0]))

    def doubts(self, values: Array, moves: Transitions) -> list[str]:
        return []


@lru_cache(maxsize=16)
def _volatility_tape(model: TracedSDE) -> Tape:
    t, x, p, z = (ca.SX.sym("s", model.diffusion.size1_in(k)) for k in range(4))
    return record(ca.vertcat(x, t, z), p, model.diffusion(t, x, p, z))


def _barred(model: TracedSDE, values: Array, moves: Transitions) -> Array:
    """NaN for the moves that start at a negative volatility, else zero.

    Its sign would not change the density, but would turn that of an estimate.
    """
    first = moves.first[:-1]
    varying = np.vstack([moves.start.T, moves.begin[first], moves.inputs[first].T])
    return np.where((evaluate(_volatility_tape(model), varying, values) < 0).any(axis=0), np.nan, 0)


class Formula(Law):
    """A density in closed form. Means and quantiles come from `numerical`."""

    def __init__(self, model: TracedSDE, log_density: ca.Function, numerical: Law) -> None:
        self.model, self.log_density, self.numerical = model, log_density, numerical

    def rows(self, values: Array, moves: Transitions, derivatives: bool) -> Array:
        first = moves.first[:-1]
        columns = [moves.begin[first], moves.duration], moves.start.T, moves.end.T
        varying = np.concatenate([*columns, moves.inputs[first].T])
        rows = evaluate(_formula_tape(self.log_density, derivatives), varying, values)
        rows[0] += _barred(self.model, values, moves)
        return rows

    def residuals(
        self, values: Array, moves: Transitions, read: Reader | None
    ) -> tuple[Array, Array]:
        return self.numerical.residuals(values, moves, read)

    def marginals(self, values: Array, moves: Transitions) -> list[list[Marginal]]:
        return self.numerical.marginals(values, moves)

    def describe(self, values: Array, moves: Transitions) -> str:
        return "the model's own closed form"

    def error(self, values: Array, moves: Transitions) -> float:
        return 0.0


@lru_cache(maxsize=16)
def _formula_tape(function: ca.Function, derivatives: bool) -> Tape:
    t, dt, x0, x1, p, z = (ca.SX.sym("s", function.size1_in(k)) for k in range(6))
    result = function(t, dt, x0, x1, p, z)
    if derivatives:
        result = ca.vertcat(result, ca.gradient(result, ca.vertcat(x0, x1, p)))
    return record(ca.vertcat(t, dt, x0, x1, z), p, result)


def euler(model: TracedSDE) -> ca.Function:
    """The log density of one Euler step of a single state, which serves to find a start.

    The variance has its terms of second order, which dominate next to a zero of the volatility.
    """
    t, dt, x0, x1 = (ca.SX.sym(name) for name in ("t", "dt", "x0", "x1"))
    p, z = (ca.SX.sym("s", model.drift.size1_in(k)) for k in (2, 3))
    step, noise = model.drift(t, x0, p, z) * dt, model.diffusion(t, x0, p, z) * ca.sqrt(dt)
    growth = noise * ca.jacobian(noise, x0)
    deviation = ca.sqrt(noise**2 + ca.fabs(step * growth) + growth**2 / 2)
    score = (x1 - x0 - step) / deviation
    result = -(score**2) / 2 - ca.log(deviation * np.sqrt(2 * np.pi))
    return ca.Function("f", [t, dt, x0, x1, p, z], [result])


class Joint(Law):
    """Two or three states, by the alternating-direction scheme. The ends must not shift."""

    def __init__(self, model: TracedSDE) -> None:
        self.model = model
        self._frozen: Density | None = None
        self._last: tuple[bytes, Array] | None = None

    def _engine(self, moves: Transitions) -> Density:
        from msid.kolmogorov.adi import AdiDensity

        return AdiDensity(self.model, moves, self.level) if self._frozen is None else self._frozen

    def at_level(self, level: int) -> Self:
        other = super().at_level(level)
        other._frozen = other._last = None
        return other

    def frozen(self, values: Array, moves: Transitions) -> Law:
        other = copy.copy(self)
        other._frozen, other._last = self._engine(moves).frozen(values), None
        return other

    def rows(self, values: Array, moves: Transitions, derivatives: bool) -> Array:
        if self._last is not None and self._last[0] == values.tobytes():
            return self._last[1]
        if np.isnan(_barred(self.model, values, moves)).any():
            return np.full((1 + 2 * moves.end.shape[1] + values.size, len(moves)), np.nan)
        if not derivatives:
            return self._engine(moves).log_density(values)[None]
        log_density, scores = self._engine(moves).scores(values)
        rows = np.vstack([log_density, np.zeros((2 * moves.end.shape[1], len(moves))), scores.T])
        if self._frozen is not None:  # the next run starts where this one ended
            self._last = values.tobytes(), rows
        return rows

    def covers(self, values: Array, moves: Transitions) -> bool:
        return self._engine(moves).covers(values)

    def residuals(
        self, values: Array, moves: Transitions, read: Reader | None
    ) -> tuple[Array, Array]:
        mean, score = self._engine(moves).residuals(values)
        if read is not None:
            for move, laws in enumerate(self.marginals(values, moves)):
                for state, law in enumerate(laws):
                    outputs = read(state, law.points, np.full(law.points.size, move))
                    mean[move, state] = law.expectation(outputs)
        return mean, score

    def marginals(self, values: Array, moves: Transitions) -> list[list[Marginal]]:
        return self._engine(moves).marginals(values)

    def describe(self, values: Array, moves: Transitions) -> str:
        return self._engine(moves).describe(values)

    def doubts(self, values: Array, moves: Transitions) -> list[str]:
        return self._engine(moves).doubts(values)
