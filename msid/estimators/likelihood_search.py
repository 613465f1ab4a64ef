"""The runs of the solver that make one likelihood fit.

A cheap Gaussian approximation brings the parameters near. Each run after it keeps the grids that
suit its start, so that its cost is smooth, and is repeated if it ends where they no longer suit.
Last, a finer and wider grid checks the log-likelihood, and takes over if it disagrees.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msid.arrays import Array
from msid.estimators.direct import continued
from msid.estimators.likelihood_terms import Terms
from msid.estimators.problem import Effort, Optimum, Problem, Settings
from msid.kolmogorov.law import Joint, Law
from msid.solver.secant import Secant
from msid.solver.status import Iteration, Status

MOST_RUNS = 6
LEG = 80
"""The most iterations of one run."""
FEW = 1000
"""From a long series, about this many terms give the very first guess."""
FINEST = (2, 1, 1)
"""The last level that a fit may take, by the number of states."""
TOLERANCE = (0.02, 0.1, 0.25)
"""For the numerical error of the log-likelihood of up to 500 rows, by the number of states."""


@dataclass(frozen=True, eq=False)
class Grids:
    """`Optimum.state`: what it takes to make the grids of the last run again."""

    level: int
    anchor: Array
    error: float | None = None
    """Of the log-likelihood, if it was checked."""


def tolerance(terms: Terms) -> float:
    return TOLERANCE[len(terms.gauge.columns) - 1] * max(1.0, len(terms) / 500)


@dataclass
class Search:
    problem: Problem
    terms: Terms
    law: Law
    rough: Law | None
    settings: Settings
    history: tuple[Iteration, ...] = ()
    best: Optimum | None = None
    secant: Secant | None = None
    frozen: Terms | None = None
    """The terms of the run that found `best`."""

    def run(self, values: Array, warm: Optimum | None) -> Optimum:
        try:
            with np.errstate(all="ignore"):
                return self._fit(values, warm)
        except KeyboardInterrupt:
            return replace(
                self.best or Optimum(values, np.inf, Status.BAD_START), status=Status.INTERRUPTED
            )

    def _fit(self, values: Array, warm: Optimum | None) -> Optimum:
        effort = self.settings.effort
        level = max(warm.state.level, 0) if warm is not None and warm.state is not None else 0
        if effort is Effort.SEARCH and isinstance(self.law, Joint):
            return self._converge(values, -1)
        if warm is None:
            values = self._approach(values)
        optimum = self._converge(values, level)
        return self._checked(optimum) if effort is Effort.FULL else optimum

    def _minimise(self, terms: Terms, values: Array, settings: Settings) -> Optimum:
        """One run, which starts from the curvature that the one before has learnt."""
        found, self.secant = continued(self.problem, terms.objective, values, settings, self.secant)
        return found

    def _approach(self, values: Array) -> Array:
        """The optimum of the rough law, if the true one agrees that it is a better start."""
        effort, limit = self.settings.effort, self.settings.max_iterations
        if self.rough is None or limit == 0:
            return values
        rough = self.terms.using(self.rough)
        limit = limit if effort is Effort.FULL else None  # a multistart rations the true runs only
        settings = Settings(min(effort, Effort.REFIT), None, self.settings.control, limit)
        first = values
        if len(rough) > 4 * FEW and rough.picks is None and len(rough.parts) == 1:
            some = replace(rough.parts[0], sample=rough.parts[0].sample.thinned(len(rough) // FEW))
            near = self._minimise(
                replace(rough, parts=[some]), values, replace(settings, effort=Effort.SEARCH)
            )
            if near.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            first, self.secant = min(values, near.values, key=rough.cost), None
        near = self._minimise(rough, first, settings)
        ended = near.status is Status.INTERRUPTED or not np.isfinite(near.cost)
        if not ended and (beyond := self._mirrored(rough, near.values)) is not None:
            self.secant = None
            near = self._minimise(rough, beyond, settings)
        if near.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if np.isfinite(near.cost):
            guessed, true = rough.cost(near.values), self.terms.cost(near.values)
            # A start that is clearly worse is not worth the grids that it would need.
            clear = rough.cost(values) - guessed > min(5 * len(rough), 10 * abs(true - guessed))
            if true < (np.inf if clear else self.terms.cost(values)):
                return near.values
        self.secant = None
        return values

    def _mirrored(self, terms: Terms, values: Array) -> Array | None:
        """A better point with two signs turned, if one parameter has run to zero and one far out.

        In kappa (mu - x), a run that takes kappa to zero with kappa mu held has to pass through
        infinity to reach the other sign of kappa, and would crawl toward it for ever.
        """
        space = self.problem.space
        free = np.flatnonzero(
            ~space.fixed & ~space.log & (-values >= space.lower) & (-values <= space.upper)
        )
        order = free[
            np.argsort(np.abs(values[free]) / np.where(space.start, np.abs(space.start), 1)[free])
        ]
        best, lowest = None, None
        for pair in {frozenset((i, j)) for i in order[:2] for j in order[-2:] if i != j}:
            trial = values.copy()
            trial[list(pair)] *= -1
            lowest = terms.cost(values) - 1e-6 if lowest is None else lowest
            if (cost := terms.cost(trial)) < lowest:
                best, lowest = trial, cost
        return best

    def _converge(self, values: Array, level: int) -> Optimum:
        """The first run stops early, since it may leave its grids and meet a rough cost."""
        limit, effort = self.settings.max_iterations, Effort.SEARCH
        unfrozen = self.terms.using(self.law.at_level(level))
        anchor, terms = values, unfrozen.frozen(values)
        for _ in range(MOST_RUNS + (limit or 0) // LEG):
            left = LEG if limit is None else min(limit - len(self.history), LEG)
            settings = replace(self.settings, effort=effort, max_iterations=max(left, 0))
            found = self._minimise(terms, values, settings)
            if self.best is not None and not np.isfinite(found.cost):
                return replace(self.best, status=Status.GRID)
            self.history, self.frozen = self.history + found.history, terms
            self.best = replace(found, history=self.history, state=Grids(level, anchor))
            values, status = found.values, found.status
            rested = status in (Status.CONVERGED, Status.STALLED)
            unfinished = status is Status.MAX_ITERATIONS and len(self.history) != limit
            beyond = None
            if unfinished or status is Status.PLATEAU:
                beyond = self._mirrored(unfrozen, values)
            if not (rested or unfinished or beyond is not None):
                break
            if rested and self.settings.effort is Effort.SEARCH:
                break
            covered = beyond is None and terms.covers(values)
            if rested and covered and effort is self.settings.effort:
                break
            effort = self.settings.effort
            if not covered:
                values = anchor = values if beyond is None else beyond
                terms = unfrozen.frozen(anchor)
        assert self.best is not None
        return self.best

    def _checked(self, optimum: Optimum) -> Optimum:
        finest, settled = FINEST[len(self.terms.gauge.columns) - 1], False
        while optimum.converged and (terms := self.frozen) is not None:
            level, anchor = optimum.state.level, optimum.state.anchor
            error = terms.error(optimum.values)
            optimum = self.best = replace(optimum, state=Grids(level, anchor, error))
            if error <= tolerance(terms) or (settled and error < 1 + 0.01 * abs(optimum.cost)):
                break
            if level >= finest:
                reason = f"The log-likelihood changes by {error:.3g} on the next grid."
                return replace(optimum, status=Status.GRID, reason=reason)
            before = self.terms.using(self.law.at_level(level + 1)).cost(optimum.values)
            optimum = self._converge(optimum.values, level + 1)
            # A gain of 0.01 in -2 log L is a step of a tenth of a standard error.
            after = self.terms.using(self.law.at_level(level + 1)).cost(optimum.values)
            settled = before - after < 0.01
        return optimum
