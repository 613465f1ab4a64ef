"""Finished tasks, kept on disk so that a run that was killed resumes where it was.

Each stage appends a line of JSON a task to a file that is named after all its inputs, so that a
changed model, table or option starts afresh. A line that was cut off is passed over.
"""

from __future__ import annotations

import base64
import hashlib
import io
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from msid.errors import InputError
from msid.estimators.problem import Problem
from msid.fitting.codec import Decoder, Encoder
from msid.version import VERSION


def described(problem: Problem) -> Any:
    """The plain data of a problem."""
    rows = [(one.times, one.t0, one.values, one.sigma, one.inputs) for one in problem.experiments]
    constraints = problem.constraints
    limits = constraints.lower, constraints.upper, constraints(problem.space.start)[0]
    return VERSION, type(problem).__name__, problem.space, rows, limits


@contextmanager
def journal(
    folder: Path | None, key: Any
) -> Iterator[tuple[dict[int, Any], Callable[[int, Any], None]]]:
    """The results already kept, by position, and the function that keeps another."""
    try:
        text = json.dumps(Encoder(_digest, _name)(key)) if folder else ""
    except TypeError:  # an estimator's state that is not plain data: this stage is done again
        folder = None
    if folder is None:
        yield {}, lambda position, result: None
        return
    path = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.jsonl"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        kept = _read(path)
        file = path.open("ab", buffering=0)
    except OSError as error:
        raise InputError(f"The checkpoint {folder} cannot be used: {error.strerror}.") from None

    def keep(position: int, result: Any) -> None:
        with suppress(TypeError, OSError):  # a full disk must not end the run
            file.write(b"\n" + json.dumps([position, Encoder(_inline, _name)(result)]).encode())

    with file:
        yield kept, keep


def _read(path: Path) -> dict[int, Any]:
    kept = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(ValueError, TypeError, KeyError, EOFError):
            position, result = Decoder(_outline, _class)(json.loads(line))
            kept[position] = result
    return kept


def _digest(array: np.ndarray) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()


def _inline(array: np.ndarray) -> str:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return base64.b64encode(buffer.getvalue()).decode()


def _outline(text: str) -> np.ndarray:
    return np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False)


def _name(kind: type) -> str:
    if not kind.__module__.startswith("msid."):
        raise TypeError(f"A {kind.__name__} is not plain data.")
    return f"{kind.__module__}:{kind.__name__}"


def _class(name: str) -> type:
    """Only the library's own records, from modules that are loaded already."""
    module, _, member = name.partition(":")
    kind = vars(sys.modules[module])[member]
    plain = isinstance(kind, type) and (is_dataclass(kind) or issubclass(kind, tuple | Enum))
    if not plain or _name(kind) != name:
        raise KeyError(name)
    return kind
