"""The 27 nonlinear regression problems of NIST's Statistical Reference Datasets.

    python -m benchmarks.nist FOLDER

FOLDER holds NIST's .dat files. Each problem is fitted from both starts with default options, and
the table gives the number of correct digits in the worst estimate and the worst error.
"""

import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import msid


def _exponentials(x: Any, b: Any) -> Any:
    return sum(b[i] * ca.exp(-b[i + 1] * x) for i in (0, 2, 4))


def _peaks(x: Any, b: Any) -> Any:
    peaks = sum(b[i] * ca.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * ca.exp(-b[1] * x) + peaks


def _rational(x: Any, b: Any) -> Any:
    degree = len(b) // 2
    below = 1 + sum(b[degree + k] * x**k for k in range(1, degree + 1))
    return sum(b[k] * x**k for k in range(degree + 1)) / below


def _cycles(x: Any, b: Any) -> Any:
    waves = [(12, b[1], b[2]), b[3:6], b[6:9]]
    turn = 2 * np.pi * x
    return b[0] + sum(
        c * ca.cos(turn / period) + s * ca.sin(turn / period) for period, c, s in waves
    )


MODELS = {
    "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda x, b: b[0] * (1 - ca.exp(-b[1] * x)),
    "Chwirut1": lambda x, b: ca.exp(-b[0] * x) / (b[1] + b[2] * x),
    "Chwirut2": lambda x, b: ca.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda x, b: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda x, b: b[0] / b[1] * ca.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _peaks,
    "Gauss2": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _exponentials,
    "Lanczos2": _exponentials,
    "Lanczos3": _exponentials,
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda x, b: b[0] * ca.exp(b[1] / (x + b[2])),
    "MGH17": lambda x, b: b[0] + b[1] * ca.exp(-x * b[3]) + b[2] * ca.exp(-x * b[4]),
    "Misra1a": lambda x, b: b[0] * (1 - ca.exp(-b[1] * x)),
    "Misra1b": lambda x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda x, b, x2: b[0] - b[1] * x * ca.exp(-b[2] * x2),
    "Rat42": lambda x, b: b[0] / (1 + ca.exp(b[1] - b[2] * x)),
    "Rat43": lambda x, b: b[0] / (1 + ca.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda x, b: b[0] - b[1] * x - ca.atan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational,
}


class Case(NamedTuple):
    problem: Any
    estimates: Any
    errors: Any


def case(folder: Path, name: str, start: int) -> Case:
    """One problem from its first (0) or second (1) start, with the certified values."""
    lines = (folder / f"{name}.dat").read_text().splitlines()
    rows = np.array([s.split("=")[1].split() for s in lines if re.match(r"\s*b\d+ +=", s)], float)
    first = max(i for i, line in enumerate(lines) if line.startswith("Data:")) + 1
    y, x, *more = np.loadtxt(lines[first:]).T
    table = {"x": x, "y": np.log(y), "x2": more[0]} if more else {"x": x, "y": y}
    formula: Any = MODELS[name]
    model = msid.Curve({"y": lambda t, p, z: formula(t, p, *z)}, inputs=["x2"] if more else [])
    starts = {f"b{i + 1}": value for i, value in enumerate(rows[:, start])}
    return Case(
        msid.LeastSquares(model, msid.Data(table, time="x"), starts), rows[:, 2], rows[:, 3]
    )


def digits(found: Any, certified: Any) -> float:
    return float(-np.log10(np.abs(np.asarray(found) / certified - 1).max() + 1e-11))


def main() -> None:
    print("| Problem | Start | Converged | Iterations | Digits: estimates | Digits: errors |")
    print("|---|---|---|---|---|---|")
    for name in MODELS:
        for start in (0, 1):
            problem, estimates, errors = case(Path(sys.argv[1]), name, start)
            fit = msid.fit(problem)
            print(
                f"| {name} | {start + 1} | {fit.converged} | {fit.iterations} "
                f"| {digits(fit.params, estimates):.1f} | {digits(fit.stderr, errors):.1f} |"
            )


if __name__ == "__main__":
    main()
