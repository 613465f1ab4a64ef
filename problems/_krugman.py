"""The mathematics of Krugman's target zone, as expressions of the parameters.

The fundamental f is a Brownian motion with drift mu and variance sigma2, reflected at both ends of
its band, and the rate is e = f + alpha E[de]/dt. So, with L and U the ends of that band,

    e = G(f) = f + alpha mu + a l exp(-(f - L) / l) - b u exp(-(U - f) / u),

where -1/l and 1/u solve alpha sigma2 k^2 / 2 + alpha mu k = 1, and a and b make G flat at both
ends. No exponent is positive, so nothing overflows as alpha, l and u go to zero and G becomes f.
"""

from __future__ import annotations

import math
from typing import Any

import casadi as ca

TERMS = 20
"""Of the series, which is used where the twentieth is below 1e-23."""


class Zone:
    """The solution for the rate's band `low` to `high`. `p` may hold symbols or numbers."""

    def __init__(self, p: Any, low: float, high: float) -> None:
        self.mu, self.sigma2, band = p.mu, p.sigma2, high - low
        self.shift = p.alpha * p.mu
        # The floor keeps the derivative finite at alpha = 0, and moves G by under 1e-6 bands.
        product = p.alpha * p.sigma2 / 2 + (5e-7 * band) ** 2
        root = ca.sqrt(self.shift**2 + 4 * product)
        rising = self.shift > 0
        longer = (root + (2 * rising - 1) * self.shift) / 2
        self.l = rising * product / longer + (1 - rising) * longer
        self.u = product / self.l
        width = band + root
        for _ in range(7):  # Newton's method on log G(U) - G(L), nearly linear in log(U - L)
            a, b = self._weights(width)
            spanned = width + root * a * ca.expm1(-width / self.l)
            slope = 1 - root * (
                b**2 * ca.exp(-width / self.u) / self.u + a**2 * ca.exp(-width / self.l) / self.l
            )
            width *= (band / spanned) ** (spanned / (width * slope))
        self.width = width
        self.a, self.b = self._weights(width)
        bend = self.a * self.l - self.b * self.u * ca.exp(-width / self.u)
        self.low, self.lower = low, low - self.shift - bend
        self.upper = self.lower + width

    def _weights(self, width: Any) -> tuple[Any, Any]:
        both = ca.expm1(-width / self.l - width / self.u)
        return ca.expm1(-width / self.u) / both, ca.expm1(-width / self.l) / both

    def rate(self, f: Any) -> Any:
        """G(f), as its rise from the lower end, in which no large terms cancel."""
        x = f - self.lower
        upper = self.b * self.u * ca.exp((x - self.width) / self.u) * ca.expm1(-x / self.u)
        return self.low + (x + self.a * self.l * ca.expm1(-x / self.l) + upper)

    def log_stationary(self, f: Any) -> Any:
        tilt = 2 * self.mu / self.sigma2
        return tilt * (f - self.lower) - _log_mean_exp(tilt * self.width) - ca.log(self.width)

    def log_series(self, dt: Any, f0: Any, f1: Any) -> Any:
        """The exact transition density: de Jong's appendix A, or its sum over mirror images.

        The eigenfunctions' series converges slowly for a short step, and loses a large move to
        cancellation. There the first image in each wall is as exact: the next is below 2e-8.
        """
        deviation, switch = ca.sqrt(self.sigma2 * dt), self.width / 6
        tilt, variance = self.mu / self.sigma2, ca.fmax(deviation, switch) ** 2
        wave = math.pi / self.width
        turns = [
            (ca.cos(wave * (f - self.lower)), ca.sin(wave * (f - self.lower))) for f in (f0, f1)
        ]
        decay = ca.exp(-(wave**2) * variance / 2)
        total, angles, weight, factor = 0, turns, decay, decay
        for n in range(1, TERMS + 1):  # with the cosines, sines and decay^(n^2) by recurrence
            k = n * wave
            start, end = (k * cos + tilt * sin for cos, sin in angles)
            total += start * end * weight / (k**2 + tilt**2)
            angles = [
                (c * dc - s * ds, s * dc + c * ds)
                for (c, s), (dc, ds) in zip(angles, turns, strict=True)
            ]
            factor *= decay**2
            weight *= factor
        transient = 2 / self.width * ca.exp(tilt * (f1 - f0) - tilt**2 * variance / 2) * total
        series = ca.log(ca.fmax(ca.exp(self.log_stationary(f1)) + transient, 1e-300))
        free, images = self._free(dt, f0, f1), 1
        for sign, wall in ((1, self.lower), (-1, self.upper)):
            push = _mills(sign * (f0 + f1 - 2 * wall + self.mu * dt) / deviation)
            images += ca.exp(-2 * (f0 - wall) * (f1 - wall) / deviation**2) * (
                1 - 2 * sign * tilt * deviation * push
            )
        return ca.if_else(deviation < switch, free + ca.log(ca.fmax(images, 1e-300)), series)

    def log_approximate(self, dt: Any, f0: Any, f1: Any) -> Any:
        """The derivative of de Jong's (14), which blends the two one-sided laws."""
        deviation, tilt = ca.sqrt(self.sigma2 * dt), 2 * self.mu / self.sigma2
        x = f1 - self.lower
        below = x / self.width * ca.exp(_log_mean_exp(tilt * x) - _log_mean_exp(tilt * self.width))
        stationary, direct = ca.exp(self.log_stationary(f1)), (f1 - f0 - self.mu * dt) / deviation
        total = 1
        for sign, wall, weight in ((1, self.lower, 1 - below), (-1, self.upper, below)):
            z = sign * (f0 + f1 - 2 * wall + self.mu * dt) / deviation
            total += ca.exp((direct**2 - z**2) / 2) * (weight + stationary * deviation * _mills(z))
        return self._free(dt, f0, f1) + ca.log(total)

    def _free(self, dt: Any, f0: Any, f1: Any) -> Any:
        variance = self.sigma2 * dt
        return -((f1 - f0 - self.mu * dt) ** 2 / variance + ca.log(2 * math.pi * variance)) / 2


def _log_mean_exp(y: Any) -> Any:
    """log((exp(y) - 1) / y), smooth through zero and without overflow."""
    size = ca.fmax(ca.fabs(y), 1e-3)
    large = ca.fmax(y, 0) + ca.log(-ca.expm1(-size) / size)
    return ca.if_else(ca.fabs(y) > 1e-3, large, y / 2 + y**2 / 24)


def _mills(z: Any) -> Any:
    """P(Z > z) over the normal density at z; by its continued fraction where erf would cancel."""
    near, far = ca.fmin(z, 4), ca.fmax(z, 4)
    fraction = far
    for k in range(20, 0, -1):
        fraction = far + k / fraction
    direct = math.sqrt(math.pi / 2) * (1 - ca.erf(near / math.sqrt(2))) * ca.exp(near**2 / 2)
    return ca.if_else(z < 4, direct, 1 / fraction)
