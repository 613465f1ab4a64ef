"""Parameters as the user declares them, and the vector that they make together."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.errors import InputError, choices


@dataclass(frozen=True)
class Parameter:
    """An unknown of a model. A plain number stands for `Parameter(number)`.

    `scale="log"` makes the solver move a positive parameter by factors; results stay in its own
    units. `search=(low, high)` is the range that a multistart draws from. `prior=(mean, sd)` adds
    a Gaussian prior. With `per_experiment=True` each experiment has its own value, reported as
    `name[experiment]`, and `start` may be a list, or a dict keyed by experiment.
    """

    start: float | Sequence[float] | Mapping[Any, float]
    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    scale: str = "linear"
    fixed: bool = False
    search: tuple[float, float] | None = None
    prior: tuple[float, float] | None = None
    per_experiment: bool = False


Declared = Mapping[str, Parameter | float]


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """All parameters of a problem as one vector, `values`, in the user's units and order.

    The model knows the `declared` names; experiment e hands it `values[slots[e]]`. The solver
    knows `to_solver(values)`: the `moving` entries, as logarithms where the scale is "log".
    """

    declared: tuple[str, ...]
    names: tuple[str, ...]
    slots: Indices
    start: Array
    lower: Array
    upper: Array
    log: Mask
    fixed: Mask
    search: Array
    """(parameters, 2); NaN where the user gave no range."""
    prior: Array
    """(parameters, 2): mean and standard deviation; NaN where there is no prior."""

    @classmethod
    def of(cls, parameters: Declared, experiments: Sequence[str] = ("",)) -> ParameterSpace:
        """Check the user's dict, and expand the per-experiment parameters."""
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError("The parameters must be a dict from each name to its start value.")
        names: list[str] = []
        rows = []
        slots = np.empty((len(experiments), len(parameters)), dtype=np.int64)
        for column, (name, given) in enumerate(parameters.items()):
            if not isinstance(name, str):
                raise InputError(f"A parameter's name must be text, not {name!r}.")
            parameter = given if isinstance(given, Parameter) else Parameter(given)
            starts = _starts(name, parameter, experiments)
            slots[:, column] = len(names) + np.arange(len(starts))
            names += starts
            settings = _settings(name, parameter)
            rows += [(start, *settings) for start in starts.values()]
        table = np.array(rows)
        space = cls(
            declared=tuple(parameters),
            names=tuple(names),
            slots=slots,
            start=table[:, 0].copy(),
            lower=table[:, 1],
            upper=table[:, 2],
            log=table[:, 3] > 0,
            fixed=(table[:, 4] > 0) | (table[:, 1] == table[:, 2]),
            search=table[:, 5:7],
            prior=table[:, 7:9],
        )
        space.check(space.start)
        return space

    def check(self, values: Array) -> None:
        """Refuse start values that are not finite or lie outside their bounds."""
        inside = np.isfinite(values) & (values >= self.lower) & (values <= self.upper)
        for i in np.flatnonzero(~inside):
            raise InputError(
                f"The start value {values[i]:g} of {self.names[i]!r} is not a finite number within "
                f"its bounds [{self.lower[i]:g}, {self.upper[i]:g}]."
            )
        for i in np.flatnonzero(self.log & ~self.fixed & (values <= 0)):
            raise InputError(
                f"{self.names[i]!r} has scale='log', so it must start above 0, not {values[i]:g}."
            )

    def positions(self, name: str) -> Indices:
        """Where a name is in `values`; a per-experiment parameter's plain name covers them all."""
        if name in self._position:
            return np.array([self._position[name]])
        if name in self.declared:
            return np.unique(self.slots[:, self.declared.index(name)])
        raise InputError(
            f"There is no parameter {name!r}. {choices(str(name), self.names, 'parameters')}"
        )

    def starting(self, overrides: Mapping[str, float] | None) -> Array:
        """The start values, with some replaced by name, checked."""
        values = self.start.copy()
        if overrides is not None:
            if not hasattr(overrides, "items"):
                raise InputError("start must be a dict from parameter names to numbers.")
            for name, value in overrides.items():
                values[self.positions(name)] = _number(value, f"The start value of {name!r}")
        self.check(values)
        return values

    def fixing(self, values: Mapping[str, float]) -> ParameterSpace:
        """The same space with some parameters held at these values."""
        start, fixed = self.start.copy(), self.fixed.copy()
        for name, value in values.items():
            start[self.positions(name)] = value
            fixed[self.positions(name)] = True
        return replace(self, start=start, fixed=fixed)

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    @cached_property
    def moving(self) -> Indices:
        """The entries that the solver sees.

        A per-experiment parameter that is fixed in some experiments only stays in, held by equal
        bounds, so that all experiments have blocks of one shape.
        """
        return np.unique(self.slots[:, ~self.fixed[self.slots].all(axis=0)])

    @cached_property
    def logged(self) -> Mask:
        return (self.log & ~self.fixed)[self.moving]

    def to_solver(self, values: Array) -> Array:
        u = values[self.moving]
        with np.errstate(divide="ignore"):
            u[self.logged] = np.log(np.maximum(u[self.logged], 0.0))
        return u

    def from_solver(self, u: Array, template: Array) -> Array:
        """All values: the moving ones from `u`, the others from `template`."""
        moved = u.copy()
        moved[self.logged] = np.exp(np.minimum(u[self.logged], 700.0))
        values = template.copy()
        values[self.moving] = moved.clip(self.lower[self.moving], self.upper[self.moving])
        return values

    def slopes(self, values: Array) -> Array:
        """The derivative of each moving value in the solver's variable."""
        return np.where(self.logged, values[self.moving], 1.0)

    def solver_bounds(self, values: Array) -> tuple[Array, Array]:
        return (
            self.to_solver(np.where(self.fixed, values, self.lower)),
            self.to_solver(np.where(self.fixed, values, self.upper)),
        )

    def solver_sizes(self, values: Array) -> Array:
        """For each moving parameter, a change that counts as large however small its value."""
        size = np.maximum(np.abs(self.start), np.abs(values))
        size = np.where(size > 1e-50, size, np.minimum(self.upper - self.lower, 1.0))
        half_range = (self.search[:, 1] - self.search[:, 0]) / 2
        size = np.where(np.isnan(half_range), size, half_range)
        return np.where(size > 0, size, 1.0)[self.moving]


def _number(value: Any, what: str) -> float:
    try:
        if not isinstance(value, str) and not math.isnan(value):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be a number, not {value!r}.")


def _starts(name: str, parameter: Parameter, experiments: Sequence[str]) -> dict[str, float]:
    what = f"The start value of {name!r}"
    start: Any = parameter.start
    if not parameter.per_experiment:
        return {name: _number(start, what)}
    if hasattr(start, "items"):
        by_name = {str(key): value for key, value in start.items()}
        for experiment in (e for e in experiments if e not in by_name):
            raise InputError(f"{name!r} has no start value for the experiment {experiment!r}.")
        start = [by_name[experiment] for experiment in experiments]
    elif np.ndim(start) == 0:
        start = [start] * len(experiments)
    if len(start) != len(experiments):
        raise InputError(
            f"{name!r} has {len(start)} start values for {len(experiments)} experiments."
        )
    return {
        f"{name}[{experiment}]" if experiment else name: _number(value, what)
        for experiment, value in zip(experiments, start, strict=True)
    }


def _pair(pair: Any, what: str) -> tuple[float, float]:
    if pair is None:
        return math.nan, math.nan
    if np.shape(pair) != (2,) or not all(math.isfinite(_number(v, what)) for v in pair):
        raise InputError(f"{what} must be a pair of finite numbers, not {pair!r}.")
    return float(pair[0]), float(pair[1])


def _settings(name: str, parameter: Parameter) -> tuple[float, ...]:
    """One row of the table of parameters, less the start value."""
    lower, upper = (
        default if bound is None else _number(bound, f"A bound of {name!r}")
        for bound, default in ((parameter.lower, -math.inf), (parameter.upper, math.inf))
    )
    if lower > upper:
        raise InputError(f"The lower bound {lower:g} of {name!r} is above its upper, {upper:g}.")
    if parameter.scale not in ("linear", "log"):
        raise InputError(f"The scale of {name!r} is 'linear' or 'log', not {parameter.scale!r}.")
    log = parameter.scale == "log"
    low, high = _pair(parameter.search, f"The search range of {name!r}")
    if low >= high or low < lower or high > upper or (log and low <= 0):
        raise InputError(
            f"The search range of {name!r} must run from low to high within its bounds"
            + (", above 0." if log else ".")
        )
    mean, sd = _pair(parameter.prior, f"The prior (mean, sd) of {name!r}")
    if sd <= 0:
        raise InputError(f"The prior of {name!r} needs a positive standard deviation, not {sd:g}.")
    return lower, upper, log, bool(parameter.fixed), low, high, mean, sd
