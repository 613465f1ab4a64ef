"""Finding the table in a grid: its first and last rows, its headings, and what surrounds it.

The table runs from the first record to the last, and then takes in each neighbour that might be a
damaged row of data, so that the damage is reported and not passed over.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from msid.data import header, limits
from msid.data.cells import VALUES, Grid, Kind, kind
from msid.data.headings import count, is_time_word
from msid.data.options import Reading, named, option
from msid.data.ragged import squared
from msid.data.shape import Shape
from msid.errors import InputError

_PREAMBLE = 200
"""Rows above the data among which the headings are sought."""


@dataclass
class Layout:
    headings: list[str]
    """One for each cell of a row; empty where the file has none."""
    rows: list[list[str]]
    """Equally long."""
    lines: Sequence[int]
    header: int | None
    """The line of the headings."""
    notes: list[str] = field(default_factory=list)


def find(grid: Grid, how: Reading) -> Layout:
    """The one table of a grid."""
    rows, lines = grid.rows, grid.lines
    start = sum(line <= how.header for line in lines) if how.header else 0
    shape = Shape(rows[start:], how.missing)
    first = _next_record(rows, shape, start) if shape.valued else None
    if first is None:
        raise _no_table(grid)
    if how.header is None:
        first = _top(rows, shape, _past_preamble(rows, shape, first))
        line = _heading_line(grid, shape, first)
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


def _next_record(rows: list[list[str]], shape: Shape, start: int) -> int | None:
    return next((k for k in range(start, len(rows)) if shape.is_record(rows[k])), None)


def _no_table(grid: Grid) -> InputError:
    if not grid.rows:
        return InputError(f"{grid.name} is empty: it has no rows of data.")
    if len(grid.rows) == 1:
        return InputError(f"{grid.name} has headings but no rows of data: the table is empty.")
    hint = "" if grid.separator is None else f" If {named('separator')} is unusual, give it."
    return InputError(
        f"{grid.name} has no rows of data: no numbers or dates were found in it. "
        f"Its last {grid.noun} is {grid.quote(grid.rows[-1])}.{hint}"
    )


def _past_preamble(rows: list[list[str]], shape: Shape, first: int) -> int:
    """The first record, unless it is a pair of numbers above the real headings."""

    def heads(k: int) -> bool:
        return len(rows[k]) == shape.width > 1 and shape.is_wordy(rows[k])

    if any(map(heads, range(max(first - _PREAMBLE, 0), first))):
        return first
    for k in range(first + 1, min(first + 60, len(rows) - 1)):
        if heads(k) and shape.is_record(rows[k + 1]):
            records = sum(map(shape.is_record, rows[first:k]))
            return k + 1 if records < len(rows) - k - 1 and 2 * records <= k + 1 else first
    return first


def _top(rows: list[list[str]], shape: Shape, first: int) -> int:
    """The first row of the table, at or above its first record."""
    near = range(max(first - _PREAMBLE, 0), first)
    earliest = next((k for k in near if shape.is_wordy(rows[k])), first)
    while first > 0 and shape.might_be_data(row := rows[first - 1], apart=False):
        key, others = shape.kinds(row)
        headed = earliest < first - 1
        if key is shape.key_kind:
            stop = len(row) == 1 < shape.width and not headed
        elif key is Kind.TEXT and not others:  # Beneath a heading of one word, and no unit.
            above = rows[first - 2][shape.key :][:1] if headed else []
            stop = not above or len(above[0].split()) != 1 or header.is_unit(row[shape.key])
        elif key is Kind.MISSING:  # Dashes stand for "no unit".
            stop = len(row) > 1 and not "".join(row).strip(" -–")
        else:  # Headings may be numbers, such as maturities.
            stop = not headed and not any(map(str.isdigit, "".join(row[shape.key :][:1])))
        if stop or (key is not shape.key_kind and any(map(is_time_word, row))):
            break
        first -= 1
    return first


def _heading_line(grid: Grid, shape: Shape, first: int) -> int | None:
    near = slice(max(first - _PREAMBLE, 0), first)
    above = dict(zip(grid.lines[near], grid.rows[near], strict=True))
    line = header.choose(above, shape.valued, shape.key)
    if line is not None and grid.separator == " " and len(above[line]) > shape.width + 1:
        line = None  # A sentence.
    if line is None or header.is_detail(above[line][0]) or len(above[line]) != shape.width:
        commented = {
            number: row
            for number, row in grid.comments.items()
            if (line or 0) < number < grid.lines[first] and len(row) == shape.width
        }
        line = header.choose(commented, shape.valued, shape.key) or line
    if line is None and first:  # Too few headings: decimal commas may have split the rows.
        kinds = [kind(cell) for cell in grid.rows[first - 1]]
        fits = grid.separator != " " or len(kinds) == shape.width - 1
        if fits and kinds.count(Kind.TEXT) > 1 and not any(found in VALUES for found in kinds):
            return grid.lines[first - 1]
    return line


def _bottom(grid: Grid, shape: Shape, first: int) -> int:
    """The position after the last row of the table."""
    rows, lines = grid.rows, grid.lines
    stop = next(k for k in range(len(rows), first, -1) if shape.is_record(rows[k - 1]))
    while stop - 1 > first and shape.is_summary(rows, first, stop - 1):
        stop -= 1
    spaced = stop - first > 1 and lines[stop - 1] - lines[stop - 2] > 1
    while stop < len(rows) and not shape.is_summary(rows, first, stop):
        if not shape.might_be_data(rows[stop], lines[stop] - lines[stop - 1] > 1 + spaced):
            break
        stop += 1
    return stop


def _drop_repeated_headings(layout: Layout, headings: list[str], grid: Grid) -> None:
    if headings in layout.rows:
        kept = [k for k, row in enumerate(layout.rows) if row != headings]
        line = layout.lines[layout.rows.index(headings)]
        layout.notes.append(
            f"{grid.place(line)}: the headings come again, and the rows below them were read as "
            "part of the same table."
        )
        layout.rows, layout.lines = [layout.rows[k] for k in kept], [layout.lines[k] for k in kept]


def _note_surroundings(layout: Layout, grid: Grid, shape: Shape, first: int, stop: int) -> None:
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
