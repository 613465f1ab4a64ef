"""`msid data`, and the options by which other commands take their data."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from msid.errors import InputError


def _choosing(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Data")


def _settling(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Ambiguous files")


DataFiles = Annotated[
    list[Path] | None,
    _choosing(
        "--data", "FILE", "Replaces the module's table. Repeat to join files on their dates."
    ),
]
Columns = Annotated[
    list[str] | None,
    _choosing("--column", "NAME=HEADING", "Finds a model's name under another heading."),
]
From = Annotated[str | None, _choosing("--from", "DATE", "The first date or time to use.")]
To = Annotated[str | None, _choosing("--to", "DATE", "The last date or time to use.")]
Resample = Annotated[
    str | None,
    _choosing(
        "--resample",
        "RULE",
        "month, quarter or year for means (month:last and month:first pick a value); "
        "or hold, to carry inputs over the dates that their file lacks.",
    ),
]
Sheet = Annotated[str | None, _settling("--sheet", "NAME", "The sheet of a workbook.")]
Decimal = Annotated[str | None, _settling("--decimal", "MARK", "point or comma.")]
DateOrder = Annotated[str | None, _settling("--dates", "ORDER", "dmy, mdy or ymd.")]
Century = Annotated[
    int | None, _settling("--century", "YEAR", "The century in which two-digit years begin.")
]
Encoding = Annotated[str | None, _settling("--encoding", "NAME", "Such as cp1250.")]
Missing = Annotated[
    list[str] | None, _settling("--missing", "TEXT", "A further mark of a missing value.")
]
Separator = Annotated[str | None, _settling("--separator", "SIGN", "One sign, tab or space.")]
Header = Annotated[
    int | None, _settling("--header", "LINE", "The line of the headings, or 0 for none.")
]
Pad = Annotated[bool, _settling("--pad", None, "A short row lacks its last cells.")]


def load(
    files: Sequence[Path | str] | None,
    *,
    columns: Sequence[str] | None = None,
    first: str | None = None,
    last: str | None = None,
    resample: str | None = None,
    own: Callable[[Any], Any] | None = None,
    **reading: Any,
) -> Any:
    """What a module's `problem` gets as `data`; None if the options leave its own table alone.

    `reading` holds keywords of `read_table`. `own(data)` builds the module's problem, and is called
    only if its table or its settings are needed.
    """
    if not files:
        for name, value in reading.items():
            if value or (name == "header" and value == 0):
                raise InputError(f"--{name} says how to read a file: give the file with --data.")
        if not columns and first is None and last is None and resample is None:
            return None
    from msid.data.options import Reading
    from msid.data.supplied import supply

    how = Reading.checked(**reading)
    return supply(files or (), how, _mapping(columns or ()), first, last, resample, own)


def data(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Several are joined.")],
    columns: Columns = None,
    first: From = None,
    last: To = None,
    resample: Resample = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    dates: DateOrder = None,
    century: Century = None,
    encoding: Encoding = None,
    missing: Missing = None,
    separator: Separator = None,
    header: Header = None,
    pad: Pad = False,
) -> None:
    """Show how a data file is understood."""
    from msid.data.overview import overview

    table = load(
        files,
        columns=columns,
        first=first,
        last=last,
        resample=resample,
        sheet=sheet,
        decimal=decimal,
        dates=dates,
        century=century,
        encoding=encoding,
        missing=missing,
        separator=separator,
        header=header,
        pad=pad,
    )
    typer.echo(overview(table))
    if faults := table.attrs.get("faults"):
        raise InputError("\n".join(list(dict.fromkeys(faults.values()))[:5]))


def _mapping(pairs: Sequence[str]) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for pair in pairs:
        name, _, heading = (part.strip() for part in pair.partition("="))
        if not name or not heading:
            raise InputError(f"--column takes NAME=HEADING, such as i_us=TB3MS, not {pair!r}.")
        if mapping.setdefault(name, heading) != heading:
            raise InputError(f"--column gives {name!r} two headings.")
    return mapping
