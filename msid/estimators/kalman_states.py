"""The estimated states of a state space model, as exhibits of its fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from statistics import NormalDist

import numpy as np
import pandas as pd

from msid.errors import InputError
from msid.estimators.exhibits import Chart, Exhibit
from msid.estimators.kalman_filter import Filtered
from msid.estimators.kalman_periods import Steps
from msid.models.statespace_matrices import TracedStateSpace

TITLES = {"smoothed": "Smoothed states", "filtered": "Filtered states"}
MOST_CHARTS = 12


def states(exhibits: Mapping[str, Exhibit], kind: str, level: float) -> pd.DataFrame:
    """One row a period, and for each state the columns mean, stderr, lower and upper."""
    if not isinstance(kind, str) or kind not in TITLES:
        raise InputError(f"kind must be 'smoothed' or 'filtered', not {kind!r}.")
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must lie strictly between 0 and 1, not {level!r}.")
    table = exhibits.get(TITLES[kind])
    if not isinstance(table, pd.DataFrame):
        raise InputError("Only the fit of a StateSpace has filtered and smoothed states.")
    reach, columns = NormalDist().inv_cdf((1 + level) / 2), {}
    for k in range(0, table.shape[1], 2):
        name, mean, stderr = table.columns[k], table.iloc[:, k], table.iloc[:, k + 1]
        columns[name, "mean"], columns[name, "stderr"] = mean, stderr
        columns[name, "lower"], columns[name, "upper"] = (
            mean - reach * stderr,
            mean + reach * stderr,
        )
    return pd.DataFrame(columns)


def exhibits_of(
    model: TracedStateSpace, series: Sequence[Steps], passes: Sequence[Filtered]
) -> dict[str, Exhibit]:
    tables = [_tables(model, steps, run) for steps, run in zip(series, passes, strict=True)]
    names = [steps.experiment.name for steps in series]
    found: dict[str, Exhibit] = {}
    if model.constant.size:
        found["Constant states"] = joined([_constants(model, one) for one in tables], names)
    moving = [name for i, name in enumerate(model.states) if i not in model.constant]
    charts = [(k, name) for k in range(len(series)) for name in moving][:MOST_CHARTS]
    for k, name in charts:
        title = f"State {name}" + (f" of {names[k]}" if len(series) > 1 else "")
        band = states(tables[k], "smoothed", 0.95)[name].drop(columns="stderr")
        band = band.rename(columns={"mean": "smoothed"})
        found[title] = Chart(band, ylabel=name, bands=[("lower", "upper")])
    return found | {title: joined([one[title] for one in tables], names) for title in tables[0]}


def joined(tables: Sequence[pd.DataFrame], names: Sequence[str]) -> pd.DataFrame:
    return tables[0] if len(tables) == 1 else pd.concat(tables, keys=names, names=["experiment"])


def _tables(model: TracedStateSpace, steps: Steps, run: Filtered) -> dict[str, pd.DataFrame]:
    smoothed, filtered = np.stack(run.smoothed(), axis=2), np.stack(run.filtered(), axis=2)
    smoothed[:, model.constant] = filtered[-1, model.constant]  # equal but for rounding
    rows, index = steps.closing
    columns = [label for name in model.states for label in (name, f"{name} stderr")]
    return {
        title: pd.DataFrame(moments[rows].reshape(len(rows), -1)[:, : len(columns)], index, columns)
        for title, moments in zip(TITLES.values(), (smoothed, filtered), strict=True)
    }


def _constants(model: TracedStateSpace, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    last = tables[TITLES["smoothed"]].to_numpy()[-1].reshape(-1, 2)[model.constant]
    index = pd.Index([model.states[i] for i in model.constant], name="state")
    table = pd.DataFrame(last, index, ["estimate", "stderr"])
    return table.assign(z=table["estimate"] / table["stderr"].where(table["stderr"] > 0))
