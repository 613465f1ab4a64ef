"""The forecast of a fitted state space model, with its Gaussian quantiles."""

from __future__ import annotations

from numbers import Integral
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from msid.data import future
from msid.errors import InputError
from msid.estimators.kalman import KalmanLikelihood
from msid.estimators.problem import Optimum


def forecast(
    problem: KalmanLikelihood, optimum: Optimum, horizon: Any, quantiles: Any, like: int
) -> pd.DataFrame:
    """A row for each time, and for each output its mean, standard deviation and quantiles."""
    known = problem.experiments[like]
    try:
        levels = [float(level) for level in np.ravel(quantiles)]
        scores = [NormalDist().inv_cdf(level) for level in levels]
    except (TypeError, ValueError):
        raise InputError(f"quantiles must be numbers between 0 and 1, not {quantiles!r}.") from None
    if isinstance(horizon, Integral):
        if isinstance(horizon, bool) or horizon < 1:
            raise InputError(f"horizon must be a positive count of rows, or times, not {horizon}.")
        horizon = future.ahead(known, int(horizon))
    rows, new = future.extend(known, horizon)
    if new[0] < len(known.times):
        raise InputError("A forecast needs times after the data. Within them, use predict.")
    mean, sd = problem.ahead(optimum, rows, len(known.times) - 1, like)
    cells = np.stack([mean, sd, *(mean + score * sd for score in scores)], axis=2)
    figures = ["mean", "sd", *(f"{100 * level:g}%" for level in levels)]
    columns = pd.MultiIndex.from_product([known.outputs, figures])
    return pd.DataFrame(cells.reshape(len(mean), -1), future.at(known, horizon).index, columns)
