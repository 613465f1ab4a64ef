"""What a problem shows beside its estimates. All of it is plain data, and is saved with the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from msid.arrays import Array


@dataclass(frozen=True, eq=False)
class Chart:
    """The columns of `table` drawn against its index, as lines unless they are named below.

    `points` are drawn as markers, each `(lower, upper)` of `bands` is shaded, and `behind` are
    filled in grey on an axis of their own, as for a density. Empty cells are skipped.
    """

    table: pd.DataFrame
    _: KW_ONLY
    ylabel: str = ""
    points: Sequence[str] = ()
    bands: Sequence[tuple[str, str]] = ()
    behind: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Density:
    """The density of one state over time."""

    state: str
    index: pd.Index
    x: Array
    """Ascending, not evenly spaced."""
    values: Array
    """(times, x)"""
    roots: Array
    """(times, roots): the zeros of the drift in ascending order, NaN-padded."""
    attracting: Array
    """As `roots`: 1 where the root attracts, 0 where it repels."""
    observed: Array | None = None
    """(times,), where the state itself is measured."""


Exhibit = str | pd.DataFrame | Chart | Density
"""Text and short tables go into the summary; everything goes into the report and `--out`."""
