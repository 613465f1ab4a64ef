"""The condensed problem with its bounds and constraints: slack + C w >= 0, or = 0.

The rows of C have length one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.solver.face import Face, face_of
from msid.solver.system import dense, length


class Tangential(NamedTuple):
    w: Array
    damping: float
    active: Indices
    multipliers: Array
    face: Face


def least_distance(rows: Any, slack: Array, equalities: Mask) -> Array | None:
    """The shortest feasible w, or None if there is none.

    The dual is a linear complementarity problem, solved by block principal pivoting; when that
    stops gaining, Murty's rule of one pivot at a time guarantees an end.
    """
    active = equalities | (slack < 0)
    tolerance = 1e-9 * np.abs(slack[active]).max(initial=0.0)
    if tolerance == 0:
        return np.zeros(rows.shape[1])
    fewest = slack.size + 1
    for _ in range(10 * slack.size + 10):
        chosen = rows[np.flatnonzero(active)]
        gram = dense(chosen @ chosen.T) + 1e-12 * np.eye(chosen.shape[0])
        multipliers = np.zeros(slack.size)
        multipliers[active] = np.linalg.solve(gram, -slack[active])
        w = rows.T @ multipliers
        remaining = slack + rows @ w
        wrong = np.flatnonzero(
            ~equalities & np.where(active, multipliers < 0, remaining < -tolerance)
        )
        if not wrong.size:
            return w if np.all(np.abs(remaining[active]) <= 1e6 * tolerance) else None
        active[wrong if wrong.size < fewest else wrong[-1]] ^= True
        fewest = min(fewest, wrong.size)
    return None


class Quadratic:
    """|R w|^2 over the faces of C; it keeps the factors of each face that it has visited."""

    def __init__(self, root: Any, rows: Any, equalities: Mask) -> None:
        self.root, self.rows, self.equalities = root, rows, equalities
        self._faces: dict[bytes, Face] = {}

    def face(self, active: Indices) -> Face:
        key = active.tobytes()
        if key not in self._faces:
            if len(self._faces) > 8:
                self._faces.clear()
            self._faces[key] = face_of(self.root, self.rows[active])
        return self._faces[key]

    def value(self, gradient: Array, w: Array) -> float:
        image = self.root @ w
        return float(2 * (gradient @ w) + image @ image)

    def minimise(self, gradient: Array, slack: Array, w: Array, radius: float) -> Tangential:
        """Minimise 2 g'w + |R w|^2 in the ball, by a primal active-set method from a feasible w.

        Every pass stays feasible and goes downhill, so even the last of too many is a valid step.
        """
        remaining = slack + self.rows @ w
        working = self.equalities | (remaining <= 1e-9 * radius)
        if working.any():  # a first guess: let go of the bounds that the gradient leads away from
            working &= self.equalities | (self.rows @ gradient >= 0)
        for _ in range(3 * slack.size + 1):
            active = np.flatnonzero(working)
            face = self.face(active)
            target, damping = face.step(gradient, w, radius)
            multipliers = np.zeros(active.size)
            rate = self.rows @ (target - w)
            blocked = np.flatnonzero(~working & (remaining + rate < -1e-12 * length(target)))
            if blocked.size:
                reach = np.maximum(remaining[blocked], 0) / np.maximum(-rate[blocked], 1e-300)
                fraction = min(reach.min(), 1.0)
                working[blocked[reach <= reach.min()]] = True
                w, remaining = w + fraction * (target - w), remaining + fraction * rate
                continue
            w, remaining = target, remaining + rate
            if not active.size:
                break
            multipliers = face.multipliers(gradient + self.root.T @ (self.root @ w) + damping * w)
            pull = np.where(self.equalities[active], 0.0, multipliers)
            if pull.min() >= -1e-12 * length(gradient):
                break
            working[active[pull.argmin()]] = False
        return Tangential(w, damping, active, multipliers, face)
