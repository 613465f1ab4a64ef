"""The attributes of a fit. They read alike from a live fit's analysis and from a saved record."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Generic, TypeVar, cast

import pandas as pd

from msid.errors import InputError
from msid.estimators.evidence import Evidence
from msid.estimators.problem import Optimum, Problem
from msid.fitting.analysis import Analysis
from msid.inference.record import Record

T = TypeVar("T")


class Field(Generic[T]):
    """Hands out copies, so that nothing that a user does to one changes the fit."""

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, fit: Any, owner: type | None = None) -> T:
        if fit is None:
            return cast(T, self)
        value = getattr(fit._known, self.name)
        mutable = isinstance(value, pd.Series | pd.DataFrame | list | dict)
        return value.copy() if mutable else value

    def __set__(self, fit: Any, value: T) -> None:
        raise AttributeError(f"The {self.name} of a fit cannot be set.")


class Fields:
    _source: Analysis | Record

    params = Field[pd.Series]("The estimates, in the order declared.")
    stderr = Field[pd.Series]("0 if fixed, NaN on a bound, inf if the data do not determine it.")
    derived = Field[pd.Series]("The derived quantities.")
    derived_stderr = Field[pd.Series]("Their errors by the delta method.")
    converged = Field[bool]("Whether the fit ended at an optimum that passed its checks.")
    interrupted = Field[bool]("Whether Ctrl-C ended it.")
    status = Field[str]("What happened, and what to try if it did not converge.")
    iterations = Field[int]("The accepted steps that led to the estimates.")
    warnings = Field[list[str]]("Sentences on what not to take at face value.")
    unidentified = Field[list[str]]("The parameters that the data do not determine.")
    weak_directions = Field[pd.DataFrame]("The least determined combinations of parameters.")
    fixed = Field[tuple[str, ...]]("The parameters that were not estimated.")
    at_bound = Field[dict[str, str]]('The estimates on a bound, to "lower" or "upper".')
    active = Field[tuple[str, ...]]("The names of the active constraints.")
    observed = Field[pd.DataFrame]("The measurements.")
    fitted = Field[pd.DataFrame]("The model's outputs; for a likelihood, the one-step mean.")
    residuals = Field[pd.DataFrame]("observed - fitted")
    standardised = Field[pd.DataFrame]("Residuals that are standard normal if the model is right.")
    checks = Field[pd.DataFrame]("The tests of the residuals.")
    nodes = Field[pd.DataFrame | None]("The states at the shooting nodes.")
    nodes_stderr = Field[pd.DataFrame | None]("Their standard errors.")
    rss = Field[float | None]("The weighted sum of squares, for least squares.")
    loglik = Field[float | None]("The log-likelihood.")
    aic = Field[float | None]("2 k - 2 loglik, with k free parameters.")
    bic = Field[float | None]("k log(observations) - 2 loglik")
    observations = Field[int]("The count of measurements, or of transitions.")
    common_factor = Field[float | None]("sqrt(rss / degrees of freedom)")
    metrics = Field[dict[str, float | None]]("rmse, relative_rmse, and mape in percent.")
    figures = Field[dict[str, float]]("Further numbers of the estimator, by label.")
    exhibits = Field[dict[str, Any]]("Further text, tables and charts, by title.")
    history = Field[pd.DataFrame]("The course of the iteration.")
    starts = Field[pd.DataFrame]("The cost and the fate of each start, best first.")
    optima = Field[pd.DataFrame]("The distinct optima, and how many starts found each.")
    options = Field[dict[str, Any]]("The arguments of `fit` that shaped the result.")

    @property
    def _known(self) -> Record:
        """An analysis has all the fields of a record."""
        return cast(Record, self._source)

    @property
    def record(self) -> Record:
        """Everything as plain data: what reports draw from, and what `save` writes."""
        source = self._source
        return source.record() if isinstance(source, Analysis) else source

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the parameters; NaN beside a variance that is not finite."""
        names = list(self._known.params.index)
        return pd.DataFrame(self._known.covariance.matrix(names), names, names)

    @property
    def problem(self) -> Problem:
        """The problem that was fitted; a loaded fit has none."""
        return self._live("its problem").problem

    @property
    def optimum(self) -> Optimum:
        """Where the solver ended, for the estimators' own use."""
        return self._live("its optimum").optimum

    @property
    def evidence(self) -> Evidence:
        """What the estimator knows at the optimum, for its own use."""
        return self._live("its evidence").evidence

    def _live(self, what: str) -> Analysis:
        if not isinstance(self._source, Analysis):
            raise InputError(
                f"A loaded fit has no model, which is needed for {what}. Fit the problem again, "
                "with start=fit.params, or do this before saving."
            )
        return self._source

    def _names(self, names: Any) -> list[str]:
        """Checked names of parameters or derived quantities, each once."""
        if not isinstance(names, Iterable):
            raise InputError(f"names must be a name or a list of names, not {names!r}.")
        names = [names] if isinstance(names, str) else list(names)
        self._known.covariance.positions(names)
        return list(dict.fromkeys(names))
