"""De Jong's study of the target zone: its Monte Carlo experiment, its EMS tables, and timings.

python -m benchmarks.target_zone                    the time of one fit by each estimator
python -m benchmarks.target_zone study [PART ...]   the Monte Carlo study; see PARTS
python -m benchmarks.target_zone ems FILE ...       daily rates, with columns such as frf_per_dem
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy import stats

import msid
from msid.problems import target_zone

TRUTH = {"mu": 0.0, "sigma2": 4.0, "alpha": 0.1}
BAND = (-2.25, 2.25)
WEEKS = np.arange(1000) / 52
ESTIMATORS = {
    "likelihood": lambda rates, seed: target_zone.problem(rates, band=BAND),
    "approximate": lambda rates, seed: target_zone.approximate(rates, band=BAND),
    "five": lambda rates, seed: target_zone.moments(rates, band=BAND, seed=seed),
    "eight": lambda rates, seed: target_zone.moments(rates, band=BAND, seed=seed, levels=True),
}
PARTS = {"likelihood": 400, "null": 400, "five": 100, "eight": 100, "approximate": 100}
"""The replications of each."""


def show(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print(
        "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines),
        end="\n\n",
        flush=True,
    )


def rates(seed, **changes):
    return msid.simulate(target_zone.model(BAND), TRUTH | changes, WEEKS, seed=seed)


def timings():
    rows = []
    for name, make in ESTIMATORS.items():
        seconds = []
        for seed in range(6 if name in ("likelihood", "approximate") else 4):
            table, began = rates(seed), time.process_time()
            _ = msid.fit(make(table, seed), workers=1).stderr
            seconds.append(time.process_time() - began)
        rows.append([name, f"{np.median(seconds[1:]):.2f}", f"{max(seconds[1:]):.2f}"])
    show(["Target zone, 1,000 rows", "Median seconds", "Longest"], rows)


def rejections(name, pvalues):
    shares = [f"{np.mean(np.array(pvalues) < level):.1%}" for level in (0.1, 0.05, 0.01)]
    show(["Test", "Replications", "Rejects at 10 %", "5 %", "1 %"], [[name, len(pvalues), *shares]])


def estimator(name, count):
    """An interval covers if it holds the truth; an estimate on a bound has none, and misses."""
    estimates, errors, tests, failed = [], [], {}, 0
    for seed in range(count):
        fit = msid.fit(ESTIMATORS[name](rates(seed), seed), workers=1)
        failed += not fit.converged
        estimates.append(fit.params)
        errors.append(fit.robust_stderr(lags=0)[list(TRUTH)])
        if fit.loglik is None:
            tests.setdefault("over-identification", []).append(fit.figures["J p-value"])
        elif name == "likelihood" and fit.converged:
            tests.setdefault("alpha = 0, false", []).append(fit.boundary_test("alpha").pvalue)
            for label, terms in (("M-norm", target_zone.m_norm), ("M-arch", target_zone.m_arch)):
                tests.setdefault(label, []).append(fit.moment_test(terms, seed=seed).pvalue)
    rows = []
    for key, truth in TRUTH.items():
        found, error = (np.array([one[key] for one in table]) for table in (estimates, errors))
        spread, above = found.std(ddof=1), int(np.sum(found > truth))
        cells = [found.mean(), spread / count**0.5, np.median(found), spread]
        rows.append(
            [
                f"{key} = {truth:g}",
                *(f"{cell:.4g}" for cell in cells),
                f"{np.median(error[np.isfinite(error)]):.3g}",
                f"{above / count:.0%} (p = {stats.binomtest(above, count).pvalue:.2g})",
                f"{np.mean(np.abs(found - truth) <= 1.96 * error):.1%}",
                f"{np.sum(np.isinf(error))} / {np.sum(np.isnan(error))}",
            ]
        )
        if key != "mu" and found.min() > 0:
            logs = np.log(found / truth)
            cells = [logs.mean(), logs.std(ddof=1) / count**0.5, np.median(logs), logs.std(ddof=1)]
            rows.append([f"log({key} / {truth:g})", *(f"{cell:.3g}" for cell in cells), *[""] * 4])
    print(f"{name}: {count} replications, {failed} not converged\n")
    header = ["Truth", "Mean", "Its error", "Median", "Spread", "Median stderr", "Above the truth"]
    show([*header, "95 % coverage", "Unidentified / on a bound"], rows)
    for label, pvalues in tests.items():
        rejections(label, pvalues)


def null(count):
    fits = (
        msid.fit(target_zone.problem(rates(seed, alpha=0.0), band=BAND), workers=1)
        for seed in range(count)
    )
    tests = [fit.boundary_test("alpha") for fit in fits if fit.converged]
    rejections("alpha = 0, true", [test.pvalue for test in tests])
    print(f"The statistic is 0 in {sum(test.statistic == 0 for test in tests)} of them.\n")


def ems(files):
    """Wednesdays of the paper's sample; the lira until its realignment of 8 January 1990."""
    columns = {}
    for file in files:
        table = msid.read_table(file).set_index("date")
        for name in table.columns.intersection(
            [f"{c}_per_dem" for c in ("bef", "nlg", "dkk", "frf", "itl")]
        ):
            weekly = table.loc["1987-01-14" : "1990-01-05" if "itl" in name else "1990-10-03", name]
            weekly = weekly[weekly.index.strftime("%w") == "3"].dropna()
            columns[name] = max(weekly, columns.get(name, weekly), key=len)
    for make in (target_zone.problem, target_zone.moments):
        rows = []
        for name, weekly in sorted(columns.items()):
            fit = msid.fit(make(pd.DataFrame(weekly)), workers=1)
            errors, exhibits = fit.robust_stderr(lags=0), fit.exhibits
            tests = exhibits["Tests"]["statistic"].to_dict() if fit.converged else {}
            first = tests.get("alpha = 0") if fit.loglik is not None else fit.figures["J"]
            figures = [first, tests.get("M-norm"), tests.get("M-arch")]
            rows.append(
                [
                    f"{name[:3].upper()}, {len(fit.observed)} weeks from {weekly.index[0]:%Y-%m}",
                    *(f"{value:.4g} ({errors[key]:.3g})" for key, value in fit.params.items()),
                    *("" if figure is None else f"{figure:.2f}" for figure in figures),
                    exhibits["Band"].partition(" quotes")[0] if fit.converged else "not converged",
                ]
            )
        statistic = "LR" if make is target_zone.problem else "J"
        show(["Currency", *TRUTH, statistic, "M-norm", "M-arch", "Quotes"], rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", nargs="?", choices=["timings", "study", "ems"], default="timings")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--replications", type=int)
    given = parser.parse_args()
    if given.what == "timings":
        timings()
    elif given.what == "ems":
        ems(given.names)
    else:
        if unknown := set(given.names) - PARTS.keys():
            parser.error(f"the parts are {', '.join(PARTS)}, not {', '.join(unknown)}")
        for part in given.names or PARTS:
            count = given.replications or PARTS[part]
            null(count) if part == "null" else estimator(part, count)


if __name__ == "__main__":
    main()
