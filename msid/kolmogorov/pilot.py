"""Choosing the domain of the method of lines, by watching where the mass goes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msid.arrays import Array
from msid.kolmogorov.grid import Grid
from msid.kolmogorov.lines import Course, Lines

TAIL = 1e-9
"""The mass that may ever lie beyond half of the way to a truncated end."""
LEVELS = np.array([TAIL, 0.02, 0.16, 0.5, 0.84, 0.98, 1 - TAIL])
_OFFSETS = np.logspace(-12, 12, 385)


def initial_quantiles(lines: Lines, parameters: Array, hints: Array) -> Array | None:
    """The `LEVELS` of the initial density, or None if it is no density.

    The first look is on a logarithmic scale about zero and the walls, and at the parameters and
    `hints`, where a narrow peak is likely to stand. Later looks add points where the mass is.
    """
    anchors = np.array([0.0, *(wall for wall in lines.walls if np.isfinite(wall))])
    offset, stretch = lines.placement(parameters).full().ravel()
    y = np.r_[(anchors[:, None] + np.r_[-_OFFSETS, _OFFSETS]).ravel(), hints]
    y = np.r_[y, (parameters - offset) / stretch, np.linspace(-20, 20, 801)]
    for _ in range(5):
        y = np.unique(y[(y > lines.walls[0]) & (y < lines.walls[1])])
        density = np.nan_to_num(lines.initial_density(y, parameters)[0], posinf=0.0)
        mass = np.r_[0.0, np.cumsum(np.diff(y) * (density[1:] + density[:-1]))]
        if not 0 < mass[-1] < np.inf or density.min() < -1e-12 * density.max():
            return None
        quantiles = _quantiles(mass / mass[-1], y)
        y = np.r_[y, np.linspace(quantiles[:-1], quantiles[1:], 40).ravel()]
    return quantiles if np.abs(quantiles[1:-1]).max() < 1e10 else None


def fitted_grid(
    lines: Lines, courses: Sequence[Course], parameters: Array, measured: Array
) -> Grid | None:
    """A domain for all the experiments. `measured` holds values of the state, if there are any."""
    offset, stretch = lines.placement(parameters[0]).full().ravel()
    hints = (measured - offset) / stretch
    hints = np.quantile(hints, [0.01, 0.5, 0.99]).clip(*lines.walls) if hints.size else hints
    distinct = np.unique(parameters, axis=0)
    found = [initial_quantiles(lines, row, hints) for row in distinct]
    if any(quantiles is None for quantiles in found):
        return None
    initial = np.array(found)
    narrowest = initial[np.argmin(initial[:, 4] - initial[:, 2])]
    peak = float(narrowest[3]), float(narrowest[4] - narrowest[2]) / 2
    grid = first = _covering(lines, initial, hints, peak)
    for _ in range(6):
        reach = 300 * (grid.upper - grid.lower)
        lower, upper = (
            max(grid.lower - reach, grid.walls[0]),
            min(grid.upper + reach, grid.walls[1]),
        )
        trial = replace(grid, lower=lower, upper=upper).spaced(0.12, 60)
        seen = [_visited(lines, trial, c, row) for c, row in zip(courses, parameters, strict=True)]
        if not np.isfinite(seen).all():  # the model is not defined that far out
            return first
        extent = np.array(seen)
        extent[:, 0] = np.minimum(extent[:, 0], initial[:, 0].min())
        extent[:, -1] = np.maximum(extent[:, -1], initial[:, -1].max())
        before, grid = grid, _covering(lines, extent, hints, peak)
        held = grid.upper - grid.lower < 100 * (before.upper - before.lower)
        if held and 0.4 < grid.width / before.width < 2.5:
            break
    else:  # the mass runs away, and no domain will hold it
        return first
    return grid


def _visited(lines: Lines, grid: Grid, course: Course, parameters: Array) -> Array:
    """The quantiles of the time average, but the outermost two over all times."""
    count = len(course.clocks)
    early = np.unique(np.r_[np.geomspace(1, count, 6), np.linspace(1, count, 30)].astype(int) - 1)
    geometry = lines.geometry(grid, course.clocks[0], parameters)
    inner = lines.march(grid, geometry, course._replace(nodes=early), parameters).arrivals
    cumulative = np.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
    if not np.isfinite(cumulative).all():
        return np.full(LEVELS.size, np.nan)
    weights = np.diff(early, prepend=-1)
    quantiles = _quantiles(weights @ cumulative / weights.sum(), grid.faces)
    quantiles[0] = _quantiles(np.abs(cumulative).max(axis=0), grid.faces)[0]
    quantiles[-1] = _quantiles(1 - np.abs(1 - cumulative).max(axis=0), grid.faces)[-1]
    return quantiles


def _quantiles(cumulative: Array, y: Array) -> Array:
    return np.interp(LEVELS, np.maximum.accumulate(cumulative), y)


def _covering(lines: Lines, quantiles: Array, hints: Array, peak: tuple[float, float]) -> Grid:
    """Even cells over the middle of the mass and the data, and twice the reach of the tails."""
    low, high = quantiles[:, 2].min(), quantiles[:, 4].max()
    low, high = hints.min(initial=low), hints.max(initial=high)
    centre, width = (low + high) / 2, (high - low) / 2
    width = max(width, 1e-9 * abs(centre), 1e-100)
    lower = centre - max(2 * (centre - quantiles[:, 0].min()), 6 * width)
    upper = centre + max(2 * (quantiles[:, -1].max() - centre), 6 * width)
    room = min(abs(peak[0] - wall) for wall in lines.walls) + peak[1]
    if room < 0.1 * width:  # growth away from a wall calls for cells that grow alike
        centre, width = peak[0], max(2 * room, 1e-4 * width)
    ends = float(max(lower, lines.walls[0])), float(min(upper, lines.walls[1]))
    return Grid(float(centre), float(width), *ends, 60, lines.walls, peak)
