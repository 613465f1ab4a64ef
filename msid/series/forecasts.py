"""Out-of-sample forecasts of any problem, against the random walk."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.errors import InputError
from msid.estimators.problem import Effort, Optimum, Problem, Settings
from msid.fitting.progress import Progress, stage
from msid.series.accuracy import ForecastComparison
from msid.series.inputs import is_constant, one_of, rows_until, whole
from msid.series.origins import History
from msid.solver.status import Status

MOST_FITS = 40
SHORTEST = 3
BENCHMARKS = {"random walk": "random walk", "drift": "random walk with drift"}


def compare_forecasts(
    fit: Any,
    *,
    origin: Any = None,
    horizons: int | Sequence[int] | str = 1,
    window: int | None = None,
    every: int = 1,
    refit: int | None = None,
    inputs: str = "held",
    benchmark: str = "random walk",
    target: str = "level",
    experiment: str | None = None,
    start: Mapping[str, float] | None = None,
    starts: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    progress: Progress = False,
) -> ForecastComparison:
    """Fit on the past, forecast, move the origin on, and compare with the random walk.

    The estimates of `fit` have seen the future and are never used, not even as start values.

    Args:
        fit: A `Fit`, or a problem.
        origin: The date or time of the first origin; by default two thirds into the data.
        horizons: How many periods ahead, where a period is the rows of one time. "all" runs on
            from the first origin to the end of the data, and pools the errors.
        window: The periods in a rolling sample. By default the sample expands.
        every: The periods from one origin to the next.
        refit: Estimate anew at every so many origins; 0 for the first only. By default as often
            as 40 fits allow.
        inputs: "held" keeps each input at its value at the origin; "known" uses what came.
        benchmark: "random walk", or "drift" for one that continues its mean trend.
        target: "level", or "change" for the change over the horizon's last period.
        experiment: Which to forecast, if there are several. The others are cut at the origin too.
        start, starts, seed, workers, progress: For the first fit, as in `msid.fit`; by default
            those of `fit`. Each later fit starts from the one before.
    """
    problem, options = _problem_and_options(fit)
    given = {"start": start, "starts": starts, "seed": seed, "workers": workers}
    options |= {key: value for key, value in given.items() if value is not None}
    history = History(problem, experiment)
    plan = _plan(history, origin, horizons, window, every, refit)
    known = one_of(inputs, "inputs", ("held", "known")) == "known"
    drift = one_of(benchmark, "benchmark", tuple(BENCHMARKS)) == "drift"
    changes = one_of(target, "target", ("level", "change")) == "change"

    frames, estimates = [], {}
    failed: list[int] = []
    fits = _fits(history, plan, options | {"progress": progress}, failed)
    model = next(fits)
    with stage(progress, "Forecasts", len(plan.origins)) as tell:
        for done, at in enumerate(plan.origins, 1):
            model = model if done == 1 else next(fits)
            estimates[model.origin] = model.optimum.values
            frames.append(_forecasts(history, model, at, plan.horizons, known, drift, changes))
            tell(done, history.show(at))
    table = pd.concat(frames).dropna(subset=["observed", "benchmark"])
    lost = ~np.isfinite(table["model"].to_numpy())
    if lost.all():
        cause = "The model's forecasts are not finite" if lost.size else "Nothing is measured"
        raise InputError(f"{cause} after {history.show(plan.origins[0])}.")
    warnings = []
    if failed:
        warnings.append(
            f"{len(failed)} of the fits did not converge, the first at {history.show(failed[0])}. "
            "A later one that fails leaves the estimates as they were."
        )
    if lost.any():
        warnings.append(
            f"{lost.sum()} forecasts are not finite; leaving them out flatters the model."
        )
    driven = bool(history.experiment.input_names or history.experiment.doses)
    return ForecastComparison(
        forecasts=table[~lost],
        params=pd.DataFrame(
            list(estimates.values()), history.labels[list(estimates)], list(problem.space.names)
        ),
        benchmark=BENCHMARKS[benchmark],
        inputs_known=known if driven else None,
        converged=not failed,
        notes=_notes(history, plan, known if driven else None, changes),
        warnings=tuple(warnings),
        _every=plan.origins.step,
        _pooled=plan.pooled,
    )


@dataclass(frozen=True)
class _Plan:
    origins: range
    horizons: list[int]
    pooled: bool
    window: int | None
    refit: int


@dataclass(frozen=True)
class _Model:
    """A fit on the periods from `first` to `origin`."""

    problem: Problem
    optimum: Optimum
    first: int
    origin: int


def _problem_and_options(fit: Any) -> tuple[Problem, dict[str, Any]]:
    from msid.fitting.result import Fit

    if isinstance(fit, Problem):
        return fit, {}
    if not isinstance(fit, Fit):
        raise InputError(f"compare_forecasts needs a Fit or a problem, not a {type(fit).__name__}.")
    used = fit.record.options
    kept: list[str] = ["start", "starts", "seed", "control"]
    options = {key: used[key] for key in kept if key in used}
    if isinstance(used.get("nodes"), int):
        options["nodes"] = used["nodes"]
    return fit.problem, options


def _plan(
    history: History, origin: Any, horizons: Any, window: Any, every: Any, refit: Any
) -> _Plan:
    count = len(history.labels)
    window = None if window is None else whole(window, "window", SHORTEST)
    used = max(2 * count // 3, window or 0)
    if origin is not None:
        used = rows_until(history.labels, origin, "origin")
    if used < (window or SHORTEST):
        raise InputError(
            f"The series is too short: the first origin leaves {used} periods to fit on, and "
            f"{window or SHORTEST} are needed. The data begin at {history.show(0)}."
        )
    pooled = isinstance(horizons, str) and horizons == "all"
    listed = range(1, max(count - used, 1) + 1) if pooled else np.ravel(horizons).tolist() or [None]
    steps = sorted({whole(horizon, "A horizon", 1) for horizon in listed})
    if used + steps[-1] > count:
        raise InputError(
            f"The series is too short for the horizon {steps[-1]}: it ends at {history.show(-1)}, "
            f"{max(count - used, 0)} periods after the first origin. Choose an earlier origin."
        )
    seen = [column[~np.isnan(column)] for column in history.experiment.values.T]
    if all(column.size == 0 or is_constant(column) for column in seen):
        raise InputError("The series is constant, so the random walk forecasts it without error.")
    origins = range(used - 1, used if pooled else count - steps[0], whole(every, "every", 1))
    refit = ceil(len(origins) / MOST_FITS) if refit is None else whole(refit, "refit", 0)
    return _Plan(origins, steps, pooled, window, refit or len(origins))


def _fits(history: History, plan: _Plan, options: dict, failed: list[int]) -> Iterator[_Model]:
    """The model in force at each origin. The origins of fits that fail are added to `failed`."""
    from msid.fitting.run import fit

    model = None
    settings = Settings(Effort.REFIT, options.get("nodes"), options.get("control", "adaptive"))
    for k, origin in enumerate(plan.origins):
        if model is not None and k % plan.refit:
            yield model
            continue
        first = 0 if plan.window is None else origin + 1 - plan.window
        try:
            problem = history.problem(first, origin)
        except InputError as error:
            if model is None:
                raise InputError(f"On the data up to {history.show(origin)}: {error}") from None
            failed.append(origin)
            yield model
            continue
        if model is None:
            optimum = fit(problem, **options).optimum
        else:
            optimum = problem.optimise(model.optimum.values, settings)
        if optimum.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if model is None and not np.isfinite(optimum.cost):
            raise InputError(
                f"The fit up to {history.show(origin)} failed. {optimum.status} {optimum.reason}"
            )
        if not optimum.converged:
            failed.append(origin)
        if model is None or optimum.converged:
            model = _Model(problem, optimum, first, origin)
        yield model


def _forecasts(
    history: History,
    model: _Model,
    origin: int,
    horizons: list[int],
    known: bool,
    drift: bool,
    changes: bool,
) -> pd.DataFrame:
    last = min(origin + horizons[-1], len(history.labels) - 1)
    rows = np.arange(history.bounds[origin + 1], history.bounds[last + 1])
    steps = history.period[rows] - origin
    outlook, row = history.outlook(model.first, origin, last, known)
    found = {
        "observed": history.experiment.values[rows],
        "model": np.asarray(model.problem.forecast(model.optimum, outlook, row)),
        "benchmark": history.benchmark(model.first, origin, last, drift)[steps - 1],
    }
    if changes:
        now = history.means[origin]
        found = {key: values - _before(values, steps, now) for key, values in found.items()}
    kept, outputs = np.isin(steps, horizons), history.experiment.outputs
    columns = {
        "output": np.tile(np.array(outputs, dtype=object), kept.sum()),
        "origin": history.labels[origin],
        "horizon": np.repeat(steps[kept], len(outputs)),
        **{key: values[kept].ravel() for key, values in found.items()},
    }
    return pd.DataFrame(columns, history.experiment.index[rows[kept]].repeat(len(outputs)))


def _before(values: Array, steps: Any, now: Array) -> Array:
    """For each row, the mean of the period before its own."""
    return np.vstack([now, pd.DataFrame(values).groupby(steps).mean()])[steps - 1]


def _notes(history: History, plan: _Plan, known: bool | None, changes: bool) -> tuple[str, ...]:
    origins, first = plan.origins, history.show(plan.origins[0])
    sample = "all periods" if plan.window is None else f"the last {plan.window} periods"
    if len(origins) == 1:
        notes = [f"One origin: fitted on {sample} up to {first}."]
    else:
        often = "each origin" if plan.refit == 1 else f"one origin in {plan.refit}"
        often = "the first origin only" if plan.refit >= len(origins) else often
        notes = [
            f"{len(origins):,} origins from {first} to {history.show(origins[-1])}; fitted on "
            f"{sample} up to {often}."
        ]
    names = ", ".join(
        [*history.experiment.input_names, *(["doses"] if history.experiment.doses else [])]
    )
    notes.append(
        {
            None: "The model has no inputs, so nothing of the future was taken as known.",
            True: f"Future inputs ({names}) were taken as known: the forecasts are conditional.",
            False: f"Future inputs ({names}) were not taken as known, but held at the origin.",
        }[known]
    )
    if changes:
        notes.append("The target is the change over the last period of each horizon.")
    return tuple(notes)
