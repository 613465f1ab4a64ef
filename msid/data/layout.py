"""Finding the table in a grid: its first and last rows, its headings, and what surrounds it.

Most rows show which columns hold values. One of these, the key, is the date or else the fullest
column. The table runs from the first to the last row with a key and a value, and then takes in
each neighbour that might be a damaged row of data, so that the damage is reported.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from msid.data import header, limits
from msid.data.cells import VALUES, Grid, Kind, kind, spread
from msid.data.headings import count, is_time_word
from msid.data.numerals import numeral
from msid.data.options import Reading, named, option
from msid.data.ragged import squared
from msid.errors import InputError

_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:total|sum|summe|gesamt|insgesamt|mean|average|avg|mittelwert|durchschnitt"
    r"|median|min|max|minimum|maximum|count|n|obs|observations|std|stdev|sd|variance|moyenne)s?\b",
    re.IGNORECASE,
)
_WORD = re.compile(r"[^\W\d_]{2,}")


class NoTable(InputError):
    """The grid has no rows of data."""


@dataclass
class Layout:
    headings: list[str]
    """One for each cell of a row; empty where the file has none."""
    rows: list[list[str]]
    """Equally long."""
    lines: list[int]
    header: int | None
    """The line of the headings."""
    notes: list[str] = field(default_factory=list)


class _Shape:
    """The columns that hold values, and tests of a row against them."""

    def __init__(self, rows: list[list[str]], how: Reading) -> None:
        self.missing = how.missing
        groups, weights = defaultdict(list), Counter[tuple]()
        for k in spread(len(rows), 30):
            kinds = [kind(cell, how.missing) for cell in rows[k]]
            if weight := (kinds.count(Kind.NUMBER) + kinds.count(Kind.DATE)) ** 2:
                group = (kinds.index(Kind.DATE) if Kind.DATE in kinds else -1, len(kinds))
                groups[group].append((weight, kinds))
                weights[group] += weight + k / len(rows)
        self.valued: list[int] = []
        if not groups:
            return
        dated, self.width = max(weights, key=weights.__getitem__)
        values, words = [0] * self.width, [0] * self.width
        for weight, kinds in groups[dated, self.width]:
            for j, found in enumerate(kinds):
                values[j] += weight * (found in VALUES)
                words[j] += weight * (found is Kind.TEXT)
        self.valued = [j for j in range(self.width) if values[j] and 2 * values[j] >= words[j]]
        self.valued = self.valued or [values.index(max(values))]
        full = [j for j in self.valued if values[j] + words[j] >= 0.9 * max(values)]
        self.key = dated if dated >= 0 else (full or self.valued)[0]
        self.key_kind = Kind.DATE if dated >= 0 else Kind.NUMBER

    def kinds(self, row: list[str]) -> tuple[Kind, list[Kind]]:
        """Of the key, and of the other cells that should hold values."""
        found = {j: kind(row[j], self.missing) if j < len(row) else Kind.EMPTY for j in self.valued}
        return found.pop(self.key), list(found.values())

    def is_record(self, row: list[str]) -> bool:
        key, others = self.kinds(row)
        if key is not self.key_kind or all(re.fullmatch(r"\(\d\d?\)|", cell) for cell in row):
            return False
        if not others:  # Export details have the same shape as a label with one value.
            return key is Kind.DATE or len(row) == self.width and not header.is_detail(row[0])
        return any(found in VALUES for found in others) and len(row) <= 2 * self.width + 1

    def might_be_data(self, row: list[str], apart: bool) -> bool:
        """For a neighbour of the table that is no clean record; `apart` if a gap lies between."""
        key, others = self.kinds(row)
        cells = [cell for cell in row if cell.strip()]
        spoken = [cell for j, cell in enumerate(row) if j in self.valued or j >= self.width]
        words = len(
            _WORD.findall(" ".join(c for c in spoken if kind(c, self.missing) is Kind.TEXT))
        )
        if kind(cells[0]) is Kind.TEXT and (header.is_detail(cells[0]) or _SUMMARY.match(cells[0])):
            return False
        if key is self.key_kind:
            if apart and (len(row) == 1 or words > 1):
                return False
            return words < 3 or (key is Kind.DATE and len(row) <= self.width)
        if key is Kind.MISSING and not words:
            return True
        if any(found in VALUES for found in others):
            figures = self.key < len(row) and any(map(str.isdigit, row[self.key]))
            return words < 2 and (figures or not apart)
        alone = not others and len(row) == self.width and len(cells) >= min(self.width, 2)
        return alone and not apart and words < 2 and cells[0] != "```"


def find(grid: Grid, how: Reading) -> Layout:
    """The one table of a grid."""
    rows, lines = grid.rows, grid.lines
    start = sum(line <= how.header for line in lines) if how.header else 0
    shape = _Shape(rows[start:], how)
    first = _next_record(rows, shape, start) if shape.valued else None
    if first is None:
        raise _no_table(grid, how)
    if how.header is None:
        first, line = _top(grid, shape, first)
    else:
        line = how.header or None
        while first > start and shape.might_be_data(rows[first - 1], apart=False):
            first -= 1
    stop = _bottom(grid, shape, first)
    top = dict(zip(lines[:first], rows[:first], strict=True)) | grid.comments
    if line is not None and line not in top:
        raise InputError(f"{grid.place(line)} is blank, but {named('header')} points to it.")
    headings = [] if line is None else [header.clean(cell) for cell in top[line]]
    layout = Layout(headings, rows[first:stop], lines[first:stop], line)
    if line is not None:
        _drop_repeated_headings(layout, top[line], grid)
    _note_surroundings(layout, grid, shape, first, stop)
    limits.check(grid.name, width := max(len(headings), *map(len, layout.rows)), "columns")
    limits.check(grid.name, width * len(layout.rows), "cells")
    layout.headings, layout.rows = squared(grid, headings, layout.rows, layout.lines, how)
    if width == 1:
        _keep_blank_cells(layout, grid)
    return layout


def _next_record(rows: list[list[str]], shape: _Shape, start: int) -> int | None:
    return next((k for k in range(start, len(rows)) if shape.is_record(rows[k])), None)


def _no_table(grid: Grid, how: Reading) -> NoTable:
    if not grid.rows:
        return NoTable(f"{grid.name} is empty: it has no rows of data.")
    if len(grid.rows) == 1:
        return NoTable(f"{grid.name} has headings but no rows of data: the table is empty.")
    hint = "" if grid.separator is None else f" If {named('separator')} is unusual, give it."
    return NoTable(
        f"{grid.name} has no rows of data: no numbers or dates were found in it. "
        f"Its last {grid.noun} is {grid.quote(grid.rows[-1])}.{hint}"
    )


def _top(grid: Grid, shape: _Shape, first: int) -> tuple[int, int | None]:
    """The first row of the table, and the line of its headings."""
    rows, lines = grid.rows, grid.lines

    def wordy(k: int) -> bool:
        key, others = shape.kinds(rows[k])
        plain = not any(found in VALUES for found in (key, *others))
        return (
            plain
            and Kind.TEXT in (key, *others)
            and header.covers(rows[k], shape.valued, shape.key)
        )

    # Numbers in a preamble, with the real headings below them.
    for k in range(first + 1, min(first + 60, len(rows) - 1)):
        if len(rows[k]) == shape.width > 1 and wordy(k) and shape.is_record(rows[k + 1]):
            records = sum(map(shape.is_record, rows[first:k]))
            headed = any(len(rows[j]) == shape.width and wordy(j) for j in range(first))
            if not headed and records < len(rows) - k - 1 and 2 * records <= k + 1:
                first = k + 1
            break
    earliest = next((k for k in range(max(first - 200, 0), first) if wordy(k)), first)
    while first > 0 and shape.might_be_data(row := rows[first - 1], apart=False):
        key, others = shape.kinds(row)
        if key in (Kind.TEXT, Kind.EMPTY) and (earliest >= first - 1 or is_time_word(row[0])):
            if key is Kind.EMPTY or not any(map(str.isdigit, row[shape.key])) or not others:
                break  # Headings that are numbers, such as maturities.
        if key is not shape.key_kind and any(is_time_word(cell) for cell in row):
            break
        if len(row) == 1 < shape.width and earliest >= first:
            break
        first -= 1
    above = dict(
        zip(lines[max(first - 200, 0) : first], rows[max(first - 200, 0) : first], strict=True)
    )
    line = header.choose(above, shape.valued, shape.key)
    if line is None or header.is_detail(above[line][0]) or len(above[line]) != shape.width:
        comments = [
            number
            for number, row in grid.comments.items()
            if (line or 0) < number < lines[first] and len(row) == shape.width
        ]
        commented = {number: grid.comments[number] for number in comments}
        line = header.choose(commented, shape.valued, shape.key) or line
    if line is None and first and len(rows[first - 1]) > 1 and grid.separator not in (" ", None):
        cells = rows[first - 1]  # Too few headings: decimal commas may have split the rows.
        line = lines[first - 1] if all(kind(cell) is Kind.TEXT for cell in cells) else None
    if line in above and grid.separator == " " and len(above[line]) > shape.width + 1:
        return first, None  # A sentence.
    return first, line


def _bottom(grid: Grid, shape: _Shape, first: int) -> int:
    """The position after the last row of the table."""
    rows, lines = grid.rows, grid.lines
    stop = next(k for k in range(len(rows), first, -1) if shape.is_record(rows[k - 1]))
    while stop - 1 > first and _is_summary(rows, stop - 1, first, shape):
        stop -= 1
    spaced = stop - first > 1 and lines[stop - 1] - lines[stop - 2] > 1
    while stop < len(rows) and not _is_summary(rows, stop, first, shape):
        if not shape.might_be_data(rows[stop], lines[stop] - lines[stop - 1] > 1 + spaced):
            break
        stop += 1
    return stop


def _is_summary(rows: list[list[str]], k: int, first: int, shape: _Shape) -> bool:
    """A row of totals, labelled in a column of text or not at all."""
    row, key = rows[k], shape.kinds(rows[k])[0]
    if key is Kind.DATE:
        return False
    if label := next((cell.strip() for cell in row if kind(cell) is Kind.TEXT), None):
        unique = all(label not in other for other in rows[max(k - 200, first) : k])
        return len(label) > 2 and unique and bool(_SUMMARY.fullmatch(label))
    if key is not Kind.EMPTY or k - first < 3:
        return False

    def total(j: int, part: list[list[str]]) -> float:
        found = (numeral(other[j].strip()) for other in part if j < len(other))
        return sum(n.point if n.point is not None else n.comma or 0 for n in found if n)

    filled = [j for j in shape.valued if j < len(row) and kind(row[j]) is Kind.NUMBER]
    sums = [(total(j, [row]), total(j, rows[first:k])) for j in filled]
    return bool(sums) and all(abs(mine - all_) <= 1e-4 * abs(all_) for mine, all_ in sums)


def _drop_repeated_headings(layout: Layout, headings: list[str], grid: Grid) -> None:
    if headings in layout.rows:
        kept = [k for k, row in enumerate(layout.rows) if row != headings]
        line = layout.lines[layout.rows.index(headings)]
        layout.notes.append(
            f"{grid.place(line)}: the headings come again, and the rows below them were read as "
            "part of the same table."
        )
        layout.rows, layout.lines = [layout.rows[k] for k in kept], [layout.lines[k] for k in kept]


def _note_surroundings(layout: Layout, grid: Grid, shape: _Shape, first: int, stop: int) -> None:
    """Whatever is passed over between the headings and the end of the file is quoted."""
    if layout.header is None:
        hint = f" (if it has, use {option('header', grid.lines[first - 1])})" if first else ""
        layout.notes.append(f"{grid.name} has no headings{hint}.")
    under = [k for k in range(first) if grid.lines[k] > (layout.header or grid.lines[first])]
    for skipped, where in (
        (under, "under the headings"),
        (range(stop, len(grid.rows)), "at the end"),
    ):
        if skipped:
            layout.notes.append(
                f"{grid.name}: {count(len(skipped), grid.noun)} {where} left out as not data, from "
                f"{grid.noun} {grid.lines[skipped[0]]}: {grid.quote(grid.rows[skipped[0]])}."
            )
    inside = [line for line in grid.comments if line > (layout.header or layout.lines[0])]
    if inside:
        layout.notes.append(
            f"{grid.name}: {count(len(inside), 'comment')} among the rows left out."
        )


def _keep_blank_cells(layout: Layout, grid: Grid) -> None:
    """In a single column a blank line is a missing value, which must keep its place in time."""
    lines = layout.lines
    if all(b - a > 1 for a, b in zip(lines, lines[1:], strict=False)):
        return
    cells = dict(zip(lines, layout.rows, strict=True))
    every = [line for line in range(lines[0], lines[-1] + 1) if line not in grid.comments]
    if blank := len(every) - len(lines):
        layout.notes.append(f"{grid.name}: {count(blank, 'blank ' + grid.noun)} read as missing.")
        layout.rows, layout.lines = [cells.get(line, [""]) for line in every], every
