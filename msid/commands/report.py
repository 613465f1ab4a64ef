"""`msid report`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from msid.commands.options import Level
from msid.commands.streams import say, writable
from msid.errors import InputError


def report(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A saved fit, or the folder that --out wrote.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="PAGE.html|DIR",
            help="The page, or a folder for the page, pictures and tables. "
            "By default report.html beside FILE.",
        ),
    ] = None,
    level: Level = 0.95,
) -> None:
    """Make the HTML report from a saved fit."""
    from msid.commands import folder
    from msid.fitting.storage import load
    from msid.inference.quantiles import checked_level

    checked_level(level)
    file = file / folder.SAVED if file.is_dir() else file
    fit = load(file)
    page = out or file.parent / folder.PAGE
    if page.suffix.lower() in (".html", ".htm") and not page.is_dir():
        if page.resolve() == file.resolve():
            raise InputError(f"The page would replace the saved fit {str(file)!r}: use --out.")
        writable(page.parent)
        folder.write_page(fit, page, level)
    else:
        folder.check(writable(page))
        folder.write(fit, page, level)
        page /= folder.PAGE
    say(str(page), sys.stdout)
