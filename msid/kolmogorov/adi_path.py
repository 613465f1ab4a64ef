"""Where the paths of a move run: a Gaussian approximation of its bridge.

The model is replaced by its linear regression over the bridge, and the bridge by that linear
model's, until the two agree. Regression, unlike a tangent, sees kinks, poles and a second well. A
volatility that varies draws the bridge of a large move to where it is larger; a drift and a linear
potential stand for that. The result only places the grid: in the limit, the answer does not depend
on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msid.arrays import Array, Indices
from msid.kolmogorov import adi_gauss as gauss
from msid.kolmogorov.adi_chart import Chart
from msid.kolmogorov.adi_gauss import Linear, cholesky, deviations, inverse, times
from msid.kolmogorov.adi_mesh import FINE, MEDIUM, Mesh, Steps
from msid.kolmogorov.transitions import Transitions

ROUNDS = 40
SETTLED = 0.05
"""In standard deviations."""
POINT = 1e-16
"""The covariance at a pinned end, relative to that at the next node."""


@dataclass(frozen=True, eq=False)
class Ends:
    """The two ends of each move in the chart, the noise between them, and the walls."""

    start: Array
    end: Array
    noise: Array
    """(moves, states, states): roughly the covariance that the noise alone gives a move."""
    lower: Array
    upper: Array

    @classmethod
    def of(cls, chart: Chart, moves: Transitions, values: Array, forward: bool = False) -> Ends:
        lower, upper = chart.bounds(values)
        start = chart.coordinates(values, moves.start)
        end = start if forward else chart.coordinates(values, moves.end)
        outside = ((np.minimum(start, end) < lower) | (np.maximum(start, end) > upper)).any(axis=1)
        middle = (start + end) / 2
        step = 1e-6 * np.minimum(upper - lower, np.abs(middle) + 1e-6)
        middle = middle.clip(lower + step, upper - step)
        time = moves.begin + moves.length / 2
        inputs = moves.inputs + moves.slopes * moves.length[:, None] / 2
        noise = chart.sample(values, middle[moves.owner], time, inputs)[1]
        noise = np.add.reduceat(noise * moves.length[:, None, None], moves.first[:-1])
        noise[outside] = np.nan
        # The grid has to shrink to a point with the wall out of sight.
        gap = deviations(noise)[..., None] * np.where(forward, 3e-3, 1e-4 * ~chart.singular)
        point = end.clip(lower + gap[..., 0], upper - gap[..., 1])
        return cls(point if forward else start, point, noise, lower, upper)

    def take(self, moves: Indices) -> Ends:
        return replace(self, start=self.start[moves], end=self.end[moves], noise=self.noise[moves])

    def room(self, y: Array) -> Array:
        """The distance of each coordinate from its nearer wall."""
        return np.minimum(y - self.lower, self.upper - y)

    def grading(self) -> Array:
        distance = (self.room(self.end) / deviations(self.noise)).min(axis=1)
        return np.arcsinh(4 / np.nan_to_num(distance, nan=np.inf).clip(1e-30))

    def line(self, mesh: Mesh) -> Array:
        share = (mesh.distance / mesh.moves.duration[mesh.owner])[:, None]
        return self.end[mesh.owner] + share * (self.start - self.end)[mesh.owner]

    def softened(self, y: Array, deviation: Array) -> Array:
        """Points moved smoothly to most of a standard deviation inside the walls."""
        least = np.minimum(0.8 * deviation, (self.upper - self.lower) / 3)
        for walls, inward in ((self.lower, 1), (self.upper, -1)):
            if np.isfinite(walls).any():
                distance = inward * (y - walls) / least
                push = np.sqrt(np.sqrt(np.square(np.square(distance.clip(0))) + 1)) - distance
                y = y + np.where(distance < 1e3, inward * least * push, 0.0)
        return y


@dataclass(frozen=True, eq=False)
class Path:
    """At each node of a mesh: the bridge's mean and covariance, and the guide's slope there."""

    mesh: Mesh
    ends: Ends
    mean: Array
    covariance: Array
    slope: Array

    def take(self, moves: Indices) -> Path:
        mesh, at = self.mesh.take(moves)
        return Path(mesh, self.ends.take(moves), self.mean[at], self.covariance[at], self.slope[at])

    def clearance(self) -> Array:
        """(moves, states): the least distance from a wall, in standard deviations."""
        distance = self.ends.room(self.mean) / deviations(self.covariance)
        return np.minimum.reduceat(distance, self.mesh.first[:-1])


def trace(chart: Chart, values: Array, mesh: Mesh, ends: Ends) -> Path:
    """The bridge of each move; on a forward mesh, the distribution that spreads from its start."""
    share = mesh.distance / mesh.moves.duration[mesh.owner]
    width = share if mesh.forward else share * (1 - share)
    covariance = _pinned(mesh, width[:, None, None] * ends.noise[mesh.owner])
    path = Path(mesh, ends, ends.line(mesh), covariance, np.zeros(covariance.shape[:2]))
    active = np.arange(len(mesh.moves))
    damping, last = np.ones(len(active)), np.full(len(active), np.inf)
    for _ in range(ROUNDS):
        part, nodes = path.take(active), mesh.take(active)[1]
        new = _improved(chart, values, part)
        spread, first = deviations(new.covariance), part.mesh.first[:-1]
        growth = np.log(spread / deviations(part.covariance))
        change = np.abs(new.mean - part.mean) / spread + np.abs(growth)
        change = np.maximum.reduceat(change.max(axis=1), first)
        damping[active] *= np.where(change > 0.9 * last[active], 0.6, 1.1)
        damping, last[active] = damping.clip(0.05, 1), change
        limit = 8 * np.exp(-2 * np.maximum.reduceat(growth.max(axis=1), first))
        weight = np.minimum(damping[active], limit)[part.mesh.owner]
        sound = np.isfinite(change)[part.mesh.owner]
        for name in ("mean", "covariance", "slope"):
            old = getattr(part, name)
            step = ((getattr(new, name) - old).T * weight).T
            getattr(path, name)[nodes[sound]] = (old + step)[sound]
        active = active[change > SETTLED]
        if not active.size:
            break
    return path


def linearised(chart: Chart, values: Array, path: Path, steps: Steps) -> Linear:
    """The regression of the model on the bridge in the middle of each step."""
    d, middle, ends = chart.states, steps.nodes[:, 1], path.ends
    mean, covariance, slope = path.mean[middle], path.covariance[middle], path.slope[middle]
    root, deviation = cholesky(covariance), deviations(covariance)
    reach = np.sqrt(3) * np.moveaxis(root, -1, 0)
    points = ends.softened(np.concatenate([[mean], mean + reach, mean - reach]), deviation)
    b, a = chart.sample(values, points, steps.time, steps.inputs)
    b, a = (np.where(np.isfinite(c), c, c[0]) for c in (b, a))
    weights = np.array([1 - d / 3] + [1 / 6] * (2 * d))
    noise, whitener = np.tensordot(weights, a, 1), inverse(root) / np.sqrt(12)
    jacobian = np.moveaxis(b[1 : d + 1] - b[d + 1 :], 0, -1) @ whitener
    # With l near `slope`, l'a l / 2 varies in y as a drift does, less a potential.
    coupling = np.moveaxis(times(a[1 : d + 1] - a[d + 1 :], slope), 0, -1) @ whitener
    # A wall's push is a noise of that state alone, which loosens its correlation with the others.
    hard = (chart.walled & ~chart.singular).any(axis=1)
    if hard.any():
        own = np.einsum("nii->ni", noise)
        shared = own - 1 / np.einsum("nii->ni", inverse(noise))
        own += 1.5 * hard * shared * np.exp(-((ends.room(mean) / deviation) ** 2) / 3)
    pull = -times(coupling.mT, slope) / 2
    return Linear(np.tensordot(weights, b, 1), jacobian + coupling, noise, pull)


def demands(chart: Chart, values: Array, path: Path) -> tuple[Array, Array]:
    """For each move, the coarsest steps that the drift's own time scales call for; and half the
    square of its size in standard deviations."""
    steps = path.mesh.steps(MEDIUM)
    linear, slope = linearised(chart, values, path, steps), path.slope[steps.nodes[:, 1]]
    rate = np.sqrt(np.abs(linear.jacobian * linear.jacobian.mT).sum(axis=(1, 2)))
    energy = np.einsum("ni,ni->n", times(linear.noise, slope), slope) / 2
    both = np.add.reduceat(np.stack([rate, energy]) * steps.halves.sum(axis=1), steps.first[:-1], 1)
    both = np.nan_to_num(both, posinf=0.0)
    return np.minimum(1.5 + 3.2 * both[0], 20 + both[0] ** 0.5).clip(max=60), both[1]


def _improved(chart: Chart, values: Array, path: Path) -> Path:
    mesh, d, steps = path.mesh, chart.states, path.mesh.steps(FINE)
    rows = gauss.flows(linearised(chart, values, path, steps), steps, path.mean)
    offset, slope = np.zeros((2, *path.mean.shape))
    covariance, curvature = np.zeros((2, *path.covariance.shape))
    before, after = steps.nodes[:, :2].ravel(), steps.nodes[:, 1:].ravel()
    offset[after], covariance[after], _ = gauss.forwards(rows, steps.first, d)
    if not mesh.forward:
        slope[before], curvature[before], _ = gauss.backwards(rows, steps.first, d)
        shrink = inverse(np.eye(d) + covariance @ curvature)
        offset, covariance = times(shrink, offset + times(covariance, slope)), shrink @ covariance
        slope -= times(curvature, offset)
        offset[mesh.first[1:] - 1] = 0.0
    mean = (path.mean + offset).clip(path.ends.lower, path.ends.upper)
    return replace(path, mean=mean, covariance=_pinned(mesh, covariance), slope=slope)


def _pinned(mesh: Mesh, covariance: Array) -> Array:
    first, last = mesh.first[:-1], mesh.first[1:] - 1
    covariance[first] = POINT * covariance[first + 1]
    if not mesh.forward:
        covariance[last] = POINT * covariance[last - 1]
    return covariance
