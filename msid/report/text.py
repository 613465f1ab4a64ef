"""Numbers, tables and sentences as plain text."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

WIDTH = 80
ABSENT = "-"
_UNIT = re.compile(r"[-+]?(\d+|inf)(?=$|[.e])")


@dataclass(frozen=True)
class Sheet:
    """A table whose cells are text already, for the terminal and for HTML alike."""

    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    title: str = ""
    remarks: tuple[str, ...] = ()
    derived: int | None = None
    """The row at which the derived quantities begin."""

    @property
    def wide(self) -> bool:
        """Whether it needs a page's full width."""
        columns = zip(self.header, *self.rows, strict=True)
        return sum(max(map(len, column)) + 2 for column in columns) > WIDTH


def printable(text: Any) -> str:
    """One line in which a control character is spelt out, so that no terminal acts on it."""
    text = str(text)
    if text.isprintable():
        return text
    return "".join(" " if c.isspace() else c if c.isprintable() else ascii(c)[1:-1] for c in text)


def number(value: Any, digits: int = 6) -> str:
    if value is None or math.isnan(value):
        return ABSENT
    if isinstance(value, Integral) or (abs(value) < 1e9 and value == round(value)):
        return str(int(value))
    return f"{value:.0f}" if 10**digits - 1 < abs(value) < 1e9 else f"{value:.{digits}g}"


def on_log_scale(value: float | None) -> str:
    """A log-likelihood or a cost, of which differences matter however large it is."""
    return f"{value:.3f}" if value is not None and 100 <= abs(value) < 1e12 else number(value)


def beside(value: float, error: float, least: int = 4) -> str:
    """`value` down to the third digit of its error, with `least` to 10 significant digits."""
    if not (math.isfinite(value) and 0 < error < math.inf) or value == 0:
        return number(value)
    power = math.floor(math.log10(abs(value)))
    digits = min(max(power - math.floor(math.log10(error)) + 3, least), 10)
    if -5 < power < 7:
        return f"{value:.{max(digits - 1 - power, 0)}f}"
    return f"{value:.{digits - 1}e}"


def percent(level: float) -> str:
    return f"{100 * level:.10g} %"


def count(how_many: int, noun: str) -> str:
    return f"{how_many} {noun}{'' if how_many == 1 else 's'}"


def cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Real):
        return number(value, 5)
    if isinstance(value, tuple):
        return ", ".join(map(cell, value))
    if value is None or value is pd.NaT or value is pd.NA:
        return ABSENT
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return printable(value)


def sheet(frame: pd.DataFrame | pd.Series, title: str = "", limit: int | None = None) -> Sheet:
    """The first `limit` rows of a table. An index that only counts the rows is left out."""
    frame = pd.DataFrame(frame)
    shown = frame.iloc[:limit]
    header = [cell(heading) for heading in frame.columns]
    rows = [[cell(value) for value in row] for row in shown.astype(object).to_numpy()]
    numeric = [dtype.kind in "fiu" for dtype in frame.dtypes]
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        header.insert(0, ", ".join(cell(name) for name in frame.index.names if name is not None))
        rows = [[cell(label), *row] for label, row in zip(shown.index, rows, strict=True)]
        numeric.insert(0, False)
    more = len(frame) - len(shown)
    return Sheet(header, rows, numeric, title, (f"And {count(more, 'more row')}.",) * (more > 0))


def table(content: pd.DataFrame | pd.Series | Sheet) -> str:
    """Aligned columns, with numbers lined up at the decimal point."""
    content = content if isinstance(content, Sheet) else sheet(content)
    columns = []
    for k, (heading, numeric) in enumerate(zip(content.header, content.numeric, strict=True)):
        cells = [row[k] for row in content.rows]
        cells = [heading, *(_at_the_point(cells) if numeric else cells)]
        widest = max(map(width, cells))
        gaps = [" " * (widest - width(text)) for text in cells]
        columns.append([g + c if numeric else c + g for c, g in zip(cells, gaps, strict=True)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def paragraph(text: str, lead: str = "", columns: int = WIDTH) -> str:
    return textwrap.fill(
        printable(text),
        columns,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def width(text: str) -> int:
    """In a terminal's columns."""
    if text.isascii():
        return len(text)
    letters = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in letters)


def _at_the_point(cells: list[str]) -> list[str]:
    tails = [len(c) - unit.end() if (unit := _UNIT.match(c)) else 0 for c in cells]
    longest = max(tails, default=0)
    return [c + " " * (longest - tail) for c, tail in zip(cells, tails, strict=True)]
