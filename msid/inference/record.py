"""All that is known of a fit, as plain data: what reports draw from, and what is saved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from msid.arrays import Array, Indices
from msid.estimators.exhibits import Exhibit
from msid.inference.covariance import Covariance


@dataclass(frozen=True, eq=False)
class Profile:
    """The best fit at each value of one parameter."""

    name: str
    table: pd.DataFrame
    """One row a value, ascending in the index: `rise` (of the test statistic), `converged`."""
    path: pd.DataFrame
    """All parameters, on the same index."""
    level: float
    threshold: float
    """The rise at the interval's ends. The linearised rise is ((value - estimate) / error)^2."""
    lower: float
    """-inf or the bound where the interval is open, NaN where its end was not found."""
    upper: float
    notes: tuple[str, ...] = ()
    """Sentences: an open side, a bound reached, a better optimum."""
    better: dict[str, float] | None = None
    """The parameters of a better optimum that the profile came across."""


@dataclass(frozen=True, eq=False)
class Contour:
    """The exact joint region of two parameters, with all others at their best."""

    names: tuple[str, str]
    level: float
    points: Array
    """(points, 2), once around and not closed; NaN where the region is open."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Bootstrap:
    kind: str
    """One of "parametric", "residual" and "block"."""
    estimates: pd.DataFrame
    """One row for each refit that converged; parameters, then derived quantities."""
    samples: int
    """How many were drawn."""
    seed: int
    block: int | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Record:
    """A number that does not exist is None, or NaN in a table.

    An error is 0 for a fixed parameter, NaN for one on a bound or where no error can be estimated,
    and inf for a quantity that the data do not determine. A fit that could not start has tables
    with no rows.
    """

    title: str
    method: str
    """As `Problem.method`."""
    version: str
    """Of the msid that made the fit."""
    options: dict[str, Any]
    """The arguments of `fit`: start, nodes, starts, seed, control, max_iterations."""
    converged: bool
    interrupted: bool
    status: str
    iterations: int
    cost: float | None
    """What the solver minimised: the weighted sum of squares, -2 log L, or J."""

    params: pd.Series
    stderr: pd.Series
    derived: pd.Series
    derived_stderr: pd.Series
    bounds: pd.DataFrame
    """`lower` and `upper`, by parameter."""
    fixed: tuple[str, ...]
    at_bound: dict[str, str]
    """A parameter's name to "lower" or "upper"."""
    active: tuple[str, ...]
    """The names of the active constraints."""
    curved: bool
    """Whether any of them may be nonlinear in the parameters."""
    unidentified: list[str]
    """Parameters only; a derived quantity shows it by an infinite error."""
    weak_directions: pd.DataFrame
    """Weakest first: `combination` (text), `error` (its standard error, inf if undetermined)."""
    covariance: Covariance
    """Of parameters and derived quantities together."""
    robust: Covariance | None
    """Newey and West's, with `lags` lags; None if the estimator has no scores."""
    lags: int
    dof: int | None
    """The degrees of freedom of the estimated scale of the errors; None where it is known."""

    observed: pd.DataFrame
    """As in `Evidence`, like the next four."""
    fitted: pd.DataFrame
    residuals: pd.DataFrame
    standardised: pd.DataFrame
    series: Indices
    curve: pd.DataFrame | None
    """As `fitted`, with times between the rows: for the first experiments, if the rows are few."""
    fitted_stderr: pd.DataFrame | None
    """As `fitted`; see `intervals.bands`."""
    noise: pd.DataFrame | None
    """As `fitted`: the standard deviation of a new measurement."""
    nodes: pd.DataFrame | None
    nodes_stderr: pd.DataFrame | None

    observations: int
    free: int
    """The parameters that were estimated, less equality constraints: the k of AIC."""
    rss: float | None
    loglik: float | None
    aic: float | None
    bic: float | None
    common_factor: float | None
    residual_dof: int | None
    metrics: dict[str, float | None]
    """`rmse`, `relative_rmse`, and `mape` in percent."""
    figures: dict[str, float]
    checks: pd.DataFrame
    """A row a test of the residuals: `check`, `output` ("" for all), `statistic`, `p_value`,
    `passed`, and `message`, a sentence if it failed. These sentences are among the `warnings`."""
    autocorrelated: bool
    """Whether the summary should set `robust.stderr` beside the classical errors."""

    history: pd.DataFrame
    """A row an iteration, from 1: `cost`, `gap`, `step`, `radius`, `relaxation`."""
    starts: pd.DataFrame
    """A row a start, best first: `cost` (inf if it failed), `iterations`, `outcome` ("converged",
    "not converged", "dropped" early as unpromising, "failed", "grid" if it failed the grid check),
    and `optimum`, its row in `optima` or 0. One row only without a multistart."""
    optima: pd.DataFrame
    """The distinct optima, best first and numbered from 1: `cost`, `found` (by how many starts),
    then the parameters. A sentence in `notes` says how many starts were run to the end."""

    profiles: dict[str, Profile]
    contours: list[Contour]
    bootstraps: list[Bootstrap]
    exhibits: dict[str, Exhibit]
    notes: tuple[str, ...]
    warnings: list[str]
