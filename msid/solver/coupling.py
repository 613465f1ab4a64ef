"""Joining condensed experiments that share parameters, in time linear in their number.

Each experiment has its own copy of the shared parameters, and its own orthonormal coordinates. A
rotation splits these into b_e, which leaves the shared parameters alone, and a_e, which moves them
by L_e a_e. The copies agree if a_e = inv(L_e) v for one v, so the QR factors of the stacked
inverses give an orthonormal basis of the common moves. All the b_e follow it, one block each.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.solver.condensing import Condensed, Moves

MOST_DENSE = 100
"""With more coordinates than this, of which most are one experiment's own, matrices are sparse."""


class Coupling:
    """`basis` and `close` give the parameters, nodes and outputs of all experiments as rows."""

    def __init__(self, condensed: Condensed, shared: Mask, owners: list[Indices]) -> None:
        """`owners` holds the experiment of each node and of each point."""
        self._condensed, self._shared = condensed, shared
        parts = condensed.basis
        self._count, self._q = parts.parameters.shape[:2]
        self._owners = [np.arange(self._count), *owners]
        if self._count == 1:
            self.basis = Moves(*(part.reshape(_rows(part), self._q) for part in parts))
            return
        size = int(shared.sum())
        turn, upper = np.linalg.qr(parts.parameters[:, shared].mT, mode="complete")
        self._across = turn[..., :size]
        self._inverses = np.linalg.inv(upper[:, :size].mT)
        stacked = np.linalg.qr(self._inverses.reshape(self._count * size, size))[0]
        self._common = stacked.reshape(self._inverses.shape)
        turn = np.concatenate([self._across @ self._common, turn[..., size:]], axis=2)
        self.basis = Moves(
            *(
                self._spread(part @ turn[owner], owner, size)
                for part, owner in zip(parts, self._owners, strict=True)
            )
        )

    def _spread(self, blocks: Array, owner: Indices, size: int) -> Any:
        """Each row in the columns of the common moves and of its own experiment."""
        own, rows = self._q - size, _rows(blocks)
        values = blocks.reshape(rows, self._q)
        if not own:
            return values
        columns = np.tile(np.arange(self._q), (rows, 1))
        columns[:, size:] += own * np.repeat(owner, blocks.shape[1])[:, None]
        shape = (rows, size + own * self._count)
        if shape[1] <= max(MOST_DENSE, 4 * self._q):
            matrix = np.zeros(shape)
            np.put_along_axis(matrix, columns, values, axis=1)
            return matrix
        from scipy import sparse

        starts = self._q * np.arange(rows + 1)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)

    def close(self, gaps: Array) -> Moves:
        moves = self._condensed.close(gaps)
        if self._count == 1:
            return Moves(*(part.ravel() for part in moves))
        apart = moves.parameters[:, self._shared, None]
        a = self._inverses @ (apart.mean(axis=0) - apart)
        a -= self._common @ (self._common.mT @ a).sum(axis=0)
        turn = self._across @ a
        return Moves(
            *(
                (move + (part @ turn[owner])[..., 0]).ravel()
                for move, part, owner in zip(
                    moves, self._condensed.basis, self._owners, strict=True
                )
            )
        )


def _rows(blocks: Array) -> int:
    return blocks.shape[0] * blocks.shape[1]
