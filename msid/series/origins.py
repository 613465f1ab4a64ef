"""What a forecaster knows at an origin. Nothing later leaves this module for the model."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from msid.arrays import Array
from msid.data.clock import show
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.estimators.problem import Problem
from msid.estimators.relations import experiments_named


class History:
    """One experiment of a problem, by period: the rows of one time. Origins count periods."""

    def __init__(self, problem: Problem, name: str | None) -> None:
        names = [one.name for one in problem.experiments]
        if name is None and len(names) > 1:
            raise InputError(
                f"Say which experiment to forecast, with experiment= or --experiment: "
                f"{', '.join(names[:30])}."
            )
        own = experiments_named(None if name is None else str(name), names)[0]
        self._problem = problem
        self._order = [own, *(e for e in range(len(names)) if e != own)]
        self.experiment = problem.experiments[own]
        self.period = np.unique(self.experiment.times, return_inverse=True)[1]
        self.bounds = np.searchsorted(self.period, np.arange(self.period[-1] + 2))
        """Period k has the rows from bounds[k] to bounds[k + 1]."""
        self.labels = self.experiment.index[self.bounds[:-1]]
        measured = self.experiment.measured
        sums = np.add.reduceat(np.where(measured, self.experiment.values, 0.0), self.bounds[:-1])
        counts = np.add.reduceat(measured.astype(float), self.bounds[:-1])
        self.means = sums / np.where(counts > 0, counts, np.nan)
        """(periods, outputs)"""

    def problem(self, first: int, origin: int) -> Problem:
        """On the periods from `first` to `origin`, with the experiment to forecast leading."""
        cuts = [self._cut(self.experiment, self.bounds[first], self.bounds[origin + 1])]
        for other in (self._problem.experiments[e] for e in self._order[1:]):
            if (other.index.dtype.kind == "M") != (self.labels.dtype.kind == "M"):
                raise InputError("To forecast, all experiments need dates, or all need times.")
            start = other.index.searchsorted(self.labels[first]) if first else 0
            stop = other.index.searchsorted(self.labels[origin], side="right")
            if stop <= start:
                raise InputError(f"the experiment {other.name!r} has no rows by then.")
            cuts.append(self._cut(other, start, stop))
        problem = copy.copy(self._problem)
        problem.space = replace(problem.space, slots=problem.space.slots[self._order])
        return problem.with_experiments(cuts)

    def outlook(self, first: int, origin: int, last: int, known: bool) -> tuple[Experiment, int]:
        """The periods from `first` to `last`, blank after `origin`; and the origin's last row."""
        whole = self._cut(self.experiment, self.bounds[first], self.bounds[last + 1])
        row = int(self.bounds[origin + 1] - self.bounds[first] - 1)
        values, sigma, inputs = whole.values.copy(), whole.sigma.copy(), whole.inputs.copy()
        values[row + 1 :], sigma[row + 1 :] = np.nan, 1.0
        if not known:
            inputs[row + 1 :] = inputs[row]
            whole = _dosed(whole, whole.times[row])
        return replace(whole, values=values, sigma=sigma, inputs=inputs), row

    def benchmark(self, first: int, origin: int, last: int, drift: bool) -> Array:
        """(periods after the origin, outputs): the last measured mean, and its trend so far."""
        times, result = self.experiment.times[self.bounds[:-1]], []
        for column in self.means.T:
            seen = first + np.flatnonzero(~np.isnan(column[first : origin + 1]))
            if not seen.size:
                result.append(np.full(last - origin, np.nan))
                continue
            a, b = seen[0], seen[-1]
            slope = (column[b] - column[a]) / (times[b] - times[a]) if drift and b > a else 0.0
            result.append(column[b] + slope * (times[origin + 1 : last + 1] - times[b]))
        return np.array(result).T

    def show(self, period: int) -> str:
        return show(self.labels[period])

    @staticmethod
    def _cut(experiment: Experiment, start: int, stop: int) -> Experiment:
        cut = experiment.rows(int(start), int(stop))
        return replace(_dosed(cut, cut.times[-1]), notes=())


def _dosed(experiment: Experiment, until: float) -> Experiment:
    doses = {}
    for state, (times, amounts) in experiment.doses.items():
        inside = (times >= experiment.t0) & (times <= until)
        doses[state] = times[inside], amounts[inside]
    return replace(experiment, doses=doses)
