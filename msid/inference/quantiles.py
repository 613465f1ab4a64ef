"""The thresholds of confidence regions: chi-squared, or F where the scale is estimated."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

from msid.errors import InputError


def checked_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def threshold(level: float, count: int, dof: float | None) -> float:
    """The squared radius, in standard errors, of the joint region of `count` quantities."""
    from scipy import special

    level = checked_level(level)
    if count == 0:
        return 0.0
    if dof is None:
        return float(special.chdtri(count, 1 - level))
    return count * float(special.fdtri(count, dof, level)) if dof > 0 else math.nan
