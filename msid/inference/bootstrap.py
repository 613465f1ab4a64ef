"""Refits to data that are drawn from the fitted model, or from its residuals."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from msid.arrays import Array, Indices, Mask
from msid.inference.record import Bootstrap
from msid.inference.refits import Base, Many

KINDS = ("parametric", "residual", "block")
ROUGH = 100
"""With fewer refits the ends of an interval are mostly chance."""


class Plan(NamedTuple):
    kind: str
    seed: int
    block: int | None


def bootstrap(base: Base, many: Many, plan: Plan, samples: int) -> Bootstrap:
    """Each sample has a random stream of its own, so that more samples only add to fewer."""
    problem = base.problem
    results = many(f"Bootstrap, {plan.kind}", _refit, [(plan, k) for k in range(samples)])
    names = [*problem.space.names, *problem.derived.names]
    kept = [k for k, result in enumerate(results) if result is not None]
    table = np.reshape([results[k] for k in kept], (-1, len(names)))
    notes = []
    if len(kept) < 0.98 * samples:
        notes.append(
            f"{samples - len(kept)} of the {samples} refits of the {plan.kind} bootstrap did not "
            "converge and are left out, so its intervals may be too short."
        )
    if len(kept) < ROUGH:
        notes.append(
            f"The {plan.kind} bootstrap rests on {len(kept)} refits, too few for more than rough "
            "intervals."
        )
    estimates = pd.DataFrame(table, pd.Index(kept, name="sample", dtype=np.int64), names)
    return Bootstrap(plan.kind, estimates, samples, plan.seed, plan.block, tuple(notes))


def _refit(base: Base, item: tuple[Plan, int]) -> Array | None:
    plan, number = item
    rng = np.random.default_rng([plan.seed, KINDS.index(plan.kind), number])
    rows = None
    if plan.kind == "residual":
        rows = independent_rows(base.measured, rng)
    elif plan.block is not None:
        rows = block_rows(base.measured, base.series, plan.block, rng)
    problem = base.problem.resample(base.optimum, rng, rows)
    prior = problem.space.prior.copy()
    if not np.isnan(prior).all():  # a prior is one more measurement, and is drawn anew as well
        prior[:, 0] = base.optimum.values + prior[:, 1] * rng.standard_normal(len(prior))
        problem = copy.copy(problem)
        problem.space = replace(problem.space, prior=prior)
    found = base.refit(problem, base.optimum.values, base.optimum)
    if not found.converged:
        return None
    return np.concatenate([found.values, problem.derived(found.values)[0]])


def independent_rows(measured: Mask, rng: np.random.Generator) -> Indices:
    """Each row draws from the rows that have all of its measurements."""
    patterns, kinds = np.unique(measured, axis=0, return_inverse=True)
    rows = np.empty(len(measured), dtype=np.int64)
    for k, pattern in enumerate(patterns):
        alike = kinds.ravel() == k
        rows[alike] = rng.choice(np.flatnonzero(measured[:, pattern].all(axis=1)), alike.sum())
    return rows


def block_rows(measured: Mask, series: Indices, block: int, rng: np.random.Generator) -> Indices:
    """Moving blocks of measured rows. A block wraps round within its experiment, so that every row
    is drawn equally often.
    """
    used = np.flatnonzero(measured.any(axis=1))
    owners = series[used]
    first = np.searchsorted(owners, owners)
    count = np.searchsorted(owners, owners, side="right") - first
    offsets = (np.arange(used.size) - first) % block
    heads = rng.integers(used.size, size=np.sum(offsets == 0))[np.cumsum(offsets == 0) - 1]
    rows = np.arange(len(measured))
    rows[used] = used[first[heads] + (heads - first[heads] + offsets) % count[heads]]
    lacking = (measured & ~measured[rows]).any(axis=1)
    if lacking.any():
        rows[lacking] = independent_rows(measured, rng)[lacking]
    return rows
