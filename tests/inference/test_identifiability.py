import casadi as ca
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from inference.small_problems import DESIGN, T, Y, curve, noise

import msid

LINE = sm.OLS(Y, DESIGN[:, :2]).fit()


def test_a_product_is_named_and_what_is_estimable_keeps_its_error():
    derived = {"product": lambda p: p.a * p.b, "ratio": lambda p: p.a / p.b}
    problem = curve(lambda t, p: p.a * p.b + p.c * t, Y, {"a": 1, "b": 2, "c": 1}, derived=derived)
    fit = msid.fit(problem)
    assert fit.unidentified == ["a", "b"]
    expected = LINE.bse * (28 / 27) ** 0.5
    np.testing.assert_allclose(fit.stderr, [np.inf, np.inf, expected[1]], rtol=1e-6)
    np.testing.assert_allclose(fit.derived_stderr, [expected[0], np.inf], rtol=1e-6)
    assert fit.conf_int().loc["a"].tolist() == [-np.inf, np.inf]
    assert not np.isfinite(fit.cov.loc["a"]).any() and np.isfinite(fit.bands()).all(axis=None)
    assert fit.weak_directions.iloc[0].tolist() == ["0.71 log(a) - 0.71 log(b)", np.inf]
    assert fit.to_dict()["stderr"]["a"] is None
    assert "do not determine a and b" in fit.warnings[0]


@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.parametrize("start", [0.02, 0.12, 0.2])
def test_a_column_that_is_tiny_but_not_zero(scale, start):
    """As a volatility that reaches the mean only through a distant wall."""
    y = LINE.fittedvalues + LINE.resid - sm.OLS(Y, DESIGN).fit().params[2] * 1.001 * (T - 2.5) ** 2
    parameters = {"a": 1, "b": 1, "s": msid.Parameter(start, lower=0, scale=scale)}
    problem = curve(
        lambda t, p: p.a + p.b * t + ca.exp(-0.3 / p.s**2) * t**2,
        y,
        parameters,
        derived={"variance": lambda p: p.s**2, "end": lambda p: p.a + 5 * p.b},
    )
    fit = msid.fit(problem)
    assert fit.unidentified == ["s"]
    np.testing.assert_allclose(fit.stderr[:2], sm.OLS(y, DESIGN[:, :2]).fit().bse, rtol=0.03)
    assert np.isfinite(fit.derived_stderr).tolist() == [False, True]


def test_a_parameter_without_effect_is_undetermined_on_its_bound_too():
    def fitted(effect, start):
        parameters = {"a": 1, "b": 1, "s": msid.Parameter(start, lower=0.1)}
        return msid.fit(curve(lambda t, p: p.a + p.b * t + effect(p.s) * t**2, Y, parameters))

    idle = fitted(lambda s: ca.exp(-0.6 / s**2), 0.1)
    assert idle.unidentified == ["s"] and idle.stderr["s"] == np.inf
    for effect in (lambda s: s, lambda s: (s - 0.1) ** 2, lambda s: 1e-3 * s):
        pressed = fitted(effect, 0.1)
        assert pressed.at_bound == {"s": "lower"} and pressed.unidentified == []


@pytest.mark.parametrize("upper", [np.inf, 1e-5])
@pytest.mark.parametrize("sigma", [None, 0.2, 1e-4])
def test_a_parameter_pressed_against_a_tiny_bound_is_only_on_it(sigma, upper):
    parameters = {"a": 1, "b": 1, "c": msid.Parameter(1e-8, 1e-8, upper)}
    fit = msid.fit(curve(lambda t, p: p.a + p.b * t + p.c * t**2, Y, parameters, sigma=sigma))
    assert fit.at_bound == {"c": "lower"}
    assert fit.unidentified == ([] if upper == np.inf or sigma == 1e-4 else ["c"])


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_an_insignificant_coefficient_is_identified(scale):
    y = Y - (LINE.params[1] - 1e-4) * T
    slope = msid.Parameter(1e-4, lower=0, scale=scale)
    fit = msid.fit(curve(lambda t, p: p.a + p.b * t, y, {"a": 1, "b": slope}))
    np.testing.assert_allclose(fit.stderr, LINE.bse, rtol=1e-5)


def test_a_long_curved_valley():
    """A saturation curve that is seen only where it is straight."""
    residuals = sm.OLS(0.1 * noise(), DESIGN[:, 1:]).fit().resid
    problem = curve(
        lambda t, p: p.v * t / (p.k + t),
        1e4 * T / (1e4 + T) + residuals,
        {"v": 9e3, "k": 9e3},
        derived={"slope": lambda p: p.v / p.k},
    )
    fit = msid.fit(problem)
    assert fit.unidentified == ["v", "k"]
    expected = sm.OLS(residuals, DESIGN[:, 1:]).fit().bse[0]
    assert fit.derived_stderr["slope"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("scale", [0.0, 0.01])
def test_a_hidden_state_without_a_scale(scale):
    model = msid.ODE(
        ["x"],
        lambda t, x, p, z: [-p.k * x.x],
        lambda p, z: [p.x0],
        outputs={"y": lambda t, x, p, z: p.gain * x.x},
    )
    data = msid.Data({"t": T, "y": 3 * np.exp(-0.7 * T) + scale * noise()}, time="t")
    problem = msid.LeastSquares(model, data, {"k": 1, "x0": 1, "gain": 2, "idle": 1})
    fit = msid.fit(problem, nodes=4)
    assert fit.unidentified == ["x0", "gain", "idle"] and fit.stderr["k"] < 0.01
    assert np.isinf(fit.nodes_stderr).all(axis=None)


@pytest.mark.parametrize("tilt", [1e-12, 1e-9, 1e-7])
def test_the_error_of_the_numerics_draws_no_other_parameter_into_a_valley(tilt):
    def function(t, p):
        return p.a * p.b + p.c * t + tilt * p.a * (t + 0.01 * t**2)

    line = LINE.fittedvalues + sm.OLS(Y, DESIGN).fit().resid
    fit = msid.fit(curve(function, line, {"a": 1, "b": 2, "c": 1}))
    assert fit.unidentified == ["a", "b"]
    assert fit.stderr["c"] == pytest.approx(sm.OLS(line, DESIGN[:, :2]).fit().bse[1], rel=0.03)


def test_one_of_many_experiments_has_too_few_rows():
    group, t = np.repeat(np.arange(120), 5), np.tile(np.arange(1.0, 6), 120)
    y = 2 + t + 0.1 * t**2 + 0.1 * noise(0, t.size)
    y[36:40] = np.nan
    data = msid.Data(pd.DataFrame({"g": group, "t": t, "y": y}), time="t", group="g")
    own = msid.Parameter(1.0, per_experiment=True)
    model = msid.Curve({"y": lambda t, p, z: p.a + p.b * t + p.c * t**2})
    fit = msid.fit(msid.LeastSquares(model, data, {"a": own, "b": own, "c": 1}))
    assert fit.unidentified == ["a[7]", "b[7]"]
    assert np.isfinite(fit.stderr).sum() == 239
    assert "log(a[7])" in fit.weak_directions["combination"][0]


def test_an_ill_conditioned_polynomial_is_identified():
    t = np.linspace(2000, 2020, 40)
    y = 1e-3 * (t - 2010) ** 3 + 0.1 * noise(0, 40)
    start = np.polynomial.Polynomial.fit(t, y, 3).convert().coef
    problem = curve(
        lambda t, p: p.a + p.b * t + p.c * t**2 + p.d * t**3,
        y,
        dict(zip("abcd", start, strict=True)),
        t,
    )
    centred = sm.OLS(y, np.vander(t - 2010, 4)).fit()
    assert msid.fit(problem).stderr["d"] == pytest.approx(centred.bse[0], rel=1e-4)
