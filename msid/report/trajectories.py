"""The data against the fitted mean, and the residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from msid.arrays import Array, Indices
from msid.errors import InputError, choices
from msid.inference.intervals import bands
from msid.inference.record import Record
from msid.report import figures
from msid.report.figures import BLUE, GREY, INK, colour, literal
from msid.report.text import percent

PANELS = 12
Names = Sequence[str] | str | None


def draw_fit(
    record: Record,
    ax: Any = None,
    *,
    level: float = 0.95,
    outputs: Names = None,
    experiments: Names = None,
) -> Any:
    """A panel for each output and experiment; many experiments share their output's panel."""
    known = list(record.fitted.columns)
    measured = sorted(known, key=lambda name: record.observed[name].isna().all())
    names = _chosen(outputs, measured, "outputs")
    groups = _groups(record.fitted.index)
    labels = _chosen(experiments, list(groups), "experiments")
    edges = _bands(record, level)
    if isinstance(ax, Axes):
        grid = [(names, labels)]
    elif len(names) * len(labels) <= PANELS:
        grid = [([name], [label]) for name in names for label in labels]
    else:
        grid = [([name], labels) for name in names[:PANELS]]
    columns = 1 if len(grid) <= 3 else 2 if len(grid) == 4 else 3
    if len(names) > 1 and 1 < len(labels) <= 4 and len(grid) == len(names) * len(labels):
        columns = len(labels)
    size = (7.0, 3.4 if len(grid) == 1 else 2.1) if columns == 1 else (3.2, 2.2)
    axes = figures.panels(ax, len(grid), size, columns)
    times = _times(record.fitted.index)
    for panel, (shown, members) in zip(axes, grid, strict=True):
        for k, name in enumerate(shown):
            if len(members) > 1:
                _overlaid(panel, record, name, {label: groups[label] for label in members})
            else:
                own = colour(k) if len(shown) > 1 else None
                _trajectory(panel, record, name, members[0], groups[members[0]], edges, own)
        if len(members) == 1 and len(groups) > 1:
            title = f"experiment {members[0]}" if str(members[0]).isdigit() else members[0]
            panel.set_title(literal(title, 36), fontsize="medium")
        panel.set_ylabel(literal(", ".join(map(str, shown)), 30))
        panel.margins(x=0.02)
        figures.abscissa(panel, times, "time", 9 if columns == 1 else 5)
    for panel in axes[:-columns]:
        panel.set_xlabel("")
    figures.legend(axes)
    if len(grid) < len(names) and not isinstance(ax, Axes):
        figures.footnote(axes[0], f"The first {PANELS} of {len(names)} outputs.")
    return figures.returned(axes)


def draw_residuals(record: Record, ax: Any = None, *, outputs: Names = None) -> Any:
    """The standardised residuals over time, their autocorrelation, and their normal quantiles.

    A single Axes gets the first of these.
    """
    table = record.standardised
    known = [name for name in table.columns if np.isfinite(table[name]).any()]
    names = _chosen(outputs, known, "outputs")[: len(figures.COLOURS)]
    axes = figures.panels(ax, 1 if isinstance(ax, Axes) else 3, (3.2, 2.6), 3)
    times = _times(table.index)
    for k, name in enumerate(names):
        values = table[name].to_numpy(dtype=float)
        label = literal(name, 30) if len(known) > 1 else None
        figures.points(axes[0], figures.positions(times), values, color=colour(k), label=label)
        if len(axes) > 1:
            _autocorrelation(axes[1], values, record.series, k, len(names))
            _quantiles(axes[2], values[np.isfinite(values)], colour(k))
    axes[0].axhline(0, color=GREY, linewidth=0.8, zorder=1)
    axes[0].set_ylabel("standardised residual")
    figures.abscissa(axes[0], times, "time", 5)
    figures.legend(axes, 8)
    if outputs is None and len(names) < len(known):
        figures.footnote(axes[0], f"The first {len(names)} of {len(known)} outputs.")
    return figures.returned(axes)


def _chosen(wanted: Any, known: list[Any], what: str) -> list[Any]:
    if wanted is None:
        return known
    by_text = {str(name): name for name in known}
    names = [str(name) for name in (wanted if pd.api.types.is_list_like(wanted) else [wanted])]
    for name in names or [""]:
        if name not in by_text:
            raise InputError(f"{name!r} is not among the {what}. {choices(name, known, what)}")
    return [by_text[name] for name in names]


def _groups(index: pd.Index) -> dict[Any, Indices]:
    """The rows of each experiment."""
    if index.nlevels == 1:
        return {"": np.arange(len(index))}
    codes, labels = pd.factorize(index.get_level_values(0))
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(labels, rows, strict=True))


def _times(index: pd.Index) -> pd.Index:
    return index.get_level_values(-1)


def _bands(record: Record, level: float) -> dict[str, tuple[pd.DataFrame, float]]:
    """By its label, each band's half width and its opacity."""
    found = {}
    for kind, part, alpha in (
        ("confidence", record.fitted_stderr, 0.35),
        ("prediction", record.noise, 0.13),
    ):
        if part is not None and record.converged:
            half = bands(record, level, kind)[1] - record.fitted
            doubt = " (classical)" if record.autocorrelated and kind == "confidence" else ""
            found[f"{percent(level)} {kind}{doubt}"] = half, alpha
    return found


def _mean(record: Record, name: str, label: Any, rows: Indices) -> tuple[Array, Array]:
    """The fitted mean of one experiment, also between its rows where the record has that."""
    curve = record.curve
    if curve is not None and (curve.index.nlevels == 1 or label in curve.index):
        mean = curve[name] if curve.index.nlevels == 1 else curve[name].loc[[label]]
    else:
        mean = record.fitted[name].iloc[rows]
    return figures.positions(_times(mean.index)), mean.to_numpy(dtype=float)


def _trajectory(
    ax: Axes,
    record: Record,
    name: str,
    label: Any,
    rows: Indices,
    edges: dict[str, tuple[pd.DataFrame, float]],
    own: str | None,
) -> None:
    """`own` is the output's colour where several share the panel."""
    observed = record.observed[name].iloc[rows]
    times = figures.positions(_times(observed.index))
    if observed.notna().any():
        shade = own or (INK if len(rows) < 1000 else GREY)
        style = {"color": shade, "alpha": 0.8, "label": None if own else "data", "zorder": 2}
        figures.points(ax, times, observed.to_numpy(dtype=float), **style)
    x, mean = _mean(record, name, label, rows)
    words = "fitted mean" if record.method == "least squares" else "predicted mean"
    words = literal(name, 30) if own else words
    fitted = record.fitted[name].to_numpy(dtype=float)[rows]
    if np.any((np.diff(times) == 0) & (np.abs(np.diff(fitted)) > 1e-6 * np.abs(fitted[1:]))):
        # A cross-section: rows of one time differ in their inputs, and no line runs through them.
        style = {"marker": "_", "markersize": 4, "markeredgewidth": 0.8, "zorder": 3}
        figures.points(ax, times, fitted, color=own or BLUE, label=words, **style)
        return
    if np.isfinite(mean).any():
        figures.line(ax, x, mean, color=own or BLUE, label=words, zorder=3)
    for words, (halves, alpha) in edges.items():
        half = halves[name].to_numpy(dtype=float)[rows]
        if len(x) != len(times):
            known = ~np.isnan(half)
            half = (
                np.interp(x, times[known], half[known], np.nan, np.nan)
                if known.any()
                else x * np.nan
            )
        style = {"color": own or BLUE, "alpha": alpha, "label": None if own else words}
        figures.band(ax, x, mean - half, mean + half, **style)


def _overlaid(ax: Axes, record: Record, name: str, groups: dict[Any, Indices]) -> None:
    """Many experiments in one panel, each in one of a few colours."""
    few = len(groups) <= len(figures.COLOURS)
    x = figures.positions(_times(record.fitted.index))
    observed, fitted = (t[name].to_numpy(dtype=float) for t in (record.observed, record.fitted))
    alpha = 1.0 if few else 0.7 if len(groups) < 100 else 0.3
    items = list(groups.items())
    for k, shade in enumerate(figures.COLOURS[: len(items)]):
        members = items[k :: len(figures.COLOURS)]
        rows = np.concatenate([rows for _, rows in members])
        figures.points(ax, x[rows], observed[rows], color=shade, alpha=0.7 * alpha, markersize=3)
        if few:
            label = literal(members[0][0], 24)
            figures.line(ax, *_mean(record, name, *members[0]), color=shade, label=label)
        else:
            paths = [np.column_stack([x[rows], fitted[rows]]) for _, rows in members]
            ax.add_collection(LineCollection(paths, colors=shade, linewidths=0.8, alpha=alpha))
    if not few:
        figures.points(ax, x[:0], x[:0], color=GREY, label=f"data of {len(groups)} experiments")
        figures.line(ax, x[:0], x[:0], color=GREY, label="fitted means")


def _autocorrelation(ax: Axes, values: Array, series: Indices, k: int, outputs: int) -> None:
    """Between successive measurements of one experiment."""
    known = np.isfinite(values)
    values, series = values[known] - values[known].mean(), series[known]
    lags = np.arange(1, min(max(np.bincount(series).max() // 3, 1), 36) + 1)
    sums = [(values[lag:] * values[:-lag])[series[lag:] == series[:-lag]].sum() for lag in lags]
    if values.any():
        at = lags + 0.7 * ((k + 0.5) / outputs - 0.5)
        ax.bar(at, np.array(sums) / (values @ values), 0.7 / outputs, color=colour(k))
    limit = 1.96 / len(values) ** 0.5
    ax.axhspan(-limit, limit, color=GREY, alpha=0.2 / outputs, linewidth=0, zorder=0)
    if k == 0:
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        ax.set(xlabel="lag", ylabel="autocorrelation", ylim=(-1, 1))


def _quantiles(ax: Axes, values: Array, shade: str) -> None:
    from scipy.special import ndtri

    expected = ndtri((np.arange(len(values)) + 0.5) / len(values))
    figures.points(ax, expected, np.sort(values), color=shade)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=GREY, linewidth=0.8, zorder=1)
    ax.set(xlabel="normal quantile", ylabel="ordered residual")
