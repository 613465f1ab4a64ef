"""A Gaussian transition density that brings the solver close before any grid is laid.

The drift is linearised, and the noise frozen, where the mean is half way through the move. That is
exact for a linear model with constant inputs, and off by the square of the time step otherwise.
"""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.kolmogorov.adi_gauss import flow_doubled, flow_series
from msid.kolmogorov.transitions import Transitions
from msid.models.sde import TracedSDE
from msid.models.tape import Tape, evaluate, record

DOUBLINGS = 7


def linear_noise(model: TracedSDE, moves: Transitions, values: Array, derivatives: bool) -> Array:
    """(moves, 1) log densities, or with their derivatives in further columns."""
    length, first, duration = moves.length[:, None], moves.first[:-1], moves.duration
    inputs = np.add.reduceat((moves.inputs + moves.slopes * length / 2) * length, first)
    columns = [[moves.begin[first] + duration / 2, duration], moves.start.T, moves.end.T]
    varying = np.concatenate([*columns, inputs.T / duration])
    return evaluate(_tape(model, derivatives), varying, values).T


@lru_cache(maxsize=16)
def _tape(model: TracedSDE, derivatives: bool) -> Tape:
    d, (t, x, p, z) = len(model.states), model.drift.sx_in()
    length, start, end = ca.SX.sym("length"), ca.SX.sym("start", d), ca.SX.sym("end", d)
    drift, volatility, walls = model.drift(t, x, p, z), model.diffusion(t, x, p, z), model.walls(p)
    parts = [ca.jacobian(drift, x), drift, model.correlation(p) * (volatility @ volatility.T)]
    local = ca.Function("f", [t, x, p, z], [ca.densify(part) for part in parts])
    # A step damped by each state's own restoring force, and kept off the walls.
    jacobian, drift, _ = local(t, start, p, z)
    step = length / 2 * drift / ca.sqrt(1 + (length / 2 * ca.diag(jacobian)) ** 2)
    step = ca.fmin(ca.fmax(step, (walls[:, 0] - start) / 2), (walls[:, 1] - start) / 2)
    jacobian, drift, noise = local(t, start + step, p, z)
    short = length / 2**DOUBLINGS
    flow = flow_series(jacobian * short, (drift - jacobian @ step) * short, noise * short, order=4)
    for _ in range(DOUBLINGS):
        flow = flow_doubled(*flow)
    miss, covariance, value = end - start - flow[1], flow[2], -d / 2 * np.log(2 * np.pi)
    for k in range(d):  # one state after the other, so that an indefinite matrix gives NaN
        value -= (ca.log(covariance[k, k]) + miss[k] ** 2 / covariance[k, k]) / 2
        gain = covariance[:, k] / covariance[k, k]
        miss, covariance = miss - gain * miss[k], covariance - gain @ covariance[k, :]
    outputs = ca.vertcat(value, ca.gradient(value, p)) if derivatives else value
    return record(ca.vertcat(t, length, start, end, z), p, outputs)
