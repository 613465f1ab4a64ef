"""How much a data file may hold. Each limit is checked before the memory for it is taken."""

from msid.errors import InputError

MEGABYTE = 10**6
MOST = {
    "bytes": 500 * MEGABYTE,
    "bytes when unpacked": 500 * MEGABYTE,
    "columns": 10_000,
    "lines": 20_000_000,
    "rows in a sheet": 1_048_576,
    "cells": 100_000_000,
}


def check(name: str, found: int, what: str) -> None:
    """Refuse the file `name` if it has more of `what`, a key of `MOST`, than the limit."""
    if found > (most := MOST[what]):
        limit = f"{most:,} {what}"
        if what.startswith("bytes"):
            limit = f"{most / MEGABYTE:g} MB{what.removeprefix('bytes')}"
        raise InputError(
            f"{name} is too large: the limit is {limit}. "
            "Save only the part that you need, or pass a DataFrame to Data."
        )
