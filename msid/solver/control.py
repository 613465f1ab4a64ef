"""Accepting a step, and choosing the next radius."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from msid.solver.model import Model, Step, shifted
from msid.solver.system import Change, Point, length

ETA_GROW, ETA_ACCEPT = 0.5, 1.8
"""The paper's eta_1 and eta_2."""
SHRINK, GROW = 0.5, 2.0
"""The paper's gamma_1 and gamma_2."""


class Verdict(NamedTuple):
    point: Point | None
    """None if the step is rejected."""
    radius: float
    cost: float = 0.0
    """The cost at the point, once the gaps that the step opened are closed."""


def paper(model: Model, step: Step, radius: float) -> Verdict:
    """The restrictive monotonicity test of section 4.7: the simplified step must contract."""
    trial = model.system.evaluate(model.moved(step))
    if trial is None:
        return Verdict(None, SHRINK * step.length)
    simplified = model.simplified_step(step, trial, model.restoration(step, trial))
    contraction = model.length(simplified) / step.length
    if not contraction <= ETA_ACCEPT / 2:
        return Verdict(None, SHRINK * step.length)
    return Verdict(trial, GROW * radius if contraction < ETA_GROW / 2 else radius)


def adaptive(model: Model, step: Step, radius: float) -> Verdict:
    """The monotonicity test on the constraints, and actual against predicted cost.

    A step that does poorly gets a second chance with the simplified step added, which bends it
    along a curved valley.
    """
    trial = model.system.evaluate(model.moved(step))
    if trial is None:
        return Verdict(None, 0.25 * step.length)
    restoration = model.restoration(step, trial)
    ratio, contraction, cost = _quality(model, step, trial, restoration)
    if ratio < 0.5 or contraction > ETA_GROW / 2:
        simplified = model.simplified_step(step, trial, restoration)
        if 1e-3 * step.length < model.length(simplified) < 0.75 * step.length:
            bent = model.system.evaluate(model.moved(step, simplified))
            if bent is not None:
                quality = _quality(model, step, bent, model.restoration(step, bent))
                if quality[0] > min(ratio, 0.5) and quality[1] <= ETA_ACCEPT / 2:
                    trial, (ratio, contraction, cost) = bent, quality
    if not (ratio > 1e-3 and contraction <= ETA_ACCEPT / 2):
        return Verdict(None, (SHRINK if ratio > -1 else 0.25) * step.length)
    if ratio < 0.25:
        radius = SHRINK * step.length
    elif ratio > 0.6 and contraction < ETA_GROW / 2:
        radius = max(radius, GROW * step.length)
    return Verdict(trial, radius, cost)


def _quality(
    model: Model, step: Step, trial: Point, restoration: Change
) -> tuple[float, float, float]:
    """Actual over predicted gain; the restoration's length over the step's; the restored cost."""
    cost = shifted(trial, restoration.residuals)
    noise = cost_noise(model.point)
    ratio = 1 - (cost - step.cost) / (step.stake + noise)
    return ratio, model.length(restoration.s) / (step.length + 1e-12), cost


def cost_noise(point: Point) -> float:
    return point.noise * (2 * length(point.residuals) + point.noise) + 1e-300


CONTROLS: dict[str, Callable[[Model, Step, float], Verdict]] = {
    "adaptive": adaptive,
    "paper": paper,
}
