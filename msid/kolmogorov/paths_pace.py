"""How fast a diffusion changes along trial paths, which decides the simulator's step."""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.kolmogorov.paths_scheme import Side, Sides, Symbols
from msid.models.sde import TracedSDE
from msid.models.tape import Tape, record


@lru_cache(maxsize=32)
def probe(model: TracedSDE, sides: Sides) -> tuple[Tape, bool]:
    """The tape that `fastest` reads, and whether the coefficients are constant."""
    s = Symbols(model, sides)
    both = ca.vertcat(s.a, s.b)
    width = s.walls[:, 1] - s.walls[:, 0]
    jumps = []  # what the drift's derivative misses of its slope over the reach of one step
    for i in range(s.n):
        reach = ca.SX.zeros(s.n)
        reach[i] = ca.fabs(s.b[i]) * ca.sqrt(s.h)
        points = [s.inside(s.x + side * reach) for side in (1, -1)]
        ends, span = [ca.substitute(s.a[i], s.x, x) for x in points], (points[0] - points[1])[i]
        missed = ends[0] - ends[1] - span * ca.jacobian(s.a[i], s.x[i])
        jumps.append(ca.fmin(ca.fabs(missed) / (span + 1e-300), 1 / s.h))
    rows = [
        both,
        ca.vertcat(*jumps),
        s.in_time(s.in_time(both)),
        ca.vertcat(*(s.spreading(s.a[i]) for i in range(s.n))),
        ca.vertcat(*(ca.sumsqr(s.along_noises(b)) for b in ca.vertsplit(s.b))),
        1.8 * (s.b / width) ** 2 + 0.2 * ca.fabs(s.a) / width,
        ca.vec(ca.jacobian(s.a, s.x)),
    ]
    table = ca.substitute(ca.densify(ca.vertcat(*rows)), s.x, s.inside(s.x))
    constant = not ca.depends_on(both, ca.vertcat(s.t, s.x, s.z))
    cornered = s.n > 1 and any(Side.REFLECTING in pair for pair in sides)
    return record(ca.vertcat(s.x, s.clock), s.p, table), constant and not cornered


def fastest(found: Array, n: int) -> float:
    """The largest rate: of relaxation, of change in time, of the volatility, of crossing."""
    if not found.size:
        return 0.0
    both, jumps, bending, spreading, volatile, crossing, jacobian = np.split(
        found, np.cumsum([2 * n, n, 2 * n, n, n, n])
    )
    size = np.abs(both).mean(axis=1) + 1e-300
    spectra = jacobian.T if n == 1 else np.linalg.eigvals(jacobian.T.reshape(-1, n, n))
    relaxing, tenth = np.sort(np.abs(spectra).max(axis=1)), found.shape[1] // 10
    with np.errstate(over="ignore"):
        rates = (
            relaxing[-1 - tenth],
            relaxing[-1] / 10,
            jumps.mean(axis=1).max() * 4,
            np.sqrt(np.abs(bending).mean(axis=1) / size).max() / 2,
            (np.abs(spreading).mean(axis=1) / size[:n]).max() / 2,
            (volatile.mean(axis=1) / ((both[n:] ** 2).mean(axis=1) + 1e-45)).max() * 2,
            np.sort(crossing)[:, -1 - tenth].max(),
        )
    return float(max(rates))
