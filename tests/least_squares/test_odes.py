import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.linalg import expm

import msid
from msid import Constraint, Parameter
from msid.solver import coupling

RNG = np.random.default_rng
DECAY = msid.ODE(["x"], lambda t, x, p, z: [-p.k * x.x], lambda p, z: [p.x0])


def assert_like_peer(fit, residuals, start, rel=1e-6):
    """The estimates and errors of SciPy's solver on a closed form."""
    peer = optimize.least_squares(residuals, start, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    cov = np.linalg.inv(peer.jac.T @ peer.jac) * 2 * peer.cost / (peer.fun.size - peer.x.size)
    assert fit.converged
    assert fit.params.to_numpy() == pytest.approx(peer.x, rel=rel)
    assert fit.stderr.to_numpy() == pytest.approx(np.sqrt(np.diag(cov)), rel=100 * rel)


def test_unsorted_and_repeated_times_missing_cells_and_a_nonlinear_output():
    def exact(p, t):
        first = np.exp(-p[0] * t)
        return np.c_[first, np.log(p[2] * p[0] / (p[0] - p[1]) * (np.exp(-p[1] * t) - first))]

    t = RNG(0).permutation(np.r_[RNG(1).uniform(0.1, 25, 20), 2, 2, 2])
    values = exact([1.3, 0.4, 7], t) + RNG(2).normal(0, 0.02, (23, 2))
    values[::4, 0] = values[1::5, 1] = np.nan
    model = msid.ODE(
        ["a", "b"],
        lambda t, x, p, z: [-p.k1 * x.a, p.k1 * x.a - p.k2 * x.b],
        [1, 0],
        outputs={"a": lambda t, x, p, z: x.a, "log_b": lambda t, x, p, z: ca.log(p.gain * x.b)},
    )
    data = msid.Data({"t": t, "a": values[:, 0], "log_b": values[:, 1]}, time="t", t0=0)
    fit = msid.fit(msid.LeastSquares(model, data, {"k1": 3, "k2": 1, "gain": 1}))
    assert_like_peer(fit, lambda p: (exact(p, t) - values)[~np.isnan(values)], [1.3, 0.4, 7])


def decays(count):
    t, x0 = np.arange(5.0), RNG(0).uniform(1, 9, count)
    y = x0[:, None] * np.exp(-0.4 * t) + RNG(1).normal(0, 0.05, (count, 5))
    table = pd.DataFrame(
        {"run": np.repeat(range(count), 5), "t": np.tile(t, count), "x": y.ravel()}
    )
    return table, lambda p: (np.outer(p[1:], np.exp(-p[0] * t)) - y).ravel()


@pytest.mark.parametrize("most_dense", [0, 100])
def test_shared_and_own_parameters(monkeypatch, most_dense):
    monkeypatch.setattr(coupling, "MOST_DENSE", most_dense)
    table, residuals = decays(12)
    parameters = {"k": 2, "x0": Parameter(1, per_experiment=True)}
    grouped = msid.Data(table, time="t", group="run")
    listed = [msid.Data(part, time="t") for _, part in table.groupby("run")]
    for data in (grouped, listed):
        fit = msid.fit(msid.LeastSquares(DECAY, data, parameters))
        assert_like_peer(fit, residuals, np.ones(13))


def test_bounds_and_constraints_in_many_experiments():
    table, residuals = decays(120)
    parameters = {"k": 2, "x0": Parameter(3, lower=2, per_experiment=True)}
    ceiling = Constraint(lambda t, x, p, z: x.x, upper=8, at=0)
    data = msid.Data(table, time="t", group="run")
    fit = msid.fit(msid.LeastSquares(DECAY, data, parameters, constraints=[ceiling]))
    bounds = np.r_[0, [2] * 120], 8
    peer = optimize.least_squares(residuals, np.full(121, 3.0), bounds=bounds, ftol=1e-14)
    assert fit.converged
    assert fit.params.to_numpy() == pytest.approx(peer.x, abs=1e-5)


@pytest.mark.parametrize("n", [16, 80], ids=["compiled", "cvodes"])
def test_a_large_stiff_system_takes_the_reduced_approach(n):
    matrix = n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    t, start = np.linspace(0, 1, 7), np.linspace(0, 1, n)

    def exact(p):
        return np.array([p[1] * (expm(p[0] * matrix * s) @ start)[n // 3] for s in t])

    model = msid.ODE(
        [f"u{i}" for i in range(n)],
        lambda t, x, p, z: p.d * (ca.sparsify(ca.DM(matrix)) @ ca.vertcat(*x)),
        lambda p, z: p.level * ca.DM(start),
    )
    y = exact([0.2, 3]) + RNG(0).normal(0, 0.005, 7)
    data = msid.Data({"t": t, f"u{n // 3}": y}, time="t")
    fit = msid.fit(
        msid.LeastSquares(model, data, {"d": Parameter(0.5, scale="log"), "level": 1}), nodes=3
    )
    assert_like_peer(fit, lambda p: exact(p) - y, [0.2, 3], 1e-5)


def test_a_dae():
    model = msid.ODE(
        ["x"],
        lambda t, x, p, z: [-p.k * x.y**3],
        lambda p, z: [p.x0],
        algebraic=["y"],
        equations=lambda t, x, p, z: [x.y**3 - x.x],
    )
    t = np.linspace(0, 4, 9)
    y = np.cbrt(8 * np.exp(-0.7 * t)) + RNG(0).normal(0, 0.01, 9)
    fit = msid.fit(
        msid.LeastSquares(model, msid.Data({"t": t, "y": y}, time="t"), {"k": 2, "x0": 3})
    )
    assert_like_peer(fit, lambda p: np.cbrt(p[1] * np.exp(-p[0] * t)) - y, [1, 8], 1e-5)


def test_an_interpolant_falls_back_on_casadi():
    table = ca.interpolant("table", "linear", [[0, 1, 3]], [0, 2, 2])
    model = msid.ODE(["x"], lambda t, x, p, z: [p.gain * table(t)], [0])
    data = msid.Data({"t": [0, 1, 2, 3], "x": [0, 3, 9, 15]}, time="t")
    assert msid.fit(msid.LeastSquares(model, data, {"gain": 1})).params["gain"] == pytest.approx(3)


def test_an_interval_that_blows_up_is_split():
    model = msid.ODE(["x"], lambda t, x, p, z: [p.k * x.x**2], [1])
    t = np.linspace(0, 8, 9)
    data = msid.Data({"t": t, "x": 1 / (1 - 0.1 * t)}, time="t")
    problem = msid.LeastSquares(model, data, {"k": 3})
    assert msid.fit(problem).params["k"] == pytest.approx(0.1, rel=1e-7)
    assert "cannot be evaluated" in msid.fit(problem, nodes=1).status


@pytest.mark.parametrize("integrator", ["compiled", "cvodes"])
@pytest.mark.parametrize("rate", [lambda x, p: ca.sqrt(-p.k), lambda x, p: ca.exp(1e4 * p.k * x.x)])
def test_a_model_that_fails_gets_a_status_and_prints_nothing(capfd, integrator, rate):
    model = msid.ODE(["x"], lambda t, x, p, z: [rate(x, p)], [1])
    data = msid.Data({"t": [0, 1, 2], "x": [1, 2, 3]}, time="t")
    fit = msid.fit(msid.LeastSquares(model, data, {"k": 1}, integrator=integrator))
    assert not fit.converged
    assert "blows up or returns NaN" in fit.summary().replace("\n", " ")
    assert capfd.readouterr() == ("", "")


def test_measurements_where_the_model_is_not_defined():
    model = msid.ODE(["x"], lambda t, x, p, z: [-p.k * x.x**1.5], [4])
    t = np.linspace(0, 30, 31)
    y = (0.5 + 0.25 * t) ** -2 + RNG(0).normal(0, 0.05, 31)
    assert y.min() < 0
    fit = msid.fit(msid.LeastSquares(model, msid.Data({"t": t, "x": y}, time="t"), {"k": 2}))
    assert_like_peer(fit, lambda p: (0.5 + p[0] * t / 2) ** -2 - y, [0.5])


def test_parameters_that_run_off_are_no_optimum():
    model = msid.Curve({"y": lambda t, p, z: p.top * t / (p.half + t)})
    data = msid.Data({"t": [1, 2, 3, 4, 5], "y": [1, 2.1, 3.3, 4.6, 6]}, time="t")
    assert not msid.fit(msid.LeastSquares(model, data, {"top": 5, "half": 2})).converged


def test_only_a_product_is_identified():
    model = msid.ODE(["x"], lambda t, x, p, z: [-p.a * p.b * x.x], lambda p, z: [p.x0])
    data = msid.Data(decays(1)[0], time="t")
    fit = msid.fit(msid.LeastSquares(model, data, {"a": 1, "b": 2, "x0": 1}))
    assert fit.converged
    assert sorted(fit.unidentified) == ["a", "b"]
    assert np.isfinite(fit.stderr).tolist() == [False, False, True]


def test_prediction_at_new_times_and_inputs():
    model = msid.ODE(["x"], lambda t, x, p, z: [z.u - p.k * x.x], [0], inputs=["u"])
    table = msid.simulate(model, {"k": 0.5}, np.arange(8.0), inputs={"u": 1})
    assert table["x"].to_numpy() == pytest.approx(2 - 2 * np.exp(-0.5 * np.arange(8)), abs=1e-8)
    fit = msid.fit(msid.LeastSquares(model, msid.Data(table), {"k": 2}))
    later = fit.predict([2.5, 20])["x"].to_numpy()
    assert later == pytest.approx(2 - 2 * np.exp([-1.25, -10]), rel=1e-7)
    driven = fit.predict({"time": [0, 2, 6], "u": [3, 0, 0]})["x"].to_numpy()
    assert driven == pytest.approx(6 * (1 - np.exp(-1)) * np.array([0, 1, np.exp(-2)]), rel=1e-7)


def test_simulation_names_a_blow_up():
    model = msid.ODE(["x"], lambda t, x, p, z: [p.k * x.x**2], [1])
    with pytest.raises(msid.InputError, match="blows up.*by the time 2"):
        msid.simulate(model, {"k": 0.7}, [0, 1, 2, 3])


def test_simulated_paths_are_seeded_and_have_the_right_mean():
    model = msid.SDE({"x": (None, None)}, lambda t, x, p, z: -p.k * x.x, lambda t, x, p, z: 1)
    runs = [
        msid.simulate(model, {"k": 1}, [0, 1], start={"x": 3}, paths=4000, seed=s)
        for s in (1, 1, 2)
    ]
    assert runs[0].equals(runs[1])
    assert not runs[0].equals(runs[2])
    assert runs[0]["x"].xs(1.0, level=1).mean() == pytest.approx(3 / np.e, abs=0.04)


@pytest.mark.parametrize("integrator", ["compiled", "cvodes"])
def test_growth_by_many_orders_keeps_its_relative_accuracy(integrator):
    model = msid.ODE(["x", "v"], lambda t, x, p, z: [x.v, p.k**2 * x.x], [1, 0])
    t = np.linspace(0, 1, 21)
    table = msid.simulate(model, {"k": 60}, t)
    assert table["x"].to_numpy() == pytest.approx(np.cosh(60 * t), rel=1e-7)
    data = msid.Data(table[["x"]], sigma="relative")
    fit = msid.fit(msid.LeastSquares(model, data, {"k": 50}, integrator=integrator))
    assert fit.params["k"] == pytest.approx(60, rel=1e-8)


def test_an_optimum_that_is_worse_than_a_constant_gets_a_warning():
    t = np.linspace(0, 10, 60)
    wave = msid.Curve({"y": lambda t, p, z: np.sin(p.frequency * t)})
    data = msid.Data({"t": t, "y": np.sin(3 * t)}, time="t")
    fits = [msid.fit(msid.LeastSquares(wave, data, {"frequency": start})) for start in (1, 3.1)]
    assert ["worse than a constant" in " ".join(fit.warnings) for fit in fits] == [True, False]
