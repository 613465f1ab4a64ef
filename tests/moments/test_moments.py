"""Simulated moments against closed forms, and on each kind of model."""

import casadi as ca
import cloudpickle
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal, stats

import msid
from msid.estimators.moments_weights import of_data, of_simulations

OU = msid.SDE({"x": (None, None)}, lambda t, x, p, z: p.k * (p.m - x.x), lambda t, x, p, z: p.s)
WALK = msid.SDE({"x": (None, None)}, lambda t, x, p, z: p.m, lambda t, x, p, z: p.s)
START = {"k": 1, "m": 0, "s": 1}


def autoregression(rows, rho, seed=0):
    """With variance 1."""
    shocks = np.random.default_rng(seed).normal(size=rows + 200) * np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)[200:]


def walk(rows=400, seed=0):
    return np.cumsum(np.random.default_rng(seed).normal(0.3, 2, rows + 1))


def changes(y):
    return {"mean": np.diff(y.x), "square": np.diff(y.x) ** 2}


def three(y):
    return {"mean": y.x, "square": y.x**2, "change": np.diff(y.x) ** 2}


def on_walk(moments=changes, x=None, **options):
    data = msid.Data({"x": walk() if x is None else x}, step=1)
    return msid.Moments(WALK, data, {"m": 0, "s": 1}, moments, **options)


@pytest.fixture(scope="module")
def ou():
    x = 3 + autoregression(800, np.exp(-0.5))
    return x, msid.fit(
        msid.Moments(OU, msid.Data({"x": x}, step=0.25), START, three, step=0.05), workers=1
    )


def test_estimates_and_errors_of_an_autoregression(ou):
    x, fit = ou
    rho = 1 - np.mean(np.diff(x) ** 2) / (2 * x.var())
    k = -np.log(rho) / 0.25
    exact = pd.Series({"k": k, "m": x.mean(), "s": np.sqrt(2 * k * x.var())})
    assert fit.converged and fit.loglik is None and fit.rss is None
    assert np.all(np.abs(fit.params - exact) < 3 / np.sqrt(50) * fit.stderr)
    assert fit.stderr["k"] == pytest.approx(np.sqrt((1 - rho**2) / 800) / rho / 0.25, rel=0.1)
    assert fit.stderr["m"] == pytest.approx(np.sqrt(x.var() * (1 + rho) / (1 - rho) / 800), rel=0.1)
    assert "no over-identification test" in " ".join(fit.summary().split())


def test_it_is_the_same_fit(ou, tmp_path):
    x, fit = ou
    loaded = msid.load(fit.save(tmp_path / "fit.msid"))
    assert loaded.summary() == fit.summary()
    wald, profile = fit.conf_int(names=["m"]), fit.conf_int(method="profile", names=["m"])
    assert profile.to_numpy() == pytest.approx(wald.to_numpy(), abs=0.3 * fit.stderr["m"])
    assert fit.predict([210.0]).to_numpy() == pytest.approx(fit.params["m"], abs=0.1)
    k, m, _ = fit.params
    ahead = fit.problem.forecast(fit.optimum, fit.problem.experiments[0], 797)[:, 0]
    assert ahead == pytest.approx(m + (x[797] - m) * np.exp(-k * np.array([0.25, 0.5])), abs=0.08)


@pytest.mark.parametrize("simulations", [1, 50])
def test_the_errors_include_the_simulations_share(simulations):
    fit = msid.fit(on_walk(simulations=simulations))
    error = fit.params["s"] * np.sqrt((1 + 1 / simulations) / 400)
    assert fit.stderr.to_numpy() == pytest.approx([error, error / np.sqrt(2)], rel=0.1)


def test_weights_from_the_data_follow_its_tails():
    d = np.random.default_rng(0).laplace(0, 1, 2000)
    fit = msid.fit(on_walk(x=np.r_[0, d.cumsum()], weights="data", lags=0, simulations=10))
    error = np.std(d**2) / (2 * d.std()) * np.sqrt(1.1 / 2000)
    assert fit.stderr["s"] == pytest.approx(error, rel=0.05)


def test_a_seed_fixes_the_fit_and_a_problem_pickles():
    problem = on_walk(simulations=5)
    first = msid.fit(problem).params
    assert first.equals(msid.fit(cloudpickle.loads(cloudpickle.dumps(problem))).params)
    assert not first.equals(msid.fit(on_walk(simulations=5, seed=1)).params)


@pytest.mark.parametrize("kind", ["parametric", "block"])
def test_the_bootstrap_agrees_with_the_errors(kind):
    fit = msid.fit(on_walk(x=walk(100), simulations=2), workers=1)
    spread = fit.bootstrap(kind, samples=60).estimates.std()
    assert spread.to_numpy() == pytest.approx(fit.stderr.to_numpy(), rel=0.3)


def test_over_identification_has_its_law_and_finds_fat_tails():
    def four(y):
        d = np.diff(y.x)
        return [d, d**2, np.abs(d - 0.3), d[1:] * d[:-1]]

    fits = [msid.fit(on_walk(four, walk(200, k), simulations=2, seed=k)) for k in range(20)]
    assert all(fit.converged for fit in fits)
    assert stats.kstest([fit.figures["J"] for fit in fits], stats.chi2(2).cdf).pvalue > 0.01
    wild = msid.fit(on_walk(four, np.cumsum(np.random.default_rng(0).laplace(0.3, 2, 1000))))
    assert wild.figures["J p-value"] < 1e-4
    assert any("over-identification test rejects" in warning for warning in wild.warnings)


def test_moments_that_count_events():
    def shares(y):
        return {f"below {level}": np.diff(y.x) < level for level in (-1, 2)}

    fit, d = msid.fit(on_walk(shares)), np.diff(walk())
    low, high = stats.norm.ppf([np.mean(d < -1), np.mean(d < 2)])
    s = 3 / (high - low)
    assert fit.converged
    assert np.all(np.abs(fit.params - [-1 - low * s, s]) < 0.5 * fit.stderr)
    z = (np.array([-1, 2]) - fit.params["m"]) / fit.params["s"]
    slopes, (p, q) = stats.norm.pdf(z) * [np.ones(2), z] / fit.params["s"], stats.norm.cdf(z)
    information = (
        400 * slopes @ np.linalg.solve([[p, p], [p, q]] - np.outer([p, q], [p, q]), slopes.T)
    )
    assert fit.stderr.to_numpy() == pytest.approx(
        np.diag(np.linalg.inv(information)) ** 0.5, rel=0.1
    )


@pytest.mark.parametrize(
    "moments",
    [
        lambda y: [np.mean(np.diff(y.x)), np.mean(np.diff(y["x"]) ** 2)],
        {"mean": lambda y: np.diff(y.x), "square": lambda y: np.diff(y.x) ** 2},
        lambda y: np.column_stack([np.diff(y.x), np.diff(y.x) ** 2]),
        lambda y: pd.DataFrame({"a": pd.Series(y.x).diff(), "b": pd.Series(y.x).diff() ** 2}),
    ],
)
def test_ways_to_write_moments(moments):
    fit, usual = (msid.fit(on_walk(way, simulations=3)) for way in (moments, changes))
    assert fit.params.to_numpy() == pytest.approx(usual.params.to_numpy(), abs=1e-3)
    assert fit.stderr.to_numpy() == pytest.approx(usual.stderr.to_numpy(), rel=0.15)


def test_gaps_irregular_times_and_several_series():
    rng, tables = np.random.default_rng(3), []
    for rows in (150, 250):
        t = np.cumsum(rng.uniform(0.1, 2, rows))
        x = np.cumsum(rng.normal(0.3 * np.diff(t, prepend=0), 2 * np.sqrt(np.diff(t, prepend=0))))
        tables.append(pd.DataFrame({"t": t, "x": np.where(rng.random(rows) < 0.2, np.nan, x)}))
    fit = msid.fit(
        msid.Moments(
            WALK,
            [msid.Data(table, time="t") for table in tables],
            {"m": 0, "s": 1},
            lambda y: [np.diff(y.x), np.diff(y.x) ** 2 / np.diff(y.t)],
        )
    )
    dt, dx = pd.concat([table.dropna().diff().dropna() for table in tables]).to_numpy().T
    m = dx.sum() / dt.sum()
    exact = [m, np.sqrt(np.mean(dx**2 / dt - m**2 * dt))]
    assert np.all(np.abs(fit.params - exact) < 0.45 * fit.stderr)


def test_a_hidden_state_behind_a_monotone_output():
    model = msid.SDE(
        {"y": (None, None), "v": (0, None)},
        lambda t, x, p, z: [0, 0.3 * (p.level - x.v)],
        lambda t, x, p, z: [ca.sqrt(x.v), p.wobble * ca.sqrt(x.v)],
        outputs={"price": lambda t, x, p, z: ca.exp(x.y)},
    )
    truth = {"level": 0.01, "wobble": 0.06}
    data = msid.Data(msid.simulate(model, truth, np.arange(1500) / 4, start=[1, 0.01]))

    def sizes(y):
        r = np.abs(np.diff(np.log(y.price)))
        return [r, r**2, r[1:] * r[:-1]]

    start = {name: msid.Parameter(0.03, lower=0) for name in truth}
    with pytest.raises(msid.InputError, match="where the state 'v' starts"):
        msid.Moments(model, data, start, sizes)
    hidden = {"v": lambda p: p.level}
    fit = msid.fit(msid.Moments(model, data, start, sizes, start=hidden, simulations=8))
    assert fit.converged
    assert np.all(np.abs(fit.params - pd.Series(truth)) < 3 * fit.stderr)
    assert np.all(fit.stderr < 0.25 * fit.params)


@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize(
    "model",
    [
        msid.Curve({"x": lambda t, p, z: p.a + p.b * t}),
        msid.ODE(["x"], lambda t, x, p, z: [p.b], lambda p, z: [p.a]),
    ],
)
def test_the_normal_equations_as_moments_give_least_squares(model, sigma):
    t = np.linspace(0, 2, 60)
    data = msid.Data({"t": t, "x": 1 + 2 * t + 0.1 * autoregression(60, 0)}, time="t", sigma=sigma)
    fit = msid.fit(msid.Moments(model, data, {"a": 0, "b": 1}, lambda y: [y.x, y.x * y.t]))
    exact = msid.fit(msid.LeastSquares(model, data, {"a": 0, "b": 1}))
    assert np.all(np.abs(fit.params - exact.params) < 0.45 * exact.stderr)
    assert fit.stderr.to_numpy() == pytest.approx(exact.stderr.to_numpy(), rel=0.12)


def test_a_state_space_and_a_diffusion_seen_through_noise():
    x = autoregression(1000, 0.7) + 0.5 * autoregression(1000, 0, seed=1)
    data, covariances = (
        msid.Data({"x": x}, step=1),
        lambda y: [y.x * np.roll(y.x, k) for k in range(3)],
    )
    c = np.mean(covariances(pd.DataFrame({"x": x})), axis=1)
    rho = c[2] / c[1]
    linear = msid.StateSpace(
        ["x"],
        lambda t, x, p, z: [p.rho * x.x],
        state_variance=lambda t, p, z: p.v * (1 - p.rho**2),
        output_variance=lambda t, p, z: p.noise**2,
        initial="stationary",
    )
    diffusion = msid.SDE(
        {"x": (None, None)},
        lambda t, x, p, z: ca.log(p.rho) * x.x,
        lambda t, x, p, z: ca.sqrt(-2 * ca.log(p.rho) * p.v),
    )
    start = {"rho": msid.Parameter(0.5, 0.01, 0.99), "v": msid.Parameter(0.5, 0), "noise": 1}
    noisy = {"noise": {"x": lambda p: p.noise}, "burn_in": 10}
    for model, options in ((linear, {}), (diffusion, noisy)):
        fit = msid.fit(msid.Moments(model, data, start, covariances, simulations=20, **options))
        exact = [rho, c[1] / rho, np.sqrt(c[0] - c[1] / rho)]
        assert np.all(np.abs(fit.params.abs() - exact) < 0.7 * fit.stderr)


def test_a_parameter_that_no_moment_sees_is_unidentified():
    data = msid.Data({"x": walk(100)}, step=1)
    fit = msid.fit(
        msid.Moments(WALK, data, {"m": 0, "s": 1}, lambda y: [np.diff(y.x, 2) ** k for k in (2, 3)])
    )
    assert fit.unidentified == ["m"]


@given(st.integers(5, 40), st.integers(0, 50), st.integers(0, 100))
def test_newey_west_against_its_definition(rows, lags, seed):
    terms = np.random.default_rng(seed).normal(size=(3, rows))
    centred = terms - terms.mean(axis=1, keepdims=True)
    kernel = linalg.toeplitz(np.maximum(1 - np.arange(rows) / (min(lags, rows - 1) + 1), 0))
    found = of_data(terms, np.ones((3, rows), bool), np.zeros(rows, int), lags)
    assert found.matrix == pytest.approx(centred @ kernel @ centred.T, abs=1e-9)


@pytest.mark.parametrize("rho", [0, 0.8, 0.99, -0.9])
def test_the_chosen_lags_cover_the_persistence(rho):
    shares = np.array([autoregression(500, rho, seed) for seed in range(400)])[:, None] / 500
    exact = linalg.toeplitz(rho ** np.arange(500)).mean()
    assert of_simulations(shares, None).matrix[0, 0] == pytest.approx(exact, rel=0.17)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moments": None}, "must be a function of the series"),
        ({"moments": lambda y: [y.x]}, r"fewer moments \(1\) than free parameters \(2\)"),
        ({"moments": lambda y: [y.z, y.x]}, "'z', which is not measured"),
        ({"moments": lambda y, p: [y.x]}, "must take one argument"),
        ({"moments": lambda y: np.diff(y)}, "Pick an array"),
        ({"moments": lambda y: y[1:] - y[:-1]}, "Pick an array"),
        ({"moments": lambda y: None}, "returns nothing"),
        ({"moments": lambda y: [y.x, y.x[1:] * y.x]}, r"line \d+\) fails with ValueError"),
        ({"moments": lambda y: [y.x, 2 * y.x]}, "combinations of each other"),
        ({"moments": lambda y: [y.x, y.x * 0 + 1]}, "'moment 2' cannot be weighted"),
        ({"moments": lambda y: [y.x, y.x / 0]}, "infinite term"),
        ({"moments": lambda y: [y.x, y.x * np.nan]}, "no terms"),
        ({"moments": lambda y: [y.x, y.x[y.x > 5]]}, "depends on the values"),
        ({"moments": lambda y: [y.x.mean(), y.x.var()], "weights": "data"}, "not their mean"),
        ({"simulations": 0}, "at least 1"),
        ({"simulations": 10**9}, "GB"),
        ({"lags": -1}, "at least 0"),
        ({"seed": 0.5}, "whole number"),
        ({"weights": "identity"}, "'simulated' or 'data'"),
        ({"start": {"y": 1}}, "start names 'y'"),
        ({"start": "last"}, "'first' or a dict"),
        ({"burn_in": -1}, "length of time"),
        ({"step": 0}, "positive length"),
        ({"noise": {"x": "s"}}, "a number or a function of p"),
        ({"simulation": 5}, "no option 'simulation'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(msid.InputError, match=message):
        on_walk(**options)


def test_a_model_that_fails_at_the_start_gives_a_status():
    model = msid.SDE({"x": (None, None)}, lambda t, x, p, z: p.m, lambda t, x, p, z: ca.sqrt(p.s))
    problem = msid.Moments(model, msid.Data({"x": walk(50)}, step=1), {"m": 0, "s": 1}, changes)
    fit = msid.fit(problem, start={"s": -1})
    assert not fit.converged and "cannot be evaluated at the start" in fit.summary()
