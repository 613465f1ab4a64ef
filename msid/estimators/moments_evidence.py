"""What a fit by simulated moments hands to inference."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msid.estimators import direct
from msid.estimators.evidence import Evidence, row_index
from msid.estimators.moments_search import Distance, Plan
from msid.estimators.problem import Optimum

if TYPE_CHECKING:
    from msid.estimators.moments import Moments


def evidence(problem: Moments, optimum: Optimum) -> Evidence:
    """`fitted` is the mean of simulated series, whose residuals are too dependent to test."""
    from scipy.special import chdtrc

    plan, terms, values = optimum.state, problem._terms, optimum.values
    distance = Distance(problem, plan, values)
    curvature = direct.curvature(problem, distance.objective, optimum)
    root, slopes = curvature.root.copy(), Distance(problem, plan, values, True)(values, True)[1]
    if slopes is not None and np.isfinite(slopes).all():
        root[: len(slopes)] = slopes @ curvature.basis
    curvature = replace(curvature, root=root, scores=None)
    measured = np.concatenate([one.measured.any(axis=1) for one in problem.experiments])
    index = row_index(problem.experiments)[measured]

    def table(parts: list) -> pd.DataFrame:
        return pd.DataFrame(
            np.concatenate(parts)[measured], index, list(problem.experiments[0].outputs)
        )

    sources = problem._sources(values, plan.steps)
    paths = max(problem.simulations, 50) if problem._sampler.random else 1
    owns = values[problem.space.slots]
    draws = (s.draw(own, paths, [problem.seed, 4]) for s, own in zip(sources, owns, strict=True))
    observed = table([one.values for one in problem.experiments])
    fitted = table([drawn.mean(axis=0) for drawn in draws])
    model = distance.moments(values)
    errors = np.sqrt(np.diag(plan.spread.matrix) * (1 + 1 / problem.simulations))
    moments = pd.DataFrame(
        {
            "data": problem._observed,
            "model": model,
            "stderr": errors,
            "t": (problem._observed - model) / errors,
            "terms": terms.counts,
        },
        pd.Index(terms.names, name="moment"),
    )
    figures, warnings = {"J": optimum.cost, "J degrees of freedom": float(problem.dof)}, []
    if problem.dof:
        figures["J p-value"] = p = float(chdtrc(problem.dof, optimum.cost))
        verdict = (
            f"Over-identification test: J = {optimum.cost:.4g}, chi-squared with {problem.dof} "
            f"degrees of freedom, p = {p:.3g}."
        )
        if p < 0.01 and optimum.converged:
            warnings.append(
                f"The over-identification test rejects the model (p = {p:.2g}): it cannot match "
                "all these moments at once, and the standard errors assume that it can."
            )
    else:
        verdict = "There are no more moments than parameters, so no over-identification test."
        if optimum.cost > 0.5 and optimum.converged:
            warnings.append(
                f"The model matches these moments no closer than J = {optimum.cost:.3g}, although "
                "it has a parameter for each."
            )
    return Evidence(
        curvature=curvature,
        observed=observed,
        fitted=fitted,
        residuals=observed - fitted.to_numpy(),
        standardised=observed * np.nan,
        series=terms.series,
        observations=int(observed.count().sum()),
        figures=figures,
        notes=(verdict, *_method(problem, plan)),
        warnings=tuple(warnings),
        exhibits={"Moments": moments},
    )


def _method(problem: Moments, plan: Plan) -> list[str]:
    assert plan.spread is not None
    steps = [step for step in plan.steps if step is not None]
    pace = f", in steps of at most {max(steps):.3g}" if steps else ""
    share = 100 * (np.sqrt(1 + 1 / problem.simulations) - 1)
    notes = [
        f"{problem.simulations} series are simulated for each real one, "
        f"{problem._sampler.describe()}{pace} (seed {problem.seed}). The errors include the "
        f"{share:.2g} % that this adds.",
        f"The moments are weighted by {plan.spread.describe()}.",
    ]
    if plan.scale:
        notes.append(f"The simulated noise has the scale of the residuals, {plan.scale:.4g}.")
    return notes
