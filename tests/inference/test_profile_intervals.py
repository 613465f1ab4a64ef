import numpy as np
import pytest
from inference.small_problems import T, Y, curve, decay, noise, parabola, wave
from scipy import optimize, stats

import msid


@pytest.mark.parametrize("sigma", [None, 0.2])
def test_a_linear_model_has_its_wald_intervals_and_its_ellipse(sigma):
    fit = msid.fit(parabola(sigma=sigma, a=msid.Parameter(1.0, scale="log")))
    np.testing.assert_allclose(fit.conf_int(0.9, "profile"), fit.conf_int(0.9), rtol=3e-4)
    region = fit.ellipsoid(["b", "c"])
    shifts = fit.contour(["b", "c"]).points - region.center.to_numpy()
    radii = np.linalg.norm(np.linalg.solve(region.axes, shifts.T), axis=0)
    np.testing.assert_allclose(radii, 1, atol=2e-3)
    np.testing.assert_array_equal(
        fit.contour(["c", "b"]).points[:, 0], fit.contour(["b", "c"]).points[:, 1]
    )


@pytest.mark.parametrize(("sigma", "tolerance"), [(0.2, 1e-3), (None, 0.05)])
def test_a_prior_counts_in_every_kind_of_interval(sigma, tolerance):
    fit = msid.fit(parabola(sigma=sigma, a=msid.Parameter(1, prior=(1.2, 0.03))))
    shifts = (fit.conf_int(method="profile") - fit.conf_int()).div(2 * fit.stderr, axis=0)
    assert shifts.abs().max(axis=None) < tolerance and fit.profile("a").better is None
    spread = fit.bootstrap("parametric", samples=60, workers=1).estimates["a"].std()
    assert [spread, fit.robust_stderr()["a"]] == pytest.approx([fit.stderr["a"]] * 2, rel=0.25)


def test_an_ode_agrees_with_a_separate_computation():
    fit = msid.fit(decay(scale=0.5))
    y = fit.observed["x"].to_numpy()

    def statistic(k, x0=None):
        shape = np.exp(-k * T)
        x0 = shape @ y / (shape @ shape) if x0 is None else x0
        return 28 * (np.sum((y - x0 * shape) ** 2) / fit.rss - 1)

    k, limit = fit.params["k"], stats.f.ppf(0.95, 1, 28)
    ends = [optimize.brentq(lambda k: statistic(k) - limit, *span) for span in ((0, k), (k, 9))]
    profile = fit.profile("k")
    assert [profile.lower, profile.upper] == pytest.approx(ends, rel=5e-4)
    assert ends[1] - k > 1.3 * (k - ends[0]) and profile.notes == ()
    np.testing.assert_allclose(
        profile.table["rise"], list(map(statistic, profile.table.index)), atol=1e-3
    )
    edge = [statistic(*point) for point in fit.contour(["k", "x0"]).points]
    np.testing.assert_allclose(edge, 2 * stats.f.ppf(0.95, 2, 28), rtol=5e-3)


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_an_open_side_is_said(scale):
    y = 1 - np.exp(-12 * T) + 0.1 * noise(4)
    rate = msid.Parameter(5.0, lower=0, scale=scale)
    fit = msid.fit(curve(lambda t, p: p.a * (1 - np.exp(-p.k * t)), y, {"a": 1, "k": rate}))
    profile = fit.profile("k")
    assert 0 < profile.lower < fit.params["k"] and profile.upper == np.inf
    assert any("open on the upper side" in sentence for sentence in fit.warnings)
    assert np.isnan(fit.contour(["a", "k"]).points).any()


def test_a_flat_profile_ends():
    fit = msid.fit(curve(lambda t, p: p.a + p.b + p.c * t, Y, {"a": 1, "b": 1, "c": 1}))
    ends = fit.conf_int(method="profile")
    assert ends.loc["a"].tolist() == [-np.inf, np.inf] and np.isfinite(ends.loc["c"]).all()


def test_an_estimate_on_a_bound_gets_a_one_sided_interval():
    fit = msid.fit(parabola(c=msid.Parameter(1.0, lower=-0.09), a=msid.Parameter(1, fixed=True)))
    ends = fit.conf_int(method="profile")
    assert ends.loc["a"].tolist() == [1, 1] and ends.loc["c", "lower"] == -0.09
    held = msid.Parameter(ends.loc["c", "upper"], fixed=True)
    end = msid.fit(parabola(c=held, a=msid.Parameter(1, fixed=True)))
    assert 29 * (end.rss / fit.rss - 1) == pytest.approx(stats.f.ppf(0.95, 1, 29), rel=2e-3)


def test_a_constraint_can_end_a_profile():
    limit = msid.fit(parabola()).params["b"] + 0.03
    fit = msid.fit(parabola(b=0.0, constraints=[msid.Constraint(lambda p: p.b, upper=limit)]))
    profile = fit.profile("b")
    assert profile.upper == pytest.approx(limit, abs=1e-4) and "constraints" in profile.notes[0]


def test_a_model_that_fails_before_the_end_gives_no_number():
    y = Y - (np.polyfit(T, Y, 1)[0] - 0.02) * T
    fit = msid.fit(curve(lambda t, p: p.a + np.sqrt(p.b) ** 3 * t, y, {"a": 1, "b": 0.1}))
    profile = fit.profile("b")
    assert np.isnan(profile.lower) and np.isfinite(profile.upper) and "fail" in profile.notes[0]


def test_a_better_optimum_is_reported():
    fit = msid.fit(wave(start=1.4))
    assert fit.params["w"] < 2
    profile = fit.profile("w", level=0.95)
    assert any("better optimum" in sentence for sentence in fit.warnings)
    assert msid.fit(wave(), start=profile.better).params["w"] == pytest.approx(3, abs=0.02)
