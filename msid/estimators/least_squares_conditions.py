"""Constraints on the states of an ODE at given times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from msid.arrays import Array, Indices
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.estimators.parametric import Limits
from msid.estimators.relations import entry_names, experiments_named
from msid.models.constraint import Constraint
from msid.models.ode import TracedODE
from msid.models.parameter import ParameterSpace
from msid.models.tracing import call, symbols
from msid.shooting.timeline import Timeline


class _Family(NamedTuple):
    """One constraint, wherever it applies."""

    function: ca.Function
    """(t, x1, x2, p, z) -> the entries, and their Jacobian in (x1, x2, p)"""
    experiments: Indices
    times: Array
    """(places, 2)"""


class StateConditions:
    """They read the states from the flow's outputs, which carry them after the model's own."""

    def __init__(
        self,
        constraints: Sequence[tuple[str, Constraint]],
        model: TracedODE,
        space: ParameterSpace,
        experiments: Sequence[Experiment],
    ) -> None:
        self._families: list[_Family] = []
        self._slots, self._offset = space.slots, len(model.outputs)
        self._size = len(space.names)
        self.marks = [np.zeros(0)] * len(experiments)
        labels = [experiment.name for experiment in experiments]
        names, limits = [], []
        for name, constraint in constraints:
            function = _traced(name, constraint, model, space.declared)
            pairs = [constraint.between] if constraint.between else [(t, t) for t in constraint.at]
            places = [
                (e, pair)
                for e in experiments_named(constraint.experiment, labels)
                for pair in pairs
            ]
            for e, pair in places:
                if not experiments[e].t0 <= min(pair) <= max(pair) < np.inf:
                    raise InputError(
                        f"The times of the constraint {name!r} must be finite, and not before the "
                        f"initial state at {experiments[e].t0:g}."
                    )
                self.marks[e] = np.append(self.marks[e], pair)
                label = name + (f" at {pair[0]:g}" if len(pairs) > 1 else "")
                label += f" [{labels[e]}]" if len(labels) > 1 else ""
                names += entry_names(label, function.size1_out(0))
                limits += [(constraint.lower, constraint.upper)] * function.size1_out(0)
            owners, times = zip(*places, strict=True)
            self._families.append(_Family(function, np.array(owners), np.array(times)))
        self.limits = Limits(names, *np.array(limits).reshape(-1, 2).T)

    def points(self, line: Timeline) -> list[Indices]:
        return [
            np.array(
                [
                    [line.point_at(e, t) for t in pair]
                    for e, pair in zip(f.experiments, f.times, strict=True)
                ]
            )
            for f in self._families
        ]

    def __call__(
        self, line: Timeline, points: list[Indices], outputs: Array, values: Array
    ) -> tuple[Array, Any, Any]:
        """The conditions, and their sparse Jacobians in the flat outputs and in all parameters."""
        from scipy import sparse

        found, blocks = [], []
        width = outputs.size + self._size
        for family, pairs in zip(self._families, points, strict=True):
            slots, first = self._slots[family.experiments], pairs[:, 0]
            cells = pairs[..., None] * outputs.shape[1] + np.arange(self._offset, outputs.shape[1])
            states = outputs.ravel()[cells].transpose(1, 2, 0)
            entries, slopes = family.function(
                line.times[None, first], *states, values[slots].T, line.inputs[first].T
            )
            count = entries.size1()
            columns = np.hstack([cells.reshape(len(pairs), -1), outputs.size + slots])
            slopes = slopes.full().reshape(count, *columns.shape).transpose(1, 0, 2)
            rows = np.repeat(np.arange(count * len(pairs)), columns.shape[1])
            places = rows, np.repeat(columns, count, axis=0).ravel()
            found.append(entries.full().T.ravel())
            blocks.append(sparse.csr_array((slopes.ravel(), places), (count * len(pairs), width)))
        jacobian = self.limits.change(sparse.vstack(blocks, format="csr"))
        split = outputs.size
        return self.limits(np.concatenate(found)), jacobian[:, :split], jacobian[:, split:]


def _traced(
    name: str, constraint: Constraint, model: TracedODE, declared: Sequence[str]
) -> ca.Function:
    t, states = ca.SX.sym("t"), (*model.states, *model.algebraic)
    (x1, first), (x2, second) = symbols("state", states), symbols("state", states)
    (p, parameters), (z, inputs) = symbols("parameter", declared), symbols("input", model.inputs)
    arguments = {"t": t, "x": first, "p": parameters, "z": inputs}
    if constraint.between:
        arguments = {"x1": first, "x2": second, "p": parameters}
    column = call(f"the constraint {name!r}", constraint.function, arguments, None)
    jacobian = ca.jacobian(column, ca.vertcat(x1, x2, p))
    return ca.Function("f", [t, x1, x2, p, z], [column, jacobian])
