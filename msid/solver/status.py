"""How an iteration ends, and the record that it leaves."""

from enum import StrEnum
from typing import NamedTuple


class Status(StrEnum):
    CONVERGED = "Converged: no step improves the fit."
    MAX_ITERATIONS = (
        "Not converged: the iteration limit was reached. Try other start values, a multistart, "
        "bounds on the parameters, or a higher max_iterations."
    )
    STALLED = (
        "Not converged: no step could be accepted, although this is no optimum. The model may "
        "fail or have a kink nearby; try other start values, bounds, or more nodes."
    )
    BAD_START = (
        "Not converged: the model cannot be evaluated at the start values, where it blows up or "
        "returns NaN. Check the model, and try other start values."
    )
    PLATEAU = (
        "Not converged: the fit ended on a plateau, where the model no longer responds to some "
        "parameters. Try other start values, bounds, or a multistart."
    )
    INFEASIBLE = (
        "Not converged: the constraints could not be met. They may contradict each other or the "
        "bounds."
    )
    GRID = "Not converged: the fit still changes on a finer or wider grid."
    INTERRUPTED = "Not converged: interrupted. These are the best values found so far."


class Iteration(NamedTuple):
    """One accepted step."""

    cost: float
    """At the point that the step reached."""
    gap: float
    """The length of the step that would close the matching conditions and constraints."""
    step: float
    radius: float
    relaxation: float
