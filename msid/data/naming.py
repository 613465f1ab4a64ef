"""Which column belongs to which of a model's names, and the notes that say so."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.data.headings import find, listed, nearest, require, suggest
from msid.data.table import numbers
from msid.data.window import number
from msid.errors import InputError, choices

REMEDY = "columns={NAME: HEADING}, or --column NAME=HEADING, maps a name to another heading."


def find_headings(
    frame: pd.DataFrame, names: Sequence[str], columns: Mapping[str, Hashable], taken: set
) -> dict[str, Hashable]:
    """The column of each name that has one. A state `T` never claims the time column `t`."""
    present = dict.fromkeys(frame.columns)
    mapped = {name: require(to, present, f"for {name!r}") for name, to in columns.items()}
    taken = taken | set(mapped.values()) | set(names)
    found = {name: mapped.get(name) for name in names}
    found = {name: find(name, present, taken) if to is None else to for name, to in found.items()}
    return {name: heading for name, heading in found.items() if heading is not None}


def missing_column(what: str, names: Sequence[str], frame: pd.DataFrame) -> InputError:
    return InputError(
        f"There is no column for {what} {listed(names)}. "
        f"{suggest(names[0], frame.columns)} {REMEDY}"
    )


def gather(frame: pd.DataFrame, names: Sequence[str], headings: Mapping[str, Hashable]) -> Array:
    block = np.full((len(frame), len(names)), np.nan)
    for j, name in enumerate(names):
        if name in headings:
            block[:, j] = numbers(frame, headings[name])
    return block


def held_inputs(
    frame: pd.DataFrame, inputs: Sequence[str], headings: Mapping[str, Hashable]
) -> Array | None:
    if not frame.attrs.get("hold"):
        return None
    before = frame.attrs.get("held", {})
    return np.array([(before.get(headings[name]) or [np.nan])[0] for name in inputs], dtype=float)


def known_errors(
    frame: pd.DataFrame, sigma: Any, outputs: Sequence[str], headings: Mapping[str, Hashable]
) -> Array:
    """The standard deviation of every cell, from a number, a heading or a dict of either."""
    given = dict(sigma) if isinstance(sigma, Mapping) else dict.fromkeys(outputs, sigma)
    for name in outputs:
        if name not in given and headings.get(name) in given:
            given[name] = given.pop(headings[name])
    for name in given:
        if name not in outputs:
            hint = choices(str(name), outputs, "outputs")
            raise InputError(f"sigma names {name!r}, which is not an output. {hint}")
    block = np.ones((len(frame), len(outputs)))
    for j, name in enumerate(outputs):
        if name not in headings:
            continue
        if name not in given:
            raise InputError(f"sigma gives no error for the measured output {name!r}.")
        if isinstance(given[name], str):
            heading = require(given[name], frame.columns, f"for the sigma of {name!r}")
            block[:, j] = numbers(frame, heading)
        else:
            block[:, j] = number(given[name], f"The sigma of {name!r}")
    return block


def describe(
    outputs: Sequence[str], inputs: Sequence[str], headings: Mapping, spare: Sequence[Hashable]
) -> list[str]:
    """What was matched. `spare` are the other columns, among which a misspelt one may be."""

    def pairs(names: Sequence[str]) -> str:
        return ", ".join(
            name if headings[name] == name else f"{name} (column {headings[name]!r})"
            for name in names
        )

    seen = [name for name in outputs if name in headings]
    unseen = [name for name in outputs if name not in headings]
    notes = [f"Measured: {pairs(seen)}."] if seen else []
    if unseen:
        notes.append(f"Unobserved, with no column: {', '.join(unseen)}.")
    notes += [
        f"If the column {near!r} holds {name}, say so with columns= or --column."
        for name in unseen[:10]
        if (near := nearest(name, spare)) is not None
    ]
    if inputs:
        notes.append(f"Inputs: {pairs(inputs)}.")
    return notes


def unused_mappings(
    columns: Mapping[str, Hashable], renamed: Mapping, headings: Mapping, spare: Sequence[Hashable]
) -> list[str]:
    """Notes on names that were mapped to no purpose, and so may be misspelt."""
    unused = [("columns=", name) for name in columns if name not in headings]
    unused += [("--column", name) for name in renamed if name in spare]
    return [f"{how} maps {name!r}, which the model does not have." for how, name in unused]
