"""The pictures that a problem brings along: its charts, and the density over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, PowerNorm

from msid.arrays import Array
from msid.errors import InputError, choices
from msid.estimators.exhibits import Chart, Density
from msid.report import figures
from msid.report.figures import GREY, INK, PURPLE, RED, colour, literal


def draw_chart(chart: Chart, ax: Any = None) -> Axes:
    table = chart.table
    edges = [name for pair in chart.bands for name in pair]
    points, behind = _listed(chart.points), _listed(chart.behind)
    for name in (*edges, *points, *behind):
        if name not in table.columns:
            hint = choices(str(name), table.columns, "columns")
            raise InputError(f"The chart has no column {name!r}. {hint}")
    (ax,) = figures.panels(ax, 1, (7.0, 3.4))
    x = figures.positions(table.index)
    order = np.argsort(x, kind="stable")
    x = x[order]
    columns = {name: _numbers(column)[order] for name, column in table.items()}
    lines = [name for name in columns if name not in (*edges, *points, *behind)]
    for k, name in enumerate(points):
        shade = INK if len(points) == 1 else colour(len(lines) + k)
        figures.points(ax, x, columns[name], color=shade, alpha=0.7, label=literal(name))
    for k, name in enumerate(lines):
        known = np.isfinite(columns[name])
        marker = "o" if known.sum() == 1 else None
        style = {"color": colour(k), "marker": marker, "label": literal(name)}
        if known.any():
            figures.line(ax, x[known], columns[name][known], **style)
    for k, (lower, upper) in enumerate(chart.bands):
        known = ~np.isnan(columns[lower] + columns[upper])
        shade = colour(k if len(lines) >= len(chart.bands) else 0)
        label = literal(f"{lower} to {upper}")
        edge = columns[lower][known], columns[upper][known]
        figures.band(ax, x[known], *edge, color=shade, alpha=0.2, label=label)
    if behind:
        _behind(ax, x, {name: columns[name] for name in behind})
    figures.abscissa(ax, table.index)
    ax.set_ylabel(literal(chart.ylabel))
    ax.margins(x=0.01)
    figures.legend(ax)
    return ax


def draw_density(density: Density, ax: Any = None) -> Axes:
    (ax,) = figures.panels(ax, 1, (7.5, 3.8))
    times, values = figures.positions(density.index), np.nan_to_num(density.values).clip(min=0)
    _, rows = np.unique(times, return_index=True)
    rows = rows[:: -(-len(rows) // 4000)]
    top = float(np.quantile(values.max(axis=1), 0.9)) or 1.0
    shades = ListedColormap(colormaps["Blues"](np.linspace(0, 0.8, 256)))
    image = ax.pcolorfast(
        _edges(times[rows]),
        _edges(density.x),
        values[rows].T,
        cmap=shades.with_extremes(under="white"),
        norm=PowerNorm(0.6, 1e-3 * top, top),
    )
    bar = ax.figure.colorbar(image, ax=ax, label="density", extend="max", pad=0.015, aspect=30)
    bar.ax.tick_params(labelsize="small")
    if density.observed is not None:
        size = {"markersize": 2.4} if 60 < len(times) < 1000 else {}
        figures.points(ax, times, density.observed, color=INK, label="data", zorder=3, **size)
    for attracts, dashes, shade, label in (
        (1, "-", RED, "attracting"),
        (0, "--", PURPLE, "repelling"),
    ):
        x, y = _branches(times, density.roots, density.attracting == attracts)
        if np.isfinite(y).any():
            ax.plot(x, y, dashes, color=shade, linewidth=0.8, label=f"{label} root of the drift")
    ax.set_ylim(*_inhabited(density, values))
    figures.abscissa(ax, density.index, "time")
    ax.set_ylabel(literal(density.state))
    figures.legend(ax)
    return ax


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) else list(names)


def _numbers(column: pd.Series) -> Array:
    try:
        return column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The chart's column {column.name!r} does not hold numbers.") from None


def _behind(ax: Axes, x: Array, columns: dict[Any, Array]) -> None:
    back = ax.twinx()
    for name, y in columns.items():
        known = np.isfinite(y)
        figures.band(back, x[known], 0 * y[known], y[known], color=GREY, alpha=0.25)
        ax.fill_between([], [], color=GREY, alpha=0.25, linewidth=0, label=literal(name))
    back.set_ylim(0, 1.5 * back.get_ylim()[1])
    back.set_ylabel(literal(", ".join(map(str, columns))), color=GREY)
    back.tick_params(labelsize="small", colors=GREY)
    back.spines[["top", "left"]].set_visible(False)
    back.spines["right"].set_color(GREY)
    ax.set_zorder(back.get_zorder() + 1)
    ax.patch.set_visible(False)


def _edges(centres: Array) -> Array:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])


def _branches(times: Array, roots: Array, chosen: Any) -> tuple[Array, Array]:
    """All chosen roots as one line, broken wherever their count changes and so their order."""
    breaks = np.flatnonzero(np.diff(np.isfinite(roots).sum(axis=1))) + 1
    y = np.insert(np.where(chosen, roots, np.nan), [*breaks, len(times)], np.nan, axis=0)
    x = np.insert(times, [*breaks, len(times)], np.nan)
    return np.tile(x, roots.shape[1]), y.T.ravel()


def _inhabited(density: Density, values: Array) -> tuple[float, float]:
    """The range that holds the data, and 99 % of the mass at nearly all times."""
    edges = _edges(density.x)
    mass = np.cumsum(values * np.diff(edges), axis=1)
    lows = edges[(mass < 0.005 * mass[:, -1:]).sum(axis=1)]
    highs = edges[(mass < 0.995 * mass[:, -1:]).sum(axis=1) + 1]
    ends = [np.quantile(lows, 0.1), np.quantile(highs, 0.9)]
    seen = np.concatenate([ends, [] if density.observed is None else density.observed])
    low, high = np.nanmin(seen), np.nanmax(seen)
    margin = 0.15 * (high - low)
    return min(max(low - margin, edges[0]), low), max(min(high + margin, edges[-1]), high)
