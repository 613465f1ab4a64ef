"""Condensing, the step and the covariance, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, null_space

from msid.solver import coupling
from msid.solver.condensing import condense_blocks
from msid.solver.coupling import Coupling
from msid.solver.model import Model
from msid.solver.reduced import condense_reduced
from msid.solver.system import Change, Linearisation, Point, dense

sizes = st.integers(1, 4)


class Blocks:
    """A random linear shooting problem; the unknowns are each experiment's v, then all nodes."""

    def __init__(self, seed, n, q, counts, growth=1.0):
        rng = np.random.default_rng(seed)
        self.n, self.q, total = n, q, sum(counts)
        self.owner = np.repeat(np.arange(len(counts)), counts)
        self.opens = np.diff(self.owner, prepend=-1) > 0
        self.first = np.r_[0, np.cumsum(rng.integers(2, 5, total))]
        self.ends = growth * rng.normal(size=(total, n, q + n))
        self.outputs = rng.normal(size=(self.first[-1], 2, q + n))
        self.inner = np.flatnonzero(~self.opens)
        self.gaps = rng.normal(size=(self.inner.size, n))
        self.residuals = rng.normal(size=2 * self.first[-1])
        unit = np.eye(len(counts) * q + self.inner.size * n)
        nodes = np.zeros((total, n, len(unit)))
        nodes[self.inner] = unit[len(counts) * q :].reshape(-1, n, len(unit))
        picks = [np.r_[unit[e * q : e * q + q], nodes[j]] for j, e in enumerate(self.owner)]
        matching = [self.ends[j - 1] @ picks[j - 1] - nodes[j] for j in self.inner]
        self.matching = np.concatenate([np.zeros((0, len(unit))), *matching])
        self.interval = np.repeat(np.arange(total), np.diff(self.first))
        self.jacobian = np.concatenate(
            [block @ picks[j] for block, j in zip(self.outputs, self.interval, strict=True)]
        )

    def condensed(self, reduced):
        if not reduced:
            return condense_blocks(self.ends, self.outputs, self.first, self.opens)
        chains = [
            [Stage(self, j) for j in np.flatnonzero(self.owner == e)] for e in np.unique(self.owner)
        ]
        return condense_reduced(chains, self.q, self.n)

    def coupled(self, shared, reduced=False):
        owners = [self.owner[self.inner], self.owner[self.interval]]
        return Coupling(self.condensed(reduced), shared, owners)


class Stage:
    def __init__(self, blocks, j):
        node = j - blocks.owner[j]
        self.nodes = slice(node, node + (j + 1 in blocks.inner))
        self.end = blocks.ends[j : j + (j + 1 in blocks.inner)]
        self.outputs = blocks.outputs[blocks.interval == j]

    def tangent(self, v, w):
        return self.end @ np.r_[v, w], self.outputs @ np.r_[v, w]

    def closing(self, v, w, gaps):
        nodes, outputs = self.tangent(v, w)
        return nodes + gaps[..., None], outputs


def joined(moves):
    return np.concatenate([dense(moves.parameters), dense(moves.nodes)])


@pytest.mark.parametrize("reduced", [False, True])
@given(st.integers(0, 99), sizes, sizes, st.lists(sizes, min_size=1, max_size=4), st.data())
def test_basis_and_normal_step_equal_the_dense_ones(reduced, seed, n, q, counts, data):
    blocks = Blocks(seed, n, q, counts)
    shared = np.array(data.draw(st.lists(st.booleans(), min_size=q, max_size=q)))
    found = blocks.coupled(shared, reduced)
    equal = np.kron(np.diff(np.eye(len(counts)), axis=0), np.eye(q)[shared])
    rows = np.r_[blocks.matching, block_diag(equal, np.zeros((0, blocks.gaps.size)))]
    kernel = null_space(rows) if len(rows) else np.eye(rows.shape[1])
    normal = -np.linalg.pinv(rows) @ np.r_[blocks.gaps.ravel(), np.zeros(len(equal))]

    basis, closing = joined(found.basis), found.close(blocks.gaps)
    assert basis.T @ basis == pytest.approx(np.eye(kernel.shape[1]), abs=1e-9)
    assert basis @ basis.T == pytest.approx(kernel @ kernel.T, abs=1e-8)
    assert found.basis.outputs == pytest.approx(blocks.jacobian @ basis, abs=1e-8)
    assert joined(closing) == pytest.approx(normal, abs=1e-8)
    assert closing.outputs == pytest.approx(blocks.jacobian @ normal, abs=1e-7)


def test_sparse_coupling_equals_the_dense_one(monkeypatch):
    blocks, shared = Blocks(0, 2, 3, [2] * 12), np.array([True, False, False])
    expected = blocks.coupled(shared).basis
    monkeypatch.setattr(coupling, "MOST_DENSE", 0)
    for part, other in zip(blocks.coupled(shared).basis, expected, strict=True):
        assert part.toarray() == pytest.approx(other)


@pytest.mark.parametrize("reduced", [False, True])
def test_growth_of_1e100_costs_no_accuracy(reduced):
    blocks = Blocks(1, 2, 3, [50], growth=100.0)
    found = blocks.coupled(np.ones(3, dtype=bool), reduced)
    basis, normal = joined(found.basis), joined(found.close(blocks.gaps))
    assert basis.T @ basis == pytest.approx(np.eye(3), abs=1e-12)
    assert np.abs(blocks.matching @ basis).max() < 1e-11
    assert blocks.matching @ normal == pytest.approx(-blocks.gaps.ravel(), abs=1e-10)


def model_of(blocks, reduced):
    found, size = blocks.coupled(np.ones(blocks.q, dtype=bool), reduced), blocks.jacobian.shape[1]

    def change(moves):
        return Change(joined(moves), moves.outputs, moves.outputs[:0])

    class Free:
        lower, upper = np.full(blocks.q, -np.inf), np.full(blocks.q, np.inf)
        equalities = np.zeros(0, dtype=bool)

    residuals = blocks.residuals
    point = Point(np.zeros(size), residuals @ residuals, residuals, blocks.gaps, np.zeros(0), 0.0)
    linear = Linearisation(np.ones(size), change(found.basis), lambda g: change(found.close(g)))
    return Model(Free, point, linear)


def kkt(blocks, damping=0.0):
    jacobian, matching = blocks.jacobian, blocks.matching
    hessian = jacobian.T @ jacobian + damping * np.eye(jacobian.shape[1])
    return np.block([[hessian, matching.T], [matching, np.zeros((len(matching),) * 2)]])


@pytest.mark.parametrize("reduced", [False, True])
@given(st.integers(0, 99), sizes, sizes, st.integers(2, 6), st.sampled_from([0.05, 1.0, 1e6]))
def test_the_step_solves_the_kkt_system(reduced, seed, n, q, count, radius):
    blocks = Blocks(seed, n, q, [count])
    step = model_of(blocks, reduced).step(radius)
    normal = np.linalg.norm(np.linalg.pinv(blocks.matching) @ blocks.gaps.ravel())
    assert step.relaxation == pytest.approx(min(1, radius / (2**0.5 * normal)))

    right = -np.r_[blocks.residuals @ blocks.jacobian, step.relaxation * blocks.gaps.ravel()]
    expected = np.linalg.solve(kkt(blocks, step.tangential.damping), right)[: step.s.size]
    assert step.s == pytest.approx(expected, abs=1e-7)
    assert step.length <= radius * (1 + 1e-5)
    assert step.tangential.damping == 0 or step.length == pytest.approx(radius, rel=1e-5)


@pytest.mark.parametrize("reduced", [False, True])
@given(st.integers(0, 99), sizes, sizes, st.integers(2, 6))
def test_the_covariance_is_a_block_of_the_inverse_kkt_matrix(reduced, seed, n, q, count):
    from msid.inference.factors import factorise

    blocks = Blocks(seed, n, q, [count])
    model, size = model_of(blocks, reduced), blocks.jacobian.shape[1]
    factor = model.basis @ factorise(model.jacobian, np.zeros((0, q))).whitening
    assert factor @ factor.T == pytest.approx(np.linalg.inv(kkt(blocks))[:size, :size], abs=1e-7)
