"""How forecasts compare with a benchmark's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.errors import InputError, choices
from msid.series.drawing import axes, literal, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_ORIGINS = 8
SHOWN = {
    "n": "n",
    "rmse": "RMSE",
    "benchmark_rmse": "benchmark",
    "mape": "MAPE %",
    "benchmark_mape": "benchmark %",
    "theil_u": "Theil's U",
    "dm": "DM",
    "dm_pvalue": "p-value",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ForecastComparison:
    """What `compare_forecasts` returns."""

    forecasts: pd.DataFrame
    """On the dates forecast: `output`, `origin`, `horizon`, `observed`, `model`, `benchmark`."""
    params: pd.DataFrame
    """The estimates, on the origins at which they were made."""
    benchmark: str
    inputs_known: bool | None
    """Whether future inputs were taken as known; None for a model without inputs."""
    converged: bool
    """Whether every fit converged."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _every: int
    _pooled: bool

    @cached_property
    def table(self) -> pd.DataFrame:
        """The measures of accuracy and the tests, by output and horizon."""
        rows = {}
        for output, frame in self.forecasts.groupby("output", sort=False):
            for horizon, part in [("all", frame)] if self._pooled else frame.groupby("horizon"):
                overlap = 1 if self._pooled else ceil(int(horizon) / self._every)
                rows[output, horizon] = _measures(part) | _tests(part, overlap)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["output", "horizon"])

    def summary(self) -> str:
        shown = self.table[list(SHOWN)].rename(columns=SHOWN)
        parts = [
            "\n".join([f"Forecasts against the {self.benchmark}", *self.notes]),
            shown.to_string(float_format="{:.4g}".format, na_rep="-"),
            "\n".join(self._verdict(output) for output in self.table.index.unique("output")),
        ]
        return "\n\n".join(parts + [f"Warning: {warning}" for warning in self.warnings])

    __repr__ = summary

    def _verdict(self, output: str) -> str:
        table, clauses = self.table.loc[output], []
        for word, rows in (("beats", table["theil_u"] < 1), ("loses to", table["theil_u"] > 1)):
            if rows.any():
                clear = table.index[rows & (table["dm_pvalue"] < 0.05)]
                proof = (
                    f"significant at 5 % at {_listed(clear)}" if len(clear) else "not significant"
                )
                proof = proof if table["dm"][rows].notna().any() else "too few origins for a test"
                where = "" if self._pooled else f" at horizon {_listed(table.index[rows])}"
                clauses.append(f"{word} the {self.benchmark}{where} ({proof})")
        return f"{output}: the model {' and '.join(clauses) or f'equals the {self.benchmark}'}."

    def plot(
        self, output: str | None = None, horizon: int | None = None, *, ax: Axes | None = None
    ) -> Axes:
        """One output's forecasts at one horizon (by default the first of each) and what came."""
        output = self._output(output)
        frame = self.forecasts[self.forecasts["output"] == output]
        if not self._pooled:
            known = sorted(set(frame["horizon"]))
            horizon = known[0] if horizon is None else horizon
            if horizon not in known:
                raise InputError(f"There is no horizon {horizon!r}, only {_listed(known)}.")
            frame = frame[frame["horizon"] == horizon]
        panel, x = axes(ax, 1)[0], positions(frame.index)
        panel.plot(x, frame["observed"].to_numpy(), ".", color="0.2", ms=4, label="observed")
        panel.plot(x, frame["model"].to_numpy(), label="model")
        panel.plot(x, frame["benchmark"].to_numpy(), "--", linewidth=1, label=self.benchmark)
        title = "From one origin" if self._pooled else f"Horizon {horizon}"
        panel.set(ylabel=literal(output), title=title)
        panel.legend()
        return panel

    def _output(self, output: str | None) -> str:
        known = list(self.forecasts["output"].unique())
        if output is not None and output not in known:
            raise InputError(f"There is no output {output!r}. {choices(str(output), known)}")
        return known[0] if output is None else output


def _listed(values: Any) -> str:
    return ", ".join(map(str, values))


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom > 0 else np.inf if top > 0 else np.nan


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _measures(part: pd.DataFrame) -> dict[str, float]:
    y, model = part["observed"].to_numpy(), part["model"].to_numpy()
    found: dict[str, float] = {"n": len(y), "bias": float(np.mean(model - y))}
    for prefix, errors in (("", model - y), ("benchmark_", part["benchmark"].to_numpy() - y)):
        relative = errors / np.where(y == 0, np.nan, y)
        found[f"{prefix}rmse"] = _rms(errors)
        found[f"{prefix}relative_rmse"] = _rms(relative)
        found[f"{prefix}mape"] = 100 * float(np.mean(np.abs(relative)))
    square = found["rmse"] ** 2
    bias, variance = (_ratio(gap**2, square) for gap in (found["bias"], model.std() - y.std()))
    return found | {
        "theil_u": _ratio(found["rmse"], found["benchmark_rmse"]),
        "inequality": _ratio(found["rmse"], _rms(model) + _rms(y)),
        "bias_share": bias,
        "variance_share": variance,
        "covariance_share": 1 - bias - variance,
    }


def _tests(part: pd.DataFrame, overlap: int) -> dict[str, float]:
    """On one mean loss for each origin, since the rows of one period share their errors."""
    from scipy.special import stdtr

    y, model, benchmark = (part[key].to_numpy() for key in ("observed", "model", "benchmark"))
    losses = pd.DataFrame({"plain": (y - model) ** 2 - (y - benchmark) ** 2})
    losses["nested"] = losses["plain"] - (model - benchmark) ** 2
    losses = losses.groupby(part["origin"].to_numpy()).mean()
    alike = _rms(model - benchmark) <= 1e-9 * _rms(y - benchmark)
    if len(losses) < max(FEWEST_ORIGINS, 4 * overlap) or alike:
        return dict.fromkeys(("dm", "dm_pvalue", "nested_pvalue"), np.nan)
    plain, nested = (_diebold_mariano(losses[key].to_numpy(), overlap) for key in losses)
    tail = float(stdtr(len(losses) - 1, -abs(plain)))
    return {"dm": plain, "dm_pvalue": 2 * tail, "nested_pvalue": stdtr(len(losses) - 1, nested)}


def _diebold_mariano(differences: Array, overlap: int) -> float:
    from statsmodels.tsa.stattools import diebold_mariano_test

    if np.ptp(differences) <= 1e-12 * np.abs(differences).max():
        return np.nan
    # Bartlett weights over only overlap - 1 lags would miss a third of the variance.
    lags = max(2 * (overlap - 1), ceil(differences.size ** (1 / 3)))
    zeros = np.zeros(differences.size)
    test = diebold_mariano_test(
        zeros,
        differences / np.abs(differences).max(),
        zeros,
        lags=lags,
        criterion=lambda y, loss: loss,
        harvey_adj=True,
        horizon=overlap,
    )
    return float(test.statistic)
