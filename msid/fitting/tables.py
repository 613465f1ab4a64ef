"""Small tables and counts that a fit takes from its problem."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.data import future
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.estimators.evidence import Curvature, Evidence
from msid.estimators.problem import Optimum, Problem
from msid.estimators.relations import experiments_named

CURVE_POINTS, CURVE_EXPERIMENTS = 300, 12
MOST_NOTES = 15


def like(table: pd.DataFrame, values: Array) -> pd.DataFrame:
    return pd.DataFrame(np.reshape(values, table.shape), table.index, table.columns)


def no_evidence(problem: Problem) -> Evidence:
    """For a fit that could not start."""
    empty = pd.DataFrame(columns=list(problem.experiments[0].outputs), dtype=float)
    nothing = np.zeros((0, 0))
    curvature = Curvature(np.zeros((len(problem.space.names), 0)), nothing, nothing, None)
    return Evidence(curvature, empty, empty, empty, empty, np.zeros(0, dtype=np.int64), 0)


def free_count(problem: Problem, active: tuple[str, ...]) -> int:
    """The parameters that are not fixed, less the equality constraints."""
    constraints = problem.constraints
    equalities = int(np.sum(constraints.lower == constraints.upper))
    on_states = tuple(name for name, one in constraints.on_states if one.lower == one.upper)
    for name in (name for name in active if name not in constraints.names):
        equalities += any(
            name.startswith(own) and not name[len(own) : len(own) + 1].isalnum()
            for own in on_states
        )
    return max(int(np.sum(~problem.space.fixed)) - equalities, 0)


def curved(problem: Problem, values: Array, active: tuple[str, ...]) -> bool:
    """Whether an active constraint is on states, or has other slopes at another point."""
    constraints = problem.constraints
    if not active or not set(active) <= set(constraints.names):
        return bool(active)
    rows = np.isin(constraints.names, active)
    moved = values + np.sqrt(np.arange(2, values.size + 2)) * 1e-3 * (np.abs(values) + 1)
    return not np.array_equal(constraints(values)[1][rows], constraints(moved)[1][rows])


def data_notes(problem: Problem) -> list[str]:
    """What was matched and used. A sentence that several experiments share stands once."""
    owners: dict[str, list[str]] = {}
    for one in problem.experiments:
        for note in dict.fromkeys(one.notes):
            owners.setdefault(note, []).append(one.name)
    count, notes = len(problem.experiments), []
    for note, names in owners.items():
        where = ", ".join(names) if len(names) <= 3 else f"{len(names)} experiments"
        where = "each experiment" if len(names) == count else where
        notes.append(f"In {where}: {note}" if count > 1 else note)
    more = [f"{len(notes) - MOST_NOTES} more notes on single experiments are left out."]
    return notes[:MOST_NOTES] + more if len(notes) > MOST_NOTES + 1 else notes


def predicted(problem: Problem, optimum: Optimum, at: Any, experiment: Any) -> pd.DataFrame:
    """The mean outputs of one experiment at new times, or of all if there are several."""
    names = [one.name for one in problem.experiments]
    chosen = experiments_named(None if experiment is None else str(experiment), names)
    parts = {}
    for e in chosen:
        known = problem.experiments[e]
        rows, new = (known, slice(None)) if at is None else future.extend(known, at)
        index = known.index if at is None else future.at(known, at).index
        parts[names[e]] = pd.DataFrame(
            problem.predict(optimum, rows, e)[new], index, list(rows.outputs)
        )
    return pd.concat(parts, names=["experiment"]) if len(parts) > 1 else parts[names[chosen[0]]]


def curve(problem: Problem, optimum: Optimum, fitted: pd.DataFrame) -> pd.DataFrame | None:
    """The fitted mean between the rows as well, where they are too few to draw it from."""
    shown = problem.experiments[:CURVE_EXPERIMENTS]
    if min(len(one.times) for one in shown) >= CURVE_POINTS / 2:
        return None
    parts = {}
    for e, known in enumerate(shown):
        rows = future.extend(known, _between(known))[0]
        if rows.index.dtype.kind != known.index.dtype.kind and known.index.dtype.kind == "M":
            raise InputError("The rows between have no dates.")
        table = pd.DataFrame(problem.predict(optimum, rows, e), rows.index, list(rows.outputs))
        parts[known.name] = table.reindex(columns=fitted.columns)
    if len(problem.experiments) == 1:
        return table.reindex(columns=fitted.columns).rename_axis(fitted.index.name)
    return pd.concat(parts, names=fitted.index.names)


def _between(known: Experiment) -> Any:
    first, last = known.index[0], known.index[-1]
    if known.index.dtype.kind == "M":
        return pd.date_range(first, last, periods=CURVE_POINTS)[1:-1].as_unit(known.index.unit)
    return np.linspace(first, last, CURVE_POINTS)[1:-1]
