"""Fits of several models to the same data, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msid.errors import InputError
from msid.fitting.result import Fit
from msid.inference.record import Record


def compare(
    fits: Sequence[Fit] | Mapping[Any, Fit],
    *,
    nested: bool | None = None,
    boundary: bool | None = None,
) -> pd.DataFrame:
    """AIC, BIC and likelihood-ratio tests, with a row for each fit in the order given.

    A fit is tested `against` the largest one nested in it: `lr` is the statistic, with `dof`
    degrees of freedom and its `p_value`. A small p-value speaks for the larger model.

    Args:
        fits: A list, or a dict by name.
        nested: By default a fit counts as nested in one that estimates all its parameters, by
            name, and more. True says that each is nested in every larger one; False tests nothing.
        boundary: Whether one restriction holds a parameter on its bound, which makes the law of
            the statistic a mixture of two chi-squared. By default, if a fixed value shows it.
    """
    records = _labelled(fits)
    _check_comparable(records)
    # An estimated scale is one more parameter, which matters only beside a known one.
    mixed = len({record.dof is None for record in records.values()}) > 1
    sizes = {name: r.free + (mixed and r.dof is not None) for name, r in records.items()}
    rows = []
    for name, record in records.items():
        assert record.loglik is not None
        row = {
            "parameters": sizes[name],
            "loglik": record.loglik,
            "aic": 2 * sizes[name] - 2 * record.loglik,
            "bic": np.log(record.observations) * sizes[name] - 2 * record.loglik,
        }
        inner = [
            other
            for other, small in records.items()
            if sizes[other] < sizes[name]
            and (_estimated(small) <= _estimated(record) if nested is None else nested)
        ]
        test = {"against": "", "lr": np.nan, "dof": np.nan, "p_value": np.nan, "note": ""}
        if inner:
            other = max(inner, key=lambda other: (sizes[other], records[other].loglik))
            dof = sizes[name] - sizes[other]
            test |= {"against": other} | _test(records[other], record, dof, boundary)
        if not record.converged:
            test["note"] = "Not converged."
        rows.append(row | test)
    table = pd.DataFrame(rows, pd.Index(list(records), name="fit"))
    table.insert(4, "delta_aic", table["aic"] - table["aic"].min())
    return table


def _labelled(fits: Any) -> dict[str, Record]:
    if not isinstance(fits, Mapping | list | tuple) or len(fits) < 2:
        raise InputError("compare needs two or more fits, in a list or in a dict by name.")
    members = list(fits.values() if isinstance(fits, Mapping) else fits)
    for member in members:
        if not isinstance(member, Fit):
            raise InputError(f"compare takes results of msid.fit, not a {type(member).__name__}.")
    records = [member._known for member in members]
    names = list(map(str, fits)) if isinstance(fits, Mapping) else [r.title for r in records]
    if not all(names) or len(set(names)) < len(names):
        names = [f"{name or 'fit'} {number}" for number, name in enumerate(names, 1)]
    return dict(zip(names, records, strict=True))


def _check_comparable(records: dict[str, Record]) -> None:
    def measurements(record: Record) -> np.ndarray:
        values = record.observed.to_numpy(dtype=float)
        return np.sort(values[~np.isnan(values)])

    (first, model), *_ = records.items()
    for name, record in records.items():
        if record.loglik is None:
            raise InputError(
                f"{name!r} has no log-likelihood to compare. A fit by moments or with Huber's loss "
                "has none, nor has one that is exact or could not start."
            )
        mine, theirs = measurements(record), measurements(model)
        alike = mine.shape == theirs.shape and np.allclose(mine, theirs, rtol=1e-9, atol=0)
        if not alike or record.observations != model.observations:
            raise InputError(
                f"{name!r} and {first!r} were not fitted to the same measurements, so their "
                "likelihoods cannot be compared."
            )


def _estimated(record: Record) -> set[str]:
    """By declared name, so that a shared parameter is nested in one for each experiment."""
    names = set(record.params.index) - set(record.fixed)
    return {name.partition("[")[0] for name in names}


def _test(small: Record, large: Record, dof: int, boundary: bool | None) -> dict[str, Any]:
    from scipy.special import chdtrc

    from msid.inference.specification import mixture_pvalue

    assert small.loglik is not None and large.loglik is not None
    statistic = 2 * (large.loglik - small.loglik)
    if not (small.converged and large.converged):
        return {"note": "No test: the smaller fit has not converged."}
    if statistic < -1e-3:
        return {"note": "No test: it fits worse, so it is not nested or missed its optimum."}
    statistic, note = max(statistic, 0.0), ""
    freed = [name for name in small.fixed if name in large.params and name not in large.fixed]
    on_bounds = sum(small.params[name] in large.bounds.loc[name].tolist() for name in freed)
    p_value = float(chdtrc(dof, statistic))
    if on_bounds == 1 if boundary is None else boundary:
        p_value, note = (
            mixture_pvalue(statistic, dof),
            "On a boundary: a mixture of chi-squared laws.",
        )
    elif on_bounds > 1:
        note = "Several parameters lie on bounds, so the p-value is too large."
    if large.unidentified or small.unidentified:
        note = "Some parameters are not identified, so the test is only a rough guide."
    return {"lr": statistic, "dof": dof, "p_value": p_value, "note": note}
