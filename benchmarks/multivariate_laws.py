"""Diffusions in two and three dimensions whose transition densities are known."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import casadi as ca
import numpy as np
from scipy import integrate, linalg, special, stats

import msid
from msid.kolmogorov.adi import AdiDensity
from msid.kolmogorov.transitions import Transitions

FREE = (None, None)


def moves_between(start, end, length):
    count, none = len(start), np.zeros((len(start), 0))
    length = np.broadcast_to(np.asarray(length, dtype=float), count).copy()
    return Transitions(start, end, np.arange(count + 1), np.zeros(count), length, none, none)


@dataclass
class Law:
    model: Any
    truth: dict
    step: float
    origin: Any
    draw: Any
    """(generator, state) -> the next state"""
    exact: Any
    """(parameters by name, starts, ends) -> log densities"""

    @property
    def values(self):
        return np.array(list(self.truth.values()), dtype=float)

    def series(self, rows, seed=0):
        generator, path = np.random.default_rng(seed), [np.array(self.origin, dtype=float)]
        for _ in range(rows - 1):
            path.append(self.draw(generator, path[-1]))
        return np.array(path)

    def engine(self, start, end, level=0):
        moves = moves_between(start, end, self.step)
        return AdiDensity(self.model._trace(list(self.truth)), moves, level)

    def reference(self, values, start, end):
        return self.exact(dict(zip(self.truth, values, strict=True)), start, end)


def correlation_of(d):
    return lambda p: [
        [1 if i == j else p[f"rho{min(i, j)}{max(i, j)}"] for j in range(d)] for i in range(d)
    ]


def _noise_parameters(sigma, rho):
    pairs = combinations(range(len(sigma)), 2)
    return {f"sigma{i}": s for i, s in enumerate(sigma)} | {
        f"rho{i}{j}": r for (i, j), r in zip(pairs, rho, strict=True)
    }


def _covariance(p, d):
    sigma = np.array([p[f"sigma{i}"] for i in range(d)])
    return np.array(correlation_of(d)(p)) * np.outer(sigma, sigma)


def linear_flow(matrix, noise, step):
    """E and Q of dX = matrix X dt + noise, by Van Loan's exponential over short times."""
    d = len(matrix)
    block = np.block([[-matrix, noise], [np.zeros((d, d)), matrix.T]])
    both = linalg.expm(block * step / 256)
    e, q = both[d:, d:].T, both[d:, d:].T @ both[:d, d:]
    for _ in range(8):
        e, q = e @ e, e @ q @ e.T + q
    return e, q


WARPS = {  # the state's range, x(y), y(x), dx/dy and half of d2x/dy2, the last two in x
    "plain": (FREE, lambda y: y, lambda x: x, lambda x: 1 + 0 * x, lambda x: 0),
    "exp": ((0, None), np.exp, np.log, lambda x: x, lambda x: x / 2),
    "sinh": (FREE, np.sinh, np.arcsinh, lambda x: np.sqrt(1 + x**2), lambda x: x / 2),
    "logistic": (
        (0, 1),
        special.expit,
        lambda x: np.log(x / (1 - x)),
        lambda x: x * (1 - x),
        lambda x: x * (1 - x) * (0.5 - x),
    ),
}


def ornstein_uhlenbeck(matrix, sigma, rho, step, warps=None):
    """dY = matrix Y dt + noise, with each state a function of its own Y. Zeros stay zeros."""
    d = len(sigma)
    shapes = [WARPS[name] for name in warps or ["plain"] * d]
    truth = {f"a{i}{j}": a for (i, j), a in np.ndenumerate(matrix) if a}
    entries = list(truth)
    truth |= _noise_parameters(sigma, rho)

    def each(column, x):
        return [shape[column](x[i]) for i, shape in enumerate(shapes)]

    def drift(t, x, p, z):
        y, slope, bend = each(2, x), each(3, x), each(4, x)
        pulls = [sum(p[a] * y[int(a[2])] for a in entries if int(a[1]) == i) for i in range(d)]
        return [slope[i] * pulls[i] + bend[i] * p[f"sigma{i}"] ** 2 for i in range(d)]

    def flow(p):
        a = np.array([[p.get(f"a{i}{j}", 0.0) for j in range(d)] for i in range(d)])
        return linear_flow(a, _covariance(p, d), step)

    def exact(p, start, end):
        e, q = flow(p)
        miss = np.array(each(2, end.T)) - e @ np.array(each(2, start.T))
        return stats.multivariate_normal(cov=q).logpdf(miss.T) - np.log(each(3, end.T)).sum(axis=0)

    model = msid.SDE(
        {f"x{i}": shape[0] for i, shape in enumerate(shapes)},
        drift,
        lambda t, x, p, z: [p[f"sigma{i}"] * s for i, s in enumerate(each(3, x))],
        correlation=correlation_of(d),
    )
    e, q = flow(truth)
    root = np.linalg.cholesky(q)

    def draw(generator, x):
        return np.array(each(1, e @ each(2, x) + root @ generator.standard_normal(d)))

    return Law(model, truth, step, each(1, np.zeros(d)), draw, exact)


def square_roots(kappa, mu, sigma, step, geometric=0):
    """Independent CIR processes, followed by that many geometric Brownian motions."""
    n = len(kappa)
    given = {"kappa": kappa, "mu": mu, "sigma": sigma, "vol": [0.3] * geometric}
    truth = {f"{name}{i}": v for name, values in given.items() for i, v in enumerate(values)}

    def law(p, i, x):
        k, m, s = (p[f"{name}{i}"] for name in ("kappa", "mu", "sigma"))
        scale = s**2 * -np.expm1(-k * step) / (4 * k)
        return 4 * k * m / s**2, x * np.exp(-k * step) / scale, scale

    def exact(p, start, end):
        total = 0.0
        for i in range(n):
            degrees, shift, scale = law(p, i, start[:, i])
            total += stats.ncx2.logpdf(end[:, i], degrees, shift, scale=scale)
        for i in range(geometric):
            s = p[f"vol{i}"] * step**0.5
            total += stats.lognorm.logpdf(
                end[:, n + i], s, scale=start[:, n + i] / np.exp(s**2 / 2)
            )
        return total

    def draw(generator, x):
        laws = [law(truth, i, x[i]) for i in range(n)]
        roots = [scale * generator.noncentral_chisquare(df, shift) for df, shift, scale in laws]
        s = 0.3 * step**0.5
        return np.array([*roots, *x[n:] * generator.lognormal(-(s**2) / 2, s, geometric)])

    model = msid.SDE(
        {f"x{i}": (0, None) for i in range(n + geometric)},
        lambda t, x, p, z: (
            [p[f"kappa{i}"] * (p[f"mu{i}"] - x[i]) for i in range(n)] + [0] * geometric
        ),
        lambda t, x, p, z: (
            [p[f"sigma{i}"] * ca.sqrt(x[i]) for i in range(n)]
            + [p[f"vol{i}"] * x[n + i] for i in range(geometric)]
        ),
    )
    return Law(model, truth, step, [*mu, *[1.0] * geometric], draw, exact)


def boxed(sigma, step):
    """Independent Brownian motions between walls at 0 and 1, by the method of images."""
    truth = {f"sigma{i}": s for i, s in enumerate(sigma)}

    def exact(p, start, end):
        images = np.stack([sign * end + 2 * k for sign in (-1, 1) for k in range(-9, 10)])
        terms = stats.norm.logpdf(images, start, np.array(list(p.values())) * step**0.5)
        return special.logsumexp(terms, axis=0).sum(axis=1)

    def draw(generator, x):
        return np.abs((generator.normal(x, np.array(sigma) * step**0.5) + 1) % 2 - 1)

    states = {f"x{i}": (0, 1) for i in range(len(sigma))}
    model = msid.SDE(states, lambda t, x, p, z: 0, lambda t, x, p, z: list(p))
    return Law(model, truth, step, [0.3] * len(sigma), draw, exact)


def reflected(rho, drift=-0.5):
    """A Brownian motion with drift above a wall, correlated with a free one; unit time."""
    truth = {"drift": drift} | _noise_parameters([1.0, 0.7], [rho])

    def one(p, start, end):
        s, r, x, y = p["sigma0"], p["rho01"], start[0] / p["sigma0"], end[0] / p["sigma0"]
        m, other = p["drift"] / s, (end[1] - start[1]) / p["sigma1"]

        def given(push):  # the drift's change of measure, and the free state given the noise
            free = y - x - push
            miss = (other - r * (free - m)) ** 2 / (2 * (1 - r**2))
            return np.exp(m * free - m**2 / 2 - miss) / (2 * np.pi * np.sqrt(1 - r**2))

        untouched = -np.expm1(-2 * x * y) * np.exp(-((y - x) ** 2) / 2) * given(0)
        touched = integrate.quad(
            lambda u: 2 * (x + y + u) * np.exp(-((x + y + u) ** 2) / 2) * given(u), 0, 12, epsabs=0
        )[0]
        return np.log((untouched + touched) / (s * p["sigma1"]))

    def draw(generator, x):
        first, second = generator.standard_normal(2)
        free = first + drift
        lowest = (free - np.sqrt(free**2 + 2 * generator.exponential())) / 2
        other = 0.7 * (rho * first + np.sqrt(1 - rho**2) * second)
        return x + [free + max(-x[0] - lowest, 0), other]

    model = msid.SDE(
        {"x0": (0, None), "x1": FREE},
        lambda t, x, p, z: [p.drift, 0],
        lambda t, x, p, z: [p.sigma0, p.sigma1],
        correlation=correlation_of(2),
    )

    def exact(p, start, end):
        return np.array([one(p, *pair) for pair in zip(start, end, strict=True)])

    return Law(model, truth, 1.0, [0.5, 0.0], draw, exact)


def heston(kappa, mu, sigma, rho, step):
    """A square-root variance and a log price, by inverting the transform in the price."""
    truth = {"kappa": kappa, "mu": mu, "sigma": sigma, "rho01": rho}

    def one(p, start, end):
        k, m, s, r = p.values()
        v, w = start[0], end[0]
        order = 2 * k * m / s**2 - 1
        size = np.sqrt((v + w + s**2 * step / 4) * step)
        u = (np.arange(6000) + 0.5) * 0.05 / size
        rate = u**2 * (1 - r**2) / 2 - 1j * u * r * k / s
        g = np.sqrt(k**2 + 2 * s**2 * rate)
        log_c = np.log(2 * g / s**2) - g * step / 2 - np.log(1 - np.exp(-g * step))
        z = 2 * np.sqrt(v * w) * np.exp(log_c)
        entire = np.log(special.ive(order, z)) + np.abs(z.real) - order * np.log(z / 2)
        exponent = entire + (order + 1) * (log_c + k * step / 2) + order * np.log(w)
        exponent += (k * (v - w) - (v + w) * g / np.tanh(g * step / 2)) / s**2
        exponent += 1j * u * (r / s * (w - v - k * m * step) - (end[1] - start[1]))
        return np.log(np.nansum(np.exp(exponent).real) * (u[1] - u[0]) / np.pi)

    def draw(generator, x, parts=20):
        scale = sigma**2 * -np.expm1(-kappa * step / parts) / (4 * kappa)
        v, area = x[0], 0.0
        for _ in range(parts):
            shift = v * np.exp(-kappa * step / parts) / scale
            new = scale * generator.noncentral_chisquare(4 * kappa * mu / sigma**2, shift)
            v, area = new, area + (v + new) / 2 * step / parts
        shared = rho / sigma * (v - x[0] - kappa * (mu * step - area))
        return np.array([v, generator.normal(x[1] + shared, np.sqrt((1 - rho**2) * area))])

    model = msid.SDE(
        {"x0": (0, None), "x1": FREE},
        lambda t, x, p, z: [p.kappa * (p.mu - x.x0), 0],
        lambda t, x, p, z: [p.sigma * ca.sqrt(x.x0), ca.sqrt(x.x0)],
        correlation=correlation_of(2),
    )

    def exact(p, start, end):
        with np.errstate(all="ignore"):
            return np.array([one(p, *pair) for pair in zip(start, end, strict=True)])

    return Law(model, truth, step, [mu, 0.0], draw, exact)


COUPLED = [[-1.0, 0.6], [-0.4, -2.0]]
COUPLED_3 = [[-1.0, 0.6, 0.0], [-0.4, -2.0, 0.5], [0.3, 0.0, -0.7]]
LAWS = {
    "Brownian, rho 0.95": lambda: ornstein_uhlenbeck(np.zeros((2, 2)), [0.2, 0.1], [0.95], 1.0),
    "Ornstein-Uhlenbeck": lambda: ornstein_uhlenbeck(COUPLED, [1.0, 0.5], [-0.9], 0.25),
    "Ornstein-Uhlenbeck, long step": lambda: ornstein_uhlenbeck(COUPLED, [1.0, 0.5], [0.5], 1.0),
    "geometric, rho 0.9": lambda: ornstein_uhlenbeck(
        np.zeros((2, 2)), [0.4, 0.3], [0.9], 0.25, ["exp", "exp"]
    ),
    "sinh and logistic of OU": lambda: ornstein_uhlenbeck(
        COUPLED, [1.0, 0.8], [0.7], 0.25, ["sinh", "logistic"]
    ),
    "CIR x geometric": lambda: square_roots([0.5], [0.05], [0.1], 1 / 12, geometric=1),
    "CIR x CIR, touching zero": lambda: square_roots([1.0, 0.5], [0.04, 0.05], [0.4, 0.2], 0.25),
    "Brownian in a box": lambda: boxed([0.3, 0.6], 0.5),
    "reflected, rho 0.5": lambda: reflected(0.5),
    "reflected, rho -0.95": lambda: reflected(-0.95),
    "Heston, daily": lambda: heston(3.0, 0.04, 0.3, -0.7, 1 / 252),
    "Heston, monthly, touching zero": lambda: heston(2.0, 0.04, 0.45, -0.7, 1 / 12),
    "3 Brownian, rho 0.9": lambda: ornstein_uhlenbeck(
        np.zeros((3, 3)), [0.2, 0.1, 0.2], [0.9, -0.9, -0.9], 1.0
    ),
    "3 Ornstein-Uhlenbeck": lambda: ornstein_uhlenbeck(
        COUPLED_3, [1.0, 0.5, 0.7], [0.6, -0.3, 0.2], 0.25
    ),
    "3 sinh, exp and plain of OU": lambda: ornstein_uhlenbeck(
        COUPLED_3, [1.0, 0.5, 0.7], [0.6, -0.3, 0.2], 0.25, ["sinh", "exp", "plain"]
    ),
    "3 CIR x CIR x geometric": lambda: square_roots(
        [1.0, 0.5], [0.04, 0.05], [0.25, 0.1], 1 / 12, geometric=1
    ),
}
