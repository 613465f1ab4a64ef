"""Numbers as people write them, and which of point and comma is the decimal mark.

A cell is read under both conventions. "1.5", "0.125" and "1,234.5" fit only one, and so prove it;
"1,234" fits both, with different values, and needs proof from elsewhere.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msid.data.options import option

MARK_NAMES = {".": "point", ",": "comma"}
_PLAIN = str.maketrans(
    dict.fromkeys("−–‐‑‒－﹣", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
    | dict(zip("０１２３４５６７８９．，％＋’", "0123456789.,%+'", strict=True))
)
_MONEY = (
    r"[A-Z]{0,2}\$|[£¥€¢₹₩₽₺₪₫฿￥]|kr\.?|zł|Kč|Fr\.|DM"
    r"|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|HKD|SEK|NOK|DKK|PLN|CZK|INR"
)
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>{_MONEY}|%)? *(?P<inner>[-+(])?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<power>[eEdD][-+]?\d+)?"
    rf"(?P<early>\))? *(?P<after>{_MONEY}|%)?(?P<end>[-)])?",
    re.ASCII,
)
INFINITE = re.compile(r"([-+]?)(?:inf|infinity|∞)", re.IGNORECASE)
_GROUPS = r"[1-9]\d{0,2}([%s' ])\d{3}(?:\1\d{3})*"
_DIGITS = {
    ".": re.compile(rf"(?:\d*|{_GROUPS % ','}|[1-9]\d?(?:,\d\d)+,\d{{3}})(?:\.\d*)?"),
    ",": re.compile(rf"(?:\d*|{_GROUPS % '.'})(?:,\d+)?"),
}
_TO_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


class Exact(str):
    """The text of a number that a workbook stores as a number: no convention applies to it."""


class Fault(Exception):
    """A column cannot be read, because of the cell in `row`."""

    def __init__(self, row: int, reason: str, remedy: str = "") -> None:
        self.row, self.reason, self.remedy = row, reason, remedy


class Numeral(NamedTuple):
    point: float | None
    """The value if the point is the decimal mark; None if it cannot be."""
    comma: float | None
    unit: str
    """A percent or currency sign."""

    @property
    def either(self) -> float:
        return self.point if self.point is not None else self.comma or 0.0


def numeral(cell: str) -> Numeral | None:
    """What a stripped cell means as a number, if it is one."""
    if isinstance(cell, Exact):
        value = float(cell.removesuffix("%"))
        return Numeral(value, value, "%" * cell.endswith("%"))
    if len(cell) > 400:
        return None
    cell = cell if cell.isascii() else cell.translate(_PLAIN).strip()
    match = _NUMBER.fullmatch(cell)
    if match is None:
        if infinite := INFINITE.fullmatch(cell):
            value = float(f"{infinite[1]}inf")
            return Numeral(value, value, "")
        return None
    opening, sign, before, inner, digits, power, early, after, end = match.groups("")
    signs = opening + sign + inner + early + end
    if signs not in ("", "+", "-", "()") or (before and after):
        return None
    power, scale = power and "e" + power[1:], -1 if signs in ("-", "()") else 1
    point, comma = (
        scale * float(digits.translate(_TO_PYTHON[mark]) + power)
        if _DIGITS[mark].fullmatch(digits) and not (power and other in digits)
        else None
        for mark, other in (".,", ",.")
    )
    return None if point is None and comma is None else Numeral(point, comma, before or after)


@dataclass(frozen=True)
class Convention:
    """What the rest of the file says about a column that proves no decimal mark itself."""

    given: str | None = None
    proven: frozenset[str] = frozenset()
    """The marks that other columns prove."""
    separator: str | None = None
    continental: bool = False
    """Whether the file writes dates as 31.01.1975."""


class Numerals:
    """A column of numbers whose decimal mark is still open. An empty cell is missing."""

    def __init__(self, cells: Sequence[str], parsed: dict[str, Numeral]) -> None:
        self.cells, self.parsed = cells, parsed
        self.proofs: dict[str, str] = {}
        """A decimal mark to the first cell that proves it."""
        self.doubtful: list[str] = []
        for cell, (point, comma, _) in parsed.items():
            if point is None or comma is None:
                self.proofs.setdefault("," if point is None else ".", cell)
            elif point != comma:
                self.doubtful.append(cell)

    def values(self, convention: Convention) -> tuple[np.ndarray, list[str]]:
        """The numbers, and remarks on what was assumed."""
        remarks = self._check_units()
        mark = convention.given or self._mark(convention, remarks)
        if (wrong := self.proofs.get("," if mark == "." else ".")) is not None:
            raise Fault(
                self.cells.index(wrong),
                f"is not a number with a decimal {MARK_NAMES[mark]}"
                + ("" if convention.given else f", as {self.proofs[mark]!r} in that column is"),
                "Write the whole column in one way.",
            )
        lookup = {cell: both[mark == ","] for cell, both in self.parsed.items()} | {"": np.nan}
        values = np.array([lookup[cell] for cell in self.cells], dtype=float)
        fractional = any(sign in cell for cell in self.parsed for sign in (mark, "e", "E"))
        return (values if fractional else as_integers(values)), remarks

    def _mark(self, convention: Convention, remarks: list[str]) -> str:
        if len(self.proofs) == 2:
            commas = sum(point is None for point, _, _ in self.parsed.values())
            points = sum(comma is None for _, comma, _ in self.parsed.values())
            return next(iter(self.proofs)) if commas == points else ".,"[commas > points]
        if not self.doubtful:
            return next(iter(self.proofs), ".")
        if self.proofs:
            mark = next(iter(self.proofs))
            self._check_grouping(mark)
            return mark
        signs = {sign for sign in ".," if any(sign in cell for cell in self.doubtful)}
        if len(convention.proven) == 1 and len(signs) == 1:
            return next(iter(convention.proven))
        usual = self._usual(signs.pop(), convention) if len(signs) == 1 else None
        if usual is None:
            raise self._ambiguous(self.doubtful[0])
        example, plain = self.doubtful[0], convention.separator in (",", None)
        if "," in example or not plain or self._has_counts():
            remarks.append(
                f"{example!r} was read as {self.parsed[example][usual == ',']:.10g}; "
                f"if that is wrong, use {option('decimal', 'comma' if usual == '.' else 'point')}"
            )
        return usual

    def _usual(self, sign: str, convention: Convention) -> str | None:
        """The mark by custom, where every `sign` has three digits after it and none is proof."""
        counts = self._has_counts()
        if sign == ".":
            foreign = convention.separator == ";" or convention.continental or counts
            plain = convention.separator in (",", None) and "," not in convention.proven
            if self.doubtful[0].endswith("€"):
                return None
            return "." if plain or not (foreign or convention.proven) else None
        if convention.separator == ";":
            return None if counts or convention.proven else ","
        dollars = self.parsed[self.doubtful[0]].unit in ("$", "£")
        return "." if (dollars or counts) and not convention.proven else None

    def _has_counts(self) -> bool:
        """Whole numbers such as 950 and 987 suggest that 1,234 beside them is whole too."""
        return (
            sum(n.point == n.comma and 100 <= abs(n.either) < 1000 for n in self.parsed.values())
            > 1
        )

    def _check_grouping(self, mark: str) -> None:
        """A lone 2,418 among 2.3623 and 2.3958 is more likely a slip than two thousand."""
        other = "," if mark == "." else "."
        odd = [cell for cell in self.doubtful if other in cell]
        if odd and sum(other in cell for cell in self.parsed) == len(odd):
            others = (n for cell, n in self.parsed.items() if other not in cell)
            rest = [abs((n.comma if mark == "," else n.point) or 0.0) for n in others]
            if max(rest) < 100:
                raise self._ambiguous(odd[0])

    def _ambiguous(self, cell: str) -> Fault:
        point, comma, _ = self.parsed[cell]
        return Fault(
            self.cells.index(cell),
            "is ambiguous, with a decimal mark or a thousands separator",
            f"For {point:.10g} use {option('decimal', 'point')}; "
            f"for {comma:.10g} use {option('decimal', 'comma')}.",
        )

    def _check_units(self) -> list[str]:
        """Signs are dropped, which is sound only if the whole column is in one unit."""
        first: dict[str, str] = {}
        for cell, number in self.parsed.items():
            if number.unit or number.point or number.comma:
                first.setdefault(number.unit, cell)
        if "%" not in first:  # Accounts put the currency sign on the first row only.
            first.pop("", None)
        if len(first) > 1:
            one, another = list(first.values())[:2]
            raise Fault(
                self.cells.index(another),
                f"is not in the unit of {one!r} above it",
                "Write the whole column in one unit.",
            )
        return ["the percent sign was dropped, so 5% is 5"] * ("%" in first)


def as_integers(values: np.ndarray) -> np.ndarray:
    """`values` as integers, if they all are."""
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values
