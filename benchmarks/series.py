"""Time series tools: `python -m benchmarks.series [speed|memory|jumps|size|pound]`.

speed: times beside statsmodels and a dense Cholesky factor (the default).
memory: bias, coverage and power of `hurst`.
jumps: the three models of Mercurio's Table 15.1.
size: how often the Diebold-Mariano test rejects two equally good forecasts.
pound: the dollar/pound model out of sample.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

import msid
from msid.series import compare_forecasts, fractional_noise, hurst, varying_regression

BEFORE = [1, 0.006, 0.025]
JUMPS = {
    "large": [0.85, 0.0015, 0.04],
    "medium": [0.99, 0.004, 0.028],
    "small": [0.9995, 0.0055, 0.0255],
    "none": BEFORE,
}


def show(header: list[str], rows: Iterable[list[Any]]) -> None:
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def jumping(rng: np.random.Generator, after: list[float], n: int = 300) -> tuple[Any, Any, Any]:
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2)).cumsum(axis=0)])
    truth = np.where(np.arange(n)[:, None] < n // 2, BEFORE, after)
    return (X * truth).sum(axis=1) + 0.01 * rng.normal(size=n), X, truth


def seconds(work: Callable[[], Any]) -> float:
    """The better of two runs, so that imports and compilation do not count."""
    times = []
    for _ in range(2):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def speed() -> None:
    import statsmodels.api as sm
    from scipy.linalg import cholesky, toeplitz
    from statsmodels.regression.rolling import RollingOLS

    from msid.series.noise import autocovariance

    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    y, X, _ = jumping(rng, BEFORE, 10_000)  # no jump: the adaptive search never stops early
    level = rng.normal(size=2000).cumsum() + 2 * rng.normal(size=2000)
    model = msid.StateSpace(
        ["y"], state_variance=lambda t, p, z: p.q, output_variance=lambda t, p, z: p.h
    )

    def local_level() -> Any:
        problem = msid.Likelihood(model, msid.Data({"y": level}, step=1), {"q": 1, "h": 1})
        return msid.fit(problem).stderr

    def regression(method: str, **options: Any) -> Callable[[], Any]:
        return lambda: varying_regression(y, X, method, **options)

    cases: list[tuple[str, Callable[[], Any], str, Callable[[], Any] | None]] = [
        ("adaptive, 10,000 rows, 3 regressors, tuned", regression("adaptive"), "", None),
        ("kalman, the same, 4 variances", regression("kalman"), "", None),
        (
            "window of 100",
            regression("window", window=100),
            "RollingOLS",
            RollingOLS(y, X, 100).fit,
        ),
        ("recursive", regression("recursive"), "RecursiveLS", sm.RecursiveLS(y, X).fit),
        (
            "local level, 2,000 rows",
            local_level,
            "UnobservedComponents",
            lambda: sm.tsa.UnobservedComponents(level, "llevel", use_exact_diffuse=True).fit(
                disp=0
            ),
        ),
        (
            "fractional noise, 4,000 values",
            lambda: fractional_noise(4000, 0.7, 0),
            "Cholesky",
            lambda: y[:4000] @ cholesky(toeplitz(autocovariance(3999, 0.7))),
        ),
        ("fractional noise, 1,000,000 values", lambda: fractional_noise(10**6, 0.7, 0), "", None),
        ("hurst, 7,289 values, new", lambda: hurst(y[:7289], seed=rng.integers(10**9)), "", None),
    ]

    def row(name: str, ours: Any, peer: str, theirs: Any) -> list[Any]:
        taken = seconds(ours)
        return [name, f"{taken:.3g}", peer, f"{seconds(theirs) / taken:.3g}" if theirs else ""]

    show(["Task", "Seconds", "Peer", "Peer's time / ours"], (row(*case) for case in cases))


def memory(draws: int = 1000) -> None:
    def row(n: int, exponent: float) -> list[Any]:
        found = [hurst(fractional_noise(n, exponent, seed)) for seed in range(draws)]
        slopes, estimates = np.array([(one.classical, one.estimate) for one in found]).T
        covered = np.mean([one.interval[0] <= exponent <= one.interval[1] for one in found])
        rejected = np.mean([one.pvalue < 0.05 for one in found])
        ends = "{:.3f} to {:.3f}".format(*np.quantile(slopes, [0.025, 0.975]))
        figures = [slopes.mean(), ends, estimates.mean(), estimates.std(), covered, rejected]
        return [n, str(exponent), *figures]

    header = ["n", "H", "Slope", "Its 95 % range", "Estimate", "Its sd", "Covered", "Rejected"]
    show(header, (row(n, h) for n in (250, 1000, 7289) for h in (0.3, 0.5, 0.7)))


def jumps(draws: int = 100) -> None:
    methods: dict[str, dict[str, Any]] = {
        "adaptive": {"method": "adaptive"},
        "adaptive, lam=2, mu=4": {"method": "adaptive", "lam": 2, "mu": 4},
        "window": {"method": "window"},
        "kalman": {"method": "kalman"},
        "recursive": {"method": "recursive"},
    }

    def rows(name: str, after: list[float]) -> Iterable[list[Any]]:
        samples = [jumping(np.random.default_rng(seed), after) for seed in range(draws)]
        for label, options in methods.items():
            errors, misses, delays = [], [], []
            for y, X, truth in samples:
                found = varying_regression(y, X, **options)
                errors.append([found.errors[30:].abs().mean(), found.errors[200:].abs().mean()])
                misses.append(np.abs(found.filtered - truth).iloc[200:, 1:].mean(axis=None))
                if found.intervals is not None and found.method == "adaptive":
                    cut = np.flatnonzero(found.intervals["start"][150:] >= 120)
                    delays.append(cut[0] + 1 if cut.size else np.inf)
            seen = np.array(delays)[np.isfinite(delays)]
            detection = [f"{seen.size} of {draws}", f"{np.median(seen):g}"] if delays else ["", ""]
            yield [name, label, *(100 * np.mean(errors, axis=0)), 1e3 * np.mean(misses), *detection]

    header = ["Jump", "Method", "Error", "Error late", "Slopes late", "Cut", "Delay"]
    show(header, (row for name, after in JUMPS.items() for row in rows(name, after)))


def size(draws: int = 2000) -> None:
    from msid.series.accuracy import _tests

    def row(n: int, horizon: int) -> list[Any]:
        rng, rejected = np.random.default_rng(0), []
        for _ in range(draws):
            a, b = (
                np.convolve(e, np.ones(horizon), "valid")
                for e in rng.normal(size=(2, n + horizon - 1))
            )
            part = pd.DataFrame({"observed": 0.0, "model": a, "benchmark": b, "origin": range(n)})
            rejected.append(_tests(part, horizon)["dm_pvalue"] < 0.05)
        return [n, horizon, np.mean(rejected)]

    show(["Origins", "Horizon", "Rejected at 5 %"], (row(n, h) for n in (50, 200) for h in (1, 12)))


def pound() -> None:
    from msid.problems import dollar_pound

    rows, optima = [], []
    for name, variant in (("cubic", dollar_pound.problem), ("linear", dollar_pound.linear)):
        fitted = msid.fit(variant(), workers=1)
        print(f"{name}: relative RMSE {fitted.record.metrics['relative_rmse']:.4f} in sample\n")
        options: dict[str, Any] = {"origin": "2005-07", "workers": 1}
        options |= {"start": fitted.params.to_dict(), "starts": 1}  # they end at the origin
        whole = variant(dollar_pound.FILE)
        for rank, line in fitted.record.optima.head(8 if name == "cubic" else 0).iterrows():
            start = {"start": line[fitted.params.index].astype(float).to_dict()}
            found = compare_forecasts(whole, inputs="known", horizons="all", **options | start)
            inside = f"{np.sqrt(line['cost'] / len(fitted.residuals)):.4f}"
            optima.append([rank, inside, found.table["relative_rmse"].iloc[0]])
        for inputs in ("known", "held"):
            for scheme in ({"horizons": "all"}, {"horizons": [1, 12, 36], "refit": 12}):
                found = compare_forecasts(whole, inputs=inputs, **options, **scheme)
                print(*found.warnings, end="\n" * len(found.warnings))
                keys = ["relative_rmse", "benchmark_relative_rmse", "mape", "theil_u", "dm_pvalue"]
                for (_, horizon), line in found.table.iterrows():
                    rows.append([name, inputs, horizon, int(line["n"]), *line[keys]])
    header = ["Drift", "Rates", "Horizon", "n", "Relative RMSE", "Random walk", "MAPE %", "U", "p"]
    show(header, rows)
    show(["Optimum of the cubic drift", "Relative RMSE in sample", "Run on"], optima)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (speed, memory, jumps, size, pound)}
    for word in sys.argv[1:] or ["speed"]:
        studies[word]() if word in studies else sys.exit(__doc__)
