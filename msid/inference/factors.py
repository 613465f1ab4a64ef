"""The covariance of the local coordinates, as factors of the root on the active face.

With the face {w: held @ w = 0} spanned by N, column scales D, and root @ N / D = U S V', the
covariance of section 4.8 of Jäger and Kostina is W W' with W = (N / D) V / S. The normal equations
are never formed, so a condition number of 1e10 still leaves six digits.

Many experiments with parameters of their own make the matrices sparse: each row touches the columns
of one block and a few shared ones. Each block is then eliminated in turn, which leaves a small
dense problem in the shared columns, and factors with the same arrow shape.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from msid.arrays import Array, Indices
from msid.solver.system import dense, is_dense, scale_rows

SINGULAR = 1e-10
"""A singular value of the scaled root, or a pivot of the constraints, that counts as zero."""


class Factors(NamedTuple):
    """Matrices with a column a direction in w."""

    whitening: Any
    """W: along each column the squared root rises by one, and these rises add up."""
    null: Any
    """The directions along which it does not rise."""
    face: Any
    """N"""
    gauge: Any
    """N / D, the yardstick of `null`, whose columns are orthonormal combinations of these."""


def factorise(root: Any, held: Any) -> Factors:
    if held.shape[0]:
        lengths = row_norms(held)
        held = scale_rows(1 / np.where(lengths > 0, lengths, 1.0), held)
    if not is_dense(root):
        return _arrow(root, held)
    face = _eliminate(dense(held), root.shape[1])[0] if held.shape[0] else np.eye(root.shape[1])
    return _whiten(root, face, _lengths(root))[0]


def row_norms(matrix: Any) -> Array:
    return np.sqrt(np.asarray((matrix * matrix).sum(axis=1), dtype=float))


def _lengths(matrix: Array) -> Array:
    return np.sqrt((matrix * matrix).sum(axis=0))


def echelon(matrix: Array, columns: int) -> tuple[Array, list[int]]:
    """Gauss-Jordan elimination with complete pivoting in the first `columns`, and the pivots."""
    rows, pivots = matrix.copy(), []
    for i in range(min(len(rows), columns)):
        row, column = divmod(int(np.abs(rows[i:, :columns]).argmax()), columns)
        if abs(rows[i + row, column]) < SINGULAR:
            break
        rows[[i, i + row]] = rows[[i + row, i]]
        pivot = rows[i] / rows[i, column]
        rows -= np.outer(rows[:, column], pivot)
        rows[i] = pivot
        pivots.append(column)
    return rows, pivots


def _eliminate(held: Array, own: int) -> tuple[Array, Array, Array]:
    """Solve `held @ (u, g) = 0` as u = N y + T g: N, T, and the rows that bind g alone.

    Unlike an orthogonal basis, N does not mix small columns with large ones.
    """
    rows, pivots = echelon(held, own)
    others = [column for column in range(own) if column not in pivots]
    face, tied = np.eye(own)[:, others], np.zeros((own, held.shape[1] - own))
    face[pivots], tied[pivots] = -rows[: len(pivots), others], -rows[: len(pivots), own:]
    return face, tied, rows[len(pivots) :, own:]


def _whiten(root: Array, face: Array, lengths: Array) -> tuple[Factors, Array]:
    """The factors, and U. `lengths` of the columns before any cancellation set the scales."""
    scales = lengths @ np.abs(face)
    gauge = face / np.where(scales > 1e-140, scales, lengths.max(initial=0.0) or 1.0)
    scaled = root @ gauge
    left, values, right = np.linalg.svd(scaled, full_matrices=len(scaled) < scaled.shape[1])
    rank = int(np.sum(values > SINGULAR))
    directions = gauge @ right.T
    factors = Factors(directions[:, :rank] / values[:rank], directions[:, rank:], face, gauge)
    return factors, left[:, :rank]


def _arrow(root: Any, held: Any) -> Factors:
    from scipy import sparse

    matrix = sparse.vstack([root, sparse.csr_array(held)], format="csr")
    matrix.eliminate_zeros()
    shared, own, labels = _blocks(matrix)
    local, common = matrix[:, own], matrix[:, shared].toarray()
    touching = np.diff(local.indptr) > 0
    row_labels = np.full(matrix.shape[0], -1)
    row_labels[touching] = labels[local.indices[local.indptr[:-1][touching]]]
    order = np.argsort(row_labels, kind="stable")
    local, common, is_root = local[order].tocoo(), common[order], order < root.shape[0]
    edges = np.arange(labels.max(initial=-1) + 2)
    rows, columns = np.searchsorted(row_labels[order], edges), np.searchsorted(labels, edges)
    entries = np.searchsorted(local.row, rows)

    rest, binding = (
        [common[: rows[0]][is_root[: rows[0]]]],
        [common[: rows[0]][~is_root[: rows[0]]]],
    )
    lengths = _lengths(common[is_root])
    parts, carried, followed = [], [], []
    for b in edges[:-1]:
        cut, span = slice(entries[b], entries[b + 1]), slice(rows[b], rows[b + 1])
        width = columns[b + 1] - columns[b]
        block = np.hstack([np.zeros((span.stop - span.start, width)), common[span]])
        block[local.row[cut] - span.start, local.col[cut] - columns[b]] = local.data[cut]
        face, tied, unmet = _eliminate(block[~is_root[span]], width)
        block = block[is_root[span]]
        part, left = _whiten(block[:, :width], face, _lengths(block[:, :width]))
        effect = block[:, width:] + block[:, :width] @ tied
        lengths = np.maximum(lengths, _lengths(effect))
        absorbed = left.T @ effect
        rest.append(effect - left @ absorbed)
        binding.append(unmet)
        parts.append(part)
        carried.append(tied)
        followed.append(tied - part.whitening @ absorbed)

    face = _eliminate(np.concatenate(binding), shared.size)[0]
    last = _whiten(np.concatenate(rest), face, lengths)[0]
    back = np.argsort(np.concatenate([own, shared]))
    assembled = []
    for i, moves in enumerate([followed, followed, carried, carried]):
        blocks = _diagonal([*(part[i] for part in parts), np.zeros((shared.size, 0))])
        border = np.concatenate([*moves, np.eye(shared.size)]) @ last[i]
        assembled.append(sparse.csr_array(sparse.hstack([blocks, sparse.coo_array(border)]))[back])
    return Factors(*assembled)


def _diagonal(blocks: list[Array]) -> Any:
    """As SciPy's `block_diag`, which is slow for many small blocks."""
    from scipy import sparse

    heights, widths = np.array([block.shape for block in blocks]).T
    starts = np.concatenate([[0], np.cumsum(np.repeat(widths, heights))])
    shifts = np.repeat(np.cumsum(widths) - widths, heights) - starts[:-1]
    columns = np.arange(starts[-1]) + np.repeat(shifts, np.diff(starts))
    data = np.concatenate([block.ravel() for block in blocks])
    return sparse.csr_array((data, columns, starts), (heights.sum(), widths.sum()))


def _blocks(matrix: Any) -> tuple[Indices, Indices, Indices]:
    """The shared columns; the others in order of their blocks; and the block of each of those."""
    from scipy.sparse.csgraph import connected_components

    pattern = (matrix != 0).astype(float)
    meets = (pattern.T @ pattern).tocsr()
    degrees = np.diff(meets.indptr)
    usual = np.median(degrees[degrees > 0]) if degrees.any() else 0
    shared, own = np.flatnonzero(degrees > 2 * usual), np.flatnonzero(degrees <= 2 * usual)
    labels = connected_components(meets[own][:, own], directed=False)[1]
    order = np.argsort(labels, kind="stable")
    return shared, own[order], labels[order]
