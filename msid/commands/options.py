"""The arguments and options that several commands share."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from msid.errors import InputError

Module = Annotated[
    str,
    typer.Argument(
        metavar="MODULE[:FUNCTION]",
        help="A Python file that defines problem(data=None), or a name from `msid list`.",
        show_default=False,
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="A keyword argument of the function. Repeatable."
    ),
]
Start = Annotated[
    list[str] | None,
    typer.Option("--start", metavar="NAME=VALUE", help="A start value. Repeatable."),
]
Starts = Annotated[
    int | None,
    typer.Option(
        "--starts", metavar="N", help="The size of the multistart; by default the problem's own."
    ),
]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="Seeds all that is random.")]
Workers = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", help="Processes to use; by default all cores."),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run the many fits on this Dask cluster."),
]
Level = Annotated[
    float, typer.Option("--level", metavar="P", help="The level of intervals and regions.")
]
Json = Annotated[
    bool, typer.Option("--json", help="Print one JSON object, and nothing else, on stdout.")
]
Out = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="DIR",
        help="Write the results into this folder.",
        callback=lambda path: path and Path(path).expanduser(),
    ),
]


def assignments(given: Sequence[str] | None, option: str) -> dict[str, str]:
    """The `NAME=VALUE` strings of a repeatable option; the last of a name wins."""
    pairs = {}
    for text in given or ():
        name, equals, value = text.partition("=")
        if not equals or not name.strip():
            raise InputError(f"{option} takes NAME=VALUE, not {text!r}.")
        pairs[name.strip()] = value.strip()
    return pairs


def start_values(given: Sequence[str] | None) -> dict[str, float]:
    """The values of `--start`. A name may hold "=", as in `k[dose=2]`."""
    values = {}
    for text in given or ():
        name, equals, value = text.rpartition("=")
        if not equals or not name.strip():
            raise InputError(f"--start takes NAME=VALUE, not {text!r}.")
        values[name.strip()] = number(value, f"--start {name.strip()}")
    return values


def number(text: str, option: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{option} needs a finite number, not {text!r}.")
