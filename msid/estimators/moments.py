"""The method of simulated moments.

With m the moments of the data, m(p) their mean over S simulated series and V the covariance of m,
the estimate minimises J = (m - m(p))' inv((1 + 1/S) V) (m - m(p)). Its covariance is the inverse
of Gauss-Newton's curvature, and J is chi-squared with as many degrees as there are spare moments.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self, Unpack

import numpy as np

from msid.arrays import Array, Indices
from msid.data.data import Data, experiments
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.estimators.evidence import Evidence
from msid.estimators.moments_samplers import Deterministic, Diffusion, Linear, Source, table_of
from msid.estimators.moments_search import Plan, Search
from msid.estimators.moments_terms import Functions, Terms
from msid.estimators.moments_weights import Spread, of_data, of_simulations
from msid.estimators.problem import Optimum, Options, Problem, Settings
from msid.models.curve import Curve
from msid.models.ode import ODE
from msid.models.parameter import Declared
from msid.models.sde import SDE
from msid.models.statespace import StateSpace
from msid.models.tracing import UserFunction, numbers

Drawing = Callable[[Array, int, int], list[Array]]
"""(all parameters, paths, stream) -> each experiment's measurements, (paths, rows, outputs).
The fit takes the random numbers of stream 0, its weights stream 1, and the bootstrap stream 2."""

MOST_NUMBERS = 250_000_000
MEAN_PATHS = 2000


class Moments(Problem):
    """Match moments of the data to those of series simulated on the same rows.

    Args:
        model: An `SDE`, whose states need not be observed; an `ODE`, `Curve` or `StateSpace`.
        data: A `Data`, or a list of them, whose terms are pooled.
        parameters: A name to its start value or `Parameter`.
        moments: `f(y)`, where `y` has each measured output, each input and `t` as a NumPy array
            over the rows. It returns a dict or a list of arrays, and a moment is the mean of one
            array. It may also be a dict of functions that return one array each.
        simulations: Simulated series for each real one.
        weights: Whether the moments' covariance is estimated on "simulated" series or the "data".
        lags: Of Newey and West's estimator; by default they are chosen.
        start: Where an SDE's paths start: "first" for the first row, or a dict from a state to a
            number or `f(p)`, with the other states from the first row. By default from the model's
            initial density if it has one, else from the first row.
        burn_in: For how long an SDE's paths run before the data begin.
        step: The longest step of an SDE's paths; by default it is chosen.
        noise: Maps an output to the standard deviation of its measurements, a number or `f(p)`.
            By default that is the data's `sigma`; an SDE has none unless `sigma` is a number.
        seed: Of the random numbers, which are the same at all parameter values.
        **options: `derived`, `constraints`, `starts`, `canonical`, `report` and `title`.
    """

    method = "simulated moments"

    def __init__(
        self,
        model: SDE | ODE | Curve | StateSpace,
        data: Data | Sequence[Data],
        parameters: Declared,
        moments: Functions = (),
        *,
        simulations: int = 50,
        weights: str = "simulated",
        lags: int | None = None,
        start: str | Mapping[str, float | UserFunction] | None = None,
        burn_in: float = 0.0,
        step: float | None = None,
        noise: Mapping[str, float | UserFunction] | None = None,
        seed: int = 0,
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(model, SDE | ODE | Curve | StateSpace):
            raise InputError(
                "Moments takes a msid.SDE, ODE, Curve or StateSpace first, not a "
                f"{type(model).__name__}."
            )
        outputs = list(model.outputs or [*model.states, *getattr(model, "algebraic", ())])  # type: ignore[union-attr]
        super().__init__(parameters, experiments(data, outputs, model.inputs), options)
        for name, _ in self.constraints.on_states:
            raise InputError(f"Moments takes constraints on parameters only, not {name!r}.")
        if weights not in ("simulated", "data"):
            raise InputError(f"weights must be 'simulated' or 'data', not {weights!r}.")
        for word, time in (("burn_in", burn_in), ("step", 1 if step is None else step)):
            if not isinstance(time, Real) or not 0 <= float(time) < np.inf:
                raise InputError(f"{word} must be a length of time, not {time!r}.")
        self.model, self.moments, self.weights, self.step = model, moments, weights, step
        self.simulations, self.seed = whole("simulations", simulations, 1), whole("seed", seed, 0)
        self.lags = None if lags is None else whole("lags", lags, 0)
        declared = self.space.declared
        self._noise = table_of("noise", noise or {}, outputs, "outputs", declared)
        self._sampler: Diffusion | Deterministic | Linear
        if isinstance(model, SDE):
            self._sampler = Diffusion(model, declared, start, float(burn_in))
        elif start is not None or burn_in or step is not None:
            raise InputError("start, burn_in and step are for an SDE; this model has its own.")
        elif isinstance(model, StateSpace):
            self._sampler = Linear(model, declared, self.experiments)
        else:
            self._sampler = Deterministic(model, declared)
        self._gather()
        self._check_size()
        self._first_spread = self._weigh_first()

    def _gather(self) -> None:
        self._terms = Terms(self.moments, self.experiments)
        self._observed = self._terms.data.sum(axis=1)

    @property
    def dof(self) -> int:
        """Moments, priors and equality constraints, less the free parameters."""
        free = ~self.space.fixed
        equalities = np.sum(self.constraints.lower == self.constraints.upper)
        priors = np.sum(~np.isnan(self.space.prior[free, 0]))
        return int(self._observed.size + equalities + priors - free.sum())

    def _check_size(self) -> None:
        if self.dof < 0:
            raise InputError(
                f"There are fewer moments ({self._observed.size}) than free parameters "
                f"({self._observed.size - self.dof}). Add moments, or fix some parameters."
            )
        size = self.simulations * sum(one.values.size for one in self.experiments)
        if size > MOST_NUMBERS:
            raise InputError(
                f"simulations={self.simulations} needs {8e-9 * size:.3g} GB for these rows, beyond "
                f"the limit of {8e-9 * MOST_NUMBERS:g}. With 50, simulation adds 1 % to the errors."
            )

    def _weigh_first(self) -> Spread:
        """Weights that no start value changes, so that the starts of a multistart compare."""
        terms, values = self._terms, self.space.start
        with np.errstate(all="ignore"):
            plan = self._plan(values)
            terms.means(self._drawing(plan, values)(values, 2, 0))  # a faulty function shows now
            spread = of_data(terms.data, terms.present, terms.series, self.lags)
            if terms.scalars and self.weights == "data":
                raise InputError(
                    "weights='data' needs each moment's terms, one for each row, and not their "
                    "mean: return d ** 2 in place of np.mean(d ** 2)."
                )
            if self.weights == "data":
                return self._sound(spread, "in the data")
            if terms.scalars or spread.dependent(self._observed).any():
                return self._spread(plan, values)
        return spread

    def _sound(self, spread: Spread, where: str) -> Spread:
        bad = np.array(self._terms.names)[spread.dependent(self._observed)]
        if bad.size:
            raise InputError(
                f"The moments {', '.join(map(repr, bad.tolist()))} cannot be weighted: {where} "
                "they are constant, not finite, or combinations of each other. Drop one, or try "
                "other start values."
            )
        return spread

    def _sigma(self, one: Experiment, own: Array, scale: float) -> Array:
        """The standard deviations of the measurement noise, (rows, outputs)."""
        given = numbers(self._noise, own)[:, 0]
        usual = np.nan_to_num(one.sigma) * (1.0 if one.known_sigma else scale)
        return np.where(np.isnan(given), usual, given)

    def _sources(self, values: Array, steps: Sequence[float | None]) -> list[Source]:
        rows = zip(self.experiments, values[self.space.slots], steps, strict=True)
        return [
            self._sampler.source(one, own, step, bool(self._sigma(one, own, 0.0).any()))
            for one, own, step in rows
        ]

    def _plan(self, values: Array) -> Plan:
        sources = self._sources(values, [self.step] * len(self.experiments))
        plan = Plan(tuple(source.step for source in sources), 0.0)
        if self._sampler.random or self.experiments[0].known_sigma:
            return plan
        open_ = np.isnan(numbers(self._noise, values[self.space.slots[0]])[:, 0])
        errors = np.concatenate(
            [
                ((one.values - source.draw(own, 1, [0])[0]) / one.sigma)[one.measured & open_]
                for one, source, own in zip(
                    self.experiments, sources, values[self.space.slots], strict=True
                )
            ]
        )
        left = max(errors.size - int(np.sum(~self.space.fixed)), 1)
        return replace(plan, scale=float(np.sqrt(errors @ errors / left)))

    def _drawing(self, plan: Plan, values: Array) -> Drawing:
        sources = self._sources(values, plan.steps)

        def draw(values: Array, paths: int, stream: int) -> list[Array]:
            tables = []
            for e, (one, source) in enumerate(zip(self.experiments, sources, strict=True)):
                own = values[self.space.slots[e]]
                # The long last entry keeps these draws apart from a user's data of the same seed.
                table = source.draw(own, paths, [self.seed, stream, e, 0x6D736964])
                if (sigma := self._sigma(one, own, plan.scale)).any():
                    rng = np.random.default_rng([self.seed, stream, e, 0x6E6F6973])
                    table = table + sigma * rng.standard_normal(table.shape)
                tables.append(np.where(one.measured, table, 0.0))
            return tables

        return draw

    def _spread(self, plan: Plan, values: Array) -> Spread:
        if self.weights == "data":
            return self._first_spread
        paths = enough_paths(*self._terms.data.shape)
        shares = self._terms.shares(self._drawing(plan, values)(values, paths, 1))
        return self._sound(of_simulations(shares, self.lags), "in the simulated series")

    def optimise(self, values: Array, settings: Settings, warm: Optimum | None = None) -> Optimum:
        return Search(self, settings).run(values, warm)

    def evidence(self, optimum: Optimum) -> Evidence:
        from msid.estimators.moments_evidence import evidence

        with np.errstate(all="ignore"):
            return evidence(self, optimum)

    def with_experiments(self, experiments: list[Experiment]) -> Self:
        other = super().with_experiments(experiments)
        other._gather()
        other._first_spread = other._weigh_first()
        return other

    def resample(self, optimum: Optimum, rng: np.random.Generator, rows: Indices | None) -> Problem:
        """The copy has random numbers of its own, so that the simulation's share is counted."""
        other, terms = copy.copy(self), self._terms
        other.seed = int(rng.integers(2**62))
        if rows is None:
            with np.errstate(all="ignore"):
                tables = other._drawing(optimum.state, optimum.values)(optimum.values, 1, 2)
            other.experiments = [
                replace(one, values=np.where(one.measured, table[0], np.nan))
                for one, table in zip(self.experiments, tables, strict=True)
            ]
            other._gather()
        elif terms.scalars:
            raise InputError("Moments that are single numbers allow only the parametric bootstrap.")
        else:
            drawn = np.maximum(terms.present[:, rows].sum(axis=1), 1)
            other._observed = terms.data[:, rows].sum(axis=1) * terms.counts / drawn
        return other

    def predict(self, optimum: Optimum, experiment: Experiment, like: int = 0) -> Array:
        """The mean of paths that start as the fitted ones do."""
        own = optimum.values[self.space.slots[like]]
        with np.errstate(all="ignore"):
            if isinstance(self._sampler, Diffusion):
                source = self._sampler.source(experiment, own, None, True, self.experiments[like])
            else:
                source = self._sampler.source(experiment, own, None)
            return self._mean(source, own, experiment)

    def forecast(self, optimum: Optimum, experiment: Experiment, origin: int) -> Array:
        if isinstance(self._sampler, Linear):
            raise InputError("To forecast a StateSpace, fit it by msid.Likelihood.")
        if isinstance(self._sampler, Deterministic):
            return super().forecast(optimum, experiment, origin)
        own = optimum.values[self.space.slots[0]]
        rest = experiment.rows(origin, len(experiment.times))
        return self._mean(self._sampler.after(experiment, origin, own), own, rest)[1:]

    def _mean(self, source: Source, own: Array, rows: Experiment) -> Array:
        paths = int(np.clip(2e7 // rows.values.size, 50, MEAN_PATHS)) if self._sampler.random else 1
        return source.draw(own, paths, [self.seed, 4]).mean(axis=0)


def enough_paths(moments: int, rows: int) -> int:
    """For a covariance of the moments."""
    return int(np.clip(5e6 // (moments * rows), 30, 300)) + 10 * moments


def whole(name: str, given: Any, least: int) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {given!r}.")
    return int(given)
