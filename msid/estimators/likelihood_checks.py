"""What a likelihood refuses at the door, with the cause and the place."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from msid.arrays import Array, Mask
from msid.data.experiment import Experiment
from msid.data.headings import count
from msid.errors import InputError
from msid.estimators.likelihood_gauge import Gauge
from msid.estimators.likelihood_sample import Sample
from msid.kolmogorov.transitions import Transitions
from msid.models.sde import TracedSDE
from msid.models.tape import evaluate, record
from msid.models.tracing import numbers


class Inspector:
    """Checks the observations against the model at the start values."""

    def __init__(self, gauge: Gauge, experiments: Sequence[Experiment]) -> None:
        self.gauge, self.model, self.experiments = gauge, gauge.model, experiments
        t, x, p, z = (ca.SX.sym("s", self.model.drift.size1_in(k)) for k in range(4))
        both = ca.vertcat(self.model.drift(t, x, p, z), self.model.diffusion(t, x, p, z))
        self._coefficients = record(ca.vertcat(x, t, z), p, both)
        self._moving = gauge.moving or ca.depends_on(self.model.walls(p), p)

    def check(self, sample: Sample, values: Array) -> None:
        _check_correlation(self.model, values)
        inverse = self.gauge.invert(values, sample.readings)
        for i, name in enumerate(self.model.states):
            lower, upper = numbers(self.model.walls, values)[i]
            if not lower < upper:
                raise InputError(
                    f"At the start values the lower wall of {name!r}, {lower:g}, is not below its "
                    f"upper wall, {upper:g}."
                )
            x = inverse.states[:, i]
            if not self.gauge.is_plain(i):
                self._check_monotone(sample, values, i, np.append(x, [lower, upper]))
            what = f"the range of the state {name!r}, {lower:g} to {upper:g}"
            if not self.gauge.is_plain(i):
                what = f"the values that the output takes over {what}"
            self._refuse(
                sample,
                i,
                ~((x >= lower) & (x <= upper)),
                f"lies outside {what}{', at the start values' if self._moving else ''}. Widen the "
                "range, or leave such cells empty.",
            )
        self._refuse(
            sample,
            0,
            ~np.isfinite(inverse.log_slope),
            "lies where the output has no slope in the state, so that its density is infinite. "
            "Widen the range, or leave such cells empty.",
        )
        self._check_coefficients(sample, values, inverse.states)

    def _check_monotone(self, sample: Sample, values: Array, state: int, x: Array) -> None:
        x = x[np.isfinite(x)]
        if not x.size:
            return
        grid = np.linspace(x.min(), x.max(), 202)[1:-1]
        row = np.zeros(grid.size, dtype=int)
        when = sample.readings.times[row], sample.readings.inputs[row]
        slopes = self.gauge.read(state, values, grid, *when)[1]
        if (slopes > 0).any() and (slopes < 0).any():
            raise InputError(
                f"The output {self.gauge.names[state]!r} both rises and falls with the state "
                f"{self.model.states[state]!r}, so an observation does not reveal the state. A "
                "likelihood needs a monotone output; narrow the state's range, or use msid.Moments."
            )

    def _check_coefficients(self, sample: Sample, values: Array, states: Array) -> None:
        varying = np.vstack([states.T, sample.readings.times, sample.readings.inputs.T])
        drift, volatility = np.split(evaluate(self._coefficients, varying, values), 2)
        for i, name in enumerate(self.model.states):
            for bad, fault in (
                (volatility[i] == 0, "vanishes"),
                (volatility[i] < 0, "is negative"),
                (~np.isfinite(volatility[i]), "is not finite"),
            ):
                self._refuse(
                    sample,
                    i,
                    bad,
                    f"lies where the volatility of {name!r} {fault}, at the start values. A "
                    "density needs a positive volatility at every observation: change the start "
                    "values or the model, or leave such cells empty.",
                )
            self._refuse(
                sample,
                i,
                ~np.isfinite(drift[i]),
                f"lies where the drift of {name!r} is not finite, at the start values.",
            )

    def _refuse(self, sample: Sample, state: int, bad: Mask, complaint: str) -> None:
        if not bad.any():
            return
        first, others = int(np.argmax(bad)), int(bad.sum()) - 1
        more = f" (like {count(others, 'more row')})" if others else ""
        raise InputError(
            f"The observation {self.gauge.names[state]} = "
            f"{sample.readings.values[first, state]:.10g} "
            f"{sample.place(first, self.experiments)}{more} {complaint}"
        )


def _check_correlation(model: TracedSDE, values: Array) -> None:
    matrix = numbers(model.correlation, values)
    shown = f"at the start values it is {matrix.round(6).tolist()}"
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise InputError(
            f"The correlation matrix must be symmetric with ones on its diagonal, but {shown}."
        )
    if np.linalg.eigvalsh(matrix)[0] <= 1e-10:
        raise InputError(
            f"The correlation matrix is not positive definite: {shown}. Start the correlations "
            "nearer to zero."
        )


def check_closed_form(function: ca.Function, moves: Transitions) -> None:
    """A closed form is told the inputs at the start of a move only, so they must hold."""
    arguments = [ca.SX.sym("s", function.size1_in(k)) for k in range(6)]
    used = np.array([ca.depends_on(function(*arguments), z) for z in arguments[5].nz], dtype=bool)
    changed = moves.inputs != moves.inputs[moves.first[moves.owner]]
    if (changed | (moves.slopes != 0))[:, used].any():
        raise InputError(
            "The closed-form density takes one value of each input for a transition, but an input "
            "changes between two observations. Pass closed_form=False to solve Kolmogorov's "
            "equation instead."
        )
