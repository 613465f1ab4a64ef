"""A multistart by successive halving: many starts get a few coarse iterations, few get many.

Every decision rests on the results of whole rounds and never on timing, so that the outcome is the
same for any number of workers.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from msid.arrays import Array
from msid.estimators.problem import Effort, Optimum, Problem, Settings
from msid.fitting import interrupts
from msid.fitting.runner import Runner
from msid.inference.refits import attempt
from msid.solver.status import Status

ROUNDS = ((8, 1 / 3), (16, 1 / 3), (40, 1 / 2), (140, 0.0))
"""The iterations of each round, and the share of all that entered it which may go on."""
FEWEST = 12
"""No start is dropped while only this many are still under way."""
WAVE, MOST_WAVES = 2, 6
"""How many optima are finished at full effort at a time, and how often."""
MARGIN = 4.0
"""An optimum is finished if its coarse -2 log L lies within this of the best finished one's."""
ALIKE = 0.02
"""Coarse optima whose -2 log L differ by less are taken for one, and only the first is finished."""


@dataclass
class Start:
    """One start, and how far it got."""

    values: Array
    coarse: Optimum | None = None
    finished: Optimum | None = None
    dropped: bool = False

    @property
    def latest(self) -> Optimum | None:
        if self.finished is None or self.coarse is None:
            return self.finished or self.coarse
        lost = self.finished.cost == np.inf and self.coarse.cost < np.inf
        return self.coarse if lost else self.finished

    @property
    def cost(self) -> float:
        return np.inf if self.latest is None else self.latest.cost

    @property
    def under_way(self) -> bool:
        """Whether more coarse iterations would take it further."""
        return self.coarse is None or self.coarse.status is Status.MAX_ITERATIONS


@dataclass
class Search:
    problem: Problem
    settings: Settings
    starts: list[Start] = field(default_factory=list)
    interrupted: bool = False

    def run(self, runner: Runner) -> None:
        self.interrupted = True
        with suppress(KeyboardInterrupt):
            self._halve(runner)
            self._finish(runner)
            self.interrupted = False

    def _halve(self, runner: Runner) -> None:
        """The user's own start, the first, is never dropped."""
        running, allowed = self.starts, self.settings.max_iterations

        def seen(position: int, found: Optimum) -> str:
            start = running[position]
            start.coarse = _continued(start.coarse, found)
            return f"best cost {min(start.cost for start in self.starts):.6g}"

        runner.seen = seen
        for number, (iterations, share) in enumerate(ROUNDS, 1):
            if allowed is not None:
                iterations = min(iterations, allowed)
                allowed -= iterations
            settings = replace(self.settings, effort=Effort.SEARCH, max_iterations=iterations)
            items = [
                (start.coarse.values if start.coarse else start.values, settings, _warm(start))
                for start in running
            ]
            runner(f"Multistart, round {number}", _advance, items)
            places = max(math.ceil(share * len(running)), FEWEST)
            ranked = sorted((s for s in running if s.under_way), key=lambda start: start.cost)
            if not ranked or allowed == 0 or number == len(ROUNDS):
                return
            for start in ranked[places:]:
                start.dropped = start is not self.starts[0]
            running = [start for start in ranked if not start.dropped]

    def _finish(self, runner: Runner) -> None:
        waiting = [start for start in self.starts if not start.dropped and start.cost < np.inf]
        waiting.sort(key=lambda start: start.cost)
        wave: list[Start] = []

        def seen(position: int, found: Optimum) -> str:
            wave[position].finished = _continued(wave[position].coarse, found)
            return f"cost {found.cost:.6g}"

        runner.seen, runner.seconds = seen, 1.0 if runner.pool.worked > 2 else 0.0
        if not waiting:  # full effort may get going where the coarse numerics could not
            wave = self.starts[:1]
            runner("Finishing the best", _advance, [(wave[0].values, self.settings, None)])
        for _ in range(MOST_WAVES):
            if not (wave := self._next_wave(waiting)):
                return
            items = [(s.coarse.values, self.settings, _warm(s)) for s in wave if s.coarse]
            runner("Finishing the best", _advance, items)

    def _next_wave(self, waiting: list[Start]) -> list[Start]:
        """The best coarse optima that differ from all finished ones, and could beat them."""
        tried = [self._deviance(start.coarse) for start in waiting if start.finished]
        standing = [
            max(self._deviance(start.coarse), self._deviance(start.finished))
            for start in waiting
            if start.finished and start.finished.converged
        ]
        wave: list[Start] = []
        limit = min(standing, default=np.inf) + MARGIN
        for start in (start for start in waiting if not start.finished):
            deviance = self._deviance(start.coarse)
            if deviance > limit or len(wave) == WAVE:
                break
            if not any(abs(deviance - other) < ALIKE or deviance == other for other in tried):
                limit = min(limit, deviance + MARGIN)
                tried.append(deviance)
                wave.append(start)
        return wave

    def _deviance(self, optimum: Optimum | None) -> float:
        assert optimum is not None
        with np.errstate(all="ignore"):
            return self.problem.deviance(optimum)

    def best(self) -> Start:
        """The lowest that converged; else the lowest, with failures of the grid check last."""

        def rank(start: Start) -> tuple[int, float]:
            if start.finished is None or start.finished.cost == np.inf:
                return (1 if self.interrupted and start.cost < np.inf else 3), start.cost
            standing = 0 if start.finished.converged else 1
            return (2 if start.finished.status is Status.GRID else standing), start.cost

        return min(self.starts, key=rank)

    def optimum(self) -> Optimum:
        """What the fit reports. Only a run at full effort can count as converged."""
        start = self.best()
        found = start.latest or Optimum(start.values, np.inf, Status.INTERRUPTED)
        if self.interrupted:
            return replace(found, status=Status.INTERRUPTED, reason="")
        if start.finished is not None and found is not start.finished:
            return replace(found, status=Status.STALLED, reason=start.finished.reason)
        return found


def _warm(start: Start) -> Optimum | None:
    return start.coarse and replace(start.coarse, history=())


def _continued(earlier: Optimum | None, later: Optimum) -> Optimum:
    return replace(later, history=(*earlier.history, *later.history)) if earlier else later


def _advance(problem: Problem, item: tuple[Array, Settings, Optimum | None]) -> Optimum:
    values, settings, warm = item
    return attempt(problem, values, replace(settings, watch=interrupts.check), warm)
