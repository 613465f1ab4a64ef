import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from msid import InputError
from msid.series import varying_regression

METHODS = ["kalman", "adaptive", "window", "recursive"]
BEFORE, LARGE, MEDIUM = [1, 0.006, 0.025], [0.85, 0.0015, 0.04], [0.99, 0.004, 0.028]


def jumping(seed, after=LARGE, n=300):
    """A model of Mercurio's Table 15.1."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2)).cumsum(axis=0)])
    truth = np.where(np.arange(n)[:, None] < n // 2, BEFORE, after)
    return (X * truth).sum(axis=1) + 0.01 * rng.normal(size=n), X


@given(st.integers(0, 1000), st.integers(5, 60), st.sampled_from(METHODS[1:]))
def test_each_estimate_is_least_squares_on_its_interval(seed, length, method):
    y, X = jumping(seed, n=120)
    options = {"window": {"window": length}, "adaptive": {"step": length}}.get(method, {})
    result = varying_regression(y, X, method, **options)
    for t in (10, 61, 119):
        start, rows = result.intervals.iloc[t].astype(int)
        peer = sm.OLS(y[start : t + 1], X[start : t + 1]).fit()
        assert rows == t + 1 - start
        assert method == "adaptive" or rows == min(t + 1, options.get("window", 120))
        assert np.allclose(result.coefficients.iloc[t], peer.params, rtol=1e-7, atol=1e-10)
        assert np.allclose(result.stderr.iloc[t], peer.bse, rtol=1e-6)
    assert result.forecasts[62] == pytest.approx(X[62] @ result.coefficients.iloc[61])


@given(st.integers(0, 1000), st.floats(0.2, 3), st.floats(0.5, 4))
def test_the_adaptive_search_is_the_plain_rule(seed, lam, mu):
    y, X = jumping(seed, MEDIUM, n=140)

    def ols(first, stop):
        inverse = np.linalg.pinv(X[first:stop])
        theta = inverse @ y[first:stop]
        sigma = np.linalg.norm(y[first:stop] - X[first:stop] @ theta) / np.sqrt(stop - first - 3)
        return theta, np.linalg.norm(inverse, axis=1), sigma

    found = varying_regression(y, X, "adaptive", step=10, lam=lam, mu=mu).intervals["length"]
    for stop in (70, 100, 140):
        cuts = [stop - 10 * k for k in (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14) if 10 * k <= stop]
        accepted = cuts[0]
        for k, cut in enumerate(cuts[1:], 1):
            (theta, w, _), sigma = ols(cut, stop), ols(accepted, stop)[2]
            parts = [ols(*ends) for inner in cuts[:k] for ends in ((inner, stop), (cut, inner))]
            if any(np.any(abs(theta - b) > sigma * (mu * w + lam * v)) for b, v, _ in parts):
                break
            accepted = cut
        assert found[stop - 1] == stop - accepted


@pytest.mark.parametrize("after", [LARGE, MEDIUM])
def test_the_adaptive_estimator_finds_the_jump(after):
    results = [varying_regression(*jumping(seed, after), "adaptive") for seed in range(30)]
    lengths = np.median([result.intervals["length"] for result in results], axis=0)
    assert lengths[149] == 150 and lengths[185] <= 60 and lengths[299] == 150
    last = np.median([result.coefficients.iloc[-1] for result in results], axis=0)
    assert np.all(np.abs(last - after) < 0.2 * np.abs(np.subtract(after, BEFORE)))


def test_kalman_with_a_drifting_intercept_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = np.cumsum(0.3 * rng.normal(size=200)) + 2 * x + rng.normal(size=200)
    y[50:53] = np.nan
    ours = varying_regression(y, x, intercept=True, varying="intercept")
    model = sm.tsa.UnobservedComponents(
        y, "llevel", exog=x, mle_regression=False, use_exact_diffuse=True
    )
    peer = model.smooth(ours.variances.to_numpy()[:2])
    assert ours.loglik == pytest.approx(peer.llf_obs[2:].sum(), abs=1e-8)
    assert np.abs(model.score(peer.params)).max() < 0.02
    assert np.allclose(ours.coefficients, peer.smoothed_state.T, atol=1e-8)
    assert np.allclose(ours.forecasts[2:], peer.forecasts[0, 2:], atol=1e-8)
    assert ours.tests.loc["likelihood ratio", "pvalue"] < 1e-6
    assert abs(ours.tests.loc["Durbin-Watson", "statistic"] - 2) < 0.3


def test_kalman_without_drift_is_least_squares_even_on_nearly_collinear_rows():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(400), 1e6 * (1 + 1e-3 * rng.normal(size=(400, 2)).cumsum(axis=0))])
    y = X @ [1e-7, 1e-13, 2e-13] + 1e-11 * rng.normal(size=400)
    ours, peer = varying_regression(y, X, varying=[]), sm.OLS(y, X / [1, 1e6, 1e6]).fit()
    assert np.allclose(ours.coefficients * [1, 1e6, 1e6] / peer.params, 1, atol=1e-7)
    assert np.allclose(ours.stderr * [1, 1e6, 1e6] / peer.bse, 1, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_no_one_step_forecast_sees_the_future(method):
    y, X = jumping(0, n=160)
    options = {} if method == "recursive" else {"train": 99}
    honest = varying_regression(y, X, method, **options)
    y[120:], X[121:, 1] = 1e3 * np.sin(np.arange(40)), -5
    spoilt = varying_regression(y, X, method, **options)
    assert np.allclose(honest.forecasts[9:121], spoilt.forecasts[9:121], rtol=1e-9)
    assert abs(honest.forecasts[122] - spoilt.forecasts[122]) > 0.01


@pytest.mark.parametrize("method", METHODS)
def test_results_lie_on_the_dates_and_skip_missing_rows(method):
    y, X = jumping(1, n=80)
    dates = pd.period_range("2000-01", periods=80, freq="M")
    y[[0, 40]], X[50, 1] = np.nan, np.nan
    X = pd.DataFrame(X, dates, ["one", "$a$", "b"])
    result = varying_regression(list(y), X, method)
    assert result.coefficients.index.equals(dates) and result.forecasts.index.equals(dates)
    assert result.coefficients[10:].notna().all(axis=None)
    assert np.isfinite(result.forecasts.iloc[40]) and np.isnan(result.forecasts.iloc[50])
    assert np.allclose(result.filtered.iloc[40], result.filtered.iloc[39])
    assert method in result.summary() and len(result.plot()) == 3


Y, REGRESSORS = jumping(0, n=40)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("y", "X", "message"),
    [
        (Y[:6], REGRESSORS[:6], "too short"),
        (np.ones(40), REGRESSORS, "y is constant"),
        (Y, np.column_stack([REGRESSORS, REGRESSORS[:, 1] - 3]), "'x0', 'x1', 'x3' are collinear"),
        (Y, REGRESSORS * [1, 0, 1], "'x1' is constant at zero"),
        (Y[1:], REGRESSORS, "39 rows and X has 40"),
        (pd.Series(Y, range(1, 41)), pd.DataFrame(REGRESSORS), "different row labels"),
    ],
)
def test_bad_data_are_named(y, X, message, method):
    with pytest.raises(InputError, match=message):
        varying_regression(y, X, method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kalmann"}, "Did you mean 'kalman'"),
        ({"window": 10}, "belongs to the method 'window'"),
        ({"method": "window", "window": 2}, "at least 3"),
        ({"method": "window", "window": 99}, "too short"),
        ({"method": "adaptive", "lam": -1}, "lam must"),
        ({"varying": "x9"}, "not a regressor"),
        ({"train": 3}, "too short"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        varying_regression(Y, REGRESSORS, **options)
