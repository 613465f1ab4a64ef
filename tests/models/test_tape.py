import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msid.models import tape
from msid.models.switches import switches
from msid.models.tracing import guard_origin

UNARY = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh log1p expm1 erf fabs"
BINARY = "plus minus times rdivide power atan2 hypot fmin fmax fmod remainder copysign"
LOGICAL = "lt le eq ne logic_and logic_or"
OPERATIONS = [
    *(lambda a, b, f=f: getattr(ca, f)(a) for f in [*UNARY.split(), "floor", "ceil", "sign"]),
    *(getattr(ca, name) for name in [*BINARY.split(), *LOGICAL.split()]),
    lambda a, b: ca.if_else(a < b, a, 2 * b),
    lambda a, b: ca.acosh(1 + a) - a**2 + 1 / b + a**2.5 - (-b),
]  # fmt: skip


def agrees(outputs, x, p, points, uniform):
    recorded = tape.record(x, p, outputs)
    expected = ca.Function("f", [x, p], [outputs])(points, uniform).full()
    np.testing.assert_allclose(tape.evaluate(recorded, points, uniform), expected, 1e-9, 1e-12)
    registers = tape.load(recorded, uniform)
    registers[: len(points)] = points[:, 0]
    tape.run(recorded.body, registers)
    np.testing.assert_allclose(registers[recorded.outputs], expected[:, 0], 1e-9, 1e-12)


def test_every_operation_equals_casadis():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    pairs = [(x[0], x[1]), (x[0], p[0]), (p[0], p[1])]
    outputs = ca.vertcat(*(operation(*pair) for operation in OPERATIONS for pair in pairs))
    agrees(
        outputs, x, p, np.random.default_rng(0).uniform(0.1, 0.9, (2, 300)), np.array([0.3, 0.7])
    )


@given(st.integers(0, 9999))
def test_registers_are_never_overwritten_while_in_use(seed):
    rng = np.random.default_rng(seed)
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 2)
    nodes = [*ca.vertsplit(x), *ca.vertsplit(p), ca.SX(0.5)]
    for _ in range(40):
        a, b = (nodes[i] for i in rng.integers(len(nodes), size=2))
        nodes.append([a + b, a - b, ca.sin(a * b), ca.tanh(a)][rng.integers(4)])
    outputs = ca.vertcat(*(nodes[i] for i in rng.integers(len(nodes), size=8)))
    agrees(outputs, x, p, rng.normal(size=(3, 5)), rng.normal(size=2))


def test_an_operation_without_a_kernel_is_refused():
    x = ca.SX.sym("x")
    with pytest.raises(tape.Unsupported):
        tape.record(x, ca.SX(0, 1), ca.erfinv(x))


def test_a_power_of_zero_has_the_derivative_zero_in_its_exponent():
    x, n = ca.SX.sym("x"), ca.SX.sym("n")
    guarded = guard_origin(x**n)
    function = ca.Function("f", [x, n], [guarded, ca.jacobian(guarded, n)])
    assert [float(part) for part in function(0, 2)] == [0, 0]
    assert [float(part) for part in function(3, 2)] == pytest.approx([9, 9 * np.log(3)])


def test_only_moving_switches_are_found():
    t, p = ca.SX.sym("t"), ca.SX.sym("p")
    levels, modes = switches(ca.if_else(p > 1, t, 2) + (t < p) + ca.floor(2 * t), t)
    found = ca.Function("f", [t, p], [ca.horzcat(levels, modes)])(1.25, 4).full()
    assert sorted(found.tolist()) == [[-2.75, 1], [2.5, 2]]
