"""Identify the parameters of dynamic models from data.

Model + data + parameters make a problem, and `fit` turns any problem into a `Fit`. The names in
`__all__` and in `msid.series` are the public interface. They load on first use, so that importing
the package is instant.
"""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

from msid.errors import InputError
from msid.version import VERSION as __version__

if TYPE_CHECKING:
    from msid import series
    from msid.data.data import Data
    from msid.data.reader import read_table
    from msid.estimators.exhibits import Chart
    from msid.estimators.least_squares import LeastSquares
    from msid.estimators.likelihood import Likelihood
    from msid.estimators.moments import Moments
    from msid.estimators.simulation import simulate
    from msid.fitting.compare import compare
    from msid.fitting.result import Fit
    from msid.fitting.run import fit
    from msid.fitting.storage import load
    from msid.models.constraint import Constraint
    from msid.models.curve import Curve
    from msid.models.ode import ODE
    from msid.models.parameter import Parameter
    from msid.models.sde import SDE
    from msid.models.statespace import StateSpace

_HOMES = {
    "Chart": "estimators.exhibits",
    "Constraint": "models.constraint",
    "Curve": "models.curve",
    "Data": "data.data",
    "Fit": "fitting.result",
    "LeastSquares": "estimators.least_squares",
    "Likelihood": "estimators.likelihood",
    "Moments": "estimators.moments",
    "ODE": "models.ode",
    "Parameter": "models.parameter",
    "SDE": "models.sde",
    "StateSpace": "models.statespace",
    "compare": "fitting.compare",
    "fit": "fitting.run",
    "load": "fitting.storage",
    "read_table": "data.reader",
    "simulate": "estimators.simulation",
}

__all__ = [
    "ODE",
    "SDE",
    "Chart",
    "Constraint",
    "Curve",
    "Data",
    "Fit",
    "InputError",
    "LeastSquares",
    "Likelihood",
    "Moments",
    "Parameter",
    "StateSpace",
    "__version__",
    "compare",
    "fit",
    "load",
    "read_table",
    "series",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name == "series":
        return import_module("msid.series")
    if name not in _HOMES:
        raise AttributeError(f"module 'msid' has no attribute {name!r}")
    collecting = gc.isenabled()
    gc.disable()  # the imports make no garbage, but a sixth of their time goes on looking for it
    try:
        globals()[name] = getattr(import_module(f"msid.{_HOMES[name]}"), name)
    finally:
        if collecting:
            gc.enable()
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
