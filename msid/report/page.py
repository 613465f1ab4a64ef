"""A fit as HTML: the table that Jupyter shows, and the page that needs no other file."""

from __future__ import annotations

import base64
import os
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd

from msid.errors import InputError
from msid.inference.covariance import Covariance
from msid.inference.intervals import estimates
from msid.inference.quantiles import checked_level
from msid.inference.record import Record
from msid.report import contents
from msid.report.text import percent, printable, sheet

if TYPE_CHECKING:
    from msid.report.plots import Picture

ROWS = 500
"""Of any one table on the page."""
ENTRIES = 500_000
"""Of a covariance's factor on the page, which keeps the page below some tens of megabytes."""


def notebook(record: Record) -> str:
    return _render(
        "notebook.html",
        record,
        estimates=contents.estimate_sheet(record, 0.95, 40),
        warnings=contents.at_most(record.warnings, 10),
    )


def html(record: Record, level: float = 0.95, pictures: list[Picture] | None = None) -> str:
    """The page, with `pictures` if they are drawn already."""
    from msid.report import plots

    level = checked_level(level)
    pictures = plots.pictures(record, level) if pictures is None else pictures
    exhibits = record.exhibits.items()
    return _render(
        "report.html",
        record,
        level=percent(level),
        estimates=contents.estimate_sheet(record, level, ROWS),
        sheets=contents.further_sheets(record, level, ROWS),
        tables=[sheet(e, title, ROWS) for title, e in exhibits if isinstance(e, pd.DataFrame)],
        texts=[(title, e) for title, e in exhibits if isinstance(e, str)],
        pictures=pictures,
        warnings=contents.at_most(record.warnings, ROWS),
        notes=contents.at_most(contents.notes(record), 50),
        explorer=_explorer(record, level),
    )


def write(
    record: Record,
    path: str | os.PathLike,
    level: float = 0.95,
    pictures: list[Picture] | None = None,
) -> None:
    page = html(record, level, pictures)
    try:
        Path(path).write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{os.fspath(path)!r} cannot be written: {error.strerror}.") from None


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("msid.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment


def _render(template: str, record: Record, **values: Any) -> str:
    values |= {"heading": contents.heading(record), "figures": contents.figures(record)}
    return _environment().get_template(template).render(record=record, **values)


def _explorer(record: Record, level: float) -> dict[str, Any] | None:
    """What the page's script needs to draw any ellipse; None if there is none to draw.

    The covariances travel as their factors, which stay small with very many experiments, and the
    radii as a table by tenths of a percent, so that the script holds no statistics of its own.
    """
    values, errors = estimates(record), record.covariance.errors
    usable = np.isfinite(errors) & (errors > 0)
    if usable.sum() < 2 or not np.isfinite(record.covariance.threshold(level, 2)):
        return None
    bounds = record.bounds.reindex(values.index)
    classical = _factors(record.covariance, usable)
    names = list(values.index)
    quantities = [
        {
            "name": printable(name),
            "value": _finite(value),
            "derived": i >= len(record.params),
            "lower": _finite(lower),
            "upper": _finite(upper),
            "why": ""
            if classical and classical["rows"][i]
            else contents.why_no_error(record, name, errors[i])
            or ("too many for the page" if usable[i] else "no standard error"),
        }
        for i, (name, value, lower, upper) in enumerate(
            zip(names, values, bounds["lower"], bounds["upper"], strict=True)
        )
    ]
    if sum(not one["why"] for one in quantities) < 2:
        return None
    return {
        "quantities": quantities,
        "classical": classical,
        "robust": record.robust and _factors(record.robust, usable),
        "autocorrelated": bool(record.autocorrelated),
        "level": 100 * (record.contours[0].level if record.contours else level),
        "contours": [
            {
                "pair": [names.index(name) for name in contour.names],
                "level": 100 * contour.level,
                "points": [[_finite(v) for v in point] for point in contour.points],
            }
            for contour in record.contours
        ],
    }


def _factors(covariance: Covariance, usable: Any) -> dict[str, Any] | None:
    rows = _rows(covariance.factor)
    meat = None if covariance.meat is None else _rows(covariance.meat)
    if meat is not None and None in meat:
        return None
    usable = usable & np.isfinite(covariance.errors)
    levels = np.arange(1, 1000) / 1000
    return {
        "rows": [row if ok else None for row, ok in zip(rows, usable, strict=True)],
        "meat": meat,
        "radii": [[round(covariance.threshold(p, k) ** 0.5, 6) for p in levels] for k in (1, 2)],
    }


def _rows(matrix: Any) -> list[Any]:
    """Each row as its columns and their values; None for the rows beyond `ENTRIES`."""
    from scipy.sparse import csr_array

    matrix = csr_array(matrix)
    values = np.nan_to_num(matrix.data)
    return [
        [matrix.indices[a:b].tolist(), values[a:b].tolist()] if b <= ENTRIES else None
        for a, b in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)
    ]


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
