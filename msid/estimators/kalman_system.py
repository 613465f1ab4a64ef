"""The numbers in a state space model's matrices, at one set of parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msid.arrays import Array, Indices
from msid.estimators.kalman_periods import Steps
from msid.models.statespace_matrices import TracedStateSpace


class Invalid(Exception):
    """These parameters make no model. The text completes "At these values ..."."""


@dataclass(frozen=True, eq=False)
class System:
    """x[t] = c + T x[t-1] + N(0, Q) and y[t] = d + Z x[t] + N(0, diag(h)), from x[0] ~ N(a, P).

    The first axis of T to h runs over the steps, or has one entry if nothing varies. Correlated
    measurement noise is carried by further states. The entries are complex for a complex step.
    """

    T: Any
    c: Any
    Q: Any
    Z: Any
    d: Any
    h: Any
    a: Any
    P: Any
    diffuse: Indices


def system_at(model: TracedStateSpace, steps: Steps, p: Array, along: int | None = None) -> System:
    """The system at the declared parameters `p`, with a complex step in the one at `along`."""
    found = {
        key: part(steps.arguments[:, :1] if key in "aP" else steps.arguments, p, along)
        for key, part in model.parts.items()
    }
    if along is None:
        _check(found)
    T, c, Q, Z, d, H, a, P = (found[key] for key in "TcQZdHaP")
    c, d, a, P = c[..., 0], d[..., 0], a[0, :, 0].copy(), P[0].copy()
    if model.stationary.size:
        rows, block = model.stationary, np.ix_(model.stationary, model.stationary)
        a[rows], P[block] = _stationary(T[0][block], c[0, rows], Q[0][block])
    if steps.experiment.known_sigma:
        H = H + steps.sigma[:, :, None] ** 2 * np.eye(H.shape[1])
    elif np.any(steps.sigma != 1):
        H = H * steps.sigma[:, :, None] * steps.sigma[:, None, :]
    if not steps.moves[1:].all():
        moves = steps.moves[:, None, None]
        T, c, Q = np.where(moves, T, np.eye(a.size)), c * moves[:, 0], Q * moves
    system = System(T, c, Q, Z, d, np.diagonal(H, axis1=1, axis2=2), a, P, model.diffuse)
    return _with_noise_states(system, H) if model.correlated else system


def draw(system: System, count: int, first: Array, rng: np.random.Generator) -> Array:
    """(count, outputs) simulated measurements. The diffuse states start as in `first`."""

    def noise(covariances: Array, draws: int) -> Array:
        values, vectors = np.linalg.eigh(covariances)
        white = rng.standard_normal((draws, values.shape[1])) * np.sqrt(values.clip(0))
        return (vectors @ white[..., None])[..., 0]

    states = system.c + noise(system.Q, count)
    states[0] = system.a + noise(system.P[None], 1)[0]
    states[0, system.diffuse] = first[system.diffuse]
    for t in range(1, count):
        states[t] += system.T[t % len(system.T)] @ states[t - 1]
    means = system.d + (system.Z @ states[..., None])[..., 0]
    return means + np.sqrt(system.h) * rng.standard_normal(means.shape)


def _check(found: dict[str, Array]) -> None:
    if not all(np.isfinite(matrix).all() for matrix in found.values()):
        raise Invalid("an entry of the model's matrices is not a finite number")
    for key, label in (("Q", "state_variance"), ("H", "output_variance"), ("P", "initial")):
        matrix = found[key]
        diagonal = np.diagonal(matrix, axis1=1, axis2=2)
        if np.any(diagonal < 0):
            raise Invalid(f"a variance of {label} is negative")
        if np.count_nonzero(matrix) > np.count_nonzero(diagonal):
            scale = np.sqrt(diagonal).clip(1e-150)
            if np.linalg.eigvalsh(matrix / scale[:, None] / scale[..., None]).min() < -1e-10:
                raise Invalid(f"the covariance of {label} is not positive semidefinite")


def _stationary(T: Any, c: Any, Q: Any) -> tuple[Any, Any]:
    """SciPy's Lyapunov solvers conjugate, which would spoil a complex step."""
    if np.abs(np.linalg.eigvals(T.real)).max() >= 1 - 1e-12:
        raise Invalid("the states that start stationary have a root of modulus 1 or more")
    P, power = Q, T
    for _ in range(60):  # sums T^k Q T'^k, doubling the number of terms each time
        P, small, power = P + power @ P @ power.T, np.abs(power).max() < 1e-18, power @ power
        if small:
            break
    return np.linalg.solve(np.eye(len(T)) - T, c), P


def _with_noise_states(system: System, H: Any) -> System:
    m, n = system.a.size, H.shape[1]

    def padded(array: Any, before: int, after: int, axes: int) -> Any:
        return np.pad(array, [(0, 0)] * (array.ndim - axes) + [(before, after)] * axes)

    return replace(
        system,
        T=padded(system.T, 0, n, 2),
        c=padded(system.c, 0, n, 1),
        Q=padded(system.Q, 0, n, 2) + padded(H, m, 0, 2),
        Z=padded(system.Z, 0, n, 1) + padded(np.eye(n), m, 0, 1),
        h=np.zeros((1, n)),
        a=padded(system.a, 0, n, 1),
        P=padded(system.P, 0, n, 2) + padded(H[0], m, 0, 2),
    )
