"""Which of the rows above the data holds the headings."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from msid.data.cells import VALUES, Kind, kind
from msid.data.headings import fold, is_time_word

_DETAILS = re.compile(
    r"(?:source|quelle|note|remark|comment|kommentar|title|unit|einheit|multiplier|scale|decimals"
    r"|dezimalstellen|dimension|currency|frequency|description|author|version|copyright|base"
    r"|exported|created|generated|downloaded|retrieved|updated|last update|stand vom|rows|records"
    r"|time format|format der)(?:s|\b)|[^:]*:\s*$|[*†©]|\(c\)",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|in .*|.*[%°$£€].*|(?:percent|per cent|index|units?|count|number|none|text)\b.*"
    r"|[ymdj]{2,4}(?:[-/. ][ymdt]{1,4})*|(?:thousand|million|billion)s?\b.*"
    r"|(?:(?:[kmµμunc]?(?:g|l|m|mol|s|pa|v|w|j|hz)|sec|min|h|hr|d|k|bar|ppm|usd|eur|gbp|jpy|pct|pp"
    r"|(?:second|minute|hour|day|week|month|year)s?)\^?-?[\d²³]?(?: per |[/*· ]|$)){1,4}",
    re.IGNORECASE,
)
_COUNTED = re.compile(r"(?:second|minute|hour|day|week|month|quarter|year)s?")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))


def is_detail(label: str) -> bool:
    """Whether a row that begins so describes the file: "Source", "Unit:", "Multiplier"."""
    return bool(_DETAILS.match(label.strip()))


def is_unit(cell: str) -> bool:
    return len(cell) < 60 and (bool(_UNIT.fullmatch(cell.strip())) or kind(cell) is Kind.MISSING)


def covers(row: Sequence[str], valued: Sequence[int], key: int) -> bool:
    """Whether the row could name the columns at `valued`. The one at `key` may be nameless."""
    kinds = {j: kind(row[j]) if j < len(row) else Kind.EMPTY for j in valued}
    others = [found for j, found in kinds.items() if j != key]
    if kinds[key] in VALUES or not any(cell.strip() for cell in row):
        return False
    named = sum(found is not Kind.EMPTY for found in others)
    return 2 * named > len(others) if others else kinds[key] is not Kind.EMPTY


def choose(rows: dict[int, list[str]], valued: Sequence[int], key: int) -> int | None:
    """The line of the best headings among `rows`, which are given by line.

    Titles, group names, export details and units all stand near the headings, above or below.
    """
    candidates = {line: row for line, row in rows.items() if covers(row, valued, key)}
    if not candidates:
        return None
    block: set[int] = set()
    lines = sorted(rows, reverse=True)
    for line, below in zip(lines, [lines[0] + 1, *lines], strict=False):
        if line < below - 1 and block & candidates.keys():
            break
        block.add(line)

    def merit(line: int) -> tuple:
        row = [cell.strip() for cell in candidates[line]]
        label, cells = row[key] if key < len(row) else "", [cell for cell in row if cell]
        names = [row[j] for j in valued if j < len(row) and row[j]]
        timed = any(is_time_word(cell) and not _COUNTED.fullmatch(fold(cell)) for cell in cells)
        units = sum(map(is_unit, cells))
        detail = is_detail(row[0]) and not (timed and not row[0].endswith(":"))
        of_units = 2 * units > len(cells) and (not label or is_unit(label))
        return (
            -detail - (of_units and line - 1 in candidates),
            line in block,
            len(names) >= len(valued) - (not label),
            len(set(names)) == len(names),
            not any(kind(cell) in VALUES for cell in cells),
            timed,
            len(cells) + (not label),
            not of_units and is_time_word(label),
            -units * (not label or is_unit(label)),
            line if label else -line,
        )

    return max(candidates, key=merit)


def clean(cell: str) -> str:
    return " ".join(cell.translate(_INVISIBLE).split())


def fill(headings: list[str], dated: Sequence[bool]) -> list[str]:
    """Names for columns that have none: date and value, or else by position."""
    nameless = Counter(is_date for name, is_date in zip(headings, dated, strict=True) if not name)
    taken = {fold(name) for name in headings}
    names = []
    for position, (name, is_date) in enumerate(zip(headings, dated, strict=True), 1):
        word = "date" if is_date else "value"
        sole = nameless[is_date] == 1 and word not in taken and (is_date or not any(headings))
        names.append(name or (word if sole else f"column_{position}"))
    return names
