"""Running the solver on one shooting problem after another, as the numerics are refined."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from msid.arrays import Array
from msid.estimators.least_squares_relaxed import PENALTIES, RelaxedSystem
from msid.estimators.least_squares_system import ShootingSystem
from msid.estimators.parametric import rules_for
from msid.estimators.problem import Effort, Optimum, Settings
from msid.shooting.trajectory import Shooting, Trajectory
from msid.solver.iteration import Memory, solve
from msid.solver.model import Model
from msid.solver.status import Iteration, Status

if TYPE_CHECKING:
    from msid.estimators.least_squares import LeastSquares


@dataclass(frozen=True, eq=False)
class State:
    """What an `Optimum` keeps of a least-squares fit."""

    times: list[Array]
    """Of each experiment's nodes."""
    nodes: Array
    numerics: Any
    """The engine's own: typical sizes, or a grid."""
    memory: Memory
    moving: Any
    """The parameters that `memory` refers to."""
    scale: float
    penalised: float
    """The solver's cost: the loss at `scale`, with the priors."""
    variance: float
    """The rise of `penalised` that counts as one in -2 log L."""
    note: str
    warnings: tuple[str, ...]


FINAL_MODELS: WeakKeyDictionary[State, Model] = WeakKeyDictionary()
"""The last linearisation of each finished fit, which spares inference another."""


class Descent:
    """The parameters, nodes and history of one fit, carried from stage to stage."""

    def __init__(
        self, problem: LeastSquares, values: Array, settings: Settings, warm: State | None
    ) -> None:
        self.problem, self.values, self.settings = problem, values, settings
        self.history: list[Iteration] = []
        self.status = Status.BAD_START
        self.model: Model | None = None
        self.numerics: Any = None
        space, data = problem.space, problem.measurements
        self.memory = Memory(space.solver_sizes(values))
        if warm is not None and np.array_equal(warm.moving, space.moving):
            self.memory = warm.memory
        self.rescales = not data.known and (problem.loss.robust or problem.has_priors)
        self.scale = data.first_scale() if self.rescales else 1.0
        self.variance: float | None = None
        if warm is not None:
            self.scale = warm.scale
            if settings.effort is Effort.REFIT:  # a profile compares costs on one scale
                self.rescales, self.variance = False, warm.variance

    @property
    def system(self) -> Any:
        assert self.model is not None
        return self.model.system

    @property
    def nodes(self) -> Array:
        assert self.model is not None
        return self.system.nodes(self.model.point.s)

    def run(
        self,
        shooting: Shooting,
        numerics: Any,
        nodes: Array,
        tolerance: float,
        final: bool = True,
        limit: int | None = None,
    ) -> None:
        """Continue on `shooting`, which `numerics` describes. A bad start sets only the status."""
        rules = rules_for(self.settings, tolerance)
        interrupted = self.status is Status.INTERRUPTED  # before there was a model to report
        most = min(rules.max_iterations, len(self.history) + (limit or rules.max_iterations))
        for _ in range(50):
            left = 0 if interrupted else most - len(self.history)
            system = ShootingSystem(self.problem, shooting, self.values, self.scale)
            stage = replace(rules, max_iterations=left, probe=rules.probe and final)
            run = solve(system, system.unknowns(nodes), stage, self.memory)
            self.status = Status.INTERRUPTED if interrupted else run.status
            if run.model is None:
                if self.model is not None and run.status is Status.BAD_START:
                    self.status = Status.STALLED
                return
            self.model, self.memory, self.numerics = run.model, run.memory, numerics
            self.history += run.history
            self.values, nodes = system.values(run.model.point.s), self.nodes
            if self.status is not Status.CONVERGED or not self.rescales:
                break
            scale = self.problem.loss.scale(run.model.point.extra.residuals, self.problem.dof)
            scale = max(scale, run.model.point.noise, 1e-100)
            if abs(scale / self.scale - 1) < max(10 * rules.tolerance, 1e-6):
                break
            self.scale = scale

    def relax(self, path: Trajectory, nodes: Array) -> Array:
        """Move the parameters and nodes with penalised gaps. A search gets these steps for free."""
        rules = rules_for(replace(self.settings, effort=Effort.SEARCH), 1e-2)
        counted = self.settings.effort is Effort.FULL
        for penalty in PENALTIES if rules.max_iterations else ():
            left = min(rules.max_iterations - len(self.history), 40) if counted else 40
            system = RelaxedSystem(self.problem, path, self.values, self.scale, nodes, penalty)
            stage = replace(rules, max_iterations=left)
            run = solve(system, system.unknowns(nodes), stage, replace(self.memory, secant=None))
            self.status = run.status
            if run.model is not None:
                self.history += run.history if counted else []
                self.values, nodes = (
                    system.values(run.model.point.s),
                    system.nodes(run.model.point.s),
                )
            if run.status in (Status.INTERRUPTED, Status.BAD_START):
                break
        return nodes

    def optimum(self, reason: str = "", note: str = "", warnings: tuple[str, ...] = ()) -> Optimum:
        if self.model is None:
            return Optimum(self.values, math.inf, self.status, reason=reason)
        problem, system, point = self.problem, self.system, self.model.point
        data, residuals = problem.measurements, point.extra.residuals
        psi, inside = problem.loss.influence(residuals, system.scale)
        variance = self.variance or (psi @ psi / max(problem.dof, 1) / inside)
        cost = point.cost
        if not data.known:
            priors = point.residuals[data.count :] / system.scale
            cost = problem.loss.concentrated(residuals, problem.dof)
            cost *= math.exp(min(priors @ priors / max(problem.dof, 1), 100.0))
        # Open gaps let the pieces hug the data: count what closing them would cost.
        closed = self.model.closed_residuals
        cost *= max(1.0, float(closed @ closed) / point.cost) if point.cost > 0 else 1.0
        state = State(
            times=system.shooting.timeline.node_times,
            nodes=self.nodes,
            numerics=self.numerics,
            memory=self.memory,
            moving=problem.space.moving,
            scale=system.scale,
            penalised=point.cost,
            variance=float(variance),
            note=note,
            warnings=warnings,
        )
        if self.settings.effort is Effort.FULL:
            FINAL_MODELS[state] = self.model
        return Optimum(self.values, float(cost), self.status, tuple(self.history), reason, state)
