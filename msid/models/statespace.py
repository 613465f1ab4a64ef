"""Linear Gaussian models in discrete time.

    x[t] = c + T x[t-1] + noise with covariance Q
    y[t] = d + Z x[t]   + noise with covariance H

The user writes the right-hand sides by name, and the matrices are their derivatives in the states.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import inf
from numbers import Real
from typing import Any

from msid.errors import InputError, choices
from msid.models.tracing import UserFunction, functions_of, names_of


class StateSpace:
    """A linear Gaussian model, fitted by `Likelihood` through the Kalman filter.

    Args:
        states: Their names.
        transition: `f(t, x, p, z)`, the mean of the states at `t` given the states `x` of the
            period before; linear in `x`. It returns one entry a state, or a dict by name, in
            which a state that is left out keeps its value. `None`: all keep their values.
        outputs: Maps a name to `f(t, x, p, z)`, linear in `x`. By default they are the states.
        state_variance: `f(t, p, z)`, the variance of the states' noise: one entry a state, a
            covariance matrix, or a dict by name, in which a state that is left out has none.
        output_variance: The same for the measurement noise.
        initial: The states in the first period: "diffuse" (nothing is known), "stationary", a
            dict from a state to either word or to `(mean, variance)`, or `f(p, z)` that returns
            the means and the covariance. A state that the dict leaves out is diffuse.
        inputs: The names in `z`.
        period: The time that one transition takes; by default the spacing of the rows.

    Rows of one time share their states, so a period may have any number of observations.
    """

    def __init__(
        self,
        states: Sequence[str],
        transition: UserFunction | None = None,
        outputs: Mapping[str, UserFunction] | None = None,
        *,
        state_variance: UserFunction | None = None,
        output_variance: UserFunction | None = None,
        initial: str | Mapping[str, Any] | UserFunction = "diffuse",
        inputs: Sequence[str] = (),
        period: float | None = None,
    ) -> None:
        self.states = names_of("states", states)
        if not self.states:
            raise InputError("A StateSpace needs at least one state.")
        if period is not None and not (isinstance(period, Real) and 0 < float(period) < inf):
            raise InputError(f"period must be a positive number, not {period!r}.")
        self.transition = transition
        self.outputs = None if outputs is None else functions_of("outputs", outputs)
        self.state_variance = state_variance
        self.output_variance = output_variance
        self.initial = initial if callable(initial) else _initial_by_state(initial, self.states)
        self.inputs = names_of("inputs", inputs)
        self.period = period


def _initial_by_state(initial: Any, states: tuple[str, ...]) -> dict[str, Any]:
    given = initial if isinstance(initial, Mapping) else dict.fromkeys(states, initial)
    for name, entry in given.items():
        if name not in states:
            hint = choices(str(name), states, "states")
            raise InputError(f"initial names {name!r}, which is not a state. {hint}")
        if isinstance(entry, str):
            sound = entry in ("diffuse", "stationary")
        else:
            sound = isinstance(entry, tuple | list) and len(entry) == 2
            sound = sound and all(callable(v) or isinstance(v, Real) for v in entry)
        if not sound:
            raise InputError(
                f"The initial state of {name!r} must be 'diffuse', 'stationary' or (mean, "
                f"variance), each a number or a function of p, not {entry!r}."
            )
    return {name: given.get(name, "diffuse") for name in states}
