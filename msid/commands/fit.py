"""`msid fit`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from msid.commands import options
from msid.commands.further import Further
from msid.commands.loader import blaming
from msid.commands.source import Source, with_source
from msid.commands.streams import reserved_stdout, strict_json, writable
from msid.errors import InputError


def _option(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text)


Nodes = Annotated[
    str | None,
    _option("--nodes", "N|T1,T2,...", "Shooting intervals (1 is single shooting), or their times."),
]
Control = Annotated[
    str, _option("--control", "NAME", "Step control: adaptive, or paper for the paper's own.")
]
Limit = Annotated[int | None, _option("--max-iterations", "N", "The iteration limit.")]
Profiles = Annotated[bool, _option("--profiles", None, "Profile all free parameters.")]
Profile = Annotated[
    list[str] | None, _option("--profile", "NAME", "Profile one parameter. Repeatable.")
]
Contour = Annotated[
    list[str] | None,
    _option("--contour", "NAME,NAME", "Trace the exact joint region of two parameters."),
]
Bootstrap = Annotated[int | None, _option("--bootstrap", "N", "Bootstrap with N refits.")]
Kind = Annotated[str | None, _option("--bootstrap-kind", "KIND", "parametric, residual or block.")]
Quiet = Annotated[bool, _option("--quiet", None, "Show no progress.")]


@with_source
def fit(
    source: Source,
    out: options.Out = None,
    json: options.Json = False,
    start: options.Start = None,
    starts: options.Starts = None,
    seed: options.Seed = 0,
    nodes: Nodes = None,
    control: Control = "adaptive",
    max_iterations: Limit = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    quiet: Quiet = False,
    level: options.Level = 0.95,
    profiles: Profiles = False,
    profile: Profile = None,
    contour: Contour = None,
    bootstrap: Bootstrap = None,
    bootstrap_kind: Kind = None,
) -> None:
    """Fit a problem, and print the estimates with their errors.

    Files are written only with --out; a killed run then resumes when the command is repeated.
    Ctrl-C reports the best fit so far. Exit status: 0 converged, 1 not converged, 2 bad input.
    """
    further = Further(level, profiles, profile or [], contour or [], bootstrap, bootstrap_kind)
    solving: dict[str, Any] = {
        "start": options.start_values(start) or None,
        "nodes": _nodes(nodes),
        "starts": starts,
        "seed": seed,
        "control": control,
        "max_iterations": max_iterations,
        "workers": workers,
        "scheduler": scheduler,
        "progress": not quiet,
    }
    with reserved_stdout() as emit:
        problem = source.problem()
        problem.space.starting(solving["start"])
        further.check(problem)
        with blaming(source.module):
            converged = _run(problem, solving, further, out, json, emit)
    raise typer.Exit(0 if converged else 1)


def _run(
    problem: Any, solving: dict[str, Any], further: Further, out: Path | None, json: bool, emit: Any
) -> bool:
    from msid.commands import folder
    from msid.fitting.run import fit as solve

    if out is not None:
        folder.check(writable(out))
    result = solve(problem, checkpoint=out and out / folder.CHECKPOINT, **solving)
    complete = False
    try:
        complete = further.compute(result) and not result.interrupted
    finally:  # whatever goes wrong there, the fit itself is not lost
        try:
            text = _text(result, json, further.level)
        except KeyboardInterrupt:  # in the problem's own report, which is not run a second time
            text = _text(result, json, further.level)
        emit(text)
        if out is not None:
            folder.finish(result, out, further.level, complete)
    return bool(result.converged)


def _text(result: Any, json: bool, level: float) -> str:
    from msid.commands.folder import content

    return strict_json(content(result, level)) if json else result.summary(level)


def _nodes(text: str | None) -> int | list[float] | None:
    if text is None:
        return None
    if "," in text:
        return [options.number(part, "--nodes") for part in text.split(",") if part.strip()]
    try:
        return int(text)
    except ValueError:
        raise InputError(
            f"--nodes takes a whole number, or times with commas such as 0,2.5,5; not {text!r}."
        ) from None
