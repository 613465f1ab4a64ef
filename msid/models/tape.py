"""Traced expressions as instruction lists that compiled kernels run, with no compiler per model.

A tape computes `outputs` from two kinds of input. The *uniform* ones (parameters, say) change
rarely, and all that depends on them alone is computed once, by `load`. The *varying* ones (the
state) change at every call. Registers hold, in order, the varying inputs, the uniform inputs, and
then constants and intermediate results. Inside a kernel, one point at a time:

    registers = load(tape, uniform)
    registers[: tape.varying] = ...
    run(tape.body, registers)           # output i is now registers[tape.outputs[i]]

or many points at once, which spreads the cost of decoding and uses vector instructions:

    lanes = np.empty((tape.constants.size, width))
    load_lanes(tape, uniform, lanes)
    lanes[: tape.varying, :count] = ...
    run_lanes(tape.body, lanes, count)  # output i is now lanes[tape.outputs[i], :count]
"""

# ruff: noqa: E701, SIM109

import math
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from msid.arrays import Array, Indices
from msid.compiled import inner, kernel
from msid.errors import InputError

Code = NDArray[np.uint32]
"""(instructions, 4): operation, target register, two source registers. Unsigned indices spare the
kernels the check for negative ones."""

_NAMES = (
    "ADD SUB MUL DIV NEG SQ TWICE INV SQRT FABS FMIN FMAX LT LE IF_ELSE_ZERO EXP LOG POW SIN COS "
    "TAN ASIN ACOS ATAN ATAN2 SINH COSH TANH ASINH ACOSH ATANH LOG1P EXPM1 HYPOT ERF FLOOR CEIL "
    "FMOD REMAINDER SIGN COPYSIGN EQ NE NOT AND OR ASSIGN"
)
(
    ADD, SUB, MUL, DIV, NEG, SQ, TWICE, INV, SQRT, FABS, FMIN, FMAX, LT, LE, WHERE, EXP, LOG, POW,
    SIN, COS, TAN, ASIN, ACOS, ATAN, ATAN2, SINH, COSH, TANH, ASINH, ACOSH, ATANH, LOG1P, EXPM1,
    HYPOT, ERF, FLOOR, CEIL, FMOD, REMAINDER, SIGN, COPYSIGN, EQ, NE, NOT, AND, OR, COPY,
) = range(47)  # fmt: skip
_OPERATIONS = {getattr(ca, f"OP_{name}"): i for i, name in enumerate(_NAMES.split())}
_OPERATIONS[ca.OP_CONSTPOW] = POW

LANES = 128


class Tape(NamedTuple):
    varying: int
    setup: Code
    body: Code
    constants: Array
    """The registers before any input is set."""
    shared: Indices
    """The registers that `setup` leaves for the body and the outputs."""
    outputs: Indices


class Unsupported(InputError):
    """The expression has an operation that a tape cannot run."""


def record(varying: ca.SX, uniform: ca.SX, outputs: ca.SX) -> Tape:
    """The tape of `outputs` (column by column), given two columns of symbols."""
    function = ca.Function(
        "f", [ca.vertcat(varying, uniform)], [ca.densify(ca.vec(outputs))], {"cse": True}
    )
    count = varying.numel()
    constants = [0.0] * (count + uniform.numel())
    is_varying = [i < count for i in range(len(constants))]
    steps: tuple[list[list[int]], list[list[int]]] = ([], [])
    results = np.zeros(outputs.numel(), dtype=np.int64)
    current: dict[int, int] = {}  # CasADi's work slot -> the register with its present value
    scratch: dict[int, int] = {}  # the body reuses registers as CasADi reuses slots
    for k in range(function.n_instructions()):
        op, target = function.instruction_id(k), function.instruction_output(k)
        if op == ca.OP_CONST:
            current[target[0]] = len(constants)
            constants.append(function.instruction_constant(k))
            is_varying.append(False)
            continue
        source = function.instruction_input(k)
        if op == ca.OP_INPUT:
            current[target[0]] = source[1]
        elif op == ca.OP_OUTPUT:
            results[target[1]] = current[source[0]]
            scratch = {slot: r for slot, r in scratch.items() if r != current[source[0]]}
        elif op in _OPERATIONS:
            a, b = current[source[0]], current[source[-1]]
            in_body = is_varying[a] or is_varying[b]
            register = scratch.get(target[0], len(constants)) if in_body else len(constants)
            if register in (a, b):  # vector loops need a target apart from their sources
                register = scratch.get(~target[0], len(constants))
                scratch[~target[0]] = scratch[target[0]]
            if register == len(constants):
                constants.append(0.0)
                is_varying.append(in_body)
            if in_body:
                scratch[target[0]] = register
            current[target[0]] = register
            steps[in_body].append([_OPERATIONS[op], register, a, b])
        else:
            raise Unsupported(
                "A model function uses erfinv, an interpolant or another call that the compiled "
                "kernels cannot run. Write it with elementary functions, or pass it as an input."
            )
    setup, body = (np.array(part, dtype=np.uint32).reshape(-1, 4) for part in steps)
    read = {*body[:, 2:].ravel().tolist(), *results.tolist()}
    shared = np.array(sorted(r for r in read if not is_varying[r]), dtype=np.int64)
    return Tape(count, setup, body, np.array(constants), shared, results)


@inner
def _rare(op: int, a: float, b: float) -> float:
    # fmt: off
    if op == SQRT: return math.sqrt(a)
    if op == FABS: return abs(a)
    if op == FMIN: return np.fmin(a, b)
    if op == FMAX: return np.fmax(a, b)
    if op == LT: return 1.0 if a < b else 0.0
    if op == LE: return 1.0 if a <= b else 0.0
    if op == WHERE: return b if a != 0 else 0.0
    if op == EXP: return math.exp(a)
    if op == LOG: return math.log(a)
    if op == POW: return a**b
    if op == SIN: return math.sin(a)
    if op == COS: return math.cos(a)
    if op == TAN: return math.tan(a)
    if op == ASIN: return math.asin(a)
    if op == ACOS: return math.acos(a)
    if op == ATAN: return math.atan(a)
    if op == ATAN2: return math.atan2(a, b)
    if op == SINH: return math.sinh(a)
    if op == COSH: return math.cosh(a)
    if op == TANH: return math.tanh(a)
    if op == ASINH: return math.asinh(a)
    if op == ACOSH: return math.acosh(a)
    if op == ATANH: return math.atanh(a)
    if op == LOG1P: return math.log1p(a)
    if op == EXPM1: return math.expm1(a)
    if op == HYPOT: return math.hypot(a, b)
    if op == ERF: return math.erf(a)
    if op == FLOOR: return np.floor(a)
    if op == CEIL: return np.ceil(a)
    if op == FMOD: return np.fmod(a, b)
    if op == REMAINDER: return a - b * np.rint(a / b)
    if op == SIGN: return np.sign(a)
    if op == COPYSIGN: return math.copysign(a, b)
    if op == EQ: return 1.0 if a == b else 0.0
    if op == NE: return 1.0 if a != b else 0.0
    if op == NOT: return 1.0 if a == 0 else 0.0
    if op == AND: return 1.0 if a != 0 and b != 0 else 0.0
    if op == OR: return 1.0 if a != 0 or b != 0 else 0.0
    # fmt: on
    return a


@inner
def run(code: Code, registers: Array) -> None:
    for k in range(code.shape[0]):
        op, a, b = code[k, 0], registers[code[k, 2]], registers[code[k, 3]]
        if op == MUL or op == SQ:
            result = a * b
        elif op == ADD or op == TWICE:
            result = a + b
        elif op == SUB:
            result = a - b
        elif op == NEG:
            result = -a
        elif op == DIV:
            result = a / b
        elif op == INV:
            result = 1.0 / a
        else:
            result = _rare(op, a, b)
        registers[code[k, 1]] = result


@inner
def run_lanes(code: Code, lanes: Array, count: int) -> None:
    for k in range(code.shape[0]):
        op, r, a, b = code[k, 0], code[k, 1], code[k, 2], code[k, 3]
        if op == MUL or op == SQ:
            for i in range(count):
                lanes[r, i] = lanes[a, i] * lanes[b, i]
        elif op == ADD or op == TWICE:
            for i in range(count):
                lanes[r, i] = lanes[a, i] + lanes[b, i]
        elif op == SUB:
            for i in range(count):
                lanes[r, i] = lanes[a, i] - lanes[b, i]
        elif op == NEG:
            for i in range(count):
                lanes[r, i] = -lanes[a, i]
        elif op == DIV:
            for i in range(count):
                lanes[r, i] = lanes[a, i] / lanes[b, i]
        elif op == INV:
            for i in range(count):
                lanes[r, i] = 1.0 / lanes[a, i]
        elif op == SQRT:
            for i in range(count):
                lanes[r, i] = math.sqrt(lanes[a, i])
        else:
            for i in range(count):
                lanes[r, i] = _rare(op, lanes[a, i], lanes[b, i])


@kernel
def load(tape: Tape, uniform: Array) -> Array:
    """Fresh registers with all that depends on the uniform inputs alone."""
    registers = tape.constants.copy()
    for i in range(uniform.size):
        registers[tape.varying + i] = uniform[i]
    run(tape.setup, registers)
    return registers


@kernel
def load_lanes(tape: Tape, uniform: Array, lanes: Array) -> None:
    """As `load`, into every lane. The varying inputs are left as they are."""
    spread(tape, load(tape, uniform), lanes)


@inner
def spread(tape: Tape, registers: Array, lanes: Array) -> None:
    """Copy loaded registers into every lane."""
    for r in tape.shared:
        value = registers[r]
        for i in range(lanes.shape[1]):
            lanes[r, i] = value


@kernel
def _sweep(tape: Tape, varying: Array, uniform: Array, result: Array) -> None:
    points = result.shape[1]
    lanes = np.empty((tape.constants.size, min(LANES, points)))
    load_lanes(tape, uniform, lanes)
    for first in range(0, points, LANES):
        count = min(LANES, points - first)
        for r in range(tape.varying):
            for i in range(count):
                lanes[r, i] = varying[r, first + i]
        run_lanes(tape.body, lanes, count)
        for r in range(tape.outputs.size):
            for i in range(count):
                result[r, first + i] = lanes[tape.outputs[r], i]


def evaluate(tape: Tape, varying: Array, uniform: Array) -> Array:
    """The outputs, (outputs, points), for `varying` of shape (tape.varying, points)."""
    result = np.empty((tape.outputs.size, varying.shape[1]))
    _sweep(tape, np.ascontiguousarray(varying, float), np.ascontiguousarray(uniform, float), result)
    return result
