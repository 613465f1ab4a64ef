"""Uncovered interest parity with a drifting intercept: dollar/pound, quarterly, 1975 to 2003.

After König and Möller, Abweichungen von der Ungedeckten Zinsparität. The log exchange rate is
regressed on the interest differential and on what expectations are formed from: the last rate
(model A), relative prices (B), or both (C). The intercept is the lasting deviation from parity.

Your own table needs dates, rate (home currency for one foreign unit), i_home and i_foreign
(% a year), and the price levels p_home and p_foreign.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msid
from msid.series import varying_regression

TABLE = Path(__file__).parent / "data" / "usd_gbp_quarterly_prices.csv"
HEADINGS = {
    "rate": "usd_per_gbp",
    "i_home": "i_us",
    "i_foreign": "i_uk",
    "p_home": "cpi_us",
    "p_foreign": "rpi_uk",
}
MODELS = {
    "A": ["interest", "lagged"],
    "B": ["interest", "prices"],
    "C": ["interest", "prices", "lagged"],
}


def problem(data: Any = None, model: str = "C", per_year: int = 4) -> Any:
    """Model C: expectations from the last rate and from relative prices."""
    if model not in MODELS:
        raise msid.InputError(f"model must be A, B or C, not {model!r}.")
    table, names = _variables(data, per_year), MODELS[model]
    parity = msid.StateSpace(
        ["intercept", *names],
        outputs={"e": lambda t, x, p, z: x.intercept + sum(x[name] * z[name] for name in names)},
        state_variance=lambda t, p, z: {"intercept": p.drift},
        output_variance=lambda t, p, z: p.noise,
        inputs=names,
    )
    return msid.Likelihood(
        parity,
        msid.Data(table),
        {"drift": 1e-3, "noise": 1e-3},
        title=f"Interest parity, model {model}",
        report=lambda fit: {"Least squares against Kalman": comparison(table.dropna())},
    )


def extrapolative(data: Any = None) -> Any:
    """Model A: expectations from the last rate."""
    return problem(data, "A")


def regressive(data: Any = None) -> Any:
    """Model B: expectations from relative prices."""
    return problem(data, "B")


def comparison(table: pd.DataFrame) -> pd.DataFrame:
    """The paper's Tables 1 to 5. The last ten rows are forecast from the variances before them."""
    columns, e = {}, table["e"]
    for model, names in MODELS.items():
        for label, varying in (("OLS", []), ("Kalman", ["intercept"])):
            options: dict[str, Any] = {"intercept": True, "varying": varying}
            found = varying_regression(e, table[names], **options)
            held_out = varying_regression(e, table[names], train=e.index[-11], **options).errors
            tests, last = found.tests, found.coefficients.iloc[-1]
            column = {name: last[name] for name in names}
            column |= {f"{name} stderr": found.stderr[name].iloc[-1] for name in names}
            assert found.variances is not None
            column["100 x drift"] = 100 * found.variances["intercept"]
            column["100 x noise"] = 100 * found.variances["error"]
            column["log-likelihood"] = found.loglik
            if varying:
                column["likelihood ratio"], column["its p-value"] = tests.loc["likelihood ratio"]
                column["Durbin-Watson"] = tests["statistic"].get("Durbin-Watson")
            else:
                residuals = e - last["intercept"] - table[names] @ last[names]
                column["Durbin-Watson"] = (residuals.diff() ** 2).sum() / (residuals**2).sum()
            column["runs p-value"] = tests["pvalue"].get("runs")
            column["forecast RMSE"] = np.sqrt(np.mean(held_out.iloc[-10:] ** 2))
            column["random walk RMSE"] = np.sqrt(np.mean((e - table["lagged"]).iloc[-10:] ** 2))
            columns[f"{model} {label}"] = column
    order = list(columns["C Kalman"])
    return pd.DataFrame(columns).loc[order]


def _variables(data: Any, per_year: int) -> pd.DataFrame:
    source = msid.Data(TABLE if data is None else data)
    renamed = (HEADINGS if "usd_per_gbp" in source.table else {}) | source.columns
    renamed = {name: old for name, old in renamed.items() if name not in source.table}
    rows = msid.Data(source, columns=renamed).match(
        ["rate"], list(HEADINGS)[1:], distinct_times=True
    )[0]
    table = pd.DataFrame(np.hstack([rows.values, rows.inputs]), rows.index, list(HEADINGS))
    if not (table[["rate", "p_home", "p_foreign"]] > 0).all(axis=None):
        raise msid.InputError("The rate and the price levels must be positive in every row.")
    growth = np.log1p(table[["i_home", "i_foreign"]] / (100 * per_year))
    lagged = np.log(table["rate"]).shift()
    return table.assign(
        e=np.log(table["rate"]).where(lagged.notna()),
        interest=growth["i_home"] - growth["i_foreign"],
        prices=np.log(table["p_home"] / table["p_foreign"]),
        lagged=lagged,
    )
