"""What a row of data looks like in a given grid, and whether a row is one.

Most rows show which columns hold values. One of these is the key: the date, or else the first full
column. A record is a row with a key and another value.
"""

from __future__ import annotations

import re
from collections import defaultdict

from msid.data import header
from msid.data.cells import VALUES, Kind, kind, spread
from msid.data.numerals import numeral

_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:total|sum|summe|gesamt|insgesamt|mean|average|avg|mittelwert|durchschnitt"
    r"|median|min|max|minimum|maximum|count|n|obs|observations|std|stdev|sd|variance|moyenne)s?\b",
    re.IGNORECASE,
)
_WORD = re.compile(r"[^\W\d_]{2,}")


class Shape:
    """The columns that hold values, from a sample of the rows. `valued` is empty if none does."""

    def __init__(self, rows: list[list[str]], missing: tuple[str, ...]) -> None:
        self.missing = missing
        # Rows of one length and place of the date vote together, the fuller ones more loudly.
        groups: dict[tuple[int, int], list[tuple[int, list[Kind]]]] = defaultdict(list)
        weights: dict[tuple[int, int], float] = defaultdict(float)
        for k in spread(len(rows), 30):
            kinds = [kind(cell, missing) for cell in rows[k]]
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
        most = max(values)
        self.valued = [j for j in range(self.width) if values[j] and 2 * values[j] >= words[j]]
        self.valued = self.valued or [values.index(most)]
        self._worded = set(range(self.width)).difference(self.valued)
        full = [j for j in self.valued if values[j] + words[j] >= 0.9 * most]
        self.key = dated if dated >= 0 else (full or self.valued)[0]
        self.key_kind = Kind.DATE if dated >= 0 else Kind.NUMBER

    def kinds(self, row: list[str]) -> tuple[Kind, list[Kind]]:
        """Of the key, and of the other cells that should hold values."""
        found = {j: kind(row[j], self.missing) if j < len(row) else Kind.EMPTY for j in self.valued}
        return found.pop(self.key), list(found.values())

    def is_record(self, row: list[str]) -> bool:
        if self.key >= len(row) or kind(row[self.key], self.missing) is not self.key_kind:
            return False
        if len(self.valued) == 1:  # Export details have the same shape: a label and one value.
            labelled = len(row) == self.width and not header.is_detail(row[0])
            return labelled or self.key_kind is Kind.DATE
        others = (row[j] for j in self.valued if j != self.key and j < len(row))
        return any(kind(cell, self.missing) in VALUES for cell in others) and not _numbering(row)

    def is_wordy(self, row: list[str]) -> bool:
        """Whether it has words where the data have values, as headings and units do."""
        key, others = self.kinds(row)
        plain = not any(found in VALUES for found in (key, *others))
        return plain and Kind.TEXT in (key, *others) and header.covers(row, self.valued, self.key)

    def might_be_data(self, row: list[str], apart: bool) -> bool:
        """For a neighbour of the table that is no clean record; `apart` if a gap lies between."""
        key, others = self.kinds(row)
        cells = [cell.strip() for cell in row if cell.strip()]
        if not cells or _numbering(row):
            return False
        spoken = [cell for j, cell in enumerate(row) if j not in self._worded]
        words = sum(len(_WORD.findall(c)) for c in spoken if kind(c, self.missing) is Kind.TEXT)
        if kind(cells[0]) is Kind.TEXT and (header.is_detail(cells[0]) or _SUMMARY.match(cells[0])):
            return False
        if key is self.key_kind:
            if apart and (len(row) == 1 or words > 1):
                return False
            return words < 3 or len(row) <= self.width
        if key is Kind.MISSING and not words:
            return True
        if any(found in VALUES for found in others):
            figures = self.key < len(row) and any(map(str.isdigit, row[self.key]))
            return words < 2 and (figures or not apart)
        alone = not others and len(row) == self.width and len(cells) >= min(self.width, 2)
        return alone and not apart and words < 2 and cells[0] != "```"

    def is_summary(self, rows: list[list[str]], first: int, k: int) -> bool:
        """Whether row `k` sums up the rows from `first`, with a label before it or with none."""
        row, key = rows[k], self.kinds(rows[k])[0]
        label = next((cell.strip() for cell in row if cell.strip()), "")
        if key is Kind.DATE:
            return False
        if kind(label) is Kind.TEXT:
            if len(label) < 3 or not _SUMMARY.fullmatch(label):
                return False
            return all(label not in map(str.strip, other) for other in rows[first:k])
        filled = [j for j in self.valued if j < len(row) and kind(row[j]) is Kind.NUMBER]
        if key is not Kind.EMPTY or k - first < 3 or self.kinds(rows[k - 1])[0] is Kind.EMPTY:
            return False
        if not any(_total(j, [row]) for j in filled):
            return False
        sums = ((_total(j, [row]), _total(j, rows[first:k])) for j in filled)
        return all(abs(stated - true) <= 1e-4 * abs(true) for stated, true in sums)


def _numbering(row: list[str]) -> bool:
    """Printed tables number their columns (1), (2), which are not negative numbers."""
    cells = [cell.strip() for cell in row if cell.strip()]
    return len(cells) > 1 and all(cell == f"({k})" for k, cell in enumerate(cells, 1))


def _total(j: int, rows: list[list[str]]) -> float:
    found = (numeral(row[j].strip()) for row in rows if j < len(row))
    return sum(number.either for number in found if number)
