"""The scheme itself: its order, its adjoint and its banded algebra."""

import numpy as np
import pytest
from support import differences

from benchmarks.multivariate_laws import COUPLED, COUPLED_3, LAWS, moves_between, ornstein_uhlenbeck
from msid.kolmogorov import adi_frame
from msid.kolmogorov.adi_axes import Axis, grid, interpolation, rule
from msid.kolmogorov.adi_chart import Chart, classify
from msid.kolmogorov.adi_frame import Run, Shape
from msid.kolmogorov.adi_lines import factor, solve
from msid.kolmogorov.adi_mesh import FINE, Mesh
from msid.kolmogorov.adi_path import Ends, trace

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def run_of(law, start, end, shape, steps):
    model, moves = law.model._trace(list(law.truth)), moves_between(start, end, law.step)
    chart = Chart(model, classify(model, moves, law.values))
    ends = Ends.of(chart, moves, law.values)
    mesh = Mesh.of(moves, np.full(len(moves), steps / 4), ends.grading())
    return Run.of(chart, law.values, trace(chart, law.values, mesh, ends), shape, FINE)


@pytest.mark.parametrize(
    ("matrix", "sigma", "rho", "warps"),
    [
        (COUPLED, [0.5, 0.4], [0.95], ["sinh", "plain"]),
        (COUPLED_3, [0.5, 0.4, 0.3], [0.9, -0.5, -0.4], ["sinh", "plain", "sinh"]),
    ],
)
@pytest.mark.parametrize("plain", [False, True])
def test_the_scheme_is_of_second_order_with_mixed_derivatives(matrix, sigma, rho, warps, plain):
    law, d = ornstein_uhlenbeck(matrix, sigma, rho, 0.02, warps), len(sigma)
    start = np.full((1, d), 0.5)
    end = law.draw(np.random.default_rng(1), start[0])[None]
    shape = Shape((Axis(31 if d == 2 else 25, 5.5) if plain else Axis(7),) * d, (False,) * d, plain)
    counts = (16, 32, 64) if plain else (64, 128, 256)
    found = [run_of(law, start, end, shape, n).solve(law.values)[0, 0] for n in counts]
    errors = np.array(found) - law.reference(law.values, start, end)
    changes = np.diff(errors)  # which are free of the error in space
    assert np.log2(changes[0] / changes[1]) == pytest.approx(2, abs=0.15)
    assert abs(errors[2] + changes[1] / 3) < abs(errors[2]) / 3


def test_the_error_in_space_falls_faster_than_the_square():
    law = LAWS["Brownian in a box"]()
    start, end = np.array([[0.5, 0.3]]), np.array([[0.7, 0.6]])
    shapes = [Shape((Axis(n, 6.0),) * 2, (True, True), True) for n in (13, 25, 49)]
    coarse, fine, finest = (run_of(law, start, end, s, 32).solve(law.values)[0, 0] for s in shapes)
    assert abs(fine - finest) < abs(coarse - finest) / 16


@pytest.mark.parametrize(
    "name",
    [
        "sinh and logistic of OU",
        "reflected, rho 0.5",
        "CIR x CIR, touching zero",
        "3 CIR x CIR x geometric",
    ],
)
def test_scores_are_the_derivatives_of_the_scheme(name):
    law = LAWS[name]()
    x = law.series(4)
    x[1, 0] = 0.3 * x[1, 0]
    engine, values = law.engine(x[:2], x[1:3]).frozen(law.values), law.values * 1.01
    scores = engine.scores(values)[1]
    assert scores == pytest.approx(differences(engine.log_density, values), rel=1e-5, abs=1e-6)


def test_threads_change_nothing(monkeypatch):
    law = LAWS["Heston, daily"]()
    x, results = law.series(100), []
    for count in (1, 3):
        monkeypatch.setattr(adi_frame, "threads", lambda count=count: count)
        results.append(law.engine(x[:-1], x[1:]).scores(law.values)[1])
    assert np.array_equal(*results)


@pytest.mark.parametrize("axes", [(Axis(5), Axis(19, 5.0)), (Axis(13, 4.0), Axis(3), Axis(7))])
@pytest.mark.parametrize("transposed", [False, True])
def test_line_solves_match_a_dense_solve(axes, transposed):
    points, d, generator = grid(axes), len(axes), np.random.default_rng(0)
    size = len(points.weights)
    terms = generator.uniform(0.05, 0.3, (3 * d + 2, size))
    lu, work = np.zeros((d, 20 * 4 * size)), np.zeros((3, 4 * size))
    for k, axis in enumerate(axes):
        before, after = np.eye(points.sizes[:k].prod()), np.eye(points.sizes[k + 1 :].prod())
        first, second = (np.kron(np.kron(before, m), after) for m in rule(axis)[2:4])
        operator = terms[k, :, None] * second + terms[d + k, :, None] * first
        matrix = np.eye(size) - 0.7 * (operator + np.diag(terms[2 * d + k]))
        v = generator.standard_normal(size)
        exact = np.linalg.solve(matrix.T if transposed else matrix, v)
        factor(points, k, 0.7, terms, lu, work)
        solve(points, k, transposed, lu, v, work)
        assert v == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("axis", [Axis(7), Axis(19, 5.0)])
def test_rules_are_exact_for_polynomials(axis):
    nodes, _, first, second, _ = rule(axis)
    at = np.array([-3.3, 0.0, 1.7])
    assert interpolation(axis, at) @ nodes**5 == pytest.approx(at**5)
    assert first @ nodes**5 == pytest.approx(5 * nodes**4, abs=1e-8)
    assert (second @ nodes**5)[1:-1] == pytest.approx(20 * nodes[1:-1] ** 3, abs=1e-8)
