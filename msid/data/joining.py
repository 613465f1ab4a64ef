"""Several files as one table: joined on their dates, and brought to one calendar."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from msid.data import table as tables
from msid.data.clock import MONTHS, is_dated, months_apart, show, spacing
from msid.data.headings import count, fold, listed
from msid.errors import InputError

_PICKS = {"mean": "mean", "first": "first value", "last": "last value"}


def join(frames: Sequence[pd.DataFrame], names: Sequence[str], rule: str | None) -> pd.DataFrame:
    """Every date of any table, in order. `rule` is the argument of --resample."""
    if len(frames) == 1 and rule in (None, "hold"):
        frames[0].attrs["hold"] = rule == "hold"
        return frames[0]
    parts = [_indexed(frame, name) for frame, name in zip(frames, names, strict=True)]
    dated = [is_dated(part.index.to_numpy()) for part in parts]
    if any(dated) and not all(dated):
        raise InputError(
            f"{names[dated.index(True)]} has dates and {names[dated.index(False)]} has plain "
            "numbers for its time, so they cannot be joined."
        )
    notes = [note for frame in frames for note in frame.attrs.get("notes", ())]
    faults = [dict(frame.attrs.get("faults", {})) for frame in frames]
    if rule not in (None, "hold"):
        parts = [_resampled(*each, str(rule), notes) for each in zip(parts, names, strict=True)]
    for part, name in zip(parts, names, strict=True):
        _check_distinct(part, name)
    if all(dated):
        parts = _on_one_calendar(parts, names, rule)
    renames = _distinct_headings(parts, names, notes)
    parts = [part.rename(columns=new) for part, new in zip(parts, renames, strict=True)]
    joined = pd.concat(parts, axis=1, sort=True).sort_index()
    shared = len(parts) > 1 and all(dated)
    joined = joined.rename_axis("date" if shared else parts[0].index.name)
    if joined.index.name in joined.columns:
        joined = joined.rename(columns={joined.index.name: f"{joined.index.name} (2)"})
    if len(parts) > 1:
        everywhere = int(np.all([joined.index.isin(part.index) for part in parts], axis=0).sum())
        if max(part.index.min() for part in parts) > min(part.index.max() for part in parts):
            raise InputError(f"The files have no period in common: {_spans(parts, names)}.")
        notes.append(
            f"Joined {', '.join(names)}: {count(len(joined))}, {everywhere:,} in every file."
        )
    joined = joined.reset_index()
    joined.attrs = {
        "notes": notes,
        "understood": [line for frame in frames for line in frame.attrs.get("understood", ())],
        "faults": {
            new.get(heading, heading): message
            for found, new in zip(faults, renames, strict=True)
            for heading, message in found.items()
        },
        "index": [joined.columns[0]],
        "joined": len(parts) > 1,
        "hold": rule == "hold",
    }
    return joined


def _indexed(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    heading = tables.time_column(frame, None)
    if heading is None:
        for message in frame.attrs.get("faults", {}).values():
            raise InputError(message)
        raise InputError(
            f"{name} has no single column of dates, nor one headed t or time, to join or resample "
            f"on. Its columns are {listed(frame.columns)}."
        )
    labels = tables.labels(frame, heading)
    if np.isnan(labels).any():
        row = int(np.isnan(labels).argmax()) + 1
        raise InputError(f"{name}: row {row} has no {heading!r}, so it has no place in the table.")
    part = frame.drop(columns=heading).set_axis(pd.Index(labels, name=heading))
    part.attrs = {}
    return part.sort_index(kind="stable")


def _check_distinct(part: pd.DataFrame, name: str) -> None:
    if not part.index.is_unique:
        repeated = part.index[part.index.duplicated()][0]
        raise InputError(
            f"{name}: {show(repeated)} is repeated, and files are joined on one row for each date. "
            "Remove the duplicates, or take means with --resample month."
        )


def _resampled(part: pd.DataFrame, name: str, rule: str, notes: list[str]) -> pd.DataFrame:
    unit, _, pick = rule.lower().partition(":")
    if unit not in MONTHS or (pick := pick or "mean") not in _PICKS:
        raise InputError(
            f"--resample takes month, quarter or year, each with :first or :last if wanted, "
            f"or hold; not {rule!r}."
        )
    dates = part.index.to_numpy()
    if not is_dated(dates):
        raise InputError(f"--resample needs dates, and {name} has none.")
    if months_apart(dates) > MONTHS[unit]:
        raise InputError(
            f"{name} is {spacing(dates)}, so it has no value for each {unit}. "
            "Resample to a longer period, or carry its values forward with --resample hold."
        )
    periods = part.set_axis(_period_starts(part.index, MONTHS[unit])).groupby(level=0)
    if periods.ngroups < len(part):
        notes.append(f"{name}: {count(len(part))} became the {_PICKS[pick]} of each {unit}.")
    numeric = {heading for heading, dtype in part.dtypes.items() if dtype.kind in "fiub"}
    return periods.agg({heading: pick if heading in numeric else "first" for heading in part})


def _period_starts(dates: pd.Index, months: int) -> pd.Index:
    numbers = dates.to_numpy().astype("M8[M]").astype(np.int64)
    return pd.Index((numbers - numbers % months).astype("M8[M]").astype("M8[us]"), name=dates.name)


def _on_one_calendar(
    parts: list[pd.DataFrame], names: Sequence[str], rule: str | None
) -> list[pd.DataFrame]:
    """Months meet whether they are stamped on the first or the last day; frequencies never mix."""
    dates = [part.index.to_numpy() for part in parts]
    months = [months_apart(each) for each in dates]
    if len(set(months)) > 1 and rule is None:
        found = ", ".join(f"{name} is {spacing(d)}" for name, d in zip(names, dates, strict=True))
        unit = next(unit for unit, length in MONTHS.items() if length == max(months))
        raise InputError(
            f"The files differ in frequency: {found}. --resample {unit} takes the mean of each "
            f"{unit}, and --resample {unit}:last its last value; --resample hold keeps every date "
            "and carries the inputs forward."
        )
    stamps = np.unique(np.concatenate(dates))
    if len(set(months)) > 1 and 0 not in months:
        return [part.set_axis(_period_starts(part.index, 1)) for part in parts]
    if 0 in months or months_apart(stamps) == months[0]:
        return parts
    return [part.set_axis(_period_starts(part.index, months[0])) for part in parts]


def _distinct_headings(
    parts: Sequence[pd.DataFrame], names: Sequence[str], notes: list[str]
) -> list[dict[Hashable, str]]:
    """A heading that several files use, such as VALUE, gives way to the name of each file."""
    uses = Counter(key for part in parts for key in {fold(heading) for heading in part.columns})
    taken, renames = set(uses), []
    for position, (part, name) in enumerate(zip(parts, names, strict=True), 1):
        new: dict[Hashable, str] = {}
        for heading in (heading for heading in part.columns if uses[fold(heading)] > 1):
            stem = Path(name).stem
            label = stem if part.shape[1] == 1 else f"{stem}.{heading}"
            new[heading] = f"{label}.{position}" if fold(label) in taken else label
            taken.add(fold(new[heading]))
        if new:
            notes.append(
                f"{name}: other files also have {listed(new)}, now {listed(new.values())}."
            )
        renames.append(new)
    return renames


def _spans(parts: Sequence[pd.DataFrame], names: Sequence[str]) -> str:
    return "; ".join(
        f"{name} runs from {show(part.index.min())} to {show(part.index.max())}"
        for part, name in zip(parts, names, strict=True)
    )
