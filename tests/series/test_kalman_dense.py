"""The filter and the smoother against one large Gaussian."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import differences

import msid
from msid.estimators.kalman import KalmanLikelihood


def dense(T, c, Q, Z, d, H, a, P, diffuse, y):
    """The log-likelihood given the first measurements, and the states' means and deviations.

    T[t], c[t] and Q[t] lead into row t. The diffuse states are flat, which makes them GLS terms.
    """
    n, m = len(y), len(a)
    reach, mean = np.zeros((n, m, n, m)), np.zeros((n, m))
    shocks, noise = np.zeros((n, m, n, m)), np.zeros((n, y.shape[1]) * 2)
    design = np.zeros((n, y.shape[1], n, m))
    for t in range(n):
        reach[t] = np.tensordot(T[t], reach[t - 1], 1) if t else 0
        reach[t, :, t], shocks[t, :, t] = np.eye(m), Q[t] if t else P
        mean[t] = c[t] + T[t] @ mean[t - 1] if t else a
        design[t, :, t], noise[t, :, t] = Z[t], H[t]
    seen = ~np.isnan(y.ravel())
    reach, design = reach.reshape(n * m, -1), design.reshape(y.size, -1)[seen]
    A = reach[:, diffuse]
    prior = reach @ shocks.reshape(n * m, -1) @ reach.T + A @ A.T
    V = design @ prior @ design.T + noise.reshape(y.size, -1)[np.ix_(seen, seen)]
    X, e = design @ A, (y - d).ravel()[seen] - design @ mean.ravel()
    inverse = np.linalg.inv(V)
    S = X.T @ inverse @ X
    delta = np.linalg.solve(S, X.T @ inverse @ e)
    r, gain = e - X @ delta, prior @ design.T @ inverse
    left = A - gain @ X
    covariance = prior - gain @ design @ prior + left @ np.linalg.solve(S, left.T)
    first = []
    for row in range(len(X)):
        if len(first) < len(diffuse) and np.linalg.matrix_rank(X[[*first, row]]) > len(first):
            first.append(row)
    loglik = np.linalg.slogdet(X[first])[1] - 0.5 * (
        (len(e) - len(diffuse)) * np.log(2 * np.pi)
        + np.linalg.slogdet(V)[1]
        + np.linalg.slogdet(S)[1]
        + r @ inverse @ r
    )
    states = mean.ravel() + A @ delta + gain @ r
    return loglik, states.reshape(n, m), np.sqrt(np.diag(covariance)).reshape(n, m)


def hard_case(seed, correlated, unit=1.0):
    """Ties, an empty period, missing cells, two outputs, and states of every kind."""
    rng = np.random.default_rng(seed)
    times = np.sort(np.concatenate([np.arange(14), rng.integers(0, 14, 8)]))
    times = times[times != 6]
    y = rng.normal(size=(times.size, 2))
    y[rng.random(y.shape) < 0.2] = np.nan
    u = rng.normal(size=times.size)
    model = msid.StateSpace(
        ["level", "cycle", "beta", "slope", "bias"],
        lambda t, x, p, z: {
            "level": x.level + (1 + t / 10) * x.slope + 0.1 * x.cycle,
            "cycle": 0.2 + p.phi * x.cycle,
        },
        {
            "a": lambda t, x, p, z: unit * (x.level + x.cycle + x.beta * z.u),
            "b": lambda t, x, p, z: p.load * x.level + x.bias + p.phi,
        },
        state_variance=lambda t, p, z: {"level": p.q, "cycle": 0.5, "slope": p.q**2},
        output_variance=lambda t, p, z: [
            [p.h * unit**2, correlated * p.q * unit],
            [correlated * p.q * unit, 1.0],
        ],
        initial={"cycle": "stationary", "bias": (lambda p: p.load, 2.0)},
        inputs=["u"],
    )
    table = pd.DataFrame({"t": times, "a": unit * y[:, 0], "b": y[:, 1], "u": u})
    start = {"phi": 0.6, "load": 0.7, "q": 0.3, "h": 0.4}
    problem = KalmanLikelihood(model, msid.Data(table, time="t"), start)

    def step(t):
        T = np.eye(5)
        T[0, 3], T[0, 1], T[1, 1] = 1 + t / 10, 0.1, 0.6
        return T, np.array([0, 0.2, 0, 0, 0]), np.diag([0.3, 0.5, 0, 0.09, 0])

    moves = []
    for before, now in zip(np.append(0, times), times, strict=False):
        T, c, Q = np.eye(5), np.zeros(5), np.zeros((5, 5))
        for t in range(before + 1, now + 1):
            A, b, R = step(t)
            T, c, Q = A @ T, A @ c + b, A @ Q @ A.T + R
        moves.append((T, c, Q))
    Z = [[[1, 1, value, 0, 0], [0.7, 0, 0, 0, 1]] for value in u]
    H = [[[0.4, 0.3 * correlated], [0.3 * correlated, 1]]] * times.size
    first = np.array([0, 0.5, 0, 0, 0.7]), np.diag([0, 0.5 / 0.64, 0, 0, 2])
    return problem, (*zip(*moves, strict=True), Z, np.array([0, 0.6]), H, *first, [0, 2, 3], y)


@given(st.integers(0, 10_000), st.booleans())
def test_likelihood_and_smoother_equal_the_dense_gaussian(seed, correlated):
    problem, arguments = hard_case(seed, correlated)
    loglik, mean, sd = dense(*arguments)
    run, own = problem.passes(problem.space.start)[0], problem._steps[0].own
    assert run.terms.sum() == pytest.approx(loglik, abs=1e-8)
    assert np.abs(run.smoothed()[0][own, :5] - mean).max() < 1e-8
    assert np.abs(run.smoothed()[1][own, :5] - sd).max() < 1e-8


def test_filtered_states_equal_the_dense_gaussian_on_the_rows_so_far():
    problem, (*model, y) = hard_case(1, True)
    mean, sd = problem.passes(problem.space.start)[0].filtered()
    assert np.isnan(mean[0, 3]) and np.isfinite(mean[0, 1])
    for row in (6, 12):
        _, means, sds = dense(*model, np.where(np.arange(len(y))[:, None] > row, np.nan, y))
        step = problem._steps[0].own[row]
        assert np.allclose([mean[step, :5], sd[step, :5]], [means[row], sds[row]], atol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_an_output_change_no_state(unit):
    problem, arguments = hard_case(2, True, unit)
    smoothed = problem.passes(problem.space.start)[0].smoothed()[0][problem._steps[0].own]
    assert np.abs(smoothed[:, :5] - dense(*arguments)[1]).max() < 1e-8


@pytest.mark.parametrize("correlated", [False, True])
def test_scores_equal_finite_differences(correlated):
    problem = hard_case(3, correlated)[0]
    start = problem.space.start
    expected = differences(lambda values: problem._terms(values, False)[0], start)
    assert np.allclose(problem._terms(start, True)[1], expected, atol=1e-6)
