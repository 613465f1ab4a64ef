"""From columns of text to a DataFrame of numbers, dates and text.

A column that cannot be read stays text, and `attrs["faults"]` says why. `read_table` raises that at
once; `Data` raises it only if a model uses the column.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msid.data import dates, header, iso
from msid.data.cells import MISSING, Formula, brief
from msid.data.datecells import Moment, moment
from msid.data.headings import fold, is_date_word, is_time_word, listed
from msid.data.numerals import Convention, Exact, Fault, Numerals, as_integers, numeral
from msid.data.options import Reading, option
from msid.errors import InputError

_MAY_BE_DATES = ("month", "quarter", "period", "time_period", "yyyymm")
_NOT_PLAIN = str.maketrans("", "", "0123456789.+-eE\n")
# A point that cannot be a thousands separator.
_PROVES_POINT = re.compile(r"\.(?!\d{3}$)|^[-+]?0?\.|\d{4}\.", re.MULTILINE)


@dataclass
class Column:
    """One column on its way from `cells` to `values`."""

    heading: str
    cells: Sequence[str]
    values: np.ndarray | None = None
    """None for text."""
    numerals: Numerals | None = None
    moments: dict[str, Moment] | None = None
    marks: frozenset[str] = frozenset()
    """The decimal marks that it proves."""
    fault: Fault | None = None
    is_text: bool = False
    """If so, `fault` matters only to one who asks for numbers."""
    remarks: list[str] = field(default_factory=list)
    shape: bytes | None = None
    """Of ISO dates."""
    dated: dates.Dated | None = None
    """Of other dates, once they are read."""
    codes: np.ndarray | None = None
    """If `cells` are only the distinct ones: the position among them of each row's."""
    text: pd.Series | None = None
    """The whole of a text column, of which `cells` are only the two ends."""


def sort(heading: str, cells: Sequence[str], how: Reading) -> Column:
    """Find what a column holds, and read it if that needs nothing from the other columns."""
    if fold(heading) in map(fold, how.text):
        return Column(heading, [cell.strip() for cell in cells], is_text=True)
    if (found := iso.from_text(cells)) is not None:
        return Column(heading, cells, found, shape=iso.shape(cells[0]))
    cells = [cell.strip() if cell != cell.strip() else cell for cell in cells]
    gaps = MISSING.union(how.missing)
    known = cells if gaps.isdisjoint(cells) else ["" if cell in gaps else cell for cell in cells]
    column = Column(heading, known)
    if _read_plain(column, how):
        return column
    distinct = Counter(known)
    del distinct[""]
    if distinct and all(cell.lower() in ("true", "false") for cell in distinct):
        truth = [cell.lower() == "true" if cell else np.nan for cell in known]
        return Column(heading, known, as_integers(np.array(truth, dtype=float)))
    numbers = {cell: number for cell in distinct if (number := numeral(cell))}
    moments = {cell: when for cell in distinct if cell not in numbers and (when := moment(cell))}
    as_numbers, as_dates = (sum(distinct[cell] for cell in part) for part in (numbers, moments))
    dated = as_dates > as_numbers or (as_dates > 0 and is_time_word(heading))
    good, size = (moments, as_dates) if dated else (numbers, as_numbers)
    if strays := [cell for cell in distinct if cell not in good]:
        column.cells = cells
        column.is_text = size <= len(strays) and size < sum(distinct[cell] for cell in strays)
        column.is_text &= not isinstance(strays[0], Formula)
        column.fault = _stray(cells.index(strays[0]), strays[0], dated, heading, column.is_text)
    elif dated:
        column.moments = moments
    else:
        column.numerals = Numerals(known, numbers)
        column.marks = frozenset(column.numerals.proofs)
    return column


def _read_plain(column: Column, how: Reading) -> bool:
    """The quick way, for numbers as Python writes them whose points are surely decimal."""
    joined = "\n".join(column.cells)
    if joined.translate(_NOT_PLAIN):
        return False
    if "." in joined and (how.decimal == "," or not _PROVES_POINT.search(joined)):
        return False
    try:
        values = np.array([float(cell) if cell else np.nan for cell in column.cells])
    except ValueError:
        return False
    fractional = any(sign in joined for sign in ".eE")
    column.values = values if fractional else as_integers(values)
    column.marks = frozenset("." if "." in joined else "")
    return True


def _stray(row: int, cell: str, dated: bool, heading: str, is_text: bool) -> Fault:
    if isinstance(cell, Formula):
        remedy = "Open the file in a spreadsheet and save it again, which stores the results."
        return Fault(row, "is a formula without a stored value", remedy)
    if dated:
        return Fault(row, "is not a date", "Mend it, or begin the line with # if it is a note.")
    if is_text:
        what = "neither a number nor a date such as 1975-01-31" if is_time_word(heading) else ""
        return Fault(row, f"is {what or 'not a number'}", "The column holds text.")
    remedy = "Mend it or leave it empty"
    if (cell == heading and is_time_word(cell)) or len(cell.split()) > 2:
        remedy += "; if the line is no part of this table, remove it or begin it with #"
    elif len(cell) <= 20 and cell.isprintable() and '"' not in cell:
        remedy += f"; if it marks a missing value, use {option('missing', cell)}"
    return Fault(row, "is not a number", f"{remedy}.")


def settle(columns: Sequence[Column], how: Reading, separator: str | None) -> None:
    """Read the columns whose decimal mark or order of day and month the others may decide."""
    for last_try in (False, True):
        orders = {column.dated.order for column in columns if column.dated} - {""}
        order = how.dates or (next(iter(orders)) if last_try and len(orders) == 1 else None)
        for column in columns:
            if column.moments is None or column.values is not None:
                continue
            try:
                found = dates.dates(column.cells, column.moments, order, how.century)
            except Fault as fault:
                column.fault = fault
                continue
            column.values, column.fault, column.remarks = found.values, None, list(found.remarks)
            column.dated = found
    styles = {column.dated.style for column in columns if column.dated}
    proven = frozenset(mark for column in columns for mark in column.marks)
    convention = Convention(how.decimal, proven, separator, "." in styles)
    for column in columns:
        if column.numerals is not None:
            try:
                column.values, column.remarks = column.numerals.values(convention)
            except Fault as fault:
                column.fault = fault
        if column.values is not None and column.values.dtype.kind != "M":
            _finish_numbers(column, how)


def _finish_numbers(column: Column, how: Reading) -> None:
    assert column.values is not None
    marks = [number.either for mark in how.missing if (number := numeral(mark))]
    if marks and (absent := np.isin(column.values, np.array(marks))).any():
        column.values = np.where(absent, np.nan, column.values)
    surely = is_date_word(column.heading)
    timed = surely or fold(column.heading) in _MAY_BE_DATES
    if timed and (found := dates.from_numbers(column.values.astype(float), surely)):
        column.values = found[0]
        column.remarks.append(f"numbers were read as dates in the form {found[1]}")


def frame(columns: Sequence[Column], name: str, place: Callable[[int], str]) -> pd.DataFrame:
    """The settled columns as a table; `place(row)` says where a row stands in the file."""
    columns = [column for column in columns if column.heading or not _is_blank(column)]
    dated = [column.values is not None and column.values.dtype.kind == "M" for column in columns]
    headings = header.fill([column.heading for column in columns], dated)
    data: dict[str, Any] = {}
    faults: dict[str, str] = {}
    texts: dict[str, str] = {}
    remarks: dict[str, list[str]] = {}
    uses = Counter[str]()
    for heading, column in zip(headings, columns, strict=True):
        values = _whole(column)
        uses[heading] += 1
        if heading in data:
            if pd.Index(values).equals(pd.Index(data[heading])):
                continue
            if data[heading].dtype.kind != "O":
                data[heading] = data[heading].astype(object)
                faults[heading] = (
                    f"{name}: several columns have the heading {heading!r}, with different values. "
                    "Rename all but one."
                )
            heading = f"{heading} ({uses[heading]})"
        data[heading] = values
        if column.fault is not None:
            found = texts if column.is_text else faults
            found[heading] = message(column, heading, place)
        for remark in column.remarks:
            remarks.setdefault(remark, []).append(heading)
    table = pd.DataFrame(data, copy=False)
    notes = [f"{name}, under {listed(under)}: {remark}." for remark, under in remarks.items()]
    table.attrs = {"notes": notes, "faults": faults, "texts": texts}
    return table


def _whole(column: Column) -> Any:
    if column.text is not None:
        return column.text
    values = column.values
    if values is None:
        values = np.array([str(cell) or None for cell in column.cells], dtype=object)
    return values if column.codes is None else values[column.codes]


def _is_blank(column: Column) -> bool:
    return column.values is not None and bool(np.isnan(column.values).all())


def message(column: Column, heading: Hashable, place: Callable[[int], str]) -> str:
    fault = column.fault
    assert fault is not None
    cell = brief(column.cells[fault.row])
    row = fault.row if column.codes is None else int((column.codes == fault.row).argmax())
    return f"{place(row)}: {cell} under {heading!r} {fault.reason}. {fault.remedy}".strip()


def from_objects(heading: Hashable, values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """A DataFrame's column of text or objects as numbers or dates, and notes on the reading."""
    cells = [
        "" if absent else Exact(float(cell)) if isinstance(cell, Real | Decimal) else str(cell)
        for cell, absent in zip(values.astype(object), values.isna(), strict=True)
    ]
    column = sort(str(heading), cells, Reading())
    settle([column], Reading(), None)
    if column.values is None:
        raise InputError(message(column, heading, lambda row: f"Row {row + 1}"))
    return column.values, [f"Under {heading!r}: {remark}." for remark in column.remarks]
