"""The one file reader."""

from __future__ import annotations

import os

import pandas as pd

from msid.data.headings import fold
from msid.errors import InputError


def read_table(path: str | os.PathLike) -> pd.DataFrame:
    """The table in a file, with numbers as numbers and dates as dates."""
    try:
        frame = pd.read_csv(path, na_values=[".", "ND", "-"])
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    for heading in frame.columns:
        if "date" in fold(heading):
            frame[heading] = pd.to_datetime(frame[heading], format="ISO8601")
    return frame


def read(path: str | os.PathLike, how: object) -> pd.DataFrame:
    return read_table(path)
