"""The method of lines against closed forms, finite differences and CVODES."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import differences

import msid
from msid.kolmogorov.grid import Grid
from msid.kolmogorov.lines import Course, Lines
from msid.shooting.sundials import SundialsFlow
from msid.shooting.timeline import Timeline
from msid.shooting.trajectory import Trajectory

MOMENTS = {"mean": lambda t, x, p, z: x.x, "square": lambda t, x, p, z: x.x**2}
TIMES = np.linspace(0, 2, 5)


def bell(centre, sd):
    return lambda x, p: ca.exp(-0.5 * ((x.x - centre) / sd) ** 2)


def march(lines, grid, clocks, steps, values, **options):
    course = Course(clocks, np.r_[0, [steps] * (len(clocks) - 1)], np.arange(len(clocks)))
    geometry = lines.geometry(grid, clocks[0], values)
    return lines.march(grid, geometry, course, values, **options)


def test_second_order_in_space_and_in_time():
    model = msid.SDE(
        {"x": (None, None)},
        lambda t, x, p, z: -2 * p.k * t * x.x,
        lambda t, x, p, z: ca.sqrt(2 * t),
        initial=bell(1, 0.5),
        outputs=MOMENTS,
    )
    lines, decay = Lines(model._trace(["k"])), np.exp(-(TIMES**2))
    exact = np.c_[decay, 1.25 * decay**2 + (1 - decay**2) / 2]

    def outputs(cells, steps):
        grid = Grid(0.3, 1.0, -7, 7, cells)
        return march(lines, grid, TIMES[:, None].copy(), steps, np.ones(1)).outputs[..., 0]

    def order(*runs):
        return np.log2(np.abs(runs[0] - runs[1]).max() / np.abs(runs[1] - runs[2]).max())

    assert order(*(outputs(cells, 20) for cells in (100, 200, 400))) > 1.9
    assert order(*(outputs(200, steps) for steps in (8, 16, 32))) == pytest.approx(2, abs=0.1)
    assert outputs(400, 64) == pytest.approx(exact, abs=3e-5)


def test_second_order_at_a_wall():
    """Between walls, exp(x) is stationary for the drift 1/2 and the volatility 1."""
    model = msid.SDE(
        {"x": (0, 1)}, lambda t, x, p, z: p.m, lambda t, x, p, z: 1, initial=bell(0, 0.2)
    )
    lines, clocks = Lines(model._trace(["m"])), np.array([[0.0], [10.0]])
    means = [
        march(lines, Grid(0.2, 0.5, 0, 1, cells), clocks, 50, np.array([0.5])).outputs[1, 0, 0]
        for cells in (20, 40)
    ]
    errors = np.abs(np.array(means) - 1 / (np.e - 1))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@given(st.floats(-30, 30), st.floats(1e-3, 3))
def test_mass_is_conserved_and_never_negative(push, sigma):
    model = msid.SDE(
        {"x": (0, 3)},
        lambda t, x, p, z: p.push * (1 - x.x) * (2 - x.x),
        lambda t, x, p, z: p.sigma,
        initial=bell(1.4, 0.3),
        outputs={"mass": lambda t, x, p, z: 1 + 0 * x.x},
    )
    lines = Lines(model._trace(["push", "sigma"]))
    run = march(lines, Grid(1.5, 1, 0, 3, 40), TIMES[:, None].copy(), 1500, np.array([push, sigma]))
    assert run.outputs[..., 0] == pytest.approx(1, abs=1e-13)
    assert np.diff(run.arrivals, prepend=0, append=1).min() > -1e-12


def test_derivatives_equal_differences_and_the_two_integrators_agree():
    model = msid.SDE(
        {"x": (lambda p: p.wall, 4)},
        lambda t, x, p, z: p.k * (z.u - x.x) * (1 + 0.3 * x.x**2) + 0.2 * ca.sin(t),
        lambda t, x, p, z: p.sigma * ca.sqrt(1 + x.x**2),
        initial=lambda x, p: ca.exp(-30 * (x.x - p.x0) ** 2),
        inputs=["u"],
        outputs={"y": lambda t, x, p, z: x.x + p.scale * x.x**2 * z.u},
    )
    names, values = ["wall", "k", "sigma", "x0", "scale"], np.array([-0.2, 1.1, 0.4, 1.0, 0.3])
    lines, grid = Lines(model._trace(names)), Grid(0.3, 0.3, 0, 1, 30, (0, 1), (0.3, 0.02))
    data = msid.Data({"t": TIMES, "u": [1, 0, 0, 2, 1]}, time="t")
    line = Timeline.of(data.match(["y"], ["u"], require_outputs=False), (), [np.zeros(0)])

    found = march(lines, grid, line.clocks, 3, values, columns=np.arange(5))
    expected = differences(lambda p: march(lines, grid, line.clocks, 3, p).outputs[..., 0], values)
    assert found.outputs[..., 1:] == pytest.approx(expected, abs=1e-7)
    expected = differences(lambda p: march(lines, grid, line.clocks, 3, p).arrivals, values)
    assert found.node_moves == pytest.approx(expected, abs=1e-7)

    flow = SundialsFlow(lines.as_ode(grid, lines.geometry(grid, line.clocks[0], values)))
    sizes = np.ones((1, 29))
    path, given = Trajectory(flow, line, sizes, 1e-3 * sizes, 1e-9), (values[None], sizes[:0])
    banded = march(lines, grid, line.clocks, 500, values, columns=np.arange(5)).outputs
    assert banded[..., 0] == pytest.approx(path.evaluate(*given)[0], abs=2e-6)
    assert banded[..., 1:] == pytest.approx(
        path.blocks(*given, np.eye(5)[None], sizes)[1], abs=1e-5
    )


@pytest.mark.parametrize(
    ("walls", "drift", "diffusion", "start", "exact"),
    [
        ((None, None), lambda x: 2 * (1000 - x), lambda x: 3, 990, 1000 - 10 * np.exp(-2 * TIMES)),
        ((0, None), lambda x: 0.5 * x, lambda x: 0.6 * x, 2, 2 * np.exp(0.5 * TIMES)),
        ((0, None), lambda x: 0.2 - x, lambda x: 1.5 * ca.sqrt(x), 1, 0.2 + 0.8 * np.exp(-TIMES)),
        ((0, None), lambda x: 3 * x, lambda x: 0.2 * x, 2, 2 * np.exp(3 * TIMES)),
        ((None, None), lambda x: 5, lambda x: 0.01, 0.003, 0.003 + 5 * TIMES),
    ],
    ids=["far from zero", "heavy tail", "mass at a square root's zero", "growth", "travelling"],
)
def test_the_chosen_grid_gives_closed_form_means(walls, drift, diffusion, start, exact):
    model = msid.SDE(
        {"x": walls},
        lambda t, x, p, z: drift(x.x),
        lambda t, x, p, z: diffusion(x.x),
        initial=lambda x, p: bell(p.x0, 0.002)(x, p),
    )
    found = msid.simulate(model, {"x0": start}, TIMES, mean=True)["x"].to_numpy()
    assert found == pytest.approx(exact, abs=3e-4 * np.ptp(exact))
