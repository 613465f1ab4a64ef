"""The user's moment functions, applied alike to the data and to simulated series."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.data.experiment import Experiment
from msid.errors import InputError, choices
from msid.silence import no_warnings

Functions = Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | Sequence[Callable[..., Any]]

_EXAMPLE = "as in lambda y: {'mean': y.r, 'variance of change': np.diff(y.r) ** 2}"


class Series:
    """The `y` of a moment function: the measured outputs, the inputs and `t`, as arrays by name."""

    def __init__(self, columns: dict[str, Array]) -> None:
        self._msid_columns = columns

    def __getattr__(self, name: str) -> Array:
        if name.startswith(("__", "_msid_")):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str):
            return self.__array__()
        if name not in self._msid_columns:
            known = choices(str(name), self._msid_columns, "arrays in y")
            raise InputError(f"it asks y for {name!r}, which is not measured. {known}")
        return self._msid_columns[name].copy()

    def __array__(self, *arguments: Any, **options: Any) -> Array:
        first = next(iter(self._msid_columns))
        raise InputError(f"it computes with all of y at once. Pick an array, as in y[{first!r}].")


@dataclass(frozen=True, eq=False)
class _Layout:
    """How one experiment's series becomes terms."""

    rows: Indices
    """Those with any measurement."""
    missing: Mask | None
    """None if every cell of every row is measured."""
    known: dict[str, Array]
    span: slice
    """Its place among the rows of all experiments."""


class Terms:
    """A moment is the mean of its terms, over the rows of all experiments.

    A function may return fewer terms than rows; they belong to the last rows. A term that is NaN
    in the data is left out of the simulated series too. A single number counts for every row.
    """

    def __init__(self, functions: Functions, experiments: Sequence[Experiment]) -> None:
        self._functions = _as_functions(functions)
        self._outputs = {
            name: j
            for j, name in enumerate(experiments[0].outputs)
            if any(one.measured[:, j].any() for one in experiments)
        }
        self._layouts, stop = [], 0
        for one in experiments:
            rows = np.flatnonzero(one.measured.any(axis=1))
            known = dict(zip(one.input_names, one.inputs[rows].T, strict=True))
            known.setdefault("t", one.times[rows])
            span, stop = slice(stop, stop + rows.size), stop + rows.size
            missing = None if one.measured.all() else ~one.measured[rows]
            self._layouts.append(_Layout(rows, missing, known, span))
        self.rows = [layout.rows for layout in self._layouts]
        self.series = np.repeat(np.arange(len(experiments)), [rows.size for rows in self.rows])
        self.names: list[str] = []
        self.scalars = False
        """Whether any moment is a single number, which has no terms."""
        self._shapes: dict[int, list[tuple[int, ...]]] = {}
        with np.errstate(all="ignore"), no_warnings(RuntimeWarning):  # the mean of an empty slice
            raw = self._raw([one.values for one in experiments])
        self.present = ~np.isnan(raw)
        """(moments, rows)"""
        self.counts = self.present.sum(axis=1)
        self._check(raw)
        self.data = self._shares(raw)
        """(moments, rows): the terms over their count, so that they add up to the moments."""

    def shares(self, outputs: Sequence[Array]) -> Array:
        """As `data`, (paths, moments, rows), for each experiment's (paths, rows, outputs)."""
        return np.array([self._shares(self._raw(path)) for path in zip(*outputs, strict=True)])

    def means(self, outputs: Sequence[Array]) -> Array:
        """The moments, averaged over the paths."""
        total = np.zeros(self.data.shape)
        for path in zip(*outputs, strict=True):
            total += self._raw(path)
        return self._shares(total).sum(axis=1) / len(outputs[0])

    def _shares(self, raw: Array) -> Array:
        return np.where(self.present, raw, 0.0) / self.counts[:, None]

    def _raw(self, tables: Sequence[Array]) -> Array:
        raw = None
        for e, (table, layout) in enumerate(zip(tables, self._layouts, strict=True)):
            if not layout.rows.size:
                continue
            if layout.missing is not None:
                table = np.where(layout.missing, np.nan, table[layout.rows])
            measured = {name: table[:, j] for name, j in self._outputs.items()}
            found = self._call(Series(measured | layout.known | measured))
            self._compare(e, found, layout.rows.size)
            if raw is None:
                raw = np.full((len(found), self.series.size), np.nan)
            for row, terms in zip(raw[:, layout.span], found.values(), strict=True):
                row[row.size - terms.size if terms.ndim else 0 :] = terms
        assert raw is not None
        return raw

    def _call(self, y: Series) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for label, function in self._functions:
            try:
                entries = list(_entries(label, function(y)))
            except Exception as error:
                raise InputError(_explain(label, function, error)) from None
            for name, terms in entries:
                name = name or f"moment {len(found) + 1}"
                found[name if name not in found else f"{name} ({len(found) + 1})"] = terms
        return found

    def _compare(self, experiment: int, found: dict[str, Array], rows: int) -> None:
        """The first call on an experiment, which is on the data, sets what all must return."""
        shapes = [terms.shape for terms in found.values()]
        self.names = self.names or list(found)
        if not found or list(found) != self.names:
            raise InputError(
                f"The moment function must always return the same moments, {_EXAMPLE}."
            )
        expected = self._shapes.setdefault(experiment, shapes)
        self.scalars |= () in shapes
        for name, shape, first in zip(self.names, shapes, expected, strict=True):
            if shape != first:
                raise InputError(
                    f"The number of terms of {name!r} depends on the values. Keep one for each "
                    "row: multiply by a condition, as in d * (y.r[:-1] > 5), instead of selecting."
                )
            if shape > (rows,):
                raise InputError(f"{name!r} has {shape[0]} terms, but the series only {rows} rows.")

    def _check(self, raw: Array) -> None:
        for name, terms, count in zip(self.names, raw, self.counts, strict=True):
            if np.isinf(terms).any():
                raise InputError(f"The moment {name!r} has an infinite term in the data.")
            if count < 2:
                raise InputError(
                    f"The moment {name!r} has {'one term' if count else 'no terms'} in the data: "
                    "the series is too short, or the terms are NaN. Where cells are empty, use "
                    "np.nanmean in place of mean."
                )


def _as_functions(given: Any) -> list[tuple[str, Callable[[Any], Any]]]:
    if callable(given):
        return [("", given)]
    pairs = []
    if isinstance(given, Mapping):
        pairs = [(str(name), function) for name, function in given.items()]
    elif isinstance(given, list | tuple):
        pairs = [("", function) for function in given]
    if not pairs or not all(callable(function) for _, function in pairs):
        raise InputError(
            f"moments must be a function of the series, {_EXAMPLE}, or a dict of such functions."
        )
    return pairs


def _entries(label: str, result: Any) -> Iterator[tuple[str, Array]]:
    """The named arrays of terms in a function's result; a matrix has them along its short side."""
    if isinstance(result, Mapping) or hasattr(result, "columns"):
        for name, entry in result.items():
            name = f"{label} {name}".strip()
            if type(entry) is np.ndarray and entry.ndim == 1 and entry.dtype == float:
                yield name, entry
            else:
                yield from _entries(name, entry)
        return
    if result is None:
        raise InputError("it returns nothing. Is its return statement missing?")
    if not isinstance(result, list | tuple):
        array = np.asarray(result, dtype=float)
        if array.ndim < 2:
            yield label, array
            return
        result = list(array.T if len(array) > array.shape[1] else array)
    for k, entry in enumerate(result, 1):
        yield from _entries(f"{label} {k}" if label and len(result) > 1 else label, entry)


def _explain(label: str, function: Any, error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    subject = f"The moment function {label!r}" if label else "The moment function"
    if isinstance(error, TypeError) and not frames:
        return f"{subject} must take one argument, the series, {_EXAMPLE}: {error}."
    home = getattr(getattr(function, "__code__", None), "co_filename", None)
    lines = [frame.lineno for frame in frames if frame.filename == home]
    where = subject + (f" (line {lines[-1]})" if lines else "")
    if isinstance(error, InputError):
        return f"{where} fails: {error}"
    return f"{where} fails with {type(error).__name__}: {str(error).strip().rstrip('.')}."
