"""Lorenz's chaotic system over twenty time units, from start values that are far off."""

from typing import Any

import numpy as np

import msid

TRUTH = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3, "x0": -5.0, "y0": -7.0, "z0": 20.0}


def rhs(t: Any, s: Any, p: Any, inputs: Any) -> list[Any]:
    return [p.sigma * (s.y - s.x), s.x * (p.rho - s.z) - s.y, s.x * s.y - p.beta * s.z]


MODEL = msid.ODE(["x", "y", "z"], rhs, initial=lambda p, inputs: [p.x0, p.y0, p.z0])


def problem(data: Any = None, seed: int = 0) -> msid.LeastSquares:
    """The three coefficients and the initial state, from all three states with 5 % noise."""
    if data is None:
        exact = msid.simulate(MODEL, TRUTH, np.linspace(0, 20, 401))
        noise = np.random.default_rng(seed).standard_normal(exact.shape)
        data = exact + noise * 0.05 * exact.std().to_numpy()
    start = {"sigma": 3.0, "rho": 80.0, "beta": 9.0, "x0": 0.0, "y0": 0.0, "z0": 10.0}
    return msid.LeastSquares(MODEL, msid.Data(data), start, title="Lorenz's system")
