"""The covariance of moments, by Newey and West's estimator.

With L lags it is U'U / (L + 1), where each row of U adds up L + 1 neighbouring terms. On simulated
series it can be checked: the paths are independent, so the spread of their moments is the same
covariance with no lag left out, only noisier. The fewest lags that agree with all longer ones are
taken, and the spread itself where none do, as with very persistent series.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msid.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Spread:
    """The covariance of the moments of one sample."""

    matrix: Array
    lags: int | None
    """None: all of them, unweighted."""
    paths: int
    """From how many simulated series; 0 for the data."""

    def describe(self) -> str:
        source = f"{self.paths} simulated series" if self.paths else "the data"
        if self.lags is None:
            return f"the covariance of the moments over {source} (Newey-West with all lags in full)"
        return f"Newey and West's estimator with {self.lags} lags, on {source}"

    @property
    def whitening(self) -> Array:
        """W with W matrix W' = I."""
        scales = np.sqrt(np.diag(self.matrix))
        values, vectors = np.linalg.eigh(self.matrix / np.outer(scales, scales))
        return (vectors / np.sqrt(values)) @ vectors.T / scales

    def dependent(self, sizes: Array) -> Mask:
        """The moments that do not vary beside their `sizes`, or are combinations of others."""
        scales = np.sqrt(np.diag(self.matrix))
        constant = ~(np.isfinite(scales) & (scales > 1e-12 * np.abs(sizes)))
        if constant.any():
            return constant
        values, vectors = np.linalg.eigh(self.matrix / np.outer(scales, scales))
        return np.any(np.abs(vectors[:, values < 1e-12]) > 1e-3, axis=1)

    def resembles(self, other: Spread) -> bool:
        ratios = np.linalg.eigvalsh(self.whitening @ other.matrix @ self.whitening.T)
        return bool(np.all((ratios > 0.7) & (ratios < 1.4)))


def of_data(shares: Array, present: Mask, series: Indices, lags: int | None) -> Spread:
    """`shares` is (moments, rows). The lags follow Andrews' rule for AR(1) terms."""
    centred = (shares - (shares.sum(axis=1) / present.sum(axis=1))[:, None]) * present
    n = series.size
    if lags is None:
        neighbours = (centred[:, 1:] * centred[:, :-1]).sum(axis=1)
        rho = (neighbours / ((centred**2).sum(axis=1) + 1e-300)).clip(-0.5, 0.99)
        weights = (1 - rho) ** -4
        persistence = weights @ (2 * rho / (1 - rho**2)) ** 2 / weights.sum()
        lags = int(min(max(1.1447 * (persistence * n) ** (1 / 3), _fewest(n)), n // 4))
    parts = np.split(centred[None], np.flatnonzero(np.diff(series)) + 1, axis=2)
    return Spread(np.sum([_bartlett(part, lags) for part in parts], axis=0), lags, 0)


def of_simulations(shares: Array, lags: int | None) -> Spread:
    """`shares` is (paths, moments, rows). Each row is centred on its own, so trends do no harm."""
    paths, count, n = shares.shape
    centred = (shares - shares.mean(axis=0)) * np.sqrt(paths / (paths - 1))

    def freedom(width: int | None) -> float:
        return paths - 1 if width is None else (paths - 1) * max(1.5 * n / (width + 1), 1)

    if lags is None:
        sums = centred.sum(axis=2)
        rungs: dict[int | None, Array] = {None: sums.T @ sums / paths}
        ladder = [int(_fewest(n)) * 4**k for k in range(12)]
        for width in (width for width in reversed(ladder) if width <= n / 4):
            found = _bartlett(centred, width)
            if any(
                np.any(np.abs(np.diag(found - m)) > 2.7 * np.sqrt(2 / freedom(k)) * np.diag(m))
                for k, m in rungs.items()
            ):
                break
            rungs[width] = found
        lags, matrix = list(rungs.items())[max(len(rungs) - 2, len(rungs) > 1)]  # a rung to spare
    else:
        matrix = _bartlett(centred, lags)
    left = max(freedom(lags) - count - 1, 1)
    return Spread(matrix * freedom(lags) / left, lags, paths)  # so that its inverse is unbiased


def _fewest(n: int) -> float:
    return 4 * (n / 100) ** (2 / 9)


def _bartlett(centred: Array, lags: int) -> Array:
    """The mean over the paths of the weighted sum of autocovariances."""
    paths, count, n = centred.shape
    lags, total = min(lags, n - 1), np.zeros((count, count))
    for path in centred:
        sums = np.empty((count, n + lags))
        np.cumsum(path, axis=1, out=sums[:, :n])
        sums[:, n:] = sums[:, n - 1 : n]
        sums[:, lags + 1 :] -= sums[:, : n - 1].copy()
        total += sums @ sums.T
    return total / (paths * (lags + 1))
