"""The densities against closed forms, with the default options."""

import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import differences

import msid
from benchmarks.multivariate_laws import (
    COUPLED,
    FREE,
    LAWS,
    boxed,
    moves_between,
    ornstein_uhlenbeck,
    square_roots,
)
from msid.kolmogorov import adi_plan
from msid.kolmogorov.adi import AdiDensity
from msid.kolmogorov.transitions import Transitions

SLOW = ("sinh", "reflected", "monthly", "box")


@pytest.mark.parametrize("name", LAWS)
def test_log_densities_and_scores_match_the_closed_form(name):
    law = LAWS[name]()
    x = law.series((3 if name[0] == "3" else 7) if any(word in name for word in SLOW) else 25)
    start, end = x[:-1], x[1:]
    found, scores = law.engine(start, end).scores(law.values)
    errors = found - law.reference(law.values, start, end)
    assert np.abs(errors).max() < 4e-3
    assert abs(errors.mean()) < (2e-3 if len(errors) < 10 else 4e-4)
    exact = differences(lambda v: law.reference(v, start, end), law.values, 1e-5)
    assert (np.abs(scores - exact).max(axis=0) < 0.03 * np.abs(exact).max(axis=0)).all()


@settings(max_examples=12)
@given(
    rho=st.floats(-0.98, 0.98),
    speed=st.floats(0.01, 20),
    turn=st.floats(-5, 5),
    units=st.floats(-6, 6),
    size=st.floats(-40, 40),
)
def test_a_linear_model_is_exact_for_any_move(rho, speed, turn, units, size):
    scale = 10.0**units
    matrix = [[-speed, turn / scale], [-turn * scale, -1.0]]
    law = ornstein_uhlenbeck(matrix, [1.0, scale], [rho], 0.5)
    plain = ornstein_uhlenbeck([[-speed, turn], [-turn, -1.0]], [1.0, 1.0], [rho], 0.5)
    start, end = np.array([[0.3, -1.0]]), np.array([[size, 0.5]])
    found = law.engine(start * [1, scale], end * [1, scale]).log_density(law.values)
    exact = plain.reference(plain.values, start, end) - np.log(scale)
    assert found == pytest.approx(exact, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    ("law", "start", "end"),
    [
        (square_roots([0.5], [0.05], [0.1], 1 / 12, geometric=1), [0.05, 1.0], [0.4, 0.1]),
        (square_roots([0.5], [0.05], [0.1], 1 / 12, geometric=1), [0.05, 1.0], [1e-4, 1.0]),
        (square_roots([1.0, 0.5], [0.04, 0.05], [0.6, 0.2], 0.25), [0.01, 0.05], [1e-14, 0.05]),
        (square_roots([1.0, 0.5], [0.04, 0.05], [0.4, 0.2], 0.25), [0.0, 0.05], [0.02, 0.05]),
        (boxed([0.03, 0.03], 1.0), [0.0, 0.2], [0.7, 0.0]),
        (boxed([3.0, 0.3], 1.0), [1.0, 0.2], [1.0, 0.3]),
        (ornstein_uhlenbeck(COUPLED, [0.3, 0.3], [0.5], 0.1, ["sinh", "plain"]), [0, 0], [4, 0]),
    ],
)
def test_large_moves_and_moves_at_a_wall_keep_their_accuracy(law, start, end):
    start, end = np.array([start], dtype=float), np.array([end], dtype=float)
    engine = law.engine(start, end)
    exact = law.reference(law.values, start + 1e-300, end)
    assert engine.log_density(law.values) == pytest.approx(exact, rel=3e-4, abs=5e-3)


def test_time_and_inputs_that_jump_within_a_move():
    model = msid.SDE(
        {"x": FREE, "y": FREE},
        lambda t, x, p, z: [p.a * z.u, ca.cos(3 * t)],
        lambda t, x, p, z: [p.s * z.u, ca.exp(t / 2)],
        inputs=["u"],
    )
    start, end = np.zeros((2, 2)), np.array([[1.0, -2.0], [0.5, 1.0]])
    begin, length = np.array([0.0, 0.1, 0.7, 1.0]), np.array([0.1, 0.6, 0.3, 0.5])
    inputs, slopes = np.array([[3.0], [1.0], [2.0], [1.0]]), np.array([[0.0], [0], [0], [2]])
    moves = Transitions(start, end, np.array([0, 3, 4]), begin, length, inputs, slopes)
    found = AdiDensity(model._trace(["a", "s"]), moves).log_density(np.array([0.4, 0.7]))
    t0, t1 = np.array([0.0, 1.0]), np.array([1.0, 1.5])
    first = stats.norm(0.4 * np.array([1.5, 0.75]), 0.7 * np.sqrt([2.7, 7 / 6]))
    second = stats.norm((np.sin(3 * t1) - np.sin(3 * t0)) / 3, np.sqrt(np.exp(t1) - np.exp(t0)))
    assert found == pytest.approx(first.logpdf(end[:, 0]) + second.logpdf(end[:, 1]), abs=5e-4)


def test_a_kink_in_the_drift():
    """The drift -c sign(x), by Girsanov's theorem and the joint law with the local time."""
    model = msid.SDE(
        {"x": FREE, "y": FREE}, lambda t, x, p, z: [-p.c * ca.sign(x.x), 0], lambda t, x, p, z: 1
    )
    start, end = np.array([[0.3, 0.0], [0.3, 0.0]]), np.array([[0.5, 0.0], [-0.8, 0.0]])
    engine = AdiDensity(model._trace(["c"]), moves_between(start, end, 1.0))
    x, y, c = 0.3, end[:, 0], 0.5
    direct = stats.norm.pdf(x - y) * np.exp(c * (x - np.abs(y)) - c**2 / 2)
    exact = direct + c * np.exp(-2 * c * np.abs(y)) * stats.norm.sf(x + np.abs(y) - c)
    found = engine.log_density(np.array([c]))
    assert found == pytest.approx(np.log(exact) + stats.norm.logpdf(0), abs=0.01)


def test_a_proportional_volatility_needs_no_declared_wall():
    law = LAWS["geometric, rho 0.9"]()
    x = law.series(5)
    law.model.states = dict.fromkeys(law.model.states, (-np.inf, np.inf))
    found = law.engine(x[:-1], x[1:]).log_density(law.values)
    assert found == pytest.approx(law.reference(law.values, x[:-1], x[1:]), abs=1e-9)


def test_square_roots_at_both_walls_and_at_an_upper_one():
    """A Jacobi process is a function of Brownian motion in a box; 1 - x is a CIR process."""
    model = msid.SDE(
        {"w": (0, 1), "x": (None, 1)},
        lambda t, x, p, z: [p.s**2 * (1 - 2 * x.w) / 4, -(0.04 - (1 - x.x))],
        lambda t, x, p, z: [p.s * ca.sqrt(x.w * (1 - x.w)), 0.4 * ca.sqrt(1 - x.x)],
    )
    start, end = np.array([[0.02, 0.99], [0.9, 0.9]]), np.array([[0.1, 0.999], [0.999, 0.95]])
    found = AdiDensity(model._trace(["s"]), moves_between(start, end, 0.25)).log_density([1.5])
    angles = [np.arcsin(np.sqrt(x[:, :1])) * 2 / np.pi for x in (start, end)]
    box, root = boxed([1.5 / np.pi], 0.25), square_roots([1.0], [0.04], [0.4], 0.25)
    exact = box.reference(box.values, *angles) - np.log(np.pi * np.sqrt(end * (1 - end))[:, 0])
    exact += root.reference(root.values, 1 - start[:, 1:], 1 - end[:, 1:])
    assert found == pytest.approx(exact, abs=2e-3)


def test_walls_that_move_with_a_parameter():
    model = msid.SDE(
        {"x": (0, lambda p: p.top), "y": FREE}, lambda t, x, p, z: 0, lambda t, x, p, z: [p.s, 1]
    )
    start, end = np.array([[1.0, 0.0], [1.9, 0.0]]), np.array([[1.8, 0.0], [1.7, 0.0]])

    def exact(v):
        box = boxed([v[1] / v[0]], 1.0)
        inside = box.reference(box.values, start[:, :1] / v[0], end[:, :1] / v[0])
        return inside - np.log(v[0]) + stats.norm.logpdf(0)

    engine = AdiDensity(model._trace(["top", "s"]), moves_between(start, end, 1.0))
    values = np.array([2.0, 0.4])
    found, scores = engine.frozen(values * 1.005).scores(values)
    assert found == pytest.approx(exact(values), abs=1e-3)
    assert scores == pytest.approx(differences(exact, values), abs=0.02)
    assert np.isnan(engine.frozen(values).log_density(np.array([1.85, 0.4]))[1])


def test_a_frozen_plan_is_right_near_and_far():
    law = LAWS["Ornstein-Uhlenbeck"]()
    x = law.series(12)
    frozen = pickle.loads(pickle.dumps(law.engine(x[:-1], x[1:]).frozen(law.values)))
    for factor, covered in ((1.01, True), (1.03, None), (1.1, False), (0.3, False)):
        values = law.values * factor
        exact = law.reference(values, x[:-1], x[1:])
        assert frozen.log_density(values) == pytest.approx(exact, abs=3e-4 if covered else 1e-2)
        assert covered is None or frozen.covers(values) is covered


@pytest.mark.parametrize("level", [-1, 0])
@pytest.mark.parametrize("change", [{"rho01": 0.9, "rho02": 0.9, "rho12": -0.9}, {"sigma1": 0.0}])
def test_impossible_noise_gives_nan(level, change):
    law = LAWS["3 Ornstein-Uhlenbeck"]()
    x, values = law.series(4), np.array(list((law.truth | change).values()))
    values[[2, 4]] = 0.0  # nothing else stirs the second state
    engine = law.engine(x[:-1], x[1:], level)
    assert np.isnan(engine.log_density(values)).all()
    assert np.isnan(engine.frozen(law.values).scores(values)[0]).all()


def test_the_rough_level_is_exact_for_a_linear_model():
    law = LAWS["3 Ornstein-Uhlenbeck"]()
    x = law.series(9)
    found, scores = law.engine(x[:-1], x[1:], -1).scores(law.values)
    assert found == pytest.approx(law.reference(law.values, x[:-1], x[1:]), abs=1e-7)
    exact = differences(lambda v: law.reference(v, x[:-1], x[1:]), law.values)
    assert scores == pytest.approx(exact, abs=1e-5)


def test_a_move_beyond_the_largest_grid_is_finite_and_reported(monkeypatch):
    monkeypatch.setitem(adi_plan.WORK, 2, 1000)
    law = LAWS["reflected, rho -0.95"]()
    engine = law.engine(np.array([[0.01, 0.0]]), np.array([[0.01, 2.0]]))
    assert np.isfinite(engine.scores(law.values)[1]).all()
    assert "does not resolve 1 of the 1 transitions" in engine.doubts(law.values)[0]


def test_the_memory_limit_is_checked_at_once():
    law, many = LAWS["3 Ornstein-Uhlenbeck"](), np.zeros((400_000, 3))
    with pytest.raises(msid.InputError, match="400,000 transitions .* memory limit of 4 GiB"):
        law.engine(many, many)
    with pytest.raises(msid.InputError, match="at level 6"):
        law.engine(many[:1], many[:1], level=6)
