"""What a multistart found: each start's fate, and the distinct optima."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.estimators.problem import Effort, Optimum, Settings
from msid.fitting.multistart import Search, Start
from msid.inference.refits import attempt
from msid.solver.status import Status

SAME_COST = 1e-3
"""Ends are one optimum if their costs differ by less than this share, or by 0.1 in -2 log L ..."""
SAME_PLACE = 0.02
"""... and each parameter by less than this share, or than its standard error."""
NEAR, RIDGE, MOST_TRIALS = 3.0, 0.3, 150
"""Coarse runs scatter along a valley. So ends whose -2 log L are `NEAR` are also one optimum if,
halfway between them, it leaves their range by less than `RIDGE`."""


class Optima:
    def __init__(self, search: Search, errors: Array) -> None:
        self.search, self._errors = search, np.nan_to_num(errors, nan=0.0, posinf=np.inf)
        self._best = search.best()
        self._starts = sorted(search.starts, key=lambda start: start.cost)
        self._tried: dict[bytes, float] = {}
        groups: list[list[Start]] = []
        for start in sorted(self._starts, key=lambda s: (s is not self._best, not s.finished)):
            if start.latest is not None and (start.latest.converged or start.finished):
                self._place(start, groups)
        self._leaders = {id(start): group[0] for group in groups for start in group}
        self._groups = [group for group in groups if self._outcome(group[0]) == "converged"]
        self._groups.sort(key=lambda group: (group[0] is not self._best, group[0].cost))

    def _place(self, start: Start, groups: list[list[Start]]) -> None:
        """An end that belongs to several groups of coarse ends makes them one."""
        homes = [
            group
            for group in groups
            if self._same(group[0], start) or (not start.finished and self._joined(group, start))
        ]
        if not homes:
            groups.append([start])
            return
        homes[0].append(start)
        for group in (group for group in homes[1:] if not group[0].finished):
            homes[0] += group
            groups[:] = [other for other in groups if other is not group]

    def _same(self, leader: Start, start: Start) -> bool:
        pairs = [(leader.coarse, start.coarse), (leader.latest, start.latest)]
        return any(a and b and self._alike(a, b) for a, b in pairs)

    def _alike(self, a: Optimum, b: Optimum) -> bool:
        problem = self.search.problem
        gap, size = np.abs(a.values - b.values), np.maximum(np.abs(a.values), np.abs(b.values))
        size = np.maximum(size, 1e-3 * np.abs(problem.space.start))
        if np.any(gap > np.maximum(SAME_PLACE * size, self._errors)):
            return False
        if np.all((gap <= SAME_PLACE / 10 * size) | np.isinf(self._errors)) and (
            np.isfinite(self._errors).any()
        ):
            return True  # near a perfect fit, costs differ by any factor
        with np.errstate(all="ignore"):
            close = abs(problem.deviance(a) - problem.deviance(b)) < 0.1
        return bool(close or abs(a.cost - b.cost) <= SAME_COST * abs(a.cost))

    def _joined(self, group: list[Start], start: Start) -> bool:
        """Whether no ridge parts `start` from the nearest of the group."""
        problem, a = self.search.problem, start.latest
        assert a is not None
        sizes = np.abs(a.values) + np.abs(problem.space.start) + 1e-300
        ends = [other.latest for other in group if other.latest]
        b = min(ends, key=lambda end: float(np.abs((end.values - a.values) / sizes).sum()))
        with np.errstate(all="ignore"):
            if not abs(problem.deviance(a) - problem.deviance(b)) < NEAR:
                return False
            geometric = problem.space.log & ~problem.space.fixed
            middle = np.where(geometric, np.sqrt(a.values * b.values), (a.values + b.values) / 2)
            low, high = sorted(self._deviance_at(end.values) for end in (a, b))
            return high - low < 2 * NEAR and low - RIDGE < self._deviance_at(middle) < high + RIDGE

    def _deviance_at(self, values: Array) -> float:
        key, problem = values.tobytes(), self.search.problem
        if key not in self._tried and len(self._tried) < MOST_TRIALS:
            found = attempt(problem, values, Settings(Effort.SEARCH, 1, max_iterations=0), None)
            self._tried[key] = problem.deviance(found) if found.cost < np.inf else np.inf
        return self._tried.get(key, np.inf)

    def _outcome(self, start: Start) -> str:
        if start.latest is None or start.dropped:
            return "dropped"
        if start.cost == np.inf:
            return "failed"
        # A coarse optimum shares the fate of the one like it that was finished.
        leader = self._leaders.get(id(start), start)
        end = leader.finished or start.latest
        if end.status is Status.GRID:
            return "grid"
        return "converged" if end.converged else "not converged"

    def starts(self) -> pd.DataFrame:
        numbers = {id(start): k for k, group in enumerate(self._groups, 1) for start in group}
        rows = [
            (
                start.cost,
                len(start.latest.history) if start.latest else 0,
                self._outcome(start),
                numbers.get(id(start), 0),
            )
            for start in self._starts
        ]
        index = pd.RangeIndex(1, len(rows) + 1, name="rank")
        return pd.DataFrame(rows, index, ["cost", "iterations", "outcome", "optimum"])

    def table(self) -> pd.DataFrame:
        names = self.search.problem.space.names
        ends = [group[0].latest for group in self._groups if group[0].latest]
        index = pd.RangeIndex(1, len(ends) + 1, name="optimum")
        counts = np.array([len(group) for group in self._groups], dtype=np.int64)
        figures = {"cost": np.array([end.cost for end in ends]), "found": counts}
        values = np.reshape([end.values for end in ends], (-1, len(names)))
        headings = [f"{name} (parameter)" if name in figures else name for name in names]
        return pd.concat(
            [pd.DataFrame(figures, index), pd.DataFrame(values, index, headings)], axis=1
        )

    def note(self) -> str:
        counts = Counter(map(self._outcome, self._starts))
        ended = len(self._starts) - counts["dropped"] - counts["failed"]
        why = "left unfinished" if self.search.interrupted else "dropped early as unpromising"
        parts = [f"{ended} run to the end"] + [
            f"{counts[outcome]} {words}"
            for outcome, words in (("dropped", why), ("failed", "failed"))
            if counts[outcome]
        ]
        text = f"Of {len(self._starts)} starts: {', '.join(parts)}."
        if self._groups:
            distinct = len(self._groups)
            text += (
                f" {counts['converged']} converged, to {distinct} distinct "
                f"{'optimum' if distinct == 1 else 'optima'}; "
                f"{len(self._groups[0])} found the best."
            )
        if counts["grid"]:
            text += f" {counts['grid']} ended at optima that failed the grid check."
        return text

    def warnings(self) -> list[str]:
        best, problem = self._best.latest, self.search.problem
        if best is None or not best.converged or self.search.interrupted:
            return []
        found = []
        if len(self._groups) > 1 and len(self._groups[0]) == 1:
            found.append(
                "Only one start found this optimum, so a better one may exist. Try more starts."
            )
        for start in self._starts:
            end = start.finished
            if end is None or end.converged or end.status is Status.GRID or end.cost >= best.cost:
                continue
            if problem.deviance(end) < problem.deviance(best) - 1:
                found.append(
                    f"A start that did not converge reached a lower cost, {end.cost:.6g} against "
                    f"{best.cost:.6g}, so this optimum is only a local one. The best fit may lie "
                    "where a parameter runs off without limit."
                )
                break
        return found
