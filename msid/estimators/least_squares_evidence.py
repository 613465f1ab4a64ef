"""What a least-squares fit hands to inference: section 4.8 of Jäger and Kostina."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.estimators.evidence import Curvature, Evidence, row_index
from msid.estimators.least_squares_descent import FINAL_MODELS
from msid.estimators.least_squares_system import ShootingSystem
from msid.estimators.problem import Optimum
from msid.solver.iteration import model_at
from msid.solver.model import Model
from msid.solver.system import is_dense, scale_rows, stack

if TYPE_CHECKING:
    from msid.estimators.least_squares import LeastSquares


def evidence_of(problem: LeastSquares, optimum: Optimum) -> Evidence:
    state, data, engine = optimum.state, problem.measurements, problem.engine
    system, model = _linearised(problem, optimum)
    outputs, residuals, _ = model.point.extra
    curvature, dof = _curvature(problem, system, model)
    rss, count = float(residuals @ residuals), data.count
    common_factor = (rss / dof) ** 0.5 if dof > 0 else math.nan
    scale = 1.0 if data.known else state.scale if problem.loss.robust else common_factor
    loglik = None
    if not problem.loss.robust and (data.known or rss > 0):
        misfit = rss if data.known else count * (math.log(rss / count) + 1)
        loglik = float(np.log(data.weights).sum()) - (misfit + count * math.log(2 * math.pi)) / 2

    names, rows = problem.experiments[0].outputs, system.shooting.timeline.rows
    fitted = outputs[rows, : len(names)]
    cells = (rows[:, None] * outputs.shape[1] + np.arange(len(names))).ravel()
    index, columns = row_index(problem.experiments), pd.Index(names)

    def table(values: Array) -> pd.DataFrame:
        return pd.DataFrame(values.copy(), index, columns, copy=False)

    notes, warnings = [state.note] if state.note else [], [*state.warnings]
    if problem.loss.robust:
        far = int(np.sum(np.abs(residuals) > problem.loss.k * state.scale))
        notes.append(
            f"Huber's loss: {far} of {count} residuals lie beyond {problem.loss.k:g} times the "
            f"scale {state.scale:.4g}, and count less."
        )
    if not optimum.converged and model.length(model.normal.s) > 1e-4:
        warnings.append(
            "The pieces of the trajectory do not join at the nodes, so the fitted values are no "
            "solution of the model, and fit better than any would."
        )
    if optimum.converged and rss > 1.5 * data.variation() > 0:
        warnings.append(
            "The model fits worse than a constant would. Unless bounds or constraints force that, "
            "this is a poor local optimum: try other start values, or a multistart."
        )
    nodes = _node_table(problem, optimum)
    return Evidence(
        curvature=replace(curvature, resolution=system.shooting.noise),
        observed=table(data.values),
        fitted=table(fitted),
        residuals=table(data.values - fitted),
        standardised=table((data.values - fitted) / data.sigma / scale),
        series=system.shooting.timeline.point_owner[rows],
        observations=count,
        rss=rss,
        loglik=loglik,
        common_factor=None if dof <= 0 else common_factor,
        residual_dof=dof,
        fitted_jacobian=model.linear.extra[cells],
        noise=np.where(np.isnan(data.values).all(axis=0), np.nan, scale * data.sigma),
        nodes=nodes,
        nodes_jacobian=None if nodes is None else model.basis[system.lower.size :],
        notes=tuple(notes),
        warnings=tuple(warnings),
        exhibits=engine.exhibits(problem, optimum),
    )


def _linearised(problem: LeastSquares, optimum: Optimum) -> tuple[ShootingSystem, Model]:
    """The solver's own last model, if it is the very one that another process would build."""
    state, model = optimum.state, FINAL_MODELS.pop(optimum.state, None)
    if model is not None and isinstance(system := model.system, ShootingSystem):
        same = system.data is problem.measurements and system.space is problem.space
        u = problem.space.to_solver(optimum.values)
        if same and np.array_equal(u, model.point.s[: u.size]):
            return system, model
    shooting = problem.engine.shooting(problem, state)
    system = ShootingSystem(problem, shooting, optimum.values, state.scale)
    model = model_at(system, system.evaluate(system.unknowns(state.nodes)), state.memory.sizes)
    assert model is not None, "the solver only ends where it could linearise"
    return system, model


def _curvature(
    problem: LeastSquares, system: ShootingSystem, model: Model
) -> tuple[Curvature, int]:
    """With Huber's loss the covariance is E psi^2 / (E psi')^2 times that of least squares."""
    data, (_, residuals, slopes) = problem.measurements, model.point.extra
    psi, inside = problem.loss.influence(residuals, system.scale)
    jacobian = scale_rows(np.ones(data.count) / slopes, model.jacobian[: data.count])
    curvature = system.curvature(model, _by_row(scale_rows(-psi / inside, jacobian), problem))
    held = curvature.held.shape[0] - int(np.sum(problem.space.fixed[problem.space.moving]))
    dof = data.count - int(np.sum(~problem.space.fixed)) + held
    if data.known and not problem.loss.robust:
        return curvature, dof
    variance = float(psi @ psi) / dof / inside**2 if dof > 0 else math.nan
    if problem.loss.robust:
        variance *= (1 + (data.count - dof) / data.count * (1 - inside) / inside) ** 2
    priors = model.jacobian[data.count :] * (variance**0.5 / system.scale)
    rise = curvature.rise
    assert rise is not None
    return replace(
        curvature,
        root=stack([jacobian, priors]),
        variance=variance,
        dof=max(dof, 0),
        rise=lambda w: rise(w) / (variance * inside + 1e-300),
    ), dof


def _by_row(scores: Any, problem: LeastSquares) -> Any:
    """Add up the measurements of each row."""
    data = problem.measurements
    if is_dense(scores):
        spread = np.zeros((*data.values.shape, scores.shape[1]))
        spread[data.rows, data.columns] = scores
        return spread.sum(axis=1)
    from scipy import sparse

    places = data.rows, np.arange(data.count)
    return sparse.csr_array((np.ones(data.count), places), (len(data.values), data.count)) @ scores


def _node_table(problem: LeastSquares, optimum: Optimum) -> pd.DataFrame | None:
    state = optimum.state
    if not state.nodes.size:
        return None
    index = pd.Index(np.concatenate(state.times), name="time")
    if len(state.times) > 1:
        names = np.repeat([one.name for one in problem.experiments], list(map(len, state.times)))
        index = pd.MultiIndex.from_arrays([names, index], names=["experiment", "time"])
    columns = problem.engine.node_names(state, optimum.values[problem.space.slots[0]])
    return pd.DataFrame(state.nodes, index, columns)
