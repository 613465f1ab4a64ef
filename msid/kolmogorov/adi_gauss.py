"""Gaussian algebra for stacks of small matrices: a linear model, carried exactly along a mesh."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from msid.arrays import Array, Indices
from msid.compiled import kernel
from msid.kolmogorov.adi_mesh import Steps
from msid.models.tape import Tape, evaluate, record, run


class Linear(NamedTuple):
    """A model for each step, about the mean at its middle; `pull` is a potential's gradient."""

    drift: Array
    jacobian: Array
    noise: Array
    pull: Array


class Gaussians(NamedTuple):
    """One for each half step, as seen from the mean at a node."""

    vector: Array
    matrix: Array
    constant: Array


def times(matrix: Array, vector: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrix, vector)


def deviations(covariance: Array) -> Array:
    return np.sqrt(np.einsum("...ii->...i", covariance))


def cholesky(matrix: Array) -> Array:
    """Lower factors, with NaN for a matrix that is not positive definite."""
    lower = np.zeros(matrix.shape)
    for i, j in zip(*np.tril_indices(matrix.shape[-1]), strict=True):
        rest = matrix[..., i, j] - sum(lower[..., i, k] * lower[..., j, k] for k in range(j))
        lower[..., i, j] = np.sqrt(rest) if i == j else rest / lower[..., j, j]
    return lower


def inverse(matrix: Array) -> Array:
    """Inverses, which are not finite for a singular matrix."""
    d = matrix.shape[-1]
    return evaluate(_inverter(d), matrix.reshape(-1, d * d).T, np.zeros(0)).T.reshape(matrix.shape)


def flows(linear: Linear, steps: Steps, mean: Array) -> Array:
    """One row for each half step: (E, f, Q) such that y' - mean' = E (y - mean) + f + N(0, Q), and
    the potential's impulse at each of its ends."""
    d, at, h = mean.shape[1], mean[steps.nodes], steps.halves
    drift = linear.drift[:, None] + times(linear.jacobian[:, None], at[:, :2] - at[:, [1]])
    scale = deviations(linear.noise)
    norm = np.abs(linear.jacobian * scale[:, None] / scale[..., None]).sum(axis=(1, 2))
    doublings = np.log2(np.nan_to_num(8 * norm[:, None] * h).clip(1, 2.0**40)).ravel()
    doublings = np.ceil(doublings).astype(np.int64)
    parts = [np.repeat(m.reshape(-1, d * d), 2, axis=0) for m in (linear.jacobian, linear.noise)]
    parts[1:1] = [drift.reshape(-1, d)]
    series, double = _flow_tapes(d)
    rows = evaluate(
        series, np.concatenate(parts, axis=1).T * h.ravel() / 2.0**doublings, np.zeros(0)
    )
    for turn in range(doublings.max()):
        rows[:, doublings > turn] = evaluate(double, rows[:, doublings > turn], np.zeros(0))
    rows[d * d : d * d + d] -= np.diff(at, axis=1).reshape(-1, d).T
    impulse = linear.pull[:, None] * h[..., None] / 2
    return np.concatenate([rows.T, impulse.reshape(-1, d)], axis=1)


def forwards(rows: Array, first: Indices, d: int) -> Gaussians:
    """The mean and the covariance after each half step, from a point."""
    return _scanned(_recursions(d)[0], rows, 2 * first, d, 1)


def backwards(rows: Array, first: Indices, d: int, plain: bool = False) -> Gaussians:
    """The log density of the end from before each half step: constant + v.y - y'My / 2. If
    `plain`, the constant is without the determinant that normalises the density."""
    return _scanned(_recursions(d)[1 + plain], rows, 2 * first, d, -1)


def _scanned(tape: Tape, rows: Array, first: Indices, d: int, direction: int) -> Gaussians:
    out = np.empty((len(rows), tape.outputs.size))
    _scan(tape, np.ascontiguousarray(rows), first, direction, out)
    return Gaussians(out[:, :d], out[:, d:-1].reshape(-1, d, d), out[:, -1])


@kernel
def _scan(tape: Tape, rows: Array, first: Indices, direction: int, out: Array) -> None:
    """Run a recursion whose inputs are a row, a flag for the first one, and the last outputs."""
    registers, width = tape.constants.copy(), rows.shape[1]
    run(tape.setup, registers)
    for group in range(first.size - 1):
        origin = first[group] if direction > 0 else first[group + 1] - 1
        for count in range(first[group + 1] - first[group]):
            row = origin + direction * count
            for i in range(width):
                registers[i] = rows[row, i]
            registers[width] = count == 0
            for i in range(out.shape[1]):
                registers[width + 1 + i] = out[row - direction, i] if count else 0.0
            run(tape.body, registers)
            for i in range(out.shape[1]):
                out[row, i] = registers[tape.outputs[i]]


def _flat(*parts: ca.SX) -> ca.SX:
    return ca.vertcat(*(ca.vec(part.T) for part in parts))


def _symmetric(matrix: ca.SX) -> ca.SX:
    return ca.triu2symm(ca.triu(matrix))


def _triple(d: int) -> tuple[ca.SX, ca.SX, ca.SX]:
    return ca.SX.sym("E", d, d), ca.SX.sym("f", d), ca.SX.sym("Q", d, d)


def flow_series(jacobian: ca.SX, drift: ca.SX, noise: ca.SX, order: int) -> tuple[ca.SX, ...]:
    """(E, f, Q) of a linear model over unit time, by their Taylor series."""
    identity = ca.SX.eye(drift.numel())
    mean, q = identity, noise
    for n in range(order, 1, -1):
        mean = identity + jacobian @ mean / n
        half = jacobian @ q / n
        q = _symmetric(noise + half + half.T)
    return identity + jacobian @ mean, mean @ drift, q


def flow_doubled(e: ca.SX, f: ca.SX, q: ca.SX) -> tuple[ca.SX, ...]:
    return e @ e, e @ f + f, _symmetric(e @ q @ e.T + q)


@cache
def _inverter(d: int) -> Tape:
    matrix = ca.SX.sym("M", d, d)
    return record(ca.vec(matrix), ca.SX(0, 1), ca.inv_minor(matrix))


@cache
def _flow_tapes(d: int) -> tuple[Tape, Tape]:
    given = _triple(d)
    return (
        record(_flat(*given), ca.SX(0, 1), _flat(*flow_series(*given, order=8))),
        record(_flat(*given), ca.SX(0, 1), _flat(*flow_doubled(*given))),
    )


@cache
def _recursions(d: int) -> tuple[Tape, ...]:
    (e, f, q), kick, opening = _triple(d), ca.SX.sym("kick", d), ca.SX.sym("opening")
    v, m, c = ca.SX.sym("v", d), ca.SX.sym("M", d, d), ca.SX.sym("c")
    inputs = _flat(e, f, q, kick, opening, v, m, c)
    covariance = _symmetric(e @ m @ e.T + q)
    forward = _flat(e @ (v + m @ kick) + f + covariance @ kick, covariance, c)
    blur = ca.SX.eye(d) + m @ q
    shrink, tilt = ca.inv_minor(blur), v + (1 - opening) * kick
    slope = shrink @ tilt
    curvature = _symmetric(shrink @ m + opening * ca.inv_minor(q))
    volume = ca.if_else(opening, ca.det(q) * (2 * np.pi) ** d, ca.det(blur))
    c += ca.dot(tilt, q @ slope) / 2 + ca.dot(slope - curvature @ f / 2, f)
    shape = e.T @ (slope - curvature @ f) + kick, _symmetric(e.T @ curvature @ e)
    outputs = forward, _flat(*shape, c - ca.log(volume) / 2), _flat(*shape, c)
    return tuple(record(inputs, ca.SX(0, 1), part) for part in outputs)
