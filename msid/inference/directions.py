"""The weak directions of a fit, written out in the logarithms of the parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.inference.covariance import Covariance
from msid.inference.factors import echelon
from msid.inference.linearised import Linearised
from msid.solver.system import dense

SHOWN = 3
"""How many determined directions are listed, after at most `MANY` undetermined ones."""
MANY = 30
TERMS = 6


def weak_directions(linearised: Linearised | None, covariance: Covariance) -> pd.DataFrame:
    """The longest axes of the ellipsoid of relative changes, with their standard errors."""
    rows: list[tuple[str, float]] = []
    if linearised is not None:
        names, values = linearised.space.names, linearised.values
        units = np.where(values != 0, values, 1.0)
        rows = [(names[i], np.inf) for i in np.flatnonzero(linearised.lone)]
        singular = dense(linearised.singular_moves[:, :MANY]).T / units
        singular /= np.abs(singular).max(axis=1, keepdims=True, initial=1e-300)
        reduced, pivots = echelon(singular, len(names))
        for move in [*reduced[: len(pivots)], *(move / units for move in linearised.valleys)]:
            rows.append((_written(move, names, values), np.inf))
        rows = rows[:MANY]

        relative = covariance.errors[: len(names)] / np.abs(units)
        usable = np.flatnonzero(np.isfinite(relative) & (relative > 0))
        usable = np.sort(usable[np.argsort(-relative[usable])[:MANY]])
        if usable.size:
            factor = dense(covariance.factor[usable]) / units[usable, None]
            axes, errors, _ = np.linalg.svd(factor, full_matrices=False)
            for axis, error in zip(axes.T[:SHOWN], errors, strict=False):
                if error > 1e-11 * errors[0]:
                    rows.append((_written(axis, [names[i] for i in usable], values[usable]), error))
    return pd.DataFrame(rows, columns=["combination", "error"]).astype({"error": float})


def _written(move: Array, names: Sequence[str], values: Array) -> str:
    """Such as "0.71 log(a) - 0.71 log(b)"; a parameter at zero stands without the logarithm."""
    move = move / np.linalg.norm(move)
    leading = np.argsort(-np.abs(move).round(6), kind="stable")
    leading = leading[np.abs(move[leading]) >= 0.05 * np.abs(move).max()]
    text = ""
    for i in leading[:TERMS]:
        term = names[i] if values[i] == 0 else f"log({'-' if values[i] < 0 else ''}{names[i]})"
        sign = " + " if move[i] * move[leading[0]] > 0 else " - "
        text += f"{sign}{abs(move[i]):.2f} {term}"
    more = len(leading) - TERMS
    return text[3:] + (f" and {more} more terms" if more > 0 else "")
