"""The solver for problems whose only unknowns are the parameters.

An objective is a function `(values, derivatives) -> (terms, jacobian)` of all parameters in the
user's units. `jacobian` is (terms, parameters); it may be None unless `derivatives` is set, and
its columns for fixed parameters are never read. Terms that are not finite reject a trial step.
Scales, bounds, fixed parameters, priors and constraints are applied here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from msid.arrays import Array
from msid.estimators.evidence import Curvature
from msid.estimators.problem import Optimum, Problem, Settings


@dataclass(frozen=True)
class Objective:
    terms: Callable[[Array, bool], tuple[Array, Array | None]]
    kind: Literal["squares", "loglik"]
    """The cost is the sum of the squared terms, or -2 times the sum of the terms."""
    noise: float = 1e-13
    """How far the cost may be from a smooth function with these derivatives, relative to it."""


def minimise(problem: Problem, objective: Objective, values: Array, settings: Settings) -> Optimum:
    """Run the solver. `Optimum.state` is left for the caller, to set with `dataclasses.replace`."""
    raise NotImplementedError


def curvature(
    problem: Problem, objective: Objective, optimum: Optimum, information: Array | None = None
) -> Curvature:
    """The curvature at an optimum, with `scores` by term. w moves `problem.space.moving`.

    For squares it is Gauss-Newton's. For a log-likelihood it is the observed information: the
    matrix given (all parameters), or else central differences of the exact scores.
    """
    raise NotImplementedError
