"""Models without dynamics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import casadi as ca

from msid.models.ode import TracedODE
from msid.models.tracing import Scope, UserFunction, functions_of, guard_origin, names_of


class Curve:
    """`outputs` maps a name to `f(t, p, z)`, where t is the data's time column."""

    def __init__(self, outputs: Mapping[str, UserFunction], *, inputs: Sequence[str] = ()) -> None:
        self.outputs = functions_of("outputs", outputs)
        self.inputs = names_of("inputs", inputs)

    def _trace(self, parameters: Sequence[str]) -> TracedODE:
        """An ODE with no states."""
        scope = Scope((), parameters, self.inputs)
        return TracedODE(
            states=(),
            inputs=self.inputs,
            outputs=tuple(self.outputs),
            rhs=scope.function(ca.SX(0, 1)),
            initial=scope.function(ca.SX(0, 1), "pz"),
            output=scope.function(guard_origin(scope.outputs(self.outputs, "tpz"))),
        )
