"""Columns that are set apart by spaces, in which a date or a heading may hold spaces too."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections import Counter

import numpy as np

from msid.data.cells import VALUES, Kind, kind, spread
from msid.data.datecells import MONTHS
from msid.data.headings import is_time_word

_MONTH = rf"(?:{'|'.join(sorted({name[:3] for name in MONTHS}))})[a-z]*\.?"
_YEAR = r"(?:[12]\d{3})"
_TIME = r"(?: \d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?\S*)?"
_TOKEN = re.compile(
    rf'"[^"]*"(?!\S)'
    rf"|(?:\d\d?\.? {_MONTH} (?:{_YEAR}|\d\d)|{_MONTH} {{1,2}}\d\d?,? {_YEAR}){_TIME}(?!\S)"
    rf"|(?:{_MONTH} {_YEAR}|{_YEAR} (?:{_MONTH}|q\d|m\d\d?)|q\d {_YEAR})(?!\S)"
    rf"|\d+[-/.]\d+[-/.]\d+{_TIME}(?!\S)"
    r"|(?:[$£€] )?[^ \t]+(?: [%€](?!\S))?",
    re.IGNORECASE,
)
_WIDE = re.compile(r"[^ \t]+(?: [^ \t]+)*")
"""Cells that are at least two spaces apart."""

Span = tuple[int, int]


def tokens(line: str, pattern: re.Pattern = _TOKEN) -> list[str]:
    found = pattern.findall(line)
    return [_unquoted(token) for token in found] if '"' in line else found


def _unquoted(token: str) -> str:
    return token[1:-1] if len(token) > 1 and token[0] == token[-1] == '"' else token


def split(lines: list[str], missing: tuple[str, ...]) -> tuple[list[list[str]], list[int]]:
    """The rows that are not blank, and their lines' numbers.

    A row with too few or too many cells is laid under the others by position where that is
    certain, and else left as it is, to be refused as ragged.
    """
    numbers = [number for number, line in enumerate(lines, 1) if line.strip()]
    lines = [lines[number - 1] for number in numbers]
    sample = _records([lines[k] for k in spread(len(lines), 100)], missing)
    if not sample:
        return [tokens(line) for line in lines], numbers
    pattern = _WIDE if _is_wide(sample, lines[:100]) else _TOKEN
    rows = [tokens(line, pattern) for line in lines]
    width = Counter(len(tokens(line, pattern)) for line in sample).most_common(1)[0][0]
    extents = _extents(sample, pattern)
    start = next(k for k, line in enumerate(lines) if line == sample[0] or _is_plain(rows[k]))
    for k in range(max(start - 3, 0), start):  # A column may be empty but for its heading.
        headed = _extents([lines[k], *sample], pattern, wide_first=True)
        if len(extents) < len(headed) == len(tokens(lines[k], _WIDE)):
            extents = headed
    width = max(width, len(extents))
    for k, row in enumerate(rows):
        if len(row) != width:
            rows[k] = _fitted(
                lines[k], row, pattern, extents if len(extents) == width else [], width
            )
    return rows, numbers


def _records(lines: list[str], missing: tuple[str, ...]) -> list[str]:
    """The lines with values that have no more words than most of them, as a title would."""
    counted = []
    for line in lines:
        kinds = [kind(cell, missing) for cell in tokens(line)]
        if values := sum(found in VALUES for found in kinds):
            counted.append((line, kinds.count(Kind.TEXT), values))
    words = sorted(n for _, n, values in counted for _ in range(values))
    return [line for line, n, _ in counted if n <= words[len(words) // 2]]


def _is_plain(row: list[str]) -> bool:
    return len(row) > 1 and all(kind(cell) in VALUES for cell in row)


def _is_wide(sample: list[str], top: list[str]) -> bool:
    """Whether single spaces lie within cells, as in 1 234,5 or New York."""
    narrow, wide = ([tokens(line, pattern) for line in sample] for pattern in (_TOKEN, _WIDE))
    if narrow == wide or len({len(row) for row in wide}) > 1 or len(wide[0]) == 1:
        return False
    for cell in (cell for row in wide for cell in row if " " in cell):
        if kind(cell) is Kind.TEXT and all(kind(part) is not Kind.TEXT for part in cell.split()):
            return False
    headings = [line for line in top if not any(kind(cell) in VALUES for cell in tokens(line))]
    return not headings or any(len(tokens(line, _WIDE)) == len(wide[0]) for line in headings)


def _extents(lines: list[str], pattern: re.Pattern, wide_first: bool = False) -> list[Span]:
    """The stretches of positions that some line covers; none if the lines are not aligned."""
    lines = [line.expandtabs() for line in lines]
    cover = np.zeros(max(map(len, lines)) + 2, dtype=np.int8)
    spans = [
        [match.span() for match in (_WIDE if wide_first and k == 0 else pattern).finditer(line)]
        for k, line in enumerate(lines)
    ]
    for start, stop in (span for row in spans for span in row):
        cover[start + 1 : stop + 1] = 1
    edges = np.flatnonzero(np.diff(cover)).tolist()
    extents = list(zip(edges[::2], edges[1::2], strict=True))
    apart = all(len({bisect_right(edges, start) for start, _ in row}) == len(row) for row in spans)
    return extents if apart else []


def _fitted(
    line: str, row: list[str], pattern: re.Pattern, extents: list[Span], width: int
) -> list[str]:
    """The cells of a line that has another count of them than the table."""
    wordy = all(kind(cell) is Kind.TEXT for cell in row[:2])
    if wordy and len(wide := tokens(line, _WIDE)) == width:
        return wide
    if wordy and len(row) == width + 1 and row[0].endswith(":"):
        return row[1:]
    timed = [k for k, cell in enumerate(row) if is_time_word(cell)]
    if wordy and len(row) == width + 1 and len(timed) == 2 and timed[0] + 1 == timed[1]:
        return row[: timed[1]] + row[timed[1] + 1 :]  # "date time" over one date with its time.
    if not extents or (wordy and len(row) > width):
        return row
    if len(row) < width and "  " not in line and "\t" not in line:
        return row  # Single spaces show no gap, so the row may merely be shorter.
    cells, stops = [""] * width, [stop for _, stop in extents]
    for match in pattern.finditer(line.expandtabs()):
        k = bisect_right(stops, match.start())
        under = [j for j in (k, k + 1) if j < width and extents[j][0] < match.end()]
        if len(under) != 1 or cells[under[0]]:
            return row
        cells[under[0]] = _unquoted(match[0])
    return cells
