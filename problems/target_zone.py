"""Krugman's target zone for the Hong Kong dollar, or any currency band, by maximum likelihood.

The model, its estimators and its tests follow de Jong, "A Univariate Analysis of EMS Exchange
Rates Using a Target Zone Model". The rate `e` is in percent from the middle of the band and, with
dates, time is in years: `mu` and `sigma2` are the fundamental's drift and variance, and `alpha` is
the weight of the expected depreciation.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

import msid
from msid.problems._krugman import Zone  # type: ignore[import-not-found]
from msid.problems._quotes import Quotes, prepare  # type: ignore[import-not-found]

TABLE = Path(__file__).parent / "data" / "hkd_usd_daily.csv"
DENSITIES = {"series": Zone.log_series, "approximate": Zone.log_approximate, "kolmogorov": None}


def model(band: tuple[float, float] = (-2.25, 2.25), density: str = "series") -> msid.SDE:
    """The fundamental `f` and the rate `e` in this band; paths start from the stationary law."""
    if density not in list(DENSITIES):
        raise msid.InputError(f"density must be one of {', '.join(DENSITIES)}, not {density!r}.")
    formula = DENSITIES[density]
    return msid.SDE(
        states={"f": (lambda p: Zone(p, *band).lower, lambda p: Zone(p, *band).upper)},
        drift=lambda t, x, p, z: p.mu,
        diffusion=lambda t, x, p, z: ca.sqrt(p.sigma2),
        initial=lambda x, p: ca.exp(Zone(p, *band).log_stationary(x.f)),
        outputs={"e": lambda t, x, p, z: Zone(p, *band).rate(x.f)},
        log_density=formula and (lambda t, dt, a, b, p, z: formula(Zone(p, *band), dt, a.f, b.f)),
    )


def problem(
    data: Any = None,
    *,
    column: str | None = None,
    band: tuple[float, float] | None = None,
    outside: str = "drop",
    margin: float = 0.01,
    step: float | None = None,
    density: str = "series",
    alpha: float | None = None,
) -> msid.Likelihood:
    """Maximum likelihood.

    Args:
        data: Dates or times, and quotes.
        column: The heading of the quotes, if there is any doubt.
        band: Its lower and upper edge, in the units of the quotes.
        outside: Whether to "drop" the quotes on or beyond an edge, or to "widen" the band.
        margin: How far beyond the last quote a widened edge lies, as a share of the band.
        step: The time between rows, in place of their dates.
        density: The exact "series", the paper's "approximate" one, or "kolmogorov"'s equation.
        alpha: Holds alpha at this value.
    """
    quotes = prepare(TABLE if data is None else data, column, band, outside, margin, step)
    zone, starts = model(quotes.band, density), 2 if alpha is None else 1
    return msid.Likelihood(zone, quotes.data, starts=starts, **_shared(quotes, alpha))


def approximate(data: Any = None, **options: Any) -> msid.Likelihood:
    """With the paper's approximation of the density."""
    return problem(data, **_known({"density": "approximate"} | options))


def linear(data: Any = None, **options: Any) -> msid.Likelihood:
    """With alpha = 0: the band has no effect until the rate reaches it."""
    return problem(data, **_known({"alpha": 0.0} | options))


def moments(
    data: Any = None,
    *,
    column: str | None = None,
    band: tuple[float, float] | None = None,
    outside: str = "drop",
    margin: float = 0.01,
    step: float | None = None,
    levels: bool = False,
    alpha: float | None = None,
    simulations: int = 50,
    weights: str = "simulated",
    lags: int | None = None,
    seed: int = 0,
) -> msid.Moments:
    """By the paper's five simulated moments; levels=True adds three that determine more."""
    quotes = prepare(TABLE if data is None else data, column, band, outside, margin, step)
    return msid.Moments(
        model(quotes.band),
        quotes.data,
        moments=[_five, _levels(quotes.band)] if levels else _five,
        simulations=simulations,
        weights=weights,
        lags=lags,
        start="first",
        seed=seed,
        **_shared(quotes, alpha),
    )


def _five(y: Any) -> dict[str, Any]:
    change = np.diff(y.e)
    d = change - change.mean()
    return {
        "mean of change": change,
        "variance": d * d,
        "third moment": d * d * d,
        "autocovariance 1": d[1:] * d[:-1],
        "autocovariance 2": d[2:] * d[:-2],
    }


def _levels(band: tuple[float, float]) -> Callable[[Any], dict[str, Any]]:
    def terms(y: Any) -> dict[str, Any]:
        place = (2 * y.e - band[0] - band[1]) / (band[1] - band[0])
        edge = (((place[1:] + place[:-1]) / 2) ** 2) ** 2
        return {
            "level": place,
            "squared level": place**2,
            "variance at edges": np.diff(y.e) ** 2 * edge,
        }

    return terms


def m_norm(y: Any) -> dict[str, Any]:
    """The moments of the M-norm test, for `fit.moment_test`."""
    d = np.diff(y.e) - np.diff(y.e).mean()
    return {"third moment": d * d * d, "fourth moment": (d * d) ** 2}


def m_arch(y: Any) -> dict[str, Any]:
    """The moments of the M-arch test."""
    s = np.diff(y.e) ** 2 - np.mean(np.diff(y.e) ** 2)
    return {"squares at lag 1": s[1:] * s[:-1], "squares at lag 2": s[2:] * s[:-2]}


def _known(options: dict[str, Any]) -> dict[str, Any]:
    known = problem.__kwdefaults__ or {}
    for name in options.keys() - known.keys():
        raise msid.InputError(
            f"There is no setting {name!r}. The settings are: {', '.join(known)}."
        )
    return options


def _shared(quotes: Quotes, alpha: float | None) -> dict[str, Any]:
    """The start bends the curve over an eighth of the band at each edge.

    A straight line is nearly always a local optimum too, so further starts lie close to it.
    """
    (low, high), variance = quotes.band, quotes.variance
    drift, bent = variance / (high - low), 2 * ((high - low) / 8) ** 2 / variance
    free = msid.Parameter(bent, 0, 1e3 * bent, search=(0, bent / 100))
    return {
        "parameters": {
            "mu": msid.Parameter(0.0, search=(-drift, drift)),
            "sigma2": msid.Parameter(variance, 0, scale="log", search=(variance, 1.5 * variance)),
            "alpha": free if alpha is None else msid.Parameter(alpha, 0, fixed=True),
        },
        "derived": {
            "f_lower": lambda p: Zone(p, low, high).lower,
            "f_upper": lambda p: Zone(p, low, high).upper,
        },
        "report": lambda fit: _report(fit, quotes),
        "warnings": [quotes.account] if quotes.crossed else [],
        "title": "Krugman's target zone",
    }


def _report(fit: msid.Fit, quotes: Quotes) -> dict[str, Any]:
    found: dict[str, Any] = {"Curve": _curve(fit, quotes.band), "Band": quotes.account}
    if fit.params["alpha"] >= fit.record.bounds.loc["alpha", "upper"] * (1 - 1e-9):
        found["Alpha"] = (
            "The fit still improves as alpha and sigma2 grow together, so the data put no upper "
            "limit on either: the values shown only mark where the search stops. The curve and "
            "the tests hardly change beyond it."
        )
    if fit.loglik is not None:
        white = fit.robust_stderr(lags=0)[fit.params.index]
        found["White's errors"] = pd.DataFrame({"estimate": fit.params, "stderr": white})
    if fit.converged:
        tests = {"M-norm": fit.moment_test(m_norm), "M-arch": fit.moment_test(m_arch)}
        if fit.stderr["alpha"] != 0:
            tests = {"alpha = 0": fit.boundary_test("alpha")} | tests
        rows = {name: (test.statistic, test.law, test.pvalue) for name, test in tests.items()}
        if notes := [note for test in tests.values() for note in test.notes]:
            found["On the tests"] = " ".join(notes)
        found["Tests"] = pd.DataFrame(rows.values(), list(rows), ["statistic", "law", "p-value"])
    return found


def _curve(fit: msid.Fit, band: tuple[float, float]) -> msid.Chart:
    """The rate against the fundamental, over the density of the data's fundamentals."""
    zone = Zone(SimpleNamespace(**fit.params.to_dict()), *band)
    f = np.linspace(float(zone.lower), float(zone.upper), 401)
    e = zone.rate(ca.DM(f)).full().ravel()
    counts, _ = np.histogram(np.interp(fit.observed["e"], e, f), f[::10], density=True)
    table = {
        "target zone": e,
        "free float": np.where(
            (f + zone.shift >= band[0]) & (f + zone.shift <= band[1]), f + zone.shift, np.nan
        ),
        "density of the data": np.append(np.repeat(counts, 10), counts[-1]),
    }
    frame = pd.DataFrame(table, pd.Index(f, name="fundamental"))
    return msid.Chart(frame, ylabel="rate, % from the middle", behind=["density of the data"])
