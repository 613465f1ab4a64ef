"""How finely the Kolmogorov equation is solved, and expectations that do not depend on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from msid.arrays import Array
from msid.kolmogorov.grid import Grid
from msid.kolmogorov.lines import Lines
from msid.shooting.distribution import Distribution, courses_of
from msid.shooting.timeline import Timeline

COARSE, FINE = 0.08, 0.025
"""The length of a cell in the middle of the grid, as a share of the middle's half-width."""
FEWEST_CELLS = 100
"""Of a fine grid."""
WAYS = ("cells", "steps", "wider")


class Resolution(NamedTuple):
    grid: Grid
    refinement: int
    """A multiple of the fewest time steps."""
    tolerance: float
    """For CVODES, which chooses its own steps."""

    @classmethod
    def coarse(cls, domain: Grid) -> Resolution:
        return cls(domain.spaced(COARSE), 1, 1e-5)

    @classmethod
    def fine(cls, domain: Grid) -> Resolution:
        return cls(domain.spaced(FINE, FEWEST_CELLS), 2, 1e-8)

    def refined(self, way: str, factor: int = 2) -> Resolution:
        """In one of the `WAYS`."""
        if way == "steps":
            return self._replace(refinement=factor * self.refinement)
        return self._replace(grid=self.grid.wider() if way == "wider" else self.grid.finer(factor))

    def steps(self, line: Timeline) -> int:
        return sum(int(course.steps.sum()) for course in courses_of(line, self.refinement))

    def work(self, line: Timeline) -> int:
        return self.grid.cells * max(self.steps(line), 1)

    def flow(
        self, lines: Lines, line: Timeline, parameters: Array, span: float = 0.0
    ) -> Distribution:
        geometry = lines.geometry(self.grid, line.clocks[0], parameters[0])
        return Distribution(
            lines, line, self.grid, geometry, courses_of(line, self.refinement, span)
        )

    def means(self, lines: Lines, line: Timeline, parameters: Array, span: float = 0.0) -> Array:
        """The expected outputs at the rows, from one unbroken run."""
        return self.flow(lines, line, parameters, span).chain(parameters)[0][line.rows]

    def contained_means(
        self, lines: Lines, line: Timeline, parameters: Array, span: float
    ) -> Array:
        """On a domain that is widened until it holds the mass; NaN where none does."""
        resolution, means = self, self.means(lines, line, parameters, span)
        for _ in range(8):
            resolution = resolution.refined("wider")
            wider = resolution.means(lines, line, parameters, span)
            settled = np.abs(wider - means) <= 1e-3 * np.ptp(means, axis=0) + 1e-9 * np.abs(means)
            if settled.all():
                break
            means = wider
        return np.where(settled, means, np.nan)

    def settled_means(self, lines: Lines, line: Timeline, parameters: Array) -> Array:
        """Refined in all ways until they change by 1e-4 of their range; NaN if far from that."""
        resolution = self
        for _ in range(6):
            means, before = resolution.means(lines, line, parameters), resolution
            allowed = 1e-4 * np.ptp(means, axis=0) + 1e-6 * np.abs(means)
            doubtful = np.zeros(means.shape, dtype=bool)
            for way in WAYS:
                change = np.abs(before.refined(way).means(lines, line, parameters) - means)
                doubtful |= ~(change <= 10 * allowed)
                resolution = resolution.refined(way) if np.any(change > allowed) else resolution
            if resolution is before:
                break
        return np.where(doubtful, np.nan, means)
