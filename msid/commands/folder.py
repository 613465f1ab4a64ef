"""The folder that `--out` names."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from msid.commands.streams import say, strict_json
from msid.data.writer import csv_text
from msid.errors import InputError
from msid.estimators.exhibits import Chart
from msid.inference.record import Record
from msid.report import contents
from msid.report.summary import summary
from msid.report.text import printable

if TYPE_CHECKING:
    from msid.fitting.result import Fit

SAVED, PAGE, JSON = "fit.msid", "report.html", "fit.json"
CHECKPOINT = ".msid-checkpoint"
WRITTEN = ".msid-files"
"""What the last run wrote, so that a picture of an earlier fit does not stay beside a new one."""


def check(folder: Path) -> None:
    """Refuse now what would stop the results from being written after the fit."""
    for name in (SAVED, PAGE, JSON):
        if (folder / name).is_dir():
            raise InputError(f"{str(folder / name)!r} is a folder, and stands in a result's way.")


def content(fit: Fit, level: float = 0.95) -> dict[str, Any]:
    """The JSON object; it has `intervals` only where profiles or a bootstrap were computed."""
    intervals = {
        method: table.to_dict("index")
        for method, table in contents.further_intervals(fit.record, level).items()
    }
    return fit.to_dict() | ({"intervals": intervals} if intervals else {})


def finish(fit: Fit, folder: Path, level: float, complete: bool) -> None:
    """Write the results, and keep the checkpoint unless all that was asked for is done."""
    try:
        write(fit, folder, level)
    except KeyboardInterrupt:
        say("Interrupted: some files are missing or left from an earlier run.", sys.stderr)
        complete = False
    if complete:
        shutil.rmtree(folder / CHECKPOINT, ignore_errors=True)
    elif (folder / CHECKPOINT).exists():
        say("Repeat the command to resume.", sys.stderr)


def write(fit: Fit, folder: Path, level: float) -> None:
    """The fit itself goes first, so that nothing in the drawing can lose it."""
    record, earlier = fit.record, _earlier(folder)
    with _writing(folder / SAVED):
        fit.save(folder / SAVED)
    written = {JSON: _replace(folder / JSON, strict_json(content(fit, level)) + "\n")}
    for name, data in _files(record, level):
        written[name] = _replace(folder / name, data)
    for name in earlier.keys() - written.keys():
        with suppress(OSError):
            if _digest((folder / name).read_bytes()) == earlier[name]:
                (folder / name).unlink()
    _replace(folder / WRITTEN, json.dumps(written))
    say(f"Wrote {len(written) + 1} files; open {printable(folder / PAGE)}", sys.stderr)


def write_page(fit: Fit, path: Path, level: float) -> None:
    from msid.report import page

    _replace(path, page.html(fit.record, level))


def _files(record: Record, level: float) -> Iterator[tuple[str, str | bytes]]:
    from msid.report import page, plots

    yield "summary.txt", summary(record, level) + "\n"
    yield "estimates.csv", csv_text(contents.estimate_table(record, level))
    if not record.fitted.empty:
        yield "fitted.csv", csv_text(_rows(record))
    if len(record.starts) > 1:
        yield "optima.csv", csv_text(record.optima.rename_axis("optimum"))
    for title, name in plots.file_names(record).items():
        exhibit = record.exhibits[title]
        if isinstance(exhibit, str):
            yield f"{name}.txt", exhibit + "\n"
        elif isinstance(exhibit, pd.DataFrame | Chart):
            yield f"{name}.csv", csv_text(exhibit.table if isinstance(exhibit, Chart) else exhibit)
    pictures = plots.pictures(record, level)
    for picture in pictures:
        if picture.png:
            yield f"{picture.name}.png", picture.png
        else:
            say(printable(picture.failure), sys.stderr)
    yield PAGE, page.html(record, level, pictures)


def _rows(record: Record) -> pd.DataFrame:
    parts = {
        "observed": record.observed,
        "fitted": record.fitted,
        "residual": record.residuals,
        "standardised": record.standardised,
    }
    columns = {
        f"{output} {word}": table[output].to_numpy()
        for output in record.fitted.columns
        for word, table in parts.items()
        if output in table.columns
    }
    return pd.DataFrame(columns, index=record.fitted.index)


def _earlier(folder: Path) -> dict[str, str]:
    try:
        listed = json.loads((folder / WRITTEN).read_bytes())
        return {name: listed[name] for name in os.listdir(folder) if name in listed}
    except (OSError, ValueError, TypeError):
        return {}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _replace(path: Path, data: str | bytes) -> str:
    """Write the whole file or leave the old one, and return its digest."""
    data = data.encode("utf-8", "replace") if isinstance(data, str) else data
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    with _writing(path):
        try:
            partial.write_bytes(data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    return _digest(data)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{str(path)!r} cannot be written: {error.strerror}.") from None
