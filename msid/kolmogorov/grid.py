"""The cells of the method of lines.

They are even in s, where x = centre + width sinh(s): nearly even within a width of the centre, and
growing geometrically beyond it, so that a generous domain costs few cells.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from msid.arrays import Array, Indices


@dataclass(frozen=True)
class Grid:
    centre: float
    width: float
    lower: float
    upper: float
    cells: int
    walls: tuple[float, float] = (-math.inf, math.inf)
    """An end short of its wall is a truncation, which `wider` moves out."""
    peak: tuple[float, float] = (0.0, math.inf)
    """The place and width of the initial density, which may be narrower than a cell."""

    def _coordinate(self, x: float) -> float:
        return math.asinh((x - self.centre) / self.width)

    @property
    def reach(self) -> float:
        """The length of the domain in s."""
        return self._coordinate(self.upper) - self._coordinate(self.lower)

    def at(self, position: NDArray) -> Array:
        """x at a position that counts cells from the lower end."""
        s = self._coordinate(self.lower) + self.reach * position / self.cells
        return self.centre + self.width * np.sinh(s)

    @cached_property
    def faces(self) -> Array:
        return self.at(np.arange(self.cells + 1.0))

    @cached_property
    def points(self) -> Array:
        """The cells' middles."""
        return self.at(np.arange(self.cells) + 0.5)

    @cached_property
    def distances(self) -> Array:
        """(cells + 1,): between neighbouring middles, with a mirrored one beyond each end."""
        return np.diff(self.at(np.arange(self.cells + 2) - 0.5))

    @cached_property
    def quadrature(self) -> tuple[Array, Array, Indices, Array]:
        """Points and weights for the initial density; each point's cell, and its share there.

        The middles serve if they resolve the density. Otherwise finer points are shared between
        the two nearest cells, which keeps the mean exact. The rest goes to the next cell.
        """
        place, spread = self.peak
        size = math.hypot(self.width, place - self.centre) * self.reach / self.cells
        count = 1 if size <= spread else min(math.ceil(1.5 * size / spread), 200_000 // self.cells)
        positions = np.arange(self.cells * count + 1) / count
        points = self.at(positions[:-1] + 0.5 / count)
        cell = (np.searchsorted(self.points, points) - 1).clip(0, self.cells - 2)
        share = (self.points[cell + 1] - points) / self.distances[cell + 1]
        return points, np.diff(self.at(positions)), cell, share.clip(0, 1)

    @property
    def truncated(self) -> bool:
        return (self.lower, self.upper) != self.walls

    def spaced(self, spacing: float, least: int = 24) -> Grid:
        """The same domain with cells of this length in s."""
        return replace(self, cells=max(math.ceil(self.reach / spacing), least))

    def finer(self, factor: int = 2) -> Grid:
        return replace(self, cells=factor * self.cells)

    def wider(self) -> Grid:
        """About three times as far on each truncated side, by adding cells of the same kind."""
        extra = math.ceil(self.cells * 1.1 / self.reach)
        lower, upper = self.at(np.array([-extra, self.cells + extra], dtype=float))
        wide = replace(self, lower=max(lower, self.walls[0]), upper=min(upper, self.walls[1]))
        return replace(wide, cells=round(self.cells * wide.reach / self.reach))
