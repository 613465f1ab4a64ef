"""First values for the nodes of an ODE: section 4.3 of Jäger and Kostina, and beyond.

A measured state starts at its measurement. The others come from integrating while the measured
ones are reset at each node, which draws them towards the truth in most systems; where it drives
them away instead, they stay at their initial values. A nonlinear output is inverted by the
shortest correction of the states. An interval that cannot be integrated is split.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.data.experiment import Experiment
from msid.models.ode import TracedODE
from msid.shooting.flow import Flow, Sweep
from msid.shooting.nodes import measured_at
from msid.shooting.timeline import Timeline
from msid.shooting.trajectory import Trajectory

FLOOR = 1e-3
"""Below this share of its size, a state's tolerance is absolute."""
MOST_SPLITS = 8
MOST_GROWTH = 1e4
"""An interval whose end is this many times the state's size is split too."""


class Starter:
    def __init__(self, model: TracedODE, flow: Flow) -> None:
        self.flow, self.n = flow, len(model.states)
        t, x, p, z = model.symbols()
        output = model.output(t, x, p, z)[: len(model.outputs), 0]
        states = {x[i].element_hash(): i for i in range(self.n)}
        self.direct: dict[int, int] = {}
        """An output that is a state, to that state."""
        self.indirect: list[int] = []
        for column, entry in enumerate(ca.vertsplit(output)):
            if entry.element_hash() in states:
                self.direct[column] = states[entry.element_hash()]
            elif self.n and not (model.algebraic and ca.depends_on(entry, x[self.n :])):
                self.indirect.append(column)
        if self.indirect:
            part = ca.substitute(output[self.indirect], x[self.n :, 0], ca.SX(len(model.guess), 1))
            jacobian = ca.jacobian(part, x[: self.n])
            self.observe = ca.Function("f", [t, x[: self.n], p, z], [part, jacobian])

    def start(
        self,
        experiments: Sequence[Experiment],
        timeline_of: Callable[[list[Array]], Timeline],
        times: list[Array],
        parameters: Array,
        tolerance: float,
        *,
        from_data: bool = True,
        split: bool = True,
    ) -> tuple[Trajectory, Array]:
        """The shooting problem on these node times, or on more, and its node values."""
        seen = np.zeros((len(experiments), self.n))
        for e, experiment in enumerate(experiments if self.direct else ()):
            largest = np.fmax.reduce(np.abs(experiment.values), initial=0.0)
            seen[e, list(self.direct.values())] = largest[list(self.direct)]
        for _ in range(MOST_SPLITS):
            line = timeline_of(times)
            sizes = _filled(seen, 1e-3)
            path = Trajectory(self.flow, line, sizes, FLOOR * sizes, tolerance)
            wanted = measured_at(experiments, times)
            sweep, starts = self._values(path, parameters, wanted if from_data else wanted * np.nan)
            ends, reached = np.abs(sweep.ends[..., 0]), np.zeros_like(seen)
            np.fmax.at(reached, line.owner, np.abs(starts))
            sizes = np.where(seen > 0, seen, reached)
            np.fmax.at(reached, line.owner, ends)
            path = _sized(path, _filled(np.where(sizes > 0, sizes, reached), 1.0), starts)
            bad = sweep.failed | np.any(
                (ends > MOST_GROWTH * seen[line.owner]) & (seen[line.owner] > 0), axis=1
            )
            if not (split and self.n and bad.any() and np.isfinite(starts).all()):
                break
            middles = (line.times[line.first[:-1]] + line.times[line.last]) / 2
            bad &= middles > line.times[line.first[:-1]]
            if bad.sum() > 2000:
                break
            times = [
                np.union1d(old, middles[bad & (line.owner == e)]) for e, old in enumerate(times)
            ]
        return path, starts[line.inner]

    def _values(self, path: Trajectory, parameters: Array, wanted: Array) -> tuple[Sweep, Array]:
        line = path.timeline
        known = np.full((len(wanted), self.n), np.nan)
        known[:, list(self.direct.values())] = wanted[:, list(self.direct)]
        sweep, starts = path.chain(parameters, known)
        if np.isnan(wanted).all():
            return sweep, starts
        for _ in range(2 if self.indirect else 0):
            known = self._inverted(path, parameters, starts[line.inner], wanted, known)
            sweep, starts = path.chain(parameters, known)
        rivals = []
        if np.isnan(known).any():
            initial = starts[line.opens][line.node_owner]
            rivals.append(path.chain(parameters, np.where(np.isnan(known), initial, known)))
        if sweep.failed.any():  # the data may lie where the model is not defined
            known[sweep.failed[line.inner]] = np.nan
            rivals.append(path.chain(parameters, known))
        for rival in rivals:
            ours, theirs = _mismatch(line, known, sweep), _mismatch(line, known, rival[0])
            if (rival[0].failed.sum(), 30 * theirs) < (sweep.failed.sum(), ours):
                sweep, starts = rival
        return sweep, starts

    def _inverted(
        self, path: Trajectory, parameters: Array, nodes: Array, wanted: Array, known: Array
    ) -> Array:
        """`known`, with the states that the nonlinear outputs determine filled in."""
        line, target = path.timeline, wanted[:, self.indirect]
        free = np.ones_like(nodes)
        free[:, list(self.direct.values())] = np.isnan(wanted[:, list(self.direct)])
        scales = free * (np.abs(nodes) + 0.1 * _filled(np.abs(nodes).max(axis=0)[None], 1.0))
        t, z = line.times[None, line.node_points], line.inputs[line.node_points].T

        def linearised(x: Array) -> tuple[Array, Array, Array]:
            values, slopes = (
                a.full() for a in self.observe(t, x.T, parameters[line.node_owner].T, z)
            )
            slopes = slopes.reshape(len(slopes), len(x), self.n).transpose(1, 0, 2)
            miss = np.where(np.isnan(target), 0.0, target - values.T)
            slopes = np.where(np.isnan(target)[..., None], 0.0, slopes) * scales[:, None]
            return miss, np.nan_to_num(slopes, posinf=0, neginf=0), np.square(miss).sum(axis=1)

        miss, slopes, error = linearised(nodes)
        involved, reach = slopes.any(axis=1), np.ones((len(nodes), 1))
        for _ in range(12):
            step = (np.linalg.pinv(slopes, 1e-6) @ np.nan_to_num(miss)[..., None])[..., 0]
            trial = nodes + reach * scales * step
            found = linearised(trial)
            better = found[2] <= error
            nodes = np.where(better[:, None], trial, nodes)
            miss[better], slopes[better], error[better] = (part[better] for part in found)
            reach = np.where(better[:, None], np.minimum(2 * reach, 1.0), reach / 4)
            if not np.any(np.abs(step) > 1e-3):
                break
        return np.where(involved, nodes, known)


def resized(path: Trajectory, parameters: Array, nodes: Array) -> Trajectory:
    """With the states' sizes near the solution, which may be far below those at the start."""
    sweep, starts = path.chain(parameters, nodes)
    sizes = np.zeros_like(path.sizes)
    np.fmax.at(sizes, path.timeline.owner, np.fmax(np.abs(starts), np.abs(sweep.ends[..., 0])))
    return _sized(path, np.where(sizes > 1e-9 * path.sizes, sizes, path.sizes), starts)


def _sized(path: Trajectory, sizes: Array, starts: Array) -> Trajectory:
    """An early error grows along with its state, so no floor lies above a state's first value."""
    line, first = path.timeline, np.abs(starts[path.timeline.opens])
    second = np.minimum(np.flatnonzero(line.opens) + 1, len(starts) - 1)
    first = np.where((first > 0) | line.opens[second, None], first, np.abs(starts[second]))
    floors = np.where(first > 1e-40 * sizes, np.minimum(first, FLOOR * sizes), FLOOR * sizes)
    return replace(path, sizes=sizes, floors=floors)


def _filled(sizes: Array, share: float) -> Array:
    """Where a size is unknown: the state's in other experiments, or a share of the others'."""
    sizes = np.nan_to_num(sizes, posinf=0.0)
    general = sizes.max(axis=0)
    general = np.where(general > 0, general, share * (general.max(initial=0.0) or 1.0))
    return np.where(sizes > 1e-6 * general, sizes, general)


def _mismatch(line: Timeline, known: Array, sweep: Sweep) -> float:
    """How far the intervals end from the measured states."""
    sizes = np.fmax.reduce(np.abs(known), initial=1e-300)
    return float(np.nansum(np.abs(sweep.ends[line.inner - 1, :, 0] - known) / sizes))
