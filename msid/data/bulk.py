"""The quick way through a long text file: its two ends show the layout, and pandas reads the rest.

Whatever is irregular in between gives None, and the file is then read cell by cell. Both ways give
the same table. pandas gets the path where it can, since it then reads on several cores.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from msid.arrays import Mask
from msid.data import columns, dialect, iso, layout, limits, stamps
from msid.data.cells import MISSING, Grid
from msid.data.columns import Column
from msid.data.options import Reading
from msid.errors import InputError
from msid.silence import no_warnings

LONG = 500_000
"""Bytes from which a file is long."""
END = 200
"""Lines that are looked at, at each end."""
_TINY = re.compile(rb"[.,]0{6,}[1-9]\d{6}|[.,]0{11,}[1-9]")

Source = Path | bytes
"""UTF-8 text, or a file that may hold it."""


def read(
    source: Source, name: str, how: Reading
) -> tuple[Grid, layout.Layout, list[Column]] | None:
    """The grid and the layout of the two ends, but with `lines` for every row; and the columns."""
    try:
        ends = _ends(source)
        grid = dialect.split("\n".join(ends), name, how)
        found = layout.find(grid, how)
    except (InputError, UnicodeError, OSError):
        return None
    first, last, width = found.lines[0], found.lines[-1], len(found.headings)
    if not first < END < last or last - first + 1 != len(found.rows):
        return None
    separator = str(grid.separator)
    lines, separators = _count(source, separator)
    rows = lines - (first - 1) - (len(ends) - last)
    limits.check(name, lines, "lines")
    limits.check(name, rows * width, "cells")
    if separator not in " \n":  # pandas refuses a long row, so this total rules out a short one.
        around = "".join(ends[: first - 1] + ends[last:]).count(separator)
        if separators - around != rows * (width - 1):
            return None
    if _has_oddities(source, separator, ends[: first - 1] + ends[last:]):
        return None
    sample = [
        columns.sort(heading, cells, how)
        for heading, cells in zip(found.headings, zip(*found.rows, strict=True), strict=True)
    ]
    part = {"skiprows": first - 1, "nrows": None if ends[last:] in ([], [""]) else rows}
    parsed = _parse(source, separator, sample, how, part)
    if parsed is None or parsed[0] != rows:
        return None
    if last < grid.lines[-1] and width > 1:  # For the true lines in the notes on the footer.
        grid.lines = [line + (rows - len(found.rows)) * (line > END) for line in grid.lines]
        found = layout.find(grid, how)
    return grid, replace(found, lines=range(first, first + rows)), parsed[1]


def _opened(source: Source) -> IO[bytes]:
    return io.BytesIO(source) if isinstance(source, bytes) else open(source, "rb")  # noqa: SIM115


def _ends(source: Source) -> list[str]:
    """The first and the last `END` lines."""
    with _opened(source) as file:
        head = [file.readline(LONG) for _ in range(END)]
        start, size = file.tell(), file.seek(0, io.SEEK_END)
        file.seek(max(start, size - 3 * start - 50_000))
        tail = file.read().split(b"\n")[1:][-END:]
    text = (b"".join(head) + b"\n".join(tail)).decode("utf-8-sig").replace("\r\n", "\n")
    if len(tail) < END or text.count("\n") != 2 * END - 1 or "\r" in text or "\0" in text:
        raise InputError("This is not plain text of many lines.")
    return text.split("\n")


def _pieces(source: Source) -> Iterator[bytes]:
    with _opened(source) as file:
        while piece := file.read(1 << 17):
            yield piece


def _count(source: Source, separator: str) -> tuple[int, int]:
    """The lines and the separators."""
    lines = separators = 0
    for piece in _pieces(source):
        codes = np.frombuffer(piece, dtype=np.uint8)
        lines += int(np.count_nonzero(codes == 10))
        separators += int(np.count_nonzero(codes == min(ord(separator), 255)))
    return lines + 1, separators


def _has_oddities(source: Source, separator: str, around: list[str]) -> bool:
    """Comments among the rows, zero bytes, and quotes where no count of separators guards them."""
    outside = "".join(around).encode()
    comments = outside.count(b"#N/A") - outside.count(b"#")
    quotes, end = -outside.count(b'"'), b""
    for piece in _pieces(source):
        if b"\0" in piece:
            return True
        if b"#" in piece or b"#" in end:
            comments += piece.count(b"#") - (end + piece).count(b"#N/A")
        if separator in " \n" and b'"' in piece:
            quotes += piece.count(b'"')
        end = piece[-3:]
    return comments > 0 or quotes > 0


def _parse(
    source: Source, separator: str, sample: list[Column], how: Reading, part: dict[str, Any]
) -> tuple[int, list[Column]] | None:
    """The count of rows, and the columns."""
    marks = {how.decimal} if how.decimal else {mark for one in sample for mark in one.marks}
    options = part | _dialect(source, separator, next(iter(marks)) if len(marks) == 1 else ".")
    shapes = {j: one.shape for j, one in enumerate(sample) if one.shape}
    numeric = [j for j, one in enumerate(sample) if _is_numeric(one)]
    stamped = [j for j, one in enumerate(sample) if one.moments and stamps.is_stamp(one.cells[0])]
    types = {j: f"S{len(shapes[j]) + 1}" if j in shapes else "str" for j in range(len(sample))}
    types |= dict.fromkeys(stamped, f"S{stamps.WIDTH}")
    # Between spaces an empty cell is a short row, which must not pass as a missing value.
    gaps = [*MISSING, *how.missing] + [""] * (separator != " ")
    table = _pandas(
        source,
        dtype={j: kind for j, kind in types.items() if j not in numeric},
        na_values=dict.fromkeys(numeric, gaps),
        **options,
    )
    if table is None or table.shape[1] != len(sample):
        return None
    assumed = {} if marks else _points_by_custom(sample, separator, how)
    done = {
        j: table[j].to_numpy()
        for j in numeric
        if table[j].dtype.kind in ("if" if len(marks) == 1 or j in assumed else "i")
    }
    for j, shape in shapes.items():
        if (dates := iso.from_bytes(np.asarray(table[j], dtype=types[j]), shape)) is not None:
            done[j] = dates
    dated = {j: stamps.from_bytes(np.asarray(table[j], dtype=types[j]), how.dates) for j in stamped}
    done |= {j: one.values for j, one in dated.items() if one}
    if again := sorted({*numeric, *shapes, *stamped} - set(done)):
        texts = _pandas(source, dtype="str", usecols=again, **options)
        if texts is None:
            return None
        table[again] = texts
    found, blank = [], np.ones(len(table), dtype=bool)
    for j, one in enumerate(sample):
        if j in done:
            column = Column(one.heading, (), done[j], marks=one.marks, dated=dated.get(j))
            found.append(replace(column, remarks=assumed.get(j, [])))
            blank &= blank.any() and np.isnan(done[j])
            continue
        column, empty, repeated = _from_text(one, table[j], how)
        if repeated or (separator == " " and empty.any()):
            return None
        blank &= empty
        found.append(column)
    return None if blank.any() and len(sample) > 1 else (len(table), found)


def _dialect(source: Source, separator: str, mark: str) -> dict[str, Any]:
    options = {
        "sep": {" ": r"\s+", "\n": "\x1f"}.get(separator, separator),
        "header": None,
        "decimal": mark,
        "skipinitialspace": separator != " ",
        "skip_blank_lines": False,
        "keep_default_na": False,
        "compression": None,
    }
    if _loses_digits() and any(b"000000" in p and _TINY.search(p) for p in _pieces(source)):
        options["float_precision"] = "round_trip"
    return options


@cache
def _loses_digits() -> bool:
    """Older pandas counts leading zeros among the 17 digits that it reads."""
    return bool(pd.read_csv(io.StringIO("0.00000000000000000012"), header=None)[0][0] == 0)


def _is_numeric(column: Column) -> bool:
    if column.values is not None:
        return column.values.dtype.kind != "M"
    return column.numerals is not None


def _points_by_custom(sample: list[Column], separator: str, how: Reading) -> dict[int, list[str]]:
    """The columns whose points are decimal although no cell proves it, with the remarks on that."""
    trial = [replace(one, remarks=[]) for one in sample]
    columns.settle(trial, how, separator)
    found = {}
    for j, one in enumerate(trial):
        doubtful = one.numerals.doubtful if one.numerals else []
        if one.fault is None and "," not in "".join(doubtful) and (doubtful or separator == ","):
            found[j] = one.remarks[:1] if doubtful else []
    return found


def _from_text(sample: Column, cells: pd.Series, how: Reading) -> tuple[Column, Mask, bool]:
    """The column, its empty cells, and whether its heading comes again.

    Each distinct cell is read once, and a column of words not at all.
    """
    if sample.is_text and (sample.fault is None or sample.fault.row < END / 2):
        cells = cells.str.strip()
        empty = (cells == "").to_numpy()
        text = cells.mask(empty) if empty.any() else cells
        return replace(sample, text=text, marks=frozenset()), empty, False
    codes, uniques = pd.factorize(cells)
    distinct = [cell.strip() for cell in uniques.tolist()]
    column = columns.sort(sample.heading, distinct, how)
    short_years = column.moments and not re.search(r"\d{4}", next(iter(column.moments)))
    if column.fault is not None or column.is_text or short_years:
        column = columns.sort(sample.heading, cells.tolist(), how)
    else:
        column.codes = codes
    empty = np.array([not cell for cell in distinct])[codes]
    return column, empty, bool(sample.heading) and sample.heading in distinct


def _pandas(source: Source, **options: Any) -> pd.DataFrame | None:
    try:
        with no_warnings(pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(source) if isinstance(source, bytes) else source, **options
            )
    except (ValueError, OverflowError):
        return None
