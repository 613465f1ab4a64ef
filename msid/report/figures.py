"""What all plots share: panels, colours, axes for any index, and text that stays text."""

from __future__ import annotations

import io
import math
import os
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase

from msid.arrays import Array, Indices
from msid.errors import InputError
from msid.report.text import cell, printable
from msid.silence import no_warnings

# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
BLUE, RED, GREEN, PINK, ORANGE, SKY = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
)
INK, GREY, PALE, PURPLE = "#222222", "#8a8a8a", "#dddddd", "#6a3d9a"
COLOURS = (BLUE, RED, GREEN, PINK, ORANGE, SKY, PURPLE, "#8c6d31")
DPI = 150
MANY = 20_000
"""Rows, beyond which those that would not show are left out."""
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TEX = {c: f"\\{c}" for c in "#$%&_{}"} | {c: f"\\symbol{{{ord(c)}}}" for c in "\\^~"}


def colour(k: int) -> str:
    return COLOURS[k % len(COLOURS)]


def literal(text: Any, longest: int = 60) -> str:
    """A user's text as a label that Matplotlib neither reads as mathematics nor hides."""
    text = printable(text)
    if len(text) > longest:  # the end often tells names apart, as in rate[run 12]
        text = f"{text[: longest // 2]}…{text[-((longest - 1) // 2) :]}"
    if mpl.rcParams["text.usetex"]:
        return "".join(_TEX.get(c, c) for c in text)
    if mpl.rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels(
    ax: Any, count: int, size: tuple[float, float], columns: int = 1, **options: Any
) -> list[Axes]:
    """`count` axes: the caller's own, or new ones of `size` inches each.

    `ax` is None (a new pyplot figure), a figure to fill, one Axes, or several.
    """
    if ax is not None and not isinstance(ax, FigureBase):
        given = list(np.ravel(np.asarray(ax, dtype=object)))
        if len(given) < count or not all(isinstance(one, Axes) for one in given):
            wanted = "a Matplotlib Axes" if count == 1 else f"{count} Matplotlib axes, or a figure"
            raise InputError(f"For this plot, ax must be {wanted}.")
        return given[:count]
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained")
        ax.set_gid("msid")
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    if isinstance(ax, Figure) and ax.get_gid() == "msid":
        ax.set_size_inches(size[0] * columns, size[1] * rows + 0.5)
    made = [ax.add_subplot(rows, columns, k + 1, **options) for k in range(count)]
    for one in made:
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize="small")
    return made


def returned(axes: list[Axes]) -> Any:
    """As `pyplot.subplots` does: one Axes, or an array of them."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def blank() -> Figure:
    """A figure that needs no window, and that takes the size its plot asks for."""
    figure = Figure(layout="constrained")
    figure.set_gid("msid")
    return figure


def legend(axes: Axes | list[Axes], columns: int = 4, *, centred: bool = False) -> None:
    """One legend above the plot, where it hides no data."""
    axes = axes if isinstance(axes, list) else [axes]
    entries: dict[str, Any] = {}
    for one in axes:
        handles, labels = one.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    if not entries:
        return
    labels, handles = list(entries)[:16], list(entries.values())[:16]
    figure: Any = axes[0].figure
    own = figure.get_gid() == "msid"
    room = figure.get_figwidth() - 0.8 if own else axes[0].bbox.width / figure.dpi
    while columns > 1 and sum(sorted(0.5 + 0.062 * len(s) for s in labels)[-columns:]) > room:
        columns -= 1
    style: Any = {"ncols": columns, "frameon": False, "fontsize": "small", "columnspacing": 1.4}
    if own and (len(axes) > 1 or centred):
        figure.legend(handles, labels, loc="outside upper center", **style)
    else:
        place: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1}
        axes[0].legend(handles, labels, **place, **style)


def footnote(ax: Axes, text: str, color: str = GREY) -> None:
    """A line under the whole figure if it is ours, else in the corner of the caller's axes."""
    figure: Any = ax.figure
    if figure.get_gid() == "msid":
        earlier = figure.get_supxlabel()
        text = textwrap.fill(text, int(15 * figure.get_figwidth()), break_long_words=False)
        figure.supxlabel(f"{earlier}\n{text}".strip(), fontsize="small", color=color)
    else:
        below = sum(1 for one in ax.texts if one.get_gid() == "note")
        place: Any = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "right"}
        ax.annotate(
            text, (1, 0), (-3, 3 + 10 * below), size="x-small", c=color, gid="note", **place
        )


def positions(index: pd.Index) -> Array:
    """Where the rows stand on an axis: dates as Matplotlib counts them, labels at 0, 1, ..."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return np.asarray(dates.date2num(index.tz_localize(None).to_numpy()), dtype=float)
    if index.dtype.kind in "fiu":
        return index.to_numpy(dtype=float)
    return np.arange(len(index), dtype=float)


def abscissa(ax: Axes, index: pd.Index, default: str = "", ticks: int = 9) -> None:
    """Tick and label the horizontal axis for `positions(index)`."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=max(ticks, 7))
        ax.xaxis_date()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return
    if index.dtype.kind not in "fiu":
        at = range(0, len(index), math.ceil(len(index) / 12) or 1)
        ax.set_xticks(at, [literal(cell(index[k]), 20) for k in at], rotation=30, ha="right")
    elif index.dtype.kind != "f":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel(literal(default if index.name is None else index.name))


def round_ticks(most: int) -> ticker.MaxNLocator:
    return ticker.MaxNLocator(most, steps=[1, 2, 5, 10])


def logarithmic(axis: Axis) -> None:
    """Plain labels for a log scale, since Matplotlib's own start its slow mathematics parser."""

    def label(value: float, _: Any) -> str:
        if value <= 0 or 1e-3 <= value < 1e6:
            return f"{value:g}"
        mantissa, power = f"{value:.1e}".split("e")
        return f"{float(mantissa):g}×10{str(int(power)).translate(_RAISED)}".removeprefix("1×")

    low, high = sorted(axis.get_view_interval())
    if low > 0 and high < 300 * low:
        steps = (1, 1.5, 2, 3, 5, 7) if high < 15 * low else (1, 2, 5)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.FuncFormatter(label))
    axis.set_minor_locator(ticker.NullLocator())


def thinned(y: Array, most: int = MANY) -> Indices:
    """The rows of a line: all, or the lowest and highest of each short stretch of a long series."""
    if len(y) <= most:
        return np.arange(len(y))
    stretch = math.ceil(2 * len(y) / most)
    blocks = np.pad(y, (0, -len(y) % stretch), mode="edge").reshape(-1, stretch)
    lowest = np.where(np.isnan(blocks), np.inf, blocks).argmin(axis=1)
    highest = np.where(np.isnan(blocks), -np.inf, blocks).argmax(axis=1)
    rows = np.arange(len(blocks)) * stretch + np.array([lowest, highest])
    return np.unique(rows.clip(max=len(y) - 1))


def line(ax: Axes, x: Array, y: Array, **style: Any) -> None:
    rows = thinned(y)
    ax.plot(x[rows], y[rows], **{"linewidth": 1.5 if len(y) < 2000 else 0.7, **style})


def points(ax: Axes, x: Array, y: Array, **style: Any) -> None:
    """Markers; of very many, one in each occupied cell of a grid that is finer than they are."""
    known = np.isfinite(x + y)
    x, y = x[known], y[known]
    size = 4.5 if len(y) < 60 else 3 if len(y) < 1000 else 1.5
    if len(y) > MANY:
        across, up = (np.rint(500 * (v - v.min()) / (np.ptp(v) or 1.0)) for v in (x, y))
        _, rows = np.unique(501 * across + up, return_index=True)
        x, y = x[rows], y[rows]
    ax.plot(
        x, y, linestyle="", **{"marker": "o", "markersize": size, "markeredgewidth": 0, **style}
    )


def band(ax: Axes, x: Array, lower: Array, upper: Array, **style: Any) -> None:
    """Shade between the edges, where both are finite."""
    if np.isfinite(lower + upper).any():
        rows = np.union1d(thinned(lower, 4000), thinned(upper, 4000))
        ax.fill_between(x[rows], lower[rows], upper[rows], linewidth=0, **style)


@contextmanager
def quietly() -> Iterator[None]:
    """For files that we write: no LaTeX, and no warning for each letter that a font lacks."""
    with mpl.rc_context({"text.usetex": False}), no_warnings():
        yield


def png(drawn: Any) -> bytes:
    """The whole figure of some axes."""
    buffer = io.BytesIO()
    with quietly():
        figure = np.ravel(np.asarray(drawn, dtype=object))[0].figure
        if figure.canvas.manager is None and (engine := figure.get_layout_engine()):
            figure.set_dpi(DPI)
            FigureCanvasAgg(figure)
            engine.execute(figure)  # once here, which spares savefig a whole trial drawing
            figure.set_layout_engine(None)
        quick = {"compress_level": 3}
        figure.savefig(buffer, format="png", dpi=DPI, facecolor="white", pil_kwargs=quick)
    return buffer.getvalue()


def save(drawn: Any, path: str | os.PathLike) -> None:
    Path(path).write_bytes(png(drawn))
