"""Ordinary differential equations, and index-1 differential-algebraic ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import casadi as ca

from msid.errors import InputError
from msid.models.tracing import Scope, UserFunction, functions_of, guard_origin, names_of


@dataclass(frozen=True, eq=False)
class TracedODE:
    """A model as CasADi functions of columns; `x` holds the states, then the algebraic ones."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    rhs: ca.Function
    """(t, x, p, z) -> the states' derivatives, then the residuals of the algebraic equations"""
    initial: ca.Function
    """(p, z) -> (states,)"""
    output: ca.Function
    """(t, x, p, z) -> (outputs,)"""
    algebraic: tuple[str, ...] = ()
    guess: tuple[float, ...] = ()

    def symbols(self) -> list[ca.SX]:
        """Fresh (t, x, p, z)."""
        return [ca.SX.sym(name, self.rhs.size1_in(i)) for i, name in enumerate("txpz")]


class ODE:
    """x' = rhs(t, x, p, z), from x = initial(p, z).

    Both functions return one entry a state, as a list or as a dict by name. `outputs` maps a name
    to `f(t, x, p, z)`; by default the outputs are the states.

    For a DAE of index 1, `algebraic` maps each further variable to a rough first value, and
    `equations(t, x, p, z)` returns as many expressions, which are zero along the solution. The
    functions find these variables in `x`, and they are outputs by default too.
    """

    def __init__(
        self,
        states: Sequence[str],
        rhs: UserFunction,
        initial: UserFunction | Sequence[float] | Mapping[str, float],
        *,
        inputs: Sequence[str] = (),
        outputs: Mapping[str, UserFunction] | None = None,
        algebraic: Mapping[str, float] | Sequence[str] = (),
        equations: UserFunction | None = None,
    ) -> None:
        self.states = names_of("states", states)
        if not self.states:
            raise InputError("An ODE needs at least one state. Without dynamics, use msid.Curve.")
        self.rhs = rhs
        self.initial = initial
        self.inputs = names_of("inputs", inputs)
        self.outputs = None if outputs is None else functions_of("outputs", outputs)
        self.algebraic = _guesses(algebraic)
        self.equations = equations
        names_of("The list of states and algebraic variables", [*self.states, *self.algebraic])
        if bool(self.algebraic) != (equations is not None):
            raise InputError("A DAE needs both algebraic, its variables, and equations for them.")

    def _trace(self, parameters: Sequence[str]) -> TracedODE:
        names = (*self.states, *self.algebraic)
        scope = Scope(names, parameters, self.inputs)
        rhs = scope.call("rhs", self.rhs, entries=self.states)
        if self.equations is not None:
            equations = scope.call("equations", self.equations, entries=list(self.algebraic))
            pattern = ca.jacobian_sparsity(equations, scope.x[len(self.states) :])
            if ca.sprank(pattern) < len(self.algebraic):
                raise InputError(
                    "The equations do not determine the algebraic variables, so the DAE is not of "
                    "index 1. Differentiate those equations that contain none of them."
                )
            rhs = ca.vertcat(rhs, equations)
        given = self.initial
        initial = given if callable(given) else lambda p, z: given
        start = scope.call("initial", initial, "pz", self.states)
        output = scope.outputs(self.outputs) if self.outputs else scope.x
        return TracedODE(
            states=self.states,
            inputs=self.inputs,
            outputs=tuple(self.outputs or names),
            rhs=scope.function(guard_origin(rhs)),
            initial=scope.function(start, "pz"),
            output=scope.function(guard_origin(output)),
            algebraic=tuple(self.algebraic),
            guess=tuple(self.algebraic.values()),
        )


def _guesses(algebraic: Any) -> dict[str, float]:
    names = names_of("algebraic", algebraic)
    if not isinstance(algebraic, Mapping):
        return dict.fromkeys(names, 1.0)
    for name in (name for name in names if not isinstance(algebraic[name], Real)):
        raise InputError(f"The first value of the algebraic variable {name!r} must be a number.")
    return {name: float(algebraic[name]) for name in names}
