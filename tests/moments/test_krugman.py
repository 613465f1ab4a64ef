"""The target zone's curve and densities against independent solutions."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, optimize, stats

from msid.problems._krugman import Zone


def zone(mu, sigma2, alpha, band=(-2.25, 2.25)):
    return Zone(SimpleNamespace(mu=mu, sigma2=sigma2, alpha=alpha), *band)


def array(function, *arguments):
    return function(*map(ca.DM, arguments)).full().ravel()


def powers(low, high):
    return st.floats(low, high).map(lambda k: 10.0**k)


@pytest.mark.parametrize(("mu", "sigma2", "alpha"), [(0, 4, 0.1), (1.2, 8, 4.4), (-3, 1, 0.5)])
def test_the_curve_against_a_solve_of_its_four_conditions(mu, sigma2, alpha):
    k = np.roots([alpha * sigma2 / 2, alpha * mu, -1])

    def curve(f, ends):
        constants = np.linalg.solve(k * np.exp(np.outer(ends, k)), [-1, -1])
        return f + alpha * mu + np.exp(np.outer(f, k)) @ constants

    ends = optimize.fsolve(lambda ends: curve(ends, ends) - [-1, 2], [-3.0, 4.0], xtol=1e-13)
    found, f = zone(mu, sigma2, alpha, (-1, 2)), np.linspace(*ends, 9)
    assert [found.lower, found.upper] == pytest.approx(ends, abs=1e-8)
    assert array(found.rate, f) == pytest.approx(curve(f, ends), abs=1e-8)


@given(st.floats(-3, 3), powers(-2, 3), powers(-14, 3))
def test_the_curve_spans_the_band_and_rises(drift, sigma2, alpha):
    found = zone(drift * sigma2**0.5, sigma2, alpha)
    e = array(found.rate, np.linspace(found.lower, found.upper, 50))
    assert e[[0, -1]] == pytest.approx([-2.25, 2.25], abs=1e-7)
    assert np.all(np.diff(e) > 0)


@pytest.mark.parametrize("alpha", [0, 1e-300, 1e-14])
def test_the_limit_is_a_straight_line_with_finite_derivatives(alpha):
    found, f = zone(5, 4, alpha), np.linspace(-2.25, 2.25, 11)
    assert array(found.rate, f) == pytest.approx(f, abs=5e-6)
    p = ca.SX.sym("p", 3)
    symbolic = zone(*ca.vertsplit(p))
    both = ca.vertcat(symbolic.rate(2.2), symbolic.log_series(0.02, 2.2, 2.24))
    assert np.isfinite(ca.Function("f", [p], [ca.jacobian(both, p)])([5, 4, alpha]).full()).all()


@pytest.mark.parametrize("mu", [0, 1e-7, 2, -9])
@pytest.mark.parametrize("dt", [1 / 52, 0.15, 0.25, 3])
def test_the_density_against_the_exponential_of_a_fine_chain(mu, dt):
    found = zone(mu, 4, 0.1)

    def chain(cells, start):
        h = found.width / cells
        up, down = (np.full(cells - 1, 2 / h**2 * np.exp(s * mu * h / 4)) for s in (1, -1))
        rates, modes = linalg.eigh_tridiagonal(-np.r_[up, 0] - np.r_[0, down], np.sqrt(up * down))
        tilt = np.exp(mu * h / 4 * (np.arange(cells) - start))
        return modes @ (np.exp(rates * dt) * modes[start]) * tilt / h

    f = found.lower + (np.arange(150) + 0.5) * found.width / 150
    for start in (2, 140):
        exact = (9 * chain(450, 3 * start + 1)[1::3] - chain(150, start)) / 8
        density = np.exp(array(found.log_series, dt, f[start], f))
        assert density == pytest.approx(exact, abs=3e-5)


def test_the_two_forms_of_the_density_meet():
    found = zone(1.5, 4, 0.1)
    dt, f = (
        (found.width / 6) ** 2 / 4,
        np.linspace(found.lower, found.lower + 0.7 * found.width, 30),
    )
    short, long = (
        array(found.log_series, dt * (1 + k), found.lower + 0.3, f) for k in (-1e-12, 1e-12)
    )
    assert short == pytest.approx(long, abs=1e-8)


def test_a_jump_of_forty_deviations_keeps_its_digits():
    found = zone(0, 4, 0.1)
    assert float(found.log_series(1 / 1600, -1, 1)) == pytest.approx(stats.norm(0, 0.05).logpdf(2))


@pytest.mark.parametrize("mu", [0, 1.5, -4])
def test_the_approximation_is_the_slope_of_the_papers_distribution(mu):
    found, dt, start = zone(mu, 4, 0.1), 0.1, 2.0
    low, high, tau = found.lower, found.upper, mu / 2

    def distribution(f):
        share = (
            np.expm1(tau * (f - low)) / np.expm1(tau * (high - low))
            if mu
            else (f - low) / (high - low)
        )
        law = stats.norm(start + mu * dt, 2 * np.sqrt(dt))
        return law.cdf(f) - (1 - share) * law.cdf(2 * low - f) + share * law.sf(2 * high - f)

    f = np.linspace(low, high, 2001)
    density = np.exp(array(found.log_approximate, dt, start, f))
    assert density == pytest.approx(
        (distribution(f + 1e-5) - distribution(f - 1e-5)) / 2e-5, abs=1e-8
    )
    assert integrate.simpson(density, x=f) == pytest.approx(1, abs=1e-6)
