"""What a problem knows at an optimum: the one input of inference, for every estimator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from msid.arrays import Array, Indices
from msid.data.experiment import Experiment
from msid.estimators.exhibits import Exhibit


@dataclass(frozen=True, eq=False)
class Curvature:
    """The fit near its optimum, in k local coordinates w.

    The parameters move by `basis @ w`, and -2 log L rises by |root @ w|^2 / variance. Active bounds
    and constraints allow only `held @ w = 0`. With very many experiments `basis`, `root`, `held`
    and `scores` are SciPy sparse arrays.
    """

    basis: Any
    """(parameters, k), in the user's units; a fixed parameter has a row of zeros."""
    root: Any
    """(any, k)"""
    held: Any
    """(active bounds and constraints, k)"""
    scores: Any | None
    """(rows, k): each row's share of the gradient of variance * log L, in the order of
    `Evidence.residuals`. With A = root' root, a sandwich is inv(A) cov(sum of scores) inv(A)."""
    variance: float = 1.0
    """The squared common factor where the scale of the errors is estimated, else 1."""
    dof: int | None = None
    """The degrees of freedom of `variance` (use t and F); None where it is known."""
    at_bound: dict[str, str] = field(default_factory=dict)
    """A parameter's name to "lower" or "upper"."""
    active: tuple[str, ...] = ()
    """The names of the active constraints."""
    resolution: float = 0.0
    """The relative accuracy of the numerics. No estimate is known better than this share of it."""
    rise: Callable[[Array], float] | None = None
    """w -> the true rise of -2 log L; inf where the model fails or a bound is crossed."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """The tables have one row for each row of data used, in order of experiment and time.

    Their index is the experiment's; with several experiments it is (experiment, time).
    """

    curvature: Curvature
    observed: pd.DataFrame
    fitted: pd.DataFrame
    """For a likelihood, the one-step conditional mean."""
    residuals: pd.DataFrame
    """observed - fitted"""
    standardised: pd.DataFrame
    """Residuals that are independent standard normal if the model is right."""
    series: Indices
    """(rows,): the experiment that each row belongs to."""
    observations: int
    """The n of BIC: measurements, or transitions."""
    rss: float | None = None
    loglik: float | None = None
    common_factor: float | None = None
    """sqrt(rss / degrees of freedom), for least squares."""
    residual_dof: int | None = None
    fitted_jacobian: Any | None = None
    """(rows * outputs, k): the derivative of `fitted`, row by row, in w; for bands."""
    noise: Array | None = None
    """As `fitted`: the standard deviation of a new measurement; for prediction bands."""
    nodes: pd.DataFrame | None = None
    """The states at the shooting nodes."""
    nodes_jacobian: Any | None = None
    """(nodes * states, k)"""
    figures: dict[str, float] = field(default_factory=dict)
    """Further labelled numbers for the summary."""
    notes: tuple[str, ...] = ()
    """Sentences on the data and the numerics, for the summary."""
    warnings: tuple[str, ...] = ()
    exhibits: dict[str, Exhibit] = field(default_factory=dict)
    """By title."""


def row_index(experiments: Sequence[Experiment]) -> pd.Index:
    """The index of the tables of `Evidence`, where every row is used."""
    first, *others = (experiment.index for experiment in experiments)
    if not others:
        return first
    names = np.repeat([one.name for one in experiments], [len(one.index) for one in experiments])
    return pd.MultiIndex.from_arrays(
        [names, first.append(others)], names=["experiment", first.name or "time"]
    )
