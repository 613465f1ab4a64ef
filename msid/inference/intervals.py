"""Intervals and bands from the linearisation."""

from __future__ import annotations

import numpy as np
import pandas as pd

from msid.errors import InputError
from msid.inference.covariance import Covariance
from msid.inference.quantiles import checked_level, threshold
from msid.inference.record import Bootstrap, Record


def estimates(record: Record) -> pd.Series:
    """The parameters, then the derived quantities."""
    values = np.concatenate([record.params.to_numpy(), record.derived.to_numpy()])
    return pd.Series(values, index=[*record.params.index, *record.derived.index])


def dimensions(record: Record) -> int:
    """Of the ellipsoid of all parameters that have a finite error."""
    errors = record.covariance.errors[: len(record.params)]
    return min(int(np.sum(np.isfinite(errors) & (errors > 0))), record.covariance.factor.shape[1])


def wald(
    record: Record, level: float = 0.95, covariance: Covariance | None = None, count: int = 1
) -> pd.DataFrame:
    """`lower` and `upper` for all `estimates`: the box around a region of `count` dimensions."""
    covariance = covariance or record.covariance
    with np.errstate(invalid="ignore"):
        half = covariance.threshold(level, max(count, 1)) ** 0.5 * covariance.errors
    half[covariance.errors == 0] = 0.0
    centre = estimates(record)
    return pd.DataFrame({"lower": centre - half, "upper": centre + half})


def percentiles(record: Record, study: Bootstrap, level: float = 0.95) -> pd.DataFrame:
    """`lower` and `upper` for all `estimates`: the (n + 1) q-th of the n ordered refits."""
    table, tail = study.estimates, (1 - checked_level(level)) / 2
    ends = np.full((table.shape[1], 2), np.nan)
    if len(table) > 1:
        ends = np.quantile(table, [tail, 1 - tail], axis=0, method="weibull").T
    # A refit stays where it started along a direction that the data do not determine.
    ends[record.covariance.undetermined] = -np.inf, np.inf
    return pd.DataFrame(ends, table.columns, ["lower", "upper"])


def bands(
    record: Record, level: float = 0.95, kind: str = "confidence"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The pointwise lower and upper edges, as `fitted`, of the mean or of a new measurement."""
    if kind not in ("confidence", "prediction"):
        raise InputError(f"kind must be 'confidence' or 'prediction', not {kind!r}.")
    parts = [record.fitted_stderr] if kind == "confidence" else [record.fitted_stderr, record.noise]
    if parts[-1] is None:
        raise InputError(f"This fit by {record.method} has no {kind} band.")
    variance = sum(part.to_numpy() ** 2 for part in parts if part is not None)
    half = np.sqrt(threshold(level, 1, record.dof) * variance)
    return record.fitted - half, record.fitted + half
