"""The one way that we write a CSV: no text in it can become a formula in a spreadsheet."""

from __future__ import annotations

import os
import re
from typing import Any

import pandas as pd

_STARTS_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
# A spreadsheet that is set to semicolons or tabs starts a new cell after each, even within quotes.
_SPLITS_TO_FORMULA = re.compile(r"([;\t\r\n])(?=[ \"]*[=+\-@])")


def as_text(cell: Any) -> Any:
    """`cell`, behind an apostrophe if it is text that a spreadsheet would run."""
    if not isinstance(cell, str):
        return cell
    cell = _SPLITS_TO_FORMULA.sub(r"\1'", cell)
    return f"'{cell}" if _STARTS_FORMULA.match(cell) else cell


def csv_text(table: pd.DataFrame | pd.Series, *, index: bool = True) -> str:
    """The table as CSV, with numbers at full precision."""
    frame = pd.DataFrame(table).copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "fiubMm":
            frame.isetitem(position, frame.iloc[:, position].astype(object).map(as_text))
    frame.index, frame.columns = _labels(frame.index), _labels(frame.columns)
    return frame.to_csv(index=index, lineterminator="\r\n")


def write_csv(
    table: pd.DataFrame | pd.Series, path: str | os.PathLike, *, index: bool = True
) -> None:
    """Write `csv_text(table)` in UTF-8."""
    with open(path, "w", encoding="utf-8", newline="") as file:
        file.write(csv_text(table, index=index))


def _labels(labels: pd.Index) -> pd.Index:
    levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
    safe = [
        (level if level.dtype.kind in "fiubMm" else level.map(as_text)).rename(as_text(level.name))
        for level in levels
    ]
    return safe[0] if len(safe) == 1 else pd.MultiIndex.from_arrays(safe)
