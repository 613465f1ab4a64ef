"""The covariance of Newey and West, for errors that are autocorrelated or of unequal size.

The Bartlett-weighted sum of the scores' autocovariances up to lag L equals U'U / (L + 1), where
each row of U adds up L + 1 neighbouring scores. In that form it has a factor, and it never joins
two experiments.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from msid.arrays import Indices
from msid.inference.covariance import Covariance
from msid.inference.linearised import Linearised
from msid.solver.system import is_dense, scale_rows, stack


def whitened_scores(linearised: Linearised, series: Indices) -> Any | None:
    scores = linearised.curvature.scores
    if scores is None or scores.shape[0] != series.size or series.size < 2:
        return None
    return scores @ linearised.factors.whitening


def automatic_lags(scores: Any, series: Indices) -> int:
    """Andrews' rule for AR(1) scores, but at least Newey and West's 4 (n / 100)^(2/9)."""
    rows = np.flatnonzero(series[1:] == series[:-1])
    total = float((scores * scores).sum())
    rho = float((scores[rows] * scores[rows + 1]).sum()) / total if total > 0 else 0.0
    rho, n = min(max(rho, 0.0), 0.97), series.size
    lags = max(1.1447 * (4 * n * (rho / (1 - rho**2)) ** 2) ** (1 / 3), 4 * (n / 100) ** (2 / 9))
    return int(min(lags, n // 4, np.bincount(series).max() - 1))


def newey_west(
    classical: Covariance, linearised: Linearised, scores: Any, series: Indices, lags: int
) -> Covariance:
    """The sandwich, times n / (n - k). A prior counts as one more independent observation.

    Its intervals use t with the 1.5 n / (lags + 1) degrees of freedom that such an estimate has.
    """
    if linearised.scale == 0:
        return classical
    n, k = scores.shape
    left = n - k if classical.dof is None else classical.dof
    sums = _window_sums(scores, series, lags) * ((left + k) / max(left, 1) / (lags + 1)) ** 0.5
    prior = linearised.space.prior[:, 1]
    rows = np.flatnonzero(~np.isnan(prior))
    sums = stack([sums / linearised.scale, scale_rows(1 / prior[rows], classical.factor[rows])])
    robust = replace(classical, dof=max(min(1.5 * n / (lags + 1), left), 1.0), sandwich=True)
    if is_dense(sums):
        return replace(robust, factor=classical.factor @ np.transpose(np.linalg.qr(sums, mode="r")))
    return replace(robust, meat=(sums.T @ sums).tocsr())


def _window_sums(scores: Any, series: Indices, lags: int) -> Any:
    places = np.arange(series.size) + lags * np.cumsum(np.diff(series, prepend=series[0]) != 0)
    windows = places[-1] + lags + 1
    if is_dense(scores):
        spaced = np.zeros((windows + lags + 1, scores.shape[1]))
        spaced[places + lags + 1] = scores
        totals = np.cumsum(spaced, axis=0)
        return totals[lags + 1 :] - totals[:windows]
    from scipy import sparse

    rows = (places[:, None] + np.arange(lags + 1)).ravel()
    columns = np.repeat(np.arange(series.size), lags + 1)
    return sparse.csr_array((np.ones(rows.size), (rows, columns)), (windows, series.size)) @ scores
