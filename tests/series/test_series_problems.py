import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import shared

import msid
from msid.problems import currency_basket, hedonic_index, interest_parity, pairs_trading


def test_interest_parity_sets_least_squares_beside_the_filter():
    fit = msid.fit(interest_parity.problem())
    table = fit.exhibits["Least squares against Kalman"]
    assert fit.converged and fit.loglik == pytest.approx(table.loc["log-likelihood", "C Kalman"])
    rows = fit.problem.experiments[0]
    peer = sm.OLS(rows.values[:, 0], sm.add_constant(rows.inputs)).fit()
    assert np.allclose(table["C OLS"][["interest", "prices", "lagged"]], peer.params[1:])
    assert table.loc["Durbin-Watson", "C OLS"] == pytest.approx(sm.stats.durbin_watson(peer.resid))
    assert table.loc["likelihood ratio", "C Kalman"] == pytest.approx(
        fit.boundary_test("drift").statistic, abs=1e-3
    )


def test_the_mark_has_the_papers_boundary_in_model_b():
    table = msid.read_table(shared("data/outside/dem_chf_yields_cpi_monthly.csv"))
    headings = ["dem_per_usd", "y10_de", "y10_us", "cpi_de", "cpi_us"]
    data = msid.Data(
        table[table["date"].dt.month % 3 == 0],
        columns=dict(zip(interest_parity.HEADINGS, headings, strict=True)),
        first="1973-12",
        last="1987-06",
    )
    fit = msid.fit(interest_parity.regressive(data))
    assert fit.params["noise"] == 0
    assert 100 * fit.params["drift"] == pytest.approx(0.288, rel=0.15)


def test_a_simulated_basket_is_recovered():
    rng, n = np.random.default_rng(0), 400
    usd, jpy = np.exp(0.01 * rng.normal(size=(2, n)).cumsum(axis=1)) * [[1.1], [130]]
    euros = 0.3 + 0.05 * np.arange(n) / n
    value = 0.5 + euros * usd + 10 * usd / jpy + 2e-4 * rng.normal(size=n)
    table = {"date": pd.bdate_range("2020", periods=n), "USD": usd, "JPY": jpy, "SGD": usd / value}
    fit = msid.fit(currency_basket.problem(table))
    amounts = fit.states()["EUR"]
    assert (
        fit.converged and np.mean(abs(amounts["mean"] - euros) < 3 * amounts["stderr"] + 0.03) > 0.9
    )
    errors = fit.exhibits["One-day forecasts in the second half, cross rates known"]["RMSE %"]
    assert errors["kalman"] < errors["recursive"] and errors["kalman"] < errors["random walk"]


def test_the_hedonic_index_recovers_its_simulation():
    sales = hedonic_index.sales()
    fit = msid.fit(hedonic_index.problem(sales))
    assert fit.converged
    assert (abs(fit.params - [1.2, -0.3, 0.04**2, 0.15**2]) < 3 * fit.stderr).all()
    traits = fit.exhibits["Constant states"].loc[hedonic_index.TRAITS]
    assert (abs(traits["estimate"] - [0.2664, 0.4690, -0.0061]) < 3 * traits["stderr"]).all()
    truth, index = sales.groupby("date")["truth"].first(), fit.states()["index"]
    assert np.mean(truth.between(index["lower"], index["upper"])) > 0.85


def test_the_trading_rule_on_a_case_worked_out():
    prices = pd.DataFrame({"first": [10, 10, 8, 9, 12, 11.0], "second": 10.0})
    # Long at 8 against 0.8 shares; short at 12 against 1.2; closed at 11.
    assert pairs_trading.trade(prices, 2, 0.0).to_dict() == pytest.approx({2: 0, 4: 4, 5: 1})
    assert pairs_trading.trade(prices, 2, 0.01).sum() == pytest.approx(5 - 0.01 * (16 + 44 + 23))


def test_the_simulated_pair_has_negative_persistence():
    fit = msid.fit(pairs_trading.problem(pairs_trading.shares(1001)))
    memory = fit.exhibits["Hurst exponents"]
    assert fit.converged and memory.loc["spread", "lower"] < 0.33 < memory.loc["spread", "upper"]
    assert memory.loc["spread", "p-value"] < 0.05
