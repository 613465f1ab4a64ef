"""The likelihood of one state beside pymle's Markov-chain density, and its time by rows.

    python -m benchmarks.likelihood [--peer PYTHON] [--daily FILE] [peer|rows|accuracy ...]

PYTHON has `pymle-diffusion` installed; by default it is the one in .venv-peers/. FILE is a table of
daily rates in a column `rate`, which replaces the 14,802 simulated ones. The reference is the exact
density for the square-root process, and for sigma r^gamma our finer grids without the expansion.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import special, stats

import msid
from benchmarks.support import heading, row, seconds
from msid.kolmogorov import scalar

HERE = Path(__file__).parent
START = {"kappa": 1.0, "mu": 5.0, "sigma": 1.0}
MODELS = {
    "CIR": (lambda t, x, p, z: p.sigma * np.sqrt(x.r), START),
    "sigma r^gamma": (lambda t, x, p, z: p.sigma * x.r**p.gamma, START | {"gamma": 0.5}),
}


def problem(name: str, rates: np.ndarray, step: float, **options: bool) -> msid.Likelihood:
    volatility, start = MODELS[name]
    model = msid.SDE({"r": (0, None)}, lambda t, x, p, z: p.kappa * (p.mu - x.r), volatility)
    return msid.Likelihood(model, msid.Data({"r": rates}, step=step), start, **options)


def cir_law(x0, step, kappa, mu, sigma):
    scale = sigma**2 * -np.expm1(-kappa * step) / (4 * kappa)
    return 4 * kappa * mu / sigma**2, x0 * np.exp(-kappa * step) / scale, scale


def cir_path(rows: int, step: float, values=(0.2, 5.0, 0.45)) -> np.ndarray:
    rng, rates = np.random.default_rng(0), [values[1]]
    for _ in range(rows - 1):
        degrees, shift, scale = cir_law(rates[-1], step, *values)
        rates.append(scale * rng.noncentral_chisquare(degrees, shift))
    return np.array(rates)


def cir_log_density(x0, x1, step, values) -> np.ndarray:
    degrees, shift, scale = cir_law(x0, step, *values)
    u, v, order = np.sqrt(shift), np.sqrt(x1 / scale), degrees / 2 - 1
    bessel = np.log(special.ive(order, u * v) / (2 * scale))
    return bessel - (u - v) ** 2 / 2 + order * np.log(v / u)


def reference(name: str, rates: np.ndarray, step: float, values: list[float]) -> float:
    if name == "CIR":
        return float(cir_log_density(rates[:-1], rates[1:], step, values).sum())
    grids = problem(name, rates, step, expansion=False)
    return -grids._terms.using(grids._law.at_level(1)).cost(np.array(values)) / 2


def beside_peer(python: str, daily: np.ndarray) -> None:
    monthly = msid.read_table(HERE.parent / "problems/data/fred_monthly.csv").gs10.dropna()
    heading(
        "Model", "Rows", "Engine", "Set-up, s", "Fit, s", "Peer's fit / ours",
        "The same, with set-up", "Error of log L", "Log L below ours",
    )  # fmt: skip
    for name, (_, start) in MODELS.items():
        for rates, step in ((monthly.to_numpy()[-300:], 1 / 12), (daily, 1 / 252)):
            scalar._RECENT.clear()
            began = time.process_time()
            fit = msid.fit(problem(name, rates, step))
            first = time.process_time() - began
            ours = seconds(lambda fit=fit: msid.fit(fit.problem), 2)
            best = reference(name, rates, step, fit.params.tolist())
            labels = name, f"{len(rates):,}"
            row([*labels, "msid", first - ours, ours, "", "", abs(fit.loglik - best), ""])
            for states in (100, 300):
                task = {
                    "rates": rates.tolist(),
                    "step": step,
                    "start": [*start.values()],
                    "states": states,
                }
                command = [python, str(HERE / "likelihood_peer.py")]
                done = subprocess.run(
                    command, input=json.dumps(task), capture_output=True, text=True, check=True
                )
                peer = json.loads(done.stdout.splitlines()[-1])
                true, taken = reference(name, rates, step, peer["params"]), peer["seconds"]
                errors = abs(peer["loglik"] - true), best - true
                row(
                    [
                        *labels,
                        f"pymle, {states} states",
                        "",
                        taken,
                        taken / ours,
                        taken / first,
                        *errors,
                    ]
                )


def by_rows() -> None:
    heading(
        "Rows", "Fit, s", "One gradient, ms", "A row, microseconds", "On grids alone, microseconds"
    )
    rates = cir_path(150_000, 1 / 252)
    for rows in (1_500, 15_000, 150_000):
        quick = problem("CIR", rates[:rows], 1 / 252)
        fit = msid.fit(quick)
        values, cost = fit.optimum.values, []
        slow = problem("CIR", rates[: rows // 10], 1 / 252, expansion=False)
        for terms in (quick._terms.frozen(values), slow._terms.frozen(values)):
            shifts = iter(1 + 1e-6 * np.arange(1, 4))  # each call is at new values
            cost.append(
                seconds(lambda t=terms, s=shifts, v=values: t(v * next(s), True), 3) / len(terms)
            )
        taken = seconds(lambda quick=quick: msid.fit(quick), 1)
        row([f"{rows:,}", taken, 1e3 * rows * cost[0], 1e6 * cost[0], 1e6 * cost[1]])


def accuracy() -> None:
    """Square-root processes of 500 rows, from short steps far from zero to long ones near it."""
    heading(
        "2 kappa mu / sigma^2", "kappa dt", "On grids", "Error of log L", "Its estimate",
        "Estimates, in errors", "Errors, relative", "Log density to 6 sd",
    )  # fmt: skip
    for feller, step in ((10, 0.02), (10, 1.0), (1.2, 0.1), (0.5, 0.1), (0.2, 0.5)):
        truth = np.array([1.0, 5.0, (10 / feller) ** 0.5])
        rates = cir_path(500, step, truth)
        fit = msid.fit(problem("CIR", rates, step))
        found, steps = fit.params.to_numpy(), np.diag(fit.stderr.to_numpy()) / 50

        def exact(values, rates=rates, step=step):
            return reference("CIR", rates, step, values)

        def gradient(values, steps=steps, exact=exact):
            return np.array([exact(values + h) - exact(values - h) for h in steps]) * 25

        covariance = np.linalg.inv(
            [(gradient(found - h) - gradient(found + h)) * 25 for h in steps]
        )
        degrees, shift, scale = cir_law(5.0, step, *truth)
        ends = stats.ncx2.ppf(stats.norm.cdf(np.linspace(-6, 6, 25)), degrees, shift, scale=scale)
        tails = problem("CIR", np.column_stack([0 * ends + 5, ends]).ravel(), step)
        ours = tails.log_densities(dict(zip(START, truth, strict=True))).to_numpy()[::2]
        terms = fit.problem._terms.frozen(found)
        row([
            feller, step, terms.parts[0].law._choice.gridded.size, abs(fit.loglik - exact(found)),
            fit.optimum.state.error, np.abs(covariance @ gradient(found)).max(),
            np.abs(np.diag(covariance) ** -0.5 - 1).max(),
            np.abs(ours - cir_log_density(5.0, ends, step, truth)).max(),
        ])  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["peer", "rows"])
    parser.add_argument("--peer", default=str(HERE.parent / ".venv-peers/bin/python"))
    parser.add_argument("--daily")
    given = parser.parse_args()
    np.seterr(all="ignore")
    msid.fit(problem("CIR", cir_path(50, 1.0), 1.0))  # loads or compiles the kernels
    if "peer" in given.parts:
        if not Path(given.peer).exists():
            sys.exit(f"There is no {given.peer}. Pass --peer, a Python with pymle-diffusion.")
        daily = (
            msid.read_table(given.daily).rate.dropna() if given.daily else cir_path(14_802, 1 / 252)
        )
        beside_peer(given.peer, np.asarray(daily))
    if "rows" in given.parts:
        by_rows()
    if "accuracy" in given.parts:
        accuracy()


if __name__ == "__main__":
    main()
