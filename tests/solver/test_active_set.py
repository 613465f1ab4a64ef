import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

from msid.solver.active_set import Quadratic, least_distance


def constraints(rng, k, count):
    rows = rng.normal(size=(count, k))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True), np.arange(count) < count // 4


def peer(cost, rows, slack, equalities, radius=1e3):
    conditions = [
        {
            "type": "ineq",
            "fun": lambda w: np.r_[(slack + rows @ w)[~equalities], radius**2 - w @ w],
        },
        {"type": "eq", "fun": lambda w: (slack + rows @ w)[equalities]},
    ]
    start = np.zeros(rows.shape[1])
    return optimize.minimize(cost, start, constraints=conditions, method="SLSQP", tol=1e-13).x


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@given(st.integers(0, 999), st.integers(2, 6), st.integers(0, 6), st.sampled_from([0.1, 1, 30]))
def test_the_constrained_step_is_as_good_as_a_peers(kind, seed, k, count, radius):
    rng = np.random.default_rng(seed)
    root, gradient = rng.normal(size=(k + 2, k)), 3 * rng.normal(size=k)
    rows, equalities = constraints(rng, k, count)
    slack = rng.uniform(0, 0.5, count) * ~equalities
    quadratic = Quadratic(kind(root), kind(rows), equalities)
    w = quadratic.minimise(gradient, slack, np.zeros(k), radius).w
    expected = peer(lambda w: quadratic.value(gradient, w), rows, slack, equalities, radius)
    assert w == pytest.approx(expected, abs=1e-4)


@given(st.integers(0, 999), st.integers(2, 6), st.integers(1, 7))
def test_the_shortest_feasible_step_is_a_peers(seed, k, count):
    rng = np.random.default_rng(seed)
    rows, equalities = constraints(rng, k, count)
    slack = rng.uniform(0, 1, count) * ~equalities - rows @ rng.normal(size=k)
    expected = peer(lambda w: w @ w, rows, slack, equalities)
    assert least_distance(rows, slack, equalities) == pytest.approx(expected, abs=1e-5)


def test_contradictory_constraints_have_no_step():
    rows, slack = np.array([[1.0, 0.0], [-1.0, 0.0]]), np.array([-2.0, 1.0])
    assert least_distance(rows, slack, np.zeros(2, dtype=bool)) is None
