"""Short-run and medium-run investor sentiment and a stock index, on simulated weekly data.

Model I of table 7 in Lux, "Inference for systems of stochastic differential equations from
discretely sampled data". The paper's survey is not public, so the data are drawn from its
estimates. The input `change` is the move of the index over the week before each row.
"""

from typing import Any

import numpy as np
import pandas as pd

import msid

TRUTH = {"a4": -2.605, "c1": 0.869, "c2": 0.003, "b1": 0.024, "b2": -0.248, "e2": 236.772}
TRUTH |= {"sigma_x": 0.317, "sigma_y": 0.099, "sigma_p": 107.102}
TRUTH |= {"rho_xy": -0.309, "rho_yp": -0.416, "rho_xp": 0.769}


def problem(data: Any = None) -> msid.Likelihood:
    """Twelve parameters from 150 weeks of x (short run), y (medium run), price and change."""
    model = msid.SDE(
        states=dict.fromkeys(("x", "y", "price"), (None, None)),
        drift=lambda t, x, p, z: _drift(x.x, x.y, z.change, p),
        diffusion=lambda t, x, p, z: [p.sigma_x, p.sigma_y, p.sigma_p],
        correlation=_correlation,
        inputs=["change"],
    )
    unknowns = {
        **{"a4": -1.0, "c1": 0.0, "c2": 0.0, "b1": 0.0, "b2": -0.1, "e2": 0.0},
        "sigma_x": msid.Parameter(0.2, lower=0, scale="log"),
        "sigma_y": msid.Parameter(0.2, lower=0, scale="log"),
        "sigma_p": msid.Parameter(50.0, lower=0, scale="log"),
        **dict.fromkeys(("rho_xy", "rho_yp", "rho_xp"), msid.Parameter(0.0, -0.999, 0.999)),
    }
    table = msid.Data(_simulated() if data is None else data, step=1)
    return msid.Likelihood(model, table, unknowns, title="Sentiment and prices")


def _drift(x: Any, y: Any, change: Any, p: Any) -> list[Any]:
    return [p["a4"] * x**3 + p["c1"] * y + p["c2"] * change, p["b1"] + p["b2"] * y, p["e2"] * y]


def _correlation(p: Any) -> list[list[Any]]:
    xy, yp, xp = p["rho_xy"], p["rho_yp"], p["rho_xp"]
    return [[1, xy, xp], [xy, 1, yp], [xp, yp, 1]]


def _simulated(weeks: int = 150, parts: int = 50) -> pd.DataFrame:
    """By Heun's steps, since the input of each week comes from the path itself."""
    sigma = np.array([TRUTH[f"sigma_{name}"] for name in "xyp"])
    root = sigma[:, None] * np.linalg.cholesky(_correlation(TRUTH)) / np.sqrt(parts)
    state = np.array([0.0, 0.1, 4000.0])
    rows = [[*state, 0.0]]
    for shocks in np.random.default_rng(1).standard_normal((weeks - 1, parts, 3)) @ root.T:
        *_, price, change = rows[-1]
        for shock in shocks:
            first = np.array(_drift(state[0], state[1], change, TRUTH)) / parts
            x, y, _ = state + first + shock
            state = state + (first + np.array(_drift(x, y, change, TRUTH)) / parts) / 2 + shock
        rows.append([*state, state[2] - price])
    return pd.DataFrame(rows, columns=["x", "y", "price", "change"])
