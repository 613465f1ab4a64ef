"""New data from a fitted diffusion, for the parametric bootstrap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msid.data.experiment import Experiment
from msid.estimators.likelihood import Likelihood
from msid.estimators.likelihood_forecast import Outlook
from msid.estimators.likelihood_sample import Readings
from msid.estimators.problem import Optimum
from msid.kolmogorov.paths import Simulator


def redrawn(problem: Likelihood, optimum: Optimum, rng: np.random.Generator) -> list[Experiment]:
    """Each series keeps its times, its inputs, its gaps and, unless stationary, its first row."""
    gauge, result = problem._gauge, []
    for e, known in enumerate(problem.experiments):
        seen = np.flatnonzero(known.measured[:, gauge.columns].all(axis=1))
        values, own = known.values.copy(), optimum.values[problem.space.slots[e]]
        if problem.stationary and seen.size:
            laws = Outlook(problem, optimum, known, e).marginals(seen, seen)
            values[seen, gauge.columns[0]] = [law.quantiles(rng.random(1))[0] for (law,) in laws]
        elif seen.size > 1:
            first = Readings(
                values[seen[:1]][:, gauge.columns], known.times[seen[:1]], known.inputs[seen[:1]]
            )
            rows = replace(known.rows(seen[0], len(values)), t0=float(first.times[0]))
            simulator = Simulator(gauge.model, rows, own, gauge.invert(own, first).states[0])
            drawn = simulator.run(own, 1, int(rng.integers(2**62))).outputs[0]
            later = seen[1:, None]
            values[later, gauge.columns] = drawn[later - seen[0], gauge.columns]
        result.append(replace(known, values=values))
    return result
