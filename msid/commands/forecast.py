"""`msid forecast`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from msid.commands import options
from msid.commands.loader import blaming
from msid.commands.source import Source, with_source
from msid.commands.streams import reserved_stdout, strict_json, writable
from msid.errors import InputError


def _option(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text)


Origin = Annotated[
    str | None, _option("--origin", "DATE", "The first origin; by default two thirds in.")
]
Horizons = Annotated[
    str, _option("--horizons", "H,H,...", "Periods ahead; or all, to run on from one origin.")
]
Window = Annotated[
    int | None, _option("--window", "N", "Fit on the last N periods; by default on all so far.")
]
Every = Annotated[int, _option("--every", "N", "Periods from one origin to the next.")]
Refit = Annotated[
    int | None,
    _option("--refit", "N", "Fit at every Nth origin (0: the first); by default 40 fits at most."),
]
Inputs = Annotated[
    str, _option("--inputs", "held|known", "Hold the inputs at the origin, or take them as known.")
]
Drift = Annotated[bool, _option("--drift", None, "Compare with a random walk with drift.")]
Changes = Annotated[
    bool, _option("--changes", None, "Forecast the change over each horizon's last period.")
]
Experiment = Annotated[
    str | None, _option("--experiment", "NAME", "Which to forecast, if there are several.")
]
Quiet = Annotated[bool, _option("--quiet", None, "Show no progress.")]


@with_source
def forecast(
    source: Source,
    origin: Origin = None,
    horizons: Horizons = "1",
    window: Window = None,
    every: Every = 1,
    refit: Refit = None,
    inputs: Inputs = "held",
    drift: Drift = False,
    changes: Changes = False,
    experiment: Experiment = None,
    out: options.Out = None,
    json: options.Json = False,
    start: options.Start = None,
    starts: options.Starts = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    quiet: Quiet = False,
) -> None:
    """Compare a problem's out-of-sample forecasts with the random walk.

    Files are written only with --out. Exit status: 0 every fit converged, 1 not, 2 bad input.
    """
    steps, values = _horizons(horizons), options.start_values(start) or None
    with reserved_stdout() as emit:
        from msid.series import compare_forecasts

        problem = source.problem()
        if out is not None:
            writable(out)
        with blaming(source.module):
            result = compare_forecasts(
                problem,
                origin=origin,
                horizons=steps,
                window=window,
                every=every,
                refit=refit,
                inputs=inputs,
                benchmark="drift" if drift else "random walk",
                target="change" if changes else "level",
                experiment=experiment,
                start=values,
                starts=starts,
                seed=seed,
                workers=workers,
                progress=not quiet,
            )
        emit(_json(result) if json else result.summary())
        if out is not None:
            _write(result, out)
    raise typer.Exit(0 if result.converged else 1)


def _horizons(text: str) -> list[int] | str:
    try:
        return "all" if text == "all" else [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--horizons takes whole numbers with commas, such as 1,3,12, or all; not {text!r}."
        ) from None


def _json(result: Any) -> str:
    keys = ("converged", "benchmark", "inputs_known", "notes", "warnings")
    accuracy = result.table.reset_index().to_dict("records")
    return strict_json({key: getattr(result, key) for key in keys} | {"accuracy": accuracy})


def _write(result: Any, folder: Path) -> None:
    from matplotlib.figure import Figure

    from msid.data.writer import write_csv
    from msid.report.figures import save

    outputs = list(result.table.index.unique("output"))[:12]
    figure = Figure(figsize=(7.5, 3.2 * len(outputs)), layout="constrained")
    for output, ax in zip(outputs, figure.subplots(len(outputs), squeeze=False)[:, 0], strict=True):
        result.plot(output, ax=ax)
    try:
        write_csv(result.table, folder / "forecast_accuracy.csv")
        write_csv(result.forecasts, folder / "forecasts.csv")
        write_csv(result.params, folder / "forecast_params.csv")
        (folder / "forecast_summary.txt").write_text(result.summary() + "\n", encoding="utf-8")
        save(figure, folder / "forecasts.png")
    except OSError as error:
        raise InputError(f"{error.filename} cannot be written: {error.strerror}.") from None
