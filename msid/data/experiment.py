"""One series as the estimators see it: checked arrays, matched to a model's names."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array, Mask
from msid.data.clock import Clock


@dataclass(frozen=True, eq=False)
class Experiment:
    """The rows of one series, in order of time. `Data.match` makes these."""

    name: str
    """The group's label, or the name given to the `Data`; may be empty."""
    index: pd.Index
    """What the user calls each row: its date, else its time."""
    times: Array
    """(rows,) ascending, with ties where the table repeats a time."""
    t0: float
    """The time of the initial state; never after `times[0]`."""
    outputs: tuple[str, ...]
    values: Array
    """(rows, outputs). NaN marks a missing measurement; an unobserved output is all NaN."""
    sigma: Array
    """(rows, outputs), positive wherever there is a measurement."""
    known_sigma: bool
    """Whether `sigma` holds standard deviations, or only their proportions."""
    inputs: Array
    """(rows, inputs), finite. The first row also applies from `t0`."""
    interpolated: Mask
    """(inputs,). True: linear between rows. False: held until the next row."""
    doses: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    """A state's name to the times and amounts that are added to it."""
    notes: tuple[str, ...] = ()
    """Sentences for the summary: columns matched, rows used, rows left out and why."""
    clock: Clock | None = None
    """Turns dates into times. None if the rows have no dates, or are spaced by a step."""
    input_names: tuple[str, ...] = ()
    headings: dict[str, Hashable] = field(default_factory=dict)
    """A model's name to the heading of its column."""
    source: Any = field(default=None, repr=False)
    """The `Data` that this was matched from. It is not pickled."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"source": None}

    @property
    def measured(self) -> Mask:
        return ~np.isnan(self.values)

    @property
    def slopes(self) -> Array:
        """As `inputs`: their rates of change until the next row."""
        slopes = np.zeros_like(self.inputs)
        if self.interpolated.any():
            lengths = np.diff(self.times)[:, None]
            moving = (lengths > 0) & self.interpolated
            np.divide(np.diff(self.inputs, axis=0), lengths, out=slopes[:-1], where=moving)
        return slopes

    def rows(self, first: int, stop: int) -> Experiment:
        """Rows `first` to `stop - 1` on the same clock; a later first row becomes the start."""
        cut = slice(first, stop)
        return replace(
            self,
            index=self.index[cut],
            times=self.times[cut],
            t0=self.t0 if first == 0 else float(self.times[first]),
            values=self.values[cut],
            sigma=self.sigma[cut],
            inputs=self.inputs[cut],
        )
