"""How often the 95 % intervals and ellipsoids hold the true parameters.

    python -m benchmarks.coverage [SETS [STUDY ...]]

Each study fits SETS seeded data sets (2,000 by default, a half or a quarter for slower ones)
from start values that are a fifth off. The true trajectories come from SciPy or a closed form,
never from msid. A fit that does not converge counts as a miss.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import msid


class Study(NamedTuple):
    model: Any
    truth: dict[str, float]
    times: Any
    exact: dict[str, Any]
    noise: float
    constraints: tuple[msid.Constraint, ...] = ()
    rho: float = 0.0
    share: float = 1.0
    """Of the number of data sets."""


def solved(rhs: Callable[..., Any], start: list[float], times: Any) -> Any:
    return solve_ivp(rhs, (0, times[-1]), start, t_eval=times, rtol=1e-11, atol=1e-12).y


def predators(rows: int = 30, end: float = 12.0, rho: float = 0.0) -> Study:
    """Lotka and Volterra's model, with both initial values unknown."""
    model = msid.ODE(
        ["prey", "predator"],
        lambda t, x, p, z: [x.prey * (p.a - p.b * x.predator), x.predator * (p.d * x.prey - p.c)],
        lambda p, z: [p.prey0, p.predator0],
    )
    truth = {"a": 1.0, "b": 0.5, "c": 0.8, "d": 0.4, "prey0": 4.0, "predator0": 1.5}
    times = np.linspace(0, end, rows)
    path = solved(lambda t, x: [x[0] * (1 - x[1] / 2), x[1] * (0.4 * x[0] - 0.8)], [4, 1.5], times)
    exact = {"prey": path[0], "predator": path[1]}
    return Study(model, truth, times, exact, 0.15, rho=rho, share=0.25 if rho else 1.0)


def reaction() -> Study:
    """A -> B -> C. The initial fractions add up to one, and B is known at one time."""
    model = msid.ODE(
        ["A", "B", "C"],
        lambda t, x, p, z: [-p.k1 * x.A, p.k1 * x.A - p.k2 * x.B, p.k2 * x.B],
        lambda p, z: [p.A0, p.B0, p.C0],
    )
    truth = {"k1": 0.9, "k2": 0.3, "A0": 0.7, "B0": 0.2, "C0": 0.1}
    times = np.linspace(0, 8, 17)
    a = 0.7 * np.exp(-0.9 * times)
    b = 1.25 * np.exp(-0.3 * times) - 1.5 * a
    constraints = (
        msid.Constraint(lambda p: p.A0 + p.B0 + p.C0, equals=1),
        msid.Constraint(lambda t, x, p, z: x.B, equals=b[8], at=times[8]),
    )
    exact = {"A": a, "B": b, "C": 1 - a - b}
    return Study(model, truth, times, exact, 0.02, constraints, share=0.5)


def diffusion() -> Study:
    """The first two moments of a square-root process, fitted through Kolmogorov's equation."""
    model = msid.SDE(
        {"x": (0, None)},
        drift=lambda t, x, p, z: p.kappa * (p.mu - x.x),
        diffusion=lambda t, x, p, z: p.sigma * np.sqrt(x.x),
        initial=lambda x, p: np.exp(-((x.x - p.x0) ** 2) / (2 * 0.3**2)),
        outputs={"first": lambda t, x, p, z: x.x, "second": lambda t, x, p, z: x.x**2},
    )
    truth = {"kappa": 0.8, "mu": 1.0, "sigma": 0.5, "x0": 2.0}
    times = np.linspace(0, 5, 21)
    path = solved(lambda t, m: [0.8 * (1 - m[0]), 1.85 * m[0] - 1.6 * m[1]], [2, 4.09], times)
    return Study(model, truth, times, {"first": path[0], "second": path[1]}, 0.02, share=0.5)


STUDIES: dict[str, Callable[[], Study]] = {
    "ODE": predators,
    "constrained": reaction,
    "Kolmogorov": diffusion,
    "AR(1) 0.5": partial(predators, 300, 40.0, 0.5),
    "AR(1) 0.9": partial(predators, 300, 40.0, 0.9),
}


def hits(study: Study, seed: int) -> list[list[bool]]:
    """For the classical and the robust covariance: converged, the ellipsoid, each interval."""
    rng, table = np.random.default_rng(seed), {"t": study.times}
    for name, exact in study.exact.items():
        shocks = rng.standard_normal(exact.size)
        shocks[1:] *= (1 - study.rho**2) ** 0.5
        table[name] = exact + study.noise * lfilter([1], [1, -study.rho], shocks)
    start = {name: value * rng.choice([0.8, 1.2]) for name, value in study.truth.items()}
    data = msid.Data(table, time="t")
    fit = msid.fit(msid.LeastSquares(study.model, data, start, constraints=study.constraints))
    truth, rows = np.array(list(study.truth.values())), []
    for method in ("wald", "hac") if study.rho else ("wald",):
        if not fit.converged or fit.unidentified:
            rows.append([False] * (truth.size + 2))
            continue
        ends = fit.conf_int(method=method)
        inside = fit.ellipsoid(robust=method == "hac").contains(study.truth)
        rows.append([True, inside, *((ends["lower"] <= truth) & (truth <= ends["upper"]))])
    return rows


def main() -> None:
    sets = int(sys.argv[1]) if sys.argv[1:] else 2000
    print("| Study | Errors | Data sets | Converged | Ellipsoid, % | Intervals, % |")
    print("|---|---|---|---|---|---|")
    for name in sys.argv[2:] or STUDIES:
        study = STUDIES[name]()
        found = np.array([hits(study, seed) for seed in range(int(sets * study.share))])
        for errors, rows in zip(("classical", "robust"), found.swapaxes(0, 1), strict=False):
            _, joint, *each = 100 * rows.mean(axis=0)
            shares = ", ".join(f"{n} {x:.1f}" for n, x in zip(study.truth, each, strict=True))
            counts = f"{len(rows)} | {rows[:, 0].sum()}"
            print(f"| {name} | {errors} | {counts} | {joint:.1f} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
