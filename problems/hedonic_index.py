"""A hedonic house price index from simulated sales, a different number in each quarter.

After chapter 13 of Applied Quantitative Finance. A log price is a common component, here an AR(2),
plus constant coefficients times the house's characteristics, plus noise.

Your own table needs one row a sale: the date of its period, log_price, log_lot, log_floor and age.
"""

from typing import Any

import numpy as np
import pandas as pd

import msid

TRAITS = ["log_lot", "log_floor", "age"]


def problem(data: Any = None) -> Any:
    model = msid.StateSpace(
        ["index", "previous", "constant", *TRAITS],
        lambda t, x, p, z: {"index": p.phi1 * x.index + p.phi2 * x.previous, "previous": x.index},
        {"log_price": lambda t, x, p, z: x.index + x.constant + sum(x[n] * z[n] for n in TRAITS)},
        state_variance=lambda t, p, z: {"index": p.shock},
        output_variance=lambda t, p, z: p.noise,
        initial={"index": "stationary", "previous": "stationary"},
        inputs=TRAITS,
    )
    return msid.Likelihood(
        model,
        msid.Data(sales() if data is None else data),
        {"phi1": 0.3, "phi2": 0.0, "shock": 0.01, "noise": 0.1},
        title="Hedonic price index",
        report=_report,
    )


def sales(seed: int = 0) -> pd.DataFrame:
    """Eighty quarters, with the chapter's hedonic coefficients. `truth` is the common component."""
    rng, common = np.random.default_rng(seed), np.zeros(280)
    for t in range(2, common.size):
        common[t] = 1.2 * common[t - 1] - 0.3 * common[t - 2] + 0.04 * rng.standard_normal()
    quarter = np.repeat(np.arange(80), rng.poisson(rng.gamma(2.0, 8.0, 80)))
    count = quarter.size
    table = pd.DataFrame(
        {
            "date": pd.date_range("1980-01-01", periods=80, freq="QS")[quarter],
            "log_lot": rng.normal(6.4, 0.4, count),
            "log_floor": rng.normal(4.9, 0.3, count),
            "age": rng.integers(0, 90, count),
            "truth": common[-80:][quarter],
        }
    )
    mean = 8.7 + table["truth"] + table[TRAITS] @ [0.2664, 0.4690, -0.0061]
    return table.assign(log_price=mean + rng.normal(0, 0.15, count))


def _report(fit: Any) -> dict[str, Any]:
    band = fit.states(level=0.9)["index"][["mean", "lower", "upper"]]
    index = (100 * np.exp(band)).rename(columns={"mean": "index"})
    chart = msid.Chart(index, ylabel="long-run level = 100", bands=[("lower", "upper")])
    return {"Price index with its 90 % band": chart}
