"""Fractional Gaussian noise, exactly, by the circulant embedding of Davies and Harte.

The autocovariances of n values are the first row of a Toeplitz matrix. Mirrored, they make a
circulant matrix of 2m >= 2n rows whose eigenvalues are their Fourier transform, and are never
negative for this process. White noise in frequency, times their roots, transforms back to it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from msid.arrays import Array
from msid.series.inputs import fraction, generator, whole


def fractional_noise(n: int, hurst: float, seed: Any = None) -> Array:
    """`n` values with mean 0, variance 1 and this Hurst exponent, in O(n log n).

    Their cumulative sum is fractional Brownian motion. `seed` is a number or a NumPy generator.
    """
    n, hurst = whole(n, "n", 1), fraction(hurst, "hurst")
    return coloured(white_spectra(n, 1, generator(seed)), n, hurst)[0]


def autocovariance(lags: int, hurst: float) -> Array:
    """At the lags 0 to `lags`: (|k + 1|^2H - 2 |k|^2H + |k - 1|^2H) / 2, without cancellation."""
    k, power = np.arange(1.0, lags + 1), 2 * hurst
    with np.errstate(divide="ignore"):
        second = np.expm1(power * np.log1p(1 / k)) + np.expm1(power * np.log1p(-1 / k))
    return np.concatenate([[1.0], k**power * second / 2])


def white_spectra(n: int, count: int, rng: np.random.Generator) -> Any:
    """The real Fourier transforms of `count` white series that are long enough to embed `n`."""
    from scipy.fft import next_fast_len

    size = next_fast_len(n, real=True) + 1
    spectra = rng.standard_normal((count, 2 * size)).view(complex)
    spectra[:, [0, -1]] = spectra[:, [0, -1]].real * np.sqrt(2)
    return spectra


def coloured(spectra: Any, n: int, hurst: float) -> Array:
    """(count, n): the noise that these white spectra stand for."""
    m = spectra.shape[1] - 1
    row = autocovariance(m, hurst)
    eigenvalues = np.fft.rfft(np.concatenate([row, row[-2:0:-1]])).real
    return np.fft.irfft(spectra * np.sqrt(m * np.maximum(eigenvalues, 0.0)))[:, :n]
