"""The transition density of a short move, by expanding about the line between its ends.

In Lamperti's coordinate y, with dy = dx / sigma, the noise has size one and the drift is some b.
The solution of Kolmogorov's equation over a time T is then an average over Brownian bridges xi
that are added to any path from x0 to x1 (Girsanov; Feynman and Kac):

    p = exp(-int L dt) / (sigma(x1) sqrt(2 pi T))
        * E exp(-int (R xi + G xi^2 / 2 + G' xi^3 / 6 + G'' xi^4 / 24 + ...) dt).

The coordinate itself is never needed. With a prime for d/dy = sigma d/dx, a dot for the derivative
along the path, r = (xdot - mu) / sigma + sigma_x / 2 and c = b', which is local too:

    L = (r^2 + c) / 2,    R = -rdot - c r + c' / 2,    G = c^2 + cdot - r c' + c'' / 2.

The path is the straight line in x, and the integrals are Gauss sums. With G at its mean g the
average is Gaussian, and is taken in the bridge's eigenfunctions; the rest of G, and G' and G'' from
probes beside the line, enter to first order. The tails keep their relative accuracy, since the
result is a logarithm throughout. The first terms left out, the chance of touching a wall and any
kink within reach make an estimate of the error, by which the caller accepts the result or not.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from msid.arrays import Array
from msid.kolmogorov.scalar import Scalar
from msid.kolmogorov.transitions import Transitions
from msid.models.tape import Tape, evaluate, record

NODES = 5
PROBE = (3 / 7) ** 0.5
"""In units of sqrt(T). A second difference over this distance also supplies the term in xi^6."""


def expand(scalar: Scalar, values: Array, moves: Transitions) -> tuple[Array, Array, Array]:
    """For moves of one piece each: the rows of `Law.rows`, their error, and two rows with the
    squared distance of each end in standard deviations: from its mean, and from the start."""
    result = _evaluate(_Expansion.density, scalar, values, moves)
    return result[3:], result[0], result[1:3]


def residuals(scalar: Scalar, values: Array, moves: Transitions) -> Array:
    """Four rows: the end's mean, rough deviation and normal score, and an error in deviations.
    They take no account of kinks, and so need a move that `expand` can do."""
    return _evaluate(_Expansion.residuals, scalar, values, moves)


def _evaluate(
    outputs: Callable[[_Expansion], list[ca.SX]], scalar: Scalar, values: Array, moves: Transitions
) -> Array:
    sloped = bool(moves.slopes.any())

    def build() -> Tape:
        expansion = _Expansion(scalar, sloped)
        return record(expansion.varying, expansion.p, ca.vertcat(*outputs(expansion)))

    columns = [moves.start.T, moves.end.T, [moves.begin, moves.length], moves.inputs.T]
    varying = np.concatenate([*columns, moves.slopes.T])
    asked, last = (scalar.tape((outputs.__name__, sloped), build), varying, values), scalar.last
    if not (last and last[0] is asked[0] and all(map(np.array_equal, last[1:3], asked[1:]))):
        last = scalar.last = (*asked[:2], values.copy(), evaluate(*asked))
    return last[3].copy()


class _Rule(NamedTuple):
    u: Array
    weights: Array
    eigenvalues: Array
    modes: Array
    """(nodes, modes), scaled so that the bridge's covariance is the sum of their products."""
    forces: Array
    """(modes, nodes): each mode's integral against the polynomial through the nodes."""
    ends: Array
    """The mean of that polynomial's values at 0 and 1."""


@cache
def _rule(nodes: int) -> _Rule:
    x, w = legendre.leggauss(nodes)
    fine, fine_weights = legendre.leggauss(4 * nodes)
    degrees = np.arange(1, nodes + nodes // 2 + 1)
    bubbles = (
        legendre.legint(np.eye(degrees[-1] + 1)[:, 1:] * np.sqrt(2 * degrees + 1), lbnd=-1) / 2
    )
    sampled = legendre.legval(fine, bubbles)
    eigenvalues, turn = np.linalg.eigh(sampled * fine_weights / 2 @ sampled.T)
    through = np.linalg.inv(legendre.legvander(x, nodes - 1))
    forces = turn.T @ sampled * fine_weights / 2 @ legendre.legvander(fine, nodes - 1) @ through
    modes = legendre.legval(x, bubbles).T @ turn
    modes, forces = (np.where(np.abs(m) < 1e-14, 0.0, m) for m in (modes, forces))
    return _Rule((x + 1) / 2, w / 2, eigenvalues, modes, forces, through[::2].sum(axis=0))


class _Expansion:
    """The symbols of one move. Times are in units of T, and Lamperti distances of sqrt(T)."""

    def __init__(self, scalar: Scalar, sloped: bool) -> None:
        s = scalar.symbols()
        self.walls = [
            (w, side) for w, side in ((scalar.lower, 1), (scalar.upper, -1)) if w - w == 0
        ]
        self.p = s.p
        self.x0, self.x1, t0, length = (ca.SX.sym(name) for name in ("x0", "x1", "t0", "T"))
        u, slopes = ca.SX.sym("u"), ca.SX.sym("slopes", s.z.numel())
        self.varying = ca.vertcat(self.x0, self.x1, t0, length, s.z, slopes)
        later = ca.vertcat(t0 + u * length, s.z + slopes * u * length if sloped else s.z)
        mu, sigma, branches = ca.substitute(
            [s.drift * length, s.volatility * ca.sqrt(length), s.levels > 0],
            [ca.vertcat(s.t, s.z)],
            [later],
        )
        mu_x, sigma_x = ca.jacobian(mu, s.x), ca.jacobian(sigma, s.x)
        b = mu / sigma - sigma_x / 2
        b1 = sigma * ca.jacobian(b, s.x)
        c = b1 - ca.jacobian(sigma, u) / sigma
        c1 = sigma * ca.jacobian(c, s.x)
        c2 = sigma * ca.jacobian(c1, s.x)
        move = self.x1 - self.x0
        on_line = move / sigma - b
        r_dot = ca.jacobian(on_line, u) + move * ca.jacobian(on_line, s.x)
        self.u, self.x = u, s.x
        self.formulas = {
            "mu": mu,
            "mu_x": mu_x,
            "change": mu * mu_x + sigma**2 * ca.jacobian(mu_x, s.x) / 2,
            "r": on_line,
            "sigma": sigma,
            "sigma_x": sigma_x,
            "b": b,
            "b1": b1,
            "c1": c1,
            "L": (on_line**2 + c) / 2,
            "R": c1 / 2 - r_dot - c * on_line,
            "G": c**2 + ca.jacobian(c, u) + b * c1 + c2 / 2,  # cdot - r c' = c_t + b c'
            "branches": branches,
        }

    def at(self, u: float, x: ca.SX | None = None) -> dict[str, ca.SX]:
        """All the formulas at one point, by default on the line."""
        x = self.x0 + u * (self.x1 - self.x0) if x is None else x
        found = ca.substitute(list(self.formulas.values()), [self.u, self.x], [ca.SX(u), x])
        return {"x": x, **dict(zip(self.formulas, found, strict=True))}

    def beside(self, point: dict[str, ca.SX], u: float, distance: float) -> dict[str, ca.SX]:
        step = distance + point["sigma_x"] * distance**2 / 2
        return self.at(u, point["x"] + point["sigma"] * step)

    def density(self) -> list[ca.SX]:
        rule = _rule(NODES)
        line = [self.at(u) for u in rule.u]
        ends = [self.at(0.0, self.x0), self.at(1.0, self.x1)]
        middle = line[NODES // 2]
        probes = [self.beside(middle, 0.5, k * PROBE) if k else middle for k in (-3, -1, 0, 1, 3)]
        lagrangian, force, stiffness = (ca.vertcat(*(q[key] for q in line)) for key in "LRG")
        gaussian, xi, variance, error = _gaussian_part(rule, force, stiffness)
        along = (self.x1 - self.x0) / middle["sigma"] * ca.DM(rule.u - 0.5)
        rest, rest_error = _higher_terms([q["G"] for q in probes], xi, variance, along)
        exponent = gaussian - ca.dot(rule.weights, lagrangian + rest)
        log_density = exponent - ca.log(ends[1]["sigma"]) - np.log(2 * np.pi) / 2
        error += ca.dot(rule.weights, rest_error)
        error += _quadrature_error(rule, lagrangian, (ends[0]["L"] + ends[1]["L"]) / 2)
        bulge = ca.mmax(ca.fabs(xi))
        error += self._wall_error(ends, middle, bulge)
        rough = self._rough(line, probes) + (ends[0]["sigma"] <= 0)
        travel = ((self.x1 - self.x0) / middle["sigma"]) ** 2
        gradient = ca.gradient(log_density, ca.vertcat(self.x0, self.x1, self.p))
        return [error + 1e300 * rough, ca.fabs(2 * exponent), travel, log_density, gradient]

    def residuals(self) -> list[ca.SX]:
        """To first order the normal score is the mean of r along the line."""
        start, middle, end = (self.at(u) for u in (1e-9, 0.5, 1 - 1e-9))
        score = (start["r"] + 4 * middle["r"] + end["r"]) / 6
        size = ca.fabs(score) + ca.fabs(middle["b"]) + 1
        bend = sum(ca.fabs(q["c1"]) for q in (start, middle, end)) / 3
        error = middle["b1"] ** 2 * size / 10 + bend * (1 + score**2) / 8
        error += ca.fabs(middle["b1"] * (end["b"] - start["b"])) / 10
        error += ca.fabs(start["r"] - 2 * middle["r"] + end["r"]) / 20
        held = self.at(0.5, self.x0)
        error += ca.fabs(held["mu_x"] * held["change"] / held["sigma"]) / 3
        for wall, side in self.walls:
            error += side * (self.x0 + held["mu"] - wall) < 3.5 * held["sigma"]
        return [self.x0 + held["mu"] + held["change"] / 2, held["sigma"], score, error]

    def _wall_error(self, ends: list[dict], middle: dict, bulge: ca.SX) -> ca.SX:
        """The weight of the paths that touch a wall, or a zero of the volatility."""

        def weight(distances: list[ca.SX], push: ca.SX) -> ca.SX:
            d0, d1 = (ca.fmax(d - 1.5 * bulge, 0) for d in distances)
            return ca.exp(ca.fmax(push - d0 - d1, 0) ** 2 / 2 - 2 * d0 * d1)

        total = ca.SX(0)
        if not middle["sigma_x"].is_zero():
            total += weight([1 / (ca.fabs(q["sigma_x"]) + 1e-9) for q in ends], ca.SX(0))
        for wall, side in self.walls:
            at_wall = self.at(0.5, ca.SX(wall))["sigma"]
            distances = []
            for q in ends:  # exact for a power of the distance up to 1/2, and too short above
                plain = side * (q["x"] - wall) / ca.fmax(q["sigma"], at_wall)
                power = ca.fmin(ca.fmax(side * plain * q["sigma_x"], 0), 0.5)
                distances.append(plain / (1 - power))
            total += weight(distances, -side * middle["b"])
        return total

    def _rough(self, line: list[dict], probes: list[dict]) -> ca.SX:
        """Positive where a kink or a steep step is within reach, which derivatives do not see."""
        middle, found = probes[2], ca.SX(0)
        for left, right, gap in zip(
            probes, probes[1:], np.array([2, 1, 1, 2]) * PROBE, strict=False
        ):
            rise = gap * (left["b1"] + right["b1"]) / 2 + gap**2 * (left["c1"] - right["c1"]) / 12
            found += ca.fabs(right["b"] - left["b"] - rise) > 0.002 + 0.1 * ca.fabs(rise)
        if middle["branches"].numel():
            ends = {1e-9: self.at(1e-9), 1 - 1e-9: self.at(1 - 1e-9)}
            around = [
                self.at(u, q["x"] + reach * q["sigma"])
                for u, q in ends.items()
                for reach in (-3, 3)
            ]
            for q in (*line, *around):
                found += ca.sum1(q["branches"] != middle["branches"])
        return found


def _gaussian_part(rule: _Rule, force: ca.SX, stiffness: ca.SX) -> tuple[ca.SX, ...]:
    """The log of the average to second order; the mean and variance of xi; and the error."""
    free = rule.u * (1 - rule.u)
    g = ca.dot(6 * rule.weights * free, stiffness)
    factors = 1 + g * ca.DM(rule.eigenvalues)
    f = ca.sparsify(ca.DM(rule.forces)) @ force
    xi = -ca.sparsify(ca.DM(rule.modes)) @ (f / factors)
    squares = rule.modes**2
    variance = ca.sparsify(ca.DM(squares)) @ (1 / factors) + (free - squares.sum(axis=1))
    product = ca.SX(1)
    for factor in factors.nz:
        product *= factor
    # The sums of the powers of all the eigenvalues, 1 / (pi k)^2, supply the modes left out.
    tails = [1 / n - np.sum(rule.eigenvalues ** (k + 1)) for k, n in enumerate((6, 90, 945))]
    log_determinant = ca.log(product) + g * (tails[0] - g * (tails[1] / 2 - g * tails[2] / 3))
    uneven = stiffness - g
    result = ca.dot(f, f / factors) - log_determinant
    result -= ca.dot(rule.weights, uneven * (xi**2 + variance))
    error = ca.dot(rule.weights, uneven**2 * variance * (variance / 20 + xi**2 / 8))
    cut = g * tails[0] / 8  # g times the largest eigenvalue that is left out, roughly
    error += ca.fabs(cut) ** 3 + cut**2 * ca.sumsqr(f[:2]) + 1e300 * (g < -4)
    return result / 2, xi, variance, error


def _higher_terms(probed: list[ca.SX], xi: ca.SX, v: ca.SX, along: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The mean of the cubic and quartic terms at each node, and the size of what is left out."""
    far_left, left, middle, right, far_right = probed
    g3, g4 = (right - left) / (2 * PROBE), (right + left - 2 * middle) / PROBE**2
    g5 = ((far_right - far_left) / (6 * PROBE) - g3) * 0.75 / PROBE**2
    g6 = ((far_right + far_left - 2 * middle) / (9 * PROBE**2) - g4) * 1.5 / PROBE**2
    g3 = g3 + g4 * along
    square = xi**2
    terms = g3 * xi * (square / 6 + v / 2) + g4 * (square**2 / 24 + square * v / 4 + v**2 / 8)
    spread = square + v
    pull = g3 * spread / 2 + g4 * xi * spread / 4
    reach = spread + along**2
    error = pull**2 * v / 2 + (g4 * v * spread) ** 2 / 16
    error += reach * spread * (ca.fabs(g5 * xi) / 8 + ca.fabs(g6) * spread / 100)
    return terms, error


def _quadrature_error(rule: _Rule, inside: ca.SX, at_ends: ca.SX) -> ca.SX:
    """The Legendre coefficient of twice the order, extrapolated from two lower ones."""
    high = ca.fabs(at_ends - ca.dot(rule.ends, inside))
    low = ca.fabs(ca.dot(5 * rule.weights * (6 * rule.u * (rule.u - 1) + 1), inside))
    return high**2 / (high + low + 1e-300)
