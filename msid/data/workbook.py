"""The sheets of an xlsx workbook as grids of text, with numbers and dates kept exact."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import date, datetime
from typing import Any

from msid.data import layout, limits
from msid.data.cells import VALUES, Formula, Grid, kind
from msid.data.headings import fold, listed
from msid.data.numerals import Exact
from msid.data.options import Reading, option
from msid.errors import InputError, choices
from msid.silence import no_warnings

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_LITERAL = re.compile(r'"[^"]*"|\\.|_.')


def table(raw: bytes, name: str, how: Reading) -> tuple[Grid, layout.Layout]:
    """The sheet that `how` names, or else the only one with a table."""
    try:
        with no_warnings():  # About styles and extensions, which we do not need.
            return _table(raw, name, how)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails anywhere in zipfile, XML or openpyxl.
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(f"{name} is damaged, and cannot be read as xlsx: {reason}") from None


def _table(raw: bytes, name: str, how: Reading) -> tuple[Grid, layout.Layout]:
    from openpyxl import load_workbook

    def opened(results: bool) -> Any:
        return load_workbook(io.BytesIO(raw), read_only=True, data_only=results, keep_links=False)

    book, formulas = opened(True), opened(False) if _has_formulas(raw) else None
    titles = [sheet.title for sheet in book.worksheets]
    if how.sheet is not None:
        titles = [_title(how.sheet, titles, name)]
    else:
        titles = [title for title in titles if book[title].sheet_state == "visible"] or titles

    def grid(title: str, most: int | None = None) -> Grid:
        label = name if len(book.worksheets) == 1 else f"{name}, sheet {title!r}"
        return _grid(book[title], formulas and formulas[title], label, most)

    if len(titles) > 1:
        tables = [title for title in titles if _holds_table(grid(title, 300), how)]
        if len(tables) > 1:
            raise InputError(
                f"{name} has tables on several sheets: {listed(tables)}. "
                f"Choose one, as in {option('sheet', tables[0])}."
            )
        titles = tables or titles
    chosen = grid(titles[0])
    return chosen, layout.find(chosen, how)


def _has_formulas(raw: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        for member in (name for name in archive.namelist() if "worksheets/" in name):
            with archive.open(member) as stream:
                piece = b""
                while more := stream.read(1 << 20):
                    if _FORMULA.search(piece := piece[-16:] + more):
                        return True
    return False


def _title(wanted: str | int, titles: list[str], name: str) -> str:
    for title in titles:
        if fold(title) == fold(wanted):
            return title
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    hint = choices(str(wanted), titles, "sheets")
    raise InputError(f"{name} has no sheet {wanted!r}; numbers count from 1. {hint}")


def _holds_table(grid: Grid, how: Reading) -> bool:
    """Sheets of notes have a stray number or date, but no two rows of them."""
    counts = [sum(kind(cell, how.missing) in VALUES for cell in row) for row in grid.rows]
    return sum(n > 1 for n in counts) > 1 or sum(n > 0 for n in counts) > max(len(counts) / 2, 4)


def _grid(sheet: Any, formulas: Any, name: str, most: int | None) -> Grid:
    grid, cells = Grid(name, [], []), 0
    stale: list[tuple[list[str], int, str]] = []
    calculated = False
    sources = _rows(formulas) if formulas else None
    for number, row in enumerate(_rows(sheet), 1):
        cells += len(row)
        limits.check(name, number, "rows in a sheet")
        limits.check(name, cells, "cells")
        texts = [_text(cell) for cell in row]
        for j, source in enumerate(next(sources) if sources else ()):
            if source.data_type == "f":
                formula = str(getattr(source.value, "text", source.value) or "")
                formula = Formula(f"={formula.removeprefix('=')}")
                if row[j].value is None and row[j].data_type != "str":
                    texts[j] = formula
                stale.append((texts, j, formula))
                calculated = calculated or row[j].value not in (0, None)
        while texts and not texts[-1]:
            texts.pop()
        limits.check(name, len(texts), "columns")
        if texts and re.match(r"#(?!N/A|[A-Z/0]+[!?]|\d+$|$)", texts[0]):
            grid.comments[number] = [texts[0].lstrip("#"), *texts[1:]]
        elif texts:
            grid.rows.append(texts)
            grid.lines.append(number)
        if len(grid.rows) == most:
            break
    if not calculated and len(stale) > 1:  # Some programs store 0 for every formula.
        for texts, j, formula in stale:
            if texts[j : j + 1] in (["0"], ["0%"]):
                texts[j] = formula
    width = max(map(len, grid.rows), default=0)
    limits.check(name, width * len(grid.rows), "cells")
    for texts in (*grid.rows, *grid.comments.values()):
        texts += [""] * (width - len(texts))
    return grid


def _rows(sheet: Any) -> Iterator[tuple]:
    sheet.reset_dimensions()  # Many programs state a wrong size, which would cut the table.
    return sheet.iter_rows()


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if "%" in (style := cell.number_format or "") and "%" in _LITERAL.sub("", style):
            return Exact(f"{100 * value:.15g}%")
        return Exact(repr(value))
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return value.isoformat() if isinstance(value, date) else str(value).strip()
