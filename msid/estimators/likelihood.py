"""Maximum likelihood for a diffusion, with densities from Kolmogorov's equation."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from msid.arrays import Array, Indices
from msid.data.data import Data, experiments
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.estimators.evidence import Evidence, row_index
from msid.estimators.likelihood_checks import Inspector, check_closed_form
from msid.estimators.likelihood_gauge import Gauge
from msid.estimators.likelihood_sample import Sample, positions
from msid.estimators.likelihood_search import Search
from msid.estimators.likelihood_terms import Part, Terms
from msid.estimators.problem import Optimum, Options, Problem, Settings
from msid.kolmogorov.law import Formula, Joint, Law, euler
from msid.models.parameter import Declared
from msid.models.sde import SDE, TracedSDE


class Likelihood(Problem):
    """Maximum likelihood for an `SDE` of one to three observed states, or for a `StateSpace`.

    The likelihood is the product of the transition densities between complete rows, given the
    first row of each series.

    Args:
        model: An `SDE`. Each state is measured as it is, or through one monotone output.
        data: A `Data`, or a list of them.
        parameters: A name to its start value or `Parameter`.
        stationary: Take the rows as draws from the stationary density of a single state instead.
            That determines only drift / volatility^2.
        closed_form: Whether to use the model's own `density`, if it has one.
        expansion: With one state, whether short moves may take an expansion of the solution
            where its estimated error is negligible. If not, every move is solved on a grid.
        options: `derived`, `constraints`, `starts`, `canonical`, `report` and `title`.
    """

    method = "maximum likelihood"

    def __new__(cls, model: Any = None, *arguments: Any, **options: Any) -> Any:
        if model is not None and not isinstance(model, SDE):
            from msid.models.statespace import StateSpace

            if isinstance(model, StateSpace):
                from msid.estimators.kalman import KalmanLikelihood

                return KalmanLikelihood(model, *arguments, **options)
        return super().__new__(cls)

    def __init__(
        self,
        model: Any,
        data: Data | Sequence[Data],
        parameters: Declared,
        *,
        stationary: bool = False,
        closed_form: bool = True,
        expansion: bool = True,
        **options: Unpack[Options],
    ) -> None:
        _check_model(model, stationary)
        outputs = tuple(model.outputs or model.states)
        found = experiments(data, outputs, model.inputs, distinct_times=not stationary)
        super().__init__(parameters, found, options)
        if any(one.doses for one in found):
            raise InputError("A likelihood takes no doses. Put them in the drift, as an input.")
        for name, _ in self.constraints.on_states:
            raise InputError(f"A likelihood takes constraints on parameters only, not {name!r}.")
        self.model, self.stationary = model, bool(stationary)
        traced = model._trace(self.space.declared)
        self._gauge = Gauge(traced, np.any([one.measured.any(axis=0) for one in found], axis=0))
        self._law, self._rough = _laws(traced, self.stationary, closed_form, expansion)
        self._terms = self._gather()
        inspector = Inspector(self._gauge, found)
        with np.errstate(all="ignore"):
            for part in self._terms.parts:
                inspector.check(part.sample, self.space.start[part.slots])
        if stationary and not np.isfinite(self.log_densities()).all():
            raise InputError(
                "At the start values the model has no stationary density, or one far too narrow "
                "for the data. The drift must lead back from every open side."
            )

    def _gather(self) -> Terms:
        slots, everything = self.space.slots, dict(enumerate(self.experiments))
        alike = (slots == slots[0]).all()
        parts = []
        for group in [everything] if alike else [{e: one} for e, one in everything.items()]:
            sample = Sample.of(group, self._gauge.columns, self.stationary)
            if len(sample.moves):
                parts.append(Part(sample, slots[min(group)], self._law))
            if isinstance(self._law, Formula):
                check_closed_form(self._law.log_density, sample.moves)
        if not parts:
            raise InputError(
                "There is no transition to fit: a series needs two rows in which every state is "
                "observed."
            )
        return Terms(self._gauge, parts)

    def log_densities(self, parameters: Mapping[str, float] | None = None) -> pd.Series:
        """The terms of the log-likelihood by row, at the start values with these replaced."""
        with np.errstate(all="ignore"):
            terms = self._terms(self.space.starting(parameters), False)[0]
        index = row_index(self.experiments)[positions(self.experiments, *self._rows())]
        return pd.Series(terms, index, name="log density")

    def _rows(self) -> tuple[Indices, Indices]:
        """The experiment and the row at which each term ends."""
        samples = [part.sample for part in self._terms.parts]
        series = np.concatenate([sample.series[sample.targets] for sample in samples])
        return series, np.concatenate([sample.rows[sample.targets] for sample in samples])

    def optimise(self, values: Array, settings: Settings, warm: Optimum | None = None) -> Optimum:
        return Search(self, self._terms, self._law, self._rough, settings).run(values, warm)

    def evidence(self, optimum: Optimum) -> Evidence:
        from msid.estimators.likelihood_evidence import evidence

        with np.errstate(all="ignore"):
            return evidence(self, optimum)

    def resample(self, optimum: Optimum, rng: np.random.Generator, rows: Indices | None) -> Problem:
        if rows is None:
            from msid.estimators.likelihood_draws import redrawn

            with np.errstate(all="ignore"):
                return self.with_experiments(redrawn(self, optimum, rng))
        other = copy.copy(self)
        other._terms = replace(self._terms, picks=np.asarray(rows))
        return other

    def with_experiments(self, experiments: list[Experiment]) -> Self:
        other = super().with_experiments(experiments)
        other._terms = other._gather()
        return other

    def predict(self, optimum: Optimum, experiment: Experiment, like: int = 0) -> Array:
        """The mean at each row, given the last complete observation before it."""
        from msid.estimators.likelihood_forecast import means

        return means(self, optimum, experiment, like, 0)

    def forecast(self, optimum: Optimum, experiment: Experiment, origin: int) -> Array:
        from msid.estimators.likelihood_forecast import means

        values = experiment.values.copy()
        values[origin + 1 :] = np.nan
        return means(self, optimum, replace(experiment, values=values), 0, origin + 1)


def _check_model(model: Any, stationary: bool) -> None:
    if not isinstance(model, SDE):
        raise InputError(
            f"Likelihood takes an msid.SDE or an msid.StateSpace, not {type(model).__name__}. For "
            "a model without noise in its dynamics, use msid.LeastSquares."
        )
    if len(model.states) > 3:
        raise InputError(
            f"The model has {len(model.states)} states, and Likelihood solves Kolmogorov's "
            "equation for at most three. Use msid.Moments, or msid.StateSpace for a linear model."
        )
    if stationary and len(model.states) > 1:
        raise InputError(
            f"stationary=True needs a model with one state, not {len(model.states)}: only then "
            "is the stationary density an integral."
        )


def _laws(
    model: TracedSDE, stationary: bool, closed_form: bool, expansion: bool
) -> tuple[Law, Law | None]:
    """The law of the terms, and a cheap one with which to approach the optimum."""
    from msid.kolmogorov.local import Local

    if stationary:
        from msid.kolmogorov.stationary import Stationary

        return Stationary(model), None
    numerical = Local(model, expansion) if len(model.states) == 1 else Joint(model)
    if closed_form and model.log_density is not None:
        return Formula(model, model.log_density, numerical), None
    if isinstance(numerical, Joint):
        return numerical, numerical.at_level(-1)
    return numerical, Formula(model, euler(model), numerical)
