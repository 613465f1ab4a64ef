"""The whole distribution at the end of a move, for forecasts and residuals.

The transpose of the scheme, with no guide, solves the forward equation on a grid that grows from
the start. Its axes are whitened one after the other, so that a sum over the later ones gives the
distribution of a state given those before it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from msid.arrays import Array, Indices, Mask
from msid.kolmogorov.adi_axes import Axis, grid, interpolation, rule
from msid.kolmogorov.adi_chart import Chart
from msid.kolmogorov.adi_equation import equation, table
from msid.kolmogorov.adi_frame import Shape, frame, geometry, in_threads, theta_for
from msid.kolmogorov.adi_gauss import inverse, times
from msid.kolmogorov.adi_mesh import FINE, MEDIUM, Mesh
from msid.kolmogorov.adi_path import Ends, Path, demands, trace
from msid.kolmogorov.adi_plan import extrapolated
from msid.kolmogorov.adi_scheme import space, spread
from msid.kolmogorov.transitions import Marginal, Transitions

SMOOTH = 4e-3
"""The largest share of the two highest Hermite polynomials with which their nodes are enough."""
TAIL = 4.0
"""Beyond this many standard deviations, a grid that is not aimed there says little."""


@dataclass(frozen=True, eq=False)
class Cloud:
    """For some moves: probabilities, (moves, *sizes), on the points `centre + axes @ n`."""

    moves: Indices
    shape: Shape
    centre: Array
    axes: Array
    mass: Array


def residuals(chart: Chart, moves: Transitions, values: Array, level: int) -> tuple[Array, Array]:
    d, end = chart.states, chart.coordinates(values, moves.end)
    means, scores = np.full((2, *end.shape), np.nan)
    for cloud in _clouds(chart, moves, values, range(d), level, level):
        axes, own = cloud.shape.axes, cloud.moves
        points = cloud.centre[:, None] + (cloud.axes @ grid(axes).places[:d]).mT
        states = chart.restored(values, points)[0]
        means[own] = np.einsum("mp,mpk->mk", cloud.mass.reshape(len(own), -1), states)
        seen, mass = times(inverse(cloud.axes), end[own] - cloud.centre), cloud.mass
        for k, axis in enumerate(axes):
            line = mass.reshape(len(own), axis.size, -1)
            margin = line.sum(axis=2) / line.sum(axis=(1, 2))[:, None]
            scores[own, k], inside = _normal_scores(axis, margin, seen[:, k])
            mass = np.einsum("mi,mij->mj", _densities(axis, inside), line)
    return means, scores


def marginals(chart: Chart, moves: Transitions, values: Array, level: int) -> list[list[Marginal]]:
    d, unknown = chart.states, np.full(2, np.nan)
    result = [[Marginal(unknown, unknown, unknown, np.nan, np.nan)] * d for _ in range(len(moves))]
    for k in range(d):
        order = [k, *(j for j in range(d) if j != k)]
        for cloud in _clouds(chart, moves, values, order, level + 2, level):
            axis = cloud.shape.axes[k]
            lines = cloud.mass.sum(axis=tuple(1 + j for j in order[1:]))
            places = (axis.reach or 7.0) * np.linspace(-1, 1, 1201)
            places[[0, -1]] *= 1 - 1e-7  # the chart may be singular on a wall
            shapes = (lines @ _densities(axis, places).T).clip(0)
            for move, line, shape, centre, axes in zip(
                cloud.moves, lines, shapes, cloud.centre, cloud.axes, strict=True
            ):
                (points, slope), (nodes, _) = (
                    (part[:, k] for part in chart.restored(values, centre + n[:, None] * axes[:, k]))
                    for n in (places, rule(axis).nodes)
                )
                areas = np.cumsum([0, *((shape[1:] + shape[:-1]) / 2 * np.diff(places))])
                density, mean = shape / (areas[-1] * axes[k, k] * slope), float(line @ nodes)
                deviation = float(np.sqrt(line @ (nodes - mean) ** 2))
                result[move][k] = Marginal(points, density, areas / areas[-1], mean, deviation)
    return result


def _clouds(
    chart: Chart, moves: Transitions, values: Array, order: Sequence[int], lead: int, level: int
) -> Iterator[Cloud]:
    """Hermite nodes wherever they are enough, and elements otherwise; `lead` is the level of the
    first axis in `order`."""
    d, ends = chart.states, Ends.of(chart, moves, values, forward=True)
    grading, path = ends.grading(), None
    counts = 3 * 1.5**level * (1 + grading / 2)
    for _ in range(2):
        if path is not None:
            counts = np.fmax(counts, demands(chart, values, path)[0])
        path = trace(chart, values, Mesh.of(moves, counts.round(), grading, forward=True), ends)
    assert path is not None
    levels = [lead if k == order[0] else level for k in range(d)]
    elements = [Axis(6 * (7 - d + n) + 1, 8.5 - d + n / 2) for n in levels]
    hermite = [Axis(13 - 2 * d + 2 * n) for n in levels]
    clearance = np.nan_to_num(path.clearance())
    aligned = clearance < [axis.reach + 1 for axis in elements]
    pending = np.ones(len(moves), dtype=bool)
    for final in (False, True):
        for pattern in np.unique(aligned[pending], axis=0):
            own = np.flatnonzero(pending & (aligned == pattern).all(axis=1))
            axes = tuple((elements if final or pattern[k] else hermite)[k] for k in range(d))
            for part in np.array_split(own, -(-len(own) // 200)):
                cloud = _spread(chart, values, path.take(part), Shape(axes, tuple(pattern)), order)
                good = final | _resolved(axes, cloud.mass)
                pending[part[good]] = False
                if good.any():
                    kept = (cloud.centre[good], cloud.axes[good], cloud.mass[good])
                    yield Cloud(part[good], cloud.shape, *kept)


def _spread(chart: Chart, values: Array, path: Path, shape: Shape, order: Sequence[int]) -> Cloud:
    placed, points, tapes = frame(path, shape, order), grid(shape.axes), equation(chart, False)
    count = len(path.mesh.moves)

    def masses(stride: int) -> Array:
        steps, mass = path.mesh.steps(stride), np.empty((count, len(points.weights)))
        fields = geometry(path, shape, placed, steps)
        fields |= dict.fromkeys(("slope", "drift", "pull"), np.zeros(fields["centre"].shape))
        fields |= dict.fromkeys(("curvature", "jacobian", "noise"), np.zeros(fields["axes"].shape))
        rows, spans = table(**fields), np.stack([steps.first[:-1], steps.first[1:]], axis=1)

        def work(part: Indices) -> None:
            room, found = space(tapes, points, 0, rows.shape[1], values, theta_for(chart, shape)), mass[part]
            spread(tapes.step, points, rows, spans[part], room, found)
            mass[part] = found

        in_threads(work, np.diff(steps.first) * len(points.weights))
        return mass

    mass = extrapolated(masses(FINE), masses(MEDIUM)).reshape(count, *points.sizes)
    last = path.mesh.first[1:] - 1
    return Cloud(np.arange(count), shape, placed.centre[last], placed.axes[last], mass)


def _resolved(axes: tuple[Axis, ...], mass: Array) -> Mask:
    good = np.ones(len(mass), dtype=bool)
    for k, axis in enumerate(axes):
        if not axis.reach:
            nodes, weights = rule(axis)[:2]
            root = np.sqrt(weights * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi))
            basis = np.linalg.qr(root[:, None] * np.vander(nodes, increasing=True))[0] / root[:, None]
            highest = np.tensordot(mass, basis[:, -2:], (1 + k, 0))
            good &= np.abs(highest).reshape(len(mass), -1).sum(axis=1) < SMOOTH
    return good


def _densities(axis: Axis, at: Array) -> Array:
    """(*at.shape, nodes): what each node's probability adds to the density at these places."""
    nodes, weights = rule(axis)[:2]
    result = interpolation(axis, at) / weights
    return result if axis.reach else result * np.exp((nodes**2 - at[..., None] ** 2) / 2)


def _normal_scores(axis: Axis, mass: Array, seen: Array) -> tuple[Array, Array]:
    """The scores, which far out are those of a Gaussian, and the places held within that range."""
    nodes, reach = rule(axis).nodes, axis.reach or 9.0
    places = np.linspace(-reach, reach, 1441)
    density = (mass @ _densities(axis, places).T).clip(0)
    areas = np.cumsum(density, axis=1) - (density + density[:, :1]) / 2
    scores = ndtri((areas / areas[:, -1:]).clip(1e-12, 1 - 1e-12))
    mean = mass @ nodes
    deviation = np.sqrt(np.abs(mass @ nodes**2 - mean**2))
    result, inside = np.empty((2, len(seen)))
    for i, (row, at) in enumerate(zip(scores, seen, strict=True)):
        low, high = places[np.searchsorted(row, [-TAIL, TAIL]).clip(1, len(row) - 1) - [1, 0]]
        inside[i] = np.clip(at, low, high)
        share = np.interp(inside[i], places, areas[i]) / areas[i, -1]
        result[i] = ndtri(np.clip(share, 1e-5, 1 - 1e-5)) + (at - inside[i]) / deviation[i]
    return result, inside
