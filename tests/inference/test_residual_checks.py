import numpy as np
import pandas as pd
import pytest
from inference.small_problems import autoregression, noise, parabola
from statsmodels.sandbox.stats.runs import runstest_1samp
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import durbin_watson, jarque_bera

import msid
from msid.inference.residuals import checks, metrics


def table(e, series=None):
    series = np.zeros(len(e), dtype=int) if series is None else series
    return checks(pd.DataFrame({"y": e}), series, 2).set_index("check")


def test_the_statistics_agree_with_statsmodels():
    e = autoregression(0.15, 0, 120)
    found, box = table(e), acorr_ljungbox(e, [10]).iloc[0]
    z, both_sides = runstest_1samp(e, cutoff=0, correction=False)
    pairs = found[["statistic", "p_value"]]
    np.testing.assert_allclose(pairs.loc["Ljung-Box autocorrelation"], box)
    np.testing.assert_allclose(pairs.loc["Jarque-Bera normality"], jarque_bera(e)[:2])
    assert found.loc["Durbin-Watson", "statistic"] == pytest.approx(durbin_watson(e))
    assert found.loc["runs", "p_value"] == pytest.approx(
        both_sides / 2 if z < 0 else 1 - both_sides / 2
    )


def test_each_fault_gets_its_sentence():
    persistent = table(autoregression(0.9, 0, 200))
    assert not persistent["passed"][:3].any() and "at lag one" in persistent["message"].iloc[0]
    heavy = table(noise(0, 200) ** 3)
    assert heavy["passed"].tolist() == [True, True, True, False]
    assert "not normal" in heavy["message"].iloc[3]


@pytest.mark.parametrize("length", [200, 4])
def test_false_alarms_are_rare(length):
    series = np.arange(200) // length
    failed = np.mean([~table(noise(seed, 200), series)["passed"] for seed in range(200)], axis=0)
    assert failed.max() <= 0.04


@pytest.mark.parametrize(("sigma", "words"), [(0.02, "too small"), (2.0, "too large"), (0.2, "")])
def test_the_common_factor_is_set_against_its_range(sigma, words):
    row = msid.fit(parabola(sigma=sigma)).checks.set_index("check").loc["common factor"]
    assert row["passed"] == (not words) and words in row["message"]


def test_relative_figures_do_not_exist_at_a_zero():
    found = metrics(pd.DataFrame([0.0, 2.0, np.nan]), pd.DataFrame([3.0, -3.0, np.nan]))
    assert found == {"rmse": 3.0, "relative_rmse": None, "mape": None}
