"""pyPESTO with AMICI and Fides, for `contest_odes`.

Models are compiled into the peers' environment at first use, and their compile time is kept there.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import amici
import numpy as np
import pypesto
from amici.sim.sundials import ExpData, ParameterScaling
from pypesto.optimize import FidesOptimizer, minimize

from benchmarks.suites import Case

MODELS = Path(sys.prefix) / "models"
LOGARITHMIC = {"pinene"}
"""Where Fides needs pyPESTO's usual log10 scale. A start of 0 then becomes 1e-4."""


def _compile(case: Case, name: str) -> None:
    import sympy
    from amici.importers.antimony import antimony2amici

    began = time.perf_counter()
    y, p = sympy.symbols(f"s:{case.values.shape[1]}"), sympy.symbols(f"k:{case.start.size}")
    lines = [f"{parameter} = 1" for parameter in p]
    for state, first, rate in zip(y, case.initial(p), case.rhs(y, p), strict=True):
        lines += [f"species {state} = {first}", f"{state}' = {rate}".replace("**", "^")]
    text = "\n".join([f"model {name}_model", *lines, "end"])
    antimony2amici(
        text, model_name=f"{name}_model", output_dir=MODELS / name, compute_conservation_laws=False
    )
    (MODELS / name / "seconds").write_text(str(time.perf_counter() - began))


def solver(case: Case, name: str, most_iterations: int) -> Callable[[Any], float]:
    if not (MODELS / name / "seconds").exists():
        _compile(case, name)
    model = amici.import_model_module(f"{name}_model", MODELS / name).get_model()
    assert list(model.get_free_parameter_ids()) == [f"k{i}" for i in range(case.start.size)]
    model.set_timepoints(case.times)
    if name in LOGARITHMIC:
        model.set_parameter_scale(ParameterScaling.log10)
    integrator = model.create_solver()
    integrator.set_relative_tolerance(1e-8)
    integrator.set_absolute_tolerance(1e-10)
    integrator.set_max_steps(100_000)
    values = np.full((case.times.size, model.ny), np.nan)
    for state, column in enumerate(case.values.T):
        values[:, model.get_observable_ids().index(f"ys{state}")] = column
    data = ExpData(model)
    data.set_measurements(values.ravel())
    data.set_noise_scales(np.ones(values.size))
    objective = pypesto.AmiciObjective(model, integrator, [data], guess_steadystate=False)
    constant = np.sum(~np.isnan(values)) * np.log(2 * np.pi)
    options = {"maxiter": most_iterations, "fatol": 1e-10, "frtol": 1e-10}

    def solve(start: Any) -> float:
        lower, upper = case.lower, np.full(start.size, np.inf)
        first = np.maximum(start, lower + 1e-8)  # Fides keeps strictly within the bounds
        if name in LOGARITHMIC:
            lower, first = -upper, np.log10(np.maximum(start, 1e-4))
        problem = pypesto.Problem(objective, lower, upper, x_guesses=[first])
        optimizer = FidesOptimizer(options=options, verbose=50)
        result = minimize(problem, optimizer, n_starts=1, progress_bar=False)
        return 2 * float(result.optimize_result.fval[0]) - constant

    return solve
