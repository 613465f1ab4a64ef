"""The matrices of a `StateSpace`, read off its traced functions."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from msid.arrays import Indices
from msid.errors import InputError, choices
from msid.models.statespace import StateSpace
from msid.models.tape import Tape, evaluate, record
from msid.models.tracing import Scope, guard_origin

COMPLEX_STEP = 1e-40


@dataclass(frozen=True, eq=False)
class Part:
    """One matrix of the model, with its derivative along a direction of the parameters."""

    shape: tuple[int, int]
    tape: Tape
    varies: bool

    @classmethod
    def of(cls, scope: Scope, matrix: ca.SX) -> Part:
        entries, row = guard_origin(ca.vec(ca.densify(matrix).T)), ca.vertcat(scope.t, scope.z)
        direction = ca.SX.sym("direction", scope.p.numel())
        both = ca.vertcat(entries, ca.jtimes(entries, scope.p, direction))
        tape = record(row, ca.vertcat(scope.p, direction), both)
        return cls(matrix.shape, tape, bool(ca.depends_on(entries, row)))

    def __call__(self, rows: Any, p: Any, along: int | None) -> Any:
        """(rows or 1, *shape) at the columns [t, z] of `rows`; complex if `along` is set."""
        uniform = np.concatenate([p, np.arange(p.size) == along])
        both = evaluate(self.tape, rows if self.varies else rows[:, :1], uniform)
        value, slope = both.T.reshape(-1, 2, *self.shape).swapaxes(0, 1)
        return value if along is None else value + 1j * COMPLEX_STEP * slope


@dataclass(frozen=True, eq=False)
class TracedStateSpace:
    states: tuple[str, ...]
    outputs: tuple[str, ...]
    parts: dict[str, Part]
    """T, c, Q, Z, d and H; and a and P, the known part of the first period's mean and variance."""
    diffuse: Indices
    stationary: Indices
    correlated: bool
    """Whether H has entries off its diagonal."""
    constant: Indices
    """The states that never change."""
    variances: list[int]
    """The declared parameters that are a variance, up to a positive constant."""
    deviations: list[int]
    """The other declared parameters whose zero makes a variance zero."""


def trace(model: StateSpace, parameters: Sequence[str]) -> TracedStateSpace:
    states, outputs = model.states, tuple(model.outputs or model.states)
    scope = Scope(states, parameters, model.inputs)
    moved = scope.x
    if model.transition is not None:
        kept = dict(zip(states, ca.vertsplit(scope.x), strict=True))
        moved = scope.call(
            "transition", _completed(model.transition, 4, kept, "state"), entries=states
        )
    seen = scope.outputs(model.outputs) if model.outputs else scope.x
    found = {}
    found["T"], found["c"] = _affine(scope, moved, "The transition of", states)
    found["Z"], found["d"] = _affine(scope, seen, "The output", outputs)
    found["Q"] = _covariance(scope, "state_variance", model.state_variance, states, "state")
    found["H"] = _covariance(scope, "output_variance", model.output_variance, outputs, "output")
    found["a"], found["P"], kinds = _start(model, scope)
    stationary = np.flatnonzero(kinds == "stationary")
    for i in stationary:
        for j in np.flatnonzero(kinds != "stationary"):
            if not found["T"][i, j].is_zero():
                raise InputError(
                    f"The state {states[i]!r} starts stationary, but it depends on "
                    f"{states[j]!r}, which does not."
                )
    diagonal = [entry for key in "QHP" for entry in ca.vertsplit(ca.diag(found[key]))]
    variances, deviations = _noise_parameters(diagonal, scope.p)
    return TracedStateSpace(
        states=states,
        outputs=outputs,
        parts={key: Part.of(scope, matrix) for key, matrix in found.items()},
        diffuse=np.flatnonzero(kinds == "diffuse"),
        stationary=stationary,
        correlated=not ca.triu(found["H"], False).is_zero(),
        constant=np.array(
            [
                i
                for i in range(len(states))
                if ca.is_equal(moved[i], scope.x[i]) and found["Q"][i, i].is_zero()
            ],
            dtype=int,
        ),
        variances=variances,
        deviations=deviations,
    )


def _start(model: StateSpace, scope: Scope) -> tuple[ca.SX, ca.SX, Any]:
    """The known part of the first states' mean and covariance, and each state's kind."""
    m, initial = len(model.states), model.initial
    if callable(initial):
        column = scope.call("initial", initial, "pz", None)
        if column.numel() not in (2 * m, m + m * m):
            raise InputError(
                f"The function initial must return (means, covariance) for {m} states, with "
                "the covariance as a matrix or as one variance a state."
            )
        return column[:m], _square("initial", column[m:], m), np.array(["known"] * m)
    moments = ca.SX.zeros(m, 2)
    for i, (name, given) in enumerate(initial.items()):
        for j, entry in enumerate(() if isinstance(given, str) else given):
            label = f"the initial {('mean', 'variance')[j]} of {name!r}"
            moments[i, j] = scope.call(label, entry, "p") if callable(entry) else float(entry)
    kinds = [given if isinstance(given, str) else "known" for given in initial.values()]
    return moments[:, 0], ca.densify(ca.diag(moments[:, 1])), np.array(kinds)


def _completed(function: Any, count: int, defaults: dict[str, Any], what: str) -> Any:
    """`function` of `count` arguments, with a dict that it returns made into one entry a name."""

    def complete(*arguments: Any) -> Any:
        result = function(*arguments)
        if not isinstance(result, Mapping):
            return result
        for name in (name for name in result if name not in defaults):
            hint = choices(str(name), defaults, f"{what}s")
            raise InputError(f"it returns the key {name!r}, which is no {what}. {hint}")
        return list({**defaults, **result}.values())

    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return function  # tracing explains what is wrong with it
    wrapped: Any = partial(complete)
    wrapped.__code__ = getattr(function, "__code__", None)  # errors cite the user's line
    return wrapped


def _affine(scope: Scope, column: ca.SX, what: str, names: Sequence[str]) -> tuple[ca.SX, ca.SX]:
    matrix = ca.densify(ca.jacobian(column, scope.x))
    steps = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}
    for i, name in enumerate(names):
        if _reads(matrix[i, :], scope.x) or _reads(column[i], scope.x, steps):
            raise InputError(
                f"{what} {name!r} is not linear in the states, as a StateSpace requires. Use an "
                "SDE for a nonlinear model."
            )
    return matrix, ca.substitute(column, scope.x, ca.SX.zeros(scope.x.shape))


def _reads(expression: ca.SX, x: ca.SX, through: set[int] | None = None) -> bool:
    """Whether `x` enters the expression (by one of these operations), even with no derivative."""
    if through is None:
        wanted = {symbol.element_hash() for symbol in ca.vertsplit(x)}
        return any(symbol.element_hash() in wanted for symbol in ca.symvar(expression))
    pending, met = [expression], set()
    while pending:
        node = pending.pop()
        if node.element_hash() not in met:
            met.add(node.element_hash())
            if node.op() in through and _reads(node, x):
                return True
            pending += [node.dep(k) for k in range(node.n_dep())]
    return False


def _covariance(scope: Scope, label: str, function: Any, names: Sequence[str], what: str) -> ca.SX:
    n = len(names)
    if function is None:
        return ca.SX.zeros(n, n)
    column = scope.call(
        label, _completed(function, 3, dict.fromkeys(names, 0.0), what), "tpz", None
    )
    if column.numel() not in (n, n * n):
        raise InputError(
            f"The function {label} must return one variance for each of {', '.join(names)}, a "
            f"dict by name, or a {n} by {n} matrix, but it returns {column.numel()} in all."
        )
    return _square(label, column, n)


def _square(label: str, column: ca.SX, n: int) -> ca.SX:
    if column.numel() == n:
        return ca.densify(ca.diag(column))
    matrix = ca.reshape(column, n, n)
    free = ca.vertcat(ca.SX(0, 1), *ca.symvar(matrix))
    sample = ca.Function("f", [free], [matrix])(np.linspace(0.3, 0.7, free.numel())).full()
    if np.any(np.abs(sample - sample.T) > 1e-10 * np.abs(sample).max()):
        raise InputError(f"The function {label} returns a covariance that is not symmetric.")
    return matrix


def _noise_parameters(diagonal: list[ca.SX], p: ca.SX) -> tuple[list[int], list[int]]:
    variances, deviations = [], []
    for k, symbol in enumerate(ca.vertsplit(p)):
        entries = [entry for entry in diagonal if ca.depends_on(entry, symbol)]
        entries = [entry for entry in entries if ca.substitute(entry, symbol, ca.SX(0)).is_zero()]
        slopes = [ca.jacobian(entry, symbol) for entry in entries]
        if any(slope.is_constant() and float(slope) > 0 for slope in slopes):
            variances.append(k)
        elif entries:
            deviations.append(k)
    return variances, deviations
