"""Bock's unstable problem, on which single shooting cannot even integrate the true solution.

With p = pi the solution is x1 = sin(pi t), but any error grows like exp(60 t), or 1e26 times.
"""

from typing import Any

import numpy as np

import msid

MU = 60.0


def problem(data: Any = None, seed: int = 0) -> msid.LeastSquares:
    """Find p from noisy measurements of x1."""

    def rhs(t: Any, x: Any, p: Any, z: Any) -> list[Any]:
        return [x.x2, MU**2 * x.x1 - (MU**2 + p.p**2) * np.sin(p.p * t)]

    if data is None:
        t = np.linspace(0, 1, 41)
        data = {"t": t, "x1": np.sin(np.pi * t) + np.random.default_rng(seed).normal(0, 0.05, 41)}
    model = msid.ODE(["x1", "x2"], rhs, initial=lambda p, z: [0, np.pi])
    table = msid.Data(data, time="t", t0=0)
    return msid.LeastSquares(model, table, {"p": 1.0}, title="Bock's unstable problem")
