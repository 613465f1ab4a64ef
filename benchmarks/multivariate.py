"""Likelihood in two and three dimensions, with the default options.

    python -m benchmarks.multivariate                    the time of whole fits
    python -m benchmarks.multivariate fits [WORD ...]    fits against exact maximum likelihood
    python -m benchmarks.multivariate densities [WORD ...]    log densities against closed forms

Words choose among the models by parts of their names.
"""

import sys
import time
from typing import Any

import numpy as np
import pandas as pd

import msid
from benchmarks.multivariate_laws import LAWS, Law
from msid.problems import dollar_pound_rates, double_well, sentiment

COSTLY = ("sinh", "box", "reflected", "Heston")
"""Models whose grids are large or whose closed form is slow; they are fitted only when named."""


def problem_of(law: Law, rows: int, seed: int = 0) -> tuple[msid.Likelihood, np.ndarray]:
    """Simulated data, and start values far from the truth."""
    unknowns: dict[str, Any] = {}
    for name, value in law.truth.items():
        if name.startswith("rho"):
            unknowns[name] = msid.Parameter(0.0, -0.999, 0.999)
        elif name.startswith(("sigma", "vol", "kappa", "mu")):
            unknowns[name] = msid.Parameter(2 * value, lower=0, scale="log")
        else:
            unknowns[name] = value / 2
    x = law.series(rows, seed)
    data = msid.Data(pd.DataFrame(x, columns=list(law.model.states)), step=law.step)
    return msid.Likelihood(law.model, data, unknowns), x


def against_exact(law: Law, x: np.ndarray, fit: msid.Fit) -> tuple[float, float, float]:
    """The largest differences from exact maximum likelihood: in the log-likelihood, in the
    estimates (in standard errors) and in the standard errors (relative). Newton's method finds the
    exact optimum, with differences along the axes of the fit's covariance."""
    values, root = fit.params.to_numpy(), np.linalg.cholesky(fit.cov.to_numpy())
    steps = 0.003 * np.eye(len(values))

    def total(u: np.ndarray) -> float:
        return float(law.reference(values + root @ u, x[:-1], x[1:]).sum())

    def gradient(u: np.ndarray) -> np.ndarray:
        return np.array([total(u + step) - total(u - step) for step in steps]) / 0.006

    u = np.zeros(len(values))
    for _ in range(2):
        information = np.array([gradient(u - step) - gradient(u + step) for step in steps]) / 0.006
        u = u + np.linalg.solve(information, gradient(u))
    errors = np.sqrt(np.diag(root @ np.linalg.inv(information) @ root.T))
    shift, ratio = np.abs(root @ u) / errors, np.abs(fit.stderr.to_numpy() / errors - 1)
    return abs(fit.loglik - total(u)), float(shift.max()), float(ratio.max())


def fits(names: list[str]) -> None:
    print("| Model | Rows | Log-likelihood | Estimates, in standard errors | Standard errors |")
    print("|---|---|---|---|---|")
    for name in names:
        law = LAWS[name]()
        problem, x = problem_of(law, 500)
        fit = msid.fit(problem)
        if not fit.converged or fit.stderr.isna().any():
            print(f"| {name} | {len(x)} | {fit.status} | | |", flush=True)
            continue
        loglik, shift, ratio = against_exact(law, x, fit)
        print(f"| {name} | {len(x)} | {loglik:.4f} | {shift:.4f} | {ratio:.2%} |", flush=True)


def densities(names: list[str]) -> None:
    print("| Model | Transitions | Mean error | Largest error | Largest grid |")
    print("|---|---|---|---|---|")
    for name in names:
        law = LAWS[name]()
        x = law.series(101)
        engine = law.engine(x[:-1], x[1:])
        errors = engine.log_density(law.values) - law.reference(law.values, x[:-1], x[1:])
        nodes = engine.describe(law.values).split(" nodes")[0].split()[-1].strip("(")
        cells = f"{errors.mean():.0e} | {np.abs(errors).max():.0e} | {nodes}"
        print(f"| {name} | {len(errors)} | {cells} |", flush=True)


def timing() -> None:
    cases = {
        "double well": (double_well.problem(), 60),
        "dollar/pound and differential": (dollar_pound_rates.problem(), 60),
        "Heston, daily": (problem_of(LAWS["Heston, daily"](), 500)[0], 60),
        "3 Ornstein-Uhlenbeck": (problem_of(LAWS["3 Ornstein-Uhlenbeck"](), 200)[0], 300),
        "sentiment": (sentiment.problem(), 300),
    }
    msid.fit(problem_of(LAWS["Brownian, rho 0.95"](), 20)[0]).summary()  # compiles the kernels
    print("| Fit with standard errors | Parameters | Seconds | CPU seconds | Aim, seconds |")
    print("|---|---|---|---|---|")
    for name, (problem, aim) in cases.items():
        wall, processor = time.perf_counter(), time.process_time()
        count = len(msid.fit(problem).stderr)
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
        print(f"| {name} | {count} | {wall:.1f} | {processor:.1f} | {aim} |", flush=True)


def main(study: str = "timing", *words: str) -> None:
    names = [name for name in LAWS if not words or any(word in name for word in words)]
    if study == "fits":
        fits([name for name in names if words or not any(word in name for word in COSTLY)])
    elif study == "densities":
        densities(names)
    elif study == "timing":
        timing()
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
