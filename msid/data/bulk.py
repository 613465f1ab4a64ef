"""The quick way through a long text file: its two ends show the layout, and pandas reads the rest.

Whatever is irregular in between returns None, and the file is then read cell by cell. Both ways
give the same table.
"""

from __future__ import annotations

import io
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msid.data import columns, dialect, layout, limits
from msid.data.cells import MISSING, Grid
from msid.data.columns import Column
from msid.data.options import Reading
from msid.errors import InputError

LONG = 2_000_000
"""Characters from which a file is long."""
END = 300
"""Lines that are looked at, at each end."""


def read(text: str, name: str, how: Reading) -> tuple[Grid, layout.Layout, list[Column]] | None:
    """The grid and the layout of the two ends, with `lines` for every row, and the columns."""
    ends = _ends(text)
    if ends is None:
        return None
    head, tail = ends
    try:
        grid = dialect.split("\n".join(head + tail), name, how)
        found = layout.find(grid, how)
    except InputError:
        return None
    first, last = found.lines[0], found.lines[-1]
    if not first < END < last or last - first + 1 != len(found.rows):
        return None
    start = sum(map(len, head[: first - 1])) + first - 1
    stop = len(text) - sum(map(len, tail[last - END :])) - (2 * END - last)
    body = text[start:stop].encode()
    rows, width = _occurrences(body, "\n") + 1, len(found.headings)
    limits.check(name, rows * width, "cells")
    sample = [
        columns.sort(heading, cells, how)
        for heading, cells in zip(found.headings, zip(*found.rows, strict=True), strict=True)
    ]
    if not _is_regular(body, grid, rows, width):
        return None
    read_columns = _parse(body, grid, sample, how, rows)
    if read_columns is None:
        return None
    if last < grid.lines[-1] or any(line > last for line in grid.comments):
        shift = rows - len(found.rows)  # Notes on the end of the file give its true lines.
        grid.lines = [line + shift * (line > END) for line in grid.lines]
        found = layout.find(grid, how) if width > 1 else found
    return grid, replace(found, lines=range(first, first + rows)), read_columns  # type: ignore[arg-type]


def _ends(text: str) -> tuple[list[str], list[str]] | None:
    start, stop = -1, len(text)
    for _ in range(END):
        start, stop = text.find("\n", start + 1), text.rfind("\n", 0, stop)
        if not 0 <= start < stop:
            return None
    return text[:start].split("\n"), text[stop + 1 :].split("\n")


def _occurrences(body: bytes, sign: str) -> int:
    return int(np.count_nonzero(np.frombuffer(body, dtype=np.uint8) == ord(sign)))


def _is_regular(body: bytes, grid: Grid, rows: int, width: int) -> bool:
    """No comments, and as many separators as full rows have. pandas refuses a long row."""
    assert grid.separator is not None
    if b"#" in body and body.count(b"#") != body.count(b"#N/A"):
        return False
    if grid.separator in " \n":
        return b'"' not in body
    return grid.separator.isascii() and _occurrences(body, grid.separator) == rows * (width - 1)


def _parse(
    body: bytes, grid: Grid, sample: list[Column], how: Reading, rows: int
) -> list[Column] | None:
    marks = {how.decimal} if how.decimal else {mark for one in sample for mark in one.marks}
    mark = next(iter(marks)) if len(marks) == 1 else "."
    numeric = [j for j, one in enumerate(sample) if _is_numeric(one)]
    spaced = grid.separator == " "
    options: dict[str, Any] = {
        "sep": r"\s+" if spaced else "\x1f" if grid.separator == "\n" else grid.separator,
        "header": None,
        "decimal": mark,
        "skipinitialspace": not spaced,
        "skip_blank_lines": False,
        "keep_default_na": False,
        # The default converter counts leading zeros among its 17 digits.
        "float_precision": "round_trip" if _has_tiny_numbers(body) else None,
    }
    # Between spaces an empty cell is a short row, which must not pass as a missing value.
    gaps = [*MISSING, *how.missing] + [""] * (not spaced)
    table = _pandas(
        body,
        dtype={j: object for j in range(len(sample)) if j not in numeric},
        na_values=dict.fromkeys(numeric, gaps),
        **options,
    )
    if table is None or table.shape != (rows, len(sample)):
        return None
    trusted = len(marks) == 1 or (not marks and grid.separator == ",")
    done = [j for j in numeric if table[j].dtype.kind in ("if" if trusted else "i")]
    if again := [j for j in numeric if j not in done]:
        texts = _pandas(body, dtype=object, usecols=again, **options)
        if texts is None:
            return None
        table[again] = texts
    found, blank = [], np.ones(rows, dtype=bool)
    for j, one in enumerate(sample):
        if j in done:
            found.append(Column(one.heading, (), table[j].to_numpy(), marks=one.marks))
            blank &= np.isnan(table[j].to_numpy())
            continue
        cells = table[j].to_numpy()
        if spaced and (cells == "").any():
            return None
        blank[blank] = [not cell.strip() for cell in cells[blank]]
        found.append(columns.sort(one.heading, cells.tolist(), how))
    return None if blank.any() and len(sample) > 1 else found


def _is_numeric(column: Column) -> bool:
    if column.values is not None:
        return column.values.dtype.kind != "M"
    return column.numerals is not None


def _has_tiny_numbers(body: bytes) -> bool:
    return (
        b"000000" in body and re.search(rb"[.,]000000+[1-9]\d{6}|[.,]0{11,}[1-9]", body) is not None
    )


def _pandas(body: bytes, **options: Any) -> pd.DataFrame | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(io.BytesIO(body), **options)
    except (ValueError, OverflowError):
        return None
