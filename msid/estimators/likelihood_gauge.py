"""Observations that are monotone functions of the states: their inverses and Jacobians."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.compiled import kernel
from msid.errors import InputError
from msid.estimators.likelihood_sample import Readings
from msid.models.sde import TracedSDE
from msid.models.tape import Tape, evaluate, load, record, run
from msid.models.tracing import numbers


class Inverse(NamedTuple):
    states: Array
    """(readings, states); NaN where no state gives the observation."""
    log_slope: Array
    """(readings,) the log of the Jacobian determinant of the outputs."""
    state_derivatives: Array | None
    """(parameters, readings) for a single state, if its output has parameters."""
    slope_derivatives: Array | None


class Gauge:
    """Pairs each state with the measured output that reveals it."""

    def __init__(self, model: TracedSDE, measured: Sequence[bool]) -> None:
        self.model = model
        t, x, p, z = (ca.SX.sym("s", model.output.size1_in(k)) for k in range(4))
        outputs = ca.vertsplit(model.output(t, x, p, z))
        self.columns = _pairing(model, measured, outputs, x)
        self.names = [model.outputs[column] for column in self.columns]
        used = [outputs[column] for column in self.columns]
        self.moving = bool(ca.depends_on(ca.vertcat(*used), p))
        if self.moving and len(used) > 1:
            raise InputError(
                "With more than one state, the measured outputs of a likelihood must not depend on "
                "the parameters. Write the model in terms of what is measured."
            )
        self._tapes: dict[int, Tape] = {}
        self._sensitivities: Tape | None = None
        for i, output in enumerate(used):
            if ca.is_equal(output, x[i]):
                continue
            varying, slope = ca.vertcat(x[i], t, z), ca.jacobian(output, x[i])
            self._tapes[i] = record(varying, p, ca.vertcat(output, slope))
            if self.moving:
                shift, log_slope = -ca.gradient(output, p) / slope, ca.log(ca.fabs(slope))
                total = ca.gradient(log_slope, p) + ca.jacobian(log_slope, x) * shift
                self._sensitivities = record(varying, p, ca.vertcat(shift, total))

    @property
    def plain(self) -> bool:
        return not self._tapes

    def is_plain(self, state: int) -> bool:
        """Whether the state is measured as it is."""
        return state not in self._tapes

    def read(self, state: int, values: Array, x: Array, times: Array, inputs: Array) -> Array:
        """The output of a state, and its slope, as two rows."""
        if self.is_plain(state):
            return np.array([x, np.ones_like(x)])
        return evaluate(self._tapes[state], np.vstack([x, times, inputs.T]), values)

    def invert(self, values: Array, readings: Readings) -> Inverse:
        states, log_slope = readings.values.copy(), np.zeros(len(readings.times))
        clock = np.vstack([readings.times, readings.inputs.T])
        for i, tape in self._tapes.items():
            lower, upper = numbers(self.model.walls, values)[i]
            found = np.empty((2, len(log_slope)))
            invert_output(
                tape, values, readings.values[:, i].copy(), clock.copy(), lower, upper, found
            )
            states[:, i] = found[0]
            log_slope += np.log(np.abs(found[1]))
        if self._sensitivities is None:
            return Inverse(states, log_slope, None, None)
        both = evaluate(self._sensitivities, np.vstack([states.T, clock]), values)
        return Inverse(states, log_slope, both[: values.size], both[values.size :])


def _pairing(
    model: TracedSDE, measured: Sequence[bool], outputs: list[ca.SX], x: ca.SX
) -> list[int]:
    found: dict[int, int] = {}
    for column in np.flatnonzero(measured):
        name = model.outputs[column]
        states = [i for i in range(x.numel()) if ca.depends_on(outputs[column], x[i])]
        if len(states) != 1:
            raise InputError(
                f"The measured output {name!r} depends on {len(states)} states. In a likelihood "
                "each must be a monotone function of exactly one."
            )
        if states[0] in found:
            raise InputError(
                f"The outputs {model.outputs[found[states[0]]]!r} and {name!r} both measure the "
                f"state {model.states[states[0]]!r}. A likelihood takes exactly one for each state."
            )
        found[states[0]] = int(column)
    for name in (name for i, name in enumerate(model.states) if i not in found):
        raise InputError(
            f"The state {name!r} is not observed, and the likelihood of an SDE needs every state. "
            "Add its column (columns= maps a name to another heading), or use msid.Moments, or "
            "msid.StateSpace for a linear model."
        )
    return [found[i] for i in range(x.numel())]


@kernel
def invert_output(
    tape: Tape, values: Array, goals: Array, clock: Array, lower: float, upper: float, found: Array
) -> None:
    """Newton's method within a bracket; `found` takes the roots and the slopes there."""
    registers = load(tape, values)
    if np.isfinite(lower + upper):
        guess = 0.45 * lower + 0.55 * upper
    else:
        guess = lower + 1 if np.isfinite(lower) else upper - 1 if np.isfinite(upper) else 0.5
    size, span = 0.0, upper - lower if np.isfinite(lower + upper) else 0.0
    for goal in goals:
        size = max(size, abs(goal))
    for i in range(goals.size):
        for k in range(clock.shape[0]):
            registers[1 + k] = clock[k, i]
        low, high, x, sound = lower, upper, guess, guess
        miss = slope = np.nan
        for _ in range(300):
            registers[0] = x
            run(tape.body, registers)
            miss, slope = registers[tape.outputs[0]] - goals[i], registers[tape.outputs[1]]
            if miss == 0:
                break
            lost = not np.isfinite(miss + slope) or slope == 0
            if (x > sound) if lost else (miss * slope > 0):
                high = x
            else:
                low = x
            sound = sound if lost else x
            reach = 4 * (1 + abs(x))
            new = np.nan if lost else x - min(max(miss / slope, -reach), reach)
            if abs(new - x) <= 4e-16 * abs(x):
                break
            if not low < new < high:
                new = (max(low, x - reach) + min(high, x + reach)) / 2
            if new == x:
                break
            x = new
        solved = abs(miss) <= 1e-11 * (size + abs(slope) * (abs(x) + span))
        found[0, i], found[1, i] = (x, slope) if solved else (np.nan, np.nan)
        if solved and slope != 0 and lower < x < upper:
            guess = x
