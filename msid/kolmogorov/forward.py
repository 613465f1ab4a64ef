"""Kolmogorov's forward equation on each move's own grid, extrapolated to a vanishing cell.

Cutting each cell of a mesh into m, with m^2 times the steps and m times the stations, leaves an
error that is a series in 1 / m^2. Three values of m remove two of its terms, and the last that they
remove estimates the rest. It is the logarithm that is extrapolated, so a density stays positive.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.kolmogorov.chain import Chains, advance
from msid.kolmogorov.march import OPEN
from msid.kolmogorov.mesh import Mesh
from msid.kolmogorov.rates import VOLUME, rates_tape
from msid.kolmogorov.scalar import Scalar, Stations, offsets, ragged
from msid.kolmogorov.transitions import Transitions
from msid.models.tape import Tape, evaluate

LADDER = np.array([3, 4, 5, 7, 9, 12, 16, 22])
"""The values of m. A move on rung r takes the three from the r-th."""
COLUMNS = 60_000
"""About how many nodes, over all stations, are in memory at once."""
_NO_SEEDS, _NO_LOGS = np.zeros((0, 0)), np.zeros(0)


def _timing(scalar: Scalar, mesh: Mesh, moves: Transitions) -> tuple[Indices, Indices, Mask]:
    """For each piece at m = 1: its stations, the steps of each, and whether they multiply."""
    owner, changing = moves.owner, scalar.changing(moves)
    share = moves.length / moves.duration[owner]
    beats, least = (
        np.ceil(n[owner] * share * 0.999).astype(int) for n in (mesh.beats, 2 * mesh.swings)
    )
    stations = np.where(changing, np.maximum(np.minimum(beats, 8 + beats // 8), least), 1)
    return stations, -(-beats // stations), changing


def work(scalar: Scalar, mesh: Mesh, moves: Transitions, m: Indices | int) -> tuple[Array, Array]:
    """The columns and the node steps that each move takes."""
    stations, steps, changing = _timing(scalar, mesh, moves)
    split = np.where(changing, np.broadcast_to(m, len(moves))[moves.owner], 1)
    nodes, first = mesh.cells * m + 1.0, moves.first[:-1]
    return (
        nodes * np.add.reduceat(stations * split, first),
        nodes * m**2 * np.add.reduceat(stations * steps, first),
    )


class Batch:
    """One chain for each move, with each cell of its mesh cut into m."""

    def __init__(
        self, scalar: Scalar, values: Array, mesh: Mesh, moves: Transitions, m: Indices
    ) -> None:
        self.scalar, self.values, self.mesh = scalar, values, mesh
        self.lag = mesh.lag(m, moves.duration)
        size = mesh.cells * m + 1
        self.first = offsets(size)
        self.chain, place = ragged(size)
        split = m[self.chain]
        cell = np.minimum(place // split, mesh.cells[self.chain] - 1)
        self.cell, self.share = mesh.first[self.chain] + cell, place / split - cell
        self.x = (1 - self.share) * mesh.nodes[self.cell] + self.share * mesh.nodes[self.cell + 1]

        counts, steps, changing = _timing(scalar, mesh, moves)
        split = m[moves.owner]
        counts = np.where(changing, counts * split, counts)
        stations = Stations.of(moves, counts)
        steps = (steps * np.where(changing, split, split**2))[stations.piece]
        first_station = offsets(counts)[moves.first]
        first_column = offsets(size * np.diff(first_station))
        places = mesh.start * m, mesh.end * m
        self.chains = Chains(
            size, *places, first_station, first_column, stations.span / steps, steps
        )
        self.last = (first_column[1:] - size - self.first[:-1])[self.chain] + np.arange(self.x.size)
        """The column of each node at the last station."""
        self.ends = self.last[self.first[:-1] + self.chains.end]

        owner = moves.owner[stations.piece]
        station, place = (self.chain, place) if len(owner) == len(moves) else ragged(size[owner])
        node = self.first[owner][station] + place
        self.around = np.array(
            [node - (place > 0), node, node + (place < size[owner][station] - 1)]
        )
        clock = np.vstack([stations.time, stations.inputs.T])
        self.varying = np.concatenate([self.x[self.around], clock[:, station]])
        self.on_pole = np.flatnonzero(np.isin(self.varying[1], mesh.poles))
        self.rates = self._evaluate(self.varying, pullback=False)

    def _evaluate(self, varying: Array, pullback: bool) -> Array:
        def tape(at_pole: bool) -> Tape:
            return rates_tape(self.scalar, self.mesh.poles, at_pole, pullback)

        result = evaluate(tape(False), varying, self.values)
        if self.on_pole.size:
            result[:, self.on_pole] = evaluate(tape(True), varying[:, self.on_pole], self.values)
        return result

    @property
    def sinks(self) -> Mask:
        return self.mesh.kinds[self.mesh.outer] == OPEN

    def run(self, shift: Array, sinks: Mask) -> Array:
        """The log densities of the ends, and by how much they outgrow the shift."""
        result = advance(self.chains, self.rates, shift * self.lag, sinks, _NO_SEEDS, _NO_LOGS)
        result[1] /= self.lag
        result[0] -= np.log(self.rates[VOLUME, self.ends])
        return result

    def outgrowing(self, shift: Array, duration: Array) -> Array:
        """As `run`, but where the rates change the growth is its mean over the move: the effect
        of speeding all of them up."""
        varying = np.diff(self.chains.first_station) > 1
        if not varying.any():
            return self.run(shift, self.sinks)
        seeds = np.zeros((2, self.rates.shape[1]))
        result = advance(self.chains, self.rates, shift * self.lag, self.sinks, seeds, _NO_LOGS)
        effect = np.add.reduceat(
            (seeds * self.rates[:2]).sum(axis=0), self.chains.first_column[:-1]
        )
        result[0] -= np.log(self.rates[VOLUME, self.ends])
        result[1] = np.where(varying, effect / duration - shift * self.lag, result[1]) / self.lag
        return result

    def spread(self, shift: Array) -> Array:
        """The log probability of each node, with both sides reflecting."""
        logs = np.empty(self.rates.shape[1])
        advance(
            self.chains, self.rates, shift * self.lag, np.zeros_like(self.sinks), _NO_SEEDS, logs
        )
        return logs[self.last]

    def derivatives(self) -> tuple[Array, Array, Array]:
        """The log densities, and their derivatives in the parameters and in the mesh's nodes."""
        seeds, volume = np.zeros((3, self.rates.shape[1])), self.rates[VOLUME, self.ends]
        found = advance(
            self.chains, self.rates, self.mesh.shift * self.lag, self.sinks, seeds, _NO_LOGS
        )[0]
        seeds[VOLUME, self.ends] = -1 / volume
        gradient = self._evaluate(np.concatenate([self.varying, seeds]), pullback=True)
        by_node = np.bincount(self.around.ravel(), gradient[:3].ravel(), self.x.size)
        by_mesh = np.bincount(self.cell, (1 - self.share) * by_node, self.mesh.nodes.size)
        by_mesh += np.bincount(self.cell + 1, self.share * by_node, self.mesh.nodes.size)
        by_parameter = np.add.reduceat(gradient[3:], self.chains.first_column[:-1], axis=1)
        return found - np.log(volume), by_parameter, np.asarray(by_mesh, dtype=float)


def batches(
    scalar: Scalar, values: Array, mesh: Mesh, moves: Transitions, m: Indices | int
) -> Iterator[tuple[Indices, Batch]]:
    """The moves in runs of bounded memory, each with its batch."""
    m = np.broadcast_to(m, len(moves))
    columns = work(scalar, mesh, moves, m)[0]
    run = (np.cumsum(columns) - columns) // COLUMNS
    for part in np.split(np.arange(len(moves)), np.flatnonzero(np.diff(run)) + 1):
        whole = part.size == len(moves)
        own = (mesh, moves) if whole else (mesh.take(part), moves.take(part))
        yield part, Batch(scalar, values, *own, m[part])


def weights(rung: Indices) -> tuple[Array, Array]:
    """(3, moves) the weights that extrapolate three results, and those that give the error."""
    square = LADDER[rung + np.arange(3)[:, None]] ** 2.0
    others = np.roll(square, 1, axis=0), np.roll(square, 2, axis=0)
    three = square**2 / ((square - others[0]) * (square - others[1]))
    two = np.array([0 * square[0], -square[1], square[2]]) / (square[2] - square[1])
    return three, three - two


def log_densities(
    scalar: Scalar, values: Array, mesh: Mesh, moves: Transitions, m: Indices | int
) -> Array:
    result = np.empty(len(moves))
    for part, batch in batches(scalar, values, mesh, moves, m):
        result[part] = batch.run(batch.mesh.shift, batch.sinks)[0]
    return result


def extrapolated(
    scalar: Scalar, values: Array, mesh: Mesh, moves: Transitions, rung: Indices, derivatives: bool
) -> tuple[Array, Array, Array]:
    """The rows of `Law.rows` at fixed nodes, the errors, and the derivatives in the nodes."""
    count, (three, differences) = len(moves), weights(rung)
    thrice = np.tile(np.arange(count), 3)
    all_three = mesh.take(thrice), moves.take(thrice), LADDER[rung + np.arange(3)[:, None]].ravel()
    rows = np.zeros((3 + values.size if derivatives else 1, 3 * count))
    by_node = np.zeros(3 * mesh.nodes.size)
    if derivatives:
        for part, batch in batches(scalar, values, *all_three):
            nodes = slice(all_three[0].first[part[0]], all_three[0].first[part[-1] + 1])
            rows[0, part], rows[3:, part], by_node[nodes] = batch.derivatives()
    else:
        rows[0] = log_densities(scalar, values, *all_three)
    apart = rows.reshape(-1, 3, count)
    by_mesh = by_node.reshape(3, -1) * np.repeat(three, mesh.cells + 1, axis=1)
    error = np.abs(np.sum(differences * apart[0], axis=0))
    return np.sum(three * apart, axis=1), error, by_mesh.sum(axis=0)
