"""Intervals and bands from the linearisation."""

from __future__ import annotations

import numpy as np
import pandas as pd

from msid.errors import InputError
from msid.inference.covariance import Covariance
from msid.inference.quantiles import threshold
from msid.inference.record import Record


def estimates(record: Record) -> pd.Series:
    """The parameters, then the derived quantities."""
    values = np.concatenate([record.params.to_numpy(), record.derived.to_numpy()])
    return pd.Series(values, index=[*record.params.index, *record.derived.index])


def wald(
    record: Record, level: float = 0.95, covariance: Covariance | None = None, count: int = 1
) -> pd.DataFrame:
    """`lower` and `upper` for all `estimates`: the box around a region of `count` dimensions."""
    covariance = covariance or record.covariance
    with np.errstate(invalid="ignore"):
        half = threshold(level, max(count, 1), record.dof) ** 0.5 * covariance.errors
    half[covariance.errors == 0] = 0.0
    centre = estimates(record)
    return pd.DataFrame({"lower": centre - half, "upper": centre + half})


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
