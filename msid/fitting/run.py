"""`fit`: any problem becomes a `Fit`."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from msid.arrays import Array
from msid.errors import InputError
from msid.estimators.problem import Effort, Nodes, Optimum, Problem, Settings
from msid.fitting import arguments, interrupts
from msid.fitting.analysis import Analysis
from msid.fitting.multistart import Search, Start
from msid.fitting.progress import Progress, stage
from msid.fitting.result import Fit
from msid.fitting.runner import Resources, Runner
from msid.fitting.sampling import draw
from msid.inference.refits import attempt
from msid.solver.status import Iteration, Status


def fit(
    problem: Problem,
    *,
    start: Mapping[str, float] | None = None,
    nodes: Nodes = None,
    starts: int | None = None,
    seed: int = 0,
    control: str = "adaptive",
    max_iterations: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: Progress = False,
) -> Fit:
    """Estimate the parameters of a problem.

    A fit that does not converge is returned all the same, and its `status` says what happened.
    Ctrl-C returns the best fit so far. Profiles and bootstraps of the fit use the last four
    arguments too, none of which changes any result.

    Args:
        problem: A `LeastSquares`, `Likelihood` or `Moments`.
        start: Start values that replace the declared ones, by name.
        nodes: A count of shooting intervals or a list of times; 1 is single shooting.
        starts: The size of a multistart; by default the problem's own, else 1.
        seed: For the multistart and the bootstrap.
        control: The step control: "adaptive", or "paper" for the pure restrictive monotonicity
            test of Jäger and Kostina.
        max_iterations: The limit for one run of the solver.
        workers: How many processes share the starts. By default all cores, where that pays.
        scheduler: The address of a Dask scheduler, or a Client, to run them on instead.
        checkpoint: A folder that keeps each finished start, so that the same call resumes.
        progress: True to show progress on stderr, or a function `(stage, done, total)`.
    """
    if not isinstance(problem, Problem):
        hint = " Call it first." if callable(problem) and not isinstance(problem, type) else ""
        raise InputError(
            "fit needs a problem, such as msid.LeastSquares(model, data, parameters), not a "
            f"{type(problem).__name__}.{hint}"
        )
    values = problem.space.starting(start)
    starts = problem.starts if starts is None else starts
    count = 1 if starts is None else arguments.whole(starts, "starts", 1)
    seed = arguments.whole(seed, "seed", 0)
    settings = arguments.settings(nodes, control, max_iterations)
    resources = arguments.resources(workers, scheduler, checkpoint, progress)
    options = {
        "start": dict(zip(problem.space.names, values.tolist(), strict=True)),
        "nodes": settings.nodes,
        "starts": count,
        "seed": seed,
        "control": control,
        "max_iterations": settings.max_iterations,
    }

    began, search = time.perf_counter(), Search(problem, settings)
    if count == 1:
        optimum = _single(problem, values, settings, progress)
        search.starts = [Start(values, finished=optimum)]
    else:
        optimum = _multiple(search, values, count, seed, resources)
    analysis = Analysis(search, optimum, options)
    return Fit(analysis, resources, (time.perf_counter() - began) / count)


def _single(problem: Problem, values: Array, settings: Settings, progress: Progress) -> Optimum:
    done = 0

    def watch(step: Iteration) -> None:
        nonlocal done
        interrupts.check()
        done += 1
        tell(done, f"cost {step.cost:.6g}")

    with suppress(KeyboardInterrupt), interrupts.noticed(), stage(progress, "Fit", None) as tell:
        return problem.optimise(values, replace(settings, watch=watch))
    return Optimum(values, np.inf, Status.INTERRUPTED)


def _multiple(
    search: Search, values: Array, count: int, seed: int, resources: Resources
) -> Optimum:
    problem, search.starts, search.interrupted = search.problem, [Start(values)], True
    look = replace(search.settings, effort=Effort.SEARCH, max_iterations=0)
    first = None

    def identity() -> Any:
        """The costs at a few starts stand for the model, which has no stable bytes."""
        from msid.fitting.checkpoint import described

        costs = [attempt(problem, start.values, look, None).cost for start in search.starts[:4]]
        return described(problem), costs

    with suppress(KeyboardInterrupt), interrupts.noticed():
        # Unguarded, so that a mistake in the arguments is not taken for a failed start.
        first = problem.optimise(values, look)
        if first.status is not Status.INTERRUPTED:
            search.starts[1:] = map(Start, draw(problem.space, values, count, seed)[1:])
            search.run(Runner(problem, resources, identity))
    if search.starts[0].coarse is None:
        search.starts[0].coarse = first
    return search.optimum()
