"""The course of a least-squares fit of an `ODE` or a `Curve`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.data.experiment import Experiment
from msid.estimators.exhibits import Exhibit
from msid.estimators.least_squares_descent import Descent, State
from msid.estimators.problem import Effort, Optimum, Settings
from msid.models.ode import TracedODE
from msid.shooting.nodes import place
from msid.shooting.start import Starter, resized
from msid.shooting.timeline import Timeline, inputs_at
from msid.shooting.trajectory import Trajectory, flow_of
from msid.solver.status import Status

if TYPE_CHECKING:
    from msid.estimators.least_squares import LeastSquares

LOOSE, TIGHT = 1e-6, 1e-10
"""The integrator's tolerance far from the solution, and near it."""
LONG = 25
"""A series with this many nodes begins with relaxed gaps; a shorter one seldom needs that."""
POOR = 0.1
"""A fit that leaves this share of the data's variation unexplained gets a second attempt."""
NONE = np.zeros(0)


def default_intervals(gaps: int) -> int:
    """A node on every row of a short series, and on every fifth row of a long one."""
    return min(gaps, max(gaps // 5, 300))


class OdeEngine:
    def __init__(self, model: TracedODE, integrator: str, with_states: bool = False) -> None:
        if with_states:
            t, x, p, z = model.symbols()
            output = ca.Function("f", [t, x, p, z], [ca.vertcat(model.output(t, x, p, z), x)])
            model = replace(model, output=output)
        self.model = model
        self.flow = flow_of(model, integrator)
        self.starter = Starter(model, self.flow)

    def timeline(
        self, experiments: list[Experiment], times: list[Array], marks: list[Array] | None = None
    ) -> Timeline:
        breaks = self.flow.breaks
        if breaks.size:
            marks = [
                np.append(
                    own, breaks[(breaks > one.t0) & (breaks < own.max(initial=one.times[-1]))]
                )
                for one, own in zip(experiments, marks or [NONE] * len(times), strict=True)
            ]
        return Timeline.of(experiments, self.model.states, times, marks)

    def shooting(self, problem: LeastSquares, state: State) -> Trajectory:
        line = self.timeline(problem.experiments, state.times, problem.marks)
        return Trajectory(self.flow, line, *state.numerics)

    def optimise(
        self, problem: LeastSquares, values: Array, settings: Settings, warm: State | None
    ) -> Optimum:
        """The first attempt that converges to a fair fit, or else the best of them."""
        found: list[Optimum] = []
        for path, nodes, relaxed in self._attempts(problem, values, settings, warm, found):
            descent = Descent(problem, values, settings, warm)
            if relaxed:
                nodes = descent.relax(path, nodes)
            found.append(self._descend(descent, path, nodes))
            ran_out = (
                descent.status is Status.MAX_ITERATIONS and settings.max_iterations is not None
            )
            if ran_out or descent.status is Status.INTERRUPTED:
                return replace(min(found, key=_rank), status=descent.status)
        return min(found, key=_rank)

    def _attempts(
        self,
        problem: LeastSquares,
        values: Array,
        settings: Settings,
        warm: State | None,
        found: list[Optimum],
    ) -> Iterator[tuple[Trajectory, Array, bool]]:
        """Shooting problems, their node values, and whether to begin with relaxed gaps."""
        experiments, parameters = problem.experiments, values[problem.space.slots]

        def start(times: list[Array], **options: bool) -> tuple[Trajectory, Array]:
            def timeline(times: list[Array]) -> Timeline:
                return self.timeline(experiments, times, problem.marks)

            return self.starter.start(experiments, timeline, times, parameters, LOOSE, **options)

        if warm:
            yield self.shooting(problem, warm), warm.nodes, False
            if found[-1].converged or not self.model.states:
                return
        single, times = (
            [NONE] * len(experiments),
            place(experiments, settings.nodes, default_intervals),
        )
        if not self.model.states or (settings.nodes is not None and not any(map(len, times))):
            yield *start(single, split=False), False
            return
        path, nodes = start(times)
        q = int(np.sum(~problem.space.fixed[problem.space.slots[0]]))
        relaxes = settings.control == "adaptive" and len(nodes) > 0 and not path.is_large(q)
        long = len(nodes) >= LONG * len(experiments)
        yield path, nodes, relaxes and long
        if found[-1].status is Status.INFEASIBLE and not problem.state_conditions:
            return
        poor = found[-1].cost > POOR * problem.measurements.variation()
        if relaxes and (poor or not found[-1].converged):
            yield path, nodes, not long
        if not any(optimum.converged for optimum in found):
            times = single if settings.nodes is None else times
            yield *start(times, from_data=False, split=False), False

    def _descend(self, descent: Descent, path: Trajectory, nodes: Array) -> Optimum:
        """Section 4.4: loose accuracy while the steps are long, and tight at the end."""

        def run(path: Trajectory, nodes: Array, tolerance: float, final: bool = True) -> None:
            descent.run(path, (path.sizes, path.floors, path.tolerance), nodes, tolerance, final)

        tight = LOOSE if descent.settings.effort is Effort.SEARCH else TIGHT
        if path.states and path.tolerance > tight:
            run(path, nodes, 1e-4, final=False)
            if descent.status in (Status.CONVERGED, Status.STALLED):
                parameters = descent.values[descent.problem.space.slots]
                run(resized(path, parameters, descent.nodes).at(tight), descent.nodes, 1e-6)
        else:
            run(path.at(tight), nodes, 1e-6 if path.states else 1e-8)
        if descent.model is None or not path.states:
            return descent.optimum()
        count, tolerance = len(path.timeline.opens), descent.numerics[2]
        intervals = "one shooting interval" if count == 1 else f"{count} shooting intervals"
        note = f"Integrated by {self.flow.name} to {tolerance:g}, on {intervals}."
        return descent.optimum(note=note, warnings=self.flow.warnings)

    def predict(
        self, problem: LeastSquares, optimum: Optimum, experiment: Experiment, like: int
    ) -> Array:
        """Through the fitted nodes for as long as the inputs are the fitted ones.

        An unstable or chaotic model could not retrace its fit from the initial state alone.
        """
        state, known = optimum.state, problem.experiments[like]
        times = state.times[like]
        first = sum(map(len, state.times[:like]))
        kept = np.sum(times < min(_agreement(known, experiment), experiment.times[-1]))
        sizes, floors = (part[like : like + 1] for part in state.numerics[:2])
        line = self.timeline([experiment], [times[:kept]])
        path = Trajectory(self.flow, line, sizes, floors, TIGHT)
        parameters = optimum.values[problem.space.slots[like : like + 1]]
        sweep = path.chain(parameters, state.nodes[first : first + kept])[0]
        return sweep.outputs[path.timeline.rows, : len(self.model.outputs), 0]

    def simulate(self, parameters: Array, experiment: Experiment) -> Array:
        """The outputs at the rows; NaN from where the integration fails."""
        nodes = np.zeros((0, len(self.model.states)))
        times = place([experiment], None if nodes.shape[1] else 1, lambda gaps: min(gaps, 20))
        path = self.starter.start(
            [experiment],
            lambda times: self.timeline([experiment], times),
            times,
            parameters[None],
            LOOSE,
            from_data=False,
            split=False,
        )[0]
        path = replace(path, timeline=self.timeline([experiment], [NONE])).at(TIGHT)
        outputs = path.chain(parameters[None], nodes)[0].outputs
        return outputs[path.timeline.rows, :, 0]

    def node_names(self, state: State, parameters: Array) -> list[str]:
        return list(self.model.states)

    def exhibits(self, problem: LeastSquares, optimum: Optimum) -> dict[str, Exhibit]:
        return {}


def _rank(optimum: Optimum) -> float:
    """A lower cost wins, unless it is bought by breaking the constraints, or is nearly the same."""
    return optimum.cost * (
        1.0 if optimum.converged else 1e6 if optimum.status is Status.INFEASIBLE else 1.5
    )


def _agreement(known: Experiment, new: Experiment) -> float:
    """The time until which two experiments drive the model alike."""
    if known.t0 != new.t0 or known.doses.keys() != new.doses.keys():
        return -np.inf
    if not all(np.array_equal(known.doses[name], new.doses[name]) for name in known.doses):
        return -np.inf
    times = np.unique(np.r_[known.t0, known.times, new.times])
    alike = [
        np.isclose(old, now, rtol=1e-9, atol=1e-12 * np.abs(old).max(initial=0.0)).all(axis=1)
        for old, now in zip(inputs_at(known, times), inputs_at(new, times), strict=True)
    ]
    return float(times[~(alike[0] & alike[1])].min(initial=np.inf))
