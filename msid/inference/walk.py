"""A walk along one parameter, refitting the others, to where the cost has risen by a threshold.

The root of the rise is linear in the parameter wherever the linearisation holds, so steps and the
final interpolation are taken in that root.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from msid.arrays import Array
from msid.estimators.problem import Optimum, Problem
from msid.inference.refits import Base, holding
from msid.solver.status import Status

MOST_REFITS = 60
GROWTH, NEARBY = (1.45, 4.7), 8
"""How fast the steps may grow over the first few stops, where other optima lie, and after them."""
OPEN = 1e6
"""A side is open if the cost has not risen enough at this many times the parameter's size."""
TOLERANCE = 2e-4
"""Of the root of the rise at the end, relative to that of the threshold."""

Ending = Literal["crossed", "unsure", "bound", "constraint", "open", "failed"]


class Stop(NamedTuple):
    distance: float
    rise: float
    optimum: Optimum

    @property
    def root(self) -> float:
        return max(self.rise, 0.0) ** 0.5


class Leg(NamedTuple):
    """The outcome of a walk."""

    end: float
    ending: Ending
    values: Array
    """(stops, parameters)"""
    rises: Array
    converged: Array


@dataclass
class Walk:
    base: Base
    problem: Problem
    origin: Optimum
    position: int
    side: int
    threshold: float
    stops: list[Stop] = field(default_factory=list)

    def __post_init__(self) -> None:
        space, i = self.problem.space, self.position
        self.value = float(self.origin.values[i])
        self.log = bool(space.log[i]) and self.value > 0
        self.bound = float(space.upper[i] if self.side > 0 else space.lower[i])
        if self.log:
            self.bound = max(self.bound, 0.0)
        with np.errstate(divide="ignore"):
            self.room = abs(
                np.log(self.bound / self.value) if self.log else self.bound - self.value
            )
        self.size = max(abs(self.value), abs(space.start[i])) or 1.0

    def at(self, distance: float) -> float:
        if distance >= self.room:
            return self.bound
        if self.log:
            return float(self.value * np.exp(self.side * distance))
        return self.value + self.side * distance

    def run(self, reach: float, strides: int) -> Leg:
        """`reach` is a guess at the distance to the end, to be covered in so many strides."""
        if not 0 < reach < np.inf:
            reach = 0.7 * self.size
        horizon = 1.5 * np.log(OPEN) if self.log else OPEN * max(self.size, reach)
        step = (min(reach / self.value, 3.0) if self.log else reach) / strides
        end, ending = self._find(step, self.threshold**0.5 / strides, horizon)
        if ending == "crossed" and strides > 1:
            self._overshoot(end)
        ends = {"open": self.bound, "failed": np.nan}
        stops = [stop for stop in self.stops if np.isfinite(stop.rise)]
        return Leg(
            ends.get(ending, self.at(end)),
            ending,
            np.reshape([stop.optimum.values for stop in stops], (-1, self.origin.values.size)),
            np.array([stop.rise for stop in stops]),
            np.array([stop.optimum.converged for stop in stops], dtype=bool),
        )

    def _find(self, step: float, stride: float, horizon: float) -> tuple[float, Ending]:
        target = self.threshold**0.5
        before = inner = Stop(0.0, self.base.rise(self.origin), self.origin)
        outer, retried, lopsided = None, False, 0
        for _ in range(MOST_REFITS):
            if outer is None and inner.distance >= min(self.room, horizon):
                return inner.distance, "bound" if inner.distance >= self.room else "open"
            if outer is None:
                distance = min(inner.distance + step, self.room, horizon)
            elif outer.distance - inner.distance > TOLERANCE * max(outer.distance, 1e-3 * step):
                share = (target - inner.root) / (outer.root - inner.root)
                share = 0.5 if abs(lopsided) > 2 or not share > 0.01 * (lopsided > 0) else share
                distance = inner.distance + share * (outer.distance - inner.distance)
            elif not retried:  # a jump, unless the refit beyond had started too far away
                self.stops.remove(outer)
                distance, outer, retried = outer.distance, None, True
            else:
                return inner.distance, self._obstacle(outer)
            stop = self._visit(distance, before, inner)
            if abs(stop.root - target) <= TOLERANCE * target:
                return distance, "crossed" if stop.optimum.converged else "unsure"
            if stop.root > target:
                outer, lopsided = stop, min(lopsided, 0) - 1
                continue
            gained, taken = stop.root - inner.root, stop.distance - inner.distance
            if not retried or outer is not None:
                aim = min(stride, target - stop.root)
                growth = GROWTH[len(self.stops) > NEARBY]
                step = taken * (aim / gained if gained > aim / growth else growth)
            before, inner, lopsided = inner, stop, max(lopsided, 0) + 1 if outer else 0
            retried &= outer is not None
        return inner.distance, "failed"

    def _obstacle(self, outer: Stop) -> Ending:
        if outer.optimum.status is Status.INFEASIBLE:
            return "constraint"
        return "unsure" if np.isfinite(outer.rise) else "failed"

    def _overshoot(self, end: float) -> None:
        """One more stop, so that the curve is seen to cross the threshold."""
        last = self.stops[-1]
        if end < self.room and all(stop.distance < 1.1 * end for stop in self.stops):
            self._visit(min(1.2 * end, self.room), last, last)

    def _visit(self, distance: float, before: Stop, inner: Stop) -> Stop:
        """Refit from the line through the last two stops, or else from the last alone."""
        space, value = self.problem.space, self.at(distance)
        problem = holding(self.problem, self.position, value)
        last = inner.optimum.values
        guesses = [last.copy()]
        if before is not inner:
            times = (distance - inner.distance) / (inner.distance - before.distance)
            line = last + times * (last - before.optimum.values)
            guesses.insert(0, np.where(line * last > 0, line, last).clip(space.lower, space.upper))
        found = []
        for guess in guesses:
            guess[self.position] = value
            optimum = self.base.refit(problem, guess, inner.optimum)
            rise = np.inf if optimum.status is Status.INFEASIBLE else self.base.rise(optimum)
            found.append(Stop(distance, np.inf if np.isnan(rise) else rise, optimum))
            if optimum.converged and rise < 4 * self.threshold:
                break
        self.stops.append(min(found, key=lambda stop: stop.rise))
        return self.stops[-1]
