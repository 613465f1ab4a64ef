"""The default integrator of a small ODE: adaptive Runge-Kutta steps that run the model's tapes.

Each interval starts with the explicit method, and turns to the implicit one when stability rather
than accuracy limits the steps. Steps end on every point of the timeline. A step across a switch
in the model (a comparison, sign or floor) is halved until it is negligibly short, and the
derivatives then receive the jump that comes from moving the switch.
"""

from __future__ import annotations

import math

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.compiled import inner, kernel
from msid.models.ode import TracedODE
from msid.models.tape import load
from msid.shooting.flow import Sweep, Task
from msid.shooting.programs import Programs, apply, programs_of
from msid.shooting.runge_kutta import (
    Workspace,
    attempt,
    copy_rows,
    set_clock,
    stiffness,
    workspace,
)
from msid.shooting.tableaus import ERROR_ORDER, EXPLICIT, IMPLICIT, STAGES

MOST_STEPS = 300_000
"""Beyond 100 for each point. A sweep that needs more has failed."""


class CompiledFlow:
    warnings: tuple[str, ...] = ()
    separable = True
    breaks = np.zeros(0)
    name = "a compiled Runge-Kutta method"

    def __init__(self, model: TracedODE) -> None:
        self.programs = programs_of(model)
        self.outputs = model.output.size1_out(0)

    def sweep(self, task: Task) -> Sweep:
        line, width = task.timeline, 1 + task.parameter_seeds.shape[2]
        result = Sweep.empty(task, self.outputs, width)
        _sweep(
            self.programs,
            line.clocks,
            line.doses,
            line.first,
            line.last,
            line.owner,
            line.opens,
            task.intervals.start,
            task.parameters,
            task.parameter_seeds,
            task.state_seeds,
            task.floors,
            task.nodes,
            task.tolerance,
            task.persist,
            *result,
        )
        return result


@kernel
def _sweep(
    programs: Programs,
    clocks: Array,
    doses: Array,
    first: Indices,
    last: Indices,
    owner: Indices,
    opens: Mask,
    offset: int,
    parameters: Array,
    parameter_seeds: Array,
    state_seeds: Array,
    floors: Array,
    nodes: Array,
    tolerance: float,
    persist: bool,
    outputs: Array,
    ends: Array,
    failed: Mask,
) -> None:
    count, n, width = ends.shape
    space = workspace(
        n, parameters.shape[1], programs.rhs.tape.outputs.size, width, clocks.shape[1]
    )
    state, work = space.state, space.work
    control = np.zeros(3)  # the next step, the method, and the steps that remain
    control[2] = MOST_STEPS + 100 * len(outputs)
    plain = linear = observing = np.zeros(0)
    for local in range(count):
        j = offset + local
        e = owner[j]
        if local == 0 or opens[j]:
            plain = load(programs.rhs.tape, parameters[e])
            linear = load(programs.linearised.tape, parameters[e])
            observing = load(programs.output.tape, parameters[e])
            for i in range(parameters.shape[1]):
                for k in range(1, width):
                    work[n + i, k] = parameter_seeds[e, i, k - 1]
        if opens[j]:
            starting = load(programs.initial.tape, parameters[e])
            apply(programs.initial, starting, clocks[first[j]], work, state)
        for i in range(n):
            space.floors[i] = floors[e, i]
            if not opens[j]:
                if math.isnan(nodes[j, i]):
                    nodes[j, i] = nodes[j - 1, i] if failed[local - 1] else state[i, 0]
                state[i, 0] = nodes[j, i]
                for k in range(1, width):
                    state[i, k] = state_seeds[e, i, k - 1]
            elif len(doses):
                state[i, 0] += doses[first[j], i]
            nodes[j, i] = state[i, 0]
        end = clocks[last[j], 0]
        control[0], control[1] = end - clocks[first[j], 0], EXPLICIT
        for point in range(first[j], last[j] + 1):
            if point > first[j] and n:
                origin, goal = clocks[point - 1], clocks[point, 0]
                if not _cross(
                    programs, plain, linear, origin, goal, end, tolerance, control, space
                ):
                    break
                for i in range(n if len(doses) else 0):
                    state[i, 0] += doses[point, i]
            if point < first[j + 1]:
                copy_rows(state, work, n)
                apply(
                    programs.output, observing, clocks[point], work, outputs[point - first[offset]]
                )
        else:
            copy_rows(state, ends[local], n)
            failed[local] = False
        if failed[local] and not persist:
            return


@inner
def _cross(
    programs: Programs,
    plain: Array,
    linear: Array,
    origin: Array,
    goal: float,
    end: float,
    tolerance: float,
    control: Array,
    space: Workspace,
) -> bool:
    """Advance `space.state` from the point whose clock is `origin` to the time `goal`."""
    state, work, slopes = space.state, space.work, space.slopes
    n, width = state.shape
    switches = (slopes.shape[1] - n) // 3
    t, h, method = origin[0], control[0], int(control[1])
    span, resolution = goal - t, 1e-15 * max(abs(t), abs(goal))
    instant = max(1e-11 * span, 8 * resolution)
    clock, fresh = space.clock, True
    strained = hunting = 0
    stride = h
    while t < goal:
        bare = width == 1 and method == EXPLICIT
        program = programs.rhs if bare else programs.linearised
        registers = plain if bare else linear
        if fresh:
            set_clock(clock, t, origin)
            copy_rows(state, work, n)
            apply(program, registers, clock, work, slopes[0])
            fresh = False
        lands = t + 1.05 * h >= goal
        step = goal - t if lands else h
        error = attempt(program, registers, method, t, step, origin, tolerance, space)
        control[2] -= 1
        final, flipped = slopes[STAGES[method] - 1], -1
        for i in range(switches - 1, -1, -1):
            if error < math.inf and final[n + switches + i, 0] != slopes[0, n + switches + i, 0]:
                flipped = i
        if flipped >= 0 and step <= instant:
            _jump(slopes[0], final, n + flipped, n + 2 * switches + flipped, span, space)
            h, hunting, fresh = max(stride, step), 0, True
        elif flipped >= 0 or error > 1:
            if flipped >= 0 and not hunting:
                stride = step
            hunting = 3 if flipped >= 0 else hunting
            h = step * (0.5 if error <= 1 else max(0.1, 0.85 * error ** (-1 / ERROR_ORDER[method])))
            if h < 1e-15 * abs(t) + 1e-25 * span or control[2] < 0:
                return False
            continue
        else:
            growth = min(
                1.0 if hunting else 6.0, 0.85 * (error + 1e-30) ** (-1 / ERROR_ORDER[method])
            )
            h = max(h, step * growth) if lands and growth > 1 else step * growth
            hunting = max(hunting - 1, 0)
            if method == EXPLICIT and end - t > 300 * h and step * stiffness(space) > 1:
                strained += 1
            copy_rows(final, slopes[0], len(final))
            if strained > 15:
                method = IMPLICIT
        if control[2] < 0:
            return False
        t = goal if lands else t + step
        copy_rows(work, state, n)
    control[0], control[1] = h, method
    return True


@inner
def _jump(
    before: Array, after: Array, level: int, rate: int, span: float, space: Workspace
) -> None:
    """A direction that raises the level by d brings the switch forward by d over its rate."""
    for i in range(len(space.state)):
        jump = after[i, 0] - before[i, 0]
        if abs(jump) * span > 1e-7 * (abs(space.work[i, 0]) + space.floors[i]) and before[rate, 0]:
            for k in range(1, before.shape[1]):
                space.work[i, k] += jump * before[level, k] / before[rate, 0]
