"""Many dates such as 31/1/1975 9:30, read by rearranging their bytes into ISO's shape."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray

from msid.data import iso
from msid.data.dates import Dated

WIDTH = 20
"""One byte more than the longest, so that a longer cell shows."""
_FORM = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}( \d\d?:\d\d(:\d\d)?)?", re.ASCII)


def is_stamp(cell: str) -> bool:
    return bool(_FORM.fullmatch(cell))


def from_bytes(cells: NDArray[np.bytes_], order: str | None) -> Dated | None:
    """None unless all are in the form of the first, and valid in just one order of day and month.

    Whatever leaves a doubt is for `dates.py` to weigh.
    """
    match = _FORM.fullmatch(cells[0].decode("latin-1"))
    if match is None:
        return None
    form = "dddd-dd-dd" + " dd:dd" * bool(match[2]) + ":dd" * bool(match[3])
    month_first = np.empty((len(cells), len(form) + 1), dtype=np.uint8)
    for start in range(0, len(cells), iso.BATCH):
        part = slice(start, start + iso.BATCH)
        if not _rearrange(cells[part], match[1], month_first[part]):
            return None
    day_first = month_first.copy()
    day_first[:, 5:7], day_first[:, 8:10] = month_first[:, 8:10], month_first[:, 5:7]
    tried = {"dmy": day_first, "mdy": month_first}
    valid = [
        Dated(values, key, (), match[1])
        for key, codes in tried.items()
        if order == key or order not in tried
        if (values := iso.from_bytes(codes.view(f"S{len(form) + 1}"), form.encode())) is not None
    ]
    return valid[0] if len(valid) == 1 else None


def _rearrange(cells: NDArray[np.bytes_], sign: str, result: NDArray[np.uint8]) -> bool:
    """Write the year first, and put back leading zeros; whether the signs are in their places."""
    codes = np.ascontiguousarray(cells).view(np.uint8)
    at = np.arange(len(cells)) * cells.itemsize

    def copy(first: int, stop: int) -> None:
        for position in range(first, stop):
            result[:, position] = codes.take(at)
            np.add(at, 1, out=at)

    def pair(position: int, following: str) -> None:
        whole = codes.take(at + 1) != ord(following)
        result[:, position] = np.where(whole, codes.take(at), ord("0"))
        np.add(at, whole, out=at)
        copy(position + 1, position + 3)

    pair(5, sign)
    pair(8, sign)
    signed = bool((result[:, [7, 10]] == ord(sign)).all())
    copy(0, 4)
    copy(10, 11)
    result[:, [4, 7]] = ord("-")
    if result.shape[1] > 11:
        pair(11, ":")
        copy(14, result.shape[1])
    return signed
