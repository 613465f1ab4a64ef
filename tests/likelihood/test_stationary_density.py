"""The stationary likelihood against known distributions."""

import casadi as ca
import numpy as np
import pytest
from diffusions import CIR, OU
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import differences

import msid

THREE = {"kappa": 1.0, "mu": 0.4, "sigma": 0.9}
PULL = 2 * 1.0 / 0.9**2


def model(states, drift=OU.drift, diffusion=OU.diffusion, **options):
    return msid.SDE({"x": states}, drift, diffusion, **options)


def problem(sde, x, start=THREE, **columns):
    return msid.Likelihood(sde, msid.Data({"x": x, **columns}, step=1), start, stationary=True)


SD = 0.9 / 2**0.5
KNOWN = [
    (OU, stats.norm(0.4, SD)),
    (CIR, stats.gamma(PULL * 0.4, scale=1 / PULL)),
    (
        model((0, None), diffusion=lambda t, x, p, z: p.sigma * x.x),
        stats.invgamma(1 + PULL, scale=PULL * 0.4),
    ),
    (
        model((0, 1), diffusion=lambda t, x, p, z: p.sigma * ca.sqrt(x.x * (1 - x.x))),
        stats.beta(PULL * 0.4, PULL * 0.6),
    ),
    (
        model(
            (None, None),
            lambda t, x, p, z: -p.kappa * x.x,
            lambda t, x, p, z: p.sigma * ca.sqrt(1 + x.x**2),
        ),
        stats.t(1 + PULL, scale=(1 + PULL) ** -0.5),
    ),
    (model((None, 1)), stats.truncnorm(-np.inf, 0.6 / SD, 0.4, SD)),
    (model((lambda p: -p.mu, lambda p: p.kappa)), stats.truncnorm(-0.8 / SD, 0.6 / SD, 0.4, SD)),
]


@pytest.mark.parametrize(("sde", "law"), KNOWN)
def test_known_distributions(sde, law):
    levels = np.array([1e-5, *np.linspace(0.02, 0.98, 30), 1 - 1e-5])
    x = law.ppf(levels)
    stationary = problem(sde, x)
    np.testing.assert_allclose(stationary.log_densities(), law.logpdf(x), atol=1e-4)
    values, terms = stationary.space.start, stationary._terms.frozen(stationary.space.start)
    numerical = differences(lambda v: terms(v, False)[0], values, 1e-7)
    np.testing.assert_allclose(terms(values, True)[1], numerical, rtol=1e-4, atol=1e-5)
    fit = msid.fit(stationary, max_iterations=0)
    np.testing.assert_allclose(fit.standardised.x, stats.norm.ppf(levels), atol=0.02)
    found = fit.forecast(1).x.iloc[0]
    np.testing.assert_allclose(
        found, [law.mean(), law.std(), *law.ppf([0.05, 0.5, 0.95])], atol=2e-3
    )


@given(st.floats(0.1, 50), st.floats(-6, 6))
def test_any_gamma_distribution(shape, magnitude):
    law = stats.gamma(shape, scale=10**magnitude)
    x = law.ppf(np.linspace(0.01, 0.99, 20))
    start = {"kappa": 0.5, "mu": law.mean(), "sigma": 10 ** (magnitude / 2)}
    np.testing.assert_allclose(problem(CIR, x, start).log_densities(), law.logpdf(x), atol=1e-3)


def test_only_the_ratio_is_determined_and_the_fit_says_so():
    x = np.random.default_rng(0).normal(2, 0.5, 300)
    ratio = {"variance": lambda p: p.sigma**2 / (2 * p.kappa)}
    fit = msid.fit(
        msid.Likelihood(OU, msid.Data({"x": x}, step=1), THREE, stationary=True, derived=ratio)
    )
    assert fit.converged
    assert set(fit.unidentified) == {"kappa", "sigma"}
    assert "only drift / volatility^2" in " ".join(fit.summary().split())
    assert any("only drift / volatility^2" in warning for warning in fit.warnings)
    assert fit.derived["variance"] == pytest.approx(x.var(), rel=1e-4)
    assert fit.derived_stderr["variance"] == pytest.approx(x.var() * (2 / 300) ** 0.5, rel=1e-2)
    assert fit.stderr["mu"] == pytest.approx(x.std() / 300**0.5, rel=1e-3)


def test_inputs_move_the_distribution_however_narrow_it_is():
    rng = np.random.default_rng(1)
    z = rng.uniform(-5, 5, 60)
    x = 0.7 * z + 0.05 * rng.normal(size=60)
    sde = model((None, None), lambda t, x, p, z: p.mu * z.z - x.x, inputs=["z"])
    fit = msid.fit(problem(sde, x, {"mu": 0.4, "sigma": 1}, z=z))
    slope = z @ x / (z @ z)
    np.testing.assert_allclose(
        fit.params, [slope, (2 * np.mean((x - slope * z) ** 2)) ** 0.5], rtol=1e-4
    )
    copy = fit.problem.resample(fit.optimum, rng, None).experiments[0]
    assert (
        stats.kstest(
            copy.values[:, 0] - slope * z, "norm", (0, fit.params["sigma"] / 2**0.5)
        ).pvalue
        > 0.01
    )


def test_a_process_that_escapes_has_none():
    with pytest.raises(msid.InputError, match="no stationary density"):
        problem(OU, [0.1, 0.5, 0.2], THREE | {"kappa": -1})
