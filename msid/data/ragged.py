"""Rows of unequal length. One is filled up only where no value can land in the wrong column."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from msid.data.cells import VALUES, Grid, Kind, kind, spread
from msid.data.headings import count, is_time_word
from msid.data.options import Reading, option
from msid.errors import InputError


def squared(
    grid: Grid, headings: list[str], rows: list[list[str]], lines: Sequence[int], how: Reading
) -> tuple[list[str], list[list[str]]]:
    """The headings and the rows, all of one length."""
    lengths = Counter(map(len, rows))
    usual = lengths.most_common(1)[0][0]
    if len(lengths) == 1 and len(headings) in (0, usual):
        return headings or [""] * usual, rows
    if grid.separator is not None:
        if (
            len(lengths) == 1
            and len(headings) == usual - 1
            and _has_row_names(grid, headings, rows)
        ):
            return ["", *headings], rows
        expected = len(headings) or usual
        _check_long(grid, headings, rows, lines, expected)
        if not how.pad:
            _check_short(grid, headings, rows, lines, expected)
    width = max(len(headings), *lengths)
    return _padded(headings, width), [_padded(row, width) for row in rows]


def _padded(row: list[str], width: int) -> list[str]:
    return row if len(row) == width else row + [""] * (width - len(row))


def _has_row_names(grid: Grid, headings: list[str], rows: list[list[str]]) -> bool:
    """R writes a name before each row, and no heading for it."""
    if not rows[0][-1].strip():
        return False
    names = [row[0].strip() for row in rows]
    if grid.separator == ",":
        return kind(names[0]) is not Kind.DATE and kind(rows[0][1]) is Kind.DATE
    numbered = any(names == [str(k + start) for k in range(len(rows))] for start in (0, 1))
    labelled = kind(names[0]) is not Kind.NUMBER and not is_time_word(headings[0])
    return numbered or labelled


def _check_long(
    grid: Grid, headings: list[str], rows: list[list[str]], lines: Sequence[int], expected: int
) -> None:
    named = max((j + 1 for j, heading in enumerate(headings) if heading), default=expected)
    for row, line in zip(rows, lines, strict=True):
        if len(row) > expected and "".join(row[named:]).strip():
            cause = {
                ",": "A number with a comma in it needs quotation marks, or semicolons between "
                "the columns.",
                " ": "Put two spaces between the columns, or quote the cells that hold spaces.",
            }.get(str(grid.separator), "Remove the extra cells, or give them headings.")
            raise InputError(f"{_counted(grid, headings, row, line, expected)} {cause}")


def _check_short(
    grid: Grid, headings: list[str], rows: list[list[str]], lines: Sequence[int], expected: int
) -> None:
    """A short row passes if it holds a date alone, or lacks only columns without values."""
    long = [row for row in rows if len(row) >= expected] or [max(rows, key=len)]
    needed = 0
    for row in (long[k] for k in spread(len(long), 200)):
        needed = max([needed, *(j + 1 for j, cell in enumerate(row) if kind(cell) in VALUES)])
    if grid.separator == " ":
        needed = expected
    for row, line in zip(rows, lines, strict=True):
        if 1 < len(row) < needed:
            raise InputError(
                f"{_counted(grid, headings, row, line, expected)} It is not clear which is "
                f"missing: mark it with NA or, if short rows lack their last cells, use "
                f"{option('pad', True)}."
            )


def _counted(grid: Grid, headings: list[str], row: list[str], line: int, expected: int) -> str:
    others = f"there are {count(expected, 'heading')}" if headings else f"others have {expected}"
    return f"{grid.place(line)} has {count(len(row), 'cell')}, but {others}: {grid.quote(row)}."
