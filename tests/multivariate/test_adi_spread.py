"""Whole distributions: normal scores, means and forecasts."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.multivariate_laws import (
    COUPLED,
    COUPLED_3,
    LAWS,
    linear_flow,
    moves_between,
    ornstein_uhlenbeck,
    square_roots,
)
from msid.kolmogorov.adi import AdiDensity
from msid.problems import double_well


@pytest.mark.parametrize(
    ("matrix", "sigma", "rho", "warps"),
    [
        (COUPLED, [1.0, 0.5], [-0.95], ["plain", "plain"]),
        (COUPLED, [1.0, 0.5], [0.7], ["sinh", "logistic"]),
        (COUPLED_3, [1.0, 0.5, 0.7], [0.6, -0.3, 0.2], ["plain", "exp", "plain"]),
    ],
)
def test_normal_scores_are_the_whitened_innovations(matrix, sigma, rho, warps):
    law, hidden = (ornstein_uhlenbeck(matrix, sigma, rho, 0.25, w) for w in (warps, None))
    x, y, d = law.series(12), hidden.series(12), len(sigma)
    correlation = np.eye(d)
    correlation[np.triu_indices(d, 1)] = correlation[np.tril_indices(d, -1)] = rho
    e, q = linear_flow(np.array(matrix), correlation * np.outer(sigma, sigma), 0.25)
    exact = np.linalg.solve(np.linalg.cholesky(q), (y[1:] - y[:-1] @ e.T).T).T
    means, scores = law.engine(x[:-1], x[1:]).residuals(law.values)
    assert scores == pytest.approx(exact, abs=0.02)
    first = (y[:-1] @ e.T)[:, 0]
    first = np.sinh(first) * np.exp(q[0, 0] / 2) if warps[0] == "sinh" else first
    assert means[:, 0] == pytest.approx(first, abs=2e-3)


def test_an_outlier_keeps_its_size():
    law = LAWS["Brownian, rho 0.95"]()
    scores = law.engine(np.zeros((1, 2)), np.array([[8.0, 3.8]])).residuals(law.values)[1]
    assert scores[0] == pytest.approx([40, 0], abs=0.1)


def cir(law, start, k):
    kappa, mu, sigma = (law.truth[f"{name}{k}"] for name in ("kappa", "mu", "sigma"))
    scale = sigma**2 * -np.expm1(-kappa * law.step) / (4 * kappa)
    shift = start * np.exp(-kappa * law.step) / scale
    return stats.ncx2(4 * kappa * mu / sigma**2, shift, scale=scale)


def test_normal_scores_of_square_roots_near_zero():
    law = LAWS["CIR x CIR, touching zero"]()
    start, end = np.array([[1e-5, 0.05], [0.02, 0.002]]), np.array([[0.01, 0.03], [1e-4, 0.01]])
    means, scores = law.engine(start, end).residuals(law.values)
    for k in range(2):
        exact = cir(law, start[:, k], k)
        assert means[:, k] == pytest.approx(exact.mean(), rel=2e-3)
        assert scores[:, k] == pytest.approx(stats.norm.ppf(exact.cdf(end[:, k])), abs=0.02)


@pytest.mark.parametrize("horizon", [0.01, 1.0, 50.0])
def test_forecasts_of_square_roots(horizon):
    law, start = (
        square_roots([1.0, 0.5], [0.04, 0.05], [0.4, 0.2], horizon),
        np.array([[0.02, 0.1]]),
    )
    for k, found in enumerate(law.engine(start, start * np.nan).marginals(law.values)[0]):
        exact, levels = cir(law, start[0, k], k), np.array([0.05, 0.5, 0.95])
        assert (found.mean, found.deviation) == pytest.approx((exact.mean(), exact.std()), rel=3e-3)
        at = exact.ppf(levels)
        assert np.interp(at, found.points, found.cumulative) == pytest.approx(levels, abs=2e-3)
        assert np.interp(at, found.points, found.density) == pytest.approx(exact.pdf(at), rel=0.02)
        assert (found.density >= 0).all()


def test_a_long_forecast_of_a_double_well_is_its_stationary_density():
    truth = double_well.TRUTH | {"c1": 0.0, "sigma1": 0.6}
    start = np.array([[1.0, 0.0]])
    engine = AdiDensity(double_well.MODEL._trace(list(truth)), moves_between(start, start, 100.0))
    found = engine.marginals(np.array(list(truth.values())))[0][0]
    exact = np.exp((1.5 * found.points**2 - 1.5 * found.points**4) / 0.36)
    assert found.density == pytest.approx(exact / np.trapezoid(exact, found.points), abs=0.01)


def test_the_density_of_a_double_well_has_the_mass_and_the_moments_of_its_forecast():
    """The backward equation for each end, against the forward one for all ends at once."""
    model, values = double_well.MODEL._trace(list(double_well.TRUTH)), [*double_well.TRUTH.values()]
    x, y = np.meshgrid(np.linspace(-0.6, 2.1, 16), np.linspace(-0.65, 0.8, 12))
    end, start = np.column_stack([x.ravel(), y.ravel()]), np.array([[0.8, 0.1]])
    moves = moves_between(np.repeat(start, len(end), axis=0), end, double_well.STEP)
    mass = np.exp(AdiDensity(model, moves).log_density(values)) * (2.7 / 15) * (1.45 / 11)
    laws = AdiDensity(model, moves.take(np.array([0]))).marginals(np.array(values))[0]
    assert mass.sum() == pytest.approx(1, abs=2e-4)
    assert mass @ end == pytest.approx([law.mean for law in laws], abs=2e-4)
    spread = np.sqrt(mass @ (end - mass @ end) ** 2)
    assert spread == pytest.approx([law.deviation for law in laws], rel=2e-3)
