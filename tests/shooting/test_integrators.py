import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import differences

import msid
from msid.models.tape import load
from msid.shooting import runge_kutta
from msid.shooting.programs import apply, programs_of
from msid.shooting.tableaus import EXPLICIT, IMPLICIT, STAGES
from msid.shooting.timeline import Timeline
from msid.shooting.trajectory import Trajectory, flow_of

BOTH = pytest.mark.parametrize("integrator", ["compiled", "cvodes"])


def runner(model, names, table, integrator="auto", size=1.0, **options):
    """parameters -> the outputs at the rows, and their derivatives."""
    traced = model._trace(names)
    flow = flow_of(traced, integrator)
    rows = msid.Data(table, time="t", **options).match(
        traced.outputs, traced.inputs, require_outputs=False
    )
    line = Timeline.of(rows, traced.states, [np.zeros(0)], [flow.breaks])
    sizes = np.ones((1, len(traced.states))) * size
    path = Trajectory(flow, line, sizes, 1e-3 * sizes, 1e-10)

    def run(values):
        given = np.array([values], dtype=float), sizes[:0]
        slopes = path.blocks(*given, np.eye(len(names))[None], sizes)[1]
        return path.evaluate(*given)[0][line.rows], slopes[line.rows]

    return run


@pytest.mark.parametrize(("method", "order"), [(EXPLICIT, 5), (IMPLICIT, 4)])
def test_order_of_convergence(method, order):
    model = msid.ODE(["x"], lambda t, x, p, z: [-p.k * ca.cos(t) * x.x**2], [1])
    program = programs_of(model._trace(["k"])).linearised
    registers, origin = load(program.tape, np.array([1.5])), np.zeros(1)

    def error(steps):
        space = runge_kutta.workspace(1, 1, 1, 2, 1)
        space.state[0, 0] = space.work[0, 0] = space.work[1, 1] = space.floors[0] = 1.0
        apply(program, registers, origin, space.work, space.slopes[0])
        for t in np.arange(steps) / steps:
            runge_kutta.attempt(program, registers, method, t, 1 / steps, origin, 1e-12, space)
            space.state[0], space.slopes[0] = space.work[0], space.slopes[STAGES[method] - 1]
        exact = 1 / (1 + 1.5 * np.sin(1))
        return np.abs(space.state[0] - [exact, -np.sin(1) * exact**2])

    assert np.all(np.log2(error(40) / error(80)) > order - 0.25)


@BOTH
def test_values_and_derivatives_with_inputs_and_doses(integrator):
    model = msid.ODE(
        ["a", "b"],
        lambda t, x, p, z: [z.u - p.k * x.a * x.b, p.m * x.a - x.b + z.v * ca.sin(t)],
        lambda p, z: [p.k**2, z.u],
        inputs=["u", "v"],
        outputs={"y": lambda t, x, p, z: x.a / (p.m + x.b**2) + z.v},
    )
    t = np.array([0, 0.7, 0.7001, 1.5, 2, 4])
    u, v = np.array([1, 5000, 0, 0, 2, 1]), np.array([0, 1, 1, -1, 0, 2])
    table, options = {"t": t, "u": u, "v": v}, {"interpolate": ["v"], "doses": {"a": {1.5: 3}}}
    run = runner(model, ["k", "m"], table, integrator, **options)
    values, slopes = run([0.8, 0.4])

    x, expected = np.array([0.64, 1.0]), [0.64 / 1.4]
    for i in range(5):

        def rhs(s, x, i=i):
            return [u[i] - 0.8 * x[0] * x[1], 0.4 * x[0] - x[1] + np.interp(s, t, v) * np.sin(s)]

        x = solve_ivp(rhs, t[i : i + 2], x, rtol=1e-12, atol=1e-12).y[:, -1] + [3 * (i == 2), 0]
        expected.append(x[0] / (0.4 + x[1] ** 2) + v[i + 1])
    assert values[:, 0] == pytest.approx(expected, rel=1e-7)
    assert slopes == pytest.approx(differences(lambda p: run(p)[0], [0.8, 0.4], 1e-4), abs=2e-5)


@BOTH
def test_robertsons_stiff_kinetics(integrator):
    def kinetics(x, k):
        back, pair = k[1] * x[1] * x[2] - k[0] * x[0], k[2] * x[1] ** 2
        return [back, -back - pair, pair]

    t, k = np.r_[0, np.logspace(-3, 5, 9)], np.array([0.04, 1e4, 3e7])
    model = msid.ODE(["a", "b", "c"], lambda t, x, p, z: kinetics(x, p), [1, 0, 0])
    run = runner(model, ["k1", "k2", "k3"], {"t": t}, integrator, np.array([1, 3e-5, 1]))
    values, slopes = run(k)
    peer = solve_ivp(
        lambda t, x: kinetics(x, k), (0, 1e5), [1, 0, 0], "LSODA", t, rtol=1e-11, atol=1e-16
    )
    assert values == pytest.approx(peer.y.T, rel=1e-6, abs=1e-11)
    expected = differences(lambda p: run(p)[0], k, 1e-3)
    assert slopes * k == pytest.approx(expected * k, rel=1e-3, abs=1e-6)


@BOTH
def test_a_short_pulse_written_in_the_model_is_not_stepped_over(integrator):
    model = msid.ODE(["x"], lambda t, x, p, z: [p.a * (t > 5) * (t < 5.001)], [0])
    values, slopes = runner(model, ["a"], {"t": [0, 100]}, integrator)([2000])
    assert (values[1, 0], slopes[1, 0, 0]) == pytest.approx((2, 1e-3), rel=1e-5)


def test_the_derivative_in_a_lag_time():
    model = msid.ODE(["x"], lambda t, x, p, z: [ca.if_else(t > p.lag, -p.k * x.x, 0)], [1])
    t = np.array([0, 1, 2, 3.0])
    values, slopes = runner(model, ["lag", "k"], {"t": t})([1.3, 0.5])
    exact = np.exp(-0.5 * np.maximum(t - 1.3, 0))
    assert values[:, 0] == pytest.approx(exact, rel=1e-8)
    assert slopes[:, 0, 0] == pytest.approx(0.5 * exact * (t > 1.3), abs=1e-7)


def test_the_derivative_across_a_threshold_of_the_state():
    model = msid.ODE(["x"], lambda t, x, p, z: [ca.if_else(x.x < p.level, p.rate, 0.1)], [0])
    values, slopes = runner(model, ["level", "rate"], {"t": [0, 5]})([1.0, 2.0])
    assert values[1, 0] == pytest.approx(1 + 0.1 * 4.5)
    assert slopes[1, 0] == pytest.approx([1 - 0.1 / 2, 0.1 / 4])


def test_derivatives_at_an_equilibrium_are_accurate():
    model = msid.ODE(["x"], lambda t, x, p, z: [p.supply - 20 * x.x], [0])
    slopes = runner(model, ["supply"], {"t": [0, 0.1, 10]})([0.0])[1]
    assert slopes[:, 0, 0] == pytest.approx(
        (1 - np.exp(-20 * np.array([0, 0.1, 10]))) / 20, rel=1e-4
    )


def test_a_dae_with_a_jumping_input_equals_its_ode():
    def root(x, p, z):
        return ca.sqrt(p.a * x.x + z.u)

    dae = msid.ODE(
        ["x"],
        lambda t, x, p, z: [z.u - p.k * x.y * x.x],
        lambda p, z: [p.a],
        inputs=["u"],
        algebraic={"y": 5.0},
        equations=lambda t, x, p, z: [x.y**2 - p.a * x.x - z.u],
    )
    ode = msid.ODE(
        ["x"],
        lambda t, x, p, z: [z.u - p.k * root(x, p, z) * x.x],
        lambda p, z: [p.a],
        inputs=["u"],
        outputs={"x": lambda t, x, p, z: x.x, "y": lambda t, x, p, z: root(x, p, z)},
    )
    table = {"t": [0, 0.5, 1, 1, 2, 3], "u": [1, 1, 1, 9, 9, 0.1]}
    found, expected = (runner(model, ["a", "k"], table)([2, 0.7]) for model in (dae, ode))
    assert found[0] == pytest.approx(expected[0], rel=1e-6)
    assert found[1] == pytest.approx(expected[1], rel=1e-5, abs=1e-7)
