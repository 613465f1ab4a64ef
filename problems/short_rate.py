"""The US Treasury bill rate with volatility sigma r^gamma, by maximum likelihood.

dr = kappa (mu - r) dt + sigma r^gamma dW, with the rate in percent and time in years. The data are
monthly averages. Averaging smooths a series, so sigma comes out low and the residuals are
autocorrelated; prefer the robust errors.
"""

from pathlib import Path
from typing import Any

import msid

FILE = Path(__file__).parent / "data" / "fred_monthly.csv"


def problem(data: Any = None) -> msid.Likelihood:
    """The three-month bill, with gamma free."""
    return _short_rate("volatility sigma r^gamma", msid.Parameter(0.5, 0, 3), data)


def cir(data: Any = None) -> msid.Likelihood:
    """The square-root process: gamma = 1/2."""
    return _short_rate("square-root process", msid.Parameter(0.5, fixed=True), data)


def ten_years(data: Any = None) -> msid.Likelihood:
    """The ten-year yield, with gamma free."""
    return _short_rate("ten-year yield", msid.Parameter(0.5, 0, 3), data, "gs10")


def _short_rate(
    title: str, gamma: msid.Parameter, data: Any, series: str = "tb3ms"
) -> msid.Likelihood:
    model = msid.SDE(
        states={"rate": (0, None)},
        drift=lambda t, x, p, z: p.kappa * (p.mu - x.rate),
        diffusion=lambda t, x, p, z: p.sigma * x.rate**p.gamma,
    )
    table = msid.Data(FILE if data is None else data, time="date", unit="year")
    if series in table.table and "rate" not in {*table.table, *table.columns}:
        table = msid.Data(table, columns={"rate": series})
    unknowns: dict[str, Any] = {
        "kappa": 0.2,
        "mu": 5.0,
        "sigma": msid.Parameter(1.0, lower=0, scale="log"),
        "gamma": gamma,
    }
    return msid.Likelihood(model, table, unknowns, title=f"Short rate, {title}")
