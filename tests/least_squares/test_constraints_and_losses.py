"""Models that are linear in the parameters have answers in closed form."""

import casadi as ca
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import msid
from msid import Constraint, Parameter

T = np.linspace(0, 2, 40)
X = np.c_[np.ones(40), T, T**2]
Y = X @ [1, -2, 1.5] + np.random.default_rng(0).normal(0, 0.1, 40)
CURVE = msid.Curve({"y": lambda t, p, z: p.a + p.b * t + p.c * t**2})
FLOW = msid.ODE(["y"], lambda t, x, p, z: [p.b + 2 * p.c * t], lambda p, z: [p.a])
BOTH = pytest.mark.parametrize("model", [CURVE, FLOW], ids=["curve", "ode"])


def fit(model, y=Y, sigma=None, parameters=(), **options):
    data = msid.Data({"t": T, "y": y}, time="t", sigma=sigma)
    given = {"a": 0, "b": 0, "c": 0, **dict(parameters)}
    return msid.fit(msid.LeastSquares(model, data, given, **options))


def restricted(rows, limits):
    """The estimate and covariance of least squares under rows @ p = limits."""
    rows = np.atleast_2d(rows)
    inverse = np.linalg.inv(np.block([[X.T @ X, rows.T], [rows, np.zeros((len(rows),) * 2)]]))
    estimate = (inverse @ np.r_[X.T @ Y, limits])[:3]
    return estimate, inverse[:3, :3] * np.sum((Y - X @ estimate) ** 2) / (37 + len(rows))


def assert_equal(found, estimate, cov):
    assert found.converged
    assert found.params.to_numpy() == pytest.approx(estimate, abs=1e-7)
    assert found.cov.to_numpy() == pytest.approx(cov, abs=1e-9)


@BOTH
def test_ordinary_least_squares(model):
    peer, found = sm.OLS(Y, X).fit(), fit(model)
    assert_equal(found, peer.params, peer.cov_params())
    assert (found.loglik, found.rss) == pytest.approx((peer.llf, peer.ssr))
    assert found.residuals["y"].to_numpy() == pytest.approx(peer.resid, abs=1e-7)


@BOTH
def test_known_and_relative_errors(model):
    assert_equal(fit(model, sigma=0.5), sm.OLS(Y, X).fit().params, 0.25 * np.linalg.inv(X.T @ X))
    peer = sm.WLS(Y, X, Y**-2).fit()
    found = fit(model, sigma="relative")
    assert_equal(found, peer.params, peer.cov_params())
    assert found.loglik == pytest.approx(peer.llf)


@BOTH
@pytest.mark.parametrize("limits", [{"equals": 0.1}, {"lower": 0.1}, {"lower": 0.1, "upper": 3}])
def test_an_active_constraint_on_parameters(model, limits):
    found = fit(model, constraints=[Constraint(lambda p: p.b + p.c, **limits)])
    assert_equal(found, *restricted([0, 1, 1], 0.1))


@BOTH
def test_an_inactive_constraint_and_a_fixed_parameter(model):
    constraints = [Constraint(lambda p: p.b + p.c, upper=3)]
    found = fit(model, parameters={"a": Parameter(0.9, fixed=True)}, constraints=constraints)
    assert_equal(found, *restricted([1, 0, 0], 0.9))


def test_all_parameters_fixed():
    fixed = {name: Parameter(1, fixed=True) for name in "abc"}
    assert fit(FLOW, parameters=fixed).rss == pytest.approx(np.sum((Y - X.sum(axis=1)) ** 2))


@pytest.mark.parametrize(
    ("constraint", "row", "limit"),
    [
        (Constraint(lambda t, x, p, z: x.y, equals=3.3, at=2), [1, 2, 4], 3.3),
        (Constraint(lambda t, x, p, z: x.y, lower=0.5, at=[0.1, 0.7, 1.9]), [1, 0.7, 0.49], 0.5),
        (Constraint(lambda t, x, p, z: x.y - p.a * t, upper=0, at=3), [-2, 3, 9], 0),
        (Constraint(lambda x1, x2, p: x2.y - x1.y, between=(0, 1.5)), [0, 1.5, 2.25], 0),
    ],
    ids=["boundary", "interior", "beyond the data", "periodic"],
)
def test_a_constraint_on_the_state(constraint, row, limit):
    assert_equal(fit(FLOW, constraints=[constraint]), *restricted(row, limit))


@BOTH
def test_a_nonlinear_constraint_equals_a_peers(model):
    found = fit(
        model, parameters={"b": -1}, constraints=[Constraint(lambda p: p.b**2 + p.c**2, equals=4)]
    )
    circle = {"type": "eq", "fun": lambda p: p[1] ** 2 + p[2] ** 2 - 4}
    peer = optimize.minimize(
        lambda p: np.sum((Y - X @ p) ** 2), [0, -1, 0], constraints=circle, tol=1e-14
    )
    assert found.converged
    assert found.params.to_numpy() == pytest.approx(peer.x, abs=1e-5)


@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3), st.floats(0.01, 3))
def test_bounds_equal_a_peers(lower, width):
    bounded = {
        name: Parameter(low, low, low + width) for name, low in zip("abc", lower, strict=True)
    }
    peer = optimize.lsq_linear(X, Y, (lower, np.add(lower, width)), "bvls", 1e-14)
    found = fit(FLOW, parameters=bounded)
    assert found.converged
    assert found.params.to_numpy() == pytest.approx(peer.x, abs=1e-6)
    assert np.isfinite(found.stderr).tolist() == (peer.active_mask == 0).tolist()


@BOTH
@pytest.mark.parametrize("sigma", [0.1, None])
def test_a_prior_is_one_more_measurement(model, sigma):
    found = fit(model, sigma=sigma, parameters={"b": Parameter(0, prior=(-1.5, 0.1))})
    scale = sigma or (found.rss / 37) ** 0.5
    design, target = np.r_[X / scale, [[0, 10, 0]]], np.r_[Y / scale, -15]
    cov = np.linalg.inv(design.T @ design)
    assert found.params.to_numpy() == pytest.approx(cov @ design.T @ target, abs=1e-5)
    assert found.cov.to_numpy() == pytest.approx(cov, rel=1e-5)


@BOTH
def test_hubers_loss_equals_the_peers(model):
    y = Y + 8 * np.isin(np.arange(40), [3, 17, 30])
    known = optimize.least_squares(
        lambda p: (X @ p - y) / 0.1, [0, 0, 0], loss="huber", f_scale=1.345, ftol=1e-15, xtol=1e-15
    )
    assert fit(model, y, 0.1, loss="huber").params.to_numpy() == pytest.approx(known.x, abs=1e-5)
    peer = sm.RLM(y, X).fit(scale_est=sm.robust.scale.HuberScale(1.345, maxiter=500), conv="coefs")
    found = fit(model, y, loss="huber")
    assert found.converged
    assert found.params.to_numpy() == pytest.approx(peer.params, abs=1e-4)
    assert found.stderr.to_numpy() == pytest.approx(peer.bse, rel=1e-3)


@BOTH
@pytest.mark.parametrize(
    "options",
    [
        {"constraints": [Constraint(lambda p: p.a, equals=1), Constraint(lambda p: p.a, equals=2)]},
        {"constraints": [Constraint(lambda p: p.a**2 + ca.exp(p.b), upper=-1)]},
        {
            "constraints": [Constraint(lambda p: p.a, lower=2)],
            "parameters": {"a": Parameter(0, upper=1)},
        },
    ],
)
def test_contradictory_constraints_get_their_status(model, options):
    found = fit(model, **options)
    assert not found.converged
    assert "contradict" in found.status


@BOTH
@pytest.mark.parametrize("start", [1e-6, 1e-12, 1e-200])
def test_a_start_next_to_zero(model, start):
    peer = sm.OLS(Y, X).fit()
    assert_equal(fit(model, parameters={"c": start}), peer.params, peer.cov_params())
