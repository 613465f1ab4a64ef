"""The terms of a log-likelihood and their scores, over all experiments."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from msid.arrays import Array, Indices
from msid.estimators.direct import Objective
from msid.estimators.likelihood_gauge import Gauge, Inverse
from msid.estimators.likelihood_sample import Sample
from msid.kolmogorov.law import Law
from msid.kolmogorov.transitions import Transitions


@dataclass(frozen=True, eq=False)
class Part:
    """The experiments that share all their parameters, `values[slots]`."""

    sample: Sample
    slots: Indices
    law: Law


@dataclass(frozen=True, eq=False)
class Terms:
    gauge: Gauge
    parts: list[Part]
    picks: Indices | None = None
    """The terms that a bootstrap copy sums, with repeats."""

    @property
    def objective(self) -> Objective:
        return Objective(self, "loglik", noise=1e-12)

    def __len__(self) -> int:
        return sum(len(part.sample.moves) for part in self.parts)

    def __call__(self, values: Array, derivatives: bool) -> tuple[Array, Array | None]:
        terms, scores = np.empty(len(self)), np.zeros((len(self), values.size))
        stop, complete = 0, True
        for part, own, moves, inverse in self.located(values):
            sample, span = part.sample, slice(stop, stop + len(moves))
            stop = span.stop
            if np.isnan(inverse.states).any():
                return np.full(len(self), np.nan), np.full(scores.shape, np.nan)
            rows = part.law.rows(own, moves, derivatives)
            terms[span] = rows[0] - inverse.log_slope[sample.targets]
            if len(rows) == 1:
                complete = False
                continue
            local = rows[-own.size :]
            if inverse.state_derivatives is not None and inverse.slope_derivatives is not None:
                local = local + rows[1] * inverse.state_derivatives[:, sample.origins]
                local += rows[2] * inverse.state_derivatives[:, sample.targets]
                local -= inverse.slope_derivatives[:, sample.targets]
            scores[span, part.slots] = local.T
        picks = slice(None) if self.picks is None else self.picks
        return terms[picks], scores[picks] if complete else None

    def located(self, values: Array) -> Iterator[tuple[Part, Array, Transitions, Inverse]]:
        """Each part with its parameters, and its moves between states rather than outputs."""
        for part in self.parts:
            sample, own = part.sample, values[part.slots]
            inverse = self.gauge.invert(own, sample.readings)
            start, end = inverse.states[sample.origins], inverse.states[sample.targets]
            yield part, own, replace(sample.moves, start=start, end=end), inverse

    def using(self, law: Law) -> Terms:
        return replace(self, parts=[replace(part, law=law) for part in self.parts])

    def frozen(self, values: Array) -> Terms:
        parts = [
            replace(part, law=part.law.frozen(own, moves))
            for part, own, moves, _ in self.located(values)
        ]
        return replace(self, parts=parts)

    def covers(self, values: Array) -> bool:
        return all(part.law.covers(own, moves) for part, own, moves, _ in self.located(values))

    def error(self, values: Array) -> float:
        """The estimated numerical error of the sum of the terms; infinite if there is none."""
        total = sum(part.law.error(own, moves) for part, own, moves, _ in self.located(values))
        return abs(total) if np.isfinite(total) else np.inf

    def cost(self, values: Array) -> float:
        total = -2 * float(self(values, False)[0].sum())
        return total if np.isfinite(total) else np.inf
