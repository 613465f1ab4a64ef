"""Transition densities in two and three dimensions, by alternating directions.

Each move gets a small grid of its own that follows the paths between its two ends, so that a move
of thirty standard deviations is resolved as well as one of none. In the order of reading:

    adi_chart     coordinates in which the volatility does not vanish at a wall
    adi_path      a Gaussian approximation of the paths, on the steps of adi_mesh
    adi_frame     the grid along them, from the rules of adi_axes
    adi_equation  Kolmogorov's equation on that grid, with the Gaussian factored out
    adi_scheme    the steps and their adjoint, from the banded solves of adi_lines
    adi_plan      the size of each grid; adi_frozen holds them fixed for the solver
    adi_spread    whole distributions, for forecasts and residuals
"""

from __future__ import annotations

import copy
from functools import lru_cache

import numpy as np

from msid.arrays import Array
from msid.errors import InputError
from msid.kolmogorov.adi_chart import Chart, classify
from msid.kolmogorov.adi_frame import threads
from msid.kolmogorov.adi_frozen import Plan, check_memory
from msid.kolmogorov.adi_linear import linear_noise
from msid.kolmogorov.adi_plan import WORK
from msid.kolmogorov.transitions import Marginal, Transitions
from msid.models.sde import TracedSDE

DOUBTFUL = 0.02
"""An error in the log density of one move that the user is told of."""

_chart = lru_cache(maxsize=16)(Chart)


class AdiDensity:
    """The `Density` of a model with two or three states.

    It plans its grids at the values that it is asked about, so a result never depends on earlier
    calls, but is smooth in the values only to its accuracy. A solver should use `frozen`.
    Level -1 has no grid: it is a Gaussian approximation, smooth and cheap.
    """

    def __init__(self, model: TracedSDE, transitions: Transitions, level: int = 0) -> None:
        d = len(model.states)
        if d not in WORK:
            raise InputError(f"The alternating-direction scheme takes 2 or 3 states, not {d}.")
        if level >= 0:
            rows = 24 * 1.5**level * len(transitions) + 6 * len(transitions.length)
            numbers = 2 * rows * d * (10 + 6 * d) + threads() * 2 * WORK[d] * 4.0**level
            check_memory(8 * numbers, transitions, level)
        self.model, self.transitions, self.level = model, transitions, level
        self._fixed: Plan | None = None
        self._latest: Plan | None = None

    def frozen(self, values: Array) -> AdiDensity:
        """An engine that keeps the grids planned at `values`. Around them it is smooth and its
        scores are exact; a move that strays from its plan is planned afresh."""
        engine = copy.copy(self)
        if self.level >= 0:
            with np.errstate(all="ignore"):
                engine._fixed = self._plan(values)
        return engine

    def covers(self, values: Array) -> bool:
        """Whether the frozen grids are as accurate at `values` as fresh ones."""
        with np.errstate(all="ignore"):
            return self._fixed is None or bool((self._fixed.strain(values) < 0.4).all())

    def log_density(self, values: Array) -> Array:
        return self._evaluate(values, False)[:, 0]

    def scores(self, values: Array) -> tuple[Array, Array]:
        result = self._evaluate(values, True)
        return result[:, 0], result[:, 1:]

    def residuals(self, values: Array) -> tuple[Array, Array]:
        from msid.kolmogorov.adi_spread import residuals

        with np.errstate(all="ignore"):
            return residuals(self._chart(values), self.transitions, values, max(self.level, 0))

    def marginals(self, values: Array) -> list[list[Marginal]]:
        from msid.kolmogorov.adi_spread import marginals

        with np.errstate(all="ignore"):
            return marginals(self._chart(values), self.transitions, values, max(self.level, 0))

    def describe(self, values: Array) -> str:
        if self.level < 0:
            return "a Gaussian approximation"
        parts = self._nearest(values).parts
        if not parts:
            return "alternating directions"
        sizes = sorted(([axis.size for axis in part.shape.axes] for part in parts), key=np.prod)
        steps = np.concatenate([np.diff(part.runs[0].spans)[:, 0] for part in parts])
        nodes = dict.fromkeys("x".join(map(str, size)) for size in (sizes[0], sizes[-1]))
        counts = dict.fromkeys(map(str, (steps.min(), steps.max())))
        return (
            f"alternating directions on a grid for each transition ({' to '.join(nodes)} nodes, "
            f"{' to '.join(counts)} steps)"
        )

    def doubts(self, values: Array) -> list[str]:
        """Warnings about moves that the largest grid did not resolve."""
        if self.level < 0:
            return []
        errors = self._nearest(values).collected("error")
        doubtful = np.flatnonzero(errors > DOUBTFUL)
        if not doubtful.size:
            return []
        worst = doubtful[errors[doubtful].argmax()]
        how = f"may be off by {errors[worst]:.2g}" if errors[worst] < 1 else "could not be checked"
        if np.isinf(errors[worst]):
            how = "is only that of a Gaussian approximation"
        return [
            f"The largest grid does not resolve {doubtful.size} of the {len(errors)} transitions. "
            f"The log density of the worst, number {worst + 1}, {how}. Check it for an outlier, "
            "or for a step that is long beside the model's time scales."
        ]

    def _chart(self, values: Array) -> Chart:
        return _chart(self.model, classify(self.model, self.transitions, values))

    def _plan(self, values: Array) -> Plan:
        if self._latest is None or not np.array_equal(self._latest.anchor, values):
            everything = np.arange(len(self.transitions))
            self._latest = Plan(
                self._chart(values), self.transitions, values, self.level, everything
            )
        return self._latest

    def _nearest(self, values: Array) -> Plan:
        with np.errstate(all="ignore"):
            return self._fixed if self._fixed and self.covers(values) else self._plan(values)

    def _evaluate(self, values: Array, derivatives: bool) -> Array:
        values, moves = np.asarray(values, dtype=float), self.transitions
        with np.errstate(all="ignore"):
            if self.level < 0:
                result = linear_noise(self.model, moves, values, derivatives)
            else:
                plan = self._fixed or self._plan(values)
                result = plan.evaluate(values, derivatives, plan.strain(values) < 1)
                strays = ~np.isfinite(result[:, 0])
                if strays.any() and not np.array_equal(values, plan.anchor):
                    fresh = Plan(
                        self._chart(values), moves, values, self.level, strays.nonzero()[0]
                    )
                    result[strays] = fresh.evaluate(values, derivatives, strays)[strays]
        result[~np.isfinite(result[:, 0])] = np.nan
        return result
