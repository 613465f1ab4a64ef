import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from msid.inference.covariance import variances
from msid.inference.factors import factorise

seeds = st.integers(0, 10**6)


def kkt_covariance(root, held):
    zeros = np.zeros((len(held),) * 2)
    inverse = np.linalg.inv(np.block([[root.T @ root, held.T], [held, zeros]]))
    return inverse[: root.shape[1], : root.shape[1]]


@given(seeds, st.integers(1, 6), st.integers(0, 5))
def test_dense_factors_give_the_kkt_covariance(seed, k, m):
    rng = np.random.default_rng(seed)
    root, held = rng.normal(size=(k + 4, k)), rng.normal(size=(min(m, k), k))
    factors = factorise(root, np.concatenate([held, 3 * held[:1]]))  # one row is redundant
    assert factors.null.shape[1] == 0
    found = factors.whitening @ factors.whitening.T
    np.testing.assert_allclose(found, kkt_covariance(root, held), atol=1e-9)


@given(seeds)
def test_the_units_of_the_columns_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    root, units = rng.normal(size=(9, 4)), 10.0 ** rng.uniform(-20, 20, 4)
    whitening = units[:, None] * factorise(root * units, np.zeros((0, 4))).whitening
    np.testing.assert_allclose(whitening @ whitening.T, np.linalg.inv(root.T @ root), atol=1e-10)


def test_a_condition_number_beyond_the_normal_equations_keeps_its_digits():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 4)))[0] for rows in (20, 4))
    values = np.array([1, 1e-3, 1e-6, 1e-9])
    whitening = factorise((left * values) @ right.T, np.zeros((0, 4))).whitening
    np.testing.assert_allclose(variances(whitening), variances(right / values), rtol=1e-5)


def arrow(rng, blocks, own=2, shared=2):
    local = linalg.block_diag(*rng.normal(size=(blocks, own + 3, own)))
    root = np.hstack([local, rng.normal(size=(len(local), shared))])
    held = root[[0, 5, 6]] * rng.normal(size=(3, root.shape[1]))
    held = np.concatenate([held, np.eye(root.shape[1])[-1:]])
    order = rng.permutation(root.shape[1])
    return root[:, order], held[:, order]


@given(seeds, st.integers(2, 14), st.integers(0, 4))
def test_sparse_factors_give_the_kkt_covariance(seed, blocks, m):
    root, held = arrow(np.random.default_rng(seed), blocks)
    whitening = factorise(sparse.csr_array(root), sparse.csr_array(held[:m])).whitening
    found = (whitening @ whitening.T).toarray()
    np.testing.assert_allclose(found, kkt_covariance(root, held[:m]), atol=1e-8)


def test_sparse_factors_find_a_direction_that_spans_all_blocks():
    local = linalg.block_diag(*np.random.default_rng(1).normal(size=(12, 5, 2)))
    root = np.column_stack([local, local[:, ::2].sum(axis=1)])
    null = factorise(sparse.csr_array(root), sparse.csr_array((0, 25))).null.toarray()
    assert null.shape[1] == 1
    np.testing.assert_allclose(null[:, 0] / null[-1, 0], [-1, 0] * 12 + [1], atol=1e-10)


@pytest.mark.parametrize("blocks", [20, 200])
def test_sparse_factors_take_linear_room(blocks):
    root, held = arrow(np.random.default_rng(2), blocks)
    whitening = factorise(sparse.csr_array(root), sparse.csr_array(held)).whitening
    assert whitening.nnz <= 4 * root.shape[1]
    meat = sparse.csr_array(root.T @ root)[: whitening.shape[1]][:, : whitening.shape[1]]
    expected = np.diag((whitening @ meat @ whitening.T).toarray())
    np.testing.assert_allclose(variances(whitening, meat), expected, atol=1e-10)
