"""What every problem offers to `fit`, to inference and to forecasts."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Self, TypedDict

import numpy as np

from msid.arrays import Array, Indices
from msid.data.experiment import Experiment
from msid.errors import InputError
from msid.estimators.evidence import Evidence
from msid.estimators.exhibits import Exhibit
from msid.estimators.relations import Derived, ParameterConstraints
from msid.models.constraint import Constraint
from msid.models.parameter import Declared, ParameterSpace
from msid.models.tracing import UserFunction
from msid.solver.status import Iteration, Status

Nodes = int | Sequence[float] | None


class Effort(IntEnum):
    SEARCH = 0
    """Coarse numerics and a loose tolerance, for the starts of a multistart."""
    REFIT = 1
    """The numerics of the warm start, unchecked, for profiles and the bootstrap."""
    FULL = 2
    """Fine numerics, checked and refined until the fit stands."""


@dataclass(frozen=True)
class Settings:
    effort: Effort = Effort.FULL
    nodes: Nodes = None
    control: str = "adaptive"
    """Step control: "adaptive", or "paper" for the pure restrictive monotonicity test."""
    max_iterations: int | None = None
    watch: Callable[[Iteration], None] | None = None


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where one run of the solver ended. Small, and it pickles."""

    values: Array
    """All parameters, as in `ParameterSpace`."""
    cost: float
    """Comparable between starts: the weighted sum of squares, -2 log L, or J. inf on failure."""
    status: Status
    history: tuple[Iteration, ...] = ()
    reason: str = ""
    """Sentences that add detail to `status`."""
    state: Any = None
    """The problem's own: what it needs for `evidence` and for a warm start."""

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED


class Options(TypedDict, total=False):
    """The keyword arguments that all problems share."""

    derived: Mapping[str, UserFunction] | None
    """A name to `f(p)`, reported with a delta-method error."""
    constraints: Sequence[Constraint]
    starts: int | None
    """The problem's own size of a multistart."""
    canonical: Callable[[dict[str, float]], Mapping[str, float]] | None
    """Maps parameter values to the one labelling to report, where several fit alike."""
    report: Callable[[Any], Mapping[str, Exhibit]] | None
    """`report(fit)` returns further text, tables and charts by title."""
    title: str
    warnings: Sequence[str]
    """The problem's own sentences, which every fit of it repeats."""


class Problem(ABC):
    """Model + data + parameters. A problem is immutable, and pickles with cloudpickle."""

    method: ClassVar[str]
    """For the summary: "least squares", "maximum likelihood", "simulated moments"."""

    def __init__(
        self, parameters: Declared, experiments: list[Experiment], options: Options
    ) -> None:
        for name in options.keys() - Options.__annotations__.keys():
            raise InputError(f"{type(self).__name__} has no option {name!r}.")
        labels = [experiment.name for experiment in experiments] if len(experiments) > 1 else [""]
        self.experiments = experiments
        self.space = ParameterSpace.of(parameters, labels)
        self.derived = Derived(options.get("derived"), self.space, labels)
        self.constraints = ParameterConstraints(options.get("constraints", ()), self.space, labels)
        self.starts = options.get("starts")
        self.canonical = options.get("canonical")
        self.report = options.get("report")
        self.title = options.get("title", "")
        warnings = options.get("warnings", ())
        self.warnings = (warnings,) if isinstance(warnings, str) else tuple(warnings)

    @abstractmethod
    def optimise(self, values: Array, settings: Settings, warm: Optimum | None = None) -> Optimum:
        """Run the solver from `values`, whose fixed entries stay as they are.

        `warm` is an optimum nearby, of this problem or of a copy with the same rows; it lends its
        grid and node values. Failure and Ctrl-C give a status, never an exception.
        """

    @abstractmethod
    def evidence(self, optimum: Optimum) -> Evidence:
        """Everything for inference, at any optimum with a finite cost."""

    def deviance(self, optimum: Optimum) -> float:
        """-2 log L up to a constant, with an unknown scale concentrated out: for profiles."""
        return optimum.cost

    @abstractmethod
    def resample(self, optimum: Optimum, rng: np.random.Generator, rows: Indices | None) -> Problem:
        """A bootstrap copy.

        With `rows=None` its data are drawn from the fitted model. Otherwise row i of
        `Evidence.residuals` takes the residual (or, in a likelihood, the term) of row `rows[i]`.
        """

    def predict(self, optimum: Optimum, experiment: Experiment, like: int = 0) -> Array:
        """The mean outputs, (rows, outputs), at other times and inputs.

        `like` is the fitted experiment whose parameters and initial state apply.
        """
        raise InputError(f"A fit by {self.method} of this model cannot predict.")

    def forecast(self, optimum: Optimum, experiment: Experiment, origin: int) -> Array:
        """The mean outputs of the rows after row `origin`, (rows - origin - 1, outputs).

        It may read the inputs of all rows, and the measurements up to row `origin` only.
        """
        return self.predict(optimum, experiment)[origin + 1 :]

    def fixing(self, values: Mapping[str, float]) -> Self:
        """A copy in which these parameters are fixed. Pass the same values to `optimise`."""
        other = copy.copy(self)
        other.space = self.space.fixing(values)
        return other

    def with_experiments(self, experiments: list[Experiment]) -> Self:
        """A copy on other rows of the same experiments. Subclasses rebuild what they cached."""
        other = copy.copy(self)
        other.experiments = experiments
        return other

    def relabel(self, values: Array) -> Array:
        """`values` in the canonical labelling, unless that would break a bound or a fixed value."""
        if self.canonical is None:
            return values
        space, result = self.space, values.copy()
        for name, value in self.canonical(dict(zip(space.names, values, strict=True))).items():
            result[space.positions(name)] = value
        allowed = (result >= space.lower) & (result <= space.upper)
        return result if np.all(allowed & (~space.fixed | (result == values))) else values
