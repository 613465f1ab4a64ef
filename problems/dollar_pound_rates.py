"""The dollar/pound rate and the interest differential as a joint diffusion, by likelihood.

Jäger and Kostina ("An inverse problem for a nonlinear stochastic differential equation modeling
price dynamics") take the interest rates as given. Here their difference, US less UK in percent, is
a second state that reverts to a mean. Time is in months. The cubic drift is written by its
coefficients about a round average rate, since the data need not give it three real roots.
"""

from pathlib import Path
from typing import Any

import pandas as pd

import msid

FILE = Path(__file__).parent / "data" / "usd_gbp_monthly_bankrate.csv"
CENTRE = 1.65


def problem(data: Any = None) -> msid.Likelihood:
    """Cubic drift, shifted by the differential."""
    return _joint("cubic drift", 3, data)


def linear(data: Any = None) -> msid.Likelihood:
    """Linear drift, shifted by the differential."""
    return _joint("linear drift", 1, data)


def _joint(title: str, degree: int, data: Any) -> msid.Likelihood:
    def drift(t: Any, x: Any, p: Any, z: Any) -> list[Any]:
        own = sum(p[f"a{k}"] * (x.usd_per_gbp - CENTRE) ** k for k in range(1, degree + 1))
        return [p.a0 + own + p.b * x.differential, p.kappa * (p.mean - x.differential)]

    model = msid.SDE(
        states={"usd_per_gbp": (0, None), "differential": (None, None)},
        drift=drift,
        diffusion=lambda t, x, p, z: [p.sigma * x.usd_per_gbp, p.sigma_i],
        correlation=lambda p: [[1, p.rho], [p.rho, 1]],
    )
    unknowns: dict[str, Any] = {
        **{f"a{k}": -0.01 * (k % 2) for k in range(degree + 1)},
        **{"b": 0.0, "kappa": 0.1, "mean": 0.0},
        "sigma": msid.Parameter(0.05, lower=0, scale="log"),
        "sigma_i": msid.Parameter(1.0, lower=0, scale="log"),
        "rho": msid.Parameter(0.0, -0.999, 0.999),
    }
    title = f"Dollar/pound rate and interest differential, {title}"
    return msid.Likelihood(model, _with_differential(data), unknowns, title=title)


def _with_differential(data: Any) -> msid.Data:
    given = msid.Data(FILE if data is None else data, time="date", unit="month")
    if "differential" in given.columns or "differential" in given.table:
        return given
    headings = [given.columns.get(name, name) for name in ("i_us", "i_uk")]
    if not all(heading in given.table for heading in headings):
        raise msid.InputError(
            "The data need a column 'differential', or both 'i_us' and 'i_uk'. The columns are: "
            f"{', '.join(map(str, given.table.columns))}."
        )
    given.match(["i_us", "i_uk"])  # names any cell that is no number
    us, uk = (pd.to_numeric(given.table[heading], errors="coerce") for heading in headings)
    names = ("time", "step", "unit", "t0", "group", "first", "last", "name")
    columns = {name: old for name, old in given.columns.items() if name not in ("i_us", "i_uk")}
    table = given.table.assign(differential=us - uk)
    return msid.Data(table, columns=columns, **{name: getattr(given, name) for name in names})
