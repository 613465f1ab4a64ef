"""Draws from a model's initial density, which is known only up to a factor.

A tensor grid zooms in on the mass: each round puts an axis's edges at quantiles of its marginal.
The draws then invert the conditional distributions in turn, so they move smoothly with the
parameters. With many states the grid is coarse, and Metropolis steps finish the work.
"""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.errors import InputError
from msid.models.sde import TracedSDE
from msid.models.tape import Tape, evaluate, record
from msid.models.tracing import numbers

MOST_STATES = 8
FAR = 1e12


def draw_initial(model: TracedSDE, values: Array, paths: int, rng: np.random.Generator) -> Array:
    """(paths, states)"""
    edges, mass = _table(model, tuple(values))
    n = len(edges)
    uniform = rng.random((n, paths))
    cell, points = np.zeros(paths, dtype=np.int64), np.empty((n, paths))
    for i, axis in enumerate(edges):
        cells = axis.size - 1
        rows = mass.sum(axis=tuple(range(i + 1, n))).reshape(-1, cells) + 1e-300
        rows /= rows.sum(axis=1, keepdims=True)
        ladder = np.concatenate([[0.0], rows.cumsum()])  # row r climbs from r to r + 1
        place = np.interp(cell + uniform[i], ladder, np.arange(ladder.size)) - cell * cells
        points[i] = np.interp(place, np.arange(axis.size), axis)
        cell = cell * cells + place.astype(np.int64).clip(0, cells - 1)
    return (points if n <= 3 else _polish(model, values, points, edges, mass, rng)).T


def _logarithm(density: ca.SX) -> ca.SX:
    """log(density), without the exponentials that would underflow far from the mass."""
    if density.is_op(ca.OP_EXP):
        return density.dep(0)
    for op, sign in ((ca.OP_MUL, 1), (ca.OP_DIV, -1)):
        if density.is_op(op):
            return _logarithm(density.dep(0)) + sign * _logarithm(density.dep(1))
    if density.is_op(ca.OP_ADD) and not any(density.dep(k).is_constant() for k in (0, 1)):
        a, b = _logarithm(density.dep(0)), _logarithm(density.dep(1))
        joined = ca.fmax(a, b) + ca.log1p(ca.exp(-ca.fabs(a - b)))
        return ca.if_else(ca.fabs(density) > 0, ca.log(ca.fabs(density)), joined)
    return ca.log(ca.fabs(density))


@lru_cache(maxsize=8)
def _tape(model: TracedSDE) -> Tape:
    assert model.initial is not None
    x, p = ca.SX.sym("x", len(model.states)), ca.SX.sym("p", model.initial.size1_in(1))
    density = model.initial(x, p)
    return record(x, p, ca.vertcat(density, _logarithm(density)))


def _log_density(model: TracedSDE, values: Array, points: Array) -> Array:
    density, logarithm = evaluate(_tape(model), points, values)
    if np.any(density < 0):
        where = ", ".join(f"{x:g}" for x in points[:, np.argmin(np.nan_to_num(density))])
        raise InputError(f"The initial density is negative at {where}.")
    return np.where(np.isnan(logarithm), -np.inf, logarithm)


@lru_cache(maxsize=4)
def _table(model: TracedSDE, parameters: tuple[float, ...]) -> tuple[list[Array], Array]:
    """The edges of each axis, and the probability of each cell."""
    values, n = np.array(parameters), len(model.states)
    if n > MOST_STATES:
        raise InputError(
            f"An initial density of more than {MOST_STATES} states cannot be drawn from. "
            "Give the start of each path instead."
        )
    walls = numbers(model.walls, values)
    coarse, fine = {1: (4096, 4096), 2: (128, 512), 3: (32, 80)}.get(n, (int(4e5 ** (1 / n)),) * 2)
    edges = [_first_edges(low, high, coarse) for low, high in walls]
    rounds = 6 if n == 1 else 10 * n
    for turn in range(rounds + 1):
        centres = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
        log = _log_density(model, values, np.reshape(centres, (n, -1))).reshape(centres[0].shape)
        if not np.isfinite(log.max()):
            raise InputError(
                "The initial density is zero, or not finite, wherever it was tried. Give the "
                "states walls around its mass, or give start values."
            )
        mass = np.exp(log - log.max())
        for widths in np.meshgrid(*map(np.diff, edges), indexing="ij", sparse=True):
            mass = mass * widths
        mass /= mass.sum()
        marginals = [mass.sum(axis=tuple(set(range(n)) - {i})) for i in range(n)]
        if turn < rounds:
            cells = fine if turn == rounds - 1 else coarse
            edges = [_zoom(*axis, cells) for axis in zip(edges, marginals, walls, strict=True)]
    peak = np.reshape(centres, (n, -1))[:, np.argmax(mass)]
    for (i, side), wall in np.ndenumerate(walls):
        beyond = np.where(np.arange(n) == i, np.sign(wall) * FAR * 1e3, peak)
        if np.isinf(wall):
            far, near = _log_density(model, values, np.column_stack([beyond, peak]))
            if far > near - 10:
                raise InputError(
                    f"The initial density does not fall off as {model.states[i]!r} goes "
                    f"{('down', 'up')[side]}, so it cannot be drawn from. Give that side a wall."
                )
    return edges, mass


def _first_edges(low: float, high: float, cells: int) -> Array:
    if np.isfinite(high - low):
        return np.linspace(low, high, cells + 1)
    anchor = low if np.isfinite(low) else high if np.isfinite(high) else 0.0
    ends = np.arcsinh(1e3 * np.clip([low - anchor, high - anchor], -1e6, 1e6))
    return anchor + np.sinh(np.linspace(ends[0], ends[1], cells + 1)) / 1e3


def _zoom(edges: Array, marginal: Array, walls: Array, cells: int) -> Array:
    """New edges, dense where the mass is, with room for it to lie beyond the present ends."""
    span = edges[-1] - edges[0]
    edges = np.concatenate([[edges[0] - span / 2], edges, [edges[-1] + span / 2]])
    edges = edges.clip(max(walls[0], -FAR), min(walls[1], FAR))
    weight = np.convolve(np.sqrt(marginal), [0.25, 0.5, 0.25]) * (np.diff(edges) > 0)
    ladder = np.concatenate([[0.0], np.cumsum(weight / weight.sum())])
    levels = (1 - np.cos(np.linspace(0, np.pi, cells + 1))) / 2
    return np.interp(1e-4 / cells + levels * (1 - 2e-4 / cells), ladder, edges)


def _polish(
    model: TracedSDE,
    values: Array,
    points: Array,
    edges: list[Array],
    mass: Array,
    rng: np.random.Generator,
) -> Array:
    n, walls = len(points), numbers(model.walls, values)
    centres = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    spread = np.cov(np.reshape(centres, (n, -1)), aweights=mass.ravel(), ddof=0)
    factor = np.linalg.cholesky(spread + np.diag([np.diff(e).min() ** 2 / 12 for e in edges]))
    log = _log_density(model, values, points)
    for _ in range(40 * n):
        trial = points + rng.uniform(0.5, 2.5) / np.sqrt(n) * factor @ rng.normal(size=points.shape)
        inside = np.all((trial >= walls[:, :1]) & (trial <= walls[:, 1:]), axis=0)
        trial = np.where(inside, trial, points)
        found = _log_density(model, values, trial)
        accept = found > log - rng.standard_exponential(log.size)
        points, log = np.where(accept, trial, points), np.where(accept, found, log)
    return points
