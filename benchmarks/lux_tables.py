"""The Monte Carlo tables 1 to 3 of Lux, "Inference for systems of stochastic differential equations
from discretely sampled data", rerun beside the paper's results for its scheme of McKee et al.

    python -m benchmarks.lux_tables [TABLE ...] [--replications N] [--rows T]

Cells are the mean and, in brackets, the root mean squared error. The paper's figures are for 200
rows and 200 replications; its errors are computed here from its means and standard deviations.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import msid
from msid.estimators.problem import Effort, Settings
from msid.problems import double_well

REPLICATIONS = {1: 30, 2: 12, 3: 12}
PAIRS = {2: {"rho": (0, 1)}, 3: {"rho12": (0, 1), "rho23": (1, 2), "rho13": (0, 2)}}

# A case a line: what varies, then the paper's means, then its standard deviations.
PAPER = {
    1: """
    -0.95 | .205 .103 -.961 | .012 .006 .022
    -0.9 | .201 .100 -.895 | .010 .005 .017
    -0.5 | .200 .100 -.489 | .010 .005 .049
    0 | .200 .101 .005 | .010 .005 .069
    0.5 | .200 .101 .496 | .010 .004 .054
    0.9 | .201 .101 .895 | .011 .005 .018
    0.95 | .205 .103 .960 | .011 .006 .023""",
    2: """
    0 0 -0.9 | 1.752 -3.311 .618 -2.126 -.116 1.030 .518 -.935
        | .912 .880 1.968 1.005 .431 .062 .035 .043
    0 0 -0.5 | 1.615 -3.235 .099 -1.769 -.035 1.017 .511 -.474
        | .787 .906 1.090 .598 .265 .055 .030 .053
    0 0 0 | 1.534 -3.207 .148 -1.734 -.002 1.019 .513 .004
        | .895 1.031 1.081 .563 .215 .056 .027 .074
    0 0 0.5 | 1.618 -3.305 .172 -1.695 .016 1.018 .512 .478
        | .791 .905 1.078 .557 .223 .055 .024 .058
    0 0 0.9 | 1.699 -3.444 -.179 -1.960 .056 1.033 .518 .931
        | .955 .946 1.908 .944 .365 .061 .033 .042
    10 0 -0.9 | 1.601 -3.285 11.253 -1.745 .015 1.026 .508 -.928
        | .890 .699 1.713 .739 .212 .072 .039 .065
    10 0 -0.5 | 1.574 -3.123 10.527 -1.723 .015 1.024 .510 -.479
        | .776 .652 1.493 .602 .193 .062 .032 .057
    10 0 0 | 1.572 -3.154 10.618 -1.749 .026 1.022 .513 -.010
        | .765 .629 1.670 .693 .195 .060 .029 .080
    10 0 0.5 | 1.553 -3.131 10.521 -1.710 .023 1.018 .512 .462
        | .728 .555 1.908 .752 .216 .055 .026 .068
    10 0 0.9 | 1.904 -3.486 10.953 -2.162 .103 1.023 .517 .945
        | .845 .624 2.655 1.179 .327 .063 .037 .049
    -10 10 -0.9 | 2.374 -3.289 -9.944 -2.018 10.576 .949 .503 -.825
        | .880 1.010 .589 .470 .495 .068 .055 .141
    -10 10 -0.5 | 1.986 -3.245 -9.823 -1.695 10.279 .971 .504 -.437
        | .927 1.094 .647 .350 .477 .062 .058 .154
    -10 10 0 | 1.766 -3.332 -9.833 -1.469 10.214 .980 .495 .011
        | .920 1.211 .508 .327 .355 .062 .057 .122
    -10 10 0.5 | 1.416 -3.272 -9.787 -1.279 10.312 .980 .482 .482
        | .971 1.368 .528 .360 .357 .066 .058 .144
    -10 10 0.9 | .535 -2.449 -9.696 -1.114 10.665 .946 .460 .932
        | 1.056 1.322 .622 .392 .402 .062 .060 .085""",
    3: """
    0 -0.5 -0.5 | .200 .100 .228 .003 -.446 -.445 | .011 .005 .110 .073 .077 .071
    0.5 0 -0.5 | .200 .100 .229 .484 .003 -.439 | .011 .005 .109 .050 .061 .077
    0.9 -0.9 -0.9 | .197 .099 .207 .893 -.856 -.855 | .010 .005 .018 .016 .066 .066
    0.25 0.5 -0.5 | .198 .099 .219 .240 .440 -.437 | .011 .005 .029 .061 .062 .075
    0.95 0 0 | .195 .097 .223 .954 -.010 -.010 | .010 .005 .046 .020 .056 .056""",
}
VARIED = {1: ["rho"], 2: ["c1", "d1", "rho"], 3: list(PAIRS[3])}
SIGMAS = {"sigma1": 0.2, "sigma2": 0.1, "sigma3": 0.2}


@dataclass
class Case:
    label: str
    truth: dict[str, float]
    means: np.ndarray
    deviations: np.ndarray


def cases(table: int) -> Iterator[Case]:
    base = {1: dict(list(SIGMAS.items())[:2]), 2: double_well.TRUTH, 3: SIGMAS}[table]
    for line in PAPER[table].replace("\n        |", " |").strip().splitlines():
        varied, means, deviations = (np.array(part.split(), float) for part in line.split("|"))
        truth = base | dict(zip(VARIED[table], varied.tolist(), strict=True))
        yield Case(", ".join(f"{value:g}" for value in varied), truth, means, deviations)


def correlation(p: Any, d: int) -> list[list[Any]]:
    matrix = np.eye(d).tolist()
    for name, (i, j) in PAIRS[d].items():
        matrix[i][j] = matrix[j][i] = p[name]
    return matrix


def estimate(problem: msid.Likelihood) -> np.ndarray:
    """The solver's runs of `msid.fit`, without its check on a finer grid; NaN if they fail."""
    optimum = problem.optimise(problem.space.start, Settings(Effort.REFIT))
    return optimum.values if optimum.converged else np.full(optimum.values.size, np.nan)


def brownian(case: Case, rows: int, count: int, seed: int) -> dict[str, np.ndarray]:
    sigmas = [name for name in case.truth if name in SIGMAS]
    d, states = len(sigmas), ["x", "y", "z"][: len(sigmas)]
    model = msid.SDE(
        dict.fromkeys(states, (None, None)),
        drift=lambda t, x, p, z: 0,
        diffusion=lambda t, x, p, z: [p[name] for name in sigmas],
        correlation=lambda p: correlation(p, d),
    )
    unknowns = dict.fromkeys(sigmas, msid.Parameter(0.5, lower=0, scale="log"))
    unknowns |= dict.fromkeys(PAIRS[d], msid.Parameter(0.0, -0.9999, 0.9999))
    root = np.linalg.cholesky(correlation(case.truth, d)).T * [case.truth[s] for s in sigmas]
    ours, exact = [], []
    for moves in np.random.default_rng(seed).standard_normal((count, rows, d)) @ root:
        table = pd.DataFrame(np.cumsum([np.zeros(d), *moves], axis=0), columns=states)
        ours.append(estimate(msid.Likelihood(model, msid.Data(table, step=1), unknowns)))
        covariance = moves.T @ moves / rows
        s = np.sqrt(np.diag(covariance))
        exact.append([*s, *(covariance[i, j] / (s[i] * s[j]) for i, j in PAIRS[d].values())])
    return {"msid": np.array(ours), "exact": np.array(exact)}


def wells(case: Case, rows: int, count: int, seed: int) -> dict[str, np.ndarray]:
    times = double_well.STEP * np.arange(rows + 1)
    paths = msid.simulate(
        double_well.MODEL, case.truth, times, start=[0.0, 0.0], paths=count, seed=seed
    )
    tables = (path.reset_index(drop=True) for _, path in paths.groupby(level=0))
    return {"msid": np.array([estimate(double_well.problem(table)) for table in tables])}


def report(table: int, rows: int, count: int) -> None:
    failed, largest = 0, 0.0
    print(f"\nTable {table}: {rows} transitions, {count} replications\n")
    for seed, case in enumerate(cases(table), 100 * table):
        if seed == 100 * table:
            print(f"| {', '.join(VARIED[table])} | | {' | '.join(case.truth)} |")
            print("|---" * (2 + len(case.truth)) + "|")
        found = (wells if table == 2 else brownian)(case, rows, count, seed)
        truth, ours = np.array(list(case.truth.values())), found["msid"]
        failed += int(np.isnan(ours[:, 0]).sum())
        if "exact" in found:
            gaps = np.abs(ours - found["exact"]) / found["exact"].std(axis=0)
            largest = max(largest, float(np.nanmax(gaps)))
        lines = {
            "paper": (case.means, case.deviations),
            "msid": (np.nanmean(ours, axis=0), np.nanstd(ours, axis=0)),
        }
        for name, (means, deviations) in lines.items():
            errors = np.hypot(means - truth, deviations)
            cells = [f"{m:.3f} ({e:.3f})" for m, e in zip(means, errors, strict=True)]
            label = case.label if name == "paper" else ""
            print(f"| {label} | {name} | {' | '.join(cells)} |", flush=True)
    print(f"\n{failed} fits did not converge.")
    if table != 2:
        print(f"No estimate is more than {largest:.0e} standard errors from the exact estimator's.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n\n")[0])
    parser.add_argument("tables", nargs="*", type=int, default=[1, 2, 3])
    parser.add_argument("--replications", type=int)
    parser.add_argument("--rows", type=int, default=200)
    options = parser.parse_args()
    if not set(options.tables) <= set(PAPER):
        parser.error("the tables are 1, 2 and 3")
    for table in options.tables:
        report(table, options.rows, options.replications or REPLICATIONS[table])


if __name__ == "__main__":
    main()
