"""How time and memory grow, at the usual size and at ten times it.

    python -m benchmarks.scaling

Time is that of one iteration, unless the row says "whole fit". Memory is the peak of NumPy's and
Python's allocations during the work.
"""

import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import msid
from benchmarks.support import heading, row, seconds
from msid.estimators.least_squares_system import ShootingSystem
from msid.estimators.problem import Effort, Settings
from msid.problems import dollar_pound, dosing
from msid.solver.iteration import model_at

Work = Callable[[], Any]


def iteration(problem: Any, nodes: int | None = None, cells: int | None = None) -> Work:
    """Evaluate, linearise, condense and find a step."""
    values = problem.space.start
    state = problem.optimise(values, Settings(Effort.SEARCH, nodes, max_iterations=0)).state
    if cells:
        numerics = state.numerics._replace(grid=replace(state.numerics.grid, cells=cells))
        state = replace(state, numerics=numerics)
        state = replace(state, nodes=problem.engine.shooting(problem, state).chain(values[None])[1])
    system = ShootingSystem(problem, problem.engine.shooting(problem, state), values, 1.0)
    s: Any = system.unknowns(state.nodes)
    return lambda: model_at(system, system.evaluate(s), state.memory.sizes).step(0.3)  # type: ignore[union-attr]


def exchange_rates(repeats: int) -> Any:
    table = pd.concat([msid.read_table(dollar_pound.FILE)[:367]] * repeats, ignore_index=True)
    table["date"] = pd.date_range("1700-01-01", periods=len(table), freq="MS")
    return dollar_pound.problem(table)


def oscillator(rows: int = 1000, harmonics: int = 1) -> Any:
    """A damped oscillator whose force has an unknown amplitude at each harmonic."""

    def rhs(t: Any, x: Any, p: Any, z: Any) -> list[Any]:
        force = sum(p[f"a{k}"] * np.sin((k + 1) * t / harmonics) for k in range(harmonics))
        return [x.v, force - p.stiffness * x.x - p.damping * x.v]

    model = msid.ODE(["x", "v"], rhs, [1, 0])
    truth = {"stiffness": 2.0, "damping": 0.3, **{f"a{k}": 1.0 for k in range(harmonics)}}
    table = msid.simulate(model, truth, 0.1 * np.arange(rows))[["x"]]
    table += np.random.default_rng(0).normal(0, 0.05, table.shape)
    return msid.LeastSquares(model, msid.Data(table), {k: 1.5 * v for k, v in truth.items()})


def whole(problem: Any) -> Work:
    def work() -> None:
        fit = msid.fit(problem)
        assert fit.converged and np.isfinite(fit.stderr).all()

    return work


CASES: dict[str, tuple[int, Callable[[int], Work]]] = {
    "Kolmogorov: cells": (200, lambda n: iteration(exchange_rates(1), cells=n)),
    "Kolmogorov: rows": (367, lambda n: iteration(exchange_rates(n // 367), cells=200)),
    "Kolmogorov: nodes": (12, lambda n: iteration(exchange_rates(1), nodes=n, cells=200)),
    "ODE: nodes": (50, lambda n: iteration(oscillator(), nodes=n)),
    "ODE: parameters": (6, lambda n: iteration(oscillator(harmonics=n - 2), nodes=50)),
    "ODE: rows, whole fit": (2000, lambda n: whole(oscillator(n))),
    "ODE: experiments, whole fit": (10, lambda n: whole(dosing.problem(subjects=n))),
    "ODE: more experiments, whole fit": (100, lambda n: whole(dosing.problem(subjects=n))),
}


def measured(work: Work) -> tuple[float, float]:
    taken = seconds(work, 3)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return 1e3 * taken, peak / 2**20


def main() -> None:
    heading("What grows", "From", "ms", "ms at 10×", "Ratio", "MB", "MB at 10×", "Ratio")
    for name, (size, make) in CASES.items():
        (time, memory), (longer, larger) = measured(make(size)), measured(make(10 * size))
        row([name, size, time, longer, longer / time, memory, larger, larger / memory])


if __name__ == "__main__":
    main()
