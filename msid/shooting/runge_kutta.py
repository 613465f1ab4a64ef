"""One Runge-Kutta step of the states and of their derivatives along given directions.

The derivatives go through the same stages as the states, so they are those of the scheme itself:
internal numerical differentiation. Arrays hold the values in column 0 and a direction in each
further column.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from msid.arrays import Array, Indices
from msid.compiled import inner, kernel
from msid.shooting.programs import Program, apply
from msid.shooting.tableaus import IMPLICIT, STAGES, TABLES


class Workspace(NamedTuple):
    state: Array
    """(states, width) at the start of the step."""
    work: Array
    """(states + parameters, width): the present stage, above the parameters' directions."""
    slopes: Array
    """(stages, values of the program, width)"""
    base: Array
    """(states, width): the known part of an implicit stage, or the stage before the last."""
    error: Array
    """(states, width)"""
    floors: Array
    """(states,): below these sizes the tolerance is absolute."""
    matrix: Array
    pivots: Indices
    clock: Array
    """Of the present stage."""


@kernel
def workspace(n: int, parameters: int, values: int, width: int, clock: int) -> Workspace:
    return Workspace(
        np.zeros((n, width)),
        np.zeros((n + parameters, width)),
        np.zeros((7, values, width)),
        np.zeros((n, width)),
        np.zeros((n, width)),
        np.zeros(n),
        np.zeros((n, n)),
        np.zeros(n, np.int64),
        np.zeros(clock),
    )


@inner
def copy_rows(source: Array, target: Array, rows: int) -> None:
    for i in range(rows):
        for k in range(target.shape[1]):
            target[i, k] = source[i, k]


@inner
def set_clock(clock: Array, t: float, origin: Array) -> None:
    """`origin` is the clock at the last point."""
    inputs = clock.size // 2
    clock[0] = t
    for i in range(1, inputs + 1):
        clock[i] = origin[i] + (t - origin[0]) * origin[inputs + i]
        clock[inputs + i] = origin[inputs + i]


@inner
def _factor(
    program: Program, registers: Array, gain: float, matrix: Array, pivots: Indices
) -> None:
    """The LU factors of I - gain J, for the J that the program last computed."""
    n, outputs = len(matrix), program.tape.outputs
    for i in range(n):
        for k in range(n):
            matrix[i, k] = 1.0 if i == k else 0.0
    for e in range(program.rows.size):
        if program.rows[e] < n and program.columns[e] < n:
            entry = registers[outputs[outputs.size - program.rows.size + e]]
            matrix[program.rows[e], program.columns[e]] -= gain * entry
    for c in range(n):
        best = c
        for i in range(c + 1, n):
            if abs(matrix[i, c]) > abs(matrix[best, c]):
                best = i
        pivots[c] = best
        for k in range(c, n):
            matrix[c, k], matrix[best, k] = matrix[best, k], matrix[c, k]
        for i in range(c + 1, n):
            if matrix[i, c] != 0:
                factor = matrix[i, c] = matrix[i, c] / matrix[c, c]
                for k in range(c + 1, n):
                    matrix[i, k] -= factor * matrix[c, k]


@inner
def _solve(matrix: Array, pivots: Indices, right: Array, first: int, stop: int) -> None:
    """In place, for the columns from `first` to `stop - 1`."""
    n = len(matrix)
    for c in range(n):
        for k in range(first, stop):
            right[c, k], right[pivots[c], k] = right[pivots[c], k], right[c, k]
        for i in range(c + 1, n):
            if matrix[i, c] != 0:
                for k in range(first, stop):
                    right[i, k] -= matrix[i, c] * right[c, k]
    for c in range(n - 1, -1, -1):
        for k in range(first, stop):
            right[c, k] /= matrix[c, c]
        for i in range(c):
            if matrix[i, c] != 0:
                for k in range(first, stop):
                    right[i, k] -= matrix[i, c] * right[c, k]


@inner
def _implicit_stage(
    program: Program,
    registers: Array,
    clock: Array,
    gain: float,
    tolerance: float,
    space: Workspace,
    slope: Array,
) -> bool:
    """Solve work = base + gain f(work) by Newton's method, from the stage before."""
    work, base, change = space.work, space.base, space.error
    n, width = base.shape
    solved = False
    for iteration in range(8):
        apply(program, registers, clock, work, slope)
        if solved or iteration % 3 == 0:
            _factor(program, registers, gain, space.matrix, space.pivots)
        # The derivatives' equations are linear: one step with the final Jacobian solves them.
        first, stop = (1, width) if solved else (0, 1)
        for i in range(n):
            for k in range(first, stop):
                change[i, k] = base[i, k] + gain * slope[i, k] - work[i, k]
        _solve(space.matrix, space.pivots, change, first, stop)
        size = 0.0
        for i in range(n):
            for k in range(first, stop):
                work[i, k] += change[i, k]
            size += abs(change[i, 0]) / (abs(work[i, 0]) + space.floors[i])
        if solved:
            for i in range(n):
                for k in range(width):
                    slope[i, k] = (work[i, k] - base[i, k]) / gain
            return True
        solved = size < 0.1 * tolerance
    return False


@inner
def attempt(
    program: Program,
    registers: Array,
    method: int,
    t: float,
    h: float,
    origin: Array,
    tolerance: float,
    space: Workspace,
) -> float:
    """Step from `state` and `slopes[0]` to `work`. Returns the error over the tolerance.

    The derivatives are held to a far looser tolerance, so that they choose the step only where the
    states say nothing about it, as at an equilibrium.
    """
    state, work, slopes, base, error = (
        space.state,
        space.work,
        space.slopes,
        space.base,
        space.error,
    )
    n, width = state.shape
    stages, clock = STAGES[method], space.clock
    for stage in range(1, stages):
        target = base if method == IMPLICIT else work
        if method != IMPLICIT and stage == stages - 1:
            copy_rows(work, base, n)
        for i in range(n):
            for k in range(width):
                total = 0.0
                for j in range(stage):
                    total += TABLES[method, stage, j] * slopes[j, i, k]
                target[i, k] = state[i, k] + h * total
        set_clock(clock, t + h * TABLES[method, stage, 7], origin)
        if method != IMPLICIT:
            apply(program, registers, clock, work, slopes[stage])
            continue
        if stage == 1:
            copy_rows(state, work, n)
        gain = h * TABLES[method, stage, stage]
        if not _implicit_stage(program, registers, clock, gain, tolerance, space, slopes[stage]):
            return math.inf
    for i in range(n):
        for k in range(width):
            total = 0.0
            for j in range(stages):
                total += TABLES[method, 7, j] * slopes[j, i, k]
            error[i, k] = h * total
    if method == IMPLICIT:  # stiff components die out, and so does their error
        _solve(space.matrix, space.pivots, error, 0, width)
    squares = 0.0
    for i in range(n):
        squares += (error[i, 0] / (max(abs(state[i, 0]), abs(work[i, 0])) + space.floors[i])) ** 2
    worst = math.sqrt(squares) / tolerance
    for k in range(1, width):
        miss, size = 0.0, 1.0
        for i in range(n):
            miss += abs(error[i, k]) / space.floors[i]
            size += abs(work[i, k]) / space.floors[i]
        miss /= size * 0.3 * math.sqrt(tolerance)
        if not miss <= worst:
            worst = miss
    return worst if worst + squares < math.inf else math.inf


@inner
def stiffness(space: Workspace) -> float:
    """The dominant eigenvalue's size, from the last two explicit stages, which share a time."""
    change = distance = 0.0
    for i in range(len(space.state)):
        for k in range(space.state.shape[1]):
            change += ((space.slopes[6, i, k] - space.slopes[5, i, k]) / space.floors[i]) ** 2
            distance += ((space.work[i, k] - space.base[i, k]) / space.floors[i]) ** 2
    return math.sqrt(change / distance) if distance > 0 else 0.0
