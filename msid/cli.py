"""The `msid` command. Exit status: 0 converged, 1 not converged, 2 bad input."""

import sys
import traceback
from collections.abc import Sequence
from typing import Annotated

import typer

from msid.commands.data import data
from msid.commands.fit import fit
from msid.commands.forecast import forecast
from msid.commands.listing import list_problems
from msid.commands.report import report
from msid.commands.streams import close_stdout, say
from msid.errors import InputError
from msid.version import VERSION

BAD_INPUT, FAULT, INTERRUPTED = 2, 70, 130

# Without markup, brackets in a user's text stay brackets, and the help appears sooner.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(fit)
app.command("list")(list_problems)
app.command()(report)
app.command()(data)
app.command()(forecast)


def _version(asked: bool) -> None:
    if asked:
        say(f"msid {VERSION}", sys.stdout)
        raise typer.Exit


@app.callback()
def _msid(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Identify the parameters of dynamic models from data.

    Try: msid fit dollar_pound --out results
    """


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        app(args=arguments, prog_name="msid")
    except SystemExit as end:
        if end.code == INTERRUPTED:  # Typer's answer to Ctrl-C
            say("Interrupted.", sys.stderr)
        return end.code if isinstance(end.code, int) else int(end.code is not None)
    except InputError as error:
        say(f"Error: {_harmless(str(error))}", sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception:
        # Python's own status for this is 1, which here means a fit that did not converge.
        say(f"{traceback.format_exc()}This is a fault in msid, not in your input.", sys.stderr)
        return FAULT
    return 0


def main() -> None:
    status = run()
    close_stdout()
    sys.exit(status)


def _harmless(message: str) -> str:
    """A message may quote a file, whose control characters the terminal must not act on."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in message)
