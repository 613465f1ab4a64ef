"""The equation that the grid solves, as tapes for its coefficients and their derivatives.

With s the time that remains of a move, the density u(s, y) of its end solves Kolmogorov's backward
equation u_s = b.grad u + a:hess u / 2. The guide g solves that of a linear model with the drift
b~, the noise a~ and a linear potential V, so that l = grad log g is linear and H = -hess log g is
constant in y. The ratio w = u / g then solves

    w_s = a:hess w / 2 + (b + a l).grad w + ((b - b~).l + (a - a~):(l l' - H) / 2 - V) w,

on a grid y = c(s) + M(s) n that follows the bridge. A wall asks for u_y = 0 in its own state. The
axis' weak second derivative has no flux, so the rest of that condition enters as a drift on the
nodes of the wall, inversely to their weight. Where the drift is infinite at the wall, b u_y is
replaced by its limit, b times the distance times u_yy.

The plain form divides u by the tangent of log g at the bridge's mean alone, and multiplies it by
det M. The unknown is then a bell of about constant mass, and leaks through the faces that are no
walls. In both forms an axis' implicit part has that axis' share of the factor of w, without which
it would not be similar to a diffusion, and unstable.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations
from types import SimpleNamespace
from typing import NamedTuple

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.kolmogorov.adi_chart import Chart
from msid.models.tape import Tape, record

_SCALARS = ("time", "length", "remaining")
_VECTORS = (
    "centre",
    "shift",
    "mean",
    "slope",
    "drift",
    "pull",
    "travel",
    "below",
    "above",
    "margin",
)
_MATRICES = ("axes", "stretch", "whitener", "curvature", "jacobian", "noise")


class Equation(NamedTuple):
    """The varying inputs of each tape are `Grid.places`, and the uniform ones a row of `table`
    followed by the parameters. An adjoint takes a weight for each output as further varying
    inputs, and gives the derivatives of the weighted sum in the parameters."""

    step: Tape
    """Times the step's length: the factors of each w_kk, each w_k and each w_jk (j < k); that of
    w, and each axis' share of it; and the rate at which the ratio grows. Last, the bridge's
    approximate density, which has no weight in the adjoint."""
    step_adjoint: Tape
    initial: Tape
    initial_adjoint: Tape


def table(**fields: Array) -> Array:
    """One row for each step, from its numbers at the middle of the step.

    The grid is `centre + axes @ n`, and those two change by `shift` and `stretch` over the step,
    backwards in time, as the mean does by `travel`. `slope` (l), `drift` (b~) and V = 0 hold at
    `mean`; `pull` is the gradient of V. `below` and `above` are 1 on a wall.
    """
    rows = len(fields["time"])
    parts = [fields[name].reshape(rows, -1) for name in (*_SCALARS, *_VECTORS, *_MATRICES)]
    return np.concatenate([*parts, fields["inputs"]], axis=1)


@lru_cache(maxsize=32)
def equation(chart: Chart, plain: bool) -> Equation:
    d = chart.states
    fields = {name: ca.SX.sym(name) for name in _SCALARS}
    fields |= {name: ca.SX.sym(name, d) for name in _VECTORS}
    fields |= {name: ca.SX.sym(name, d, d).T for name in _MATRICES}
    fields |= {"inputs": ca.SX.sym("z", chart.inputs), "p": ca.SX.sym("p", chart.parameters)}
    uniform = ca.vertcat(*(ca.vec(field.T) for field in fields.values()))
    f, places = SimpleNamespace(**fields), ca.SX.sym("n", 3 * d)

    def tapes(outputs: ca.SX, extra: ca.SX) -> tuple[Tape, Tape]:
        seeds = ca.SX.sym("seeds", outputs.numel())
        gradient = ca.jtimes(outputs, f.p, seeds, True)
        return (
            record(places, uniform, ca.vertcat(outputs, extra)),
            record(ca.vertcat(places, seeds), uniform, gradient),
        )

    return Equation(
        *tapes(*_step(chart, f, places, plain)),
        *tapes(_initial(chart, f, places[:d], plain), ca.SX(0, 1)),
    )


def _step(chart: Chart, f: SimpleNamespace, places: ca.SX, plain: bool) -> tuple[ca.SX, ca.SX]:
    d, walls = chart.states, chart.walls(f.p)
    n, low, high = ca.vertsplit(places, d)
    offset = (f.centre - f.mean) + f.axes @ n
    y = _inside(chart, f, f.mean + offset)
    b, a = chart.coefficients(f.time, y, f.p, f.inputs)
    faces = ca.horzcat(low * f.below, high * f.above)
    for k, side in np.argwhere(chart.singular).tolist():
        limit = ca.if_else(faces[k, side] > 0, b[k], 0)
        a[k, k] += 2 * (y[k] - walls[k, side]) * limit
        b[k] -= limit
    # From here on, all is in the grid's coordinates and for the whole step.
    inverse = ca.inv_minor(f.axes)
    scaled, place = inverse * f.length, inverse @ (f.centre - f.mean) + n
    second, guide = scaled @ a @ inverse.T, scaled @ f.noise @ inverse.T
    curvature, tilt = f.axes.T @ f.curvature @ f.axes, f.axes.T @ f.slope
    bend, drift = curvature @ place, scaled @ b
    excess = (second - guide) / 2
    surplus = drift - scaled @ f.drift - (scaled @ f.jacobian @ f.axes) @ place
    potential = (f.axes.T @ f.pull * f.length) * place
    push = (faces[:, 0] - faces[:, 1]) * ca.DM(chart.walled.any(axis=1) * 0.5) * ca.diag(second)
    oblique = (inverse @ ca.diag(ca.diag(f.axes)) - ca.SX.eye(d)) @ push

    def rates(share: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The factor of w by axis, and the rest, with that share of the guide's curvature."""
        slope = tilt - share * bend
        square = excess * (slope @ slope.T - share * curvature)
        own = (surplus + push + oblique) * slope + ca.diag(square) - potential
        return own, ca.sum1(ca.sum2(square - ca.diag(ca.diag(square))))

    first = drift + second @ (tilt if plain else tilt - bend) + oblique
    first += inverse @ f.shift + (inverse @ f.stretch) @ n
    own, rest = rates(ca.SX(1))
    growth = ca.sum1(own) + rest
    edges, outward = low * (1 - f.below) + high * (1 - f.above), ca.fmax(first * ca.sign(n), 0)
    if plain:
        own, rest = rates(ca.SX(0))
        lag = scaled @ (f.drift + f.noise @ f.slope) + inverse @ f.travel
        own += ca.diag(inverse @ f.stretch) + (curvature @ lag) * place
        own -= edges * (outward + ca.diag(second))
    else:  # a face that is no wall holds back what drifts out
        first -= (edges > 0) * ca.sign(n) * outward
    mixed = [second[j, k] for j, k in combinations(range(d), 2)]
    density = 1 / (1 + ca.sumsqr(ca.tril(f.whitener) @ offset) / 2048)
    for _ in range(10):  # cheaper than the exponential that it stands for
        density = density**2
    return ca.vertcat(ca.diag(second) / 2, first, *mixed, ca.sum1(own) + rest, own, growth), density


def _initial(chart: Chart, f: SimpleNamespace, n: ca.SX, plain: bool) -> ca.SX:
    """As s goes to zero, both u and g become Gaussians, with the covariances a s and a~ s."""
    a = chart.coefficients(f.time, _inside(chart, f, f.mean), f.p, f.inputs)[1]
    precision = ca.inv_minor(a) / f.remaining
    if plain:
        volume = ca.det(f.axes) ** 2 * ca.det(precision / (2 * np.pi))
    else:  # such that the mean over the bridge is exactly one
        precision -= ca.inv_minor(f.noise) / f.remaining
        root = ca.inv_minor(ca.tril(f.whitener))
        volume = ca.det(ca.SX.eye(chart.states) + root.T @ precision @ root)
    return ca.exp(-ca.dot(n, (f.axes.T @ precision @ f.axes / 2) @ n)) * ca.sqrt(volume)


def _inside(chart: Chart, f: SimpleNamespace, y: ca.SX) -> ca.SX:
    y, walls = ca.SX(y), chart.walls(f.p)
    for k, side in np.argwhere(chart.walled).tolist():
        margin = f.margin[k] * (1 if chart.singular[k, side] else 1e-6)
        y[k] = ca.fmin(y[k], walls[k, 1] - margin) if side else ca.fmax(y[k], walls[k, 0] + margin)
    return y
