"""How large the residuals are, and whether they look like the independent noise that is assumed.

Neighbours are pairs of measurements of one output in one experiment; the experiments are pooled.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from msid.arrays import Array, Indices

SIGNIFICANCE = 0.01
"""The chance that a check raises a false alarm, over all outputs."""
FEWEST = 8
SERIAL = ("Ljung-Box autocorrelation", "Durbin-Watson")
COLUMNS = ["check", "output", "statistic", "p_value", "passed", "message"]


def metrics(observed: pd.DataFrame, residuals: pd.DataFrame) -> dict[str, float | None]:
    """Relative figures do not exist where a measurement is zero."""
    found: dict[str, float | None] = dict.fromkeys(("rmse", "relative_rmse", "mape"))
    errors = residuals.to_numpy(dtype=float)
    present = ~np.isnan(errors)
    if present.any():
        errors, sizes = errors[present], observed.to_numpy(dtype=float)[present]
        found["rmse"] = float(np.sqrt(np.mean(errors**2)))
        if sizes.all():
            found["relative_rmse"] = float(np.sqrt(np.mean((errors / sizes) ** 2)))
            found["mape"] = float(100 * np.mean(np.abs(errors / sizes)))
    return found


def negligible(observed: pd.DataFrame, residuals: pd.DataFrame) -> bool:
    """Whether all residuals vanish beside the range of their output, or its rounding."""
    values = observed.to_numpy(dtype=float)
    high, low = (np.nanmax(side * values, axis=0, initial=-np.inf) for side in (1, -1))
    limit = 1e-7 * (high + low) + 1e-13 * np.maximum(high, low)
    return not np.any(np.abs(residuals.to_numpy(dtype=float)) > limit)


def checks(
    standardised: pd.DataFrame,
    series: Indices,
    free: int,
    common_factor: float | None = None,
    dof: int | None = None,
) -> pd.DataFrame:
    """The table of `Record.checks`. Give `common_factor` only where the errors are known."""
    values = standardised.to_numpy(dtype=float)
    present = np.isfinite(values)
    tested = [j for j in range(values.shape[1]) if present[:, j].sum() >= FEWEST]
    rows = []
    for j in tested:
        e, output = values[present[:, j], j], str(standardised.columns[j])
        if np.ptp(e) == 0:
            continue
        subject = "The residuals" + (f" of {output}" if len(tested) > 1 else "")
        bent = free**2 > present.sum()
        for name, statistic, p, fault in _tests(e, series[present[:, j]], bent):
            passed = not p < SIGNIFICANCE / len(tested)
            rows.append(
                (name, output, statistic, p, passed, "" if passed else f"{subject} {fault}")
            )
    if common_factor is not None and dof:
        rows.append(_common_factor(common_factor, dof))
    return pd.DataFrame(rows, columns=COLUMNS).astype(
        {"statistic": float, "p_value": float, "passed": bool}
    )


def _tests(e: Array, series: Indices, bent: bool) -> Iterator[tuple[str, float, float, str]]:
    """Name, statistic, p-value, and the sentence for a failure.

    Fitting makes neighbours alternate, so the tests of runs and of Durbin and Watson look for
    persistence only. With many parameters (`bent`), alternation has no Ljung-Box p-value either.
    """
    from scipy.special import chdtrc, ndtr

    n, centred = e.size, e - e.mean()
    variance, joined = float(np.mean(centred**2)), series[1:] == series[:-1]
    if joined.sum() >= FEWEST - 1:
        lags = min(10, max(n // 5, 1), int(np.bincount(series).max()) - 1)
        pairs = [
            (centred[k:] * centred[:-k])[series[k:] == series[:-k]] for k in range(1, lags + 1)
        ]
        q = sum((n + 2) / n * (part.sum() / variance) ** 2 / part.size for part in pairs)
        rho = pairs[0].sum() / (pairs[0].size + 1) / variance
        fault = (
            f"are autocorrelated ({rho:.2f} at lag one), so the classical errors cannot be "
            'trusted. Use the robust ones: conf_int(method="hac").'
        )
        yield SERIAL[0], q, math.nan if bent and rho < 0 else chdtrc(lags, q), fault

        m = int(joined.sum())
        watson = float(np.sum(np.diff(e)[joined] ** 2) / (e @ e)) * (n - 1) / m
        fault = f"follow their neighbours: the Durbin-Watson statistic is {watson:.2f}, not near 2."
        yield SERIAL[1], watson, ndtr((watson - 2) * (m + 1) ** 0.5 / 2), fault

        above = e > 0
        runs, mixed = 1 + int(np.sum(above[1:] != above[:-1])), 2.0 * above.sum() * (~above).sum()
        mean, spread = 1 + mixed / n, mixed * (mixed - n) / (n**2 * (n - 1.0))
        fault = (
            f"keep their sign for too long ({runs} runs where about {mean:.0f} are expected): the "
            "model misses a pattern in the data."
        )
        if spread > 0:
            yield "runs", runs, ndtr((runs - mean) / spread**0.5), fault

    skew, kurtosis = np.mean(centred**3) / variance**1.5, np.mean(centred**4) / variance**2
    bera = n / 6 * (skew**2 + (kurtosis - 3) ** 2 / 4)
    fault = (
        f"are not normal (skewness {skew:.2f}, kurtosis {kurtosis:.1f}, against 0 and 3). Look for "
        "outliers; prediction bands may be off."
    )
    yield "Jarque-Bera normality", bera, math.exp(-bera / 2), fault


def _common_factor(factor: float, dof: int) -> tuple[str, str, float, float, bool, str]:
    from scipy.special import chdtr, chdtrc, chdtri

    p = 2 * min(chdtr(dof, dof * factor**2), chdtrc(dof, dof * factor**2))
    low, high = np.sqrt(chdtri(dof, [1 - SIGNIFICANCE / 2, SIGNIFICANCE / 2]) / dof)
    cause = (
        "the model does not fit within the stated errors, or they are too small, and with them "
        "the standard errors"
        if factor > 1
        else "the stated errors are too large, and with them the standard errors"
    )
    message = (
        f"The common factor is {factor:.3g}, outside its chi-squared range of {low:.2f} to "
        f"{high:.2f}: {cause}."
    )
    passed = bool(p >= SIGNIFICANCE)
    return "common factor", "", factor, p, passed, "" if passed else message
