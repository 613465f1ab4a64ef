"""Implicit steps of many birth-and-death chains, and their exact derivatives in the rates.

With generator A, a step of length tau solves ((1 + tau s) I - tau A') u_new = u_old. The matrix is
an M-matrix, and its elimination below has no subtraction, so every probability is positive and has
full relative accuracy. Two factors are taken out of the solution, as a Gaussian's tail suggests:
exp(s t) in time, which leaves the steps a slowly changing remainder, and the chance of reaching the
end from each node, which changes nothing but keeps the numbers from underflowing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from msid.arrays import Array, Indices, Mask
from msid.compiled import inner, kernel


class Chains(NamedTuple):
    """Each chain passes through some stations, at each of which its rates are constant.

    Rates come as two rows, up and down, with a column for each chain, station and node.
    """

    size: Indices
    start: Indices
    end: Indices
    first_station: Indices
    """(chains + 1,)"""
    first_column: Indices
    """(chains + 1,)"""
    tau: Array
    """(stations,) the length of a step."""
    steps: Indices
    """(stations,)"""


@inner
def _tilt(chains: Chains, c: int, rates: Array, shift: float, all_: bool, ratio: Array) -> float:
    """Fill in the factor across each link, or only across those between the start and the end.

    Returns the log of their product from the start to the end.
    """
    n, start, end = chains.size[c], chains.start[c], chains.end[c]
    first, stop = chains.first_station[c], chains.first_station[c + 1]
    duration, total = 0.0, 0.0
    for j in range(first, stop):
        duration += chains.tau[j] * chains.steps[j]
    for onward in range(2):
        k, way, share = onward * (n - 1), 1 - 2 * onward, 0.0
        while k != end:
            ahead = behind = 0.0
            for j in range(first, stop):
                column, span = chains.first_column[c] + (j - first) * n + k, chains.tau[j]
                ahead += span * chains.steps[j] * rates[onward, column]
                behind += span * chains.steps[j] * rates[1 - onward, column]
            excess = 1 + max(shift, 0.0) * duration + behind * share
            share, between = excess / (excess + ahead), (k - start) * way >= 0
            factor = min(1 + excess / ahead, 1e30) if between or all_ else 1.0
            ratio[k - onward] = 1 / factor if onward else factor
            total += math.log(factor) if between else 0.0
            k += way
    ratio[n - 1] = 1.0
    return total


@inner
def _factor(
    up: Array, down: Array, tau: float, shift: float, sinks: Mask, ratio: Array, f: Array
) -> None:
    """The rows of f: 1 / pivot, both multipliers, and the pivot's share that is not the rate up."""
    n, share = up.size, 0.0
    for k in range(n):
        rise, fall = tau * up[k], tau * down[k]
        sink = (k == 0 and sinks[0]) or (k == n - 1 and sinks[1])
        excess = 1e150 if sink else 1 + tau * shift + fall * share
        inverse = 1 / (excess + rise)
        share = excess * inverse
        f[0, k], f[1, k], f[3, k] = inverse, rise * inverse * ratio[k], share * ratio[k]
        if k:
            f[2, k - 1] = fall / ratio[k - 1] * f[0, k - 1]
    f[2, n - 1] = 0.0


@inner
def _forward(f: Array, old: Array, new: Array, n: int) -> float:
    """One step. Returns the factor by which the result was brought back into range."""
    carried = 0.0
    for k in range(np.uint64(n)):
        value = old[k] + carried
        new[k], carried = value * f[0, k], value * f[1, k]
    value = total = 0.0
    for back in range(n - 1, -1, -1):
        j = np.uint64(back)
        value = new[j] + f[2, j] * value
        new[j] = value
        total += value
    if 1e-50 < total < 1e50:
        return 1.0
    for k in range(np.uint64(n)):
        new[k] /= total
    return 1 / total


@inner
def _backward(f: Array, v: Array, u: Array, sums: Array, n: int) -> None:
    """One step of the adjoint v, adding u times the differences of v across each link to `sums`.

    A difference comes from the recurrence, since across a very short link it would cancel.
    """
    carried = 0.0
    for k in range(np.uint64(n)):
        value = v[k] + carried
        v[k], carried = value * f[0, k], value * f[2, k]
    value, above = v[n - 1], u[n - 1]
    for back in range(n - 2, -1, -1):
        j = np.uint64(back)
        difference = f[3, j] * value - v[j]
        sums[0, j] += u[j] * difference
        sums[1, j] -= above * difference
        value, above = v[j] + f[1, j] * value, u[j]
        v[j] = value


@kernel
def advance(
    chains: Chains, rates: Array, shifts: Array, sinks: Mask, seeds: Array, logs: Array
) -> Array:
    """Two rows: the log probability of each chain's end, and by how much it outgrows the shift.

    `sinks` (chains, 2) marks the outer nodes that absorb. Unless they are empty, `seeds` takes the
    derivatives of the log probability in the rates, and `logs` the log probabilities of all nodes,
    in the columns of the last station.
    """
    result = np.empty((2, chains.size.size))
    for c in range(chains.size.size):
        n, end, shift = chains.size[c], chains.end[c], shifts[c]
        first, stop = chains.first_station[c], chains.first_station[c + 1]
        kept = chains.steps[first:stop].sum() + 1 if seeds.size else 2
        u, f, ratio = np.empty((kept, n)), np.empty((4, n)), np.empty(n)
        scale = -_tilt(chains, c, rates, shift, not logs.size, ratio)
        rescaled = np.ones(kept)
        u[0] = 0.0
        u[0, chains.start[c]] = 1.0
        done, column = 0, chains.first_column[c]
        for j in range(first, stop):
            up, down = rates[0, column : column + n], rates[1, column : column + n]
            _factor(up, down, chains.tau[j], shift, sinks[c], ratio, f)
            for _ in range(chains.steps[j]):
                done += 1
                factor = _forward(f, u[(done - 1) % kept], u[done % kept], n)
                rescaled[done % kept] = factor
                if factor != 1:
                    scale -= math.log(factor)
            scale += shift * chains.tau[j] * chains.steps[j]
            column += n
        last = u[done % kept]
        result[0, c] = math.log(last[end]) + scale
        growth = last[end] / u[(done - 1) % kept, end] / rescaled[done % kept]
        result[1, c] = math.log(growth) / chains.tau[stop - 1]
        if logs.size:
            for k in range(end):
                scale += math.log(ratio[k])
            for k in range(n):
                logs[column - n + k] = math.log(last[k]) + scale
                scale -= math.log(ratio[k])
        if not seeds.size:
            continue
        v, sums = np.zeros(n), np.empty((2, n))
        v[end] = 1 / last[end]
        for j in range(stop - 1, first - 1, -1):
            column -= n
            up, down = rates[0, column : column + n], rates[1, column : column + n]
            _factor(up, down, chains.tau[j], shift, sinks[c], ratio, f)
            sums[:] = 0.0
            for _ in range(chains.steps[j]):
                _backward(f, v, u[done], sums, n)
                if rescaled[done] != 1:
                    for k in range(n):
                        v[k] *= rescaled[done]
                done -= 1
            for k in range(n - 1):
                seeds[0, column + k] = chains.tau[j] * sums[0, k]
                seeds[1, column + k + 1] = chains.tau[j] * sums[1, k] / ratio[k]
    return result
