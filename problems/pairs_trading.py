"""Pairs trading on a simulated spread with negative persistence.

After Blaskowitz and Schmidt, Long Memory Effects Trading Strategy. The fit splits the log spread of
two prices into a random walk and a part that reverts; the report has the Hurst exponents and the
cash flows of the chapter's rule.

Your own table needs dates and the two prices, first and second.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msid
from msid.series import fractional_noise, hurst


def problem(data: Any = None) -> Any:
    """Two shares whose log spread is fractional Brownian motion with H = 0.33."""
    rows = msid.Data(shares() if data is None else data).match(
        ["first", "second"], distinct_times=True
    )[0]
    prices = pd.DataFrame(rows.values, rows.index, ["first", "second"])
    for name in prices.columns[~(prices.min() > 0)]:
        raise msid.InputError(f"The table needs a column {name!r} of positive prices.")
    prices = prices.dropna().assign(spread=np.log(prices["first"] / prices["second"]))
    model = msid.StateSpace(
        ["lasting", "passing"],
        lambda t, x, p, z: {"passing": p.phi * x.passing},
        {"spread": lambda t, x, p, z: x.lasting + x.passing},
        state_variance=lambda t, p, z: [p.lasting, p.passing],
        initial={"passing": "stationary"},
    )
    start = prices["spread"].diff().var() / 2
    parameters = {"phi": msid.Parameter(0.5, -0.999, 0.999), "lasting": start, "passing": start}
    return msid.Likelihood(
        model,
        msid.Data(prices),
        parameters,
        title="Pairs trading",
        report=lambda fit: _report(prices),
    )


def krone(data: Any = None) -> Any:
    """A real pair: the dollar prices of the euro and of the Danish krone, which is pegged to it."""
    if data is not None:
        return problem(data)
    rates = msid.read_table(Path(__file__).parent / "data" / "ecb_basket_daily.csv")
    return problem(rates.assign(first=rates["USD"], second=rates["USD"] / rates["DKK"]))


def shares(days: int = 7290, exponent: float = 0.33, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    common = np.cumsum(rng.normal(0, 0.012, days))
    spread = 0.012 * np.cumsum(fractional_noise(days, exponent, rng))
    prices = {"first": 20 * np.exp(common + spread / 2), "second": 20 * np.exp(common - spread / 2)}
    return pd.DataFrame(prices, pd.bdate_range("1973-01-01", periods=days, name="date"))


def trade(prices: pd.DataFrame, days: int, cost: float) -> pd.Series:
    """The net cash flow at each trade, the last of which closes the position.

    At a new low of the spread over `days` days, buy one `first` and sell as much of `second`; at a
    new high, the reverse. `cost` is a share of all that is bought or sold.
    """
    spread = np.log(prices["first"] / prices["second"])
    past = spread.shift().rolling(days)
    signal = (spread < past.min()).astype(float) - (spread > past.max())
    side = signal.where(signal != 0).ffill().fillna(0.0)
    side.iloc[-1] = 0.0
    at = prices.loc[side != side.shift(fill_value=0.0), ["first", "second"]]
    held = pd.DataFrame({"first": 1.0, "second": -at["first"] / at["second"]})
    held = held.mul(side[at.index], axis=0)
    bought = (held - held.shift(fill_value=0.0)) * at
    return -bought.sum(axis=1) - cost * bought.abs().sum(axis=1)


def _report(prices: pd.DataFrame) -> dict[str, Any]:
    paths = np.log(prices[["first", "second"]]).assign(spread=prices["spread"])
    found = {name: hurst(path, levels=True) for name, path in paths.items()}
    memory = [(h.classical, h.estimate, *h.interval, h.pvalue) for h in found.values()]
    windows = (50, 100, 150)
    flows = pd.DataFrame(
        {
            f"cost {100 * c:g} %": [trade(prices, m, c).sum() for m in windows]
            for c in (0, 0.005, 0.01)
        },
        pd.Index(windows, name="days"),
    ).assign(trades=[len(trade(prices, m, 0.0)) for m in windows])
    earned = {f"{m} days": trade(prices, m, 0.005).cumsum() for m in windows}
    return {
        "Hurst exponents": pd.DataFrame(
            memory, list(found), ["slope", "H", "lower", "upper", "p-value"]
        ),
        "Total net cash flow": flows,
        "Cash flow at a cost of 0.5 %": msid.Chart(
            pd.DataFrame(earned).reindex(prices.index).ffill().fillna(0.0), ylabel="cumulated"
        ),
    }
