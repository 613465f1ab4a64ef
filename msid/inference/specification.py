"""Tests of a fitted model: Newey's moment test, and the likelihood ratio at a boundary.

The moment test compares the mean h of some terms in the data with its mean under the fitted
model. Fitting has already pulled the two together, so the difference varies less than h. For an
efficient estimator, what is left is the residual of h on the scores (Newey, "Maximum Likelihood
Specification Testing and Conditional Moment Tests"). For simulated moments m, it is h less the
change that m causes through the estimates. Either covariance is taken from simulated series, and
so holds under the hypothesis whatever the data look like.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.errors import InputError
from msid.estimators.evidence import Curvature, Evidence
from msid.estimators.moments_terms import Functions, Terms
from msid.estimators.moments_weights import Spread, of_simulations
from msid.estimators.problem import Effort, Optimum, Problem, Settings
from msid.models.sde import SDE
from msid.solver.status import Status
from msid.solver.system import dense

if TYPE_CHECKING:
    from msid.estimators.moments import Moments

USED_UP = 0.02
"""A combination of moments is not tested if fitting leaves less than this share of its variance."""
MOST_PARAMETERS = 50


@dataclass(frozen=True, eq=False)
class TestResult:
    __test__ = False

    name: str
    statistic: float
    dof: int
    pvalue: float
    law: str
    """The statistic's distribution under the hypothesis."""
    table: pd.DataFrame
    """By moment, its value in the data and the model; or the parameters of both fits."""
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        result = f"{self.name}: {self.statistic:.4g} against {self.law}, p = {self.pvalue:.3g}."
        return " ".join([result, *self.notes])


def mixture_pvalue(statistic: float, dof: int = 1) -> float:
    """The tail of chi2(dof - 1) / 2 + chi2(dof) / 2: one of `dof` restrictions is on a bound."""
    from scipy.special import chdtrc

    if statistic <= 0:
        return 1.0
    return float(chdtrc(dof, statistic) + (chdtrc(dof - 1, statistic) if dof > 1 else 0.0)) / 2


def boundary_test(
    problem: Problem, optimum: Optimum, name: str, value: float | None = None
) -> TestResult:
    """The likelihood-ratio test that `name` equals `value`, by default its (lower) bound.

    Least squares uses its Gaussian likelihood, and simulated moments the rise of J.
    """
    from scipy.special import chdtrc

    _require_convergence(optimum)
    space = problem.space
    where = space.positions(name)
    i = int(where[0])
    if where.size > 1 or space.fixed[i]:
        raise InputError(f"The test needs one estimated parameter, which {name!r} is not.")
    lower, upper = max(space.lower[i], 0.0 if space.log[i] else -np.inf), space.upper[i]
    if value is None and not np.isfinite(value := lower if np.isfinite(lower) else upper):
        raise InputError(
            f"{name!r} has no bound. Declare one, as in Parameter(1, lower=0), or give the value."
        )
    if not isinstance(value, Real) or not lower <= value <= upper or np.isinf(value):
        raise InputError(f"{value!r} is no value of {name!r} within [{lower:g}, {upper:g}].")
    held = problem.fixing({name: value})
    # A fit by moments keeps its weights, which a full refit would estimate anew.
    effort = Effort.REFIT if problem.method == "simulated moments" else Effort.FULL
    refits = []
    for origin in (optimum.values, np.where(space.fixed, optimum.values, space.start)):
        values = np.where(np.arange(origin.size) == i, value, origin)
        refits.append(held.optimise(values, Settings(effort), optimum))
        if refits[-1].status is Status.INTERRUPTED:
            raise KeyboardInterrupt
    best = min(refits, key=lambda found: found.cost + 1e-3 * (not found.converged))
    if not best.converged:
        raise InputError(
            f"The fit with {name} = {value:g} failed. {best.status} {best.reason}".strip()
        )
    rise, notes = held.deviance(best) - problem.deviance(optimum), []
    if rise < -0.01:
        notes.append(f"The restricted fit is better by {-rise:.3g}: the other is a local optimum.")
    statistic = rise if rise > 1e-6 and optimum.values[i] != value else 0.0
    law, pvalue = "chi2(1)", float(chdtrc(1, statistic))
    if value in (lower, upper):
        law, pvalue = "chi2(0)/2 + chi2(1)/2", mixture_pvalue(statistic)
    edges = (best.values == space.lower) | (best.values == space.upper)
    if others := [space.names[k] for k in np.flatnonzero(edges & ~held.space.fixed)]:
        notes.append(f"The law is only approximate, with {', '.join(others)} on a bound too.")
    table = pd.DataFrame({"free": optimum.values, "restricted": best.values}, list(space.names))
    return TestResult(f"Test of {name} = {value:g}", statistic, 1, pvalue, law, table, tuple(notes))


def moment_test(
    problem: Problem,
    optimum: Optimum,
    evidence: Evidence,
    moments: Functions,
    *,
    simulations: int | None = None,
    lags: int | None = None,
    seed: int = 0,
) -> TestResult:
    """Whether the fitted model reproduces these moments, which are written as for `Moments`."""
    from scipy.special import chdtrc

    from msid.estimators.moments import Moments, enough_paths, whole

    _require_convergence(optimum)
    terms, seed = Terms(moments, problem.experiments), whole("seed", seed, 0)
    lags = None if lags is None else whole("lags", lags, 0)
    directions = _free_directions(evidence.curvature)
    q, rows = terms.data.shape
    least = 2 * (q + directions.shape[1]) + 5
    count = None if simulations is None else whole("simulations", simulations, least)
    with np.errstate(all="ignore"):
        if isinstance(problem, Moments):
            count = count or enough_paths(q + len(problem._observed), rows)
            parts = _after_moments(problem, optimum, directions, moments, count, lags, seed)
        else:
            count = count or max(int(np.clip(50_000 // rows, 20, 200)), 2 * least)
            parts = _after_scores(problem, optimum, evidence, directions, terms, count, lags, seed)
    difference, covariance, alone = parts
    data = terms.data.sum(axis=1)
    if (bad := np.array(terms.names)[alone.dependent(data)]).size:
        raise InputError(
            f"The moments {', '.join(map(repr, bad.tolist()))} cannot be tested: in the simulated "
            "series they are constant, not finite, or combinations of each other."
        )
    shares, axes = np.linalg.eigh(alone.whitening @ covariance @ alone.whitening.T)
    kept = shares > USED_UP
    if not (dof := int(kept.sum())):
        raise InputError("The fit matches these moments by construction. Test others.")
    statistic = float(np.sum((axes.T @ alone.whitening @ difference)[kept] ** 2 / shares[kept]))
    errors = np.sqrt(np.diag(covariance).clip(0))
    ratios = np.where(
        errors**2 > USED_UP * np.diag(alone.matrix), difference, np.nan
    ) / errors.clip(1e-300)
    table = pd.DataFrame(
        {"data": data, "model": data - difference, "stderr": errors, "t": ratios},
        pd.Index(terms.names, name="moment"),
    )
    notes = [f"The estimates use up {q - dof} of the {q} moments."] * (dof < q)
    pvalue = float(chdtrc(dof, statistic))
    return TestResult("Moment test", statistic, dof, pvalue, f"chi2({dof})", table, tuple(notes))


def _require_convergence(optimum: Optimum) -> None:
    if not optimum.converged:
        raise InputError(f"A test needs a fit that converged. {optimum.status}")


def _free_directions(curvature: Curvature) -> Array:
    """(parameters, directions): the moves that no fixed value, bound or constraint forbids."""
    if curvature.basis.shape[1] > MOST_PARAMETERS:
        raise InputError(f"The moment test allows at most {MOST_PARAMETERS} estimated parameters.")
    basis, held = dense(curvature.basis), dense(curvature.held)
    if len(held):
        _, values, right = np.linalg.svd(held / np.linalg.norm(held, axis=1)[:, None].clip(1e-300))
        basis = basis @ right[np.sum(values > 1e-10) :].T
    return basis


def _after_moments(
    problem: Moments,
    optimum: Optimum,
    directions: Array,
    moments: Functions,
    count: int,
    lags: int | None,
    seed: int,
) -> tuple[Array, Array, Spread]:
    """The difference, its covariance, and that of the moments if nothing were fitted.

    The difference takes the fit's own random numbers, so that their noise cancels as the data's.
    """
    import copy

    from msid.estimators.moments_search import Distance

    plan, values, joint = optimum.state, optimum.values, copy.copy(problem)
    own = len(problem._observed)
    joint.moments = _labelled(problem.moments, "fit") | _labelled(moments, "test")
    joint._gather()
    shares = joint._terms.shares(joint._drawing(plan, values)(values, count, 5 + seed))
    spread = of_simulations(shares, lags)
    scales = np.sqrt(np.diag(spread.matrix))
    if not np.all(scales > 0):
        return scales[own:], spread.matrix[own:, own:], _block(spread, own)
    distance = Distance(
        joint, replace(plan, spread=replace(spread, matrix=np.diag(scales**2))), values
    )
    residuals, jacobian = distance(values, True)
    assert jacobian is not None
    slopes = np.linalg.solve(distance.whitening, jacobian) @ directions
    weights = plan.spread.whitening
    effect = slopes[own:] @ np.linalg.pinv(weights @ slopes[:own], rcond=1e-8) @ weights
    left = np.hstack([-effect, np.eye(len(effect))])
    difference = -left @ np.linalg.solve(distance.whitening, residuals)
    return (
        difference,
        left @ spread.matrix @ left.T * (1 + 1 / problem.simulations),
        _block(spread, own),
    )


def _labelled(moments: Any, label: str) -> dict[str, Any]:
    if callable(moments):
        return {label: moments}
    pairs = moments.items() if hasattr(moments, "items") else enumerate(moments)
    return {f"{label} {name}": function for name, function in pairs}


def _block(spread: Spread, first: int) -> Spread:
    return replace(spread, matrix=spread.matrix[first:, first:])


_REPLICAS: WeakKeyDictionary[Optimum, tuple[tuple[int, int], list[Any]]] = WeakKeyDictionary()
"""The series of a fit's last test, with their scores, for its next one."""


def _after_scores(
    problem: Problem,
    optimum: Optimum,
    evidence: Evidence,
    directions: Array,
    terms: Terms,
    count: int,
    lags: int | None,
    seed: int,
) -> tuple[Array, Array, Spread]:
    """As `_after_moments`. The scores, whose mean is zero, also take the noise out of the mean."""
    if _REPLICAS.get(optimum, [None])[0] != (count, seed):
        replicas = []
        for rng in np.random.default_rng([seed, 0x74657374]).spawn(count):
            other = problem.resample(optimum, rng, None)
            replicas.append(
                ([one.values for one in other.experiments], _scores(other, optimum, directions))
            )
        _REPLICAS[optimum] = (count, seed), replicas
    tables, scores = zip(*_REPLICAS[optimum][1], strict=True)
    tested = terms.shares([np.array(paths) for paths in zip(*tables, strict=True)])
    scored = np.array(scores)
    sound = np.isfinite(scored).all(axis=(1, 2))
    if sound.sum() < 0.9 * count:
        raise InputError("The model cannot be evaluated on the series that it simulates.")
    k, joint = scored.shape[1], np.concatenate([scored, tested], axis=1)
    spread = of_simulations(joint[sound], lags)
    scales = np.sqrt(np.diag(spread.matrix)[:k]).clip(1e-150)
    inverse = np.linalg.pinv(
        spread.matrix[:k, :k] / np.outer(scales, scales), 1e-10, hermitian=True
    )
    effect = spread.matrix[k:, :k] / scales @ inverse / scales
    left = np.hstack([-effect, np.eye(len(effect))])
    data = np.append(_scores(problem, optimum, directions).sum(axis=1), terms.data.sum(axis=1))
    difference = left @ (data - joint[sound].sum(axis=2).mean(axis=0))
    return difference, left @ spread.matrix @ left.T * (1 + 1 / sound.sum()), _block(spread, k)


def _scores(problem: Any, optimum: Optimum, directions: Array) -> Array:
    """(directions, measured rows); one more for the scale of the errors, where it is estimated."""
    ones = problem.experiments
    measured = np.concatenate([one.measured.any(axis=1) for one in ones])
    if problem.method == "maximum likelihood":
        found = problem._terms(optimum.values, True)[1]
        scores = np.where(directions.any(axis=1), found, 0.0) @ directions
        if isinstance(problem.model, SDE):  # which has a score for each transition
            series, rows = problem._rows()
            found, scores = scores, np.zeros((measured.size, scores.shape[1]))
            scores[np.cumsum([0] + [len(one.times) for one in ones])[series] + rows] = found
        return scores[measured].T
    evidence = problem.evidence(optimum)
    curvature = evidence.curvature
    scores = dense(curvature.scores) @ np.linalg.lstsq(dense(curvature.basis), directions)[0]
    if curvature.dof is not None:
        errors = evidence.residuals.to_numpy() / np.concatenate([one.sigma for one in ones])
        scores = np.column_stack([scores, np.nansum(errors**2, axis=1)])
    return scores[measured].T
