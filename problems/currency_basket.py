"""A currency basket with drifting weights: the Singapore dollar, daily, from 2018.

After Mercurio, Locally time homogeneous time series modeling. In a numeraire, a managed currency is
worth some amount of each currency of its basket, and the central bank changes those amounts unseen.

Your own table needs dates and a column for each currency, in units for one of `base`.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msid
from msid.series import varying_regression

TABLE = Path(__file__).parent / "data" / "ecb_basket_daily.csv"


def problem(
    data: Any = None, home: str = "SGD", basket: str = "USD,EUR,JPY", base: str = "EUR"
) -> Any:
    """The Singapore dollar. The first currency of `basket` is the numeraire."""
    names = basket.split(",") if isinstance(basket, str) else list(basket)
    source = msid.Data(TABLE, first="2018") if data is None else msid.Data(data)
    quoted = [name for name in [home, *names] if name != base]
    rows = source.match(quoted, distinct_times=True)[0]
    table = pd.DataFrame(rows.values, rows.index, quoted)
    for name in table.columns[~(table.min() > 0)]:
        raise msid.InputError(f"The table needs a column {name!r} of positive exchange rates.")
    rates = table.dropna().assign(**{base: 1.0})
    worth = rates.rdiv(rates[names[0]], axis=0)  # of one unit, in the numeraire
    y, X = worth[home].rename("value"), worth[names]
    sizes = X.iloc[0].to_dict()

    # Variances are relative to the first day's value, so that they do not depend on the units.
    model = msid.StateSpace(
        names,
        outputs={"value": lambda t, x, p, z: sum(x[n] * z[f"{n}_value"] for n in names)},
        state_variance=lambda t, p, z: [
            p[f"drift_{n}"] * (y.iloc[0] / sizes[n]) ** 2 for n in names
        ],
        output_variance=lambda t, p, z: p.noise * y.iloc[0] ** 2,
        inputs=[f"{name}_value" for name in names],
    )
    return msid.Likelihood(
        model,
        msid.Data(pd.concat([table.dropna(), y, X.add_suffix("_value")], axis=1)),
        {"noise": 1e-6} | {f"drift_{name}": 1e-6 for name in names},
        title=f"{home} as a basket of {', '.join(names)}",
        report=lambda fit: _report(y, X),
    )


def rouble(data: Any = None) -> Any:
    """The rouble against the dollar and the euro, 2005-04 to 2008-07."""
    own = msid.Data(TABLE, first="2005-04", last="2008-07")
    return problem(own if data is None else data, "RUB", "USD,EUR")


def _report(y: pd.Series, X: pd.DataFrame) -> dict[str, Any]:
    """The first half chooses the constants and variances, and the second judges the forecasts."""
    half = len(y) // 2
    found = {
        method: varying_regression(y, X, method, train=y.index[half - 1])
        for method in ("kalman", "adaptive", "window")
    } | {"recursive": varying_regression(y, X, "recursive")}
    errors = {method: result.errors for method, result in found.items()} | {"random walk": y.diff()}
    relative = 100 * pd.DataFrame(errors).div(y, axis=0).iloc[half:]
    accuracy = {"RMSE %": np.sqrt((relative**2).mean()), "MAPE %": relative.abs().mean()}
    shares = (found["kalman"].coefficients * X).div(y, axis=0)
    intervals = found["adaptive"].intervals
    assert intervals is not None
    return {
        "One-day forecasts in the second half, cross rates known": pd.DataFrame(accuracy),
        "Shares of the basket": msid.Chart(shares, ylabel="share of the value"),
        "Interval of homogeneity": msid.Chart(intervals[["length"]], ylabel="days"),
    }
