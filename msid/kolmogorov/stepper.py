"""The compiled banded stepper for the method of lines; `lines` derives the system.

In the distribution function C the system is dC/dt = A C with a tridiagonal A. A step is the
two-stage L-stable SDIRK method with g = 1 - 1/sqrt(2), and with A frozen at the step's middle,
which keeps order two and needs one factorisation of M = I - g h A:

    M C1 = C0,        M C2 = C0 + (1 - g) / g (C1 - C0).

Differentiating these two lines gives the derivatives S in the parameters: the same solves, with
g h (dA/dp) C1 or C2 added on the right. They run four directions at a time, in arrays of shape
(packs, cells, 4). The last entry of C is the total mass, and stays as it is.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from msid.arrays import Array, Indices
from msid.compiled import inner, kernel
from msid.kolmogorov.packs import WIDTH, filled, gather, get, plus, put
from msid.models.tape import Tape, load, run, run_lanes, spread

GAMMA = 1 - 0.5**0.5
CARRY = (1 - GAMMA) / GAMMA
TINY = 1e-150
"""Added in each solve, so that empty tails never decay into the slow subnormal numbers."""


class Field(NamedTuple):
    """Functions on the cells, from a tape of (middle, mask) and (t, z, p).

    The outputs are the values, then their derivatives in each of `parameters` in turn.
    """

    tape: Tape
    parameters: Indices
    timed: bool
    """Whether they depend on t itself."""
    driven: bool
    """Whether they depend on the inputs."""


@inner
def factor(right: Array, left: Array, factors: Array) -> None:
    """The LU factors of M, given g h times the rates; no pivot suffers from cancellation."""
    rest = 1.0
    for i in range(right.size - 1):
        kept = 1.0 + right[i] * rest
        inverse = 1.0 / (kept + left[i + 1])
        rest = kept * inverse
        factors[0, i] = inverse
        factors[1, i] = right[i] * inverse
        factors[2, i] = left[i + 1] * inverse


@inner
def _solve(factors: Array, start: Array, stage: Array, carry: float, result: Array) -> None:
    n = start.size - 1
    value = 0.0
    for i in range(n):
        known = (start[i] + carry * (stage[i] - start[i])) * factors[0, i] + TINY
        value = known + factors[1, i] * value
        result[i] = value
    value = result[n] = start[n]
    for i in range(n - 1, -1, -1):
        value = result[i] + factors[2, np.uintp(i)] * value
        result[np.uintp(i)] = value


@inner
def solve_directions(
    factors: Array,
    rates: Array,
    cumulative: Array,
    start: Array,
    stage: Array,
    carry: float,
    result: Array,
) -> None:
    """One stage for all directions. `rates[0]` and `rates[1]` are the derivatives of g h times the
    rates to the right and left, and `cumulative` is the stage's own C."""
    packs, cells, _ = start.shape
    tiny, zero = filled(TINY), filled(0.0)
    for pack in range(packs):
        first = pack * cells * WIDTH
        value, mass = zero, cumulative[0]
        for i in range(cells - 1):
            at, following = first + i * WIDTH, cumulative[i + 1] - cumulative[i]
            known = plus(plus(tiny, 1 - carry, get(start, at)), carry, get(stage, at))
            known = plus(known, -mass, get(rates, at))
            known = plus(known, following, get(rates, start.size + at + WIDTH))
            value = plus(plus(zero, factors[0, i], known), factors[1, i], value)
            put(result, at, value)
            mass = following
        value = zero
        for i in range(cells - 2, -1, -1):
            value = plus(get(result, first + i * WIDTH), factors[2, np.uintp(i)], value)
            put(result, first + i * WIDTH, value)


@inner
def _refresh(
    field: Field, lanes: Array, registers: Array, clock: Array, t: float, fresh: bool
) -> bool:
    """Evaluate the field at time t, unless nothing that it depends on has changed."""
    inputs, first = clock.size // 2, field.tape.varying
    changed = fresh or (field.timed and t != registers[first])
    registers[first] = t
    for i in range(1, inputs + 1):
        level = clock[i] + (t - clock[0]) * clock[inputs + i]
        changed |= field.driven and level != registers[first + i]
        registers[first + i] = level
    if changed:
        run(field.tape.setup, registers)
        spread(field.tape, registers, lanes)
        run_lanes(field.tape.body, lanes, lanes.shape[1])
    return changed


@inner
def _rates(drift: Array, half: Array, geometry: Array, gain: float, work: Array) -> None:
    """`gain` times the rates in rows 0 and 1 of `work`, and their slopes in mu and D below."""
    for i in range(drift.size):
        reach = geometry[6, i]
        push = drift[i] * reach
        fourth = (half[i] ** 2) ** 2 + (push**2) ** 2 + 1e-280
        effective = math.sqrt(math.sqrt(fourth))
        work[0, i] = gain * geometry[2, i] * (2 * effective + drift[i] * geometry[4, i])
        work[1, i] = gain * geometry[3, i] * (2 * effective - drift[i] * geometry[5, i])
        work[2, i] = 2 * effective / fourth
    for i in range(drift.size):
        in_drift = work[2, i] * (drift[i] * geometry[6, i]) ** 3 * geometry[6, i]
        work[3, i] = gain * geometry[2, i] * (in_drift + geometry[4, i])
        work[4, i] = gain * geometry[3, i] * (in_drift - geometry[5, i])
        work[2, i] *= gain * half[i] ** 3


@inner
def _rate_slopes(lanes: Array, rows: Indices, geometry: Array, work: Array, rates: Array) -> None:
    """`rows` says where in `lanes` each direction's change of mu, and of D, starts."""
    _, packs, cells, _ = rates.shape
    zero = filled(0.0)
    for pack in range(packs):
        k = pack * WIDTH
        in_drift = rows[0, k], rows[0, k + 1], rows[0, k + 2], rows[0, k + 3]
        in_half = rows[1, k], rows[1, k + 1], rows[1, k + 2], rows[1, k + 3]
        for i in range(cells):
            drift, half = (
                gather(lanes, in_drift, i),
                plus(zero, work[2, i], gather(lanes, in_half, i)),
            )
            at = (pack * cells + i) * WIDTH
            put(rates, at, plus(plus(zero, work[3, i], drift), geometry[2, i], half))
            at += packs * cells * WIDTH
            put(rates, at, plus(plus(zero, work[4, i], drift), geometry[3, i], half))


@inner
def _expect(
    field: Field, lanes: Array, directions: Indices, cumulative: Array, moves: Array, result: Array
) -> None:
    """The outputs' expectations in column 0 of `result`, and their derivatives after it."""
    count, cells = len(result), cumulative.size
    for row in range(count):
        for entry in range(1 + field.parameters.size):
            column = 0 if entry == 0 else 1 + directions[field.parameters[entry - 1]]
            if entry == 0 or column > 0:
                values = lanes[field.tape.outputs[entry * count + row]]
                total = values[0] * cumulative[0]
                for i in range(cells - 1):
                    total += values[i + 1] * (cumulative[i + 1] - cumulative[i])
                result[row, column] = total
        values = lanes[field.tape.outputs[row]]
        for pack in range(len(moves)):
            at = row * result.shape[1] + 1 + pack * WIDTH
            sums = get(result, at)
            for i in range(cells - 1):
                sums = plus(sums, values[i] - values[i + 1], get(moves, (pack * cells + i) * WIDTH))
            put(result, at, sums)


@kernel
def march(
    dynamics: Field,
    output: Field,
    geometry: Array,
    clocks: Array,
    steps: Indices,
    parameters: Array,
    directions: Indices,
    cumulative: Array,
    moves: Array,
    node_points: Indices,
    given: Array,
    keep: float,
    arrivals: Array,
    node_moves: Array,
    outputs: Array,
) -> None:
    """Carry C and its derivatives `moves` from the first point to the last.

    At a node, C is written to `arrivals` and `moves` to `node_moves`; then C becomes
    `keep * C + given`. `directions` holds each parameter's direction, or -1.
    """
    cells, inputs = cumulative.size, clocks.shape[1] // 2
    lanes = np.zeros((dynamics.tape.constants.size + 1, cells))  # the last row stays zero
    observed = np.empty((output.tape.constants.size, cells))
    uniform = np.zeros(1 + inputs + parameters.size)
    for i in range(parameters.size):
        uniform[1 + inputs + i] = parameters[i]
    registers, seen = load(dynamics.tape, uniform), load(output.tape, uniform)
    rows = np.zeros((2, len(moves) * WIDTH), np.int64)
    for part in range(2):
        for k in range(rows.shape[1]):
            rows[part, k] = lanes.size - cells
        for entry, parameter in enumerate(dynamics.parameters):
            if directions[parameter] >= 0:
                row = dynamics.tape.outputs[2 * (entry + 1) + part]
                rows[part, directions[parameter]] = row * cells
    for row in range(2):
        for i in range(cells):
            lanes[row, i] = observed[row, i] = geometry[row, i]
    work, factors, stage = np.empty((5, cells)), np.empty((3, cells)), np.zeros(cells)
    rates, staged = np.zeros((2, len(moves), cells, WIDTH)), np.zeros((len(moves), cells, WIDTH))
    drift, half = lanes[dynamics.tape.outputs[0]], lanes[dynamics.tape.outputs[1]]
    node, factored = 0, 0.0
    for point in range(len(clocks)):
        for step in range(steps[point]):
            clock = clocks[point - 1]
            h = (clocks[point, 0] - clock[0]) / steps[point]
            t = clock[0] + (step + 0.5) * h
            changed = _refresh(dynamics, lanes, registers, clock, t, factored == 0)
            if changed or abs(h - factored) > 1e-12 * h:
                _rates(drift, half, geometry, GAMMA * h, work)
                factor(work[0], work[1], factors)
                _rate_slopes(lanes, rows, geometry, work, rates)
                factored = h
            _solve(factors, cumulative, cumulative, 0.0, stage)
            solve_directions(factors, rates, stage, moves, moves, 0.0, staged)
            _solve(factors, cumulative, stage, CARRY, cumulative)
            solve_directions(factors, rates, cumulative, moves, staged, CARRY, moves)
        if node < node_points.size and node_points[node] == point:
            for i in range(cells - 1):
                arrivals[node, i] = cumulative[i]
                cumulative[i] = keep * cumulative[i] + given[node, i]
                for pack in range(len(moves)):
                    at = ((node * (cells - 1) + i) * len(moves) + pack) * WIDTH
                    put(node_moves, at, get(moves, (pack * cells + i) * WIDTH))
            node += 1
        _refresh(output, observed, seen, clocks[point], clocks[point, 0], point == 0)
        _expect(output, observed, directions, cumulative, moves, outputs[point])
