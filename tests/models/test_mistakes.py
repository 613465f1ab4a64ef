"""A mistake in a model, a parameter or an option gets an InputError that names it."""

import math

import casadi as ca
import numpy as np
import pytest

import msid
from msid import Constraint, Parameter

DATA = {"t": np.arange(6.0), "x": np.exp(-0.3 * np.arange(6))}


def decay(t, x, p, z):
    return [-p.k * x.x]


def problem(rhs=decay, k=1.0, model=None, **options):
    model = model or msid.ODE(["x"], rhs, lambda p, z: [1.0])
    return msid.LeastSquares(model, msid.Data(DATA, time="t"), {"k": k}, **options)


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        (lambda t, x, p, z: [math.exp(x.x)], "rhs.*casadi.exp"),
        (lambda t, x, p, z: [1 if x.x > 0 else 2], "rhs.*if_else"),
        (lambda t, x, p, z: [max(x.x, 0)], "rhs.*fmax"),
        (lambda t, x, p, z: [p.kk], "rhs.*'kk'.*Did you mean 'k'"),
        (lambda t, x, p, z: [z.u], "rhs.*input 'u'"),
        (lambda t, x, p, z: [1, 2], "rhs returns 2 entries, but must return 1"),
        (lambda t, x, p, z: None, "rhs returns nothing"),
        (lambda t, x, p, z: ["one"], "rhs must return numbers"),
        (lambda t, x: [1], r"rhs must take the arguments \(t, x, p, z\)"),
        (lambda t, x, p, z: [1 / 0], "rhs.*ZeroDivisionError"),
        (3, "rhs must be a function"),
    ],
)
def test_in_a_function(rhs, message):
    with pytest.raises(msid.InputError, match=message):
        problem(rhs)


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, x, p, z: [-np.exp(np.log(p.k)) * x.x],
        lambda t, x, p, z: -ca.exp(ca.log(p["k"])) * x[0],
        lambda t, x, p, z: {"x": -p.k * x.x},
        lambda t, x, p, z: np.array([-p.k * x.x]),
    ],
)
def test_ways_of_writing_that_are_no_mistake(rhs):
    assert msid.fit(problem(rhs)).params["k"] == pytest.approx(0.3, rel=1e-8)


@pytest.mark.parametrize(
    ("k", "message"),
    [
        (Parameter(5, 0, 1), r"5 of 'k'.*bounds \[0, 1\]"),
        (Parameter(0, scale="log"), "must start above 0"),
        (Parameter(1, 2, 0), "lower bound 2"),
        (Parameter(1, scale="sqrt"), "'linear' or 'log'"),
        (Parameter(1, prior=(0, 0)), "positive standard deviation"),
        (Parameter(1, search=(3, 2)), "search range"),
        (float("nan"), "must be a number"),
        ("1", "must be a number"),
    ],
)
def test_in_a_parameter(k, message):
    with pytest.raises(msid.InputError, match=message):
        problem(k=k)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "cauchy"}, "'squares' or 'huber'"),
        ({"loss": "huber", "threshold": 0}, "must be positive"),
        ({"integrator": "euler"}, "integrator must be"),
        ({"nodes": 0}, "nodes must be"),
        ({"nodes": [2, 9]}, "node 9 lies outside"),
        ({"colour": 1}, "no option 'colour'"),
        ({"derived": {"k": lambda p: p.k}}, "parameter and of a derived"),
        ({"constraints": [Constraint(lambda t, x, p, z: x.x, at=-1)]}, "before the initial state"),
        ({"constraints": [lambda p: p.k]}, "list of msid.Constraint"),
        ({"model": "decay"}, "not a str"),
        ({"model": msid.SDE({"x": (0, None)}, decay, decay)}, "needs initial="),
        ({"model": msid.SDE({"x": (0, None)}, decay, decay, initial=lambda x, p: 1)}, "no density"),
        ({"model": msid.SDE({"x": (-1, 2)}, decay, decay, initial=lambda x, p: x.x)}, "no density"),
    ],
)
def test_in_an_option(options, message):
    with pytest.raises(msid.InputError, match=message):
        problem(**options)


def test_a_dae_of_higher_index_is_refused():
    model = msid.ODE(
        ["x"],
        lambda t, x, p, z: [x.y],
        [1],
        algebraic=["y"],
        equations=lambda t, x, p, z: x.x - p.k,
    )
    with pytest.raises(msid.InputError, match="index 1"):
        problem(model=model)


def test_fewer_measurements_than_unknowns():
    model = msid.Curve({"x": lambda t, p, z: p.a + p.b * t + p.c * t**2})
    data = msid.Data({"t": [0, 1], "x": [1, 2]}, time="t")
    with pytest.raises(msid.InputError, match=r"fewer measurements \(2\) than unknowns \(3\)"):
        msid.LeastSquares(model, data, dict.fromkeys("abc", 1))
