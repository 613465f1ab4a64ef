"""The fields of a `Record`, each worked out when it is first asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.errors import InputError
from msid.estimators.evidence import Evidence
from msid.estimators.exhibits import Exhibit
from msid.estimators.problem import Optimum
from msid.fitting import cautions, tables
from msid.fitting.multistart import Search
from msid.fitting.optima import Optima
from msid.inference import residuals, robust
from msid.inference.covariance import Covariance
from msid.inference.directions import weak_directions
from msid.inference.linearised import Linearised
from msid.inference.record import Bootstrap, Contour, Profile, Record
from msid.solver.status import Iteration, Status
from msid.version import VERSION

FROM_EVIDENCE = {
    *("observed", "fitted", "residuals", "standardised", "series", "nodes", "figures"),
    *("observations", "rss", "loglik", "common_factor", "residual_dof"),
}


class Analysis:
    def __init__(self, search: Search, optimum: Optimum, options: dict[str, Any]) -> None:
        problem = self.problem = search.problem
        self.search, self.optimum, self.options = search, optimum, options
        self.title, self.method, self.version = problem.title, problem.method, VERSION
        self.converged, self.interrupted = optimum.converged, optimum.status is Status.INTERRUPTED
        self.status = f"{optimum.status} {optimum.reason}".strip()
        self.iterations = len(optimum.history)
        self.cost = float(optimum.cost) if math.isfinite(optimum.cost) else None
        self.profiles: dict[str, Profile] = {}
        self.contours: list[Contour] = []
        self.bootstraps: list[Bootstrap] = []
        self.reporter: Callable[[], dict[str, Exhibit]] | None = None
        """Calls the problem's own `report`."""
        self.faults: list[str] = []

    def __getattr__(self, name: str) -> Any:
        if name not in FROM_EVIDENCE:
            return object.__getattribute__(self, name)
        value = getattr(self.evidence, name)
        if isinstance(value, float):
            return float(value) if math.isfinite(value) else None
        return value

    def __getstate__(self) -> dict[str, Any]:
        """The evidence holds closures; it is worked out again when needed."""
        lazy = ("evidence", "linearised", "_scores", "_optima")
        return {name: value for name, value in vars(self).items() if name not in lazy}

    def record(self) -> Record:
        return Record(**{field.name: getattr(self, field.name) for field in fields(Record)})

    @cached_property
    def evidence(self) -> Evidence:
        if self.cost is None:
            return tables.no_evidence(self.problem)
        return self.problem.evidence(self.optimum)

    @cached_property
    def linearised(self) -> Linearised | None:
        if self.cost is None:
            return None
        try:
            with np.errstate(all="ignore"):
                return Linearised(self.evidence.curvature, self.problem.space, self.optimum.values)
        except np.linalg.LinAlgError:
            return None

    @cached_property
    def _derived(self) -> tuple[Array, Array]:
        return self.problem.derived(self.optimum.values)

    @cached_property
    def covariance(self) -> Covariance:
        space = self.problem.space
        names = (*space.names, *self.problem.derived.names)
        if self.linearised is not None:
            with np.errstate(all="ignore"):
                return self.linearised.covariance(names, *self._derived)
        absent = np.array([name not in self.fixed for name in names])
        return Covariance(names, np.zeros((len(names), 0)), np.zeros_like(absent), absent)

    @cached_property
    def _scores(self) -> Any | None:
        linearised = self.linearised
        if linearised is None or not linearised.measurable:
            return None
        return robust.whitened_scores(linearised, self.series)

    @cached_property
    def lags(self) -> int:
        return 0 if self._scores is None else robust.automatic_lags(self._scores, self.series)

    @cached_property
    def robust(self) -> Covariance | None:
        return self.robust_with(self.lags)

    def robust_with(self, lags: int) -> Covariance | None:
        if self._scores is None or self.linearised is None:
            return None
        return robust.newey_west(self.covariance, self.linearised, self._scores, self.series, lags)

    def _series(self, values: Array, name: str, derived: bool = False) -> pd.Series:
        names = self.problem.derived.names if derived else self.problem.space.names
        return pd.Series(values, index=list(names), name=name, dtype=float, copy=True)

    @cached_property
    def params(self) -> pd.Series:
        return self._series(self.optimum.values, "estimate")

    @cached_property
    def stderr(self) -> pd.Series:
        return self._series(self.covariance.errors[: self.optimum.values.size], "stderr")

    @cached_property
    def derived(self) -> pd.Series:
        return self._series(self._derived[0], "estimate", derived=True)

    @cached_property
    def derived_stderr(self) -> pd.Series:
        return self._series(self.covariance.errors[self.optimum.values.size :], "stderr", True)

    @cached_property
    def bounds(self) -> pd.DataFrame:
        space = self.problem.space
        return pd.DataFrame({"lower": space.lower, "upper": space.upper}, list(space.names))

    @cached_property
    def fixed(self) -> tuple[str, ...]:
        space = self.problem.space
        return tuple(space.names[i] for i in np.flatnonzero(space.fixed))

    @property
    def at_bound(self) -> dict[str, str]:
        return self.evidence.curvature.at_bound

    @property
    def active(self) -> tuple[str, ...]:
        return self.evidence.curvature.active

    @cached_property
    def curved(self) -> bool:
        return tables.curved(self.problem, self.optimum.values, self.active)

    @property
    def dof(self) -> int | None:
        return self.evidence.curvature.dof

    @cached_property
    def unidentified(self) -> list[str]:
        names = self.problem.space.names
        return [names[i] for i in np.flatnonzero(self.covariance.undetermined[: len(names)])]

    @cached_property
    def weak_directions(self) -> pd.DataFrame:
        return weak_directions(self.linearised, self.covariance)

    @cached_property
    def fitted_stderr(self) -> pd.DataFrame | None:
        jacobian = self.evidence.fitted_jacobian
        if jacobian is None or self.linearised is None:
            return None
        return tables.like(self.fitted, self.linearised.errors(jacobian))

    @cached_property
    def nodes_stderr(self) -> pd.DataFrame | None:
        jacobian = self.evidence.nodes_jacobian
        if jacobian is None or self.linearised is None:
            return None
        return tables.like(self.nodes, self.linearised.errors_of_states(jacobian))

    @cached_property
    def noise(self) -> pd.DataFrame | None:
        noise = self.evidence.noise
        return None if noise is None else tables.like(self.fitted, noise)

    @cached_property
    def curve(self) -> pd.DataFrame | None:
        if self.fitted.empty or self.rss is None:
            return None
        try:
            return tables.curve(self.problem, self.optimum, self.fitted)
        except InputError:
            return None

    @cached_property
    def free(self) -> int:
        return tables.free_count(self.problem, self.active)

    @property
    def aic(self) -> float | None:
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        return self._criterion(math.log(max(self.observations, 1)))

    def _criterion(self, penalty: float) -> float | None:
        return None if self.loglik is None else penalty * self.free - 2 * self.loglik

    @cached_property
    def metrics(self) -> dict[str, float | None]:
        return residuals.metrics(self.observed, self.residuals)

    @cached_property
    def exact(self) -> bool:
        """Whether the residuals are only the error of the numerics."""
        return self.rss is not None and residuals.negligible(self.observed, self.residuals)

    @cached_property
    def checks(self) -> pd.DataFrame:
        rows = 0 if self.exact or not self.converged else None
        factor = self.common_factor if self.dof is None and self.converged else None
        return residuals.checks(
            self.standardised.iloc[:rows], self.series[:rows], self.free, factor, self.residual_dof
        )

    @cached_property
    def autocorrelated(self) -> bool:
        failed = self.checks["check"][~self.checks["passed"]]
        return bool(failed.isin(residuals.SERIAL).any()) and self.robust is not None

    @cached_property
    def history(self) -> pd.DataFrame:
        steps = np.reshape(self.optimum.history, (-1, len(Iteration._fields)))
        index = pd.RangeIndex(1, len(steps) + 1, name="iteration")
        return pd.DataFrame(steps, index, list(Iteration._fields), dtype=float)

    @cached_property
    def _optima(self) -> Optima:
        return Optima(self.search, self.covariance.errors[: self.optimum.values.size])

    @cached_property
    def starts(self) -> pd.DataFrame:
        return self._optima.starts()

    @cached_property
    def optima(self) -> pd.DataFrame:
        return self._optima.table()

    @property
    def exhibits(self) -> dict[str, Exhibit]:
        return self.evidence.exhibits | self._reported

    @cached_property
    def _reported(self) -> dict[str, Exhibit]:
        if self.reporter is None or self.cost is None or self.interrupted:
            return {}
        self._reported = {}  # the report may itself ask for the summary
        try:
            return self.reporter()
        except Exception as error:  # which must not cost the user the fit
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            self.faults.append(f"The problem's report function failed: {kind}{error}")
            return {}

    @cached_property
    def notes(self) -> tuple[str, ...]:
        searched = [self._optima.note()] if len(self.search.starts) > 1 else []
        found = [*tables.data_notes(self.problem), *self.evidence.notes, *searched]
        return tuple(dict.fromkeys(found))

    @property
    def warnings(self) -> list[str]:
        searched = self._optima.warnings() if len(self.search.starts) > 1 else []
        self._reported  # noqa: B018 (it may add to the faults and the studies)
        found = [
            *getattr(self.problem, "warnings", ()),
            *self.evidence.warnings,
            *cautions.of(self),
            *searched,
            *self.faults,
        ]
        return list(dict.fromkeys(found))
