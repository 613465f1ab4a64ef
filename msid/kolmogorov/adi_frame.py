"""Laying a grid along each path, and running the scheme on it.

An axis with a wall in reach follows its own state and ends on the wall. Every other axis is the
part of its state that the axes before it do not explain, which whitens the bridge.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from msid.arrays import Array, Indices
from msid.kolmogorov import adi_gauss as gauss
from msid.kolmogorov.adi_axes import Axis, grid, interpolation, rule
from msid.kolmogorov.adi_chart import Chart
from msid.kolmogorov.adi_equation import equation, table
from msid.kolmogorov.adi_gauss import cholesky, deviations, inverse, times
from msid.kolmogorov.adi_mesh import Mesh, Steps
from msid.kolmogorov.adi_path import Path, linearised
from msid.kolmogorov.adi_scheme import march, space
from msid.kolmogorov.scalar import offsets, ragged

OPENING = 0.35
"""The covariance of the grid at the start, as a share of the bridge's mean covariance. The ratio
is smooth there, so the grid need not shrink to a point."""
THETA = 0.5
"""The weight of the implicit parts. No other is exact for what grows evenly with the grid, whose
errors would add up to a logarithm."""
SHEAR = 0.75
"""Next to a wall, whitening makes the condition there oblique, which the splitting resolves slowly.
A regression of up to about this size, in residual deviations, is left to the mixed derivative."""
THREADED = 20_000
"""Points times steps from which threads pay."""


class Shape(NamedTuple):
    axes: tuple[Axis, ...]
    aligned: tuple[bool, ...]
    plain: bool = False

    @property
    def collapses(self) -> bool:
        """On Hermite nodes alone, the grid is the bridge's at the start too. The scheme then keeps
        the mean over the bridge, which makes the scores of a linear model right on few steps."""
        return not any(axis.reach for axis in self.axes)


class Frame(NamedTuple):
    """The grid `centre + axes @ n` at each node."""

    centre: Array
    axes: Array
    covariance: Array


def frame(path: Path, shape: Shape, order: Sequence[int] | None = None) -> Frame:
    """By default the aligned axes come first."""
    mesh, ends, covariance = path.mesh, path.ends, path.covariance
    order = list(
        np.argsort(np.logical_not(shape.aligned), kind="stable") if order is None else order
    )
    if not mesh.forward and not shape.collapses:
        spans = np.maximum(-np.diff(mesh.distance, append=0.0), 0)[:, None, None]
        typical = np.add.reduceat(covariance * spans, mesh.first[:-1])
        typical *= OPENING / mesh.moves.duration[:, None, None]
        covariance = covariance + ((1 - mesh.elapsed) ** 3)[:, None, None] * typical[mesh.owner]
    whitener = inverse(cholesky(covariance[:, order][:, :, order]))
    centre, axes = path.mean.copy(), np.zeros(covariance.shape)
    near = (2 - path.clearance() / 2).clip(0, 1)[mesh.owner]
    for i, k in enumerate(order):
        if shape.aligned[k]:
            deviation, reach = np.sqrt(covariance[:, k, k]), shape.axes[k].reach
            down, up = (
                deviation * _extent(distance / deviation, reach)
                for distance in (centre[:, k] - ends.lower[k], ends.upper[k] - centre[:, k])
            )
            centre[:, k] += (up - down) / 2
            axes[:, k, k] = (up + down) / (2 * reach)
            continue
        own, left = 1 / whitener[:, i, i], np.zeros(centre.shape)
        for j, earlier in enumerate(order[:i]):
            regression = -whitener[:, i, j] * own
            if shape.plain and shape.aligned[earlier]:
                shear = regression * np.sqrt(covariance[:, earlier, earlier]) / own
                left[:, earlier] = (
                    near[:, earlier] * regression / (1 + (shear / SHEAR) ** 4) ** 0.25
                )
                regression -= left[:, earlier]
            centre[:, k] += regression * (centre[:, earlier] - path.mean[:, earlier])
            axes[:, k] += regression[:, None] * axes[:, earlier]
        axes[:, k, k] = np.sqrt(own**2 + (left * times(covariance, left)).sum(axis=1))
    return Frame(centre, axes, covariance)


def _extent(distance: Array, reach: float) -> Array:
    """The smaller of the two, with the corner rounded."""
    rounded = distance - (distance - reach + 1).clip(0) ** 2 / 4
    return np.where(distance < reach + 1, rounded, reach)


def geometry(path: Path, shape: Shape, placed: Frame, steps: Steps) -> dict[str, Array]:
    """The fields of `table` that describe the grid."""
    begin, middle, end = steps.nodes.T
    centre, axes = placed.centre[middle], placed.axes[middle]
    deviation = deviations(placed.covariance[middle])
    half = np.einsum("nii->ni", axes) * [axis.reach for axis in shape.axes]
    near = np.minimum(deviation, half) / 4
    return {
        "time": steps.time,
        "inputs": steps.inputs,
        "length": steps.halves.sum(axis=1),
        "remaining": path.mesh.distance[middle],
        "centre": centre,
        "axes": axes,
        "shift": placed.centre[begin] - placed.centre[end],
        "stretch": _stretch(
            path.mesh, placed.axes, steps, shape.collapses and not path.mesh.forward
        ),
        "mean": path.mean[middle],
        "travel": path.mean[begin] - path.mean[end],
        "whitener": inverse(cholesky(placed.covariance[middle])),
        "below": (centre - half - path.ends.lower < near) * np.array(shape.aligned, dtype=float),
        "above": (path.ends.upper - centre - half < near) * np.array(shape.aligned, dtype=float),
        "margin": 1e-3 * np.minimum(deviation, (path.ends.upper - path.ends.lower) / 10),
    }


def _stretch(mesh: Mesh, axes: Array, steps: Steps, both: bool) -> Array:
    """The change of the axes over each step, backwards in time.

    They grow with the root of the time from a point, or from `both` ends. That factor is
    differentiated exactly: the error of a difference in it would add up to a logarithm.
    """
    near = mesh.distance[steps.nodes]
    far = mesh.moves.duration[steps.owner, None] - near if both else np.ones(near.shape)
    roots = np.sqrt((near * far).clip(0))[..., None, None]
    before, middle, after = np.moveaxis(axes[steps.nodes] / roots, 1, 0)
    ratio = (steps.halves[:, 0] / steps.halves[:, 1])[:, None, None]
    first, last = steps.first[:-1], steps.first[1:] - 1
    if both or mesh.forward:
        before[first] = (middle + (middle - after) * ratio)[first]
    if not mesh.forward:
        after[last] = (middle + (middle - before) / ratio)[last]
    rate = (near[:, 0] - near[:, 2]) / 2 * (1 / near[:, 1] - both / far[:, 1])
    return roots[:, 1] * (before - after + rate[:, None, None] * middle)


@dataclass(frozen=True, eq=False)
class Run:
    """All that the scheme needs for some moves on one shape of grid and one mesh."""

    chart: Chart
    shape: Shape
    table: Array
    spans: Indices
    probes: Array
    guide: Array
    """The guide's log density of each move."""

    @classmethod
    def of(cls, chart: Chart, values: Array, path: Path, shape: Shape, stride: int) -> Run:
        steps, placed, d = path.mesh.steps(stride), frame(path, shape), chart.states
        linear = linearised(chart, values, path, steps)
        guide = gauss.backwards(gauss.flows(linear, steps, path.mean), steps.first, d, shape.plain)
        rows = table(
            **geometry(path, shape, placed, steps),
            **linear._asdict(),
            slope=guide.vector[1::2],
            curvature=guide.matrix[1::2],
        )
        first = path.mesh.first[:-1]
        start = times(inverse(placed.axes[first]), path.mean[first] - placed.centre[first])
        probes = np.zeros((len(first), d, max(axis.size for axis in shape.axes)))
        for k, axis in enumerate(shape.axes):
            nodes, weights = rule(axis)[:2]
            mean = weights * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)
            probes[:, k, : axis.size] = (
                mean if shape.collapses else interpolation(axis, start[:, k])
            )
        spans = np.stack([steps.first[:-1], steps.first[1:]], axis=1)
        constant = guide.constant[2 * steps.first[:-1]]
        if shape.plain:
            constant -= np.log(np.einsum("nii->ni", placed.axes[first])).sum(axis=1)
        return cls(chart, shape, rows, spans, probes, constant)

    def take(self, moves: Indices) -> Run:
        counts = np.diff(self.spans[moves])[:, 0]
        (move, place), first = ragged(counts), offsets(counts)
        rows, spans = (
            self.table[self.spans[moves, 0][move] + place],
            np.stack([first[:-1], first[1:]], 1),
        )
        return Run(self.chart, self.shape, rows, spans, self.probes[moves], self.guide[moves])

    def solve(
        self, values: Array, derivatives: bool = False, moves: Indices | None = None
    ) -> Array:
        """For each move, the log density in the chart; then its derivatives, if wanted."""
        chosen = np.arange(len(self.guide)) if moves is None else moves
        tapes, points = equation(self.chart, self.shape.plain), grid(self.shape.axes)
        counts = np.diff(self.spans[chosen])[:, 0]
        out = np.empty((len(chosen), 1 + derivatives * len(values)))

        def work(part: Indices) -> None:
            kept = counts[part].max() if derivatives else 0
            room = space(tapes, points, kept, self.table.shape[1], values, THETA)
            found, own = out[part], chosen[part]
            march(tapes, points, self.table, self.spans[own], self.probes[own], room, found)
            out[part] = found

        in_threads(work, counts * len(points.weights))
        out[:, 0] += self.guide[chosen]
        return out


def threads() -> int:
    """Numba's count, which respects the processor affinity and NUMBA_NUM_THREADS."""
    return min(int(numba.config.NUMBA_NUM_THREADS), 8)


def in_threads(work: Callable[[Indices], None], costs: Indices) -> None:
    """Call `work` on parts of the indices of `costs`, which are short enough to interrupt."""
    total = int(costs.sum())
    count = min(len(costs), threads() * (1 + total // 4_000_000) if total > THREADED else 1)
    parts = [np.argsort(-costs, kind="stable")[k::count] for k in range(count)]
    if count < 2 or threads() < 2:
        for part in parts:
            work(part)
        return
    pool = ThreadPoolExecutor(threads())
    try:
        list(pool.map(work, parts))
    finally:
        pool.shutdown(cancel_futures=True)
