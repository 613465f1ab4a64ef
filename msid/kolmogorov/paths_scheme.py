"""One step of a simulated diffusion, written with symbols so that it can be differentiated.

Let dX = a dt + diag(b) C dW, with C the Cholesky factor of the correlation, L0 the generator and
Lj the derivative along noise j. Away from walls the step is the simplified Itô-Taylor scheme of
weak order two,

    Y_i = X_i + a_i h + L0 a_i h²/2 + sum_j (b~_i C_ij + Lj a_i h/2) √h ξ_j
              + sum_jk Lj b_i C_ik (ξ_j ξ_k + V_jk) h/2,

with V_jj = -1 and V_jk = -V_kj standard normal. The usual b~ = b + L0 b h/2 is infinite for a
square root at zero, so b~ is taken from the variance, b² + L0 b² h/2, which is not.

At a wall where b is positive, the extreme of the Brownian bridge from X to Y is drawn, and the
path is pushed back by what it overshot. That is exact for constant coefficients and one wall.
Mirroring Y is not, and it flips the sign of a path's derivative at each contact, whereas the push
forgets it, so that simulated moments stay smooth in the parameters. A wall pushes only its own
state.

Near a wall where b vanishes, the distance from it is drawn from a gamma law with the mean and
variance of Y. That is the exact law of a square-root process that starts on the wall.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from itertools import combinations

import casadi as ca

from msid.models.sde import TracedSDE
from msid.models.tape import Tape, record

TINY = 1e-200


class Side(Enum):
    OPEN = 0
    REFLECTING = 1
    VANISHING = 2
    """A wall at which the state's volatility is zero."""


Sides = tuple[tuple[Side, Side], ...]


@dataclass(frozen=True, eq=False)
class Scheme:
    """The state is x and then its derivative in each chosen parameter; the clock is t, h, z, z'."""

    step: Tape
    """(state, clock, normal draws, exponential draws; p) -> state"""
    output: Tape
    """(state, t, z; p) -> the outputs and their derivatives"""
    normals: int
    exponentials: int


class Symbols:
    """A model's coefficients at a symbolic point, and its generator."""

    def __init__(self, model: TracedSDE, sides: Sides) -> None:
        n = self.n = len(model.states)
        self.t, self.h, self.x = ca.SX.sym("t"), ca.SX.sym("h"), ca.SX.sym("x", n)
        self.z, self.slopes = (ca.SX.sym(name, len(model.inputs)) for name in ("z", "slope"))
        self.clock = ca.vertcat(self.t, self.h, self.z, self.slopes)
        self.p = ca.SX.sym("p", model.drift.size1_in(2))
        self.a = model.drift(self.t, self.x, self.p, self.z)
        self.b = model.diffusion(self.t, self.x, self.p, self.z)
        self.walls, self.sides = model.walls(self.p), sides
        self.factor = _cholesky(model.correlation(self.p))
        self.loadings = ca.diag(self.b) @ self.factor

    def in_time(self, f: ca.SX) -> ca.SX:
        return ca.jacobian(f, self.t) + ca.jacobian(f, self.z) @ self.slopes

    def along_noises(self, f: ca.SX) -> ca.SX:
        """The row of Lj f."""
        return ca.jacobian(f, self.x) @ self.loadings

    def spreading(self, f: ca.SX) -> ca.SX:
        """The second-order part of L0 f."""
        return ca.dot(ca.densify(ca.hessian(f, self.x)[0]), self.loadings @ self.loadings.T) / 2

    def generator(self, f: ca.SX) -> ca.SX:
        return self.in_time(f) + ca.jacobian(f, self.x) @ self.a + self.spreading(f)

    def inside(self, x: ca.SX) -> ca.SX:
        """x within its walls, and just off those where the volatility has no derivative."""
        x = ca.SX(x)
        for i, pair in enumerate(self.sides):
            for k, (sign, clip) in enumerate(((1, ca.fmax), (-1, ca.fmin))):
                wall = self.walls[i, k]
                if pair[k] is Side.VANISHING:
                    wall = wall + sign * (1e-60 + 1e-15 * ca.fabs(wall))
                if pair[k] is not Side.OPEN:
                    x[i] = clip(x[i], wall) + 1e-300 * x[i]  # fmax alone would swallow a NaN
        return x


@lru_cache(maxsize=32)
def scheme(model: TracedSDE, sides: Sides, columns: tuple[int, ...]) -> Scheme:
    """The compiled step, with derivatives in the parameters `columns`."""
    s = Symbols(model, sides)
    moved, normals, exponentials = _step(s)
    moved = ca.substitute(moved, s.x, s.inside(s.x)) if _vanishes(sides) else moved
    tangents = ca.SX.sym("dx", s.n, len(columns))
    seeds = ca.vertcat(tangents, ca.SX(ca.DM.eye(s.p.numel())[:, list(columns)]))

    def with_tangents(f: ca.SX) -> ca.SX:
        return ca.horzcat(f, ca.jtimes(f, ca.vertcat(s.x, s.p), seeds)) if columns else f

    state = ca.vertcat(s.x, ca.vec(tangents))
    output = with_tangents(model.output(s.t, s.x, s.p, s.z))
    return Scheme(
        record(ca.vertcat(state, s.clock, normals, exponentials), s.p, with_tangents(moved)),
        record(ca.vertcat(state, s.t, s.z), s.p, output),
        normals.numel(),
        exponentials.numel(),
    )


def _vanishes(sides: Sides) -> bool:
    return any(Side.VANISHING in pair for pair in sides)


def _cholesky(matrix: ca.SX) -> ca.SX:
    """The lower factor, also of a singular matrix."""
    n = matrix.size1()
    factor = ca.SX.zeros(n, n)
    for j in range(n):
        rest = matrix[j:, j] - sum((factor[j:, k] * factor[j, k] for k in range(j)), ca.SX(0))
        factor[j:, j] = rest / ca.sqrt(ca.fmax(rest[0], 1e-14))
    return factor


def _step(s: Symbols) -> tuple[ca.SX, ca.SX, ca.SX]:
    n, h = s.n, s.h
    noise = ca.SX.sym("xi", n)
    normals, exponentials = [noise], [ca.SX(0, 1)]
    products = noise @ noise.T - ca.SX.eye(n)
    if any(ca.depends_on(s.b[i], s.x[j]) for i in range(n) for j in range(n) if i != j):
        for j, k in combinations(range(n), 2):
            normals.append(ca.SX.sym("area"))
            products[j, k] += normals[-1]
            products[k, j] -= normals[-1]
    moved = ca.SX.zeros(n)
    for i in range(n):
        b, own = s.b[i], s.factor[i, :]
        steepness, tame = ca.jacobian(s.a[i], s.x[i]), 1
        if s.sides[i] != (Side.OPEN, Side.OPEN) and ca.depends_on(steepness, s.x[i]):
            tame = 1 / ca.fmax(2 * h * ca.fabs(steepness), 1)  # for a drift such as 1/x at a wall
        mean = s.x[i] + h * (s.a[i] * ca.sqrt(tame) + h / 2 * tame * (tame * s.generator(s.a[i])))
        volatility, bend, bend_variance = b, 0, 0
        sign = 1 - 2 * (b < 0)
        if ca.depends_on(b, ca.vertcat(s.t, s.x, s.z)):
            slope = s.along_noises(b)
            whole = h / 2 * ca.sumsqr(slope)
            total = ca.fmax(b**2 + h * b * s.generator(b) + whole, TINY)
            share = ca.fmin(total / (whole + TINY), 1)
            volatility = sign * ca.sqrt(ca.fmax(total - whole, TINY))
            bend = ca.sqrt(share) * h / 2 * (slope @ products @ own.T)
            bend_variance = h * share * whole
        linear = volatility * own + h / 2 * tame * s.along_noises(s.a[i])
        variance = h * ca.sumsqr(linear) + bend_variance
        end = mean + ca.sqrt(h) * (linear @ noise) + bend
        push = 0
        for kind in (Side.VANISHING, Side.REFLECTING):
            if kind in s.sides[i]:
                exponentials.append(ca.SX.sym("e"))
            for k in (k for k in (0, 1) if s.sides[i][k] is kind):
                wall, inward, draw = s.walls[i, k], 1 - 2 * k, exponentials[-1]
                if kind is Side.VANISHING:
                    distance, normal = inward * (mean - wall), inward * sign * (own @ noise)
                    weight, drawn = _gamma(distance, variance, normal, draw)
                    end += weight * (wall + inward * drawn - end)
                    end += 2 * inward * ca.fmax(inward * (wall - end), 0)
                else:
                    reach = ca.sqrt((end - s.x[i]) ** 2 + 2 * variance * draw + TINY)
                    overshoot = reach / 2 - inward * ((s.x[i] + end) / 2 - wall)
                    push += inward * ca.fmax(overshoot, 0)
        moved[i] = end + push
    return s.inside(moved), ca.vertcat(*normals), ca.vertcat(*exponentials)


def _gamma(mean: ca.SX, variance: ca.SX, normal: ca.SX, exponential: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The weight to give a gamma draw of this mean and variance, and the draw.

    A gamma variable of shape k is one of shape k + 1 times U^(1/k), and for shapes above 1 its cube
    root is nearly normal (Wilson and Hilferty). The uniform factor is faded in as k falls, with the
    first two moments kept, so that the draw is continuous in the parameters.
    """

    def ramp(value: ca.SX, low: float, high: float) -> ca.SX:
        return ca.fmin(ca.fmax((value - low) / (high - low), 0), 1)

    mean = ca.fmax(mean, 1e-70)
    ratio = ca.fmin(ca.fmax(variance / mean**2, 0.01), 1e12)
    power = ratio * ramp(ratio, 0.15, 0.5)
    ninth = ((1 + ratio) * (1 + 2 * power) / (1 + power) ** 2 - 1) / 9
    root = ca.fabs(1 - ninth + ca.sqrt(ninth) * normal)
    return ramp(ratio, 0.05, 0.15), mean * root**3 * (1 + power) * ca.exp(-power * exponential)
