"""The generalized Gauss-Newton iteration: section 4.9 of Jäger and Kostina."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from msid.arrays import Array
from msid.solver import secant as secants
from msid.solver.control import CONTROLS, Verdict, cost_noise
from msid.solver.model import Model, Step
from msid.solver.plateau import enlarged, escape, ran_off
from msid.solver.secant import Secant
from msid.solver.status import Iteration, Status
from msid.solver.system import Point, System, length

MAX_RADIUS = 1e3


@dataclass(frozen=True)
class Rules:
    control: str = "adaptive"
    max_iterations: int = 500
    tolerance: float = 1e-8
    """Stop when a full step would change the residuals by less than this share of their length."""
    gap_tolerance: float = 1e-9
    probe: bool = True
    """Whether to look along flat directions for a way down before stopping."""
    watch: Callable[[Iteration], None] | None = None


@dataclass(frozen=True, eq=False)
class Memory:
    """What a run has learnt, for the next one nearby."""

    sizes: Array
    """For each parameter, a change that counts as large however small its value."""
    radius: float = 0.3
    secant: Secant | None = None


@dataclass
class Run:
    """The state of the iteration. `model` is None only if the start cannot be evaluated."""

    system: System
    rules: Rules
    sizes: Array
    radius: float
    secant: Secant | None
    model: Model | None = None
    status: Status = Status.MAX_ITERATIONS
    history: list[Iteration] = field(default_factory=list)
    _last_stake: float = np.inf
    _enlarged: bool = False

    @property
    def memory(self) -> Memory:
        return Memory(self.sizes, max(self.radius, 1e-2), self.secant)

    def linearise(self, point: Point | None) -> Model | None:
        return model_at(self.system, point, self.sizes)

    def advance(self, model: Model, step: Step, verdict: Verdict) -> bool:
        """Move to the verdict's point; one without finite derivatives is rejected after all."""
        new = self.linearise(verdict.point)
        if new is None:
            self.radius = min(verdict.radius, step.length / 2)
            return False
        self.radius = min(verdict.radius, MAX_RADIUS)
        if self.rules.control == "adaptive":
            self.secant = secants.updated(self.secant, model, step, verdict.cost, new)
        self.adopt(new)
        record = Iteration(new.point.cost, new.gap, step.length, self.radius, step.relaxation)
        self.history.append(record)
        if self.rules.watch is not None:
            self.rules.watch(record)
        return True

    def adopt(self, model: Model) -> None:
        self.model = model
        if self.secant is not None and self.secant.trusted:
            model.add_secant(self.secant.term)

    def enlarge(self, model: Model) -> bool:
        """Once in a run: let parameters that are too tiny to have an effect take longer steps."""
        sizes = None if self._enlarged else enlarged(model, self.sizes)
        if sizes is None:
            return False
        self.sizes, self.secant, self.radius, self._enlarged = sizes, None, 0.1, True
        self.model, self._last_stake = self.linearise(model.point) or model, np.inf
        return True

    def verdict_on_stopping(self, model: Model, step: Step) -> Status | None:
        """None while there is something to gain."""
        point = model.point
        scale = length(point.residuals)
        enough = (self.rules.tolerance * scale + point.noise) ** 2
        closed = model.gap <= self.rules.gap_tolerance
        stuck = self.radius < 1e-12 or step.length == 0
        if step.stake <= cost_noise(point) and (closed or step.relaxation == 1):
            # The cost cannot tell these steps apart. Go on while they still shrink.
            stuck |= step.gain + model.gap**2 * scale**2 > 0.7 * self._last_stake
            self._last_stake = step.gain + model.gap**2 * scale**2
        else:
            self._last_stake = np.inf
        if not stuck and not (closed and step.gain <= enough):
            return None
        # A small radius or a wrong secant term can hide a gain; Gauss-Newton has the last word.
        hidden = model.step(max(self.radius, 1.0), model.gauss_newton).gain
        if not stuck:
            return Status.CONVERGED if hidden <= 100 * enough else None
        settled = hidden <= 1e-5 * scale**2 + 100 * (enough + cost_noise(point))
        nearly_closed = model.gap <= 1e3 * self.rules.gap_tolerance
        return Status.CONVERGED if settled and nearly_closed else Status.STALLED


def model_at(system: System, point: Point | None, sizes: Array) -> Model | None:
    """The linearised problem, in a norm that measures each parameter's relative change."""
    if point is None:
        return None
    sizes = np.where(system.logarithmic, 1.0, np.maximum(np.abs(point.s[: sizes.size]), sizes))
    linear = system.linearise(point, sizes)
    return None if linear is None else Model(system, point, linear)


def solve(system: System, s: Array, rules: Rules, memory: Memory) -> Run:
    run = Run(system, rules, memory.sizes, memory.radius, None)
    try:
        with np.errstate(all="ignore"):
            model = run.linearise(system.evaluate(s))
            if model is None:
                run.status = Status.BAD_START
                return run
            if memory.secant is not None and rules.control == "adaptive":
                run.secant = memory.secant.carried_to(model)
            run.adopt(model)
            run.status = _iterate(run)
    except KeyboardInterrupt:
        run.status = Status.INTERRUPTED
    except (np.linalg.LinAlgError, ArithmeticError):
        run.status = Status.STALLED if run.model else Status.BAD_START
    return run


def _iterate(run: Run) -> Status:
    control = CONTROLS[run.rules.control]
    escapes = 3 if run.rules.probe else 0
    while True:
        model = run.model
        assert model is not None
        step = model.step(run.radius)
        if not np.isfinite(step.length + step.cost):
            return Status.STALLED
        status = run.verdict_on_stopping(model, step)
        if status is None and len(run.history) >= run.rules.max_iterations:
            status = Status.MAX_ITERATIONS
        if status is None and _crawls(run.history):
            status = Status.STALLED
        if status is None:
            run.advance(model, step, control(model, step, run.radius))
            continue
        if status in (Status.CONVERGED, Status.STALLED) and run.enlarge(model):
            continue
        if status is Status.CONVERGED and run.rules.probe:
            lower = run.linearise(escape(model, step))
            if (lower is not None and not escapes) or (lower is None and ran_off(model, run.sizes)):
                return Status.PLATEAU
            if lower is not None:
                run.model, run.secant, run.radius, escapes = lower, None, 0.1, escapes - 1
                continue
        return Status.INFEASIBLE if _infeasible(model, status) else status


def _crawls(history: list[Iteration]) -> bool:
    """Whether many short steps in a row have gained next to nothing, as in a chaotic landscape."""
    if len(history) < 40 or len(history) % 10:
        return False
    first, last = history[-40], history[-1]
    if max(step.relaxation for step in history[-40:]) < 0.2:
        return last.gap > 0.7 * first.gap
    limited = all(0.2 * step.radius < step.step < 1e-3 for step in history[-40:])
    return limited and last.cost > first.cost - 1e-2 * abs(first.cost)


def _infeasible(model: Model, status: Status) -> bool:
    count = model.point.conditions.size
    distance = model.conditions[:count]
    unmet = np.where(model.system.equalities, np.abs(distance), -distance)
    return not model.consistent or (status is Status.STALLED and bool(np.any(unmet > 1e-4)))
