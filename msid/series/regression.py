"""Regression with coefficients that change over time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array, Mask
from msid.errors import InputError, choices
from msid.series import local
from msid.series.inputs import as_series, as_table, is_constant, one_of, rows_until, whole
from msid.series.varying import VaryingRegression

OPTIONS = {
    "kalman": ("varying", "train"),
    "adaptive": ("step", "lam", "mu", "train"),
    "window": ("window", "train"),
    "recursive": (),
}
LAMS, MUS = (2.0, 3.0, 4.0), (1.0, 2.0, 4.0, 6.0)


def varying_regression(
    y: Any,
    X: Any,
    method: str = "kalman",
    *,
    intercept: bool = False,
    varying: Hashable | Sequence[Hashable] | None = None,
    window: int | Sequence[int] | None = None,
    step: int | Sequence[int] | None = None,
    lam: float | Sequence[float] | None = None,
    mu: float | Sequence[float] | None = None,
    train: Any = None,
) -> VaryingRegression:
    """The coefficients of y[t] = X[t] @ beta[t] + error, at every row.

    Args:
        y, X: Arrays, lists, Series or DataFrames, oldest row first. Rows with a missing cell
            are skipped.
        method: "kalman" for random walks, with variances by maximum likelihood; "adaptive" for
            least squares on the longest recent interval in which the coefficients look constant;
            "window" for the last `window` rows; "recursive" for all rows so far.
        intercept: Adds a first column of ones, named "intercept".
        varying: For "kalman", the names or positions of the coefficients that move. Default: all.
        window, step, lam, mu: The window's length; the adaptive grid's step and its two critical
            values. Of several values, the one with the least one-step squared error is chosen.
        train: The label of the last row that may choose these constants or the variances. After
            it, the forecasts are strictly out of sample. Default: the last row.
    """
    method = one_of(method, "method", tuple(OPTIONS))
    given = {"varying": varying, "window": window, "step": step, "lam": lam, "mu": mu}
    for name, value in (given | {"train": train}).items():
        if value is not None and name not in OPTIONS[method]:
            users = " or ".join(repr(key) for key, names in OPTIONS.items() if name in names)
            raise InputError(f"{name}= belongs to the method {users}, not to {method!r}.")
    y, X = _aligned(y, X, intercept)
    known = len(y) if train is None else rows_until(y.index, train, "train")
    complete = (y.notna() & X.notna().all(axis=1)).to_numpy()
    rows = np.column_stack([X, y])[complete]
    trained = int(complete[:known].sum())
    _check(rows[:trained], list(X.columns), "" if train is None else " up to train=")
    if method == "kalman":
        return _kalman(y, X, _positions(varying, X.columns), known, rows[:trained])
    # Powers of two change no digit, and keep the squares of extreme units in range.
    units = 2.0 ** np.frexp(np.abs(rows).max(axis=0))[1]
    rows = np.ascontiguousarray(rows / units)
    if method == "adaptive":
        found, tuning = _adaptive(rows, trained, step, lam, mu)
    elif method == "window":
        found, tuning = _window(rows, trained, window)
    else:
        found, tuning = local.windowed(rows, len(rows)), {}
    back = units[-1] / units[:-1]
    found = local.Estimates(found.coefficients * back, found.stderr * back, found.lengths)
    return _on_dates(method, y, X, complete, found, tuning)


def _aligned(y: Any, X: Any, intercept: bool) -> tuple[pd.Series, pd.DataFrame]:
    response, table = as_series(y, "y"), as_table(X, "X")
    labelled = [isinstance(part, pd.Series | pd.DataFrame) for part in (y, X)]
    if X is None and intercept:
        table = pd.DataFrame(index=response.index)
    elif table.empty:
        raise InputError("X is empty. For a moving mean alone, pass X=None and intercept=True.")
    if len(table) != len(response):
        raise InputError(
            f"y has {len(response)} rows and X has {len(table)}: they must be as many."
        )
    if all(labelled) and not table.index.equals(response.index):
        raise InputError("y and X have different row labels. Align them first, as y.align(X) does.")
    if labelled[1]:
        response = as_series(response.set_axis(table.index), "y")
    table = table.set_axis(response.index)
    if intercept:
        if "intercept" in table.columns:
            raise InputError("X has a column named 'intercept' already; drop intercept=True.")
        table.insert(0, "intercept", 1.0)
    return response, table


def _check(rows: Array, names: list[Hashable], where: str) -> None:
    count, needed = len(rows), 2 * len(names) + 3
    if count < needed:
        raise InputError(
            f"The series is too short: it has {count} complete rows{where}, and "
            f"{len(names)} coefficients that vary need at least {needed}."
        )
    if is_constant(rows[:, -1]):
        raise InputError(f"y is constant{where}, so there is nothing to explain.")
    sizes = np.abs(rows[:, :-1]).max(axis=0)
    for j in np.flatnonzero(sizes == 0):
        raise InputError(f"The regressor {names[j]!r} is constant at zero{where}. Drop it.")
    _, values, vectors = np.linalg.svd(rows[:, :-1] / sizes, full_matrices=False)
    if values[-1] < 1e-9 * values[0]:
        guilty = [name for name, w in zip(names, vectors[-1], strict=True) if abs(w) > 1e-5]
        raise InputError(
            f"The regressors {', '.join(map(repr, guilty))} are collinear{where}: one is a "
            "combination of the others, so their coefficients cannot be told apart. Drop one."
        )


def _positions(varying: Any, names: pd.Index) -> Mask:
    if varying is None:
        return np.ones(len(names), dtype=bool)
    wanted = [varying] if isinstance(varying, str | Real) else list(varying)
    if len(wanted) == len(names) and all(isinstance(flag, bool | np.bool_) for flag in wanted):
        return np.array(wanted)
    mask = np.zeros(len(names), dtype=bool)
    for name in wanted:
        if name in list(names):
            mask[list(names).index(name)] = True
        elif isinstance(name, int | np.integer) and 0 <= name < len(names):
            mask[name] = True
        else:
            hint = choices(str(name), names, "regressors")
            raise InputError(f"varying names {name!r}, which is not a regressor. {hint}")
    return mask


def _kalman(
    y: pd.Series, X: pd.DataFrame, mask: Mask, known: int, rows: Array
) -> VaryingRegression:
    from msid.series.drift import drift_test, estimate

    rest = np.asarray(np.linalg.qr(rows, mode="r"))[-1, -1]
    if abs(rest) <= 1e-12 * np.linalg.norm(rows[:, -1]):
        raise InputError("y is an exact combination of the regressors: no variance is left to fit.")
    drift = estimate(y.to_numpy(), X.to_numpy(), mask, known)
    smoothed, filtered = np.array(drift.run.smoothed()), np.array(drift.run.filtered())
    fixed = drift.variances[1:] == 0
    smoothed[:, :, fixed] = filtered[:, -1:, fixed]  # equal but for rounding
    coefficients, stderr, causal, causal_stderr = (
        pd.DataFrame(part, y.index, X.columns) for part in (*smoothed, *filtered)
    )
    forecasts, spread = (
        pd.Series(part[:, 0], y.index).where(X.notna().all(axis=1))
        for part in drift.run.predicted()
    )
    return VaryingRegression(
        method="kalman",
        observed=y,
        coefficients=coefficients,
        stderr=stderr,
        filtered=causal,
        filtered_stderr=causal_stderr,
        forecasts=forecasts.rename("forecast"),
        standardised=((y - forecasts) / spread).rename("standardised"),
        variances=pd.Series(drift.variances, ["error", *X.columns], name="variance"),
        loglik=-drift.optimum.cost / 2,
        warnings=() if drift.optimum.converged else (str(drift.optimum.status),),
        _drift=drift_test(drift, int(mask.sum())) if mask.any() else None,
    )


def _candidates(given: Any, default: Sequence[Any], what: str) -> list[Any]:
    values = list(default) if given is None else np.ravel(given).tolist()
    if not values or not all(isinstance(v, Real) and 0 <= float(v) < np.inf for v in values):
        raise InputError(f"{what} must be a positive number or a list of them, not {given!r}.")
    return sorted(set(values))


def _lengths(given: Any, default: Sequence[int], what: str, rows: Array) -> list[int]:
    least = rows.shape[1] - (what == "window")
    lengths = [whole(value, what, least) for value in _candidates(given, default, what)]
    if lengths[-1] > len(rows):
        raise InputError(
            f"The series is too short for {what}={lengths[-1]}: it has {len(rows)} complete rows."
        )
    return lengths


def _best(rows: Array, forecasts: Array, first: int, trained: int) -> int:
    """The column of `forecasts` with the least squared error; of equals, the last."""
    first = min(first, trained // 2)
    squares = (rows[first:trained, -1:] - forecasts[first:trained]) ** 2
    usable = np.isfinite(squares).sum(axis=0)
    fair = usable >= 0.9 * usable.max()  # windows that are often collinear do not compete
    losses = np.where(fair, squares[np.isfinite(squares[:, fair]).all(axis=1)].sum(axis=0), np.inf)
    return int(np.flatnonzero(losses == losses.min())[-1])


def _window(rows: Array, trained: int, window: Any) -> tuple[local.Estimates, dict[str, float]]:
    least = min(2 * rows.shape[1], trained)
    grid = np.geomspace(least, trained, 2 + int(2 * np.log2(trained / least))).round()
    lengths = _lengths(window, grid.astype(int).tolist(), "window", rows)
    forecasts = np.full((len(rows), len(lengths)), np.nan)
    for k, length in enumerate(lengths):
        before = local.windowed(rows, length).coefficients[:-1]
        forecasts[1:, k] = np.sum(rows[1:, :-1] * before, axis=1)
    length = lengths[_best(rows, forecasts, lengths[0], trained)]
    return local.windowed(rows, length), {"window": length}


def _adaptive(
    rows: Array, trained: int, step: Any, lam: Any, mu: Any
) -> tuple[local.Estimates, dict[str, float]]:
    size = rows.shape[1]
    steps = _lengths(step, [max(min(30, trained // 5), min(3 * size, trained // 2))], "step", rows)
    lams = np.array(_candidates(lam, LAMS, "lam"), dtype=float)
    mus = np.array(_candidates(mu, MUS, "mu"), dtype=float)
    searches = [local.Search(rows, length, lams, mus) for length in steps]
    forecasts = np.stack([search.forecasts for search in searches], axis=1)
    best = _best(rows, forecasts.reshape(len(rows), -1), steps[0], trained)
    k, a, b = map(int, np.unravel_index(best, forecasts.shape[1:]))
    tuning = {"step": steps[k], "lam": float(lams[a]), "mu": float(mus[b])}
    return searches[k].estimates(a, b), tuning


def _on_dates(
    method: str,
    y: pd.Series,
    X: pd.DataFrame,
    complete: Mask,
    found: local.Estimates,
    tuning: dict[str, float],
) -> VaryingRegression:
    """A row with a missing cell keeps the estimate of the last complete one."""
    if np.isnan(found.coefficients).all():
        raise InputError("The regressors are collinear within every window. Choose a longer one.")
    last = np.cumsum(complete) - 1
    coefficients, stderr = (
        pd.DataFrame(np.where(last[:, None] < 0, np.nan, part[last]), y.index, X.columns)
        for part in found[:2]
    )
    first = np.flatnonzero(complete)[last - found.lengths[last] + 1]
    starts = pd.Series(y.index.to_flat_index()[first], y.index).where(last >= 0)
    lengths = np.where(last < 0, 0, found.lengths[last])
    result = VaryingRegression(
        method=method,
        observed=y,
        coefficients=coefficients,
        stderr=stderr,
        filtered=coefficients,
        filtered_stderr=stderr,
        forecasts=(X * coefficients.shift()).sum(axis=1, skipna=False).rename("forecast"),
        intervals=pd.DataFrame({"start": starts, "length": lengths}),
        tuning=tuning,
    )
    return replace(result, warnings=_gaps(coefficients))


def _gaps(coefficients: pd.DataFrame) -> tuple[str, ...]:
    missing = coefficients.isna().any(axis=1).to_numpy()
    count = int(missing[np.argmin(missing) :].sum())
    text = f"At {count:,} rows the regressors are collinear within the window: no estimate there."
    return (text,) if count else ()
