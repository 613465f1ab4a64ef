"""What `varying_regression` returns."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msid.errors import InputError, choices
from msid.series.drawing import axes, literal, positions
from msid.series.inputs import fraction, is_constant

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VaryingRegression:
    """Every table has the rows of the data. NaN marks what the rows so far cannot determine."""

    method: str
    observed: pd.Series
    coefficients: pd.DataFrame
    """For "kalman" the smoothed path, which uses all rows; otherwise the same as `filtered`."""
    stderr: pd.DataFrame
    filtered: pd.DataFrame
    """The coefficients from the rows up to and including each."""
    filtered_stderr: pd.DataFrame
    forecasts: pd.Series
    """Each row's regressors, taken as known, times the filtered coefficients of the row before."""
    intervals: pd.DataFrame | None = None
    """The `start` and `length` of the rows behind each estimate. None for "kalman"."""
    tuning: dict[str, float] = field(default_factory=dict)
    """The constants in use: `window`, or `step`, `lam` and `mu`."""
    variances: pd.Series | None = None
    """For "kalman": that of the error, and of each coefficient's change from row to row."""
    loglik: float | None = None
    standardised: pd.Series | None = None
    """For "kalman": the errors over their standard deviations."""
    warnings: tuple[str, ...] = ()
    _drift: tuple[float, float] | None = None

    @property
    def errors(self) -> pd.Series:
        """Of the one-step forecasts."""
        return (self.observed - self.forecasts).rename("error")

    @cached_property
    def tests(self) -> pd.DataFrame:
        """Whether the coefficients drift (for "kalman"), and whether the errors are random."""
        from statsmodels.sandbox.stats.runs import runstest_1samp
        from statsmodels.stats.diagnostic import acorr_ljungbox
        from statsmodels.stats.stattools import durbin_watson

        rows = {} if self._drift is None else {"likelihood ratio": self._drift}
        errors = self.standardised if self.standardised is not None else self._settled_errors()
        errors = errors.dropna().to_numpy()
        if errors.size >= 10 and not is_constant(errors):
            rows["Durbin-Watson"] = (durbin_watson(errors), np.nan)
            if errors.min() < 0 <= errors.max():
                rows["runs"] = runstest_1samp(errors, cutoff=0)
            rows["Ljung-Box"] = tuple(acorr_ljungbox(errors, [min(8, errors.size // 4)]).iloc[0])
        return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "pvalue"])

    def _settled_errors(self) -> pd.Series:
        """Less the first few, which rest on barely more rows than there are coefficients."""
        errors = self.errors.dropna()
        return errors.iloc[min(3 * self.coefficients.shape[1], len(errors) // 2) :]

    def summary(self) -> str:
        table = pd.DataFrame(
            {
                "last": self.coefficients.iloc[-1],
                "stderr": self.stderr.iloc[-1],
                "median": self.coefficients.median(),
            }
        )
        errors = self._settled_errors()
        lines = [
            f"Regression with varying coefficients ({self.method}), {len(self.observed):,} rows",
            f"One-step RMSE {np.sqrt(np.mean(errors**2)):.4g} over the last {len(errors):,} "
            "forecasts, with each row's regressors known",
        ]
        if self.variances is not None:
            table["variance"] = self.variances.to_numpy()[1:]
            lines.append(
                f"Error variance {self.variances.iloc[0]:.4g}, log-likelihood {self.loglik:.3f}"
            )
        if self.tuning:
            lines.append(", ".join(f"{name} = {value:g}" for name, value in self.tuning.items()))
        parts = ["\n".join(lines)] + [
            frame.to_string(float_format="{:.4g}".format, na_rep="")
            for frame in (table, self.tests)
            if len(frame)
        ]
        return "\n\n".join(parts + [f"Warning: {warning}" for warning in self.warnings])

    __repr__ = summary

    def plot(
        self,
        names: Hashable | Sequence[Hashable] | None = None,
        *,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """Each coefficient with its band. Takes and returns one Axes a coefficient."""
        known = list(self.coefficients.columns)
        wanted = known if names is None else names if isinstance(names, list) else [names]
        for name in (name for name in wanted if name not in known):
            raise InputError(f"There is no regressor {name!r}. {choices(str(name), known)}")
        reach = NormalDist().inv_cdf((1 + fraction(level, "level")) / 2)
        panels, x = axes(ax, len(wanted)), positions(self.observed.index)
        for panel, name in zip(panels, wanted, strict=True):
            path, half = self.coefficients[name], reach * self.stderr[name]
            (line,) = panel.plot(x, path.to_numpy(), label=self.method, linewidth=1.2)
            panel.fill_between(x, path - half, path + half, color=line.get_color(), alpha=0.2, lw=0)
            panel.set_ylabel(literal(name))
            # The first estimates rest on a handful of rows, and would flatten all the rest.
            skip = 0 if self.intervals is None else min(10 * len(known), len(x) // 4)
            low, high = (path - half).iloc[skip:].min(), (path + half).iloc[skip:].max()
            if ax is None and low < high:
                panel.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
        return panels[0] if len(panels) == 1 else panels

    def plot_intervals(self, ax: Axes | None = None) -> Axes:
        """How many rows each estimate rests on. A fall marks a jump in the coefficients."""
        if self.intervals is None:
            raise InputError("The Kalman filter weighs all rows: it has no intervals to plot.")
        (panel,) = axes(ax, 1)
        panel.plot(positions(self.observed.index), self.intervals["length"].to_numpy(), lw=1.2)
        panel.set_ylabel("rows in the interval")
        return panel
