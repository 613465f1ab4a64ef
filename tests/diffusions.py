"""Diffusions of one state whose transition law is known, for the tests of the likelihood."""

import casadi as ca
import numpy as np
from scipy import special, stats

import msid
from msid.kolmogorov.transitions import Transitions

OU = msid.SDE(
    {"x": (None, None)}, lambda t, x, p, z: p.kappa * (p.mu - x.x), lambda t, x, p, z: p.sigma
)
CIR = msid.SDE(
    {"x": (0, None)},
    lambda t, x, p, z: p.kappa * (p.mu - x.x),
    lambda t, x, p, z: p.sigma * ca.sqrt(x.x),
)
GBM = msid.SDE({"x": (0, None)}, lambda t, x, p, z: p.mu * x.x, lambda t, x, p, z: p.sigma * x.x)


def ou_law(x0, dt, kappa, mu, sigma):
    variance = sigma**2 * -np.expm1(-2 * kappa * dt) / (2 * kappa)
    return stats.norm(mu + (x0 - mu) * np.exp(-kappa * dt), np.sqrt(variance))


def cir_law(x0, dt, kappa, mu, sigma):
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    return stats.ncx2(4 * kappa * mu / sigma**2, x0 * np.exp(-kappa * dt) / scale, scale=scale)


def gbm_law(x0, dt, mu, sigma):
    return stats.lognorm(sigma * np.sqrt(dt), scale=x0 * np.exp((mu - sigma**2 / 2) * dt))


def cir_log_density(x0, x1, dt, kappa, mu, sigma):
    """Good far into the tails, where SciPy's underflows."""
    c, order = 2 * kappa / (sigma**2 * -np.expm1(-kappa * dt)), 2 * kappa * mu / sigma**2 - 1
    u, v = c * x0 * np.exp(-kappa * dt), c * x1
    bessel = np.log(special.ive(order, 2 * np.sqrt(u * v)))
    return np.log(c) - (u**0.5 - v**0.5) ** 2 + order / 2 * np.log(v / u) + bessel


def reflected_log_density(x0, x1, dt, mu, sigma):
    """Brownian motion with drift above a wall at zero."""
    s, pull = sigma * np.sqrt(dt), 2 * mu / sigma**2
    image = stats.norm.pdf(x1 + x0 + mu * dt, scale=s) - pull * stats.norm.sf(
        (x1 + x0 + mu * dt) / s
    )
    return np.log(stats.norm.pdf(x1 - x0 - mu * dt, scale=s) + np.exp(pull * x1) * image)


def path(law, start, steps, values, seed=0):
    rng, x = np.random.default_rng(seed), [start]
    for dt in steps:
        x.append(float(law(x[-1], dt, *values).rvs(random_state=rng)))
    return np.array(x)


def moves(x0, x1, dt, begin=0.0):
    x0, x1, dt, begin = (
        a.astype(float) for a in np.broadcast_arrays(np.atleast_1d(x0), x1, dt, begin)
    )
    none = np.zeros((x0.size, 0))
    return Transitions(x0[:, None], x1[:, None], np.arange(x0.size + 1), begin, dt, none, none)
