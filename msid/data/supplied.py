"""The table that the command line hands to a module's `problem(data)`."""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msid.data import table as tables
from msid.data.data import Data
from msid.data.headings import fold, is_date_word, is_time_word, require
from msid.data.joining import join
from msid.data.options import Reading
from msid.data.reader import read
from msid.data.window import within
from msid.data.writer import write_csv
from msid.errors import InputError

Builder = Callable[[Any], Any]
"""Builds the module's problem from its argument `data`."""


class Supplied(pd.DataFrame):
    """A DataFrame that also serves in the other roles in which modules use `data`.

    It is true, for `data or default`; it is a path, for a module that reads its own file; and a
    problem accepts it as a `Data`, with the settings that the module gives its own table.
    """

    _internal_names = [*pd.DataFrame._internal_names, "_builder"]
    _internal_names_set = set(_internal_names)
    _builder: Builder | None = None
    mode = "r"  # read_csv of pandas 2 takes the method of this name for a file's mode

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = _heading(self, key, "in the data")
            tables.check_fault(self, key, super().__getitem__(key))
        return super().__getitem__(key)

    def __fspath__(self) -> str:
        for message in self.attrs.get("faults", {}).values():
            raise InputError(message)
        folder = tempfile.mkdtemp(prefix="msid-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        write_csv(self, path := os.path.join(folder, "data.csv"), index=False)
        return path

    def _as_data(self) -> Data:
        own = _own_data(self._builder)
        if own is None:
            return Data(self)
        keys = ("time", "step", "unit", "t0", "sigma", "columns", "group", "interpolate", "doses")
        return Data(self, **{key: getattr(own, key) for key in keys})


def supply(
    files: Sequence[Path | str],
    how: Reading,
    columns: Mapping[str, str],
    first: str | None,
    last: str | None,
    rule: str | None,
    builder: Builder | None,
) -> Supplied:
    """The files, or else the module's own table: joined, renamed and cut to the window."""
    if files:
        names = [Path(file).name for file in files]
        frame = join([read(file, how) for file in files], names, rule)
    else:
        own = _reusable_data(builder)
        first, last = (own.first if first is None else first), (own.last if last is None else last)
        frame = join([own.table.copy()], ["The module's table"], rule)
    frame = _renamed(frame, columns)
    if first is not None or last is not None:
        frame = _window(frame, first, last, builder)
    return _wrapped(frame, builder)


def _heading(frame: pd.DataFrame, name: str, purpose: str) -> Hashable:
    """Publishers head their dates in many ways, and "date" finds them all."""
    general = is_date_word(name) and is_time_word(name) and len(tables.date_columns(frame)) == 1
    return tables.time_column(frame, name) if general else require(name, frame.columns, purpose)


def _wrapped(frame: pd.DataFrame, builder: Builder | None) -> Supplied:
    supplied = Supplied(frame)
    supplied.attrs, supplied._builder = frame.attrs, builder
    return supplied


def _own_experiments(builder: Builder | None) -> list:
    try:
        return [] if builder is None else builder(None).experiments
    except InputError:  # The module has no table of its own.
        return []


def _own_data(builder: Builder | None) -> Data | None:
    return next((one.source for one in _own_experiments(builder)), None)


def _reusable_data(builder: Builder | None) -> Data:
    """The module's own table, if handing it back as `data` gives the same measurements."""
    before = [] if builder is None else builder(None).experiments
    sources = {id(one.source): one.source for one in before}
    if builder is not None and len(sources) == 1 and (own := before[0].source) is not None:
        try:
            table = _window(own.table, own.first, own.last, builder)
            after = builder(_wrapped(table, builder)).experiments
        except InputError:
            after = []
        if len(after) == len(before) and all(
            np.array_equal(getattr(old, key), getattr(new, key), equal_nan=True)
            for old, new in zip(before, after, strict=True)
            for key in ("times", "values", "inputs")
        ):
            return own
    raise InputError(
        "--from, --to, --column and --resample cannot be applied to the table that this module "
        "prepares for itself. Give the file with --data."
    )


def _renamed(frame: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    """Each heading gives way to its name, and so does another column that had that name."""
    if not columns:
        return frame
    found = {name: _heading(frame, to, f"for {name!r}") for name, to in columns.items()}
    replaced = {fold(name) for name in found}
    pairs: list[tuple[Hashable, Hashable]] = []
    for heading in frame.columns:
        names = [name for name, to in found.items() if to == heading]
        pairs += [(name, heading) for name in names or [heading] * (fold(heading) not in replaced)]
    renamed = frame[[heading for _, heading in pairs]].set_axis([name for name, _ in pairs], axis=1)
    faults, index = frame.attrs.get("faults", {}), frame.attrs.get("index", ())
    renamed.attrs = frame.attrs | {
        "renamed": found,
        "faults": {name: faults[heading] for name, heading in pairs if heading in faults},
        "index": [name for name, heading in pairs if heading in index],
    }
    return renamed


def _window(frame: pd.DataFrame, first: Any, last: Any, builder: Builder | None) -> pd.DataFrame:
    if first is None and last is None:
        return frame
    heading = tables.time_column(frame, None)
    if heading is None and (own := _own_data(builder)) is not None and own.time is not None:
        heading = tables.time_column(frame, own.time)
    if heading is None:
        raise InputError("--from and --to need a column of dates or times, and none was found.")
    labels = tables.labels(frame, heading)
    keep = np.isnan(labels)
    keep[~keep] = within(labels[~keep], first, last)
    if frame.attrs.get("hold"):  # An input may have been set before the window opens.
        held = frame.iloc[np.argsort(labels, kind="stable")][np.sort(labels) < labels[keep].min()]
        frame.attrs["held"] = held.select_dtypes("number").ffill().tail(1).to_dict("list")
    cut = frame[keep].reset_index(drop=True)
    cut.attrs = frame.attrs | {"left_out": {"outside the window": int((~keep).sum())}}
    return cut
