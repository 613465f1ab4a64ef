"""The path simulator against exact laws."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import msid
from msid.data.experiment import Experiment
from msid.kolmogorov.paths import Simulator
from msid.kolmogorov.paths_scheme import scheme
from msid.models.tape import evaluate

N = 20_000
KS = 1.95 / np.sqrt(N)  # exceeded once in a thousand


def simulator(model, parameters, times, start=None, step=None, inputs=None, interpolated=False):
    times = np.array(times, dtype=float)
    inputs = np.zeros((times.size, 0)) if inputs is None else np.array(inputs, float)[:, None]
    empty = np.zeros((times.size, 0))
    mask = np.full(inputs.shape[1], interpolated)
    rows = Experiment("", pd.Index(times), times, 0.0, (), empty, empty, False, inputs, mask)
    values = np.array(list(parameters.values()), dtype=float)
    start = None if start is None else np.array(start, dtype=float)
    return Simulator(model._trace(list(parameters)), rows, values, start, step), values


def ends(*arguments, paths=N, **options):
    engine, values = simulator(*arguments, **options)
    return engine.checked(values, paths, 1).states[:, -1].squeeze()


def sde(walls, drift, diffusion, **options):
    return msid.SDE(
        {"x": walls},
        lambda t, x, p, z: drift(x.x, p),
        lambda t, x, p, z: diffusion(x.x, p),
        **options,
    )


OU = sde((None, None), lambda x, p: -p.k * x, lambda x, p: p.s)
CIR = sde((0, None), lambda x, p: p.k * (p.m - x), lambda x, p: p.s * ca.sqrt(x))
BAND = sde((lambda p: -p.w, lambda p: p.w), lambda x, p: p.m, lambda x, p: p.s)


@pytest.mark.parametrize("k", [0.3, 40.0])
def test_ornstein_uhlenbeck(k):
    x = ends(OU, {"k": k, "s": 2}, [0.1, 0.1, 1], [3])
    law = stats.norm(3 * np.exp(-k), 2 * np.sqrt(-np.expm1(-2 * k) / (2 * k)))
    assert stats.kstest(x, law.cdf).statistic < KS


def test_weak_order_is_two():
    model = sde((None, None), lambda x, p: p.m * x, lambda x, p: p.s * x)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    engine, values = simulator(model, {"m": 0.4, "s": 0.6}, [1], [1], step=1)
    errors = []
    for h in (0.02, 0.01):
        varying = np.array([[1, 0, h, node] for node in nodes]).T
        moved = evaluate(scheme(engine.model, engine.sides, ()).step, varying, values)[0]
        third = (weights @ moved**3 / weights.sum()) ** (1 / h)
        errors.append(abs(third - np.exp(3 * 0.4 + 3 * 0.36)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("s", "start"), [(0.1, 0.03), (0.3, 0.001), (0.6, 0.04), (0.6, 0.0)])
def test_square_root_process_even_where_it_reaches_zero(s, start):
    k, m = 1.0, 0.04
    x = ends(CIR, {"k": k, "m": m, "s": s}, [1], [start])
    c = s**2 * -np.expm1(-k) / (4 * k)
    law = stats.ncx2(4 * k * m / s**2, max(start * np.exp(-k) / c, 1e-12), scale=c)
    assert x.min() > 0
    assert x.mean() == pytest.approx(law.mean(), abs=4 * law.std() / np.sqrt(N))
    resolved = law.cdf(s**2 / 128)  # below one step's reach only the power law is approximate
    levels = np.linspace(resolved, 0.999, 50)
    assert np.abs(np.mean(x[:, None] < law.ppf(levels), axis=0) - levels).max() < KS


def test_one_step_at_a_wall_is_exact():
    m, s, start = -1.5, 1.0, 0.2
    model = sde((0, None), lambda x, p: p.m, lambda x, p: p.s)
    x = ends(model, {"m": m, "s": s}, [1], [start], step=1, paths=25 * N)

    def cdf(y):
        direct = stats.norm.cdf((y - start - m) / s)
        return direct - np.exp(2 * m * y / s**2) * stats.norm.cdf((-y - start - m) / s)

    assert stats.kstest(x, cdf).statistic < KS / 5


@pytest.mark.parametrize("time", [0.05, 0.4, 5.0])
def test_two_walls_against_the_eigenfunction_series(time):
    m, s, w, start = 1.0, 1.2, 0.8, 0.6
    x = ends(BAND, {"m": m, "s": s, "w": w}, [time], [start])
    grid, tau = np.linspace(0, 2 * w, 2001), 2 * m / s**2
    k = np.arange(1, 200)[:, None] * np.pi / (2 * w)

    def mode(u):
        return k * np.cos(k * u) + tau / 2 * np.sin(k * u)

    rate = k**2 + tau**2 / 4
    series = (mode(grid) * mode(start + w) * np.exp(-rate * s**2 * time / 2) / rate).sum(axis=0)
    density = tau * np.exp(tau * grid) / np.expm1(2 * tau * w)
    density += np.exp(tau * (grid - start - w) / 2) * series / w
    cdf = np.concatenate([[0], np.cumsum(density[1:] + density[:-1]) * grid[1] / 2])
    assert cdf[-1] == pytest.approx(1, abs=1e-5)
    assert stats.kstest(x, lambda y: np.interp(y + w, grid, cdf)).statistic < KS


def test_a_wall_under_a_drift_that_varies():
    model = sde((0.5, None), lambda x, p: -p.k * x, lambda x, p: p.s)
    x = ends(model, {"k": 2, "s": 2}, [4], [1])
    assert stats.kstest(x, stats.truncnorm(0.5, np.inf).cdf).statistic < KS


def test_a_drift_that_jumps():
    model = sde((None, None), lambda x, p: -ca.sign(x), lambda x, p: p.s)
    x = ends(model, {"s": 1}, range(1, 21), [0])
    assert stats.kstest(x, stats.laplace(0, 0.5).cdf).statistic < KS


def test_a_drift_that_is_infinite_at_the_wall():
    x = ends(sde((0, None), lambda x, p: 1 / x, lambda x, p: p.s), {"s": 1}, [1], [0.01], step=0.01)
    assert stats.kstest(x, stats.maxwell.cdf).statistic < KS and x.max() < 6


def test_a_square_root_that_is_absorbed_at_zero():
    x = ends(CIR, {"k": 0, "m": 0, "s": 1}, [10], [0.5])
    assert np.mean(x < 1e-3) == pytest.approx(np.exp(-0.1), abs=0.008)


def test_correlated_states_against_the_lyapunov_equation():
    a, b = np.array([[-1, 0.5, 0], [0, -2, 1], [0.3, 0, -0.5]]), np.array([1, 0.5, 2])
    rho = np.array([[1, 0.95, -0.3], [0.95, 1, -0.2], [-0.3, -0.2, 1]])
    model = msid.SDE(
        dict.fromkeys("uvw", (None, None)),
        lambda t, x, p, z: ca.DM(a) @ ca.vertcat(*x),
        lambda t, x, p, z: p.s * b,
        correlation=lambda p: rho,
    )
    x = ends(model, {"s": 1}, [1], [1, 2, 3])
    flow, steady = linalg.expm(a), linalg.solve_continuous_lyapunov(a, -rho * np.outer(b, b))
    factor = np.linalg.cholesky(steady - flow @ steady @ flow.T)
    white = np.linalg.solve(factor, (x - flow @ [1, 2, 3]).T)
    assert np.abs(white @ white.T / N - np.eye(3)).max() < 5 / np.sqrt(N)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(N)


def test_a_wall_pushes_only_its_own_state():
    model = msid.SDE(
        {"u": (0, 1), "v": (None, None)},
        lambda t, x, p, z: 0,
        lambda t, x, p, z: 1,
        correlation=lambda p: [[1, p.rho], [p.rho, 1]],
    )
    x = ends(model, {"rho": 0.6}, [2], [0.5, 0.5], paths=5000)
    assert stats.kstest(x[:, 1], stats.norm(0.5, np.sqrt(2)).cdf).pvalue > 1e-3
    assert stats.kstest(x[:, 0], "uniform").pvalue > 1e-3


def test_stochastic_volatility_that_touches_zero():
    model = msid.SDE(
        {"y": (None, None), "v": (0, None)},
        lambda t, x, p, z: [0, 0.04 - x.v],
        lambda t, x, p, z: [ca.sqrt(x.v), p.s * ca.sqrt(x.v)],
        correlation=lambda p: [[1, -0.7], [-0.7, 1]],
    )
    y, v = ends(model, {"s": 0.6}, [1], [0, 0.04]).T
    for sample, exact in ((y**2, 0.04), (y * (v - 0.04), -0.7 * 0.6 * 0.04 * (1 - np.exp(-1)))):
        assert sample.mean() == pytest.approx(exact, abs=4 * sample.std() / np.sqrt(N))


@pytest.mark.parametrize(("interpolated", "area"), [(False, 1 + 2 * 3), (True, 2 + 2 * 4)])
def test_inputs_and_time(interpolated, area):
    model = msid.SDE(
        {"x": (None, None)},
        lambda t, x, p, z: z.u + ca.cos(20 * t),
        lambda t, x, p, z: p.s,
        inputs=["u"],
    )
    x = ends(model, {"s": 0}, [0, 1, 3], [0], inputs=[1, 3, 5], interpolated=interpolated, paths=1)
    assert x == pytest.approx(area + np.sin(60) / 20, abs=3e-4)


@pytest.mark.parametrize(
    ("walls", "density", "law"),
    [
        ((None, None), lambda x: ca.exp(-(((x - 900) / 0.01) ** 2) / 2), stats.norm(900, 0.01)),
        ((None, None), lambda x: 1 / (1 + x**2), stats.cauchy()),
        ((0, None), lambda x: ca.exp(-x) / ca.sqrt(x), stats.gamma(0.5)),
        ((0, 1), lambda x: x * (1 - x) ** 3, stats.beta(2, 4)),
        ((0, None), lambda x: (x > 2) * (x < 3), stats.uniform(2, 1)),
    ],
)
def test_start_from_the_initial_density(walls, density, law):
    model = sde(walls, lambda x, p: 0, lambda x, p: p.s, initial=lambda x, p: density(x.x))
    assert stats.kstest(ends(model, {"s": 1}, [0]), law.cdf).statistic < KS


@pytest.mark.parametrize("n", [2, 3, 5])
def test_start_from_a_joint_density(n):
    mean, sd = np.linspace(-3, 50, n), np.geomspace(0.05, 4, n)
    factor = np.linalg.cholesky(0.8 + 0.2 * np.eye(n)) * sd[:, None]
    model = msid.SDE(
        dict.fromkeys("abcde"[:n], (None, None)),
        lambda t, x, p, z: 0,
        lambda t, x, p, z: p.s,
        initial=lambda x, p: ca.exp(
            -ca.sumsqr(ca.DM(np.linalg.inv(factor)) @ (ca.vertcat(*x) - mean)) / 2
        ),
    )
    white = np.linalg.solve(factor, (ends(model, {"s": 1}, [0], paths=5000) - mean).T)
    assert np.abs(white @ white.T / 5000 - np.eye(n)).max() < 5 / np.sqrt(5000)


@pytest.mark.parametrize(
    ("model", "parameters", "start"),
    [
        (BAND, {"m": 0.5, "s": 1, "w": 1}, [0.3]),
        (CIR, {"k": 1, "m": 0.04, "s": 0.3}, [0.02]),
        (
            sde(
                (None, None),
                lambda x, p: x - p.k * x**3,
                lambda x, p: 0.5,
                initial=lambda x, p: ca.exp(-((x.x - p.m) ** 2)),
                outputs={"y": lambda t, x, p, z: ca.sin(p.k * x.x)},
            ),
            {"k": 1, "m": 0.5},
            None,
        ),
    ],
)
def test_derivatives_against_differences(model, parameters, start):
    engine, values = simulator(model, parameters, np.linspace(0, 2, 9), start)
    found = engine.run(values, 20, 3, range(values.size))
    assert np.allclose(found.outputs, engine.run(values, 20, 3).outputs, rtol=1e-9, atol=1e-12)
    for k, step in enumerate(1e-7 * np.diag(values)):
        up, down = (engine.run(values + s, 20, 3).outputs for s in (step, -step))
        assert found.tangents[..., k] == pytest.approx((up - down) / (2 * step[k]), 2e-3, 1e-4)


@settings(max_examples=20)
@given(st.floats(-20, 20), st.floats(0, 5), st.floats(0.1, 3), st.floats(-1, 1))
def test_paths_stay_within_their_walls(m, s, w, place):
    engine, values = simulator(BAND, {"m": m, "s": s, "w": w}, [0.01, 0.5], [place * w])
    assert np.abs(engine.checked(values, 50, 0).states).max() <= w


def test_faults_are_named():
    unwalled = sde((None, None), lambda x, p: -1, lambda x, p: p.s * ca.sqrt(x))
    with pytest.raises(msid.InputError, match="needs a wall"):
        ends(unwalled, {"s": 1}, [1], [0.1], paths=10)
    with pytest.raises(msid.InputError, match="within its range"):
        ends(CIR, {"k": 1, "m": 1, "s": 1}, [1], [-1])
    with pytest.raises(msid.InputError, match="nowhere to start"):
        ends(OU, {"k": 1, "s": 1}, [1])
    with pytest.raises(msid.InputError, match="not below"):
        ends(BAND, {"m": 0, "s": 1, "w": -1}, [1], [0])
    with pytest.raises(msid.InputError, match="unit of time"):
        ends(OU, {"k": 50, "s": 1}, [1e6], [0])
    flat = sde((0, None), lambda x, p: 0, lambda x, p: p.s, initial=lambda x, p: 1)
    with pytest.raises(msid.InputError, match="does not fall off"):
        ends(flat, {"s": 1}, [1])
