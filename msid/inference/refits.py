"""What the multistart, profiles and the bootstrap share: one guarded run, and a way to do many."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.estimators.problem import Effort, Optimum, Problem, Settings
from msid.parallel import in_helper
from msid.solver.status import Status


class Many(Protocol):
    def __call__(
        self, label: str, function: Callable[[Any, Any], Any], items: Sequence[Any]
    ) -> list[Any]:
        """`function(base, item)` for each item. `label` is shown as the name of the stage."""


def attempt(problem: Problem, values: Array, settings: Settings, warm: Optimum | None) -> Optimum:
    """One of many runs: its failure, of whatever kind, must not end the others."""
    try:
        found = problem.optimise(values, settings, warm)
    except Exception as error:
        if in_helper():
            raise
        return Optimum(values, np.inf, Status.BAD_START, reason=f"{type(error).__name__}: {error}")
    if found.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return found if np.isfinite(found.cost) else replace(found, cost=np.inf)


def holding(problem: Problem, position: int, value: float) -> Problem:
    """A copy with one parameter held. Fixing it would drop its prior, so equal bounds do then."""
    space = problem.space
    if np.isnan(space.prior).all():
        return problem.fixing({space.names[position]: value})
    lower, upper, other = space.lower.copy(), space.upper.copy(), copy.copy(problem)
    lower[position] = upper[position] = value
    other.space = replace(space, lower=lower, upper=upper)
    return other


@dataclass(frozen=True, eq=False)
class Base:
    """A fit, as its refits need it."""

    problem: Problem
    optimum: Optimum
    settings: Settings
    dof: int | None
    """Of the estimated scale of the errors; None where it is known."""
    series: Indices
    measured: Mask
    """As `Evidence.residuals`."""

    def refit(self, problem: Problem, values: Array, warm: Optimum) -> Optimum:
        settings = replace(self.settings, effort=Effort.REFIT, max_iterations=None, watch=None)
        return attempt(problem, values, settings, warm)

    def rise(self, other: Optimum) -> float:
        """The likelihood-ratio statistic or, with an estimated scale, the numerator of F."""
        if not np.isfinite(other.cost):
            return np.inf
        ratio = self.problem.deviance(other) - self.problem.deviance(self.optimum)
        if self.dof is None:
            return ratio
        return self.dof * math.expm1(min(ratio / self.measured.sum(), 100.0))
