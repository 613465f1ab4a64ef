"""`simulate`: run a model at given parameter values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.data.data import Data
from msid.data.experiment import Experiment
from msid.errors import InputError, choices
from msid.estimators.least_squares_ode import OdeEngine
from msid.models.curve import Curve
from msid.models.ode import ODE
from msid.models.parameter import Declared, ParameterSpace
from msid.models.sde import SDE, TracedSDE


def simulate(
    model: Curve | ODE | SDE,
    parameters: Declared,
    times: Any,
    *,
    inputs: Mapping[str, Any] | None = None,
    interpolate: bool | Iterable[str] = (),
    doses: Mapping[str, Any] | None = None,
    t0: Any = None,
    states: bool = False,
    start: Any = None,
    paths: int | None = None,
    seed: int = 0,
    step: float | None = None,
    mean: bool = False,
) -> pd.DataFrame:
    """The model's outputs, and then its inputs, in a table with one row for each time.

    Args:
        model: A `Curve`, an `ODE` or an `SDE`.
        parameters: A dict from each name to its value; `fit.params` will do.
        times: Numbers or dates; or a table or a `Data` that holds the inputs too.
        inputs: A dict from each input to one value, or one for each time.
        interpolate, doses, t0: As for `Data`. The model starts at the first time by default.
        states: Whether to add the states that are not outputs.
        start: The state of an SDE at `t0`, by name or in order. By default it is drawn from the
            model's initial density.
        paths: How many paths of an SDE to draw; the index is then (path, time).
        seed: Fixes the paths.
        step: The longest time step of a path. By default a trial run chooses it.
        mean: For an SDE of one state: the expected outputs, as `LeastSquares` computes them.
    """
    if not isinstance(model, Curve | ODE | SDE):
        raise InputError(f"simulate takes a msid.Curve, ODE or SDE, not a {type(model).__name__}.")
    space = ParameterSpace.of(
        parameters.to_dict() if isinstance(parameters, pd.Series) else parameters
    )
    traced = model._trace(space.declared)
    data = Data(_table(times, inputs), interpolate=interpolate, doses=doses, t0=t0)
    experiment, *others = data.match(traced.outputs, traced.inputs, require_outputs=False)
    if others:
        raise InputError("simulate takes one experiment at a time, and these data have groups.")
    if paths is not None and not (isinstance(paths, Integral) and paths > 0):
        raise InputError(f"paths must be a positive whole number, not {paths!r}.")
    names = [*traced.outputs]
    with np.errstate(all="ignore"):
        if not isinstance(traced, TracedSDE):
            if start is not None or paths is not None:
                raise InputError("start and paths are for an SDE; an ODE starts at its initial.")
            values = OdeEngine(traced, "auto", states).simulate(space.start, experiment)[None]
            names += [*traced.states, *traced.algebraic] * states
        elif mean:
            from msid.estimators.least_squares_sde import SdeEngine

            values = SdeEngine(traced, "auto").simulate(space.start, experiment)[None]
        else:
            values = _paths(traced, experiment, space.start, start, paths or 1, seed, step)
            names += traced.states * states
    broken = ~np.isfinite(values[..., : len(names)]).all(axis=(0, 2))
    if broken.any():
        raise InputError(
            f"The model blows up or returns NaN by the time {experiment.index[broken.argmax()]}, "
            "at these parameter values."
        )
    columns = {name: values[..., k].ravel() for k, name in reversed(list(enumerate(names)))}
    columns = {name: columns[name] for name in names}
    for name, column in zip(traced.inputs, experiment.inputs.T, strict=True):
        columns.setdefault(name, np.tile(column, len(values)))
    index = experiment.index
    if paths is not None and not mean:
        index = pd.MultiIndex.from_product([range(paths), index], names=["path", index.name])
    return pd.DataFrame(columns, index)


def _table(times: Any, inputs: Mapping[str, Any] | None) -> Any:
    if isinstance(times, Data | pd.DataFrame | Mapping | str | PathLike):
        if inputs is not None:
            raise InputError("Give the inputs as columns of the table, or give plain times.")
        return times
    if np.ndim(times) != 1:
        raise InputError(f"times must be a list of times, or a table, not {times!r}.")
    table = {"time": np.asarray(times)}
    for name, values in dict(inputs if inputs is not None else {}).items():
        table[name] = np.full(len(times), values) if np.ndim(values) == 0 else np.asarray(values)
    return Data(table, time="time")


def _paths(
    model: TracedSDE,
    experiment: Experiment,
    values: Array,
    start: Any,
    count: int,
    seed: int,
    step: float | None,
) -> Array:
    """(paths, rows, outputs and then states)"""
    from msid.kolmogorov.paths import Simulator

    if experiment.doses:
        raise InputError("Doses are for an ODE, not for an SDE.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    if hasattr(start, "keys"):
        for name in set(start.keys()) ^ set(model.states):
            known = choices(str(name), model.states, "states")
            raise InputError(f"start must name each state, and no more: {name!r}. {known}")
        start = [start[name] for name in model.states]
    try:
        first = None if start is None else np.atleast_1d(np.asarray(start, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"start must hold a number for each state, not {start!r}.") from None
    if first is not None and first.shape not in ((len(model.states),), (count, len(model.states))):
        raise InputError(f"start must hold a number for each of {', '.join(model.states)}.")
    drawn = Simulator(model, experiment, values, first, step).checked(values, count, int(seed))
    return np.concatenate([drawn.outputs, drawn.states], axis=2)
