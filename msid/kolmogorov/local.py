"""The transition density of a single state: an expansion where it is exact enough, else a grid."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.kolmogorov import bridge, timing
from msid.kolmogorov.forward import LADDER
from msid.kolmogorov.law import Law, Reader
from msid.kolmogorov.march import EDGE
from msid.kolmogorov.plan import Plan
from msid.kolmogorov.scalar import Scalar
from msid.kolmogorov.transitions import Marginal, Transitions
from msid.models.sde import TracedSDE

TOLERANCE = 5e-5
"""For the expansion's estimated error on an ordinary move at level 0."""
CHECKS = ((True, 8, 16, 3e5), (False, 24, 40, np.inf))
"""For the moves that are expanded and for the others: how many of the most doubtful are solved
again for `error`, how many as a sample of the rest, and the work that each may take."""


@dataclass(frozen=True, eq=False)
class Choice:
    """How each move is solved."""

    gridded: Indices
    plan: Plan | None
    """For the moves `gridded`."""
    expanded: Mask
    """The others."""
    log_density: Array
    error: Array
    allowed: Array


class Local(Law):
    def __init__(self, model: TracedSDE, expansion: bool = True) -> None:
        self.scalar, self.expansion = Scalar.of(model), expansion
        self._choice: Choice | None = None
        self._last: tuple[bytes, Array, bool] | None = None

    def at_level(self, level: int) -> Local:
        other = super().at_level(level)
        other._choice = other._last = None
        return other

    def frozen(self, values: Array, moves: Transitions) -> Local:
        other = copy.copy(self)
        moves = self._inward(values, moves)
        expanded = self._expand(values, moves)
        other._choice, other._last = self._choose(values, moves, expanded), None
        return other

    def rows(self, values: Array, moves: Transitions, derivatives: bool) -> Array:
        return self.scalar.outward(values, *self._inner_rows(values, moves, derivatives)[:2])

    def covers(self, values: Array, moves: Transitions) -> bool:
        return self._inner_rows(values, moves, False)[2]

    def _inward(self, values: Array, moves: Transitions) -> Transitions:
        return timing.cut(self.scalar, values, self.scalar.inward(values, moves))

    def _inner_rows(
        self, values: Array, moves: Transitions, derivatives: bool
    ) -> tuple[Transitions, Array, bool]:
        """The moves and the rows in the scalar's frame, and whether the frozen choice served."""
        moves, choice = self._inward(values, moves), self._choice
        if choice is None:
            return (
                moves,
                self._afresh(values, moves, self._expand(values, moves), derivatives),
                True,
            )
        key = values.tobytes() + moves.start.tobytes() + moves.end.tobytes()
        if self._last is None or self._last[0] != key:
            expanded = self._expand(values, moves)
            rows, sound = expanded[0].copy(), expanded[1] <= 10 * choice.allowed
            if choice.plan is not None:
                some = moves.take(choice.gridded)
                rows[:, choice.gridded], sound[choice.gridded] = choice.plan.rows(
                    values, some, True
                )
            if (stray := np.flatnonzero(~sound)).size:
                own = expanded[0][:, stray], expanded[1][stray], expanded[2][:, stray]
                rows[:, stray] = self._afresh(values, moves.take(stray), own, True)
            self._last = key, rows, not stray.size
        return moves, self._last[1], self._last[2]

    def _expand(self, values: Array, moves: Transitions) -> tuple[Array, Array, Array]:
        """The expansion's rows, its errors (infinite where it fails), and the squared sizes."""
        rows = np.full((3 + values.size, len(moves)), np.nan)
        error, size = np.full(len(moves), np.inf), np.zeros((2, len(moves)))
        single = np.diff(moves.first) == 1
        if self.expansion and single.all():
            rows, error, size = bridge.expand(self.scalar, values, moves)
        elif self.expansion and single.any():
            some = moves.take(np.flatnonzero(single))
            rows[:, single], error[single], size[:, single] = bridge.expand(
                self.scalar, values, some
            )
        sound = np.isfinite(rows.sum(axis=0) + error)
        return rows, np.where(sound, error, np.inf), np.where(sound, size, 0.0)

    def _choose(self, values: Array, moves: Transitions, expanded: tuple[Array, ...]) -> Choice:
        rows, error, (size, travel) = expanded
        # A fit goes above level 0 when its check has failed, which may be the expansion's fault.
        allowed = TOLERANCE * (1 + size / 4) * (self.level == 0)
        # Over very many standard deviations no grid does better than this.
        far = np.maximum(size, travel)
        allowed += np.minimum((far / 5e3) ** 2, 0.02 + size / 100) * (far > 50)
        short = error < allowed
        gridded, plan = np.flatnonzero(~short), None
        log_density, error = rows[0].copy(), error.copy()
        while gridded.size and plan is None:
            plan = Plan(self.scalar, values, moves.take(gridded), self.level)
            bar = np.minimum(plan.error, 1 + size[gridded] / 10)
            worse = (plan.error > plan.tolerance) & (error[gridded] < bar)
            if worse.any():
                short[gridded[worse]], gridded, plan = True, gridded[~worse], None
        if plan is not None:
            log_density[gridded], error[gridded] = plan.log_density, plan.error
        return Choice(gridded, plan, short, log_density, error, np.maximum(allowed, error))

    def _afresh(
        self, values: Array, moves: Transitions, expanded: tuple[Array, ...], derivatives: bool
    ) -> Array:
        rows = expanded[0]
        if not self.scalar.admits(values, moves):
            return np.full(rows.shape, np.nan)
        choice = self._choose(values, moves, expanded)
        if not derivatives:
            return choice.log_density[None]
        if choice.plan is not None:
            rows[:, choice.gridded] = choice.plan.rows(values, moves.take(choice.gridded), True)[0]
        return rows

    def _chosen(self, values: Array, moves: Transitions) -> Choice:
        choice = self._choice or self.frozen(values, moves)._choice
        assert choice is not None
        return choice

    def error(self, values: Array, moves: Transitions) -> float:
        """From a finer and wider grid, also for moves that take the expansion."""
        choice, total = self._chosen(values, moves), 0.0
        inner, rows, _ = self._inner_rows(values, moves, False)
        for expanded, doubtful, count, limit in CHECKS:
            kind = np.flatnonzero(choice.expanded == expanded)
            if not kind.size:
                continue
            order = kind[np.argsort(-choice.error[kind], kind="stable")]
            worst, rest = order[:doubtful], order[doubtful:]
            count = max(min(count, rest.size), 1)
            sample = rest[
                ((np.arange(min(count, rest.size)) + 0.5) * rest.size / count).astype(int)
            ]
            chosen = np.concatenate([worst, sample])
            finer = Plan(self.scalar, values, inner.take(chosen), self.level + 1, limit)
            change, own = finer.log_density - rows[0, chosen], choice.error[chosen]
            # Where the expansion is better than the grid can show, its own estimate has to stand.
            seen = (np.abs(change) > 2 * finer.error) & (finer.error <= finer.tolerance)
            change = np.where(seen | (finer.error <= own), change, own)
            total += abs(
                change[: worst.size].sum() + change[worst.size :].sum() * rest.size / count
            )
        return total

    def describe(self, values: Array, moves: Transitions) -> str:
        choice = self._chosen(values, moves)
        short, parts = int(choice.expanded.sum()), []
        if short:
            parts.append(f"{short:,} by an expansion for short moves")
        if choice.plan is not None:
            cells = choice.plan.mesh.cells * LADDER[choice.plan.rung + 2]
            parts.append(f"{len(moves) - short:,} on local grids of up to {cells.max():,} cells")
        return f"Kolmogorov's equation, {' and '.join(parts)}"

    def doubts(self, values: Array, moves: Transitions) -> list[str]:
        choice, found = self._chosen(values, moves), []
        if count := int(np.sum(~(choice.error <= 0.05))):
            found.append(
                f"The largest grid does not resolve {count:,} of the transitions, whose log "
                f"densities may be off by up to {choice.error.max():.2g}. They are moves of very "
                "many standard deviations: look for outliers, or for too small a volatility."
            )
        if choice.plan is not None and (choice.plan.mesh.kinds == EDGE).any():
            found.append(
                "The volatility vanishes or is undefined within reach of the data, and the grids "
                "reflect there. Declare that point as a wall, as in {'r': (0, None)}."
            )
        return found

    def residuals(
        self, values: Array, moves: Transitions, read: Reader | None
    ) -> tuple[Array, Array]:
        from msid.kolmogorov.spread import mean_and_score

        inner, (origin, unit) = self._inward(values, moves), self.scalar.frame_at(values)

        def output(x: Array, owners: Indices) -> Array:
            return origin + unit * x if read is None else read(0, origin + unit * x, owners)

        short = self._expand(values, inner)[1] <= 10 * TOLERANCE
        mean, score = mean_and_score(self.scalar, values, inner, short, output)
        return mean[:, None], score[:, None]

    def marginals(self, values: Array, moves: Transitions) -> list[list[Marginal]]:
        from msid.kolmogorov.spread import tables

        origin, unit = self.scalar.frame_at(values)
        inner = self._inward(values, replace(moves, end=moves.start))
        return [[one.scaled(origin, unit)] for one in tables(self.scalar, values, inner)]
