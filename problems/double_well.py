"""A double well coupled to a mean-reverting state, with correlated noise, on simulated data.

The system of section 4.2 of Lux, "Inference for systems of stochastic differential equations from
discretely sampled data", in its second scenario: y drives x. Rows are 1/12 of a time unit apart.
"""

from typing import Any

import numpy as np
import pandas as pd

import msid

STEP = 1 / 12
TRUTH = {"a2": 1.5, "a4": -3.0, "c1": 10.0, "b2": -1.5, "d1": 0.0}
TRUTH |= {"sigma1": 1.0, "sigma2": 0.5, "rho": 0.5}

MODEL = msid.SDE(
    states={"x": (None, None), "y": (None, None)},
    drift=lambda t, x, p, z: [p.a2 * x.x + p.a4 * x.x**3 + p.c1 * x.y, p.b2 * x.y + p.d1 * x.x],
    diffusion=lambda t, x, p, z: [p.sigma1, p.sigma2],
    correlation=lambda p: [[1, p.rho], [p.rho, 1]],
)


def problem(data: Any = None) -> msid.Likelihood:
    """Eight parameters from 500 rows of x and y."""
    unknowns: dict[str, Any] = {
        **{"a2": 0.0, "a4": -1.0, "c1": 0.0, "b2": -1.0, "d1": 0.0},
        "sigma1": msid.Parameter(0.7, lower=0, scale="log"),
        "sigma2": msid.Parameter(0.7, lower=0, scale="log"),
        "rho": msid.Parameter(0.0, -0.999, 0.999),
    }
    table = msid.Data(_simulated() if data is None else data, step=STEP)
    return msid.Likelihood(MODEL, table, unknowns, title="Double well")


def _simulated() -> pd.DataFrame:
    path = msid.simulate(MODEL, TRUTH, STEP * np.arange(500), start=[0.0, 0.0], seed=1)
    return path.reset_index(drop=True)
