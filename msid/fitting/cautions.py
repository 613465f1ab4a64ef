"""The sentences that say where a fit's numbers are not to be taken at face value."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np


def of(fit: Any) -> Iterator[str]:
    """`fit` is an `Analysis`."""
    if fit.cost is None:
        return
    if not fit.converged:
        yield "The fit has not converged, so its errors and intervals are only a rough guide."
    if fit.linearised is None:
        yield "The derivatives are not finite at these values, so there are no standard errors."
    elif not fit.linearised.measurable:
        yield (
            "No degree of freedom is left to estimate the size of the errors from, so there are "
            "no standard errors. Add measurements, fix a parameter, or give the errors as sigma."
        )
    elif fit.exact and fit.dof is not None:
        yield (
            "The model reproduces the data exactly, so the standard errors reflect only rounding. "
            "Give the errors of measurement as sigma to see what such data would determine."
        )
    elif len(fit.stderr) and fit.linearised.limited:
        yield (
            f"The model pins {listed(fit.linearised.limited)} down more closely than it can be "
            "computed, so the error shown is the integrator's tolerance."
        )
    if names := fit.unidentified:
        one = len(names) == 1
        yield (
            f"The data do not determine {listed(names)}: other values fit as well, so "
            + ("it has" if one else "they have")
            + f" no finite error. Fix {'it' if one else 'one of them'}, add a prior or other "
            "measurements, or look at the profile."
        )
    if names := list(fit.derived.index[np.isinf(fit.derived_stderr)]):
        yield f"No finite error exists for {listed(names)}, which the undetermined values move."
    bound = {name: side for name, side in fit.at_bound.items() if name not in fit.unidentified}
    for side in ("lower", "upper"):
        if names := [name for name, where in bound.items() if where == side]:
            lies = f"lies on its {side} bound" if len(names) == 1 else f"lie on their {side} bounds"
            yield (
                f"{listed(names)} {lies}, where no ordinary error or symmetric interval applies; "
                'conf_int(method="profile") gives a one-sided one. The other errors take the bound '
                "as given."
            )
    yield from fit.checks["message"][~fit.checks["passed"]]
    for study in (*fit.profiles.values(), *fit.contours, *fit.bootstraps):
        yield from study.notes


def listed(names: Sequence[str], most: int = 8) -> str:
    shown = [*names[:most], f"{len(names) - most} more"] if len(names) > most else list(names)
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]}"
