"""The whole distribution at the end of a move, for forecasts and residuals.

The transpose of the scheme, with no guide, solves the forward equation on a grid that grows from
the start. Its axes are whitened one after the other, so that a sum over the later ones gives the
distribution of a state given those before it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtri

from msid.arrays import Array, Indices
from msid.kolmogorov.adi_axes import DEGREE, Axis, grid, interpolation, rule
from msid.kolmogorov.adi_chart import Chart
from msid.kolmogorov.adi_equation import equation, table
from msid.kolmogorov.adi_frame import Shape, frame, geometry, in_threads
from msid.kolmogorov.adi_gauss import cholesky, inverse, times
from msid.kolmogorov.adi_mesh import FINE, MEDIUM, Mesh
from msid.kolmogorov.adi_path import Ends, Path, demands, trace
from msid.kolmogorov.adi_plan import extrapolated
from msid.kolmogorov.adi_scheme import space, spread
from msid.kolmogorov.transitions import Marginal, Transitions

SMOOTH = 4e-3
"""The largest roughness with which the nodes of an axis are enough."""
THETA = 0.5 + 3**0.5 / 6
"""The weight of the implicit parts that damps the fast modes of a long forecast."""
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
                    (
                        part[:, k]
                        for part in chart.restored(values, centre + n[:, None] * axes[:, k])
                    )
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
    """Hermite nodes wherever they are enough. Otherwise elements, which are halved while the
    result is rough and spread out while it touches their end; and more steps while two meshes
    disagree. `lead` is the level of the first axis in `order`."""
    d, ends = chart.states, Ends.of(chart, moves, values, forward=True)
    grading = ends.grading()

    def traced(part: Indices, counts: Array) -> Path:
        mesh = Mesh.of(moves.take(part), counts.round(), grading[part], forward=True)
        return trace(chart, values, mesh, ends.take(part))

    counts = 3 * 1.5**level * (1 + grading / 2)
    first = traced(np.arange(len(moves)), counts)
    counts = np.fmax(counts, 0.6 * demands(chart, values, first)[0])
    levels = np.array([lead if k == order[0] else level for k in range(d)])
    reach, last = 8.5 - d + levels / 2, np.where(levels > level, 3, 4 - d)
    clearance = np.nan_to_num(first.clearance())
    stages = (clearance < reach + 1).astype(np.int64)
    widths, paces = np.zeros_like(stages), np.zeros(len(moves), dtype=np.int64)
    pending = np.isfinite(cholesky(ends.noise)[:, -1, -1])
    while pending.any():
        reaches = reach * 1.5**widths
        keys = np.concatenate([stages, widths, clearance < reaches + 1], axis=1)
        move = np.flatnonzero(pending)[np.argmin(keys[pending, : 2 * d].sum(axis=1))]
        part = np.flatnonzero(pending & (keys == keys[move]).all(axis=1))[:200]
        sizes = DEGREE * (7 - d + levels) * 2 ** stages[move] // 2 + 1
        axes = tuple(
            Axis(int(sizes[k]), reaches[move, k]) if stage else Axis(13 - 2 * int(d - levels[k]))
            for k, stage in enumerate(stages[move])
        )
        shape = Shape(axes, tuple(map(bool, keys[move, 2 * d :])))
        path = traced(part, counts[part] * 3.0 ** paces[part])
        cloud, gap = _spread(chart, values, path, shape, order)
        total = np.abs(cloud.mass).reshape(len(part), -1).sum(axis=1)
        rough = ~(_roughness(axes, cloud.mass) < SMOOTH) & (stages[part] < last)
        settled = ~rough.any(axis=1)
        hasty = ~(gap < 0.05) & (settled | (stages[move].all() & ~(total < 1e6)))
        hasty &= paces[part] < 5 - d
        narrow = (
            (_rims(shape, cloud.mass) > 1e-3) & (widths[part] < 2) & (settled & ~hasty)[:, None]
        )
        stages[part] += rough
        widths[part] += narrow
        paces[part] += hasty
        done = settled & ~hasty & ~narrow.any(axis=1)
        pending[part[done]] = False
        good = done & (total < 2)  # anything else is no distribution, and stays unknown
        if good.any():
            yield Cloud(part[good], shape, cloud.centre[good], cloud.axes[good], cloud.mass[good])


def _rims(shape: Shape, mass: Array) -> Array:
    """(moves, axes): the probability in the outer tenth of elements that end in the open."""
    result = np.zeros((len(mass), len(shape.axes)))
    for k, axis in enumerate(shape.axes):
        if axis.reach and not shape.aligned[k]:
            outer = np.abs(rule(axis).nodes) > 0.9 * axis.reach
            result[:, k] = mass.compress(outer, axis=1 + k).reshape(len(mass), -1).sum(axis=1)
    return result


def _spread(
    chart: Chart, values: Array, path: Path, shape: Shape, order: Sequence[int]
) -> tuple[Cloud, Array]:
    """The cloud, and how much probability its two meshes place differently."""
    placed, points, tapes = frame(path, shape, order), grid(shape.axes), equation(chart, False)
    count = len(path.mesh.moves)

    def masses(stride: int) -> Array:
        steps, mass = path.mesh.steps(stride), np.empty((count, len(points.weights)))
        fields = geometry(path, shape, placed, steps)
        fields |= dict.fromkeys(("slope", "drift", "pull"), np.zeros(fields["centre"].shape))
        fields |= dict.fromkeys(("curvature", "jacobian", "noise"), np.zeros(fields["axes"].shape))
        rows, spans = table(**fields), np.stack([steps.first[:-1], steps.first[1:]], axis=1)

        def work(part: Indices) -> None:
            room, found = (
                space(tapes, points, 0, rows.shape[1], values, THETA),
                mass[part],
            )
            spread(tapes.step, points, rows, spans[part], room, found)
            mass[part] = found

        in_threads(work, np.diff(steps.first) * len(points.weights))
        return mass

    fine, medium = masses(FINE), masses(MEDIUM)
    mass = extrapolated(fine, medium).reshape(count, *points.sizes)
    last = path.mesh.first[1:] - 1
    cloud = Cloud(np.arange(count), shape, placed.centre[last], placed.axes[last], mass)
    return cloud, np.abs(fine - medium).sum(axis=1)


def _roughness(axes: tuple[Axis, ...], mass: Array) -> Array:
    """(moves, axes): the probability in the two highest polynomials of each axis or element."""
    result = np.empty((len(mass), len(axes)))
    for k, axis in enumerate(axes):
        nodes, weights = rule(axis)[:2]
        if axis.reach:
            unit = np.interp(nodes[: DEGREE + 1], nodes[[0, DEGREE]], [-1, 1])
            top = np.linalg.inv(legendre.legvander(unit, DEGREE))[-2:] * (nodes[DEGREE] - nodes[0])
            rows = [
                np.pad(top, ((0, 0), (i, axis.size - DEGREE - 1 - i)))
                for i in range(0, axis.size - 1, DEGREE)
            ]
            probes = np.concatenate(rows) / weights / 16
        else:
            root = np.sqrt(weights * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi))
            probes = (
                np.linalg.qr(root[:, None] * np.vander(nodes, increasing=True))[0].T[-2:] / root
            )
        found = np.abs(np.tensordot(mass, probes, (1 + k, 1)))
        result[:, k] = found.reshape(len(mass), -1).sum(axis=1)
    return result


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
