"""What one cell can mean as a date. `dates.py` chooses among the meanings for a whole column."""

from __future__ import annotations

import re
import unicodedata
from datetime import date
from functools import lru_cache
from typing import NamedTuple

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janner feber mrz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari mrt april mei juni juli augustus september oktober november december",
)
MONTHS = {
    name[:length]: month
    for names in _MONTH_NAMES
    for month, name in enumerate(names.split(), 1)
    for length in (3, 4, 5, len(name))
    if name[:length] != "jui"
}
_FILLERS = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)(?:day|sday|nesday|rsday|urday)?\b[., ]*"
    r"|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of)\b"
)
TIME = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
)
_WITH_TIME = re.compile(rf"(?P<day>.*?\d)(?:t|,? +){TIME}", re.ASCII)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_KANJI = re.compile(r"(\d{4})年(\d\d?)月(?:(\d\d?)日)?", re.ASCII)
_YEAR = r"(?P<year>[12]\d{3})"
_PERIODS = [
    (re.compile(pattern, re.ASCII), period)
    for pattern, period in (
        (rf"{_YEAR}(?:[-/]|[- :]?m)(?P<part>\d\d?)", "month"),
        (rf"{_YEAR}:(?P<part>\d\d)", "month"),
        (rf"m?(?P<part>\d\d?)[-/]{_YEAR}", "month"),
        (rf"{_YEAR}[- :/.]?q(?P<part>\d)", "quarter"),
        (r"q(?P<part>\d)[- /]?(?P<year>[12]\d{3}|(?<=\D)\d\d)", "quarter"),
        (r"(?P<part>\d)q[- ]?(?P<year>[12]\d{3}|\d\d)", "quarter"),
        (rf"{_YEAR}[- ]?[hs](?P<part>\d)", "half-year"),
        (rf"{_YEAR}[- ]?w(?P<part>\d\d)", "week"),
    )
]
_LENGTHS = {"month": 1, "quarter": 3, "half-year": 6}

Day = tuple[int, int, int]
"""Year, month and day, unchecked. A year under 100 lacks its century."""


class Written(NamedTuple):
    meanings: dict[str, Day]
    """An order such as "dmy" to the day; the key is "" where the order is not in doubt."""
    period: str = "day"
    style: str = ""
    """The sign between the numbers, or "name" for a month's name."""


class Moment(NamedTuple):
    day: str
    """The cell without its time, which `written` reads."""
    seconds: float
    """Since midnight on the clock."""
    offset: int | None
    """Of the clock from UTC, in seconds."""


def moment(cell: str) -> Moment | None:
    """The cell as a date and a time of day, if it has that shape."""
    if not 5 <= len(cell) <= 48:
        return None
    cell = " ".join(cell.lower().split()).lstrip("'\u200e")
    match = _WITH_TIME.fullmatch(cell) if ":" in cell else None
    if match is None:
        return Moment(cell, 0.0, None) if written(cell) else None
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if hour > (12 if match["half"] else 24) or minute > 59 or second >= 61:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    seconds = 3600 * hour + 60 * minute + second
    return Moment(match["day"], seconds, _offset(match["zone"])) if written(match["day"]) else None


def _offset(zone: str | None) -> int | None:
    if zone is None or zone.isalpha():
        return zone and 0  # type: ignore[return-value]
    return int(f"{zone[0]}1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:].lstrip(":") or 0))


@lru_cache(maxsize=4096)
def written(text: str) -> Written | None:
    """The meanings of a date in lower case and without a time."""
    if match := _NUMERIC.fullmatch(text):
        return _numeric(match[1], match[3], match[4], match[2])
    for pattern, period in _PERIODS:
        if match := pattern.fullmatch(text):
            return _period(int(match["year"]), int(match["part"]), period)
    if match := _KANJI.fullmatch(text):
        day = (int(match[1]), int(match[2]), int(match[3] or 1))
        return Written({"": day}, "day" if match[3] else "month")
    return _named(text)


def _numeric(first: str, second: str, third: str, sign: str) -> Written | None:
    a, b, c = int(first), int(second), int(third)
    if len(first) == 4 and len(third) <= 2 and a >= 100:
        return Written({"": (a, b, c)})
    if len(first) > 2 or not (len(third) == 2 or (len(third) == 4 and c >= 100)):
        return None
    meanings = {"dmy": (c, b, a), "mdy": (c, a, b)}
    if len(first) == len(third) == 2:
        meanings["ymd"] = (a, b, c)
    return Written(meanings, style=sign)


def _period(year: int, part: int, period: str) -> Written | None:
    if period != "week":
        return Written({"": (year, (part - 1) * _LENGTHS[period] + 1, 1)}, period)
    try:
        monday = date.fromisocalendar(year, part, 1)
    except ValueError:
        return None
    return Written({"": (monday.year, monday.month, monday.day)}, period)


def _named(text: str) -> Written | None:
    """31 Jan 1975, Jan 31, 1975, 31-Jan-75, 31JAN1975, January 1975, Jan-75 or 1975 Jan."""
    if not text.isascii():
        text = "".join(
            c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c)
        )
    text = _FILLERS.sub("", text)
    if not re.fullmatch(r"[a-z\d][a-z\d ,./'-]*", text, re.ASCII):
        return None
    words, figures = re.findall(r"[a-z]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or words[0] not in MONTHS:
        return None
    month, values = MONTHS[words[0]], [int(figure) for figure in figures]
    match [len(figure) for figure in figures]:
        case [2 | 4]:
            return Written({"": (values[0], month, 1)}, "month", "name")
        case [4, 1 | 2]:
            return Written({"": (values[0], month, values[1])}, style="name")
        case [2, 2] if text[0].isdigit():
            day, year = values
            return Written({"dmy": (year, month, day), "ymd": (day, month, year)}, style="name")
        case [1 | 2, 2 | 4]:
            return Written({"": (values[1], month, values[0])}, style="name")
    return None
