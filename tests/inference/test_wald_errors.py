import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from inference.small_problems import DESIGN, T, Y, autoregression, curve, decay, noise, parabola
from scipy import stats

import msid

OLS = sm.OLS(Y, DESIGN).fit()


@pytest.fixture(scope="module")
def fit():
    return msid.fit(parabola(derived={"top": lambda p: -p.b / (2 * p.c)}))


def test_a_regression_agrees_with_statsmodels(fit):
    np.testing.assert_allclose(fit.params, OLS.params, rtol=1e-7)
    np.testing.assert_allclose(fit.cov, OLS.cov_params(), rtol=1e-7)
    np.testing.assert_allclose(fit.conf_int(0.9), OLS.conf_int(0.1), rtol=1e-6)
    assert (fit.loglik, fit.aic, fit.bic) == pytest.approx((OLS.llf, OLS.aic, OLS.bic))
    assert fit.metrics["mape"] == pytest.approx(100 * np.mean(np.abs(OLS.resid / Y)))
    assert fit.warnings == [] and fit.unidentified == []


def test_bands_agree_with_statsmodels(fit):
    prediction = OLS.get_prediction()
    np.testing.assert_allclose(fit.bands()["y"], prediction.conf_int(), rtol=1e-6)
    expected = prediction.conf_int(obs=True, alpha=0.2)
    np.testing.assert_allclose(fit.bands(0.8, "prediction")["y"], expected, rtol=1e-6)


def test_a_derived_quantity_gets_the_delta_method(fit):
    _, b, c = OLS.params
    gradient = np.array([0, -1 / (2 * c), b / (2 * c**2)])
    error = (gradient @ OLS.cov_params() @ gradient) ** 0.5
    assert fit.derived_stderr["top"] == pytest.approx(error, rel=1e-6)
    width = np.ptp(fit.conf_int(names=["top"]).to_numpy())
    assert width == pytest.approx(2 * stats.t.ppf(0.975, 27) * error, rel=1e-6)


def test_the_ellipsoid_is_the_acceptance_region_of_the_f_test(fit):
    region, inside = fit.ellipsoid(["a", "c"], 0.9), 0
    for point in OLS.params[[0, 2]] + OLS.bse[[0, 2]] * 1.5 * noise(1, (40, 2)):
        accepted = OLS.f_test((np.eye(3)[[0, 2]], point)).pvalue > 0.1
        assert region.contains(point) == accepted
        assert region.contains({"c": point[1], "b": 9, "a": point[0]}) == accepted
        inside += accepted
    assert 5 < inside < 35


def test_simultaneous_intervals_are_the_box_around_the_ellipsoid(fit):
    reach = np.linalg.norm(fit.ellipsoid().axes, axis=1)
    np.testing.assert_allclose(reach, OLS.bse * (3 * stats.f.ppf(0.95, 3, 27)) ** 0.5, rtol=1e-6)
    np.testing.assert_allclose(fit.conf_int(method="simultaneous")["upper"], fit.params + reach)


def test_known_errors_use_chi_squared_and_no_common_factor():
    fit = msid.fit(parabola(sigma=0.2))
    np.testing.assert_allclose(fit.cov, 0.04 * np.linalg.inv(DESIGN.T @ DESIGN), rtol=1e-7)
    assert fit.ellipsoid(["a", "b"]).radius ** 2 == pytest.approx(stats.chi2.ppf(0.95, 2))


def test_the_log_scale_does_not_change_the_errors(fit):
    logged = msid.fit(parabola(a=msid.Parameter(1.0, scale="log")))
    np.testing.assert_allclose(logged.stderr, fit.stderr, rtol=1e-6)


def test_fixed_and_bounded_parameters():
    reduced = sm.OLS(Y, DESIGN[:, :2]).fit()
    fixed = msid.fit(parabola(c=msid.Parameter(0.0, fixed=True)))
    np.testing.assert_allclose(fixed.stderr, [*reduced.bse, 0], rtol=1e-7)
    assert fixed.conf_int().loc["c"].tolist() == [0, 0]
    assert fixed.ellipsoid().names == ["a", "b"]

    bound = msid.fit(parabola(c=msid.Parameter(1.0, lower=0), derived={"d": lambda p: 2 * p.c}))
    assert bound.at_bound == {"c": "lower"} and bound.unidentified == []
    np.testing.assert_allclose(bound.stderr, [*reduced.bse, np.nan], rtol=1e-7)
    assert bound.conf_int().loc["c"].isna().all() and bound.derived_stderr.isna().all()
    assert "c lies on its lower bound" in bound.warnings[0]
    with pytest.raises(msid.InputError, match="lower bound"):
        bound.ellipsoid(["a", "c"])


def test_a_constraint_flattens_the_ellipsoid():
    tie = msid.Constraint(lambda p: p.a + p.b, equals=1.5)
    fit = msid.fit(parabola(constraints=[tie], derived={"sum": lambda p: p.a + p.b}))
    reduced = sm.OLS(Y - 1.5 * T, np.column_stack([1 - T, T**2])).fit()
    np.testing.assert_allclose(fit.stderr, reduced.bse[[0, 0, 1]], rtol=1e-6)
    assert fit.derived_stderr["sum"] == 0 and fit.aic == pytest.approx(reduced.aic)
    region = fit.ellipsoid()
    assert region.axes.shape == (3, 2)
    assert region.contains(fit.params + [0.01, -0.01, 0])
    assert not region.contains(fit.params + [0.01, 0.01, 0])


def test_the_ellipsoid_holds_near_points_of_a_curved_constraint():
    fit = msid.fit(parabola(constraints=[msid.Constraint(lambda p: p.a * p.b, equals=0.5)]))
    region = fit.ellipsoid(["a", "b"])
    for errors, inside in ((1.5, True), (-1.5, True), (2.5, False)):
        a = fit.params["a"] + errors * fit.stderr["a"]
        assert region.contains([a, 0.5 / a]) == inside
    assert not region.contains(region.center + 0.2 * fit.stderr[:2])


def test_node_values_get_errors():
    fit = msid.fit(decay(), nodes=3)
    t, (k, x0) = fit.nodes.index.to_numpy(float), fit.params
    gradient = np.exp(-k * t)[:, None] * np.column_stack([-x0 * t, t**0])
    expected = np.sqrt(np.diag(gradient @ fit.cov.to_numpy() @ gradient.T))
    np.testing.assert_allclose(fit.nodes_stderr["x"], expected, rtol=1e-5)


def test_no_degrees_of_freedom_give_no_errors():
    fit = msid.fit(parabola(Y[:3], T[:3]))
    assert fit.converged and fit.stderr.isna().all() and fit.conf_int().isna().all(axis=None)
    assert "No degree of freedom" in fit.warnings[0]
    assert np.isfinite(msid.fit(parabola(Y[:3], T[:3], sigma=0.1)).stderr).all()
    with pytest.raises(msid.InputError, match="sigma"):
        fit.profile()


@pytest.mark.parametrize("start", [1.0, 2.0])
def test_an_exact_fit_says_so_and_raises_no_false_alarm(start):
    fit = msid.fit(curve(lambda t, p: p.a * t, 2 * T, {"a": start}))
    assert fit.stderr["a"] < 1e-10 and fit.checks.empty and fit.unidentified == []
    assert len(fit.warnings) == 1 and "exactly" in fit.warnings[0]


def test_noise_on_a_large_offset_is_no_exact_fit():
    fit = msid.fit(parabola(Y + 1e9, a=1e9))
    assert fit.warnings == [] and len(fit.checks) == 4
    np.testing.assert_allclose(fit.stderr, OLS.bse, rtol=1e-4)


@pytest.mark.parametrize("lags", [0, 5])
def test_newey_west_agrees_with_statsmodels(fit, lags):
    expected = sm.stats.sandwich_covariance.cov_hac(OLS, lags)
    np.testing.assert_allclose(fit.ellipsoid(lags=lags).cov, expected, rtol=1e-6)
    np.testing.assert_allclose(fit.robust_stderr(lags)[:3], np.diag(expected) ** 0.5, rtol=1e-6)


def test_autocorrelation_widens_the_robust_intervals():
    t = np.linspace(0, 5, 400)
    fit = msid.fit(parabola(t + autoregression(0.9, 0, 400), t))
    assert fit.record.autocorrelated and any("hac" in sentence for sentence in fit.warnings)
    widths = [np.ptp(fit.conf_int(method=m).to_numpy(), axis=1) for m in ("hac", "wald")]
    assert (widths[0] / widths[1] > 2).all()


@pytest.mark.parametrize("count", [3, 150])
def test_experiments_with_their_own_parameters_agree_with_a_dense_regression(count):
    group, t = np.repeat(np.arange(count), 6), np.tile(np.arange(6.0), count)
    y = np.sin(group) + 0.3 * t + 0.1 * noise(3, t.size)
    data = msid.Data(pd.DataFrame({"g": group, "t": t, "y": y}), time="t", group="g")
    model = msid.Curve({"y": lambda t, p, z: p.a + p.b * t})
    parameters = {"a": msid.Parameter(0.0, per_experiment=True), "b": 1.0}
    fit = msid.fit(msid.LeastSquares(model, data, parameters, derived={"d": lambda p: p.a + p.b}))
    dense = sm.OLS(y, np.column_stack([np.eye(count)[group], t])).fit()
    np.testing.assert_allclose(fit.cov, dense.cov_params(), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(fit.derived_stderr, dense.get_prediction().se_mean[1::6], rtol=1e-6)
    spans = [(6 * e, 6 * e + 6) for e in range(count)]
    robust = sm.stats.sandwich_covariance.cov_nw_panel(dense, 2, spans, use_correction="hac")
    np.testing.assert_allclose(fit.robust_stderr(2)[: count + 1], np.diag(robust) ** 0.5, rtol=1e-6)
    assert fit.warnings == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.conf_int(95), "between 0 and 1"),
        (lambda fit: fit.conf_int(method="profil"), "Did you mean 'profile'"),
        (lambda fit: fit.conf_int(lags=3), "no option 'lags'"),
        (lambda fit: fit.conf_int(method="hac", lags=-1), "whole number"),
        (lambda fit: fit.conf_int(method="hac", lags=10**9), "fewer than"),
        (lambda fit: fit.conf_int(method="bootstrap", sample=9), "no option 'sample'"),
        (lambda fit: fit.conf_int(method="profile", names="top"), "derived"),
        (lambda fit: fit.ellipsoid(["a", "z"]), "no parameter or derived quantity 'z'"),
        (lambda fit: fit.ellipsoid(["a", "a"]), "distinct"),
        (lambda fit: fit.ellipsoid(0.95), "list"),
        (lambda fit: fit.ellipsoid().contains([1, 2]), "one number for each"),
        (lambda fit: fit.ellipsoid().contains({"a": 1}), "no value for 'b'"),
        (lambda fit: fit.bands(kind="wide"), "kind must be"),
        (lambda fit: fit.contour(["a"]), "two parameters"),
        (lambda fit: fit.bootstrap(block=20), "too long"),
        (lambda fit: fit.bootstrap("residual", block=2), "block bootstrap"),
    ],
)
def test_bad_arguments_are_named(fit, call, message):
    with pytest.raises(msid.InputError, match=message):
        call(fit)
