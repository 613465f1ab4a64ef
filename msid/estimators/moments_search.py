"""The runs of the solver that make one fit by simulated moments.

The first run weights the moments by their covariance in the data. The next ones take it from
series simulated at the last estimate, until it has settled.

Derivatives are central differences under common random numbers, over a fraction of a standard
error. The derivatives of single paths would miss a moment that counts events and a drift that
jumps, and they follow every small kink that walls leave in the distance.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from msid.arrays import Array
from msid.errors import InputError
from msid.estimators.direct import Objective, minimise
from msid.estimators.moments_weights import Spread
from msid.estimators.problem import Effort, Optimum, Settings
from msid.solver.status import Iteration, Status

if TYPE_CHECKING:
    from msid.estimators.moments import Moments

NEGLIGIBLE = 0.01
"""A fall of J that would move no estimate by more than a tenth of its standard error."""
FAR = 1e4
MOST_ROUNDS = 3
LEG, MOST_LEGS = 10, 30
"""After how many iterations a run looks whether it still gains, and how often."""


@dataclass(frozen=True, eq=False)
class Plan:
    """`Optimum.state`: all that a run holds fixed beside the random numbers."""

    steps: tuple[float | None, ...]
    """The simulator's, by experiment."""
    scale: float
    """The estimated size of measurement noise, where nothing else gives it; else 0."""
    spread: Spread | None = None
    settled: bool = False


class Distance:
    """The weighted difference between the moments of the data and of the model.

    A `precise` one has more paths and longer differences: its slopes are for standard errors.
    """

    def __init__(self, problem: Moments, plan: Plan, values: Array, precise: bool = False) -> None:
        assert plan.spread is not None
        self.problem, self.draw = problem, problem._drawing(plan, values)
        self.whitening = plan.spread.whitening / np.sqrt(1 + 1 / problem.simulations)
        self.objective = Objective(self, "squares", noise=1e-3)
        self.paths, self.reach = problem.simulations, 0.25
        if precise:
            self.paths = max(self.paths, min(100_000 // problem._terms.series.size, 200))
            self.reach = 0.5
        self._last: tuple[bytes, Array] = (b"", np.zeros(0))
        self._steps = np.full(values.size, np.inf)

    def moments(self, values: Array) -> Array:
        if self._last[0] != values.tobytes():
            problem, outputs = self.problem, self.draw(values, self.paths, 0)
            sound = all(np.isfinite(table).all() for table in outputs)
            found = problem._terms.means(outputs) if sound else problem._observed * np.nan
            self._last = values.tobytes(), found
        return self._last[1]

    def residuals(self, values: Array) -> Array:
        return self.whitening @ (self.moments(values) - self.problem._observed)

    def __call__(self, values: Array, derivatives: bool) -> tuple[Array, Array | None]:
        residuals = self.residuals(values)
        return residuals, self._jacobian(values, residuals) if derivatives else None

    def _jacobian(self, values: Array, centre: Array) -> Array:
        """Each step is `reach` standard errors, as the last slope measures them, or a tenth of
        the parameter's size if that is less."""
        space = self.problem.space
        jacobian = np.zeros((centre.size, values.size))
        for k in np.flatnonzero(~space.fixed).tolist():
            usual = abs(space.start[k]) or min(space.upper[k] - space.lower[k], 1.0)
            longest = max(abs(values[k]), 0.0 if space.log[k] else usual) / 10
            step = min(self._steps[k], longest) if np.isfinite(self._steps[k]) else longest / 5
            for _ in range(3):
                jacobian[:, k] = self._slope(values, centre, k, step)
                wanted = np.nan_to_num(self.reach / np.linalg.norm(jacobian[:, k]), nan=step / 10)
                self._steps[k] = wanted = float(np.clip(wanted, 1e-7 * longest, longest))
                if step / 2 < wanted < step * 2:
                    break
                step = wanted
        return jacobian

    def _slope(self, values: Array, centre: Array, k: int, step: float) -> Array:
        """One-sided on a bound, and where the model fails to one side."""
        space = self.problem.space
        room = min(values[k] - space.lower[k], space.upper[k] - values[k])
        step = min(step, max(room / 4, step / 30))
        ends = []
        for reach in (step, -step):
            at = values.copy()
            at[k] = np.clip(at[k] + reach, space.lower[k], space.upper[k])
            found = self.residuals(at) if at[k] != values[k] else centre
            ends.append((at[k], found) if np.isfinite(found).all() else (values[k], centre))
        return (ends[0][1] - ends[1][1]) / (ends[0][0] - ends[1][0])


@dataclass
class Search:
    problem: Moments
    settings: Settings
    history: tuple[Iteration, ...] = ()
    best: Optimum | None = None

    def run(self, values: Array, warm: Optimum | None) -> Optimum:
        failed = Optimum(values, np.inf, Status.BAD_START)
        try:
            with np.errstate(all="ignore"):
                return self._fit(values, None if warm is None else warm.state)
        except KeyboardInterrupt:
            return replace(self.best or failed, status=Status.INTERRUPTED)
        except InputError as error:
            if self.best is None:
                return replace(failed, reason=str(error))
            return replace(self.best, status=Status.STALLED, reason=str(error))

    def _fit(self, values: Array, plan: Plan | None) -> Optimum:
        problem, effort = self.problem, self.settings.effort
        if plan is not None and plan.settled and effort is Effort.REFIT:
            return self._descend(values, plan)
        cold, plan = plan is None, replace(problem._plan(values), spread=problem._first_spread)
        if cold and self.settings.max_iterations != 0:
            values, plan = self._approach(values, plan)
        found = self._descend(values, plan)
        for turn in range(MOST_ROUNDS):
            if effort is Effort.SEARCH or found.status not in (Status.CONVERGED, Status.STALLED):
                return found
            new = problem._plan(found.values)
            new = replace(new, spread=problem._spread(new, found.values), settled=True)
            if (turn or problem.weights == "data") and _alike(plan, new):
                break
            plan, found = new, self._descend(found.values, new)
        return replace(found, state=replace(plan, settled=True))

    def _approach(self, values: Array, plan: Plan) -> tuple[Array, Plan]:
        """From far away, leave out the moments' correlations, which bend the valleys."""
        problem, spread = self.problem, self.problem._first_spread
        if not np.sum(Distance(problem, plan, values).residuals(values) ** 2) > FAR:
            return values, plan
        alone = replace(plan, spread=replace(spread, matrix=np.diag(np.diag(spread.matrix))))
        objective = replace(Distance(problem, alone, values).objective, noise=0.03)
        settings = replace(self.settings, max_iterations=self.settings.max_iterations or 3 * LEG)
        near = minimise(problem, objective, values, settings)
        if near.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        with suppress(InputError):  # where the model cannot be simulated, it was no approach
            values, plan = near.values, replace(problem._plan(near.values), spread=spread)
            self.history += near.history
        return values, plan

    def _descend(self, values: Array, plan: Plan) -> Optimum:
        """A run that gains no more on the rough distance has converged if no probe is lower."""
        distance, limit = Distance(self.problem, plan, values), self.settings.max_iterations
        for _ in range(MOST_LEGS):
            left = LEG if limit is None else min(max(limit - len(self.history), 0), LEG)
            settings = replace(self.settings, max_iterations=left)
            found = minimise(self.problem, distance.objective, values, settings)
            if not np.isfinite(found.cost):
                return found if self.best is None else replace(self.best, status=Status.STALLED)
            recent = [step.cost for step in found.history[-4:]]
            self.history += found.history
            self.best = found = replace(found, history=self.history, state=plan)
            values = found.values
            if found.status is Status.MAX_ITERATIONS and left == LEG:
                if recent[0] - recent[-1] > NEGLIGIBLE / 2 + 1e-4 * found.cost:
                    continue
            elif found.status not in (Status.STALLED, Status.PLATEAU):
                break
            if (lower := self._probe(distance, values)) is None:
                self.best = replace(found, status=Status.CONVERGED)
                break
            values = lower
        assert self.best is not None
        return self.best

    def _probe(self, distance: Distance, values: Array) -> Array | None:
        """A clearly lower point along the principal axes of the fit, if there is one."""
        problem, space = self.problem, self.problem.space
        residuals, jacobian = distance(values, True)
        assert jacobian is not None
        free = np.flatnonzero(~space.fixed)
        sizes = np.maximum(np.abs(values), np.abs(space.start))[free]
        sizes = np.where(space.log[free], values[free], np.where(sizes > 0, sizes, 1.0))
        _, strengths, axes = np.linalg.svd(np.nan_to_num(jacobian[:, free]) * sizes)
        strengths = np.append(strengths, np.zeros(free.size - strengths.size))

        def cost(at: Array, found: Array) -> float:
            priors = np.nansum(((at - space.prior[:, 0]) / space.prior[:, 1]) ** 2)
            return float(found @ found + priors)

        best, lowest = None, cost(values, residuals) * (1 - 1e-3) - NEGLIGIBLE
        for axis, strength in zip(axes, strengths, strict=True):
            for reach in np.array([0.15, -0.15, 0.5, -0.5, 1.5, -1.5]) / max(strength, 2.0):
                at = values.copy()
                at[free] = (values[free] + reach * sizes * axis).clip(
                    space.lower[free], space.upper[free]
                )
                if problem.constraints.names:
                    rows, limits = problem.constraints(at)[0], problem.constraints
                    if np.any((rows < limits.lower) | (rows > limits.upper)):
                        continue
                if (found := cost(at, distance.residuals(at))) < lowest:
                    best, lowest = at, found
        return best


def _alike(used: Plan, new: Plan) -> bool:
    assert used.spread is not None and new.spread is not None
    fine = all(
        a is None or b is None or a < 2 * b for a, b in zip(used.steps, new.steps, strict=True)
    )
    return (
        fine
        and abs(used.scale - new.scale) <= 0.01 * new.scale
        and used.spread.resembles(new.spread)
    )
