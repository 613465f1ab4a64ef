"""The figures of the dollar/pound study.

    python -m benchmarks.dollar_pound [models] [seeds] [control] [paths] [--market FILE]

FILE has money-market rates in the columns of the shipped table; the paper's window of it is used.
"""

import argparse
from typing import Any

import numpy as np

import msid
from benchmarks.support import heading, row
from msid.fitting.sampling import draw
from msid.problems import dollar_pound

PAPER = ["x0", "C0", "C1", "a11", "a12", "C2", "a21", "a22", "C3", "a31", "a32", "sigma"]


def figures(fit: Any) -> list[str]:
    return [f"{fit.metrics['relative_rmse']:.5f}", f"{fit.metrics['mape']:.2f}"]


def estimates(fits: dict[str, Any]) -> None:
    heading("", *fits)
    tables = [
        (
            fit.params.combine_first(fit.derived),
            fit.stderr.combine_first(fit.derived_stderr),
            robust,
        )
        for fit in fits.values()
        for robust in [fit.robust_stderr()]
    ]
    for name in PAPER:
        cells = [
            f"{values[name]:.4g} ({errors[name]:.2g}; {robust[name]:.2g})" if name in values else ""
            for values, errors, robust in tables
        ]
        row([name, *cells])
    for k, name in enumerate(["Relative RMSE", "MAPE, %"]):
        row([name, *(figures(fit)[k] for fit in fits.values())])
    row(["Converged", *(fit.converged for fit in fits.values())])


def models(data: Any = None) -> None:
    variants = (dollar_pound.linear, dollar_pound.problem, dollar_pound.complex_pair)
    estimates({variant.__name__: msid.fit(variant(data)) for variant in variants})


def seeds() -> None:
    heading("Seed", "Converged", "Relative RMSE", "MAPE, %", "Starts that found it")
    for seed in range(10):
        fit = msid.fit(dollar_pound.problem(), seed=seed)
        row([seed, fit.converged, *figures(fit), fit.optima["found"].iloc[0]])


def control() -> None:
    problem = dollar_pound.problem()
    heading("Step control", "Converged, of 16 starts", "Median iterations")
    for name in ("paper", "adaptive"):
        fits = [
            msid.fit(problem, start=start, starts=1, control=name, max_iterations=200)
            for values in draw(problem.space, problem.space.start, 16, 0)
            for start in [dict(zip(problem.space.names, values, strict=True))]
        ]
        iterations = np.median([fit.iterations for fit in fits])
        row([name, sum(fit.converged for fit in fits), iterations])


def paths() -> None:
    """Check the optimum, and the one without a bound on the roots, against simulated paths."""
    heading("Highest root", "Relative RMSE", "MAPE, %", "Relative RMSE of 20,000 paths' mean")
    for highest in (3.0, 20.0):
        problem = dollar_pound.problem(highest=highest)
        fit = msid.fit(problem)
        data = msid.Data(dollar_pound.FILE, time="date", unit="month", last="2005-07")
        drawn = msid.simulate(problem.model, fit.params, data, paths=20_000, step=0.1)
        mean = drawn["usd_per_gbp"].groupby(level=1).mean().to_numpy()
        error = np.sqrt(np.mean((mean / problem.experiments[0].values[:, 0] - 1) ** 2))
        row([highest, *figures(fit), f"{error:.5f}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["models"])
    parser.add_argument("--market")
    arguments = parser.parse_args()
    for part in arguments.parts:
        {"models": models, "seeds": seeds, "control": control, "paths": paths}[part]()
    if arguments.market:
        models(msid.Data(arguments.market, last="2005-07"))
