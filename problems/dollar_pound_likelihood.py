"""The dollar/pound rate with Jäger and Kostina's cubic drift, by maximum likelihood.

The model, the months and the unknowns are those of `dollar_pound`, which fits the mean path. Here
each month's move counts, given the month before.
"""

from typing import Any

import msid
from msid.problems.dollar_pound import (  # type: ignore[import-not-found]
    FILE,
    TABLE_I,
    _cubic,
    _descending,
    _level,
    _unknowns,
)


def problem(data: Any = None) -> msid.Likelihood:
    """By the transition densities."""
    return _likelihood(data, stationary=False)


def stationary(data: Any = None) -> msid.Likelihood:
    """By the stationary density at each month's interest rates, which gives only C0 / sigma^2."""
    return _likelihood(data, stationary=True)


def _likelihood(data: Any, stationary: bool) -> msid.Likelihood:
    model = msid.SDE(
        states={"usd_per_gbp": (0, None)},
        drift=_cubic,
        diffusion=lambda t, x, p, z: p.sigma,
        inputs=["i_us", "i_uk"],
    )
    source, last = (FILE, "2005-07") if data is None else (data, None)
    unknowns = _unknowns(0.0, 0.102, TABLE_I, 0.017)
    del unknowns["x0"]
    derived = {f"C{j}": lambda p, j=j: _level(j, p) for j in (1, 2, 3)}
    kind = "stationary" if stationary else "transition"
    if stationary:
        unknowns["sigma"] = msid.Parameter(0.05, fixed=True)
    return msid.Likelihood(
        model,
        msid.Data(source, time="date", unit="month", last=last),
        unknowns,
        stationary=stationary,
        derived={**derived, "C0/sigma^2": lambda p: p.C0 / p.sigma**2},
        canonical=_descending,
        starts=8 if stationary else 64,
        title=f"Dollar/pound rate, cubic drift, by its {kind} density",
    )
