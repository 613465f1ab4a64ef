"""`LeastSquares`: fit a model's outputs to measurements, by multiple shooting."""

from __future__ import annotations

import math
from collections.abc import Sequence, Sized
from dataclasses import replace
from typing import TYPE_CHECKING, Self, Unpack

import numpy as np

from msid.arrays import Array, Indices
from msid.data.data import Data, experiments
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.estimators.evidence import Evidence
from msid.estimators.least_squares_conditions import StateConditions
from msid.estimators.least_squares_evidence import evidence_of
from msid.estimators.least_squares_loss import Loss, Measurements
from msid.estimators.least_squares_ode import OdeEngine
from msid.estimators.problem import Effort, Nodes, Optimum, Options, Problem, Settings
from msid.models.curve import Curve
from msid.models.ode import ODE
from msid.models.parameter import Declared
from msid.models.sde import SDE
from msid.shooting.nodes import place
from msid.solver.status import Status

if TYPE_CHECKING:
    from msid.estimators.least_squares_sde import SdeEngine

INTEGRATORS = ("auto", "compiled", "cvodes")


class LeastSquares(Problem):
    """Minimise the weighted squared differences between a model's outputs and the data.

    Args:
        model: A `Curve`, an `ODE`, or an `SDE` of one state, whose outputs are then expectations.
        data: One `Data`, or a list for several experiments.
        parameters: A dict from each name to a start value or a `Parameter`.
        loss: "squares", or "huber" to limit the pull of outliers.
        threshold: Where Huber's loss turns linear, in standard deviations of the errors.
        nodes: The problem's own shooting nodes; see `fit`.
        integrator: "auto", "compiled" or "cvodes".
        **options: `derived`, `constraints`, `starts`, `canonical`, `report`, `title` and
            `warnings`.
    """

    method = "least squares"

    def __init__(
        self,
        model: Curve | ODE | SDE,
        data: Data | Sequence[Data],
        parameters: Declared,
        *,
        loss: str = "squares",
        threshold: float = 1.345,
        nodes: Nodes = None,
        integrator: str = "auto",
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(model, Curve | ODE | SDE):
            raise InputError(
                f"LeastSquares takes a msid.Curve, ODE or SDE first, not a {type(model).__name__}."
            )
        if integrator not in INTEGRATORS:
            raise InputError(f"integrator must be one of {INTEGRATORS}, not {integrator!r}.")
        outputs = model.outputs or [*model.states, *getattr(model, "algebraic", ())]  # type: ignore[union-attr]
        super().__init__(parameters, experiments(data, list(outputs), model.inputs), options)
        self.model, self.loss, self.nodes = model, Loss(loss, threshold), nodes
        on_states = self.constraints.on_states
        if on_states and not isinstance(model, ODE):
            raise InputError(
                f"The constraint {on_states[0][0]!r} applies at given times, which needs an ODE."
            )
        self.engine: OdeEngine | SdeEngine
        if isinstance(model, SDE):
            from msid.estimators.least_squares_sde import SdeEngine

            self.engine = SdeEngine(model._trace(self.space.declared), integrator)
            with np.errstate(all="ignore"):
                self.engine.check_initial(self.space.start[self.space.slots[0]])
        else:
            self.engine = OdeEngine(model._trace(self.space.declared), integrator, bool(on_states))
        self._lay_out()
        if self.dof + self._priors < 0:
            raise InputError(
                f"There are fewer measurements ({self.measurements.count}) than unknowns "
                f"({self.measurements.count - self.dof}). Fix some parameters, give them priors, "
                "or add data."
            )

    def _lay_out(self) -> None:
        self.measurements = Measurements(self.experiments)
        self.state_conditions, self.marks = None, None
        if self.constraints.on_states and isinstance(self.engine, OdeEngine):
            self.state_conditions = StateConditions(
                self.constraints.on_states, self.engine.model, self.space, self.experiments
            )
            self.marks = self.state_conditions.marks
        dosed = [one for one in self.experiments if one.doses]
        if dosed or self.nodes is not None:  # refuse bad ones now
            place(self.experiments, self.nodes, lambda gaps: 1)
            self.engine.timeline(dosed or self.experiments[:1], [np.zeros(0)] * (len(dosed) or 1))

    @property
    def _priors(self) -> int:
        return int(np.sum(~np.isnan(self.space.prior[~self.space.fixed, 0])))

    @property
    def has_priors(self) -> bool:
        return self._priors > 0

    @property
    def dof(self) -> int:
        """Measurements and equality constraints, less the free parameters."""
        equalities = np.sum(self.constraints.lower == self.constraints.upper)
        if self.state_conditions:
            equalities += self.state_conditions.limits.equalities.sum()
        return int(self.measurements.count + equalities - np.sum(~self.space.fixed))

    def with_experiments(self, experiments: list[Experiment]) -> Self:
        other = super().with_experiments(experiments)
        if isinstance(self.nodes, Sized):  # these times need not lie within the other rows
            other.nodes = len(self.nodes) + 1
        other._lay_out()
        return other

    def optimise(self, values: Array, settings: Settings, warm: Optimum | None = None) -> Optimum:
        if settings.nodes is None:
            settings = replace(settings, nodes=self.nodes)
        with np.errstate(all="ignore"):
            found = self.engine.optimise(self, values, settings, warm.state if warm else None)
            labelled = self.relabel(found.values)
            if found.state is None or np.array_equal(labelled, found.values):
                return found
            if not found.converged and settings.effort is Effort.SEARCH:
                return found  # it may be continued, with what it has learnt in this labelling
            # The hidden states may have changed places too, so let the nodes follow.
            memory = replace(found.state.memory, secant=None)
            steps = replace(settings, max_iterations=50 if found.converged else 0)
            again = self.engine.optimise(self, labelled, steps, replace(found.state, memory=memory))
        if again.status is Status.INTERRUPTED or abs(again.cost - found.cost) > 1e-2 * found.cost:
            return found
        if found.converged and not again.converged:
            return found
        history = found.history + again.history
        return replace(again, status=found.status, reason=found.reason, history=history)

    def evidence(self, optimum: Optimum) -> Evidence:
        with np.errstate(all="ignore"):
            return evidence_of(self, optimum)

    def deviance(self, optimum: Optimum) -> float:
        if optimum.state is None:
            return math.inf
        if self.loss.robust:
            return optimum.state.penalised / optimum.state.variance
        if self.measurements.known:
            return optimum.cost
        return self.measurements.count * math.log(max(optimum.cost, 1e-300))

    def predict(self, optimum: Optimum, experiment: Experiment, like: int = 0) -> Array:
        with np.errstate(all="ignore"):
            return self.engine.predict(self, optimum, experiment, like)

    def resample(self, optimum: Optimum, rng: np.random.Generator, rows: Indices | None) -> Problem:
        """The weights stay as they are, also where they came from the measured values."""
        data, state = self.measurements, optimum.state
        shooting = self.engine.shooting(self, state)
        found = shooting.evaluate(optimum.values[self.space.slots], state.nodes)
        assert found is not None, "the solver only ends where it could evaluate"
        fitted = found[0][shooting.timeline.rows, : data.values.shape[1]]
        errors = (data.values - fitted) / data.sigma
        if rows is None:
            scale = (
                1.0 if data.known else self.loss.scale(errors[data.rows, data.columns], self.dof)
            )
            drawn = scale * rng.standard_normal(errors.shape)
        else:
            errors *= (data.count / max(self.dof, 1)) ** 0.5
            drawn = errors[rows]
            for column, pool in enumerate(errors.T):
                pool, empty = pool[~np.isnan(pool)], np.isnan(drawn[:, column])
                if pool.size:
                    drawn[empty, column] = rng.choice(pool, empty.sum())
                    drawn[:, column] -= self.loss.influence(pool, state.scale)[0].mean()
        values = np.where(np.isnan(data.values), np.nan, fitted + data.sigma * drawn)
        parts = np.split(values, np.cumsum([len(one.times) for one in self.experiments])[:-1])
        return self.with_experiments(
            [replace(one, values=part) for one, part in zip(self.experiments, parts, strict=True)]
        )
