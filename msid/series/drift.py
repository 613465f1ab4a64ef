"""Regression coefficients that follow random walks, by the Kalman filter (König and Möller)."""

from __future__ import annotations

from math import comb
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msid.arrays import Array, Mask
from msid.data.data import Data
from msid.estimators.kalman import KalmanLikelihood
from msid.estimators.kalman_filter import Filtered
from msid.estimators.kalman_system import Invalid
from msid.estimators.problem import Effort, Optimum, Settings
from msid.models.parameter import Parameter
from msid.models.statespace import StateSpace

RATIOS = 10.0 ** np.arange(-6, 3, 2)
LONG = 2000


class Drift(NamedTuple):
    run: Filtered
    """Over all rows."""
    variances: Array
    """The error's, then each coefficient's."""
    optimum: Optimum
    constant_loglik: float
    """With no drift, on the rows that were fitted."""


def estimate(y: Array, X: Array, varying: Mask, train: int) -> Drift:
    """Maximum likelihood on the first `train` rows. A row with a missing cell has no term."""
    y = np.where(np.isnan(X).any(axis=1), np.nan, y)
    X = np.nan_to_num(X)
    # The variances are those of each coefficient's contribution to y, so that they are alike.
    sizes = np.sqrt(np.mean(X[:train] ** 2, axis=0))
    fitted = _problem(y[:train], X[:train], varying, sizes, np.ones(1 + varying.sum()))
    count = int(varying.sum())
    guess = np.nanvar(y[:train])
    constant = _concentrated(fitted, guess * np.eye(1 + count)[0])
    patterns = [np.ones(count), *(np.eye(count) if count > 1 else ())] if count else []
    starts = [
        max(
            (_concentrated(fitted, guess * np.append(1, ratio * on)) for ratio in RATIOS),
            key=_first,
        )
        for on in (pattern + 1e-3 for pattern in patterns)
    ]
    starts = sorted(starts or [constant], key=_first, reverse=True)[: 1 if train > LONG else 3]
    found = []
    for _, start in starts:  # each start is its own scale for the solver
        problem = _problem(y[:train], X[:train], varying, sizes, start)
        found.append(problem.optimise(start, Settings(Effort.REFIT)))
    best = min(found, key=lambda optimum: (round(optimum.cost, 4), not optimum.converged))
    if best.cost > -2 * constant[0] + 1e-6:
        best = problem.optimise(constant[1], Settings(Effort.REFIT))
    variances = np.zeros(1 + varying.size)
    variances[np.append(True, varying)] = best.values
    variances[1:] /= sizes**2
    run = _problem(y, X, varying, sizes, best.values).passes(best.values)[0]
    return Drift(run, variances, best, constant[0])


def drift_test(drift: Drift, count: int) -> tuple[float, float]:
    """The likelihood ratio against constant coefficients, and its p-value.

    Each of the `count` variances is on its boundary, so the law is taken to be the binomial
    mixture of chi-squares. That is conservative: a random walk's variance is zero more often.
    """
    from scipy.special import chdtrc

    ratio = -drift.optimum.cost - 2 * drift.constant_loglik
    if ratio < 1e-6:
        return 0.0, 1.0
    return ratio, sum(comb(count, k) * chdtrc(k, ratio) for k in range(1, count + 1)) / 2**count


def _first(pair: tuple[float, Array]) -> float:
    return pair[0]


def _concentrated(problem: KalmanLikelihood, shares: Array) -> tuple[float, Array]:
    """The best log-likelihood among the multiples of these variances, and that multiple."""
    try:
        run = problem.passes(shares)[0]
    except Invalid:
        return -np.inf, shares
    errors = run.standardised[run.counted]
    factor = np.mean(errors**2)
    return run.terms.sum() + errors.size * (factor - np.log(factor) - 1) / 2, shares * factor


def _problem(y: Array, X: Array, varying: Mask, sizes: Array, start: Array) -> KalmanLikelihood:
    names = [f"x{j}" for j in range(X.shape[1])]
    moving = np.flatnonzero(varying)

    def mean(t: Any, x: Any, p: Any, z: Any) -> Any:
        return sum(x[name] * z[name] for name in names)

    model = StateSpace(
        names,
        outputs={"y": mean},
        state_variance=lambda t, p, z: {names[j]: p[names[j]] / sizes[j] ** 2 for j in moving},
        output_variance=lambda t, p, z: p.error,
        inputs=names,
    )
    labels = ["error", *(names[j] for j in moving)]
    parameters = {
        label: Parameter(value, lower=0) for label, value in zip(labels, start, strict=True)
    }
    return KalmanLikelihood(
        model, Data(pd.DataFrame(X, columns=names).assign(y=y), step=1), parameters
    )
