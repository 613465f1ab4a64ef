"""The dollar/pound rate as a diffusion between attractors that move with interest rates.

After Jäger and Kostina, "An inverse problem for a nonlinear stochastic differential equation
modeling price dynamics". The drift's roots are X_j = C_j exp(a_j1 i_us + a_j2 i_uk), with interest
rates in percent and time in months. The unknown `Xj` is a root at the average interest rates, which
is far less correlated with the slopes than C_j is; C_j is reported as a derived quantity.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import msid

FILE = Path(__file__).parent / "data" / "usd_gbp_monthly_bankrate.csv"
US, UK = 6.0, 9.0
"""Round averages of the two interest rates."""
TABLE_I = [(2.180, -0.002, -0.013), (1.722, -0.008, -0.027), (1.052, 0.025, 0.016)]
"""The paper's estimates of (C_j, a_j1, a_j2), which serve as the first start."""


def problem(data: Any = None, highest: float = 3.0) -> msid.LeastSquares:
    """Cubic drift, with three real roots, none above `highest` at the average interest rates.

    Without that bound the mean can be steered by parking mass at a rate that was never seen.
    """
    start = _unknowns(2.623, 0.102, TABLE_I, 0.017, highest)
    return _calibration("cubic drift", _cubic, start, data, starts=160, canonical=_descending)


def linear(data: Any = None) -> msid.LeastSquares:
    """Linear drift: reversion to one moving mean."""

    def drift(t: Any, x: Any, p: Any, z: Any) -> Any:
        return p.C0 * (_root(1, p, z) - x.usd_per_gbp)

    start = _unknowns(2.829, 0.047, [(1.824, -0.034, -0.020)], 0.020, speeds=(0.003, 0.3))
    return _calibration("linear drift", drift, start, data, starts=16)


def complex_pair(data: Any = None) -> msid.LeastSquares:
    """Cubic drift, with one real root X1 and the complex pair X2 +- i X3."""

    def drift(t: Any, x: Any, p: Any, z: Any) -> Any:
        pair = (_root(2, p, z) - x.usd_per_gbp) ** 2 + _root(3, p, z) ** 2
        return p.C0 * (_root(1, p, z) - x.usd_per_gbp) * pair

    start = _unknowns(2.623, 0.102, TABLE_I, 0.017)
    start["X3"] = msid.Parameter(0.3, 1e-3, 20, scale="log", search=(0.03, 1.0))
    return _calibration("one real root", drift, start, data, starts=96)


def _cubic(t: Any, x: Any, p: Any, z: Any) -> Any:
    first, second, third = (_root(j, p, z) - x.usd_per_gbp for j in (1, 2, 3))
    return p.C0 * first * second * third


def _root(j: int, p: Any, z: Any) -> Any:
    return p[f"X{j}"] * np.exp(p[f"a{j}1"] * (z.i_us - US) + p[f"a{j}2"] * (z.i_uk - UK))


def _level(j: int, p: Any) -> Any:
    return p[f"X{j}"] * np.exp(-p[f"a{j}1"] * US - p[f"a{j}2"] * UK)


def _unknowns(
    x0: float,
    speed: float,
    roots: list[tuple[float, float, float]],
    sigma: float,
    highest: float = 3.0,
    speeds: tuple[float, float] = (0.03, 3.0),
) -> dict[str, msid.Parameter]:
    """Start values in the paper's form, and broad ranges for the other starts."""
    unknowns = {
        "x0": msid.Parameter(x0, 0, 5, search=(1.5, 3.0)),
        "C0": msid.Parameter(speed, 1e-4, 100, scale="log", search=speeds),
    }
    for j, (level, us, uk) in enumerate(roots, 1):
        centred = level * np.exp(us * US + uk * UK)
        unknowns[f"X{j}"] = msid.Parameter(centred, 0.05, highest, scale="log", search=(1.0, 2.6))
        unknowns[f"a{j}1"] = msid.Parameter(us, -1, 1, search=(-0.15, 0.15))
        unknowns[f"a{j}2"] = msid.Parameter(uk, -1, 1, search=(-0.15, 0.15))
    unknowns["sigma"] = msid.Parameter(sigma, 0.005, 0.5, scale="log", search=(0.015, 0.15))
    return unknowns


def _descending(p: dict[str, float]) -> dict[str, float]:
    """The roots can change places; number them by falling C_j."""
    order = sorted((1, 2, 3), key=lambda j: -_level(j, p))
    return {
        name.format(new): p[name.format(old)]
        for new, old in enumerate(order, 1)
        for name in ("X{}", "a{}1", "a{}2")
    }


def _calibration(
    title: str, drift: Callable[..., Any], unknowns: dict[str, Any], data: Any, **options: Any
) -> msid.LeastSquares:
    model = msid.SDE(
        states={"usd_per_gbp": (0, None)},
        drift=drift,
        diffusion=lambda t, x, p, z: p.sigma,
        initial=lambda x, p: np.exp(-((x.usd_per_gbp - p.x0) ** 2)),
        inputs=["i_us", "i_uk"],
    )
    source, last = (FILE, "2005-07") if data is None else (data, None)
    table = msid.Data(source, time="date", unit="month", sigma="relative", last=last)
    levels = {f"C{j}": lambda p, j=j: _level(j, p) for j in (1, 2, 3) if f"X{j}" in unknowns}
    return msid.LeastSquares(
        model, table, unknowns, derived=levels, title=f"Dollar/pound rate, {title}", **options
    )
