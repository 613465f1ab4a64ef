"""One contender on one reference ODE problem; `benchmarks.peers` runs them all.

    python -m benchmarks.contest_odes TOOL PROBLEM FOLDER once|best|STARTS

"once" fits and ends, for the time from script start to answer. "best" repeats the fit. A number
fits from that many seeded starts. The peers integrate to 1e-8, which gives the sum of squares to
six digits, and get the model's own Jacobian wherever they can use one.
"""

import logging
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import suites
from benchmarks.support import report, seconds

Solve = Callable[[Any], float]
"""From start values to the sum of squares."""
MOST_EVALUATIONS = 100
"""Of the residuals and their Jacobian, from a far start; the optimum takes a fifth of that."""


def with_msid(case: suites.Case, name: str, nodes: int | None = None) -> Solve:
    import msid

    problem = suites.problem(case)

    def solve(start: Any) -> float:
        given = dict(zip(problem.space.names, start, strict=True))
        fit = msid.fit(problem, start=given, nodes=nodes)
        return fit.optimum.cost if fit.converged else np.inf  # no errors, as with the peers

    return solve


def residuals_of(case: suites.Case) -> Callable[[Any], Any]:
    from scipy.integrate import solve_ivp

    seen, span = ~np.isnan(case.values), (0, case.times[-1])

    def residuals(p: Any) -> Any:
        p, calls = list(map(float, p)), iter(range(200_000))

        def rhs(t: float, y: Any) -> Any:
            next(calls)
            return case.rhs(y.tolist(), p)

        with suppress(ArithmeticError, StopIteration):
            run = solve_ivp(rhs, span, case.initial(p), "LSODA", case.times, rtol=1e-8, atol=1e-10)
            if run.success and np.isfinite(run.y).all():
                return (run.y.T - case.values)[seen]
        return np.full(seen.sum(), 1e6)

    return residuals


def with_scipy(case: suites.Case, name: str) -> Solve:
    from scipy.optimize import least_squares

    residuals, bounds = residuals_of(case), (case.lower, np.inf)
    method = "dogbox" if np.isfinite(case.lower).any() else "trf"  # "trf" sticks to a start on 0
    return lambda start: 2 * least_squares(residuals, start, "2-point", bounds, method).cost


def with_lmfit(case: suites.Case, name: str) -> Solve:
    import lmfit

    residuals = residuals_of(case)

    def solve(start: Any) -> float:
        unknowns = lmfit.Parameters()
        for i, (value, lower) in enumerate(zip(start, case.lower, strict=True)):
            unknowns.add(f"p{i}", value, min=lower)
        options: dict[str, Any] = {}
        if np.isfinite(case.lower).any():  # its default method cannot leave a bound
            options = {"method": "least_squares"}
            for unknown in unknowns.values():
                unknown.value = max(unknown.value, unknown.min + 1e-4)
        limit = MOST_EVALUATIONS * (len(start) + 1)
        found = lmfit.minimize(
            lambda p: residuals(p.valuesdict().values()), unknowns, max_nfev=limit, **options
        )
        return float(found.chisqr)

    return solve


def with_pypesto(case: suites.Case, name: str) -> Solve:
    from benchmarks.contest_pypesto import solver

    return solver(case, name, MOST_EVALUATIONS)


TOOLS: dict[str, Callable[[suites.Case, str], Solve]] = {
    "msid": with_msid,
    "single": lambda case, name: with_msid(case, name, nodes=1),
    "scipy": with_scipy,
    "lmfit": with_lmfit,
    "pypesto": with_pypesto,
}


def main(tool: str, name: str, folder: str, mode: str) -> None:
    warnings.simplefilter("ignore")
    logging.disable()
    case = suites.hard(name) if name in suites.HARD else suites.published(Path(folder), name)
    solve = TOOLS[tool](case, name)
    optimum = solve(case.start)
    if mode == "once":
        report(optimum=optimum)
    elif mode == "best":
        setup = seconds(lambda: TOOLS[tool](case, name))
        report(optimum=optimum, setup=setup, solve=seconds(lambda: solve(case.start), 20))
    else:
        starts = [suites.far_start(case, seed) for seed in range(int(mode))]
        began = time.process_time()
        found = [solve(start) for start in starts]
        report(found=found, solve=(time.process_time() - began) / len(starts))


if __name__ == "__main__":
    main(*sys.argv[1:])
