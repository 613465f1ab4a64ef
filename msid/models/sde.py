"""Diffusions: dX = drift dt + diffusion dW."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import casadi as ca

from msid.errors import InputError
from msid.models.tracing import Scope, UserFunction, call, functions_of, names_of, symbols

Wall = float | UserFunction | None


@dataclass(frozen=True, eq=False)
class TracedSDE:
    """An `SDE` as CasADi functions of columns; `p` holds the declared parameters in order."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    drift: ca.Function
    """(t, x, p, z) -> (states,)"""
    diffusion: ca.Function
    """(t, x, p, z) -> (states,), the volatilities"""
    correlation: ca.Function
    """(p) -> (states, states)"""
    walls: ca.Function
    """(p) -> (states, 2): lower and upper, infinite on an open side"""
    initial: ca.Function | None
    """(x, p) -> the initial density up to a factor"""
    output: ca.Function
    """(t, x, p, z) -> (outputs,)"""
    log_density: ca.Function | None = None
    """(t, dt, x0, x1, p, z) -> the log density of x1 at t + dt, given x0 at t"""


class SDE:
    """A diffusion with one or more states.

    `states` maps a name to `(lower, upper)`: a number or a function of `p` is a reflecting wall,
    and `None` an open side. `drift(t, x, p, z)` and `diffusion(t, x, p, z)`, the volatility,
    return a scalar or one entry a state. `correlation(p)` returns the matrix of the noises, and
    `initial(x, p)` a density up to a factor. `outputs` maps a name to `f(t, x, p, z)`; by default
    the outputs are the states.

    `density(t, dt, x0, x1, p, z)` is the transition density in closed form, if there is one: that
    of the state `x1` at `t + dt`, given `x0` at `t`. `log_density` takes its logarithm instead,
    which does not underflow in the tails. `Likelihood` then uses it.
    """

    def __init__(
        self,
        states: Mapping[str, tuple[Wall, Wall]],
        drift: UserFunction,
        diffusion: UserFunction,
        *,
        correlation: UserFunction | None = None,
        initial: UserFunction | None = None,
        inputs: Sequence[str] = (),
        outputs: Mapping[str, UserFunction] | None = None,
        density: UserFunction | None = None,
        log_density: UserFunction | None = None,
    ) -> None:
        if density is not None and log_density is not None:
            raise InputError("Give the closed form as density or as log_density, not as both.")
        if not isinstance(states, Mapping) or not states:
            raise InputError(
                "The states of an SDE must be a dict from each name to (lower, upper), such as "
                "{'r': (0, None)}; None is an open side."
            )
        self.states = {name: _walls(name, states[name]) for name in names_of("states", states)}
        self.drift = drift
        self.diffusion = diffusion
        self.correlation = correlation
        self.initial = initial
        self.density = density
        self.log_density = log_density
        self.inputs = names_of("inputs", inputs)
        self.outputs = None if outputs is None else functions_of("outputs", outputs)

    def _trace(self, parameters: Sequence[str]) -> TracedSDE:
        states = tuple(self.states)
        scope, n = Scope(states, parameters, self.inputs), len(states)

        def coefficient(label: str, function: UserFunction) -> ca.Function:
            try:
                return scope.function(scope.call(label, function, entries=states))
            except InputError:
                column = scope.call(label, function, entries=None)
                if column.numel() != 1:
                    raise
                return scope.function(ca.repmat(column, n, 1))  # one scalar serves every state

        correlation = ca.SX.eye(n)
        if self.correlation is not None:
            correlation = ca.reshape(
                scope.call("correlation", self.correlation, "p", n * n), n, n
            ).T
        walls = ca.SX.zeros(n, 2)
        for i, (name, pair) in enumerate(self.states.items()):
            for side, wall in enumerate(pair):
                label = f"the {('lower', 'upper')[side]} wall of {name!r}"
                walls[i, side] = scope.call(label, wall, "p") if callable(wall) else wall
        initial = None
        if self.initial is not None:
            initial = scope.function(scope.call("initial", self.initial, "xp"), "xp")
        return TracedSDE(
            states=states,
            inputs=self.inputs,
            outputs=tuple(self.outputs or states),
            drift=coefficient("drift", self.drift),
            diffusion=coefficient("diffusion", self.diffusion),
            correlation=scope.function(ca.densify(correlation), "p"),
            walls=scope.function(walls, "p"),
            initial=initial,
            output=scope.function(scope.outputs(self.outputs) if self.outputs else scope.x),
            log_density=self._closed_form(parameters),
        )

    def _closed_form(self, parameters: Sequence[str]) -> ca.Function | None:
        label = "density" if self.log_density is None else "log_density"
        function = getattr(self, label)
        if function is None:
            return None
        t, dt, states = ca.SX.sym("t"), ca.SX.sym("dt"), tuple(self.states)
        groups = {
            "x0": symbols("state", states),
            "x1": symbols("state", states),
            "p": symbols("parameter", parameters),
            "z": symbols("input", self.inputs),
        }
        named = {name: group[1] for name, group in groups.items()}
        result = call(label, function, {"t": t, "dt": dt, **named})
        columns = [t, dt, *(group[0] for group in groups.values())]
        return ca.Function("f", columns, [ca.log(result) if label == "density" else result])


def _walls(name: str, pair: Any) -> tuple[float | UserFunction, float | UserFunction]:
    def is_wall(wall: Any) -> bool:
        return wall is None or callable(wall) or (isinstance(wall, Real) and wall == wall)

    if not isinstance(pair, tuple | list) or len(pair) != 2 or not all(map(is_wall, pair)):
        raise InputError(
            f"The range of the state {name!r} must be (lower, upper), each a number, a function "
            f"of p or None, not {pair!r}."
        )
    lower = -math.inf if pair[0] is None else pair[0]
    upper = math.inf if pair[1] is None else pair[1]
    if not callable(lower) and not callable(upper) and lower >= upper:
        raise InputError(f"The lower wall of {name!r} must be below its upper wall: {pair!r}.")
    return lower, upper
