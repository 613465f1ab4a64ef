"""The reference ODE problems, written once for msid and for its peers.

Four are from Dolan, Moré and Munson, "Benchmarking optimization software with COPS 3.0"; their
data, and the lynx and hare pelts, are read from a folder that the caller names. The chaotic and
the excitable problem generate their own. Each right-hand side is plain arithmetic on sequences.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Case(NamedTuple):
    rhs: Callable[[Any, Any], list[Any]]
    initial: Callable[[Any], Sequence[Any]]
    times: Any
    values: Any
    """(rows, states); an unobserved state is all NaN."""
    start: Any
    lower: Any
    optimum: float = np.nan


def _pinene(y: Any, p: Any) -> list[Any]:
    return [
        -(p[0] + p[1]) * y[0],
        p[0] * y[0],
        p[1] * y[0] - (p[2] + p[3]) * y[2] + p[4] * y[4],
        p[2] * y[2],
        p[3] * y[2] - p[4] * y[4],
    ]


def _gasoil(y: Any, p: Any) -> list[Any]:
    return [-(p[0] + p[2]) * y[0] ** 2, p[0] * y[0] ** 2 - p[1] * y[1]]


def _methanol(y: Any, p: Any) -> list[Any]:
    share = p[0] * y[0] / ((p[1] + p[4]) * y[0] + y[1])
    return [
        share * y[1] - (2 * p[1] + p[2] + p[3]) * y[0],
        share * (p[1] * y[0] - y[1]) + p[2] * y[0],
        share * (y[1] + p[4] * y[0]) + p[3] * y[0],
    ]


def _marine(y: Any, p: Any) -> list[Any]:
    grown = [0, *(p[j] * y[j] for j in range(7)), 0]
    return [grown[j] - grown[j + 1] - p[7 + j] * y[j] for j in range(8)]


def _pelts(y: Any, p: Any) -> list[Any]:
    return [(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]]


def _lorenz(y: Any, p: Any) -> list[Any]:
    return [p[0] * (y[1] - y[0]), y[0] * (p[1] - y[2]) - y[1], y[0] * y[1] - p[2] * y[2]]


def _fitzhugh(y: Any, p: Any) -> list[Any]:
    return [p[2] * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - p[0] + p[1] * y[1]) / p[2]]


COPS = ("pinene", "gasoil", "methanol", "marine")
PUBLISHED = (*COPS, "lynx_hare", "lynx_hare_fixed")
HARD = ("lorenz", "fitzhugh")


def published(folder: Path, name: str) -> Case:
    file = folder / (f"cops/{name}.csv" if name in COPS else "lynx_hare.csv")
    table = np.loadtxt(file, delimiter=",", skiprows=1)
    times, values = table[:, 0] - (0 if name in COPS else table[0, 0]), table[:, 1:]
    rates, first = [0.55, 0.028, 0.84, 0.026], list(values[0])
    settings: dict[str, Any] = {
        "pinene": (_pinene, lambda p: [100, 0, 0, 0, 0], [0] * 5, 5, 19.8721669),
        "gasoil": (_gasoil, lambda p: [1, 0], [0] * 3, 3, 5.23659583e-3),
        "methanol": (_methanol, lambda p: [1, 0, 0], [1] * 5, 5, 9.02228985e-3),
        "marine": (_marine, lambda p: p[15:], [0] * 15 + first, 15, 1.97465297e7),
        "lynx_hare": (_pelts, lambda p: p[4:], rates + first, 0, 594.744561),
        "lynx_hare_fixed": (_pelts, lambda p: first, rates, 0, 753.716429),
    }
    rhs, initial, start, bounded, optimum = settings[name]
    lower = np.where(np.arange(len(start)) < bounded, 0.0, -np.inf)
    return Case(rhs, initial, times, values, np.array(start, dtype=float), lower, optimum)


def hard(name: str) -> Case:
    """Twenty time units with 5 % noise, starting from the truth. The initial state is unknown."""
    from scipy.integrate import solve_ivp

    rhs, truth, state = {
        "lorenz": (_lorenz, [10, 28, 8 / 3], [-5.0, -7.0, 20.0]),
        "fitzhugh": (_fitzhugh, [0.2, 0.2, 3.0], [-1.0, 1.0]),
    }[name]
    times = np.linspace(0, 20, 201)
    exact = solve_ivp(
        lambda t, y: rhs(y, truth), (0, 20), state, "DOP853", times, rtol=1e-12, atol=1e-12
    ).y.T
    values = exact + 0.05 * exact.std(axis=0) * np.random.default_rng(1).normal(size=exact.shape)
    if name == "fitzhugh":
        values[:, 1] = np.nan
    start = np.r_[truth, state]
    return Case(rhs, lambda p: p[3:], times, values, start, np.full(start.size, -np.inf))


def far_start(case: Case, seed: int) -> Any:
    """Each parameter off by a factor from 1/5 to 5; the initial state at the first row, or at 0."""
    factors = 5 ** np.random.default_rng(seed).uniform(-1, 1, 3)
    return np.r_[case.start[:3] * factors, np.nan_to_num(case.values[0])]


def problem(case: Case, **options: Any) -> Any:
    import msid

    names = [f"y{i + 1}" for i in range(case.values.shape[1])]
    columns = {n: c for n, c in zip(names, case.values.T, strict=True) if not np.isnan(c).all()}
    model = msid.ODE(names, lambda t, x, p, z: case.rhs(x, p), lambda p, z: case.initial(p))
    parameters = {
        f"p{i + 1}": msid.Parameter(start, lower)
        for i, (start, lower) in enumerate(zip(case.start, case.lower, strict=True))
    }
    data = msid.Data({"t": case.times, **columns}, time="t", t0=0)
    return msid.LeastSquares(model, data, parameters, **options)
