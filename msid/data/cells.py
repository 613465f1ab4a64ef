"""The cells of a file as text, before the table is found among them."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from functools import lru_cache

from msid.data.datecells import moment
from msid.data.numerals import INFINITE, numeral

MISSING = frozenset(
    spelling
    for mark in (".", "..", "...", "-", "--", "–", "—", "−", ":", "<NA>", "NaN", "NaT", "null")
    + ("NA", "N/A", "N.A.", "ND", "#N/A", "#NV")
    for spelling in (mark, mark.lower(), mark.upper())
)


class Formula(str):
    """A workbook's formula whose result is not stored."""


class Kind(Enum):
    EMPTY = "empty"
    MISSING = "missing"
    NUMBER = "number"
    DATE = "date"
    TEXT = "text"


VALUES = (Kind.NUMBER, Kind.DATE)


def kind(cell: str, missing: tuple[str, ...] = ()) -> Kind:
    cell = cell.strip()
    if not cell:
        return Kind.EMPTY
    if cell in MISSING or cell in missing:
        return Kind.MISSING
    if cell.replace(".", "", 1).isdecimal():
        return Kind.NUMBER
    return _kind(cell) if len(cell) < 100 else Kind.TEXT


@lru_cache(maxsize=1024)
def _kind(cell: str) -> Kind:
    if numeral(cell) is not None:  # But "inf" is more often the heading of inflation.
        return Kind.TEXT if INFINITE.fullmatch(cell) else Kind.NUMBER
    return Kind.TEXT if moment(cell) is None else Kind.DATE


def spread(count: int, most: int) -> range:
    """Up to about `most` positions that cover `count` evenly and include the last."""
    step = max(count // most, 1) | 1  # Odd, so that alternating rows are both seen.
    return range((count - 1) % step, count, step)


@dataclass
class Grid:
    """The rows that are neither blank nor comments, with their places in the file."""

    name: str
    """Of the file, and of the sheet, as messages give it."""
    rows: list[list[str]]
    lines: list[int]
    separator: str | None = None
    """None in a workbook, and a space for aligned columns."""
    comments: dict[int, list[str]] = field(default_factory=dict)
    """A line's number to its cells, without the sign that makes it a comment."""

    @property
    def noun(self) -> str:
        return "row" if self.separator is None else "line"

    def place(self, line: int) -> str:
        return f"{self.name}, {self.noun} {line}"

    def quote(self, row: list[str]) -> str:
        return brief((self.separator or " ").join(row).strip(f" {self.separator or ''}"))


def brief(text: str, most: int = 50) -> str:
    """Text from a file, quoted for a message."""
    return repr(str(text if len(text) <= most else text[: most - 3] + "..."))
