"""Simulated measurements from each kind of model, under common random numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.data.experiment import Experiment
from msid.errors import InputError, choices
from msid.estimators.likelihood_gauge import invert_output
from msid.kolmogorov.paths import Simulator, Start
from msid.models.curve import Curve
from msid.models.ode import ODE
from msid.models.sde import SDE
from msid.models.statespace import StateSpace
from msid.models.tape import record
from msid.models.tracing import Scope, numbers


class Source(NamedTuple):
    """The model's outputs at the rows of one experiment."""

    draw: Callable[[Array, int, list[int]], Array]
    """(declared parameters, paths, seed) -> (paths, rows, outputs); not finite on failure."""
    step: float | None = None


def table_of(
    what: str, given: Any, names: Sequence[str], kind: str, declared: Sequence[str]
) -> Any:
    """A dict from some of `names` to numbers or functions of p, as p -> one entry a name."""
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dict from {kind} to numbers or functions of p.")
    scope, column = Scope((), declared, ()), ca.SX(np.full(len(names), np.nan))
    for name, entry in given.items():
        if name not in names:
            raise InputError(f"{what} names {name!r}. {choices(str(name), names, kind)}")
        if callable(entry):
            entry = scope.call(f"the {what} of {name!r}", entry, "p")
        elif not isinstance(entry, Real) or not np.isfinite(float(entry)):
            raise InputError(
                f"The {what} of {name!r} is a number or a function of p, not {entry!r}."
            )
        column[list(names).index(name)] = entry
    return scope.function(column, "p")


class Diffusion:
    random = True

    def __init__(self, model: SDE, declared: Sequence[str], start: Any, burn_in: float) -> None:
        self.model, self.burn_in = model._trace(declared), burn_in
        if isinstance(start, str) and start != "first":
            raise InputError(f"start is 'first' or a dict from states to values, not {start!r}.")
        self.drawn = start is None and self.model.initial is not None
        given = {} if start is None or isinstance(start, str) else start
        self._given = table_of("start", given, self.model.states, "states", declared)
        self._sought = [i for i, name in enumerate(self.model.states) if name not in given]
        t, x, p, z = (ca.SX.sym("s", self.model.output.size1_in(k)) for k in range(4))
        self._gauges = {}
        for j, output in enumerate(ca.vertsplit(self.model.output(t, x, p, z))):
            reads = [i for i in range(x.numel()) if ca.depends_on(output, x[i])]
            if len(reads) == 1:
                own = x[reads[0]]
                both = ca.vertcat(output, ca.jacobian(output, own))
                plain = ca.is_equal(output, own)
                self._gauges[reads[0], j] = (
                    None if plain else record(ca.vertcat(own, t, z), p, both)
                )

    def describe(self) -> str:
        origin = "the given start"
        if self.drawn:
            origin = "the initial density"
        elif self._sought:
            origin = "the first row" + " and the given start" * (
                len(self._sought) < len(self.model.states)
            )
        return f"from {origin}" + (f", after a burn-in of {self.burn_in:g}" if self.burn_in else "")

    def source(
        self,
        one: Experiment,
        values: Array,
        step: float | None,
        noisy: bool = False,
        like: Experiment | None = None,
    ) -> Source:
        """With `noisy` measurements, a first row beyond a wall starts the paths on the wall.

        The first row is that of `like`, if it is given.
        """
        if one.doses:
            raise InputError("An SDE takes no doses. Put them in the drift, as an input.")
        start = None if self.drawn else self._start(like or one, values, noisy)
        engine = Simulator(self.model, replace(one, t0=one.t0 - self.burn_in), values, start, step)
        return Source(lambda own, paths, seed: engine.run(own, paths, seed).outputs, engine.step)

    def after(self, one: Experiment, origin: int, values: Array) -> Source:
        """The rows from `origin` on, given the last complete observation up to it."""
        seen = [
            [j for state, j in self._gauges if state == i] for i in range(len(self.model.states))
        ]
        known = np.all([one.measured[: origin + 1, js].any(axis=1) for js in seen], axis=0)
        if not known.any():
            raise InputError("A forecast from simulated moments needs a row with every state.")
        first = int(np.flatnonzero(known)[-1])
        rest = one.rows(first, len(one.times))
        rest = replace(rest, t0=float(rest.times[0]))
        start = self._start(rest, values, True, range(len(seen)))
        engine = Simulator(self.model, rest, values, start)
        return Source(lambda own, n, seed: engine.run(own, n, seed).outputs[:, origin - first :])

    def _start(
        self, one: Experiment, values: Array, noisy: bool, sought: Sequence[int] | None = None
    ) -> Start:
        readings = {}
        for i in self._sought if sought is None else sought:
            found = [
                (int(np.argmax(one.measured[:, j])), j)
                for state, j in self._gauges
                if state == i and one.measured[:, j].any()
            ]
            if not found:
                name = self.model.states[i]
                raise InputError(
                    f"The data do not show where the state {name!r} starts. Give start="
                    f"{{{name!r}: a number or a function of p}}, with a burn_in if that is only "
                    "a guess, or give the SDE an initial density."
                )
            readings[i] = min(found)

        def start(own: Array, clip: bool = True) -> Array:
            state, walls = numbers(self._given, own)[:, 0], numbers(self.model.walls, own)
            for i, (row, j) in readings.items():
                goal, tape, root = (
                    one.values[row, j : j + 1].copy(),
                    self._gauges[i, j],
                    np.empty((2, 1)),
                )
                if tape is not None:
                    clock = np.append(one.times[row], one.inputs[row])[:, None]
                    invert_output(tape, np.array(own), goal, clock, walls[i, 0], walls[i, 1], root)
                state[i] = goal[0] if tape is None else root[0, 0]
            return state.clip(*walls.T) if clip else state

        first, walls = start(values, noisy), numbers(self.model.walls, values)
        for i, (row, j) in readings.items():
            if walls[i, 0] < walls[i, 1] and not walls[i, 0] <= first[i] <= walls[i, 1]:
                raise InputError(
                    f"The first observation of {self.model.outputs[j]!r}, {one.values[row, j]:g}, "
                    f"is one that no value of {self.model.states[i]!r} within its range can give. "
                    "Widen the range, or give start=."
                )
        return start


class Deterministic:
    """All that is random in an `ODE` or a `Curve` is the noise of its measurements."""

    random = False

    def __init__(self, model: ODE | Curve, declared: Sequence[str]) -> None:
        from msid.estimators.least_squares_ode import OdeEngine

        self.engine = OdeEngine(model._trace(declared), "auto")

    def describe(self) -> str:
        return "as the model's solution plus noise"

    def source(
        self, one: Experiment, values: Array, step: float | None, noisy: bool = False
    ) -> Source:
        return Source(lambda own, n, seed: np.tile(self.engine.simulate(own, one), (n, 1, 1)))


class Linear:
    """A `StateSpace`, which has its own measurement noise."""

    random = True

    def __init__(
        self, model: StateSpace, declared: Sequence[str], experiments: list[Experiment]
    ) -> None:
        from msid.estimators.kalman_periods import usual_period
        from msid.models.statespace_matrices import trace

        self.model = trace(model, declared)
        self.period = model.period or usual_period(experiments)
        for i in self.model.diffuse:
            raise InputError(
                f"The diffuse state {self.model.states[i]!r} cannot be simulated. Give it a start "
                "with initial= in the model: 'stationary', or a mean and a variance."
            )

    def describe(self) -> str:
        return "from the initial distribution"

    def source(
        self, one: Experiment, values: Array, step: float | None, noisy: bool = False
    ) -> Source:
        from msid.estimators.kalman_periods import steps_of
        from msid.estimators.kalman_system import Invalid, system_at

        steps = steps_of(
            replace(one, known_sigma=False, sigma=np.ones_like(one.sigma)), self.period
        )
        count = len(steps.values)

        def draw(own: Array, paths: int, seed: list[int]) -> Array:
            try:
                system = system_at(self.model, steps, own)
            except (Invalid, np.linalg.LinAlgError):
                return np.full((paths, *one.values.shape), np.nan)
            rng = np.random.default_rng(seed)
            white = rng.standard_normal((count, system.a.size, paths))
            states = system.c[..., None] + _root(system.Q) @ white
            states[0] = system.a[:, None] + _root(system.P) @ white[0]
            for t in range(1, count):
                states[t] += system.T[t % len(system.T)] @ states[t - 1]
            means = (system.d[..., None] + system.Z @ states).transpose(2, 0, 1)
            return (means + np.sqrt(system.h) * rng.standard_normal(means.shape))[:, steps.own]

        return Source(draw)


def _root(covariance: Array) -> Array:
    """The symmetric root, which unlike the eigenvectors is continuous in the parameters."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.swapaxes(-1, -2)
