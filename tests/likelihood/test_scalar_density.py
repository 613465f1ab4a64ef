"""The density of one state against closed forms, by the expansion and on the grid alone."""

from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
import pytest
from diffusions import (
    CIR,
    GBM,
    OU,
    cir_law,
    cir_log_density,
    gbm_law,
    moves,
    ou_law,
    reflected_log_density,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import differences

import msid
from msid.kolmogorov import forward
from msid.kolmogorov.local import Local
from msid.kolmogorov.plan import Plan

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

THREE, TWO = ("kappa", "mu", "sigma"), ("mu", "sigma")
OPEN = {"x": (None, None)}
SCORES = np.linspace(-6, 6, 13)
REFLECTED = msid.SDE({"x": (0, None)}, lambda t, x, p, z: p.mu, lambda t, x, p, z: p.sigma)
THRESHOLD = msid.SDE(
    OPEN, lambda t, x, p, z: -p.kappa * ca.sign(x.x - p.mu), lambda t, x, p, z: p.sigma
)
SEASONAL = msid.SDE(
    OPEN,
    lambda t, x, p, z: p.mu * ca.cos(3 * t) - p.kappa * x.x,
    lambda t, x, p, z: p.sigma * (1 + 0.5 * ca.sin(2 * t)),
)
BAND = msid.SDE(
    {"x": (lambda p: -p.mu, lambda p: 2 * p.mu)},
    lambda t, x, p, z: -p.kappa * x.x,
    lambda t, x, p, z: p.sigma,
)
both_ways = pytest.mark.parametrize("expansion", [True, False])


@cache
def law(model, expansion=True):
    return Local(model._trace(TWO if model in (GBM, REFLECTED) else THREE), expansion)


def log_density(model, values, expansion, *move):
    return law(model, expansion).rows(np.array(values, float), moves(*move), False)[0]


def at_scores(exact):
    return np.where(SCORES < 0, exact.ppf(stats.norm.cdf(SCORES)), exact.isf(stats.norm.sf(SCORES)))


CLOSED_FORMS = [
    (OU, ou_law, (2.0, 1.0, 0.5), 1.6, 1 / 12),
    (OU, ou_law, (2.0, 1.0, 0.5), 1.6, 1.0),
    (OU, ou_law, (2.0, 1.0, 0.5), 0.2, 10.0),
    (GBM, gbm_law, (0.1, 0.3), 100.0, 1 / 252),
    (GBM, gbm_law, (0.1, 0.8), 100.0, 2.0),
    (CIR, cir_law, (0.5, 0.05, 0.1), 0.04, 1 / 12),
    (CIR, cir_law, (1.0, 5.0, 1.0), 9.0, 2.0),
    (CIR, cir_law, (0.5, 1.2, 1.0), 0.02, 1 / 12),
    (CIR, cir_law, (0.5, 0.5, 1.0), 0.3, 1.0),
    (CIR, cir_law, (0.5, 0.15, 1.0), 1e-9, 0.25),
]


@both_ways
@pytest.mark.parametrize(("model", "exact", "values", "x0", "dt"), CLOSED_FORMS)
def test_log_density_out_to_six_standard_deviations(model, exact, values, x0, dt, expansion):
    exact = exact(x0, dt, *values)
    x1 = at_scores(exact)
    x1 = x1[np.abs(x1) > 1e-40]
    found = log_density(model, values, expansion, x0, x1, dt)
    np.testing.assert_allclose(found, exact.logpdf(x1), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("model", "exact", "values", "x0", "dt"), CLOSED_FORMS)
def test_means_scores_and_tables(model, exact, values, x0, dt):
    exact, values = exact(x0, dt, *values), np.array(values)
    x1 = at_scores(exact)
    kept = np.abs(x1) > 1e-40
    mean, score = law(model).residuals(values, moves(x0, x1[kept], dt), None)
    np.testing.assert_allclose(score[:, 0], SCORES[kept], atol=0.01)
    np.testing.assert_allclose(mean, exact.mean(), atol=2e-3 * exact.std())
    [[table]] = law(model).marginals(values, moves(x0, x0, dt))
    levels = np.array([0.001, 0.05, 0.5, 0.95, 0.999])
    found = [table.mean, table.deviation, *table.quantiles(levels)]
    expected = [exact.mean(), exact.std(), *exact.ppf(levels)]
    np.testing.assert_allclose(found, expected, atol=3e-3 * exact.std(), rtol=2e-3)
    bulk = (table.cumulative > 1e-3) & (table.cumulative < 1 - 1e-3) & (table.points > 1e-3)
    np.testing.assert_allclose(table.density[bulk], exact.pdf(table.points[bulk]), rtol=5e-3)


@both_ways
@pytest.mark.parametrize("mu", [-3.0, 0.0, 1.5])
def test_reflecting_wall_with_observations_on_it(mu, expansion):
    x0, x1 = (a.ravel() for a in np.meshgrid([0, 1e-7, 0.1, 0.8, 2], [0, 0.1, 0.5, 2.1]))
    found = log_density(REFLECTED, (mu, 0.9), expansion, x0, x1, 0.25)
    np.testing.assert_allclose(found, reflected_log_density(x0, x1, 0.25, mu, 0.9), atol=1e-3)


def test_drift_that_jumps():
    """|x| is a reflected Brownian motion, and from the threshold both signs are alike."""
    x1 = np.array([-2.0, -0.3, 0.0, 0.01, 0.7, 3.0])
    found = log_density(THRESHOLD, (1.5, 0.0, 0.8), True, 0.0, x1, 0.5)
    exact = reflected_log_density(0.0, np.abs(x1), 0.5, -1.5, 0.8) - np.log(2)
    np.testing.assert_allclose(found, exact, atol=1e-3)
    sides = [log_density(THRESHOLD, (1.5, 1.0, 0.8), True, 1.2, 1 + k * x1, 0.5) for k in (1, -1)]
    exact = reflected_log_density(0.2, np.abs(x1), 0.5, -1.5, 0.8)
    np.testing.assert_allclose(np.logaddexp(*sides), exact, atol=1e-3)


def test_volatility_that_jumps():
    """x / sigma(x) is a skew Brownian motion."""
    model = msid.SDE(
        OPEN, lambda t, x, p, z: 0, lambda t, x, p, z: ca.if_else(x.x > p.mu, p.kappa, p.sigma)
    )
    x1 = np.array([-1.5, -0.2, 0.1, 0.6, 4.0])
    sigma = np.where(x1 > 0, 2.0, 0.5)
    y0, y1, skew = 0.15, x1 / sigma, (0.5 - 2.0) / 2.5
    exact = stats.norm.pdf(y1 - y0) + np.sign(y1) * skew * stats.norm.pdf(y0 + np.abs(y1))
    found = log_density(model, (2.0, 0.0, 0.5), True, 0.3, x1, 1.0)
    np.testing.assert_allclose(found, np.log(exact / sigma), atol=1e-3)


@both_ways
@pytest.mark.parametrize("dt", [0.05, 0.5, 3.0])
def test_coefficients_that_change_in_time(dt, expansion):
    def moments(t, m):
        return [2 * np.cos(3 * t) - m[0], (0.5 * (1 + 0.5 * np.sin(2 * t))) ** 2 - 2 * m[1]]

    mean, variance = integrate.solve_ivp(moments, (1, 1 + dt), [0.4, 0], rtol=1e-10, atol=1e-12).y[
        :, -1
    ]
    exact = stats.norm(mean, variance**0.5)
    x1 = at_scores(exact)[[0, 5, 9, 12]]
    found = log_density(SEASONAL, (1, 2, 0.5), expansion, 0.4, x1, dt, 1.0)
    np.testing.assert_allclose(found, exact.logpdf(x1), atol=5e-3)
    [[table]] = law(SEASONAL).marginals(np.array([1, 2, 0.5]), moves(0.4, 0.4, dt, 1.0))
    np.testing.assert_allclose([table.mean, table.deviation], [mean, variance**0.5], atol=1e-3)


def test_many_seasons_ahead():
    horizon, values = 40 * np.pi, np.array([1, 2, 0.5])
    [[table]] = law(SEASONAL).marginals(values, moves(0.4, 0.4, horizon))
    assert table.mean == pytest.approx(0.2, abs=2e-3)  # (cos 3t + 3 sin 3t) / 5
    with pytest.raises(msid.InputError, match="change too often"):
        law(SEASONAL).marginals(values, moves(0.4, 0.4, 1e5))


def test_a_short_pulse_in_time_is_not_stepped_over():
    model = msid.SDE(
        OPEN,
        lambda t, x, p, z: p.mu * (t > 1.31) * (t < 1.32),
        lambda t, x, p, z: ca.if_else(t < 2.07, p.sigma, p.kappa),
    )
    x1 = np.array([0.2, 0.9, -1.0, 2.0])
    exact = stats.norm([0, 0.7, 0, 0], np.sqrt([0.25, 0.25, 0.07 * 0.25 + 0.93 * 4, 4]))
    found = log_density(model, (2, 70, 0.5), True, 0.0, x1, 1.0, np.arange(4))
    np.testing.assert_allclose(found, exact.logpdf(x1), atol=5e-3)


@both_ways
def test_huge_moves_keep_their_relative_accuracy(expansion):
    x1 = np.array([1e-6, 7.0, 14.0])
    exact = cir_log_density(5.0, x1, 1 / 252, 0.5, 5.0, 0.5)
    assert exact.min() < -10_000
    found = log_density(CIR, (0.5, 5.0, 0.5), expansion, 5.0, x1, 1 / 252)
    np.testing.assert_allclose(found, exact, rtol=2e-3)


def test_a_move_beyond_the_largest_grid_is_finite_and_reported():
    values, move = np.array([0.5, 5.0, 0.5]), moves(5.0, 300.0, 1 / 252)
    frozen = law(CIR).frozen(values, move)
    assert -5e5 < frozen.rows(values, move, False)[0] < -5e4
    assert "does not resolve 1 of" in frozen.doubts(values, move)[0]


def test_scheme_is_of_second_order_and_its_extrapolation_of_sixth():
    scalar, values, move = law(GBM).scalar, np.array([0.2, 0.7]), moves(2.0, 5.0, 0.5)
    mesh, m = Plan(scalar, values, move, 3).mesh, np.array([2, 4, 8, 16])
    errors = np.concatenate([forward.log_densities(scalar, values, mesh, move, k) for k in m])
    errors -= gbm_law(2.0, 0.5, *values).logpdf(5.0)
    np.testing.assert_allclose(np.log2(errors[1:-1] / errors[2:]), 2, atol=0.1)
    coarse, fine = (np.polyfit(m[k : k + 3] ** -2.0, errors[k : k + 3], 2)[-1] for k in (0, 1))
    assert np.log2(abs(coarse / fine)) > 5


@both_ways
@pytest.mark.parametrize(
    ("model", "values", "x0", "x1"),
    [
        (CIR, (0.5, 0.3, 1.0), [1e-12, 0.2, 3.0, 8.0], [0.1, 1e-15, 3.2, 7.0]),
        (THRESHOLD, (1.5, 0.1, 0.8), [0.3, -0.2, 4.0], [-0.1, -0.3, 4.1]),
        (SEASONAL, (1.0, 2.0, 0.5), [0.4, 0.0], [0.7, -0.5]),
        (BAND, (1.0, 1.0, 0.6), [-0.9, 0.5, 1.9], [-0.99, 0.6, 1.7]),
    ],
)
def test_derivatives_are_those_of_the_scheme(model, values, x0, x1, expansion):
    values, move = np.array(values), moves(x0, x1, 0.2)
    frozen = law(model, expansion).frozen(values, move)
    rows = frozen.rows(values, move, True)
    numerical = differences(lambda v: frozen.rows(v, move, False)[0], values)
    np.testing.assert_allclose(rows[3:].T, numerical, rtol=1e-6, atol=1e-6)
    for row, name in ((1, "start"), (2, "end")):
        x = getattr(move, name)
        up, down = (
            frozen.rows(values, replace(move, **{name: x * (1 + h)}), False)[0]
            for h in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(rows[row] * x[:, 0], (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


def test_frozen_grids_are_left_where_they_do_not_suit():
    move = moves([0.05, 1.0, 4.0], [0.3, 0.8, 4.5], 0.1)
    frozen = law(CIR).frozen(np.array([0.5, 1.0, 0.5]), move)
    assert frozen.covers(np.array([0.52, 1.0, 0.51]), move)
    far = np.array([4.0, 0.3, 3.0])
    assert not frozen.covers(far, move)
    exact = cir_log_density(move.start[:, 0], move.end[:, 0], 0.1, *far)
    np.testing.assert_allclose(frozen.rows(far, move, True)[0], exact, atol=1e-3)


def test_a_zero_of_the_volatility_without_a_wall_is_found_and_named():
    model = msid.SDE(OPEN, CIR.drift, CIR.diffusion)
    values, move = np.array([0.5, 1.0, 0.9]), moves(0.05, [0.01, 0.4], 0.5)
    exact = cir_log_density(0.05, move.end[:, 0], 0.5, *values)
    np.testing.assert_allclose(law(model).rows(values, move, False)[0], exact, atol=2e-3)
    assert "Declare that point as a wall" in law(model).doubts(values, move)[0]


def factors(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


@given(factors(0.01, 5), factors(0.2, 100), factors(1e-4, 10), factors(1e-3, 3), st.floats(-5, 5))
def test_any_square_root_process(kappa, feller, x0, dt, score):
    values = kappa, 1.0, (2 * kappa / feller) ** 0.5
    exact = cir_law(x0, dt, *values)
    x1 = max(exact.ppf(stats.norm.cdf(score)), 1e-30)
    found = log_density(CIR, values, True, x0, x1, dt)
    assert found == pytest.approx(exact.logpdf(x1), abs=3e-3)


@given(st.floats(-1.5, 1.5), st.floats(-1.5, 1.5), factors(0.01, 3))
def test_double_well_is_in_detailed_balance(a, b, dt):
    there, back = log_density(WELL, (3.0, 0.5, 0.7), True, [a, b], [b, a], dt)
    potential = np.polynomial.Polynomial([0, 0, 0.25, 0, -0.25]) * 2 * 3.0 / 0.7**2
    assert there - back == pytest.approx(potential(b) - potential(a), abs=0.01, rel=1e-3)


WELL = msid.SDE(OPEN, lambda t, x, p, z: p.kappa * x.x * (p.mu - x.x**2), OU.diffusion)


def test_double_well_density_integrates_to_one_and_agrees_with_the_grid():
    x1 = np.linspace(-2.2, 2.2, 221)
    for dt in (0.02, 0.1, 1.0):
        near = x1[np.abs(x1 - 0.9) < 5 * dt**0.5]
        quick, grid = (
            log_density(WELL, (3, 0.5, 0.7), way, 0.9, near, dt) for way in (True, False)
        )
        assert np.trapezoid(np.exp(quick), near) == pytest.approx(1, abs=1e-4)
        np.testing.assert_allclose(quick[grid > -20], grid[grid > -20], atol=2e-3)
