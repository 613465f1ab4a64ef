"""The confidence ellipsoid of some parameters: section 4.8 of Jäger and Kostina."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.errors import InputError
from msid.inference.covariance import Covariance
from msid.inference.intervals import estimates
from msid.inference.quantiles import checked_level
from msid.inference.record import Record

FLAT = 1e-14
"""An eigenvalue of the correlation matrix below which a constraint ties the quantities."""


class Region:
    """The points x with (x - center)' inv(cov) (x - center) <= radius^2.

    Where a constraint ties the quantities together the region is flat, and has fewer dimensions.
    """

    def __init__(
        self,
        record: Record,
        names: Sequence[str] | None = None,
        level: float = 0.95,
        covariance: Covariance | None = None,
    ) -> None:
        covariance = covariance or record.covariance
        self.level = checked_level(level)
        self.names = _checked_names(record, names, covariance)
        self.center = estimates(record)[self.names]
        self.cov = pd.DataFrame(covariance.matrix(self.names), self.names, self.names)
        self._scales = np.sqrt(np.diag(self.cov))
        self._threshold = covariance.threshold
        self._curved = record.curved or any(name in record.derived.index for name in self.names)
        rows = covariance.positions(self.names)
        factor = covariance.factor[rows]
        if covariance.meat is None and isinstance(factor, np.ndarray):
            # The factor resolves axes that its square would lose to rounding.
            vectors, lengths, _ = np.linalg.svd(factor / self._scales[:, None], full_matrices=False)
            kept = lengths > 1e3 * FLAT
        else:
            values, vectors = np.linalg.eigh(self.cov / np.outer(self._scales, self._scales))
            lengths, kept = np.sqrt(np.abs(values)), values > FLAT * len(values)
        self._vectors, self._lengths = vectors[:, kept], lengths[kept]

    @cached_property
    def radius(self) -> float:
        """In standard errors: the paper's gamma."""
        return self._threshold(self.level, self._lengths.size) ** 0.5

    @property
    def axes(self) -> Array:
        """(names, dimensions): the surface is `center + axes @ u` for the unit vectors u."""
        return self.radius * self._scales[:, None] * self._vectors * self._lengths

    def contains(self, values: Any) -> bool:
        """Whether a point lies inside: a dict or Series by name, or numbers in order of `names`."""
        if hasattr(values, "keys"):
            for name in (name for name in self.names if name not in values):
                raise InputError(f"The point has no value for {name!r}.")
            values = [values[name] for name in self.names]
        try:
            point = np.array(values, dtype=float).reshape(len(self.names))
        except (TypeError, ValueError):
            raise InputError(
                f"A point needs one number for each of {', '.join(self.names)}, not {values!r}."
            ) from None
        if not np.isfinite(point).all():
            return False
        shift = (point - self.center.to_numpy()) / self._scales
        along = shift @ self._vectors
        off = 1e-4
        if self._curved:  # a curved constraint leaves its tangent plane in the second order
            sizes = np.maximum(np.abs(self.center.to_numpy()), 4 * self._scales)
            off += min(2 * (along @ along) * np.max(self._scales / sizes), 1.0)
        flat = np.linalg.norm(shift - self._vectors @ along) < off
        return bool(flat and np.linalg.norm(along / self._lengths) <= self.radius)

    def outline(self, points: int = 200) -> Array:
        """(points, 2): the closed ellipse of two quantities."""
        if len(self.names) != 2:
            raise InputError(f"An ellipse needs two names, not {len(self.names)}.")
        angles = np.linspace(0, 2 * np.pi, points)
        circle = np.array([np.cos(angles), np.sin(angles)])
        return self.center.to_numpy() + (self.axes @ circle[: self._lengths.size]).T

    def __repr__(self) -> str:
        return f"<{100 * self.level:g} % ellipsoid of {', '.join(self.names)}>"


def _checked_names(
    record: Record, names: Sequence[str] | None, covariance: Covariance
) -> list[str]:
    errors = covariance.errors
    usable = np.isfinite(errors) & (errors > 0)
    if names is None:
        names = list(record.params.index[usable[: len(record.params)]])
        if not names:
            raise InputError("No parameter has a finite error, so there is no ellipsoid.")
    if not isinstance(names, str) and not hasattr(names, "__iter__"):
        raise InputError(f"names must be a list of parameters' names, not {names!r}.")
    names = [names] if isinstance(names, str) else list(names)
    rows = covariance.positions(names)
    if not names or len(set(names)) < len(names):
        raise InputError(f"An ellipsoid needs one or more distinct names, not {names!r}.")
    for name, row in zip(names, rows, strict=True):
        if usable[row]:
            continue
        if name in record.at_bound:
            why = f"lies on its {record.at_bound[name]} bound"
        elif errors[row] == 0:
            why = "is fixed" if name in record.fixed else "is held by constraints"
        else:
            why = "is not determined by the data" if errors[row] > 0 else "has no standard error"
        raise InputError(f"{name!r} {why}, so it has no ellipsoid. Choose other names.")
    return names
