"""ISO dates of one shape, read by arithmetic on their bytes: several times faster than parsing."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from msid.data.clock import Dates

_SHAPE = re.compile(r"(\d{4}-\d\d(?:-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?)?)", re.ASCII)
_ZONE = re.compile(r"Z|[-+]\d\d:?\d\d", re.ASCII)
BATCH = 16384
"""Rows that fit in the processor's cache."""


def shape(cell: str) -> bytes | None:
    """An ISO date with "d" for its digits. A time zone stays, since all cells must share it."""
    match = _SHAPE.match(cell)
    zone = cell[match.end() :] if match else ""
    if match is None or (zone and not (":" in match[0] and _ZONE.fullmatch(zone))):
        return None
    return (re.sub(r"\d", "d", match[0]) + zone).encode()


def is_fiscal(cells: Sequence[str]) -> bool:
    """2004-05, 2005-06, 2006-07 are years, though each could be a month."""
    return len(cells) > 1 and all(
        re.fullmatch(r"\d{4}[-/]\d\d", cell) and (int(cell[:4]) + 1) % 100 == int(cell[5:])
        for cell in cells
    )


def from_text(cells: Sequence[str]) -> Dates | None:
    """None unless every cell is a valid date in the shape of the first."""
    form = shape(cells[0])
    if form is None or is_fiscal(cells):
        return None
    try:
        return from_bytes(np.array(cells, dtype=f"S{len(form) + 1}"), form)
    except UnicodeError:
        return None


def from_bytes(cells: NDArray[np.bytes_], form: bytes) -> Dates | None:
    """`cells` are wider than `form`, so that a longer cell shows."""
    pattern = np.frombuffer(form.ljust(cells.itemsize, b"\0"), dtype=np.uint8)[:, None]
    zero = np.where(pattern == ord("d"), ord("0"), pattern).astype(np.uint8)
    most, length = (9 * (pattern == ord("d"))).astype(np.uint8), form.rindex(b"d") + 1
    codes = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)
    result = np.empty(len(cells), dtype=np.int64)
    for start in range(0, len(cells), BATCH):
        digits = codes[start : start + BATCH].T.copy()
        digits -= zero
        if (digits > most).any() or (found := _microseconds(digits, length)) is None:
            return None
        result[start : start + BATCH] = found
    return result.view("M8[us]")


def _microseconds(digits: NDArray[np.uint8], length: int) -> NDArray[np.int64] | None:
    def pair(position: int) -> NDArray[np.int32]:
        return (10 * digits[position] + digits[position + 1]).astype(np.int32)

    year, month = 100 * pair(0) + pair(2), pair(5)
    day = pair(8) if length > 7 else np.ones_like(month)
    if year.min() < 100 or month.min() < 1 or month.max() > 12 or day.min() < 1:
        return None
    months = (12 * year + month - 1).astype(np.intp)
    days = _month_starts().take(months) + day - 1
    if (days >= _month_starts().take(months + 1)).any():
        return None
    seconds = np.zeros_like(day)
    for position, unit, limit in ((11, 3600, 24), (14, 60, 60), (17, 1, 60)):
        if length > position + 1:
            if (part := pair(position)).max() >= limit:
                return None
            seconds += unit * part
    result = (days.astype(np.int64) * 86400 + seconds) * 10**6
    for position in range(20, length):
        result += digits[position].astype(np.int64) * 10 ** (25 - position)
    return result


@cache
def _month_starts() -> NDArray[np.int32]:
    """Days from 1970 to the first of each month from the year 0 on; the calendar repeats."""
    cycle = (np.arange(4800) - 1970 * 12).astype("M8[M]").astype("M8[D]").astype(np.int32)
    return (146097 * np.arange(26, dtype=np.int32)[:, None] + cycle).ravel()
