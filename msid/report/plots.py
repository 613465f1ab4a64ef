"""All plots of a fit: one by its name, or every one that the fit has."""

from __future__ import annotations

import inspect
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from msid.errors import InputError, choices
from msid.estimators.exhibits import Chart, Density
from msid.inference.quantiles import checked_level
from msid.inference.record import Record
from msid.report import figures
from msid.report.charts import draw_chart, draw_density
from msid.report.pairs import draw_pairs, usable
from msid.report.regions import draw_ellipse, draw_ellipsoid, draw_profiles, flag_unconverged
from msid.report.search import draw_iterations, draw_waterfall
from msid.report.trajectories import draw_fit, draw_residuals

KINDS: dict[str, Callable[..., Any]] = {
    "fit": draw_fit,
    "residuals": draw_residuals,
    "ellipses": draw_pairs,
    "ellipse": draw_ellipse,
    "ellipsoid": draw_ellipsoid,
    "profiles": draw_profiles,
    "iterations": draw_iterations,
    "waterfall": draw_waterfall,
}
MOST_EXHIBITS = 40
"""Pictures of exhibits in one report; `draw` reaches the rest."""


@dataclass(frozen=True)
class Picture:
    name: str
    """A safe file name, without its ending."""
    title: str
    png: bytes
    """Empty if it could not be drawn; `failure` says why."""
    failure: str = ""

    @property
    def wide(self) -> bool:
        """Whether it needs a page's full width; a PNG's header holds its width in pixels."""
        return int.from_bytes(self.png[16:20]) > 9 * figures.DPI and self.name != "ellipses"


def draw(record: Record, kind: str = "fit", ax: Any = None, **options: Any) -> Any:
    """One of `KINDS`, "density", or an exhibit by its title."""
    known = {name: partial(function, record) for name, function in KINDS.items()}
    for title, exhibit in record.exhibits.items():
        if isinstance(exhibit, Density):
            known.setdefault("density", partial(draw_density, exhibit))
        if isinstance(exhibit, Chart | Density):
            known.setdefault(title, _exhibit(exhibit))
    if reason := _lacking(record, kind):
        raise InputError(f"There is no plot {kind!r}: {reason}.")
    if not isinstance(kind, str) or kind not in known:
        raise InputError(f"There is no plot {kind!r}. {choices(str(kind), known, 'plots')}")
    accepted = list(inspect.signature(known[kind]).parameters)
    for name in options.keys() - set(accepted):
        hint = choices(name, accepted, "options")
        raise InputError(f"The plot {kind!r} has no option {name!r}. {hint}")
    checked_level(options.get("level", 0.95))
    drawn = known[kind](ax=ax, **options)
    flag_unconverged(record, np.ravel(drawn)[0])
    return drawn


def pictures(record: Record, level: float = 0.95) -> list[Picture]:
    """Every plot that the fit has. One that fails does not take the others with it."""
    found = []
    for name, title, function in _plan(record, level):
        try:
            with figures.quietly():
                drawn = function(ax=figures.blank())
                flag_unconverged(record, np.ravel(drawn)[0])
            found.append(Picture(name, title, figures.png(drawn)))
        except Exception as error:
            found.append(Picture(name, title, b"", f"{title!r} could not be drawn: {error}"))
    return found


def file_names(record: Record) -> dict[str, str]:
    """For each exhibit's title a distinct name of plain letters, safe on any file system."""
    names: dict[str, str] = {}
    for title, exhibit in record.exhibits.items():
        letters = unicodedata.normalize("NFKD", str(title)).encode("ascii", "ignore").decode()
        slug = "-".join(["exhibit", *re.findall("[a-z0-9]+", letters.lower())])
        slug = slug if len(slug) <= 60 else slug[:61].rpartition("-")[0]
        stem = name = "density" if isinstance(exhibit, Density) else slug
        taken, count = set(names.values()), 1
        while name in taken:
            count += 1
            name = f"{stem}-{count}"
        names[title] = name
    return names


def _exhibit(exhibit: Chart | Density) -> partial[Any]:
    if isinstance(exhibit, Density):
        return partial(draw_density, exhibit)
    return partial(draw_chart, exhibit)


def _lacking(record: Record, kind: str) -> str:
    """Why this fit has no such plot, or nothing."""
    if kind == "fit" and record.fitted.empty:
        return "the fit has no fitted values"
    if kind == "residuals" and not np.isfinite(record.standardised.to_numpy(dtype=float)).any():
        return "the fit has no residuals"
    if kind == "density" and not any(isinstance(e, Density) for e in record.exhibits.values()):
        return "only a least-squares fit of an SDE has a density over time"
    if kind == "profiles" and not record.profiles:
        return "no profile has been computed; call fit.profile() first"
    if kind == "iterations" and record.history.empty:
        return "the fit took no step"
    if kind == "waterfall" and len(record.starts) < 2:
        return "the fit had one start; use starts= for a multistart"
    return ""


def _plan(record: Record, level: float) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    def standard(kind: str, title: str, **options: Any) -> Iterator[Any]:
        if not _lacking(record, kind):
            yield kind, title, partial(KINDS[kind], record, **options)

    yield from standard("fit", "Data and fitted mean", level=level)
    names = file_names(record)
    drawn = [item for item in record.exhibits.items() if isinstance(item[1], Chart | Density)]
    for title, exhibit in drawn[:MOST_EXHIBITS]:
        yield names[title], str(title), _exhibit(exhibit)
    yield from standard("residuals", "Residuals")
    if len(usable(record)) >= 2:
        yield from standard("ellipses", "Pairwise confidence ellipses", level=level)
    if len(usable(record)) >= 3:
        yield from standard("ellipsoid", "Confidence ellipsoid of three parameters", level=level)
    yield from standard("profiles", "Profiles")
    for k, contour in enumerate(record.contours, 1):
        title = f"Profile contour of {contour.names[0]} and {contour.names[1]}"
        options: Any = {"names": contour.names, "level": contour.level, "robust": False}
        function = partial(draw_ellipse, record, **options)
        yield "contour" if k == 1 else f"contour-{k}", title, function
    yield from standard("iterations", "Course of the iteration")
    yield from standard("waterfall", "Multistart")
