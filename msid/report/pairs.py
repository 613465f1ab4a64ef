"""The ellipses of all pairs of parameters, as a triangle of cells.

All cells lie in one Axes: 66 Axes for 12 parameters would take seconds to lay out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from msid.arrays import Array
from msid.errors import InputError
from msid.inference.covariance import Covariance
from msid.inference.record import Record
from msid.inference.region import FLAT, Region
from msid.report import figures
from msid.report.contents import why_no_error
from msid.report.figures import BLUE, GREY, INK, RED, literal
from msid.report.text import percent

MOST = 16
HALF = 0.47
"""Half the side of a cell; the cells stand 1 apart."""


class Layer(NamedTuple):
    """One ellipse in each cell."""

    label: str
    cov: Array
    radius: float
    flat_radius: float
    """For a pair that a constraint ties together, whose region is a segment."""


def usable(record: Record) -> list[str]:
    """The parameters that have an ellipse, with those that all experiments share first."""
    errors = record.stderr
    names = errors.index[np.isfinite(errors) & (errors > 0)]
    return sorted(names, key=lambda name: name.endswith("]"))


def robust_if(record: Record, wanted: bool | None) -> Covariance | None:
    """The robust covariance if it is wanted; by default, if the residuals are autocorrelated."""
    if wanted and record.robust is None:
        raise InputError(f"This fit by {record.method} has no robust covariance.")
    return record.robust if (record.autocorrelated if wanted is None else wanted) else None


def draw_pairs(
    record: Record,
    ax: Any = None,
    *,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    robust: bool | None = None,
) -> Axes:
    """Each cell is the joint region of its two parameters."""
    shown = usable(record) if names is None else names
    if names is None and len(shown) > MOST:
        shown = shown[: min(sum(not name.endswith("]") for name in shown) + 4, MOST)]
    region = Region(record, shown, level)
    if not 2 <= len(region.names) <= 3 * MOST:
        raise InputError(f"Pairwise ellipses need from 2 to {3 * MOST} names.")
    layers = []
    for label, covariance in (
        (f"{percent(level)} region of each pair", record.covariance),
        ("robust", robust_if(record, robust)),
    ):
        if covariance is not None:
            radii = [covariance.threshold(level, count) ** 0.5 for count in (2, 1)]
            layers.append(Layer(label, covariance.matrix(region.names), *radii))
    ax = draw_shadows(ax, region.center, layers)
    if names is None and len(shown) < len(record.params):
        figures.footnote(ax, _left_out(record, region.names))
    return ax


def draw_shadows(ax: Any, centre: pd.Series, layers: list[Layer]) -> Axes:
    cells = len(centre) - 1
    longest = min(max(map(len, centre.index)), 18)
    side = min(3.2 + 0.55 * cells, 13.0) + 0.08 * max(longest - 6, 0)
    (ax,) = figures.panels(ax, 1, (side + 0.4, side - 0.3))
    reach = 1.1 * np.nanmax([one.radius * np.sqrt(np.diag(one.cov)) for one in layers], axis=0)
    rows, columns = np.tril_indices(len(centre), -1)
    middles = np.column_stack([columns, cells - rows])[:, None, :]
    square = HALF * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    frames = list(middles + square)
    ax.add_collection(PolyCollection(frames, facecolors="none", edgecolors="#bbb", linewidths=0.6))
    angles = np.linspace(0, 2 * np.pi, 73)
    for (label, cov, radius, flat_radius), shade in zip(layers, (BLUE, RED), strict=False):
        errors = np.sqrt(np.diag(cov))
        correlation = (cov / np.outer(errors, errors))[rows, columns, None].clip(-1, 1)
        radii = np.where(1 - np.abs(correlation) < 2 * FLAT, flat_radius, radius)
        size = HALF * errors / reach
        x = radii * size[columns, None] * np.cos(angles)
        y = radii * size[rows, None] * np.cos(angles + np.arccos(correlation))
        style: Any = {
            "facecolor": to_rgba(shade, 0.3 if shade == BLUE else 0.04),
            "edgecolor": shade,
            "linewidth": 0.9,
            "linestyle": "-" if shade == BLUE else "--",
        }
        ax.add_collection(PolyCollection(list(middles + np.stack([x, y], axis=-1)), **style))
        ax.fill([], [], label=label, **style)
    ax.plot(*middles[:, 0].T, "+", color=INK, markersize=4, markeredgewidth=0.7, label="estimate")
    _scales(ax, centre, reach)
    ax.set(xlim=(-0.5, cells - 0.5), ylim=(-0.5, cells - 0.5))
    ax.spines[:].set_visible(False)
    if cells > 3:
        ax.legend(loc="upper right", frameon=False)
    else:
        figures.legend(ax, centred=True)
    return ax


def _scales(ax: Axes, centre: pd.Series, reach: Array) -> None:
    """Minor ticks carry the values; a major tick in the middle of each cell carries the name."""
    cells = len(centre) - 1
    names = [literal(name, 18) for name in centre.index]
    ticks = [_ticks(c, r, 3 if cells > 4 else 5) for c, r in zip(centre, reach, strict=True)]
    longest = max(len(text) for _, texts in ticks for text in texts)
    crowded = max(map(len, names)) > 4 + 28 / cells
    for axis, members in ((ax.xaxis, range(cells)), (ax.yaxis, range(cells, 0, -1))):
        axis.remove_overlapping_locs = False
        axis.set_ticks(range(cells), [names[k] for k in members])
        at = np.concatenate([cell + HALF * ticks[k][0] for cell, k in enumerate(members)])
        axis.set_ticks(at, [text for k in members for text in ticks[k][1]], minor=True)
    ax.tick_params(which="major", length=0, pad=10 + 4.6 * longest, labelsize="medium")
    ax.tick_params(which="minor", length=2.5, pad=1.5, labelsize=7.5, color=GREY)
    if cells * longest > 12:
        ax.tick_params(axis="x", which="minor", labelrotation=90)
    else:
        ax.tick_params(axis="x", which="major", pad=17)
    ax.tick_params(axis="x", which="major", labelrotation=90 if crowded else 0)
    if cells <= 3 and not crowded:
        for label in ax.get_yticklabels():
            label.set(rotation=90, verticalalignment="center")


def _ticks(centre: float, reach: float, most: int) -> tuple[Array, list[str]]:
    """Round values near the centre, as shares of `reach`, and their labels."""
    locator = MaxNLocator(most, steps=[1, 2, 4, 5, 10])
    low, high = centre - 0.85 * reach, centre + 0.85 * reach
    values = np.array([v for v in locator.tick_values(low, high) if low <= v <= high] or [centre])
    values[np.abs(values) < 1e-9 * reach] = 0.0
    digits = min(3 + math.ceil(math.log10(1 + abs(centre) / reach)), 15)
    texts = [f"{value:.{digits}g}" for value in values]
    if "e" not in "".join(texts):
        decimals = max(len(text.partition(".")[2]) for text in texts)
        texts = [f"{value:.{decimals}f}" for value in values]
    return (values - centre) / reach, [text.replace("-", "−") for text in texts]


def _left_out(record: Record, shown: list[str]) -> str:
    rest = [name for name in record.params.index if name not in shown]
    reasons = [why_no_error(record, name, record.stderr[name]) for name in rest[:3]]
    words = [
        literal(name, 16) + (f" ({why})" if why else "")
        for name, why in zip(rest, reasons, strict=False)
    ]
    return f"Not shown: {', '.join(words)}" + (f" and {len(rest) - 3} more." if rest[3:] else ".")
