"""The arguments of `fit` and of its studies, checked at the door."""

from __future__ import annotations

import os
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from msid.errors import InputError, choices
from msid.estimators.problem import Nodes, Settings
from msid.fitting.runner import Resources
from msid.parallel import checked_workers, cluster
from msid.solver.control import CONTROLS


def whole(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(value: Any, name: str, known: Any) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"There is no {name} {value!r}. {choices(str(value), known, 'choices')}")
    return value


def settings(nodes: Any, control: Any, max_iterations: Any) -> Settings:
    limit = None if max_iterations is None else whole(max_iterations, "max_iterations", 0)
    control = one_of(control, "step control", CONTROLS)
    return Settings(nodes=_nodes(nodes), control=control, max_iterations=limit)


def _nodes(nodes: Any) -> Nodes:
    if nodes is None:
        return None
    if isinstance(nodes, Integral):
        return whole(nodes, "nodes", 1)
    try:
        times = np.asarray(nodes)
    except ValueError:
        times = np.asarray(None)
    if times.ndim != 1 or not times.size or times.dtype.kind not in "iuf":
        raise InputError(f"nodes must be a count of intervals or a list of times, not {nodes!r}.")
    if not np.isfinite(times).all():
        raise InputError("The times of the nodes must be finite.")
    return times.astype(float).tolist()


def resources(workers: Any, scheduler: Any, checkpoint: Any, progress: Any) -> Resources:
    workers = checked_workers(workers)
    if not callable(progress) and not isinstance(progress, bool | None):
        raise InputError(f"progress must be True, False or a function, not {progress!r}.")
    if scheduler is not None:
        with cluster(scheduler):
            pass
    folder = None if checkpoint is None else _folder(checkpoint)
    return Resources(workers, scheduler, folder, progress or False)


def path_of(given: Any, name: str) -> Path:
    if not isinstance(given, str | os.PathLike) or not str(given) or "\0" in str(given):
        raise InputError(f"{name} must be a path, not {given!r}.")
    return Path(given).expanduser()


def _folder(given: Any) -> Path:
    """It is made only when there is something to keep."""
    folder = path_of(given, "checkpoint").absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        why = "cannot be written to" if nearest.is_dir() else "is a file"
        raise InputError(f"checkpoint must be a folder to write in, but {nearest} {why}.")
    return folder
