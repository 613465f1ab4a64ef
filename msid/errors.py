"""The one exception that users are meant to see, and help with wording it."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something the user can mend: the model, the data or an option."""


def choices(wanted: str, known: Iterable[str], what: str = "names") -> str:
    """Sentences that suggest the nearest of `known` and list them all (up to 30)."""
    names = [str(name) for name in known]
    if not names:
        return f"There are no {what}."
    folded = {name.casefold(): name for name in names}
    near = get_close_matches(wanted.casefold(), folded, n=1)
    hint = f"Did you mean {folded[near[0]]!r}? " if near else ""
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    return f"{hint}The {what} are: {', '.join(names[:30])}{more}."
