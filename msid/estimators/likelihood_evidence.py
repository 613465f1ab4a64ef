"""What a likelihood knows at its optimum: curvature, residuals, and notes on the numerics."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msid.arrays import Array, Indices
from msid.data.headings import count
from msid.estimators.direct import curvature
from msid.estimators.evidence import Curvature, Evidence, row_index
from msid.estimators.likelihood_gauge import Gauge
from msid.estimators.likelihood_sample import Readings, positions
from msid.estimators.likelihood_search import Grids, tolerance
from msid.estimators.likelihood_terms import Terms
from msid.estimators.problem import Optimum

if TYPE_CHECKING:
    from msid.estimators.likelihood import Likelihood

STATIONARY = (
    "A stationary density determines only drift / volatility^2, and not how fast the process "
    "moves: multiplying both by one factor leaves it unchanged. Fix one parameter of the "
    "volatility, and read the others relative to it."
)
DEPENDENT = (
    "The stationary likelihood takes the rows as independent draws. For a time series they are "
    'not, and the classical errors are too small: use conf_int(method="hac").'
)


def evidence(problem: Likelihood, optimum: Optimum) -> Evidence:
    values, grids = optimum.values, optimum.state or Grids(0, optimum.values)
    terms = problem._terms.using(problem._law.at_level(grids.level)).frozen(grids.anchor)
    loglik = float(terms(values, False)[0].sum())
    series, rows = problem._rows()
    picks = slice(None) if terms.picks is None else terms.picks
    index = row_index(problem.experiments)[positions(problem.experiments, series, rows)[picks]]
    observed, fitted, scores = (
        pd.DataFrame(table[picks], index, terms.gauge.names) for table in _residuals(terms, values)
    )
    part, own, moves, _ = next(terms.located(values))
    first = " (first experiment)" if len(terms.parts) > 1 else ""
    notes = [f"Densities{first}: {part.law.describe(own, moves)}."]
    warnings = [doubt for one, p, m, _ in terms.located(values) for doubt in one.law.doubts(p, m)]
    figures = {}
    if grids.error is not None:
        figures["Numerical error of log L"] = grids.error
        if optimum.converged and grids.error > tolerance(terms):
            warnings.append(
                f"The log-likelihood changes by {grids.error:.2g} on a finer grid, although the "
                "estimates do not."
            )
    if problem.stationary:
        warnings += [STATIONARY, DEPENDENT]
    else:
        notes.append(f"{count(len(index), 'transition')}, given the first row of each series.")
    return Evidence(
        curvature=_curvature(problem, terms, optimum),
        observed=observed,
        fitted=fitted,
        residuals=observed - fitted,
        standardised=scores,
        series=series[picks],
        observations=len(index),
        loglik=loglik,
        figures=figures,
        notes=tuple(notes),
        warnings=(*dict.fromkeys(warnings), *_unused(problem)),
        exhibits={"Probability integral": uniformity(scores)},
    )


def _residuals(terms: Terms, values: Array) -> Array:
    """(3, terms, states): the observations, their conditional means and their normal scores."""
    gauge, found = terms.gauge, []
    for part, own, moves, _ in terms.located(values):
        ends = Readings(*(column[part.sample.targets] for column in part.sample.readings))
        read = None if gauge.plain else partial(read_outputs, gauge, own, ends)
        mean, score = part.law.residuals(own, moves, read)
        for i, x in enumerate(moves.end.T):
            score[:, i] *= np.sign(gauge.read(i, own, x, ends.times, ends.inputs)[1])
        found.append([ends.values, mean, score])
    return np.concatenate(found, axis=1)


def read_outputs(
    gauge: Gauge, values: Array, ends: Readings, state: int, x: Array, moves: Indices
) -> Array:
    return gauge.read(state, values, x, ends.times[moves], ends.inputs[moves])[0]


def _curvature(problem: Likelihood, terms: Terms, optimum: Optimum) -> Curvature:
    """The observed information, less what differences leave along moves that change no term."""
    found, space = curvature(problem, terms.objective, optimum), problem.space
    priors = int(np.sum(~np.isnan(space.prior[space.moving, 0])))
    assert found.scores is not None
    sizes = np.linalg.norm(found.scores, axis=0)
    if len(found.scores) <= 2 * sizes.size or not sizes.size:
        return found
    sizes[sizes == 0] = 1.0
    _, singular, right = np.linalg.svd(found.scores / sizes, full_matrices=False)
    idle, own = right[singular < 1e-9], len(found.root) - priors
    root = found.root.copy()
    root[:own] -= (root[:own] / sizes) @ idle.T @ idle * sizes
    return replace(found, root=root)


def _unused(problem: Likelihood) -> list[str]:
    """Warnings about what the data hold and a likelihood cannot use."""
    found, columns = [], problem._gauge.columns
    seen = np.concatenate([one.measured[:, columns] for one in problem.experiments])
    if partly := int(np.sum(seen.any(axis=1) & ~seen.all(axis=1))):
        found.append(f"Left out, since only some states are observed: {count(partly, 'row')}.")
    if any((one.sigma != 1).any() or one.known_sigma for one in problem.experiments):
        found.append("sigma= is ignored: the likelihood of an SDE takes the observations as exact.")
    return found


def uniformity(scores: pd.DataFrame) -> pd.DataFrame:
    """Kolmogorov and Smirnov's test that the probability integrals are uniform, and their tails.

    The p-value ignores that the parameters were estimated, which makes it too large.
    """
    found = {}
    for name, column in scores.items():
        z = np.sort(column.dropna().to_numpy())
        n = max(z.size, 1)
        u = np.array([math.erfc(-value / 2**0.5) / 2 for value in z.tolist()])
        distance = float(np.abs(u - (np.arange(z.size) + 0.5) / n).max(initial=0) + 0.5 / n)
        scaled, k = distance * (n**0.5 + 0.12 + 0.11 / n**0.5), np.arange(1, 200)
        p_value = min(float(-2 * np.sum((-1.0) ** k * np.exp(-2 * (k * scaled) ** 2))), 1.0)
        found[name] = [distance, p_value, np.sum(u < 0.05) / n, np.sum(u > 0.95) / n]
    columns = ["Kolmogorov-Smirnov", "p-value", "share below 5%", "share above 95%"]
    return pd.DataFrame.from_dict(found, orient="index", columns=columns)
