"""A covariance matrix kept as a factor, so that a thousand experiments take linear room."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array, Indices, Mask
from msid.errors import InputError, choices
from msid.inference.quantiles import threshold
from msid.solver.system import dense, is_dense


@dataclass(frozen=True, eq=False)
class Covariance:
    """`factor @ meat @ factor.T`. Both may be SciPy sparse arrays; no `meat` is the identity."""

    names: tuple[str, ...]
    factor: Any
    undetermined: Mask
    """The quantities whose error is infinite."""
    absent: Mask
    """Those that have no error at all, such as an estimate on a bound."""
    meat: Any = None
    dof: float | None = None
    """Intervals use t and F with these degrees of freedom; None: the normal and chi-squared."""
    sandwich: bool = False
    """Whether the whole matrix rests on those degrees of freedom, and not only its scale."""

    def threshold(self, level: float, count: int) -> float:
        """The squared radius of the joint region of `count` quantities; Hotelling's if need be."""
        if not self.sandwich or self.dof is None:
            return threshold(level, count, self.dof)
        left = max(self.dof - count + 1, 1.0)
        return threshold(level, count, left) * (left + count - 1) / left

    @cached_property
    def errors(self) -> Array:
        errors = np.sqrt(variances(self.factor, self.meat))
        errors[self.undetermined] = np.inf
        errors[self.absent] = np.nan
        return errors

    @property
    def stderr(self) -> pd.Series:
        return pd.Series(self.errors, index=list(self.names), name="stderr")

    def positions(self, names: Sequence[str]) -> Indices:
        known = {name: i for i, name in enumerate(self.names)}
        for name in names:
            if not isinstance(name, str) or name not in known:
                hint = choices(str(name), self.names)
                raise InputError(f"There is no parameter or derived quantity {name!r}. {hint}")
        return np.array([known[name] for name in names], dtype=np.int64)

    def matrix(self, names: Sequence[str]) -> Array:
        """The block of these quantities; NaN beside a variance that is not finite."""
        rows = self.positions(names)
        factor = self.factor[rows]
        block = dense((factor if self.meat is None else factor @ self.meat) @ factor.T)
        block = (block + block.T) / 2
        lacking = np.flatnonzero(~np.isfinite(self.errors[rows]))
        block[lacking] = block[:, lacking] = np.nan
        block[lacking, lacking] = self.errors[rows[lacking]]
        return block


def variances(factor: Any, meat: Any = None) -> Array:
    """The diagonal of `factor @ meat @ factor.T`."""
    if meat is None:
        return np.asarray((factor * factor).sum(axis=1), dtype=float)
    if is_dense(factor):
        return np.maximum(((factor @ meat) * factor).sum(axis=1), 0.0)
    # The columns that all experiments share would fill `factor @ meat`, so they go apart.
    counts = np.diff(meat.tocsc().indptr)
    shared = counts > 4 * np.median(counts)
    own, common = factor[:, ~shared], factor[:, shared].toarray()
    total = ((own @ meat[~shared][:, ~shared]) * own).sum(axis=1)
    rest = 2 * (own @ meat[~shared][:, shared].toarray()) + common @ meat[shared][:, shared]
    return np.maximum(total + (rest * common).sum(axis=1), 0.0)
