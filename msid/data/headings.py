"""Finding a column by a name that may differ from its heading in letter case or spaces."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Hashable, Iterable
from difflib import get_close_matches

from msid.errors import InputError, choices

TIME_WORDS = frozenset(
    {"t", "time", "date", "dates", "datum", "day", "week", "month", "quarter", "year", "period"}
    | {"observation_date", "time_period", "timestamp", "datetime"}
)


def fold(heading: Hashable) -> str:
    """The form in which two headings are compared."""
    return "_".join(unicodedata.normalize("NFC", str(heading)).casefold().split())


def is_time_word(heading: Hashable) -> bool:
    return fold(heading) in TIME_WORDS


def is_date_word(heading: Hashable) -> bool:
    """Whether the heading promises dates, even if the cells are numbers."""
    return not {"date", "dates", "datum", "datetime", "fecha"}.isdisjoint(fold(heading).split("_"))


def find(name: Hashable, headings: Collection, taken: Collection = ()) -> Hashable | None:
    """The heading that `name` means, if any. One in `taken` is found only by its exact name."""
    if name in headings:
        return name
    wanted = fold(name)
    found = [heading for heading in headings if heading not in taken and fold(heading) == wanted]
    if len(found) > 1:
        raise InputError(
            f"{name!r} could mean any of the columns {listed(found)}. Spell it as in the table."
        )
    return found[0] if found else None


def require(name: Hashable, headings: Collection, purpose: str) -> Hashable:
    """Like `find`, but a missing column is an error that says what it was wanted for."""
    heading = find(name, headings)
    if heading is None:  # The Bank of England puts the code of a series after its description.
        coded = [h for h in headings if str(name).isupper() and str(h).endswith(f" {name}")]
        heading = coded[0] if len(coded) == 1 else None
    if heading is None:
        raise InputError(f"There is no column {name!r} {purpose}. {suggest(name, headings)}")
    return heading


def nearest(name: str, headings: Iterable) -> Hashable | None:
    """A heading that looks like `name` misspelt, or with a unit after it."""
    folded = {fold(heading): heading for heading in headings}
    near = [key for key in folded if key.startswith((f"{fold(name)}_(", f"{fold(name)}_["))]
    near = near or get_close_matches(fold(name), folded, n=1, cutoff=0.75)
    return folded[near[0]] if near else None


def suggest(name: Hashable, headings: Iterable) -> str:
    return choices(str(name), headings, "columns")


def listed(names: Iterable, most: int = 8) -> str:
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def count(number: int, noun: str = "row") -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
