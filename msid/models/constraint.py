"""Conditions that the estimates must meet."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from msid.errors import InputError
from msid.models.tracing import UserFunction


class Constraint:
    """`lower <= function <= upper`, or `function == equals`; with none of them, `function == 0`.

    The function returns one entry or several, and its arguments depend on where it applies:

    - `f(p)` on the parameters;
    - `f(t, x, p, z)` with `at`, a time or a list of times, on the states of an `ODE` at each;
    - `f(x1, x2, p)` with `between=(t1, t2)`, linking the states at two times, as a period does.

    It holds in every experiment, unless `experiment` names one.
    """

    def __init__(
        self,
        function: UserFunction,
        lower: float | None = None,
        upper: float | None = None,
        *,
        equals: float | None = None,
        at: float | Sequence[float] | None = None,
        between: tuple[float, float] | None = None,
        experiment: Any = None,
        name: str | None = None,
    ) -> None:
        if equals is not None and (lower is not None or upper is not None):
            raise InputError("A constraint has either equals or lower and upper, not both.")
        if lower is None and upper is None:
            lower = upper = 0.0 if equals is None else equals
        self.function = function
        self.lower = -math.inf if lower is None else _numbers("A limit", lower)[0]
        self.upper = math.inf if upper is None else _numbers("A limit", upper)[0]
        if self.lower > self.upper:
            raise InputError(
                f"A constraint's lower limit {lower:g} contradicts its upper limit {upper:g}."
            )
        if at is not None and between is not None:
            raise InputError("A constraint has either at or between, not both.")
        self.at = () if at is None else _numbers("A time", at)
        self.between = () if between is None else _numbers("A time", between)
        if between is not None and len(self.between) != 2:
            raise InputError(f"between must be a pair of times, not {between!r}.")
        self.experiment = None if experiment is None else str(experiment)
        self.name = name


def _numbers(what: str, given: Any) -> tuple[float, ...]:
    entries = list(given) if hasattr(given, "__iter__") and not isinstance(given, str) else [given]
    if not entries or not all(isinstance(v, Real) and not math.isnan(v) for v in entries):
        raise InputError(f"{what} of a constraint must be a number, not {given!r}.")
    return tuple(map(float, entries))
