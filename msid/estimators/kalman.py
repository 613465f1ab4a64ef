"""Maximum likelihood for a `StateSpace`. Scores are exact, by a complex step through the filter."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self, Unpack

import numpy as np
import pandas as pd

from msid.arrays import Array, Indices
from msid.data.data import Data, experiments
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.estimators import direct
from msid.estimators.evidence import Evidence
from msid.estimators.kalman_filter import Filtered, Undetermined
from msid.estimators.kalman_periods import Steps, steps_of, usual_period
from msid.estimators.kalman_scoring import ROUNDING, log_densities, maximise, scores
from msid.estimators.kalman_states import exhibits_of, joined
from msid.estimators.kalman_system import Invalid, draw, system_at
from msid.estimators.kalman_variances import Variances
from msid.estimators.problem import Optimum, Options, Problem, Settings
from msid.models.parameter import Declared
from msid.models.statespace import StateSpace
from msid.models.statespace_matrices import COMPLEX_STEP, trace
from msid.solver.status import Status

FAILURES = (Invalid, np.linalg.LinAlgError)


class KalmanLikelihood(Problem):
    """What `Likelihood` makes of a `StateSpace`. `Optimum.state` names the variances held at 0."""

    method = "maximum likelihood"

    def __init__(
        self,
        model: StateSpace,
        data: Data | Sequence[Data],
        parameters: Declared,
        *,
        stationary: bool = False,
        **options: Unpack[Options],
    ) -> None:
        if stationary:
            raise InputError("For a StateSpace, say initial='stationary' in the model instead.")
        found = experiments(data, tuple(model.outputs or model.states), model.inputs)
        super().__init__(parameters, found, options)
        if self.constraints.on_states or any(one.doses for one in found):
            raise InputError("A StateSpace takes no doses, and no constraints on its states.")
        self.model = model
        self.traced = trace(model, self.space.declared)
        lower, variances = self.space.lower.copy(), self.space.slots[:, self.traced.variances]
        lower[variances] = np.maximum(lower[variances], 0.0)
        self.space = replace(self.space, lower=lower)
        self.space.check(self.space.start)
        self._period = model.period or usual_period(found)
        self._use(found)
        try:
            self.passes(self.space.start)
        except Undetermined as error:
            raise InputError(self._explain(error)) from None
        except FAILURES:
            pass  # other start values may do, and the fit's status tells

    def with_experiments(self, experiments: list[Experiment]) -> Self:
        other = copy.copy(self)
        other._use(experiments)
        return other

    def _use(self, experiments: list[Experiment]) -> None:
        self.experiments = experiments
        self._steps = [steps_of(one, self._period) for one in experiments]
        self._drawn: Indices | slice = slice(None)
        values = np.concatenate([one.values for one in experiments])
        count, free = int(np.sum(~np.isnan(values))), int(np.sum(~self.space.fixed))
        diffuse = self.traced.diffuse.size * len(experiments)
        if count <= diffuse + free:
            raise InputError(
                f"The series is too short: {count} measurements cannot determine {diffuse} "
                f"diffuse states and {free} parameters."
            )
        for name, column in zip(self.traced.outputs, values.T, strict=True):
            column = column[~np.isnan(column)]
            if column.size > 2 and np.ptp(column) == 0 and not experiments[0].known_sigma:
                raise InputError(f"{name!r} is constant, so it has no variance to estimate.")

    def passes(self, values: Array) -> list[Filtered]:
        """The filter's pass over each experiment."""
        return [self._pass(steps, values, e) for e, steps in enumerate(self._steps)]

    def _pass(self, steps: Steps, values: Array, like: int) -> Filtered:
        with np.errstate(all="ignore"):
            system = system_at(self.traced, steps, values[self.space.slots[like]])
            return Filtered(system, steps.values)

    def _innovations(self, values: Array, derivatives: bool) -> tuple[Array, Array]:
        """As `kalman_scoring.Innovations`; NaN where the model fails."""
        ends = np.cumsum([0, *(steps.own.size for steps in self._steps)])
        found = np.empty((2, ends[-1], len(self.traced.outputs)))
        slopes = np.zeros((*found.shape, values.size if derivatives else 0))
        try:
            for e, (steps, slots) in enumerate(zip(self._steps, self.space.slots, strict=True)):
                rows, run = slice(ends[e], ends[e + 1]), self._pass(steps, values, e)
                found[:, rows] = run.innovations[:, steps.own]
                for k in np.flatnonzero(~self.space.fixed[slots] & derivatives):
                    system = system_at(self.traced, steps, values[slots], int(k))
                    stepped = Filtered(system, steps.values, run).innovations[:, steps.own]
                    slopes[:, rows, :, slots[k]] = stepped.imag / COMPLEX_STEP
        except FAILURES:
            found[:] = slopes[:] = np.nan
        return found[:, self._drawn], slopes[:, self._drawn]

    def _terms(self, values: Array, derivatives: bool) -> tuple[Array, Array | None]:
        found, slopes = self._innovations(values, derivatives)
        return log_densities(found), scores(found, slopes) if derivatives else None

    def _loglik(self, values: Array) -> float:
        total = float(self._terms(values, False)[0].sum())
        return total if np.isfinite(total) else -np.inf

    def optimise(self, values: Array, settings: Settings, warm: Optimum | None = None) -> Optimum:
        variances = Variances(self.space, self.traced, self._loglik)
        start = variances.revived(values)
        best = Optimum(start, np.inf, Status.BAD_START)
        try:
            squares = self._mean_squares(start)
            if settings.max_iterations != 0 and not np.all((squares > 0.1) & (squares < 10)):
                start = variances.sized(start, float(squares.mean()))
            values, history = start, best.history
            for _ in range(4):
                best = self._descend(values, settings)
                history += best.history
                if best.status in (Status.BAD_START, Status.INTERRUPTED):
                    break
                values, zeros = variances.tidied(best.values)
                best = self._holding(zeros, values, best, settings)
                away = variances.escape(best.values, zeros, start) if best.state else None
                if away is None or settings.max_iterations == 0:
                    break
                values = away
            return replace(best, history=history)
        except Invalid as error:
            return replace(best, reason=self._explain(error))
        except np.linalg.LinAlgError:
            return best
        except KeyboardInterrupt:
            return replace(best, status=Status.INTERRUPTED)

    def _mean_squares(self, values: Array) -> Array:
        """Of each measured output's standardised errors."""
        errors = np.concatenate([run.standardised for run in self.passes(values)])
        counts = np.sum(~np.isnan(errors), axis=0)
        return np.nansum(errors**2, axis=0)[counts > 0] / counts[counts > 0]

    def _descend(self, values: Array, settings: Settings) -> Optimum:
        return maximise(self._scaled_to(values), self._innovations, values, settings)

    def _scaled_to(self, values: Array) -> Self:
        """The solver measures a step against the declared start, which these variances replace."""
        problem = copy.copy(self)
        noise = Variances(self.space, self.traced, self._loglik).free
        start = self.space.start.copy()
        start[noise] = np.where(values[noise] == 0, start[noise], values[noise])
        problem.space = replace(self.space, start=start)
        return problem

    def _holding(self, zeros: Indices, values: Array, best: Optimum, settings: Settings) -> Optimum:
        """The optimum with these parameters held at zero, unless `best` is better."""
        if not zeros.size:
            return replace(best, values=values)
        names = tuple(self.space.names[i] for i in zeros)
        refit = self.fixing(dict.fromkeys(names, 0.0))._descend(values, settings)
        if not refit.cost <= best.cost + 1e-3 or (best.converged and not refit.converged):
            return best
        return replace(refit, state=names)

    def _explain(self, error: Invalid) -> str:
        if not isinstance(error, Undetermined):
            return f"At the start values {error}."
        names = ", ".join(repr(self.traced.states[i]) for i in error.states)
        return (
            f"At the start values the measurements do not determine the diffuse states {names}: "
            "they reach no measured output, or their regressors are collinear. Drop one, or give "
            "it a start with initial= ('stationary', or a mean and a variance)."
        )

    def evidence(self, optimum: Optimum) -> Evidence:
        zeros = optimum.state or ()
        held = self.fixing(dict.fromkeys(zeros, 0.0))._scaled_to(optimum.values)
        # The mirror image of a standard deviation is no sign that it is unidentified.
        noise, lower = (
            Variances(held.space, self.traced, self._loglik).free,
            held.space.lower.copy(),
        )
        noise = noise[optimum.values[noise] > 0]
        lower[noise] = lower[noise].clip(0.0)
        held.space = replace(held.space, lower=lower)
        curvature = direct.curvature(
            held, direct.Objective(held._terms, "loglik", ROUNDING), optimum
        )
        at_bound = curvature.at_bound | dict.fromkeys(zeros, "lower")
        passes = self.passes(optimum.values)
        names = [one.name for one in self.experiments]

        def table(arrays: Sequence[Array]) -> pd.DataFrame:
            parts = [
                pd.DataFrame(array[steps.own], steps.experiment.index, list(self.traced.outputs))
                for array, steps in zip(arrays, self._steps, strict=True)
            ]
            return joined(parts, names)

        means, spreads = zip(*(run.predicted() for run in passes), strict=True)
        observed, fitted = table([steps.values for steps in self._steps]), table(means)
        return Evidence(
            curvature=replace(curvature, at_bound=at_bound),
            observed=observed,
            fitted=fitted,
            residuals=observed - fitted.to_numpy(),
            standardised=table([run.standardised for run in passes]),
            series=np.repeat(np.arange(len(names)), [steps.own.size for steps in self._steps]),
            observations=sum(int(run.counted.sum()) for run in passes),
            loglik=float(sum(run.terms.sum() for run in passes)),
            noise=table(spreads).to_numpy(),
            notes=self._notes(),
            exhibits=exhibits_of(self.traced, self._steps, passes),
        )

    def _notes(self) -> tuple[str, ...]:
        periods = sum(int(steps.moves.sum()) + 1 for steps in self._steps)
        spacing = (
            "one for each time in the data"
            if self._period is None
            else (f"with period={self._period:g}")
        )
        notes = [f"Kalman filter over {periods:,} periods, {spacing}."]
        if diffuse := self.traced.diffuse.size:
            notes.append(
                "The likelihood is conditional on the measurements that determine the diffuse "
                f"states ({diffuse} a series)."
            )
        return tuple(notes)

    def resample(self, optimum: Optimum, rng: np.random.Generator, rows: Indices | None) -> Problem:
        if rows is not None:
            other = copy.copy(self)
            other._drawn = rows
            return other
        drawn = []
        for e, (steps, run) in enumerate(
            zip(self._steps, self.passes(optimum.values), strict=True)
        ):
            system = system_at(self.traced, steps, optimum.values[self.space.slots[e]])
            values = draw(system, len(steps.values), run.smoothed()[0][0], rng)[steps.own]
            one = steps.experiment
            drawn.append(replace(one, values=np.where(one.measured, values, np.nan)))
        return self.with_experiments(drawn)

    def predict(self, optimum: Optimum, experiment: Experiment, like: int = 0) -> Array:
        """The mean given all measurements: smoothed within the sample, a forecast beyond it."""
        known, times = self.experiments[like].times, experiment.times
        if self._period is None and not np.isin(times[times < known[-1]], known).all():
            raise InputError("A StateSpace has no states between the times of its rows.")
        steps = steps_of(experiment, self._period)
        return self._checked_pass(steps, optimum, like).smoothed_outputs()[steps.own]

    def forecast(self, optimum: Optimum, experiment: Experiment, origin: int) -> Array:
        return self.ahead(optimum, experiment, origin, 0)[0]

    def ahead(
        self, optimum: Optimum, experiment: Experiment, origin: int, like: int
    ) -> tuple[Array, Array]:
        """The mean and standard deviation of the rows after `origin`, given those up to it."""
        values = experiment.values.copy()
        values[origin + 1 :] = np.nan
        steps = steps_of(replace(experiment, values=values), self._period)
        mean, sd = self._checked_pass(steps, optimum, like).predicted()
        return mean[steps.own[origin + 1 :]], sd[steps.own[origin + 1 :]]

    def _checked_pass(self, steps: Steps, optimum: Optimum, like: int) -> Filtered:
        try:
            return self._pass(steps, optimum.values, like)
        except Invalid as error:
            raise InputError(f"On these rows {error}.") from None
