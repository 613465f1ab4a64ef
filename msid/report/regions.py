"""Confidence regions of one, two and three quantities, and profiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from msid.errors import InputError, choices
from msid.inference.covariance import Covariance
from msid.inference.record import Record
from msid.inference.region import Region
from msid.report import figures
from msid.report.figures import BLUE, GREEN, GREY, INK, RED, literal
from msid.report.pairs import Layer, draw_shadows, robust_if, usable
from msid.report.text import percent

PANELS = 24


def draw_region(record: Record, region: Region, ax: Any = None) -> Axes:
    """An interval, an ellipse, an ellipsoid, or beyond three names its shadow on each pair."""
    names, label = region.names, f"{percent(region.level)} region"
    if len(names) > 3:
        shown = names[:PANELS]
        words = f"shadow of the {label} of {len(names)} parameters"
        cov = region.cov.loc[shown, shown].to_numpy()
        ax = draw_shadows(
            ax, region.center[shown], [Layer(words, cov, region.radius, region.radius)]
        )
        if len(shown) < len(names):
            figures.footnote(ax, f"The first {len(shown)} of {len(names)} parameters.")
    elif len(names) == 3:
        ax = _ellipsoid(ax, region, label)
    elif len(names) == 2:
        ax = _ellipses(ax, record, {label: region})
    else:
        (ax,) = figures.panels(ax, 1, (5.0, 1.0))
        half = np.linalg.norm(region.axes)
        ax.errorbar(region.center.iloc[0], 0, xerr=half, fmt="o", c=BLUE, capsize=5, label=label)
        ax.set(yticks=[], xlabel=literal(names[0]))
        ax.spines["left"].set_visible(False)
        figures.legend(ax)
    flag_unconverged(record, ax)
    return ax


def flag_unconverged(record: Record, ax: Axes) -> None:
    if not record.converged:
        figures.footnote(ax, "The fit did not converge.", RED)


def draw_ellipse(
    record: Record,
    ax: Any = None,
    *,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    robust: bool | None = None,
) -> Axes:
    """The ellipse of two quantities, with the robust one and the exact contour if there are any."""
    if names is None and record.contours:
        names = record.contours[0].names
    names = _exactly(2, names, record)
    regions = {f"{percent(level)} ellipse": Region(record, names, level)}
    if (covariance := robust_if(record, robust)) is not None:
        regions["robust"] = Region(record, names, level, covariance)
    return _ellipses(ax, record, regions)


def draw_ellipsoid(
    record: Record,
    ax: Any = None,
    *,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    robust: bool = False,
) -> Axes:
    """The ellipsoid of three quantities, with its shadows on the walls."""
    covariance: Covariance | None = robust_if(record, robust)
    region = Region(record, _exactly(3, names, record), level, covariance)
    kind = " (robust)" if robust else " (classical)" if record.autocorrelated else ""
    return _ellipsoid(ax, region, f"{percent(level)} ellipsoid{kind}")


def draw_profiles(record: Record, ax: Any = None, *, names: Sequence[str] | None = None) -> Any:
    """Each profile over the parabola that the standard error stands for."""
    names = [names] if isinstance(names, str) else list(names or record.profiles)
    for name in (name for name in names if name not in record.profiles):
        raise InputError(f"{name!r} has no profile. {choices(name, record.profiles, 'profiles')}")
    shown = names[: 1 if isinstance(ax, Axes) else PANELS]
    columns = 2 if len(shown) == 4 else 3 if len(shown) <= 9 else 4
    axes = figures.panels(ax, len(shown), (2.6, 2.0) if len(shown) > 2 else (4.2, 2.8), columns)
    for panel, name in zip(axes, shown, strict=True):
        _profile(panel, record, name)
    for panel in axes[::columns]:
        panel.set_ylabel("rise of the statistic")
    figures.legend(axes, 5)
    if len(shown) < len(names):
        figures.footnote(axes[0], f"The first {len(shown)} of {len(names)} profiles.")
    return figures.returned(axes)


def _exactly(count: int, names: Sequence[str] | None, record: Record) -> list[str]:
    if names is None:
        names = usable(record)[:count]
    if isinstance(names, str) or len(names) != count:
        raise InputError(f"This plot needs {count} names with finite errors, not {names!r}.")
    return list(names)


def _ellipses(ax: Any, record: Record, regions: dict[str, Region]) -> Axes:
    (ax,) = figures.panels(ax, 1, (5.2, 3.9))
    for (label, region), shade, dashes in zip(
        regions.items(), (BLUE, RED), ("-", "--"), strict=False
    ):
        x, y = region.outline().T
        ax.fill(x, y, color=shade, alpha=0.15 if shade == BLUE else 0.05, linewidth=0)
        ax.plot(x, y, dashes, color=shade, label=label)
    for contour in record.contours:
        if set(contour.names) == set(region.names) and np.isclose(contour.level, region.level):
            ring = contour.points[:, [contour.names.index(name) for name in region.names]]
            words = "profile contour" + " (open)" * bool(np.isnan(ring).any())
            ax.plot(*np.vstack([ring, ring[:1]]).T, ".-", color=INK, ms=3, lw=1.2, label=words)
    ax.plot(*region.center, "+", color=INK, markersize=9, label="estimate")
    _bounds(ax, record, region.names)
    ax.set(xlabel=literal(region.names[0]), ylabel=literal(region.names[1]))
    ax.xaxis.set_major_locator(figures.round_ticks(6))
    figures.legend(ax)
    return ax


def _bounds(ax: Axes, record: Record, names: list[str]) -> None:
    """Shade what lies beyond a bound, where the ellipse means nothing."""
    limits = ax.get_xlim(), ax.get_ylim()
    spans: list[Any] = [ax.axvspan, ax.axhspan]
    for name, (low, high), span in zip(names, limits, spans, strict=True):
        if name in record.bounds.index:
            lower, upper = record.bounds.loc[name, ["lower", "upper"]]
            for a, b in ((low, lower), (upper, high)):
                if a < b:
                    span(a, b, color=GREY, alpha=0.3, linewidth=0, label="out of bounds")
                    ax.set(xlim=limits[0], ylim=limits[1])


def _ellipsoid(given: Any, region: Region, label: str) -> Axes:
    ax: Any = figures.panels(given, 1, (5.6, 4.7), projection="3d")[0]
    if ax.name != "3d":
        raise InputError('An ellipsoid needs 3-D axes: plt.subplot(projection="3d").')
    centre, axes = region.center.to_numpy(), np.zeros((3, 3))
    axes[:, 3 - region.axes.shape[1] :] = region.axes[:, ::-1]  # the poles on the longest axis
    reach = np.linalg.norm(axes, axis=1)
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 33), np.linspace(0, np.pi, 21))
    sphere = np.array([np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)])
    surface = centre[:, None, None] + np.tensordot(axes, sphere, 1)
    ax.computed_zorder = False
    # Matplotlib's own light ignores that the three axes have different units.
    light = np.tensordot(np.array([0.25, -0.6, 0.75]) / reach, surface - centre[:, None, None], 1)
    shades = colormaps["Blues"](0.55 - 0.4 * light / np.abs(light).max(), alpha=0.75)
    skin = ax.plot_surface(*surface, facecolors=shades, shade=False, linewidth=0.25, zorder=3)
    skin.set_edgecolor((1, 1, 1, 0.5))
    ax.plot([], [], [], color=BLUE, label=label)
    low, high = centre - 1.35 * reach, centre + 1.35 * reach
    angles = np.linspace(0, 2 * np.pi, 100)
    for k, wall in enumerate((low[0], high[1], low[2])):
        kept = np.arange(3) != k
        vectors, lengths, _ = np.linalg.svd(axes[kept] / reach[kept, None])
        shadow = np.full((3, len(angles)), wall)
        ring = (vectors * lengths) @ np.array([np.cos(angles), np.sin(angles)])
        shadow[kept] = centre[kept, None] + reach[kept, None] * ring
        ax.plot(*shadow, color=GREY, linewidth=1, label="shadows on the walls", zorder=2)
    ax.plot(*centre[:, None], "+", color=INK, markersize=9, label="estimate", zorder=4)
    for k, (letter, name) in enumerate(zip("xyz", region.names, strict=True)):
        ax.set(**{f"{letter}lim": (low[k], high[k])})
        axis = getattr(ax, f"{letter}axis")
        axis.set_label_text(literal(name, 30))
        axis.labelpad = 16 if letter == "z" else 10
        axis.set_major_locator(figures.round_ticks(5))
        axis.set_pane_color("#fafafa")
    ax.tick_params(axis="z", pad=7)
    ax.set_box_aspect((1, 1, 1), zoom=0.88)
    ax.view_init(22, -55)
    figures.legend(ax, centred=True)
    return ax


def _profile(ax: Axes, record: Record, name: str) -> None:
    profile, estimate, error = record.profiles[name], record.params[name], record.stderr[name]
    x, rise = profile.table.index.to_numpy(dtype=float), profile.table["rise"].to_numpy(dtype=float)
    converged, top = profile.table["converged"].to_numpy(dtype=bool), 1.7 * profile.threshold
    ax.plot(x[converged], rise[converged], ".-", color=BLUE, markersize=4, label="profile")
    if np.isfinite(rise[~converged]).any():
        ax.plot(x[~converged], rise[~converged], "x", color=RED, ms=4, label="not converged")
    if 0 < error < np.inf:
        z = np.linspace(-1, 1, 61) * (1.3 * profile.threshold) ** 0.5
        ax.plot(estimate + error * z, z**2, "--", color=GREY, lw=1, label="linearised", zorder=1)
    bounds = list(record.bounds.loc[name])
    ends = [end for end in (profile.lower, profile.upper) if np.isfinite(end) and end not in bounds]
    words = f"{percent(profile.level)} threshold"
    ax.axhline(profile.threshold, color=GREEN, linewidth=0.8, label=words, zorder=1)
    ax.vlines(ends, 0, profile.threshold, color=GREEN, linewidth=0.8, linestyle=":")
    for end, side, place in ((profile.lower, "left", 0.03), (profile.upper, "right", 0.97)):
        if end not in ends:
            word = "open" if np.isinf(end) else "at bound" if end in bounds else "end not found"
            ax.text(place, 0.9, word, transform=ax.transAxes, ha=side, c=RED, size="small")
    ax.set_ylim(min(np.nanmin(rise, initial=0.0), 0.0) - 0.04 * top, top)
    ax.xaxis.set_major_locator(figures.round_ticks(5))
    ax.ticklabel_format(axis="x", scilimits=(-3, 5))
    ax.set_xlabel(literal(profile.name, 28))
