"""How the optimum was found: the course of the iteration, and the waterfall of a multistart."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from msid.arrays import Array
from msid.inference.record import Record
from msid.report import figures
from msid.report.figures import BLUE, GREEN, GREY, ORANGE, RED, SKY
from msid.report.text import count

_COSTS = {"least squares": "weighted sum of squares", "maximum likelihood": "−2 log L"}


def draw_iterations(record: Record, ax: Any = None) -> Any:
    """The cost, and beside it the step, the trust radius and the gaps; one Axes gets the cost."""
    history = record.history
    axes = figures.panels(ax, 1 if isinstance(ax, Axes) else 2, (3.8, 2.7), 2)
    x = history.index.to_numpy(dtype=float)
    style = {"marker": "o" if len(x) < 40 else None, "markersize": 2.5, "linewidth": 1.1}
    cost = history["cost"].to_numpy(dtype=float)
    figures.line(axes[0], x, cost, color=figures.INK, **style)
    _cost_axis(axes[0], record, cost)
    if len(axes) > 1:
        axes[1].set_yscale("log")
        for column, label, shade in (
            ("step", "step", BLUE),
            ("radius", "trust radius", GREY),
            ("gap", "gaps and constraints", RED),
        ):
            y = history[column].to_numpy(dtype=float)
            y = np.where((y > 0) & (y < np.inf), y, np.nan)
            if np.isfinite(y).any():
                figures.line(axes[1], x, y, color=shade, label=label, **style)
        figures.logarithmic(axes[1].yaxis)
        axes[1].set_ylabel("scaled length")
        figures.legend(axes)
    for one in axes:
        figures.abscissa(one, history.index.rename("iteration"), ticks=6)
    return figures.returned(axes)


def draw_waterfall(record: Record, ax: Any = None) -> Axes:
    """The cost at which each start ended, best first. A plateau is an optimum found often."""
    (ax,) = figures.panels(ax, 1, (7.0, 3.2))
    starts = record.starts
    cost, outcome = starts["cost"].to_numpy(dtype=float), starts["outcome"].to_numpy()
    optimum, rank = starts["optimum"].to_numpy(), np.arange(1, len(starts) + 1)
    ended = np.isfinite(cost)
    for label, chosen, marker, shade in (
        ("best optimum", optimum == 1, "o", GREEN),
        ("other optima", (optimum != 1) & (outcome == "converged"), "o", BLUE),
        ("not converged", (optimum != 1) & (outcome == "not converged"), "^", ORANGE),
        ("failed the grid check", (optimum != 1) & (outcome == "grid"), "X", RED),
        ("dropped early", (optimum != 1) & (outcome == "dropped"), ".", SKY),
    ):
        if (chosen := chosen & ended).any():
            words = f"{label} ({chosen.sum()})"
            style: Any = {"color": shade, "markersize": 5, "markeredgewidth": 0, "label": words}
            ax.plot(rank[chosen], cost[chosen], marker, **style)
    ax.plot(rank[ended], cost[ended], color=figures.PALE, linewidth=1, zorder=1)
    _cost_axis(ax, record, cost)
    figures.abscissa(ax, starts.index[:0].astype(int).rename("starts, best first"))
    figures.legend(ax)
    if not ended.all():
        figures.footnote(ax, f"{count(int((~ended).sum()), 'start')} failed, with no cost to show.")
    return ax


def _cost_axis(ax: Axes, record: Record, cost: Array) -> None:
    ax.set_ylabel(_COSTS.get(record.method, "cost"))
    cost = cost[np.isfinite(cost)]
    if cost.size and cost.min() > 0 and cost.max() > 5 * cost.min():
        ax.set_yscale("log")
        figures.logarithmic(ax.yaxis)
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
        least = 0.02 * np.abs(cost).max(initial=0.0) if record.rss is not None else 1.0
        if cost.size and np.ptp(cost) < least:  # one optimum: do not magnify the tolerance
            ax.set_ylim(cost.min() - least, cost.max() + least)
