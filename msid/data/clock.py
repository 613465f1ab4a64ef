"""From the labels of rows (dates or numbers) to the model's time.

Dates that stand for whole months (one a month at most, stamped on the first, the last or a fixed
day) are counted in calendar months, so that every month is equally long. Any other dates are
counted in elapsed time, with a year of 365.25 days.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msid.arrays import Array, Indices
from msid.errors import InputError, choices

Dates = NDArray[np.datetime64]

MONTHS = {"month": 1, "quarter": 3, "year": 12}
DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0} | {
    unit: months * 365.25 / 12 for unit, months in MONTHS.items()
}
DAY = np.timedelta64(1, "D")


def check_unit(unit: str) -> str:
    name = str(unit).strip().lower().removesuffix("s")
    if name not in DAYS:
        raise InputError(f"unit={unit!r} is unknown. {choices(str(unit), DAYS, 'units')}")
    return name


def is_dated(labels: NDArray) -> bool:
    return labels.dtype.kind == "M"


def month_numbers(dates: Dates) -> Indices:
    return dates.astype("M8[M]").astype(np.int64)


def _days_into_month(dates: Dates) -> tuple[Array, Array]:
    """Whole days since the first day of the month, and until its last."""
    days, months = dates.astype("M8[D]"), dates.astype("M8[M]")
    return (days - months) / DAY, ((months + 1).astype("M8[D]") - days) / DAY - 1


def months_apart(dates: Dates) -> int:
    """1, 3 or 12 if the dates stand for whole months, quarters or years; else 0."""
    dates = np.unique(dates)
    if len(dates) < 2 or np.diff(dates).min() < 20 * DAY:
        return 0
    gaps = np.diff(month_numbers(dates))
    since, until = _days_into_month(dates)
    # Four days of slack admit the first or last working day of a month.
    regular = np.ptp(since) <= 4 or (np.minimum(since, until) <= 4).all()
    drifts = np.ptp(since) > 0 and np.ptp(until) > 0  # As every 28th or 30th day does.
    if not regular or gaps.min() == 0 or (len(gaps) > 2 and drifts and not np.ptp(np.diff(dates))):
        return 0
    return next(months for months in (12, 3, 1) if not (gaps % months).any())


def natural_unit(months: int) -> str:
    """The unit for dates that `months_apart` has judged."""
    return {0: "day", 1: "month", 3: "quarter", 12: "year"}[months]


def spacing(dates: Dates) -> str:
    """How often the dates come, in a word or two."""
    if months := months_apart(dates):
        return {1: "monthly", 3: "quarterly", 12: "annual"}[months]
    gaps = np.diff(np.unique(dates)) / DAY
    if not len(gaps):
        return "a single date"
    usual = float(np.median(gaps))
    return "intraday" if usual < 1 else {1.0: "daily", 7.0: "weekly"}.get(usual, "irregular")


def show(label: object) -> str:
    """A row's label as a message prints it."""
    if isinstance(label, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    return f"{label:.10g}" if isinstance(label, float) else str(label)


@dataclass(frozen=True)
class Clock:
    """Counts `unit`s from the date `origin`."""

    origin: np.datetime64
    unit: str
    whole_months: bool
    """Whether a date stands for its calendar month."""

    def times(self, dates: Dates) -> Array:
        if self.whole_months:
            months = month_numbers(dates) - month_numbers(np.asarray(self.origin))
            return months / MONTHS[self.unit]
        return (dates - self.origin) / np.timedelta64(round(DAYS[self.unit] * 86400), "s")

    def fractional_times(self, dates: Dates) -> Array:
        """Like `times`, but several dates within one month stay apart."""
        if not self.whole_months or months_apart(dates) or len(np.unique(dates)) == 1:
            return self.times(dates)
        since, until = _days_into_month(np.append(dates, self.origin))
        part = since / (since + until + 1)
        return self.times(dates) + (part[:-1] - part[-1]) / MONTHS[self.unit]
