import casadi as ca
import numpy as np
import pytest
from scipy import optimize

import msid
from msid import Parameter
from msid.estimators import least_squares_sde
from msid.problems import dollar_pound
from msid.shooting import resolution

T = np.linspace(0, 4, 41)
REVERTING = msid.SDE(
    {"x": (None, None)},
    lambda t, x, p, z: p.k * (p.mean - x.x),
    lambda t, x, p, z: p.sigma,
    initial=lambda x, p: ca.exp(-8 * (x.x - p.x0) ** 2),
    outputs={"x": lambda t, x, p, z: x.x, "square": lambda t, x, p, z: x.x**2},
)
START = {"k": 3, "mean": 0, "sigma": Parameter(0.3, scale="log"), "x0": 1}
TRUTH = [0.8, -1, 0.9, 2]


def moments(p):
    decay = np.exp(-p[0] * T)
    mean = p[1] + (p[3] - p[1]) * decay
    return np.c_[mean, mean**2 + decay**2 / 16 + p[2] ** 2 / (2 * p[0]) * (1 - decay**2)]


def problem(noise, columns=("x", "square"), **options):
    values = moments(TRUTH) + np.random.default_rng(0).normal(0, noise, (41, 2))
    data = msid.Data({"t": T, **dict(zip(columns, values.T, strict=False))}, time="t")
    return msid.LeastSquares(REVERTING, data, START, **options), values


@pytest.mark.parametrize("options", [{}, {"nodes": 1}, {"nodes": 40}, {"control": "paper"}])
def test_estimates_and_errors_equal_the_closed_forms(options):
    fitted, values = problem(0.03)
    fit = msid.fit(fitted, **options)
    peer = optimize.least_squares(lambda p: (moments(p) - values).ravel(), TRUTH)
    errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / 78)
    assert fit.converged
    assert np.all(np.abs(fit.params - peer.x) < 0.15 * errors)
    assert fit.stderr.to_numpy() == pytest.approx(errors, rel=0.01)


def test_cvodes_reaches_the_same_fit():
    banded, general = (msid.fit(problem(0.1, integrator=i)[0], nodes=2) for i in ("auto", "cvodes"))
    assert general.converged
    assert np.all(np.abs(general.params - banded.params) < 0.1 * banded.stderr)


def test_exact_data_refine_the_grid():
    fit = msid.fit(problem(0.0)[0])
    assert fit.converged
    assert fit.params.to_numpy() == pytest.approx(TRUTH, rel=1e-4)
    assert fit.predict([30.0]).to_numpy()[0] == pytest.approx([-1, 1 + 0.81 / 1.6], rel=1e-3)


def test_the_mean_alone_does_not_identify_the_volatility():
    fit = msid.fit(problem(0.03, ["x"])[0])
    assert fit.converged
    assert list(fit.unidentified) == ["sigma"]


def test_a_fit_that_cannot_be_refined_enough_is_not_converged(monkeypatch):
    monkeypatch.setattr(resolution, "FINE", 1.0)
    monkeypatch.setattr(resolution, "FEWEST_CELLS", 12)
    monkeypatch.setattr(least_squares_sde, "MOST_CELLS", 30)
    fit = msid.fit(problem(0.003)[0])
    assert not fit.converged
    assert "finer or wider grid" in fit.status


def test_a_fit_that_leans_on_the_end_of_the_domain_is_not_converged():
    """The drift throws some mass to infinity in finite time, so the mean does not exist."""
    model = msid.SDE(
        {"x": (0, None)},
        lambda t, x, p, z: p.k * x.x**2,
        lambda t, x, p, z: 0.5,
        initial=lambda x, p: ca.exp(-(x.x**2)),
    )
    data = msid.Data({"t": T, "x": 0.5 + T**2}, time="t")
    fit = msid.fit(msid.LeastSquares(model, data, {"k": Parameter(0.5, lower=0.3)}))
    assert not fit.converged
    assert "leans on the end" in fit.status


def figures(fit):
    metrics = fit.to_dict()["metrics"]
    return metrics["relative_rmse"], metrics["mape"]


def test_the_linear_dollar_pound_model():
    fit = msid.fit(dollar_pound.linear(), workers=1)
    assert fit.converged
    assert len(fit.fitted) == 367
    assert figures(fit) == pytest.approx((0.10756, 8.61), rel=1e-3)
    assert list(fit.unidentified) == ["sigma"]
    assert (fit.stderr["x0"], fit.stderr["C0"]) == pytest.approx((0.053, 0.0024), rel=0.04)
    assert fit.derived["C1"] == pytest.approx(1.746, abs=0.005)


def test_the_cubic_dollar_pound_model():
    fit = msid.fit(dollar_pound.problem())
    assert fit.converged
    assert np.all(np.array(figures(fit)) <= [0.0680, 5.40])
    assert fit.derived.to_numpy() == pytest.approx([2.111, 1.609, 1.1995], abs=0.01)
    assert (fit.params["sigma"], fit.stderr["sigma"]) == pytest.approx((0.0520, 0.0034), abs=3e-4)
