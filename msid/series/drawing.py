"""What the plots of this package share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from msid.errors import InputError


def axes(given: Any, count: int) -> Any:
    """An array of `count` Axes: the user's, or new ones above each other."""
    if given is None:
        import matplotlib.pyplot as plt

        size = (7.5, max(3.6, 1.9 * count))
        made = plt.subplots(count, sharex=True, squeeze=False, figsize=size, layout="constrained")
        return made[1][:, 0]
    panels = np.ravel(given)
    if len(panels) != count or not all(hasattr(panel, "plot") for panel in panels):
        raise InputError(f"ax must hold {count} Matplotlib Axes, one for each panel.")
    return panels


def positions(index: pd.Index) -> Any:
    """Where the rows go on a horizontal axis."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "fiuM" else np.arange(len(index))


def literal(name: Any) -> str:
    """A name that Matplotlib will not read as mathematics."""
    return str(name).replace("$", r"\$")
