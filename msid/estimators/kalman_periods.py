"""From the rows of an experiment to the steps of the Kalman filter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msid.arrays import Array, Indices, Mask
from msid.data.clock import show
from msid.data.experiment import Experiment
from msid.errors import InputError

MOST_PERIODS = 5_000_000


@dataclass(frozen=True, eq=False)
class Steps:
    """The rows, with an empty one for each period that has none."""

    experiment: Experiment
    own: Indices
    """Where the experiment's rows are."""
    moves: Mask
    """Whether a transition leads into the step; if not, it shares the states of the last."""
    arguments: Array
    """(1 + inputs, steps): the time and the inputs."""
    values: Array
    sigma: Array

    @property
    def closing(self) -> tuple[Indices, pd.Index]:
        """The last step of each period that has rows, and its label."""
        last = np.append(self.moves[1:], True)[self.own]
        return self.own[last], self.experiment.index[last]


def usual_period(experiments: list[Experiment]) -> float | None:
    """The spacing of the rows, if it is regular but for gaps. Weekends are no gaps."""
    gaps = np.concatenate([np.diff(np.unique(one.times)) for one in experiments])
    if not gaps.size or all(_working_days(one.index) for one in experiments):
        return None
    counts = gaps / gaps.min()
    regular = np.abs(counts - counts.round()).max() < 1e-6 and np.mean(counts < 1.5) >= 0.25
    return float(gaps[counts < 1.5].mean()) if regular else None


def steps_of(experiment: Experiment, period: float | None) -> Steps:
    """With no `period`, each new time is one transition."""
    times = np.concatenate([[experiment.t0], experiment.times])
    if period is None:
        jumps = (np.diff(times) > 0).astype(int)
    else:
        counts = (times - times[0]) / period
        for row in np.flatnonzero(np.abs(counts - counts.round())[1:] > 0.25):
            raise InputError(
                f"The row at {show(experiment.index[row])} lies between two periods of the state "
                f"space model, which are {period:g} apart. Set period= in StateSpace, or space "
                "the rows evenly with step= in Data."
            )
        if counts[-1] > MOST_PERIODS:
            raise InputError(f"A period of {period:g} makes {counts[-1]:.3g} steps: too many.")
        jumps = np.diff(counts.round()).astype(int)
    widths = np.maximum(jumps, 1)
    widths[0] = jumps[0] + 1
    own = np.cumsum(widths) - 1
    steps = np.arange(own[-1] + 1)
    moves = steps > 0
    moves[own] = jumps > 0
    values = np.full((steps.size, len(experiment.outputs)), np.nan)
    sigma = np.ones_like(values)
    values[own], sigma[own] = experiment.values, experiment.sigma
    clock = np.interp(steps, np.append(0, own), times)
    inputs = experiment.inputs[np.maximum(np.searchsorted(own, steps, side="right") - 1, 0)]
    for j in np.flatnonzero(experiment.interpolated):
        inputs[:, j] = np.interp(steps, own, experiment.inputs[:, j])
    return Steps(experiment, own, moves, np.vstack([clock, inputs.T]), values, sigma)


def _working_days(index: pd.Index) -> bool:
    if not isinstance(index, pd.DatetimeIndex) or index.nunique() < 2:
        return False
    gaps = np.diff(index.unique().to_numpy())
    return bool((index.day_of_week < 5).all() and np.median(gaps) <= np.timedelta64(1, "D"))
