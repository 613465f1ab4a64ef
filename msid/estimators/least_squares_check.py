"""The grid check of a least-squares fit of an `SDE`.

An optimiser exploits whatever the grid gets wrong, so no fit is called converged until its
residuals stand on a grid with twice the cells, with twice the steps, and on a wider one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msid.estimators.least_squares_descent import Descent
from msid.kolmogorov.lines import Lines
from msid.solver.system import is_dense, length

STANDS = 0.1
"""A check passes if it would move no estimate by more than this many standard errors."""
EXACT = 2e-5
"""Exact data leave nothing but the grid's own error, so this share of their variation passes."""


class Change(NamedTuple):
    shift: float
    """Of the estimates, at most, in standard errors."""
    relative: float
    """Of the fitted values, against the data's own variation."""
    excess: float
    """Over what is allowed."""


def changes(descent: Descent, lines: Lines, ways: Sequence[str]) -> dict[str, Change]:
    """What each way of refining does to the fit where `descent` stands."""
    problem, model, resolution = descent.problem, descent.model, descent.numerics
    assert model is not None
    data, line = problem.measurements, descent.system.shooting.timeline
    parameters = descent.values[problem.space.slots]
    here, *others = (
        data.weights * one.means(lines, line, parameters)[data.rows, data.columns]
        for one in (resolution, *map(resolution.refined, ways))
    )
    jacobian, residuals = model.jacobian[: data.count], model.point.extra.residuals
    scale = 1.0 if data.known else problem.loss.scale(residuals, problem.dof) + 1e-300
    variation = data.variation() ** 0.5 or length(here) or 1.0
    found = {}
    for way, other in zip(ways, others, strict=True):
        size = shift = length(other - here)
        if is_dense(jacobian) and np.isfinite(size):
            shift = length(jacobian @ np.linalg.lstsq(jacobian, other - here, rcond=1e-6)[0])
        # What the parameters cannot absorb may be larger: about 1 % of the residuals.
        excess = max(shift, size / (0.1 * data.count**0.5 + 2)) / (STANDS * scale)
        found[way] = Change(
            shift / scale, size / variation, min(excess, size / (EXACT * variation))
        )
    return found


def verdict(note: str, found: dict[str, Change]) -> tuple[str, tuple[str, ...]]:
    """The note and the warnings of a fit that stands."""
    shift = max(0.001, *(change.shift for change in found.values()))
    if shift <= 3 * STANDS:
        checked = f"Finer and wider grids move no estimate by over {shift:.2g} standard errors."
        return f"{note} {checked}", ()
    warning = (
        "The data are more exact than the grid: a finer one moves the estimates by up to "
        f"{shift:.2g} standard errors, so the errors leave out the larger, numerical part."
    )
    return note, (warning,)


def reason(failed: dict[str, Change]) -> str:
    if "wider" in failed:
        return (
            "The fit leans on the end of the domain: the mass escapes to infinity, or has too "
            "heavy a tail. Bound the parameters, or give the state a wall."
        )
    kind = "cells" if "cells" in failed else "time steps"
    return f"The {kind} cannot be refined far enough. Bound the volatility away from extremes."
