"""From text to a grid of cells: the separator, quotes and comments."""

from __future__ import annotations

import csv
import re
from collections import Counter

from msid.data import aligned, limits
from msid.data.cells import VALUES, Grid, Kind, kind, spread
from msid.data.options import SEPARATORS, Reading
from msid.errors import InputError

_DECLARATION = re.compile(r'"?sep=([^\n])"?[,;\t ]*(?:\n|$)', re.IGNORECASE)
# Spreadsheet errors such as #N/A and #REF! are cells, and so is a label such as #12.
_COMMENT = re.compile(r'\s*(?:"?#(?!N/A|NV\b|[A-Z/0]+[!?]|\d+"?[,;\t])#*|//|%+(?= *[^\W\d]))')
_RULE = re.compile(r"[\s,;|+:]*[-=_*─]{3}[-=_*─\s,;|+:]*")
_REMARK = re.compile(r"\s#(?=\s|[a-z])")
_NO_DIGITS = str.maketrans("", "", "0123456789")


def check_size(text: str, name: str) -> None:
    """Refuse too many lines, cells or columns before any is split."""
    if len(text) > limits.MOST["lines"]:
        limits.check(name, text.count("\n"), "lines")
    if len(text) > limits.MOST["cells"]:
        limits.check(name, max(text.count(sign) for sign in ",;\t|"), "cells")


def split(text: str, name: str, how: Reading) -> Grid:
    """The grid of a text with Unix line ends."""
    lines, separator = text.split("\n"), how.separator
    if declared := _DECLARATION.match(text):
        lines[0], separator = "", separator or declared[1]
    comments = _take_comments(lines, text, how.header)
    if max(map(len, lines)) > limits.MOST["columns"]:
        longest = max(lines, key=len)
        cells = max(longest.count(sign) for sign in ",;\t|") or len(longest.split(None, 10**6)) - 1
        limits.check(name, cells + 1, "columns")
    separator = separator or _separator(lines, comments, how)
    if separator == " ":
        rows, numbers = aligned.split(lines, how.missing)
    else:
        rows, numbers = _delimited(lines, separator, name)
    cut = {number: _cells(line, separator) for number, line in list(comments.items())[:1000]}
    return Grid(name, rows, numbers, separator, dict.fromkeys(comments, []) | cut)


def _take_comments(lines: list[str], text: str, header: int | None) -> dict[int, str]:
    """Blank the comments and the ruled lines. Returns the comments by line."""
    comments = {}
    if any(sign in text for sign in ("#", "//", "%", "---", "===", "___", "***", "───")):
        for position, line in enumerate(lines):
            if start := _COMMENT.match(line):
                comments[position + 1] = '"' * ('"' in start[0]) + line[start.end() :]
                lines[position] = ""
            elif _RULE.fullmatch(line):
                lines[position] = ""
            elif "#" in line and position + 1 != header:
                lines[position] = _without_remark(line)
    return comments


def _without_remark(line: str) -> str:
    """A comment may follow a number."""
    before = _REMARK.split(line, maxsplit=1)[0]
    return before if before.rstrip(" ")[-1:].isdigit() and '"' not in before else line


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return aligned.tokens(line)
    if '"' not in line or separator == "\n":
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _separator(lines: list[str], comments: dict[int, str], how: Reading) -> str:
    """The sign that puts most digits into numbers and dates, and best agrees with a heading.

    A line end stands for no separator: a single column.
    """
    filled = [line for line in lines if line and not line.isspace()]
    sample = [filled[k][:4000] for k in spread(len(filled), 16)]
    text = "".join(sample)
    signs = [sign for sign in SEPARATORS.values() if sign in text or (sign == " " and "\t" in text)]
    signs.append("\n")
    tables = {sign: [_cells(line, sign) for line in sample] for sign in signs}
    scores = {sign: sum(map(_digits_in_values, rows)) for sign, rows in tables.items()}
    close = [sign for sign in signs if scores[sign] >= 0.7 * max(scores.values())]
    if len(close) == 1 or not max(scores.values()):
        return close[0]
    above = [*filled[:100], *list(comments.values())[:100]]

    def merit(sign: str) -> tuple[bool, bool, bool]:
        widths = Counter(len(row) for row in tables[sign] if _digits_in_values(row))
        width = widths.most_common(1)[0][0]
        headed = any(_is_heading(_cells(line, sign), width, how) for line in above)
        return headed, scores[sign] >= 0.95 * max(scores.values()), (width > 1) == (sign != "\n")

    best = max(close, key=merit)
    # A title above a table without headings also looks like the heading of a single column.
    return close[0] if best == "\n" and scores[best] < max(scores.values()) else best


def _digits_in_values(row: list[str]) -> int:
    values = "".join(cell for cell in row if kind(cell) in VALUES)
    return len(values) - len(values.translate(_NO_DIGITS))


def _is_heading(row: list[str], width: int, how: Reading) -> bool:
    if not width - 1 <= len(row) <= width + 1:
        return False
    kinds = [kind(cell, how.missing) for cell in row]
    if len(row) != width or any(found in VALUES for found in kinds):
        return False
    clean = not any(sign in cell for cell in row for sign in (";\t," if width == 1 else "\t"))
    return clean and kinds.count(Kind.TEXT) >= max(width - 1, 1)


def _delimited(lines: list[str], separator: str, name: str) -> tuple[list[list[str]], list[int]]:
    rows, numbers, done = [], [], 0
    reader = csv.reader(
        (line + "\n" for line in lines),
        delimiter="\x1f" if separator == "\n" else separator,
        skipinitialspace=True,
    )
    try:
        for row in reader:
            if reader.line_num > done + 1:
                _check_quotes(lines[done : reader.line_num], separator, name, done + 1)
            if row and (row[0].strip() or "".join(row).strip()):
                rows.append(row)
                numbers.append(done + 1)
            done = reader.line_num
    except csv.Error:
        raise InputError(
            f"{name}, line {done + 1}: a cell is longer than {csv.field_size_limit():,} "
            "characters. Perhaps a quotation mark is not closed."
        ) from None
    return rows, numbers


def _check_quotes(lines: list[str], separator: str, name: str, number: int) -> None:
    """A cell may hold line ends, but one that has swallowed rows comes from a stray quote."""
    for line in lines[1:]:
        cells = line.split(separator)
        values = sum(kind(cell) in VALUES for cell in cells)
        whole = len(cells) >= lines[0].count(separator) + 1
        row_like = '"' not in line or (whole and kind(cells[0]) in VALUES)
        if row_like and (values > 1 or 2 * values >= len(cells)):
            raise InputError(
                f"{name}, line {number}: a quotation mark is not closed, and takes in the rows "
                "below it. Close it or remove it."
            )
