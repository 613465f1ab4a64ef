"""The shipped target zone, as its users meet it."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import shared

import msid
from msid.problems import target_zone

TRUTH = {"mu": 0.5, "sigma2": 4.0, "alpha": 0.1}
BAND = (-2.25, 2.25)


def rates(rows=600, seed=0, **changes):
    return msid.simulate(target_zone.model(), TRUTH | changes, np.arange(rows) / 52, seed=seed)


@pytest.fixture(scope="module")
def fit():
    return msid.fit(target_zone.problem(rates(), band=BAND), workers=1)


def test_the_likelihood_finds_the_truth_and_reports_its_tests(fit):
    assert fit.converged and not fit.warnings
    assert np.all(np.abs(fit.params - pd.Series(TRUTH)) < 3 * fit.stderr)
    white = fit.exhibits["White's errors"]["stderr"]
    assert white.to_numpy() == pytest.approx(fit.stderr.to_numpy(), rel=0.3)
    tests = fit.exhibits["Tests"]["p-value"]
    assert tests["alpha = 0"] < 1e-4 and tests[["M-norm", "M-arch"]].min() > 0.01
    assert stats.kstest(fit.standardised["e"], "norm").pvalue > 0.01
    curve = fit.exhibits["Curve"].table
    assert curve["target zone"].iloc[[0, -1]].tolist() == pytest.approx(BAND)
    assert curve["density of the data"].iloc[:-1].mean() * np.ptp(curve.index) == pytest.approx(1)


def test_the_boundary_test_is_the_comparison_with_the_linear_model(fit):
    linear = msid.fit(target_zone.linear(rates(), band=BAND))
    assert fit.boundary_test("alpha").statistic == pytest.approx(2 * (fit.loglik - linear.loglik))
    flat = msid.fit(target_zone.problem(rates(alpha=0.0), band=BAND))
    assert flat.converged and flat.boundary_test("alpha").pvalue > 0.05


@pytest.mark.parametrize(
    "values", [TRUTH, {"mu": -3, "sigma2": 30, "alpha": 2}, TRUTH | {"alpha": 0}]
)
def test_the_series_and_kolmogorovs_equation_agree(values):
    table = rates(1000, 1, **values)
    series, solved = (
        target_zone.problem(table, band=BAND, density=way).log_densities(values).sum()
        for way in ("series", "kolmogorov")
    )
    assert solved == pytest.approx(series, abs=0.05)


def test_the_approximation_gives_nearly_the_same_estimates(fit):
    near = msid.fit(target_zone.approximate(rates(), band=BAND))
    assert np.all(np.abs(near.params - fit.params) < 0.15 * fit.stderr)


def test_moments_with_the_levels_find_the_truth():
    fit = msid.fit(target_zone.moments(rates(), band=BAND, levels=True, simulations=10))
    assert fit.converged and fit.figures["J degrees of freedom"] == 5
    assert np.all(np.abs(fit.params - pd.Series(TRUTH)) < 3 * fit.stderr)
    assert np.all(fit.stderr < [1, 1, 0.15])


def test_the_hong_kong_dollar_accounts_for_every_quote():
    quotes = msid.read_table(target_zone.TABLE)["hkd_per_usd"]
    out = int(np.sum((quotes <= 7.75) | (quotes >= 7.85)))
    dropped, widened = (target_zone.problem(outside=way) for way in ("drop", "widen"))
    for problem, rows in ((dropped, 5510 - out), (widened, 5510)):
        assert problem.warnings[0].startswith(f"{out} of 5,510 quotes")
        assert "35 lie below and 4 above" in problem.warnings[0]
        terms = problem.log_densities()
        assert terms.size == rows - 1 and np.isfinite(terms).all()


def test_quotes_and_deviations_give_one_fit():
    e = rates(200)["e"].to_numpy()
    days = pd.date_range("2001-01-03", periods=200, freq="7D")
    band = 3 * np.exp(np.array(BAND) / 100)
    quotes = pd.DataFrame({"date": days, "krone": 3 * np.exp(e / 100)})
    dated = msid.fit(target_zone.problem(quotes, band=band))
    plain = msid.fit(target_zone.problem({"e": e}, band=BAND, step=7 / 365.25))
    assert dated.params.to_numpy() == pytest.approx(plain.params.to_numpy(), rel=5e-3)


def test_the_krone_has_two_optima_and_the_fit_takes_the_better():
    table = msid.read_table(shared("data/outside/ems_daily_h10.csv"))
    days = table["date"]
    weekly = table[(days.dt.strftime("%w") == "3") & days.between("1987-01-14", "1990-10-03")]
    fit = msid.fit(target_zone.problem(weekly))
    held = [msid.fit(target_zone.problem(weekly, alpha=a)).loglik for a in (0, 0.01, 10)]
    assert held[1] < min(held[0], held[2])
    assert fit.converged and fit.loglik > max(held) - 1e-4


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (None, {"band": (7.85, 7.75)}, "the lower one first"),
        (None, {"band": "narrow"}, "two numbers"),
        (None, {"band": (1, 2)}, "0 of the 5510 quotes"),
        (None, {"outside": "clip"}, "'drop' or 'widen'"),
        (None, {"margin": 0}, "share of the band"),
        (None, {"density": "exact"}, "density must be one of"),
        (None, {"column": "hkd"}, "hkd_per_usd"),
        ({"t": range(30), "a": range(30), "b": range(30)}, {}, "which column"),
        ({"t": range(30), "a": range(30)}, {}, "Give the band of 'a'"),
        ({"t": range(30), "a": [1.5] * 30}, {"band": (1, 2)}, "never change"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(msid.InputError, match=message):
        target_zone.problem(data, **options)


def test_the_command_takes_a_file_its_column_and_its_band(tmp_path):
    table = 3 * np.exp(rates(150) / 100)
    table.rename(columns={"e": "krone"}).assign(other=1.0).to_csv(file := tmp_path / "rates.csv")
    low, high = 3 * np.exp(np.array(BAND) / 100)
    command = [sys.executable, "-m", "msid", "fit", "target_zone:linear", "--json", "--data", file]
    options = ["--column", "e=krone", "--set", f"band={low},{high}", "--set", "outside=widen"]
    printed = subprocess.run(command + options, capture_output=True, text=True, check=True).stdout
    direct = msid.fit(target_zone.linear(rates(150), band=BAND))
    assert json.loads(printed)["params"] == pytest.approx(direct.params.to_dict(), rel=1e-5)
