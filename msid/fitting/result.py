"""`Fit`: the one result of every estimator."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msid.errors import InputError
from msid.estimators.exhibits import Chart, Density
from msid.fitting import arguments
from msid.fitting.analysis import Analysis
from msid.fitting.outlook import Outlook
from msid.fitting.runner import Resources
from msid.fitting.studies import Studies
from msid.inference import intervals
from msid.inference.covariance import Covariance
from msid.inference.quantiles import checked_level
from msid.inference.record import Record
from msid.inference.region import Region

METHODS = ("wald", "simultaneous", "hac", "profile", "bootstrap")


class Fit(Studies, Outlook):
    """Estimates with their uncertainty. `msid.fit` and `msid.load` make these."""

    def __init__(
        self, source: Analysis | Record, resources: Resources | None = None, seconds: float = 0.0
    ) -> None:
        self._source, self._resources, self._seconds = source, resources or Resources(), seconds
        if isinstance(source, Analysis) and source.problem.report is not None:
            source.reporter = self._reported

    def conf_int(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        names: Sequence[str] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Confidence intervals, as the columns `lower` and `upper`.

        Args:
            level: Such as 0.95.
            method: "wald" is the estimate plus and minus a multiple of its error. "simultaneous"
                is the box around the ellipsoid of all parameters. "hac" uses Newey-West errors,
                and takes `lags`. "profile" and "bootstrap" refit, and take the options of the
                methods with those names.
            names: Parameters or derived quantities; by default the parameters.
        """
        level, method = checked_level(level), arguments.one_of(method, "method", METHODS)
        known = self._known
        chosen = list(known.params.index) if names is None else self._names(names)
        if method == "profile":
            return self._profile_ends(chosen, level, **options)
        if method == "bootstrap":
            return self._bootstrap_ends(level, **options).loc[chosen]
        for name in options.keys() - ({"lags"} if method == "hac" else set()):
            raise InputError(f"conf_int(method={method!r}) has no option {name!r}.")
        covariance = self._robust(options.get("lags")) if method == "hac" else known.covariance
        count = intervals.dimensions(known) if method == "simultaneous" else 1
        return intervals.wald(known, level, covariance, count).loc[chosen]

    def robust_stderr(self, lags: int | None = None) -> pd.Series:
        """Newey-West errors of parameters and derived quantities; `lags=0` gives White's."""
        return self._robust(lags).stderr

    def ellipsoid(
        self,
        names: Sequence[str] | None = None,
        level: float = 0.95,
        *,
        robust: bool = False,
        lags: int | None = None,
    ) -> Ellipsoid:
        """The joint region of these parameters; by default, of all that have a finite error.

        `robust=True`, or a number of `lags`, uses the Newey-West covariance.
        """
        covariance = self._robust(lags) if robust or lags is not None else None
        return Ellipsoid(self, names, level, covariance)

    def bands(self, level: float = 0.95, kind: str = "confidence") -> pd.DataFrame:
        """Pointwise bands on the fitted mean, or with kind="prediction" on a new measurement.

        The columns are (output, "lower") and (output, "upper").
        """
        lower, upper = intervals.bands(self._known, level, kind)
        both = {name: pd.DataFrame({"lower": lower[name], "upper": upper[name]}) for name in lower}
        return pd.concat(both, axis=1)

    def summary(self, level: float = 0.95) -> str:
        """The estimates with errors and intervals, the figures of the fit, and its warnings."""
        from msid.report.summary import summary

        return summary(self.record, checked_level(level))

    def plot(self, kind: str = "fit", ax: Any = None, **options: Any) -> Any:
        """Draw on Matplotlib axes, and return them.

        The kinds are "fit", "residuals", "density", "ellipses", "ellipse", "ellipsoid",
        "profiles", "iterations", "waterfall", and the title of any of the `exhibits`.
        """
        from msid.report.plots import draw

        if kind == "profiles" and not self._known.profiles and isinstance(self._source, Analysis):
            self.profile()
        return draw(self.record, kind, ax=ax, **options)

    def report(self, path: str | PathLike[str], level: float = 0.95) -> Path:
        """Write one HTML page that holds everything and works offline."""
        from msid.report.page import write

        path = arguments.path_of(path, "The page to write")
        write(self.record, path, checked_level(level))
        return path

    def save(self, path: str | PathLike[str]) -> Path:
        """Write one file, which `msid.load` reads back without the model."""
        from msid.fitting.storage import save

        return save(self.record, path)

    def to_dict(self) -> dict[str, Any]:
        """The object that `msid fit --json` prints, with None for a number that does not exist."""
        known = self._known
        found = {name: getattr(known, name) for name in ("converged", "status", "iterations")}
        for name in ("params", "stderr", "derived", "derived_stderr"):
            entries = getattr(known, name).items()
            found[name] = {key: float(v) if math.isfinite(v) else None for key, v in entries}
        rest = ("rss", "loglik", "metrics", "unidentified", "warnings")
        return found | {name: getattr(self, name) for name in rest}

    def _robust(self, lags: Any) -> Covariance:
        known = self._known
        if lags is None or arguments.whole(lags, "lags", 0) == known.lags:
            found = known.robust
        elif lags >= len(known.residuals) > 0:
            raise InputError(f"lags must be fewer than the {len(known.residuals)} rows: {lags}.")
        else:
            found = self._live(f"other lags than the saved {known.lags}").robust_with(int(lags))
        if found is not None:
            return found
        errors = known.covariance.errors
        if known.method == "simulated moments" or not np.any(np.isfinite(errors) & (errors > 0)):
            return known.covariance  # robust already, or there are no errors to correct
        raise InputError(f"This fit by {known.method} has no robust covariance.")

    def _reported(self) -> dict[str, Any]:
        """The problem's own exhibits, checked."""
        assert self.problem.report is not None
        found = self.problem.report(self)
        if not isinstance(found, Mapping):
            raise InputError(f"it must return a dict by title, not a {type(found).__name__}.")
        found = {str(k): v.to_frame() if isinstance(v, pd.Series) else v for k, v in found.items()}
        for title, exhibit in found.items():
            if not isinstance(exhibit, str | pd.DataFrame | Chart | Density):
                raise InputError(f"{title!r} must be text, a DataFrame or a msid.Chart.")
        return found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_resources": Resources(self._resources.workers)}

    def __repr__(self) -> str:
        shown = [f"{name}={value:.6g}" for name, value in self._known.params[:8].items()]
        more = ", ..." if len(self._known.params) > 8 else ""
        state = "converged" if self.converged else "not converged"
        return f"<Fit by {self._known.method}, {state}: {', '.join(shown)}{more}>"

    def _repr_html_(self) -> str:
        from msid.report.page import notebook

        return notebook(self.record)


class Ellipsoid(Region):
    """A joint confidence region: `names`, `level`, `center`, `cov`, `radius` and `axes`."""

    def __init__(
        self, fit: Fit, names: Sequence[str] | None, level: float, covariance: Covariance | None
    ) -> None:
        super().__init__(fit._known, names, level, covariance)
        self._fit = fit

    def plot(self, ax: Any = None, *, profile: bool = False) -> Any:
        """Draw it, and return the axes. `profile=True` adds the exact contour of two names."""
        from msid.report.regions import draw_region

        if profile:
            self._fit.contour(self.names, self.level)
        return draw_region(self._fit.record, self, ax=ax)
