"""Functions of the parameters alone: derived quantities and constraints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.errors import InputError, choices
from msid.models.constraint import Constraint
from msid.models.parameter import ParameterSpace
from msid.models.tracing import Scope, UserFunction, functions_of


class Relations:
    """Expressions of `p`. One that uses a per-experiment parameter has a row for each."""

    def __init__(self, space: ParameterSpace, experiments: Sequence[str]) -> None:
        self.names: list[str] = []
        self._slots, self._size, self._experiments = space.slots, len(space.names), experiments
        self._rows: list[tuple[int, int]] = []  # (expression, experiment)
        self._function: ca.Function | None = None

    def _build(self, p: ca.SX, entries: list[tuple[str, ca.SX, str | None]]) -> None:
        """`entries` holds a name, an expression, and the only experiment that it applies to."""
        local = np.flatnonzero(self._slots[0] != self._slots[-1]).tolist()
        for i, (name, expression, only) in enumerate(entries):
            if local and ca.depends_on(expression, p[local]):
                for e in experiments_named(only, self._experiments):
                    self._rows.append((i, e))
                    self.names.append(f"{name}[{self._experiments[e]}]")
            else:
                self._rows.append((i, 0))
                self.names.append(name)
        if entries:
            column = ca.vertcat(*(entry[1] for entry in entries))
            self._function = ca.Function("f", [p], [column, ca.densify(ca.jacobian(column, p))])

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The rows' values, and their Jacobian in all parameters."""
        jacobian = np.zeros((len(self.names), self._size))
        if self._function is None:
            return np.zeros(0), jacobian
        result, local = (part.full() for part in self._function(values[self._slots].T))
        i, e = np.array(self._rows).T
        local = local.reshape(len(result), *self._slots.shape)
        jacobian[np.arange(len(i))[:, None], self._slots[e]] = local[i, e]
        return result[i, e], jacobian


class Derived(Relations):
    def __init__(
        self,
        functions: Mapping[str, UserFunction] | None,
        space: ParameterSpace,
        experiments: Sequence[str],
    ) -> None:
        super().__init__(space, experiments)
        if not functions:
            return
        scope = Scope((), space.declared, ())
        entries: list[tuple[str, ca.SX, str | None]] = []
        for name, function in functions_of("derived", functions).items():
            if name in space.declared:
                raise InputError(f"{name!r} is the name of a parameter and of a derived quantity.")
            entries.append(
                (name, scope.call(f"the derived quantity {name!r}", function, "p"), None)
            )
        self._build(scope.p, entries)


class ParameterConstraints(Relations):
    """`lower <= rows <= upper`. Constraints on states are set aside, by name, in `on_states`."""

    def __init__(
        self, constraints: Sequence[Constraint], space: ParameterSpace, experiments: Sequence[str]
    ) -> None:
        super().__init__(space, experiments)
        self.on_states: list[tuple[str, Constraint]] = []
        self.lower = self.upper = np.zeros(0)
        given = constraints if isinstance(constraints, list | tuple) else [constraints]
        if not given:
            return
        scope = Scope((), space.declared, ())
        entries: list[tuple[str, ca.SX, str | None]] = []
        limits = []
        for number, constraint in enumerate(given, 1):
            if not isinstance(constraint, Constraint):
                raise InputError(f"constraints must be a list of msid.Constraint: {constraint!r}.")
            name = constraint.name or f"constraint {number}"
            if constraint.at or constraint.between:
                self.on_states.append((name, constraint))
                continue
            column = scope.call(f"the constraint {name!r}", constraint.function, "p", None)
            for label, entry in zip(
                entry_names(name, column.numel()), ca.vertsplit(column), strict=True
            ):
                entries.append((label, entry, constraint.experiment))
                limits.append((constraint.lower, constraint.upper))
        self._build(scope.p, entries)
        self.lower, self.upper = np.array([limits[i] for i, _ in self._rows]).reshape(-1, 2).T


def entry_names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}, entry {i + 1}" for i in range(count)]


def experiments_named(name: str | None, experiments: Sequence[str]) -> Sequence[int]:
    """The position of the named experiment, or of all where no name is given."""
    if name is None:
        return range(len(experiments))
    if name not in experiments:
        known = choices(name, filter(None, experiments), "experiments")
        raise InputError(f"There is no experiment {name!r}. {known}")
    return [list(experiments).index(name)]
