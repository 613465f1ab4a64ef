"""One contender on the dollar/pound problem; `benchmarks.peers` runs them all.

    python -m benchmarks.contest_dollar_pound msid|scipy|ipopt search|single SECONDS

"search" takes the starts of msid's multistart in order until one reaches the target. "single" takes
the first of them from which msid reaches it. The peers get msid's parameters, bounds and scales,
its coarse grid for the search and its first fine grid for the finish, and no grid check. Their
processor time is capped at SECONDS.
"""

import sys
import time
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np

import msid
from benchmarks.support import report
from msid.estimators.problem import Effort, Settings
from msid.fitting.sampling import draw
from msid.problems import dollar_pound
from msid.shooting.resolution import COARSE, FINE

TARGET = 0.0680
PROBLEM: Any = dollar_pound.problem()
SPACE, ROWS = PROBLEM.space, PROBLEM.experiments[0]
RATES = ROWS.values[:, 0]


def rmse(cost: float) -> float:
    return float(cost / RATES.size) ** 0.5


def with_msid(start: Any) -> float:
    found = PROBLEM.optimise(start, Settings(Effort.SEARCH))
    if rmse(found.cost) <= TARGET:
        found = PROBLEM.optimise(found.values, Settings(), found)
    return rmse(found.cost)


class Months:
    """The method of lines as CasADi functions of the solver's parameters u, with CVODES."""

    def __init__(self, spacing: float, tolerance: float, adjoints: bool = False) -> None:
        state = PROBLEM.optimise(SPACE.start, Settings(Effort.SEARCH, max_iterations=0)).state
        grid, lines = state.numerics.grid.spaced(spacing), PROBLEM.engine.lines
        model = lines.as_ode(grid, lines.geometry(grid, np.zeros(5), SPACE.start))
        t, x, u, z = model.symbols()
        p = ca.vertcat(*(ca.exp(u[i]) if log else u[i] for i, log in enumerate(SPACE.log)))
        system = {"x": x, "p": ca.vertcat(u, z), "ode": model.rhs(0, x, p, z)}
        options = {"reltol": tolerance, "abstol": tolerance, "enable_reverse": adjoints}
        options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
        month = ca.integrator("month", "cvodes", system, 0, 1, options)
        self.initial = ca.Function("initial", [u], [model.initial(p, 0)])
        self.mean = ca.Function("mean", [x], [model.output(0, x, 0, 0)])
        x, given = ca.MX.sym("x", x.numel()), ca.MX.sym("given", system["p"].numel())
        self.step = ca.Function("step", [x, given], [month(x0=x, p=given)["xf"]])

    def run(self, x: Any, u: Any, first: int, last: int) -> tuple[Any, Any]:
        """The residuals of the rows after `first` up to `last`, and the state at `last`."""
        given = ca.vertcat(ca.repmat(u, 1, last - first), ROWS.inputs[first:last].T)
        states = self.step.mapaccum(last - first)(x, given)
        return self.mean(states).T / RATES[first + 1 : last + 1] - 1, states[:, -1]

    def single_shooting(self) -> tuple[ca.Function, ca.Function]:
        u = ca.MX.sym("u", SPACE.start.size)
        x = self.initial(u)
        residuals = ca.vertcat(self.mean(x) / RATES[0] - 1, self.run(x, u, 0, RATES.size - 1)[0])
        jacobian = ca.jtimes(residuals, u, ca.MX.eye(u.numel()))
        return ca.Function("r", [u], [residuals]), ca.Function("J", [u], [jacobian])


class Scipy:
    def __init__(self, cap: float) -> None:
        self.stages = [Months(COARSE, 1e-4).single_shooting(), Months(FINE, 1e-6).single_shooting()]
        self.deadline, self.best = time.process_time() + cap, np.inf

    def __call__(self, start: Any) -> float:
        from scipy.optimize import least_squares

        u, bounds = SPACE.to_solver(start), SPACE.solver_bounds(start)
        sizes = np.where(SPACE.log, 1.0, SPACE.solver_sizes(start))
        for (function, jacobian), tolerance in zip(self.stages, (1e-5, 1e-8), strict=True):

            def residuals(u: Any, function: Any = function) -> Any:
                if time.process_time() > self.deadline:
                    raise TimeoutError
                with suppress(RuntimeError):
                    found = function(u).full()[:, 0]
                    self.best = min(self.best, rmse(found @ found))
                    return found
                return np.full(RATES.size, 1e3)

            def slopes(u: Any, jacobian: Any = jacobian) -> Any:
                return jacobian(u).full()

            result = least_squares(
                residuals, u, slopes, bounds, x_scale=sizes, ftol=tolerance, max_nfev=200
            )
            u = result.x
            if rmse(2 * result.cost) > TARGET:
                break
        return rmse(2 * result.cost)


class Ipopt:
    """Multiple shooting on msid's twelve intervals and coarse grid, with L-BFGS for the Hessian."""

    def __init__(self, cap: float) -> None:
        months = Months(COARSE, 1e-6, adjoints=True)  # they make the gradient ten times cheaper
        cuts = np.arange(13) * (RATES.size - 1) // 12
        u, nodes = ca.MX.sym("u", SPACE.start.size), ca.MX.sym("s", months.step.size1_in(0), 11)
        starts = ca.horzcat(months.initial(u), nodes)
        runs = [months.run(starts[:, j], u, cuts[j], cuts[j + 1]) for j in range(12)]
        residuals = ca.vertcat(months.mean(starts[:, 0]) / RATES[0] - 1, *(run[0] for run in runs))
        gaps = ca.vec(ca.horzcat(*(run[1] for run in runs[:-1])) - nodes)
        program = {"x": ca.veccat(u, nodes), "f": ca.sumsqr(residuals), "g": gaps}
        options = {"hessian_approximation": "limited-memory", "max_cpu_time": cap, "tol": 1e-5}
        options |= {"print_level": 0, "sb": "yes"}
        settings = {"ipopt": options, "print_time": False, "calc_lam_p": False}
        self.solver = ca.nlpsol("fit", "ipopt", program, settings)
        self.whole, self.best = months.single_shooting()[0], np.inf

    def __call__(self, start: Any) -> float:
        nodes = PROBLEM.optimise(start, Settings(Effort.SEARCH, max_iterations=0)).state.nodes
        free = np.full(nodes.size, np.inf)
        lower, upper = SPACE.solver_bounds(start)
        first = np.r_[SPACE.to_solver(start), nodes.ravel()]
        found = self.solver(x0=first, lbx=np.r_[lower, -free], ubx=np.r_[upper, free], lbg=0, ubg=0)
        self.best = rmse(float(ca.sumsqr(self.whole(found["x"][: start.size]))))
        if not self.solver.stats()["success"]:
            raise TimeoutError
        return self.best


def main(tool: str, mode: str, cap: float) -> None:
    starts = list(draw(SPACE, SPACE.start, PROBLEM.starts, 0))
    msid.fit(PROBLEM, starts=1, max_iterations=1)  # load the compiled kernels
    if mode == "single":
        starts = [next(start for start in starts if with_msid(start) <= TARGET)]
    began = time.process_time()
    contender: Any = with_msid if tool == "msid" else {"scipy": Scipy, "ipopt": Ipopt}[tool](cap)
    ready, found, capped = time.process_time(), [], False
    try:
        for start in starts:
            found.append(contender(start))
            if found[-1] <= TARGET:
                break
    except TimeoutError:
        found, capped = [*found, contender.best], True
    solve = time.process_time() - ready
    report(setup=ready - began, solve=solve, optimum=min(found), starts=len(found), capped=capped)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]))
