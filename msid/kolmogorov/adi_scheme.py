"""Hundsdorfer and Verwer's alternating-direction scheme, and its adjoint.

With F the operator times the step's length, F_k its part along axis k (the mixed derivatives are
in none) and P = (I - theta F_1) ... (I - theta F_d), a step from w is

    P r = F w,        P q = F (w + r / 2) - r,        w <- w + r + q.

Unlike Douglas's scheme, which is the first of these stages, it is of second order with mixed
derivatives, and it treats all axes alike. The coefficients are those at the middle of the step.
The mean rate of growth is taken out of F and summed as a logarithm, so that w stays near one.
The adjoint runs the same operations backwards, which gives every derivative for about three solves.
"""

from typing import NamedTuple

import numpy as np

from msid.arrays import Array, Indices
from msid.compiled import kernel
from msid.kolmogorov.adi_axes import Grid
from msid.kolmogorov.adi_equation import Equation
from msid.kolmogorov.adi_lines import (
    FIRST,
    NO,
    SECOND,
    TRANSPOSED,
    YES,
    differentiate,
    factor,
    solve,
)
from msid.models.tape import LANES, Tape, load_lanes, run_lanes

ROUND = 32
"""Tapes run fastest on a multiple of this many lanes."""
LOST = 1e-3
"""The share of the bridge that may lie where the model is not defined."""


class Space(NamedTuple):
    """The memory of one thread; the last axis runs over the points."""

    terms: Array
    seeds: Array
    lu: Array
    stages: Array
    """(2, axes + 1): r and q before and after each solve."""
    slopes: Array
    """(2, terms): the derivatives that F takes of w and of w + r / 2."""
    spare: Array
    work: Array
    history: Array
    lanes: Array
    uniform: Array
    theta: float


def space(tapes: Equation, grid: Grid, kept: int, row: int, values: Array, theta: float) -> Space:
    """Room for `kept` states of w, and for a row of the table before the parameters."""
    d, points, terms = len(grid.sizes), len(grid.weights), tapes.step.outputs.size
    entries = (grid.band[..., 1] - grid.band[..., 0]).sum(axis=1, dtype=np.int64)
    return Space(
        terms=np.zeros((terms, points)),
        seeds=np.zeros((terms - 1, points)),
        lu=np.zeros((d, (entries * grid.padded).max())),
        stages=np.zeros((2, d + 1, points)),
        slopes=np.zeros((2, terms - d - 2, points)),
        spare=np.zeros((4, points)),
        work=np.zeros((3, (grid.sizes * grid.padded).max())),
        history=np.zeros((kept, points)),
        lanes=np.zeros(
            (max(tape.constants.size for tape in tapes), min(LANES, points + -points % ROUND))
        ),
        uniform=np.concatenate([np.zeros(row), values]),
        theta=theta,
    )


@kernel
def _run(tape: Tape, grid: Grid, s: Space, out: Array) -> None:
    """A tape's outputs at every point; or, for an adjoint, their sums added to `out[:, 0]`."""
    own, points, lanes = grid.places.shape[0], grid.weights.size, s.lanes
    load_lanes(tape, s.uniform, lanes)
    for first in range(0, points, LANES):
        count, at = min(LANES, points - first), np.uint64(first)
        for r in range(tape.varying):
            source, row = (grid.places, r) if r < own else (s.seeds, r - own)
            for i in range(count):
                lanes[r, i] = source[row, at + np.uint64(i)]
        run_lanes(tape.body, lanes, count + -count % ROUND)
        for r in range(tape.outputs.size):
            register = tape.outputs[r]
            if tape.varying == own:
                for i in range(count):
                    out[r, at + np.uint64(i)] = lanes[register, i]
            else:
                total = 0.0
                for i in range(count):
                    if np.isfinite(lanes[register, i]):
                        total += lanes[register, i]
                out[r, 0] += total


@kernel
def _prepare(tape: Tape, grid: Grid, row: Array, s: Space) -> float:
    """Evaluate and factor one step. Returns the growth taken out of it; the last row of `s.terms`
    is left with the weights of that mean."""
    d, terms = grid.sizes.size, s.terms
    last, points = terms.shape[0] - 1, terms.shape[1]
    for i in range(row.size):
        s.uniform[i] = row[i]
    _run(tape, grid, s, terms)
    total = lost = growth = 0.0
    for i in range(points):
        weight, rate = terms[last, i] * grid.weights[i], terms[last - 1, i]
        if not np.isfinite(rate + terms[0, i] + terms[d, i]):
            for r in range(last):
                terms[r, i] = 0.0
            lost, weight, rate = lost + weight, 0.0, 0.0
        terms[last, i], total, growth = weight, total + weight, growth + weight * rate
    growth = growth / total if lost < LOST * total else np.nan
    for i in range(points):
        terms[last, i] /= total
        terms[last - 2 - d, i] -= growth
    for k in range(d):
        for i in range(points):
            terms[last - 1 - d + k, i] -= growth / d
        factor(grid, k, s.theta, terms, s.lu, s.work)
    return growth


@kernel
def _advance(grid: Grid, w: Array, s: Space) -> None:
    d, points, terms = grid.sizes.size, w.size, s.terms
    whole = terms.shape[0] - 3 - d
    for stage in range(2):
        slopes, chain = s.slopes[stage], s.stages[stage]
        v = slopes[whole]
        for i in range(points):
            r = s.stages[0, d, i] if stage else 0.0
            v[i], chain[0, i] = w[i] + r / 2, -r
        pair = 2 * d
        for k in range(d):
            differentiate(grid, k, SECOND, v, slopes[k], s.work)
            differentiate(grid, k, FIRST, v, slopes[d + k], s.work)
            for j in range(k + 1, d):
                differentiate(grid, j, FIRST, slopes[d + k], slopes[pair], s.work)
                pair += 1
        for term in range(whole + 1):
            for i in range(points):
                chain[0, i] += terms[term, i] * slopes[term, i]
        for k in range(d):
            for i in range(points):
                chain[k + 1, i] = chain[k, i]
            solve(grid, k, NO, s.lu, chain[k + 1], s.work)
    for i in range(points):
        w[i] += s.stages[0, d, i] + s.stages[1, d, i]


@kernel
def _retreat(grid: Grid, p: Array, s: Space, seeded: bool) -> None:
    """Apply the step's transpose to p. If `seeded`, `_advance` has just made this step, and
    `s.seeds` gets the derivatives of the result in `s.terms`."""
    d, points, terms, seeds = grid.sizes.size, p.size, s.terms, s.seeds
    whole = terms.shape[0] - 3 - d
    q, back, part, total = s.spare[0], s.spare[1], s.spare[2], s.spare[3]
    seeds.fill(0.0)
    for i in range(points):
        q[i] = p[i]
    for stage in range(1, -1, -1):
        for k in range(d - 1, -1, -1):
            solve(grid, k, YES, s.lu, q, s.work)
            if seeded:
                solved = s.stages[stage, k + 1]
                differentiate(grid, k, SECOND, solved, part, s.work)
                differentiate(grid, k, FIRST, solved, total, s.work)
                for i in range(points):
                    seeds[k, i] += s.theta * q[i] * part[i]
                    seeds[d + k, i] += s.theta * q[i] * total[i]
                    seeds[whole + 1 + k, i] += s.theta * q[i] * solved[i]
        for term in range(whole + 1 if seeded else 0):
            for i in range(points):
                seeds[term, i] += q[i] * s.slopes[stage, term, i]
        for i in range(points):
            back[i] = terms[whole, i] * q[i]
        pair = 2 * d
        for k in range(d):
            for i in range(points):
                total[i] = terms[d + k, i] * q[i]
            for j in range(k + 1, d):
                for i in range(points):
                    part[i] = terms[pair, i] * q[i]
                differentiate(grid, j, FIRST + TRANSPOSED, part, part, s.work)
                for i in range(points):
                    total[i] += part[i]
                pair += 1
            for i in range(points):
                part[i] = terms[k, i] * q[i]
            differentiate(grid, k, FIRST + TRANSPOSED, total, total, s.work)
            differentiate(grid, k, SECOND + TRANSPOSED, part, part, s.work)
            for i in range(points):
                back[i] += total[i] + part[i]
        for i in range(points):
            q[i] = p[i] - q[i] + back[i] / 2
            p[i] += back[i]
    growth = 1.0
    for k in range(d + 1):
        for i in range(points):
            growth -= seeds[whole + k, i] / (d if k else 1)
    for i in range(points):
        seeds[whole + d + 1, i] = growth * terms[whole + d + 2, i]


@kernel
def march(
    equation: Equation,
    grid: Grid,
    table: Array,
    spans: Indices,
    probes: Array,
    s: Space,
    out: Array,
) -> None:
    """For each move, log w at its start into `out[move, 0]`, and into any further columns the
    derivatives. Its steps are the rows from `spans[move, 0]` to before `spans[move, 1]`, in the
    order of time; `probes[move, k]` interpolates along axis k at the start."""
    d, points, derivatives = grid.sizes.size, grid.weights.size, out.shape[1] > 1
    w, p, gradient = np.empty((1, points)), np.empty(points), np.empty((out.shape[1] - 1, 1))
    for move in range(spans.shape[0]):
        first, steps = spans[move, 0], spans[move, 1] - spans[move, 0]
        growth = 0.0
        for step in range(steps - 1, -1, -1):
            growth += _prepare(equation.step, grid, table[first + step], s)
            if step == steps - 1:
                _run(equation.initial, grid, s, w)
            for i in range(points if derivatives else 0):
                s.history[step, i] = w[0, i]
            _advance(grid, w[0], s)
        p.fill(1.0)
        for k in range(d):
            for i in range(points):
                p[i] *= probes[move, k, grid.slots[k, i] // grid.padded[k]]
        value = 0.0
        for i in range(points):
            value += p[i] * w[0, i]
        out[move, 0] = np.log(value) + growth if value > 0 else np.nan
        if not derivatives:
            continue
        gradient.fill(0.0)
        for i in range(points):
            p[i] /= value
        for step in range(steps):
            if step:
                _prepare(equation.step, grid, table[first + step], s)
                _advance(grid, s.history[step], s)
            _retreat(grid, p, s, derivatives)
            _run(equation.step_adjoint, grid, s, gradient)
        for i in range(points):
            s.seeds[0, i] = p[i]
        _run(equation.initial_adjoint, grid, s, gradient)
        for j in range(gradient.shape[0]):
            out[move, 1 + j] = gradient[j, 0]


@kernel
def spread(tape: Tape, grid: Grid, table: Array, spans: Indices, s: Space, out: Array) -> None:
    """The forward equation, as the transpose of the backward one: the probability of each point
    at the end of each move. The grid must grow from the start, and there must be no guide."""
    for move in range(spans.shape[0]):
        for step in range(spans[move, 0], spans[move, 1]):
            growth = _prepare(tape, grid, table[step], s)
            for i in range(out.shape[1] if step == spans[move, 0] else 0):
                out[move, i] = s.terms[s.terms.shape[0] - 1, i]
            out[move, 0] += 0 * growth  # NaN where too much was lost
            _retreat(grid, out[move], s, NO)
