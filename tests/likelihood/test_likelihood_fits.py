"""Fits against the exact maximum likelihood, through the public interface."""

import pickle
from functools import cache

import casadi as ca
import cloudpickle
import numpy as np
import pandas as pd
import pytest
from diffusions import (
    CIR,
    GBM,
    OU,
    cir_law,
    cir_log_density,
    gbm_law,
    ou_law,
    path,
    reflected_log_density,
)
from scipy import optimize, stats
from support import differences, shared

import msid
from msid.kolmogorov import bridge

THREE = {"kappa": 1, "mu": 1, "sigma": 1}


def exact_fit(terms, guess):
    """The estimates, the log-likelihood, and the classical and the sandwich errors."""
    guess = np.array(guess, dtype=float)
    found = optimize.minimize(
        lambda s: -terms(guess * s).sum(),
        np.ones(guess.size),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9},
    )
    best = guess * found.x
    scores = differences(terms, best)
    inverse = np.linalg.inv(-differences(lambda v: differences(terms, v, 1e-4).sum(0), best, 1e-4))
    sandwich = inverse @ scores.T @ scores @ inverse
    return best, -found.fun, np.diag(inverse) ** 0.5, np.diag(sandwich) ** 0.5


def assert_exact(fit, terms, guess):
    best, loglik, errors, white = exact_fit(terms, guess)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=0.02)
    np.testing.assert_allclose((fit.params - best) / errors, 0, atol=0.01)
    np.testing.assert_allclose(fit.stderr, errors, rtol=0.01)
    np.testing.assert_allclose(fit.robust_stderr(0), white, rtol=0.02)
    return abs(fit.loglik - loglik)


@cache
def ou_fit():
    x = path(ou_law, 1.0, [0.25] * 200, (1.5, 2.0, 0.6))
    return x, msid.fit(msid.Likelihood(OU, msid.Data({"x": x}, step=0.25), THREE))


@pytest.mark.parametrize(
    ("model", "law", "truth", "dt", "rows", "expansion"),
    [
        (OU, ou_law, (0.5, 0.06, 0.02), 1 / 12, 500, True),
        (OU, ou_law, (1.5, 2.0, 0.6), 1.0, 100, False),
        (GBM, gbm_law, (0.3, 0.3), 1 / 12, 500, True),
        (CIR, cir_law, (0.5, 0.06, 0.15), 1 / 12, 500, True),
        (CIR, cir_law, (1.0, 0.25, 1.0), 0.25, 200, True),
    ],
)
def test_fit_matches_the_closed_form(model, law, truth, dt, rows, expansion):
    x = path(law, truth[-2], [dt] * rows, truth)
    start = dict(list(THREE.items())[-len(truth) :])
    fit = msid.fit(msid.Likelihood(model, msid.Data({"x": x}, step=dt), start, expansion=expansion))
    error = assert_exact(fit, lambda v: law(x[:-1], dt, *v).logpdf(x[1:]), truth)
    claimed = fit.evidence.figures["Numerical error of log L"]
    assert error - 1e-3 < 3 * claimed < 0.06


def test_daily_treasury_yields():
    table = pd.read_csv(shared("suites/rates/treasury_10y_daily.csv"))
    data = msid.Data(table, step=1 / 252, columns={"x": "rate"})
    fit = msid.fit(msid.Likelihood(CIR, data, {"kappa": 1, "mu": 5, "sigma": 1}))
    x = table.rate.to_numpy()
    assert fit.loglik == pytest.approx(20047.090, abs=0.01)
    assert fit.loglik == pytest.approx(
        cir_log_density(x[:-1], x[1:], 1 / 252, *fit.params).sum(), abs=1e-3
    )


@pytest.mark.parametrize(
    "start", [(1, 1, 1e-7), (1, 1, 1e4), (100, 100, 0.01), (1e-3, -50, 1), (-1, 1, 1)]
)
def test_far_starts(start):
    fit = ou_fit()[1]
    again = msid.fit(fit.problem, start=dict(zip(THREE, start, strict=True)))
    assert again.converged
    np.testing.assert_allclose(again.params, fit.params, rtol=1e-4)


def test_mean_reversion_may_change_its_sign():
    x = path(ou_law, 1.0, [0.1] * 100, (-0.2, -1.0, 0.3))
    fit = msid.fit(msid.Likelihood(OU, msid.Data({"x": x}, step=0.1), THREE))
    assert_exact(fit, lambda v: ou_law(x[:-1], 0.1, *v).logpdf(x[1:]), (-0.2, -1.0, 0.3))


@pytest.mark.parametrize("x", [[1.0, 2.0], [1.0] * 30])
def test_a_likelihood_without_a_maximum_does_not_converge(x):
    data = msid.Data({"x": x}, step=1)
    assert not msid.fit(msid.Likelihood(OU, data, THREE | {"mu": 5})).converged


def test_irregular_times_missing_rows_and_several_series():
    rng, truth, tables, pairs = np.random.default_rng(1), (1.0, 2.0, 0.7), [], []
    for seed in range(3):
        steps = rng.exponential(0.2, 60) + 1e-4
        t, x = np.append(0, np.cumsum(steps)), path(cir_law, 1.0 + seed, steps, truth, seed)
        x[rng.choice(61, 8)] = np.nan
        tables.append(msid.Data({"t": t, "x": x}, time="t"))
        t, x = t[~np.isnan(x)], x[~np.isnan(x)]
        pairs.append([x[:-1], x[1:], np.diff(t)])
    pairs = np.concatenate(pairs, axis=1)
    fit = msid.fit(msid.Likelihood(CIR, tables, THREE))
    assert_exact(fit, lambda v: cir_log_density(*pairs, *v), truth)
    np.testing.assert_array_equal(fit.observed.x, pairs[1])


def test_a_parameter_for_each_series():
    xs = [path(ou_law, mu, [0.2] * 80, (2.0, mu, 0.5), seed) for seed, mu in enumerate((1.0, 3.0))]
    start = THREE | {"mu": msid.Parameter(2.0, per_experiment=True)}
    fit = msid.fit(msid.Likelihood(OU, [msid.Data({"x": x}, step=0.2) for x in xs], start))

    def terms(v):
        return np.concatenate(
            [ou_law(x[:-1], 0.2, v[0], v[1 + k], v[3]).logpdf(x[1:]) for k, x in enumerate(xs)]
        )

    assert_exact(fit, terms, (2, 1, 3, 0.5))
    far = fit.forecast([100.0], experiment="2")
    assert far["x", "mean"].item() == pytest.approx(fit.params["mu[2]"], abs=1e-3)


@pytest.mark.parametrize("interpolate", [False, True])
def test_inputs_that_change_between_observations(interpolate):
    """dx = (mu z - x) dt + sigma dW, seen at every third row of the input."""
    model = msid.SDE(OU.states, lambda t, x, p, z: p.mu * z.z - x.x, OU.diffusion, inputs=["z"])
    rng, dt = np.random.default_rng(2), 0.3
    z, x = rng.normal(size=16), np.full(16, np.nan)
    x[[0, 3, 6, 7, 8, 11, 15]] = 0.5 * rng.normal(size=7)
    data = msid.Data({"x": x, "z": z}, step=dt, interpolate=interpolate)
    found = msid.Likelihood(model, data, {"mu": 1.5, "sigma": 0.6}).log_densities()
    pushes = -np.expm1(-dt) * z[:-1] + interpolate * np.diff(z) * (1 + np.expm1(-dt) / dt)
    seen, exact = np.flatnonzero(~np.isnan(x)), []
    for a, b in zip(seen, seen[1:], strict=False):
        pushed = 1.5 * pushes[a:b] @ np.exp(-dt * np.arange(b - a)[::-1])
        exact.append(ou_law(x[a], dt * (b - a), 1.0, 0.0, 0.6).logpdf(x[b] - pushed))
    np.testing.assert_allclose(found, exact, atol=1e-3)
    np.testing.assert_allclose(found.index, dt * seen[1:])


def test_monotone_output_with_a_parameter_and_its_jacobian():
    """The Box-Cox transform of y, with its sign turned, is an Ornstein-Uhlenbeck process."""
    outputs = {"y": lambda t, x, p, z: (1 - p.power * x.x) ** (1 / p.power)}
    model = msid.SDE(OU.states, OU.drift, OU.diffusion, outputs=outputs)
    y = (1 - 0.5 * path(ou_law, -1.0, [0.2] * 300, (1.0, -1.0, 0.9))) ** 2
    start = {"kappa": 1, "mu": -1, "sigma": 1, "power": 0.4}
    fit = msid.fit(msid.Likelihood(model, msid.Data({"y": y}, step=0.2), start))

    def parts(v):
        x = (1 - y ** v[3]) / v[3]
        return ou_law(x[:-1], 0.2, *v[:3]), x[1:]

    assert_exact(
        fit,
        lambda v: parts(v)[0].logpdf(parts(v)[1]) + (v[3] - 1) * np.log(y[1:]),
        (1, -1, 0.9, 0.5),
    )
    law, x = parts(fit.params.to_numpy())
    np.testing.assert_allclose(fit.pit.y, law.sf(x), atol=1e-3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    power = fit.params["power"]
    outputs = np.abs(1 - power * (law.mean() + law.std() * nodes[:, None])) ** (1 / power)
    np.testing.assert_allclose(fit.fitted.y, weights @ outputs / weights.sum(), rtol=1e-3)
    ahead = ou_law(x[-1], 0.2, *fit.params[:3])
    expected = (1 - power * ahead.isf([0.05, 0.5, 0.95])) ** (1 / power)
    np.testing.assert_allclose(fit.forecast(1).y.iloc[0, 2:], expected, rtol=1e-3)


def test_wall_that_moves_with_a_parameter():
    model = msid.SDE({"x": (lambda p: p.floor, None)}, lambda t, x, p, z: p.mu, OU.diffusion)
    x = np.array([1.3, 1.05, 1.05, 1.6, 1.2, 2.9, 3.0])
    problem = msid.Likelihood(
        model, msid.Data({"x": x}, step=0.3), {"floor": 1, "mu": -1, "sigma": 0.8}
    )

    def exact(v):
        return reflected_log_density(x[:-1] - v[0], x[1:] - v[0], 0.3, *v[1:])

    with np.errstate(all="ignore"):
        terms, scores = problem._terms(problem.space.start, True)
    np.testing.assert_allclose(terms, exact([1, -1, 0.8]), atol=1e-3)
    np.testing.assert_allclose(scores, differences(exact, [1, -1, 0.8]), atol=5e-3)
    assert problem.log_densities({"floor": 1.1}).isna().all()


def test_closed_form_is_used_unless_refused():
    def wrong(t, dt, x0, x1, p, z):
        return ca.exp(-((x1.x - x0.x - p.mu * dt) ** 2) / (2 * p.sigma**2 * dt)) / (
            p.sigma * ca.sqrt(2 * np.pi * dt)
        )

    x, model = ou_fit()[0], msid.SDE(OU.states, OU.drift, OU.diffusion, density=wrong)
    data = msid.Data({"x": x}, step=0.25)
    own = msid.fit(msid.Likelihood(model, data, THREE | {"kappa": msid.Parameter(1, fixed=True)}))
    assert own.params["sigma"] == pytest.approx(np.diff(x).std() / 0.5, rel=1e-5)
    solved = msid.Likelihood(model, data, THREE, closed_form=False).log_densities()
    np.testing.assert_allclose(solved, ou_law(x[:-1], 0.25, 1, 1, 1).logpdf(x[1:]), atol=1e-4)


def test_an_outlier_is_priced_exactly():
    x = path(cir_law, 5.0, [1 / 252] * 300, (0.5, 5.0, 0.5))
    x[150:] += 3
    fit = msid.fit(msid.Likelihood(CIR, msid.Data({"x": x}, step=1 / 252), THREE))
    assert fit.converged
    assert fit.standardised.x.max() > 15
    exact = cir_log_density(x[:-1], x[1:], 1 / 252, *fit.params).sum()
    assert fit.loglik == pytest.approx(exact, abs=0.01)


def test_forecasts_and_probability_integrals():
    x, fit = ou_fit()
    law = ou_law(x[:-1], 0.25, *fit.params)
    np.testing.assert_allclose(fit.fitted.x, law.mean(), atol=1e-4)
    np.testing.assert_allclose(fit.pit.x, law.cdf(x[1:]), atol=1e-3)
    test = stats.kstest(fit.pit.x, "uniform")
    found = fit.evidence.exhibits["Probability integral"].loc["x"]
    np.testing.assert_allclose(found.iloc[:2], [test.statistic, test.pvalue], atol=5e-3)
    for horizon, dt in ((3, np.array([0.25, 0.5, 0.75])), ([50.001, 1e6], np.array([0.001, 1e6]))):
        law, table = ou_law(x[-1], dt, *fit.params), fit.forecast(horizon, quantiles=[0.01, 0.9]).x
        expected = np.column_stack([law.mean(), law.std(), law.ppf(0.01), law.ppf(0.9)])
        np.testing.assert_allclose(table, expected, atol=2e-4)
        np.testing.assert_allclose(fit.predict(table.index).x, law.mean(), atol=2e-4)
    table = fit.density([51.0])
    law = ou_law(x[-1], 1.0, *fit.params)
    np.testing.assert_allclose(table.density, law.pdf(table.value), atol=1e-4)
    np.testing.assert_allclose(table.cumulative, law.cdf(table.value), atol=1e-4)


def test_profiles_bootstrap_and_comparison():
    x, fit = ou_fit()
    for sigma in fit.conf_int(method="profile").loc["sigma"]:
        loglik = exact_fit(lambda v, s=sigma: ou_law(x[:-1], 0.25, *v, s).logpdf(x[1:]), (1.5, 2))[
            1
        ]
        assert 2 * (fit.loglik - loglik) == pytest.approx(3.841, abs=0.05)
    rng = np.random.default_rng(0)
    for rows in (lambda: None, lambda: rng.integers(200, size=200)):
        copies = (fit.problem.resample(fit.optimum, rng, rows()) for _ in range(12))
        settings = msid.estimators.problem.Settings(msid.estimators.problem.Effort.REFIT)
        found = np.array(
            [one.optimise(fit.optimum.values, settings, fit.optimum).values for one in copies]
        )
        assert np.all(np.abs(np.log(found.std(axis=0) / fit.stderr)) < 0.7)
        assert np.all(np.abs(found.mean(axis=0) - fit.params) < 1.3 * fit.stderr)
    other = msid.fit(msid.Likelihood(CIR, msid.Data({"x": x}, step=0.25), THREE))
    table = msid.compare([fit, other])
    assert table.aic.iloc[0] == pytest.approx(6 - 2 * max(fit.loglik, other.loglik))


def test_problem_pickles():
    problem = ou_fit()[1].problem
    copy = pickle.loads(cloudpickle.dumps(problem))
    pd.testing.assert_series_equal(copy.log_densities(), problem.log_densities())


def test_two_states_with_a_logged_output_and_incomplete_rows():
    model = msid.SDE(
        {"a": (None, None), "b": (None, None)},
        lambda t, x, p, z: [p.mu, -x.b],
        lambda t, x, p, z: [p.sigma, 1],
        outputs={"price": lambda t, x, p, z: ca.exp(x.a), "b": lambda t, x, p, z: x.b},
    )
    price, b = path(gbm_law, 1, [0.5] * 12, (0.1, 0.3)), path(ou_law, 0, [0.5] * 12, (1, 0, 1), 1)
    b[5] = np.nan
    data = msid.Data({"price": price, "b": b}, step=0.5)
    fit = msid.fit(msid.Likelihood(model, data, {"mu": 0, "sigma": 1}))
    seen = np.flatnonzero(~np.isnan(b))
    price, b, dt, (mu, sigma) = price[seen], b[seen], np.diff(seen) / 2, fit.params
    assert sigma > 0
    laws = gbm_law(price[:-1], dt, mu + sigma**2 / 2, sigma), ou_law(b[:-1], dt, 1, 0, 1)
    assert fit.loglik == pytest.approx(
        np.sum(laws[0].logpdf(price[1:]) + laws[1].logpdf(b[1:])), abs=0.01
    )
    np.testing.assert_allclose(fit.fitted.price, laws[0].mean(), rtol=2e-3)
    assert any("only some states are observed: 1 row" in warning for warning in fit.warnings)
    ahead = gbm_law(price[-1], 0.5, mu + sigma**2 / 2, sigma)
    np.testing.assert_allclose(
        fit.forecast(1).price.iloc[0, 2:], ahead.ppf([0.05, 0.5, 0.95]), rtol=2e-3
    )


def test_the_check_catches_an_expansion_that_misjudges_itself(monkeypatch):
    def biased(*arguments, expand=bridge.expand):
        rows, error, sizes = expand(*arguments)
        rows[0] += 0.01
        return rows, error, sizes

    fit = ou_fit()[1]
    monkeypatch.setattr(bridge, "expand", biased)
    again = msid.fit(fit.problem, start=fit.params.to_dict())
    assert again.converged
    assert "expansion" not in again.evidence.notes[0]
    assert again.loglik == pytest.approx(fit.loglik, abs=0.005)
