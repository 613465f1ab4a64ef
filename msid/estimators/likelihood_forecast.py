"""Forecasts of a fitted diffusion: the mean, the quantiles and the density at any horizon."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array, Indices
from msid.data import future
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.estimators.likelihood import Likelihood
from msid.estimators.likelihood_evidence import read_outputs
from msid.estimators.likelihood_sample import Readings, instants, spanning
from msid.estimators.problem import Optimum, Problem
from msid.kolmogorov.transitions import Marginal, Transitions


class Outlook:
    """The laws of the rows of one experiment, each given an earlier complete observation."""

    def __init__(self, problem: Problem, optimum: Optimum, rows: Experiment, like: int) -> None:
        if not isinstance(problem, Likelihood):
            raise InputError(
                "Forecasts of quantiles and densities need the likelihood of an SDE. For the mean "
                "of this fit, use predict."
            )
        self.problem, self.gauge, self.rows = problem, problem._gauge, rows
        self.values = optimum.values[problem.space.slots[like]]
        self.readings = Readings(rows.values[:, self.gauge.columns], rows.times, rows.inputs)
        self.complete = np.isfinite(self.readings.values.sum(axis=1))
        self.law = problem._law.at_level(max(optimum.state.level, 0) if optimum.state else 0)
        if problem.stationary:  # the fitted rows say where the nodes belong
            part = next(p for p in problem._terms.parts if like in p.sample.series)
            fitted = next(replace(problem._terms, parts=[part]).located(optimum.values))
            self.law = self.law.frozen(self.values, fitted[2])

    def origins(self, targets: Indices) -> Indices:
        """The last complete row at an earlier time than each; -1 where there is none."""
        seen = np.flatnonzero(self.complete)
        return np.append(seen, -1)[
            np.searchsorted(self.rows.times[seen], self.rows.times[targets]) - 1
        ]

    def _moves(self, origins: Indices, targets: Indices) -> Transitions:
        states = np.full(self.readings.values.shape, np.nan)
        known = Readings(*(column[self.complete] for column in self.readings))
        states[self.complete] = self.gauge.invert(self.values, known).states
        if self.problem.stationary:
            return instants(self.readings._replace(values=states)).take(targets)
        linear = np.tile(self.rows.interpolated, (len(states), 1))
        return spanning(states, self.rows.times, self.rows.inputs, linear, origins, targets)

    def one_step_means(self, origins: Indices, targets: Indices) -> Array:
        """(targets, states) for targets that are observed, which is quicker than `marginals`."""
        ends = Readings(*(column[targets] for column in self.readings))
        read = None if self.gauge.plain else partial(read_outputs, self.gauge, self.values, ends)
        return self.law.residuals(self.values, self._moves(origins, targets), read)[0]

    def marginals(self, origins: Indices, targets: Indices) -> list[list[Marginal]]:
        """For each target, the law of each measured output."""
        moves = self._moves(origins, targets)
        found = self.law.marginals(self.values, replace(moves, end=moves.start))
        return [
            [self._of_output(state, row, one) for state, one in enumerate(laws)]
            for row, laws in zip(targets, found, strict=True)
        ]

    def _of_output(self, state: int, row: int, law: Marginal) -> Marginal:
        if self.gauge.is_plain(state):
            return law
        rows = np.full(law.points.size, row)
        when = self.rows.times[rows], self.rows.inputs[rows]
        y, slope = self.gauge.read(state, self.values, law.points, *when)
        mean = law.expectation(y)
        deviation = law.expectation((y - mean) ** 2) ** 0.5
        kept = np.flatnonzero(np.isfinite(y) & (np.abs(slope) > 1e-9 * np.nanmedian(np.abs(slope))))
        rising = np.nanmedian(slope) > 0
        kept, cumulative = (kept, law.cumulative) if rising else (kept[::-1], 1 - law.cumulative)
        return Marginal(
            y[kept], (law.density / np.abs(slope))[kept], cumulative[kept], mean, deviation
        )

    def means(self, targets: Indices) -> Array:
        """(targets, outputs); NaN for an output that is not measured, and without an origin."""
        origins, found = (
            self.origins(targets),
            np.full((len(targets), len(self.gauge.columns)), np.nan),
        )
        reachable = (origins >= 0) | self.problem.stationary
        found[~reachable] = self.readings.values[targets[~reachable]]
        if (seen := reachable & self.complete[targets]).any():
            found[seen] = self.one_step_means(origins[seen], targets[seen])
        if (unseen := reachable & ~seen).any():
            laws = self.marginals(origins[unseen], targets[unseen])
            found[unseen] = [[one.mean for one in row] for row in laws]
        result = np.full((len(targets), len(self.rows.outputs)), np.nan)
        result[:, self.gauge.columns] = found
        return result


def means(problem: Problem, optimum: Optimum, rows: Experiment, like: int, first: int) -> Array:
    """The means of the rows from `first` on, each given the last observation before it."""
    with np.errstate(all="ignore"):
        return Outlook(problem, optimum, rows, like).means(np.arange(first, len(rows.times)))


def _ahead(
    problem: Problem, optimum: Optimum, horizon: Any, like: int
) -> tuple[pd.Index, list[str], list[list[Marginal]]]:
    known = problem.experiments[like]
    if isinstance(horizon, Integral):
        if isinstance(horizon, bool) or horizon < 1:
            raise InputError(
                f"horizon must be a positive count of rows, or times, not {horizon!r}."
            )
        horizon = future.ahead(known, int(horizon))
    rows, new = future.extend(known, horizon)
    outlook = Outlook(problem, optimum, rows, like)
    origins = outlook.origins(new)
    if (origins < 0).any() and not outlook.problem.stationary:
        raise InputError("A forecast needs a time after the first complete observation.")
    with np.errstate(all="ignore"):
        laws = outlook.marginals(origins, new)
    index = future.at(known, horizon).index
    for label, row in zip(index, laws, strict=True):
        if not all(np.isfinite(one.mean) for one in row):
            raise InputError(f"The fitted model explodes or is undefined by {label}.")
    return index, outlook.gauge.names, laws


def forecast(
    problem: Problem, optimum: Optimum, horizon: Any, quantiles: Any, like: int
) -> pd.DataFrame:
    """A row for each time, and for each output its mean, standard deviation and quantiles."""
    try:
        levels = np.atleast_1d(np.asarray(quantiles, dtype=float))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim != 1 or not np.all((levels > 0) & (levels < 1)):
        raise InputError(f"quantiles must be numbers between 0 and 1, not {quantiles!r}.")
    index, names, laws = _ahead(problem, optimum, horizon, like)
    cells = [
        np.concatenate([[one.mean, one.deviation, *one.quantiles(levels)] for one in row])
        for row in laws
    ]
    figures = ["mean", "sd", *(f"{100 * level:g}%" for level in levels)]
    return pd.DataFrame(cells, index, pd.MultiIndex.from_product([names, figures]))


def density(problem: Problem, optimum: Optimum, horizon: Any, like: int) -> pd.DataFrame:
    """A long table with the density and the distribution function of each output at each time."""
    index, names, laws = _ahead(problem, optimum, horizon, like)
    tables = [
        pd.DataFrame(
            {
                "output": name,
                "value": one.points,
                "density": one.density,
                "cumulative": one.cumulative,
            },
            index[[k] * one.points.size],
        )
        for k, row in enumerate(laws)
        for name, one in zip(names, row, strict=True)
    ]
    return pd.concat(tables)
