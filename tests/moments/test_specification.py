"""The moment test and the boundary test against their textbook cases."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import msid
from msid.inference.specification import mixture_pvalue

WALK = msid.SDE(
    {"x": (None, None)},
    lambda t, x, p, z: p.m,
    lambda t, x, p, z: p.s,
    log_density=lambda t, dt, a, b, p, z: (
        -((b.x - a.x - p.m * dt) ** 2) / (2 * p.s**2 * dt) - np.log(p.s * np.sqrt(2 * np.pi * dt))
    ),
)
LEVEL = msid.Curve({"x": lambda t, p, z: p.m})
NOISE = msid.StateSpace(
    ["x"],
    lambda t, x, p, z: [p.m],
    state_variance=lambda t, p, z: p.s**2,
    initial={"x": (lambda p: p.m, lambda p: p.s**2)},
)
DRAWS = np.random.default_rng(5).standard_t(8, 400) * 0.9 + 0.08


def fitted(kind, m=0.0, draws=DRAWS):
    """Four ways to estimate the mean and variance of `draws`, and how each finds them again."""
    parameters = {"m": m, "s": 1.0}
    path, levels = (msid.Data({"x": x}, step=1) for x in (np.r_[0, draws.cumsum()], draws))
    if kind == "likelihood":
        return msid.fit(msid.Likelihood(WALK, path, parameters)), lambda y: np.diff(y.x)
    if kind == "moments":
        two = [lambda y: np.diff(y.x), lambda y: np.diff(y.x) ** 2]
        return msid.fit(msid.Moments(WALK, path, parameters, two)), lambda y: np.diff(y.x)
    if kind == "kalman":
        return msid.fit(msid.Likelihood(NOISE, levels, parameters)), lambda y: y.x
    return msid.fit(msid.LeastSquares(LEVEL, levels, {"m": m})), lambda y: y.x


KINDS = ["likelihood", "moments", "kalman", "squares"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_third_and_fourth_moments_give_jarque_and_bera(kind):
    fit, draws = fitted(kind)
    test = fit.moment_test(lambda y: [draws(y) ** 3, draws(y) ** 4])
    assert test.dof == 2 and test.law == "chi2(2)"
    assert test.statistic == pytest.approx(stats.jarque_bera(DRAWS).statistic, rel=0.25)
    assert test.pvalue == pytest.approx(stats.chi2(2).sf(test.statistic))
    assert test.table["data"].to_numpy() == pytest.approx([np.mean(DRAWS**3), np.mean(DRAWS**4)])

    partly = fit.moment_test(lambda y: [draws(y) ** 2, draws(y)[1:] * draws(y)[:-1]])
    assert partly.dof == 1 and "use up 1 of the 2" in str(partly)
    with pytest.raises(msid.InputError, match="by construction"):
        fit.moment_test(draws)


def test_the_moment_test_holds_its_level():
    pvalues = []
    for seed in range(25):
        fit, draws = fitted("likelihood", draws=np.random.default_rng(seed).normal(1, 1, 150))
        test = fit.moment_test(
            lambda y, d=draws: [np.abs(d(y)), d(y)[1:] * d(y)[:-1]], simulations=15, seed=seed
        )
        pvalues.append(test.pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_a_mean_that_cannot_be_negative(kind):
    fit, _ = fitted(kind, msid.Parameter(1.0, lower=0))
    test = fit.boundary_test("m")
    exact = DRAWS.size * np.log(np.mean(DRAWS**2) / DRAWS.var())
    tolerance = 0.4 if kind == "moments" else 1e-4
    assert np.sqrt(test.statistic) == pytest.approx(np.sqrt(exact), abs=tolerance)
    assert test.pvalue == pytest.approx(stats.norm.sf(np.sqrt(test.statistic)))
    assert fit.boundary_test("m", 0.2).law == "chi2(1)"
    against = fitted(kind, msid.Parameter(1.0, lower=0), -DRAWS)[0].boundary_test("m")
    assert (against.statistic, against.pvalue) == (0, 1)


@given(st.floats(1e-6, 40), st.integers(1, 6))
def test_the_mixture_lies_between_its_parts(statistic, dof):
    below = stats.chi2(dof - 1).sf(statistic) if dof > 1 else 0
    assert below <= mixture_pvalue(statistic, dof) <= stats.chi2(dof).sf(statistic)
    assert mixture_pvalue(2.705543) == pytest.approx(0.05, abs=1e-7)


def test_bad_input():
    fit, _ = fitted("squares")
    for call, message in (
        (lambda: fit.boundary_test("m"), "has no bound"),
        (lambda: fit.boundary_test("n"), "no parameter 'n'"),
        (lambda: fit.boundary_test("m", "zero"), "no value of 'm'"),
        (lambda: fit.moment_test(lambda y: y.t), "cannot be tested"),
        (lambda: fit.moment_test(lambda y: y.x**3, simulations=2), "at least"),
    ):
        with pytest.raises(msid.InputError, match=message):
            call()
