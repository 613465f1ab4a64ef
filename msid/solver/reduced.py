"""The reduced approach: section 4.5.2 of Jäger and Kostina.

The recursion of `condensing` uses G_j only in the product G_j V_j. So it needs as many directional
derivatives as there are parameters, however many states there are. A flow that does not amplify
errors may cross several nodes in one stage, which puts off their orthogonalisation to its end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from msid.arrays import Array
from msid.solver.condensing import Condensed, Moves


class Stage(Protocol):
    """The linearised flow from one node across one or more intervals.

    Both methods take v and the first node's w, and return the moves of the nodes that the stage
    reaches, (nodes, states, k), and of its outputs, (points, outputs, k).
    """

    nodes: slice

    def tangent(self, v: Array, w: Array) -> tuple[Array, Array]:
        """For k directions, with no gaps."""

    def closing(self, v: Array, w: Array, gaps: Array) -> tuple[Array, Array]:
        """For one direction, with each gap added at its node."""


def condense_reduced(experiments: Sequence[Sequence[Stage]], q: int, n: int) -> Condensed:
    """As `condense_blocks`, from the stages of each experiment."""
    chains = [_Chain(stages, q, n) for stages in experiments]

    def joined(parts: list[tuple[Array, Array, Array]]) -> Moves:
        parameters, nodes, outputs = zip(*parts, strict=True)
        return Moves(np.array(parameters), np.concatenate(nodes), np.concatenate(outputs))

    def close(gaps: Array) -> Moves:
        return Moves(*(part[..., 0] for part in joined([chain.close(gaps) for chain in chains])))

    return Condensed(joined([chain.basis() for chain in chains]), close)


class _Chain:
    """The factors of one experiment."""

    def __init__(self, stages: Sequence[Stage], q: int, n: int) -> None:
        self.stages, self.q, self.n = stages, q, n
        self.factors: list[tuple[Array, Array, Array, Array]] = []  # V's v, Q1, Q2, outputs
        v, w = np.eye(q), np.zeros((n, q))
        for stage in stages:
            nodes, outputs = stage.tangent(v, w)
            q1, q2 = np.eye(q), nodes
            if nodes.size:
                thin = np.linalg.qr(np.concatenate([nodes.reshape(-1, q), q1]))[0]
                q1, q2 = thin[-q:], thin[:-q].reshape(nodes.shape)
            self.factors.append((v, q1, q2, outputs))
            v, w = v @ q1, q2[-1] if len(q2) else w
        self.v = v

    def basis(self) -> tuple[Array, Array, Array]:
        nodes, outputs = self._backward(np.eye(self.q), [(0.0, 0.0, 0.0)] * len(self.stages))
        return self.v, nodes, outputs

    def close(self, gaps: Array) -> tuple[Array, Array, Array]:
        v, w = np.zeros((self.q, 1)), np.zeros((self.n, 1))
        parts = []
        for stage, (rows, q1, q2, outputs) in zip(self.stages, self.factors, strict=True):
            g, change = np.zeros((*q2.shape[:2], 1)), np.zeros((*outputs.shape[:2], 1))
            if v.any() or w.any() or gaps[stage.nodes].any():
                g, change = stage.closing(v, w, gaps[stage.nodes])
            c = np.tensordot(q2, g, ([0, 1], [0, 1]))
            nodes = g - q2 @ c
            parts.append((-q1 @ c, nodes, change))
            v, w = v - rows @ q1 @ c, nodes[-1] if len(nodes) else w
        return v, *self._backward(np.zeros((self.q, 1)), parts)

    def _backward(self, later: Array, parts: Sequence[tuple[Any, Any, Any]]) -> tuple[Array, Array]:
        nodes, changes = [], []
        for (_, q1, q2, outputs), (push, node, change) in zip(
            self.factors[::-1], parts[::-1], strict=True
        ):
            nodes.append(node + times(q2, later))
            later = push + q1 @ later
            changes.append(change + times(outputs, later))
        return np.concatenate(nodes[::-1]), np.concatenate(changes[::-1])


def times(blocks: Array, matrix: Array) -> Array:
    """`blocks @ matrix` as one product, which is faster than one for each block."""
    *shape, inner = blocks.shape
    return (blocks.reshape(math.prod(shape), inner) @ matrix).reshape(*shape, *matrix.shape[1:])
