"""A drug taken twice by each of eight subjects: one table, many experiments.

The drug passes from the gut into the blood and is cleared from there. The rates are shared, each
subject has a volume of their own, and only the concentration in the blood is measured.
"""

from typing import Any

import numpy as np
import pandas as pd

import msid

TRUTH = {"absorption": 1.2, "elimination": 0.15}
HOURS = np.array([0, 0.5, 1, 2, 4, 6, 9, 12, 13, 14, 16, 20, 24])

MODEL = msid.ODE(
    states=["gut", "blood"],
    rhs=lambda t, x, p, z: [-p.absorption * x.gut, p.absorption * x.gut - p.elimination * x.blood],
    initial=lambda p, z: [0, 0],
    outputs={"concentration": lambda t, x, p, z: x.blood / p.volume},
)


def problem(data: Any = None, subjects: int = 8, seed: int = 0) -> msid.LeastSquares:
    """Columns: subject, hour, dose, concentration."""
    if data is None:
        rng = np.random.default_rng(seed)
        data = pd.concat([_subject(number + 1, rng) for number in range(subjects)])
    table = msid.Data(data, time="hour", group="subject", doses={"gut": "dose"})
    parameters = {
        "absorption": msid.Parameter(3.0, scale="log"),
        "elimination": msid.Parameter(0.5, scale="log"),
        "volume": msid.Parameter(10.0, scale="log", per_experiment=True),
    }
    return msid.LeastSquares(
        MODEL,
        table,
        parameters,
        derived={"half_life": lambda p: np.log(2) / p.elimination},
        constraints=[msid.Constraint(lambda p: p.absorption - p.elimination, lower=0)],
        title="Oral dosing",
    )


def _subject(number: int, rng: np.random.Generator) -> pd.DataFrame:
    dose, values = rng.choice([100, 200, 400]), {**TRUTH, "volume": 30 * rng.lognormal(0, 0.25)}
    exact = msid.simulate(MODEL, values, HOURS, doses={"gut": {0: dose, 12: dose}})
    measured = exact["concentration"].to_numpy() + rng.normal(0, 0.2, HOURS.size)
    doses = np.where(HOURS % 12 == 0, dose, 0) * (HOURS < 24)
    return pd.DataFrame(
        {"subject": number, "hour": HOURS, "dose": doses, "concentration": measured}
    )
