"""Kolmogorov's equation as a birth-and-death chain on uneven nodes, by scale and speed.

With Phi' = 2 mu / sigma^2 the backward operator is (exp(Phi) u')' / (2 m), where the speed density
is m = exp(Phi) / sigma^2. A link conducts exp(Phi) at its middle over its length, and a node weighs
the integral of m between the middles on either side. A rate is a conductance over twice a weight,
so it is never negative. With constant coefficients this is Scharfetter and Gummel's scheme.

Each half of a link takes the coefficients at one point. That is its centre, or beside a wall at
which they are singular the logarithmic mean of its distances from the wall: this integrates the
powers of a square-root process exactly, whether Feller's condition holds or not.
"""

from __future__ import annotations

import casadi as ca

from msid.kolmogorov.scalar import Scalar, Symbols
from msid.models.tape import Tape, record

UP, DOWN, VOLUME, BELOW = range(4)
"""The outputs: both rates, probability over density, and the share of it that is below the node."""


def rates_tape(scalar: Scalar, poles: tuple[float, ...], at_pole: bool, pullback: bool) -> Tape:
    """The outputs of a node, from the node below, itself, the node above, the time and the inputs.

    An outer node is its own neighbour. `poles` are the singular walls, and `at_pole` says that the
    node is on one. With `pullback` three weights follow the inputs, and the outputs are the
    gradient of the weighted first three, in the nodes and the parameters.
    """

    def build() -> Tape:
        s, nodes = scalar.symbols(), ca.SX.sym("nodes", 3)
        outputs = _on_pole(s, nodes) if at_pole else _inside(s, nodes, poles)
        varying = ca.vertcat(nodes, s.t, s.z)
        if not pullback:
            return record(varying, s.p, outputs)
        weights = ca.SX.sym("weights", 3)
        gradient = ca.gradient(ca.dot(weights, outputs[:3]), ca.vertcat(nodes, s.p))
        return record(ca.vertcat(varying, weights), s.p, gradient)

    return scalar.tape(("rates", poles, at_pole, pullback), build)


def _inside(s: Symbols, nodes: ca.SX, poles: tuple[float, ...]) -> ca.SX:
    x, conductances, weights = nodes[1], [], []
    for side, neighbour in ((1, nodes[2]), (-1, nodes[0])):
        half = (neighbour - x) / 2
        point = x + half / 2
        for pole in poles:
            roots = ca.sqrt(ca.fabs(x - pole)) + ca.sqrt(ca.fabs(x + half - pole))
            point -= ca.sign(x - pole) * (half / roots) ** 2 / 3
        mu, sigma = ca.substitute([s.drift, s.volatility], [s.x], [point])
        rise = 2 * mu * half / sigma**2
        growth = ca.exp(ca.fmin(ca.fmax(rise, -200), 200))
        small = ca.fabs(rise) < 0.01
        series = 1 + rise / 2 * (1 + rise / 3 * (1 + rise / 4 * (1 + rise / 5 * (1 + rise / 6))))
        mean = ca.if_else(small, series, (growth - 1) / (rise + small))
        weights.append(side * half * mean / sigma**2)
        conductances.append(growth * (half != 0) / (2 * side * half + (half == 0)))
    weight = weights[0] + weights[1]
    volume = weight * ca.substitute(s.volatility, s.x, x) ** 2
    return ca.vertcat(*(c / (2 * weight) for c in conductances), volume, weights[1] / weight)


def _on_pole(s: Symbols, nodes: ca.SX) -> ca.SX:
    """The speed density is a power of the distance; one that has no integral absorbs."""
    half = ((nodes[0] - nodes[1]) + (nodes[2] - nodes[1])) / 2
    sigma = s.volatility
    power = 1 + half * 2 * (s.drift / sigma - ca.jacobian(sigma, s.x)) / sigma
    rate = ca.substitute(ca.fmax(power, 0) * (sigma / half) ** 2 / 4, s.x, nodes[1] + half)
    return ca.vertcat(rate * (half > 0), rate * (half < 0), ca.fabs(half), half < 0)
