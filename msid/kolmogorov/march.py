"""Laying out the coarsest grid of one move, by stepping along the state in Lamperti's coordinate.

There the noise has size one and the drift is some b. Over a time T and a distance d a cell must be
short beside sqrt(T), T / d, 1 / b and 1 / sqrt(b'), and beside the distance to a zero of the
volatility. The start, the end, the kinks of the coefficients and the walls within reach are nodes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from msid.arrays import Array, Indices
from msid.compiled import inner, kernel
from msid.kolmogorov.scalar import Symbols
from msid.models.tape import Tape, load, run

PLAIN, WALL, OPEN, EDGE = -1, -2, -3, -4
"""The kinds of node; one from 0 up is the kink at that level. At an OPEN end the paths have become
too rare to count. At an EDGE the volatility vanishes, although the model has no wall there."""
SIGMA, SLOPE, LEAST, MOST, RATE, PULL, LEVELS = range(7)
"""The entries of a probe: sigma, |sigma_x|, the range of b over time, |b'|, |mu_x|, the levels."""


class Terrain(NamedTuple):
    tape: Tape
    """Of `features`."""
    values: Array
    walls: Array
    """(2, 2): the positions of both walls, and whether the coefficients are singular there."""
    whole: bool
    """Whether to hold the whole distribution, or only the paths that lead to the end."""
    capacity: int
    """The most cells of one move."""


def features(s: Symbols) -> list[ca.SX]:
    sigma, slope = s.volatility, ca.jacobian(s.volatility, s.x)
    velocity = s.drift - sigma * slope / 2
    rate = sigma * ca.jacobian(velocity / sigma, s.x)
    return [sigma, slope, velocity, rate, ca.jacobian(s.drift, s.x), s.levels]


@inner
def _probe(tape: Tape, registers: Array, clock: Array, x: float, out: Array) -> bool:
    """Sum up the features at x over the rows (t, z) of `clock`. False where they fail."""
    out[:LEVELS] = 0.0
    out[LEAST], out[MOST] = np.inf, -np.inf
    sound = True
    for row in range(clock.shape[0]):
        registers[0] = x
        for k in range(clock.shape[1]):
            registers[1 + k] = clock[row, k]
        run(tape.body, registers)
        sigma, velocity = registers[tape.outputs[0]], registers[tape.outputs[2]]
        sound = sound and sigma >= 0 and math.isfinite(sigma + velocity)
        out[SIGMA] += sigma**2 / clock.shape[0]
        out[SLOPE] = np.fmax(out[SLOPE], abs(registers[tape.outputs[1]]))
        out[LEAST], out[MOST] = min(out[LEAST], velocity), max(out[MOST], velocity)
        out[RATE] = np.fmax(out[RATE], abs(registers[tape.outputs[3]]))
        out[PULL] = np.fmax(out[PULL], abs(registers[tape.outputs[4]]))
        if row == 0:
            for k in range(LEVELS, out.size):
                out[k] = registers[tape.outputs[k - 1]]
    out[SIGMA] = math.sqrt(out[SIGMA])
    out[LEAST] /= out[SIGMA]
    out[MOST] /= out[SIGMA]
    return sound and out[SIGMA] > 0


@inner
def _width(at: Array, urgency: float, fineness: float) -> float:
    """The length in x of a cell at a probe."""
    need = urgency + 0.3 * max(at[LEAST] ** 2, at[MOST] ** 2) + at[RATE] + 4 * at[SLOPE] ** 2
    return 0.8 / fineness * at[SIGMA] / math.sqrt(need)


@kernel
def _walk(
    terrain: Terrain,
    registers: Array,
    clock: Array,
    plan: tuple[float, float, float, float],
    origin: float,
    goal: float,
    side: int,
    nodes: Array,
    kinds: Indices,
    totals: Array,
) -> int:
    """The nodes after `origin`, up to `goal`; -1 if they do not fit.

    With `side` 0 or 1 the goal is that wall, and the walk ends where paths have become rare.
    `totals` gains the Lamperti distance and the integral of |b|, and keeps the least b^2.
    """
    duration, urgency, fineness, reach = plan
    tape, way = terrain.tape, 1.0 if goal > origin else -1.0
    here, there = np.empty(tape.outputs.size + 1), np.empty(tape.outputs.size + 1)
    actions = np.zeros(6)
    x, count, widest = origin, 0, 0.0
    _probe(tape, registers, clock, x + 1e-12 * way * min(abs(x), abs(goal - x)), here)
    narrowest = _width(here, urgency, fineness) / here[SIGMA]
    while x != goal:
        if count == nodes.size:
            return -1
        step, left, kind = _width(here, urgency, fineness), abs(goal - x), PLAIN
        widest = max(widest, step)
        singular = side >= 0 and terrain.walls[1, side] > 0
        if singular:
            near = (left / here[SIGMA]) ** 2 * (urgency + here[PULL]) < math.exp(-reach / 2)
            step = left if near or left < 1e-11 * abs(goal) else min(step, 0.6 * left)
        elif left < 2 * step:
            step = left if left < 1.2 * step else left / 2
        new = goal if step == left else x + way * step
        for _ in range(60):
            inside = x + 0.999999 * (new - x) if new == goal else new
            if singular and new == goal:
                there[:] = here
                break
            if _probe(tape, registers, clock, inside, there):
                turn = abs(there[MOST] - here[MOST]) * step / here[SIGMA]
                if step < 2.5 * _width(there, urgency, fineness) and turn * fineness**2 < 3:
                    break
            step /= 2
            new = x + way * step
        if not step > 1e-13 * abs(x) or (side >= 0 and not singular and step < 1e-10 * widest):
            if side < 0 or not count:
                return -1
            kinds[count - 1] = EDGE
            return count
        for level in range(LEVELS, here.size):
            if (here[level] > 0) != (there[level] > 0):
                before, after = x, new
                for _ in range(50):
                    middle = (before + after) / 2
                    _probe(tape, registers, clock, middle, there)
                    if (here[level] > 0) == (there[level] > 0):
                        before = middle
                    else:
                        after = middle
                if abs(after - x) > 1e-7 * step and abs(goal - after) > 1e-7 * step:
                    new, kind = after, level - LEVELS
                _probe(tape, registers, clock, new + 1e-9 * way * step * (kind >= 0), there)
        length = 2 * abs(new - x) / (here[SIGMA] + there[SIGMA])
        outward = (here[MOST] + there[MOST] if way > 0 else -here[LEAST] - there[LEAST]) / 2
        totals[0] += length
        totals[1] += length * abs(outward)
        totals[2] = min(totals[2], outward**2 if here[MOST] * there[LEAST] > 0 else 0.0)
        x, here, there = new, there, here
        nodes[count], kinds[count] = x, WALL if x == goal and side >= 0 else kind
        count += 1
        # Where the cells grow, a falling density does not yet mean a falling probability.
        growth = max(math.log(_width(here, urgency, fineness) / here[SIGMA] / narrowest), 0.0)
        rarity = _rare(terrain.whole, actions, length, outward, plan) - growth
        if side >= 0 and x != goal and rarity > reach:
            kinds[count - 1] = OPEN
            break
    return count


@inner
def _rare(
    whole: bool, actions: Array, length: float, b: float, plan: tuple[float, float, float, float]
) -> float:
    """Minus the log of the share of the paths that get this far, with one more cell counted.

    For the whole distribution this is Chernoff's bound at several momenta. Paths that must return
    to the end pay twice, and an outward drift does not help them.
    """
    duration, urgency = plan[0], plan[1]
    if not whole:
        actions[0] += 2 * length * math.sqrt(min(b, 0.0) ** 2 + 6 / duration + 2 * urgency)
        return actions[0]
    best = 0.0
    for k in range(actions.size):
        energy = 0.0 if k == 0 else 8 * 4.0 ** (k - 1)
        actions[k] += length * (math.sqrt(b**2 + 2 * energy / duration) - b)
        best = max(best, actions[k] - energy)
    return best


@kernel
def lay_out(
    terrain: Terrain, clock: Array, move: Array, nodes: Array, kinds: Indices
) -> tuple[int, int, int, float, float]:
    """Fill in the nodes for `move`: start, end, duration and reach.

    Returns their count (0 on failure), the places of the start and the end, the squared distance
    in standard deviations, and a guess of the log density's rate of change in time.
    """
    start, end, duration, reach = move[0], move[1], move[2], move[3]
    registers, at = load(terrain.tape, terrain.values), np.empty(terrain.tape.outputs.size + 1)
    low, high = min(start, end), max(start, end)
    if not (_probe(terrain.tape, registers, clock, (low + high) / 2, at) and duration > 0):
        return 0, 0, 0, 0.0, 0.0
    distance = (high - low) / at[SIGMA]
    high = low if distance < 1e-9 * math.sqrt(duration) and at[SLOPE] * distance < 1e-9 else high
    urgency = 1 / duration + 0.45 * (distance / duration) ** 2
    cells = (high - low) / _width(at, urgency, 1.0)
    fineness = min(1.0, 0.7 * terrain.capacity / cells) if cells > 0 else 1.0
    for attempt in range(12):
        plan = (duration, urgency, fineness, reach)
        between, beyond = np.array([0.0, 0.0, np.inf]), np.array([0.0, 0.0, np.inf])
        first = count = _walk(
            terrain,
            registers,
            clock,
            plan,
            low,
            terrain.walls[0, 0],
            0,
            nodes[1:],
            kinds[1:],
            beyond,
        )
        if count >= 0:
            nodes[0], kinds[0] = low, PLAIN if count else WALL
            for k in range((count + 1) // 2):
                nodes[k], nodes[count - k] = nodes[count - k], nodes[k]
                kinds[k], kinds[count - k] = kinds[count - k], kinds[k]
        last = 0
        for leg in range(2):
            if count >= 0:
                origin, goal = (high, terrain.walls[0, 1]) if leg else (low, high)
                last, totals = count, beyond if leg else between
                rest, tags = nodes[count + 1 :], kinds[count + 1 :]
                more = _walk(
                    terrain, registers, clock, plan, origin, goal, 2 * leg - 1, rest, tags, totals
                )
                count = count + more if more >= 0 else -1
        if count > 0:
            kinds[count] = WALL if count == last else kinds[count]
            b = between[1] / between[0] if between[0] > 0 else abs(at[MOST] + at[LEAST]) / 2
            speed, least = between[0] / duration, min(between[2], beyond[2])
            shift = max(speed**2 - b**2, -least) / 2
            a, z = (first, last) if start <= end else (last, first)
            return count + 1, a, z, speed**2 * duration, shift
        fineness /= 1.5 + attempt
    return 0, 0, 0, 0.0, 0.0
