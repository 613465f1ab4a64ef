"""Profile intervals of one parameter, and the exact joint region of two."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.inference.covariance import Covariance
from msid.inference.quantiles import threshold
from msid.inference.record import Contour, Profile
from msid.inference.refits import Base, Many, holding
from msid.inference.walk import Leg, Walk

STRIDES = 4
"""The stops on each side of a profile that follows the linearisation."""
SLICES = 19
BETTER = 0.02
"""A fall of the test statistic that is more than the error of the numerics."""
SIDES = (-1, 1)


def profiles(
    base: Base, many: Many, covariance: Covariance, names: Sequence[str], level: float
) -> list[Profile]:
    limit = threshold(level, 1, covariance.dof)
    positions = covariance.positions(names).tolist()
    reaches = limit**0.5 * covariance.errors
    legs = many("Profiles", _leg, [(i, s, limit, reaches[i]) for i in positions for s in SIDES])
    return [
        _profile(base, i, legs[2 * k], legs[2 * k + 1], level, limit)
        for k, i in enumerate(positions)
    ]


def _leg(base: Base, item: tuple[int, int, float, float]) -> Leg:
    position, side, limit, reach = item
    return Walk(base, base.problem, base.optimum, position, side, limit).run(reach, STRIDES)


def _profile(base: Base, i: int, below: Leg, above: Leg, level: float, limit: float) -> Profile:
    names = base.problem.space.names
    values = np.concatenate([below.values, [base.optimum.values], above.values])
    rises = np.concatenate([below.rises, [0.0], above.rises])
    converged = np.concatenate([below.converged, [base.optimum.converged], above.converged])
    order = np.unique(values[:, i], return_index=True)[1]
    index = pd.Index(values[order, i], name=names[i])
    notes = [
        note
        for leg, side in ((below, "lower"), (above, "upper"))
        for note in _notes(leg, names[i], side, level, base.optimum.values[i])
    ]
    better, lowest = None, int(np.where(converged, rises, 0.0).argmin())
    if converged[lowest] and rises[lowest] < -BETTER:
        better = dict(zip(names, values[lowest].tolist(), strict=True))
        notes.append(
            f"The profile of {names[i]} found a better optimum near {values[lowest, i]:.6g}, "
            f"by {-rises[lowest]:.3g} in the test statistic, so this fit is not the best and its "
            f"intervals do not hold. Fit again with start=fit.profile({names[i]!r}).better."
        )
    return Profile(
        name=names[i],
        table=pd.DataFrame({"rise": rises[order], "converged": converged[order]}, index),
        path=pd.DataFrame(values[order], index, list(names)),
        level=level,
        threshold=limit,
        lower=float(below.end),
        upper=float(above.end),
        notes=tuple(notes),
        better=better,
    )


def _notes(leg: Leg, name: str, side: str, level: float, estimate: float) -> Iterator[str]:
    interval = f"{100 * level:g} % profile interval of {name}"
    if leg.ending == "open":
        yield f"The {interval} is open on the {side} side: the data set no {side} limit."
    elif leg.ending == "bound" and leg.end != estimate:
        yield (
            f"The {interval} is open on the {side} side as far as the bound {leg.end:g}: the "
            f"data set no {side} limit."
        )
    elif leg.ending == "constraint":
        yield f"The {interval} ends at {leg.end:.6g} because of the constraints, not the data."
    elif leg.ending == "unsure":
        yield (
            f"The {interval} may reach beyond {leg.end:.6g}: the refits jump or do not converge "
            "there."
        )
    elif leg.ending == "failed":
        yield f"The {side} end of the {interval} was not found: the refits fail before it."


def contour(
    base: Base, many: Many, covariance: Covariance, names: Sequence[str], level: float
) -> Contour:
    """The region is cut into slices across the first parameter, so that it may be curved."""
    limit, (i, j) = threshold(level, 2, covariance.dof), covariance.positions(names).tolist()
    reach = limit**0.5 * covariance.errors[i]
    legs = many("Contour, its ends", _leg, [(i, side, limit, reach) for side in SIDES])
    path = np.concatenate([legs[0].values, [base.optimum.values], legs[1].values])
    inside = np.concatenate([legs[0].rises, [0.0], legs[1].rises]) <= 1.001 * limit
    path = path[inside]
    ends = path[:, i].min(), path[:, i].max()
    span = 4 * reach if 0 < reach < np.inf else 4 * (abs(base.optimum.values[i]) or 1.0)
    low, high = (
        end if leg.ending != "open" else float(np.clip(base.optimum.values[i] + side * span, *ends))
        for end, leg, side in zip(ends, legs, SIDES, strict=True)
    )
    cuts = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, SLICES + 2))) / 2

    block = covariance.matrix(names)
    with np.errstate(all="ignore"):
        error = np.sqrt(block[1, 1] - block[0, 1] ** 2 / block[0, 0])
    error = error if error > 0 else covariance.errors[j]
    items = [
        (i, j, cut, path[np.abs(path[:, i] - cut).argmin()], limit, error)
        for cut in cuts.clip(low, high)
    ]
    spans = np.array(many("Contour", _slice, items))
    branches = [np.column_stack([cuts, spans[:, 0]]), np.column_stack([cuts, spans[:, 1]])[::-1]]
    for branch, leg in enumerate(reversed(legs)):
        if leg.ending in ("open", "failed"):
            branches[branch] = np.concatenate([branches[branch], [[np.nan, np.nan]]])
    points = np.concatenate(branches)
    points[~np.isfinite(points).all(axis=1)] = np.nan
    notes = []
    if np.isnan(points).any():
        notes.append(
            f"The {100 * level:g} % region of {names[0]} and {names[1]} does not close: it is "
            "open, or the refits fail along a part of its edge."
        )
    return Contour((names[0], names[1]), level, points, tuple(notes))


def _slice(base: Base, item: tuple[int, int, float, Array, float, float]) -> list[float]:
    """The ends of the second parameter, with the first one held at `cut`."""
    i, j, cut, near, limit, error = item
    problem, values = holding(base.problem, i, cut), near.copy()
    values[i] = cut
    middle = base.refit(problem, values, base.optimum)
    left = limit - base.rise(middle)
    if not left > 2e-3 * limit:
        return [float(middle.values[j]) if left > -0.05 * limit else np.nan] * 2
    legs = [Walk(base, problem, middle, j, side, limit).run(left**0.5 * error, 1) for side in SIDES]
    return [np.nan if leg.ending == "open" else float(leg.end) for leg in legs]
