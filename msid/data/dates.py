"""A column of dates: the order of day and month, the century, and dates written as numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from msid.arrays import Indices
from msid.data.clock import DAY, Dates, month_numbers, months_apart, show
from msid.data.datecells import Moment, Written, written
from msid.data.iso import is_fiscal
from msid.data.numerals import Fault
from msid.data.options import option

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_YEARS_AHEAD = 5
"""A two-digit year is the latest that lies no further than this in the future."""


class Dated(NamedTuple):
    values: Dates
    order: str = ""
    """The order that the column proves by itself, if its form leaves any doubt."""
    remarks: tuple[str, ...] = ()
    """What was assumed."""
    style: str = ""


def dates(
    cells: Sequence[str], parsed: dict[str, Moment], order: str | None, century: int | None
) -> Dated:
    """The dates of a column; `parsed` holds each distinct cell but the empty one."""
    firsts = {moment.day: cell for cell, moment in reversed(parsed.items())}
    days = list(dict.fromkeys(moment.day for moment in parsed.values()))
    forms: list[Written] = [written(day) for day in days]  # type: ignore[misc]

    def refuse(position: int, reason: str, remedy: str) -> Fault:
        return Fault(cells.index(firsts[days[position]]), reason, remedy)

    _check_forms(days, forms, refuse)
    doubts = [form for form in forms if "" not in form.meanings]
    possible = [key for key in ORDERS if all(key in form.meanings for form in doubts)]
    if order in possible:
        possible = [order]
    tried = {key: _calendar(forms, key, century) for key in (possible if doubts else [""])}
    valid = {key: found for key, found in tried.items() if not np.isnat(found).any()}
    if not valid:
        key = min(tried, key=lambda key: np.isnat(tried[key]).sum())
        how = f" written {ORDERS[key]}, as the rest of the column is" if key else ""
        how = f" written {ORDERS[key]}" if key == order else how
        raise refuse(int(np.isnat(tried[key]).argmax()), f"is not a date{how}", "Mend the cell.")
    style = doubts[0].style if doubts else ""
    likely = _likely(valid, style)
    if len(likely) > 1:
        raise _ambiguous(likely, refuse)
    ((key, found),) = likely.items()
    remarks = []
    if others := [k for k in valid if k != "ymd" and (valid[k] != found).any()]:
        position = int((valid[others[0]] != found).argmax())
        remarks.append(
            f"{firsts[days[position]]!r} was read as {show(found[position])}; "
            f"if that is wrong, use {option('dates', others[0])}"
        )
    midnights = dict(zip(days, found.view(np.int64).tolist(), strict=True))
    values = _with_times(cells, parsed, midnights, remarks)
    short = [_meaning(form, key)[0] < 100 for form in forms]
    if all(short) and len(cells) > len(days):
        values = _in_one_piece(values, century)
    if any(short) and century is None:
        first, last = (str(end)[:4] for end in (np.nanmin(values), np.nanmax(values)))
        remarks.append(f"two-digit years were read as {first} to {last} (see century=, --century)")
    return Dated(values, "" if others else key, tuple(remarks), style)


def _meaning(form: Written, order: str) -> tuple[int, int, int]:
    return form.meanings.get("") or form.meanings[order]


def _check_forms(
    days: list[str], forms: list[Written], refuse: Callable[[int, str, str], Fault]
) -> None:
    for position, form in enumerate(forms):
        if form.period != forms[0].period:
            reason = f"is a {form.period}, but the column begins with a {forms[0].period}"
            raise refuse(position, reason, "Keep the rows of one frequency.")
    if is_fiscal(days):
        raise refuse(0, "seems to be a financial year", "Write each year as one number.")
    short = [form.meanings[""] for form in forms if form.period == "month" and form.style]
    if len(short) > 1 and all(0 < year < 32 for year, _, _ in short):
        steps = [b[0] - a[0] for a, b in zip(short, short[1:], strict=False) if a[1] == b[1]]
        if len(steps) > len(short) / 3:
            raise refuse(0, "could be a day without its year", "Write the year in four digits.")
    # A spreadsheet set to the other order converts only the dates that it can, and swaps them.
    sure = [form.meanings[""] for form in forms if "" in form.meanings and not form.style]
    left = [form.meanings["dmy"] for form in forms if form.style in ("/", "-", ".")]
    if sure and left and all(day[2] <= 12 for day in sure) and all(max(d[1:]) > 12 for d in left):
        raise refuse(
            next(k for k, form in enumerate(forms) if form.style),
            "is text, while the days up to the 12th are dates, in which a spreadsheet has probably "
            "swapped day and month",
            "Import the original file again, or give it to msid as it is.",
        )


def _calendar(forms: list[Written], order: str, century: int | None) -> Dates:
    year, month, day = np.array([_meaning(form, order) for form in forms]).T
    if (short := year < 100).any():
        year[short] = _full_years(year[short], century)
    return from_parts(year, month, day)


def from_parts(year: Indices, month: Indices, day: Indices) -> Dates:
    """NaT where there is no such day."""
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1) * DAY
    real = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return np.where(real, days, np.datetime64("NaT")).astype("M8[us]")


def _full_years(years: Indices, century: int | None) -> Indices:
    """A series that runs on from 99 to 00 stays in one piece, however long it is."""
    latest = date.today().year + _YEARS_AHEAD
    steps = (np.diff(years) + 50) % 100 - 50
    if (np.abs(steps) <= 10).all():
        full = years[0] + np.concatenate([[0], np.cumsum(steps)])
        full += (latest - full.max()) // 100 * 100
    else:
        full = latest - (latest - years) % 100
    return full if century is None else full - full.min() // 100 * 100 + century


def _in_one_piece(values: Dates, century: int | None) -> Dates:
    """In a series of over a hundred years the same cell comes twice, a century apart."""
    known = ~np.isnat(values)
    months = values[known].astype("M8[M]")
    years = months.astype(np.int64) // 12 + 1970
    shift = 12 * (_full_years(years % 100, century) - years)
    values[known] += (months + shift.astype("m8[M]")).astype("M8[D]") - months.astype("M8[D]")
    return values


def _likely(valid: dict[str, Dates], style: str) -> dict[str, Dates]:
    """The orders that remain after each test that some of them pass, one for each result."""

    def in_order(_: str, days: Dates) -> bool:
        return len(days) >= 8 and len(set(np.sign(np.diff(days.view(np.int64))))) == 1

    def month_edges(order: str, days: Dates) -> bool:
        edges = (days == days.astype("M8[M]")) | (days + DAY == (days + DAY).astype("M8[M]"))
        if len(days) < 2 or not edges.all():
            return False
        months = np.sort(month_numbers(days))
        even = not np.ptp(np.diff(months))
        if order == "ymd":  # Or any days of the year 2001 would pass.
            return bool(even and months[1] - months[0] <= 3)
        even = even and (order, style) != ("mdy", ".")
        return bool(even or months[0] // 12 < months[-1] // 12)

    def monthly(_: str, days: Dates) -> bool:
        months = np.unique(month_numbers(days))
        steady = len(months) == len(days) > 3 and np.median(np.diff(months)) in (1, 3)
        return bool(steady and months[0] // 12 < months[-1] // 12)

    def customary(order: str, days: Dates) -> bool:
        if order == "ymd" or style == "-":
            return False
        if "ymd" in valid and np.ptp(valid["ymd"]) < np.ptp(days):
            return False
        return order == "dmy" or style != "."

    if style == "name" and "dmy" in valid:
        return {"dmy": valid["dmy"]}
    remaining = valid
    for test in (in_order, month_edges, monthly, customary):
        if len(remaining) > 1:
            remaining = {
                key: days for key, days in remaining.items() if test(key, days)
            } or remaining
    distinct = {days.tobytes(): key for key, days in reversed(remaining.items())}
    return {key: days for key, days in remaining.items() if key in distinct.values()}


def _ambiguous(likely: dict[str, Dates], refuse: Callable[[int, str, str], Fault]) -> Fault:
    one, another = list(likely.values())[:2]
    position = int((one != another).argmax())
    ways = [
        f"for {show(days[position])} ({ORDERS[key]}) use {option('dates', key)}"
        for key, days in likely.items()
    ]
    reason = "is ambiguous, and no other date in the column tells day from month"
    return refuse(position, reason, f"F{'; '.join(ways)[1:]}.")


def _with_times(
    cells: Sequence[str], parsed: dict[str, Moment], midnights: dict[str, int], remarks: list[str]
) -> Dates:
    """Clock times as written, unless the offset from UTC changes between times of day."""
    offsets = {moment.offset for moment in parsed.values()}
    shift = len(offsets) > 1 and len({moment.seconds for moment in parsed.values()}) > 1
    if shift:
        if None in offsets:
            row = cells.index(next(cell for cell in parsed if parsed[cell].offset is None))
            raise Fault(row, "has no time zone, though others have one", "Give it to all or none.")
        remarks.append("times in several zones were converted to UTC")
    lookup = {
        cell: midnights[day] + round(1e6 * (seconds - shift * (offset or 0)))
        for cell, (day, seconds, offset) in parsed.items()
    }
    lookup[""] = np.iinfo(np.int64).min
    return np.array([lookup[cell] for cell in cells], dtype=np.int64).view("M8[us]")


def from_numbers(values: np.ndarray, surely: bool) -> tuple[Dates, str] | None:
    """Dates written as 19750131, 197501, 1975.01, 01.1975 or Excel's serial days, and the form.

    Only a heading says that these are dates: `surely` if it is "date", and not if it is "month" or
    "period", which may also be counted. Years stay numbers.
    """
    known = ~np.isnan(values)
    x = values[known]
    if not len(x) or not np.isfinite(x).all() or x.min() < 1 or x.max() > 3e7:
        return None
    found, form = _numbered(x)
    if found is None or np.isnat(found).any():
        return None
    if not surely and not months_apart(found):
        return None
    result = np.full(len(values), np.datetime64("NaT"), dtype="M8[us]")
    result[known] = found
    return result, form


def _numbered(x: np.ndarray) -> tuple[Dates | None, str]:
    n, one = np.round(x).astype(np.int64), np.ones(len(x), dtype=np.int64)
    if (n == x).all() and n.min() > 1500_00_00:
        return from_parts(n // 10000, n // 100 % 100, n % 100), "YYYYMMDD"
    if (n == x).all() and n.min() > 1500_00 and n.max() < 2500_00:
        return from_parts(n // 100, n % 100, one), "YYYYMM"
    if x.min() > 3000 and x.max() < 80_000:
        seconds = np.round(x * 86400).astype("m8[s]")
        return (np.datetime64("1899-12-30") + seconds).astype("M8[us]"), "Excel's serial days"
    for scale, form in ((100, "YYYY.MM"), (10000, "MM.YYYY")):
        whole, part = np.divmod(np.round(x * scale).astype(np.int64), scale)
        year, month = (whole, part) if scale == 100 else (part, whole)
        exact = np.allclose(whole + part / scale, x, rtol=0, atol=1e-9)
        if exact and year.min() > 1500 and year.max() < 2500 and len(set(month)) > 1:
            return from_parts(year, month, one), form
    return None, ""
