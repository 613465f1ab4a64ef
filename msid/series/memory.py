"""Long memory by the rescaled range (Blaskowitz and Schmidt, Long Memory Effects Trading Strategy).

Cut the series into blocks of n values. R is the range of a block's cumulated deviations from its
mean, and S their standard deviation. The classical estimate of the Hurst exponent H is the slope
of log mean(R/S) on log n. It is biased upwards for small H and downwards for large H, so the same
slope is computed on simulated fractional noise over a grid of H, and the estimate is the H whose
mean slope is the observed one. The interval holds every H under which that slope is not extreme.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from msid.arrays import Array, Indices
from msid.compiled import kernel
from msid.data.clock import show
from msid.errors import InputError
from msid.series.drawing import axes
from msid.series.inputs import as_series, fraction, is_constant, whole
from msid.series.noise import coloured, white_spectra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHORTEST = 64
SMALLEST_BLOCK = 10
LONGEST_SIMULATED = 16384
EXPONENTS = np.array([0.01, 0.15, 0.3, 0.5, 0.65, 0.8, 0.9, 0.99])
DRAWS, NULL_DRAWS, BATCH = 250, 2000, 50


@dataclass(frozen=True, eq=False, repr=False)
class Hurst:
    """What `hurst` returns."""

    estimate: float
    """The Hurst exponent with the small-sample bias removed; 0.5 means no memory."""
    interval: tuple[float, float]
    pvalue: float
    """Two-sided, for no memory."""
    classical: float
    """The plain slope of log R/S on the log block size."""
    null_mean: float
    """The mean of `classical` under no memory."""
    null_band: tuple[float, float]
    """The range of `classical` under no memory."""
    table: pd.DataFrame
    """By block size: `rescaled_range`, and its `expected`, `lower` and `upper` under no memory."""
    level: float
    observations: int
    warnings: tuple[str, ...]

    def summary(self) -> str:
        share = f"{100 * self.level:g} %"
        lines = [
            f"Rescaled range of {self.observations:,} values",
            f"Hurst exponent   {self.estimate:.3f}   {share} interval "
            f"{self.interval[0]:.3f} to {self.interval[1]:.3f}",
            f"Classical slope  {self.classical:.3f}   without memory {self.null_mean:.3f}, "
            f"{share} range {self.null_band[0]:.3f} to {self.null_band[1]:.3f}",
            f"p-value of no memory  {self.pvalue:.3f}",
        ]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])

    __repr__ = summary

    def plot(self, ax: Axes | None = None) -> Axes:
        """R/S against the block size, over the band of a series without memory."""
        ax = axes(ax, 1)[0]
        table, label = self.table, f"no memory, {100 * self.level:g} % band"
        ax.fill_between(table.index, table["lower"], table["upper"], color="0.82", label=label)
        ax.loglog(table["rescaled_range"], "o-", label=f"observed, slope {self.classical:.3f}")
        ax.set(xlabel="block size", ylabel="R/S", title=f"Hurst exponent {self.estimate:.2f}")
        ax.legend()
        return ax


def hurst(x: Any, *, levels: bool = False, level: float = 0.95, seed: int = 0) -> Hurst:
    """The Hurst exponent of a stationary series, such as returns or residuals.

    With `levels=True`, `x` is a path (log prices, a Brownian motion) and its differences are
    used. `level` is that of the interval and the bands, and `seed` that of their simulation.
    """
    level, seed = fraction(level, "level"), whole(seed, "seed", 0)
    values = _values(x, levels)
    sizes = _block_sizes(values.size)
    ranges = _rescaled_ranges(values[None], sizes)[0]
    if np.isnan(ranges).any():
        raise InputError("x is constant within every block, so it has no rescaled range.")
    slope, known = float(_slopes(np.log(ranges), sizes)), _calibration(values.size, seed)
    null = _slopes(known.null, sizes)
    tails = [(1 - level) / 2, (1 + level) / 2]
    reach = NormalDist().inv_cdf(tails[1]) * known.spread
    estimate, low, high = (
        float(np.interp(slope, np.maximum.accumulate(known.mean + shift), EXPONENTS))
        for shift in (0.0, reach, -reach)
    )
    rarer = min(np.sum(null <= slope), np.sum(null >= slope))
    lower, upper = np.exp(np.quantile(known.null, tails, axis=0))
    expected = np.exp(known.null).mean(axis=0)
    return Hurst(
        estimate=estimate,
        interval=(0.0 if low == EXPONENTS[0] else low, 1.0 if high == EXPONENTS[-1] else high),
        pvalue=min(1.0, float(2 * (rarer + 1) / (null.size + 1))),
        classical=slope,
        null_mean=float(null.mean()),
        null_band=(float(np.quantile(null, tails[0])), float(np.quantile(null, tails[1]))),
        table=pd.DataFrame(
            {"rescaled_range": ranges, "expected": expected, "lower": lower, "upper": upper},
            index=pd.Index(sizes, name="block size"),
        ),
        level=level,
        observations=values.size,
        warnings=tuple(_doubts(values, estimate, low, high)),
    )


def _values(x: Any, levels: bool) -> Array:
    series = as_series(x, "x")
    present = series.notna().to_numpy()
    series = series[np.maximum.accumulate(present) & np.maximum.accumulate(present[::-1])[::-1]]
    for label in series.index[series.isna()]:
        raise InputError(f"x is missing at {show(label)}. Fill its gaps, or pass x.dropna().")
    values = series.to_numpy()
    if values.size - levels < SHORTEST:
        raise InputError(
            f"x is too short: it has {values.size} values, and the rescaled range needs "
            f"{SHORTEST + levels}."
        )
    if is_constant(values):
        raise InputError("x is constant, so it has no rescaled range.")
    values = values / np.abs(values).max()
    if levels and np.ptp(values := np.diff(values)) < 1e-13:
        raise InputError("The differences of x are constant, so they have no rescaled range.")
    return values


def _doubts(values: Array, estimate: float, low: float, high: float) -> list[str]:
    centred = values - values.mean()
    found = float(centred[1:] @ centred[:-1] / (centred @ centred))
    if estimate == EXPONENTS[-1] or found > 0.95:
        return [
            "The series is as persistent as a path, beyond what the rescaled range can measure. "
            "For prices or other levels pass levels=True; from residuals, remove an autoregression."
        ]
    if estimate == EXPONENTS[0]:
        return ["The slope is below that of any fractional noise. Was x differenced needlessly?"]
    slack = 3 / np.sqrt(values.size)
    # Removing the sample mean takes its variance, n^(2H - 2), from every autocovariance.
    lost = values.size ** (2 * low - 2)
    if (
        (2 ** (2 * low - 1) - 1 - lost) / (1 - lost) - slack
        <= found
        <= 2 ** (2 * high - 1) - 1 + slack
    ):
        return []
    return [
        f"The lag-one autocorrelation, {found:.2f}, is not that of fractional noise with this "
        "exponent. Short memory moves the rescaled range too, so the estimate and the p-value "
        "do not show long memory by themselves."
    ]


def _block_sizes(n: int) -> Indices:
    """From 10 to a third of the series, each about twice the last."""
    largest = min(n, LONGEST_SIMULATED) // 3 if n >= 160 else n // 2
    count = max(5, int(np.log2(largest / SMALLEST_BLOCK)) + 1)
    return np.geomspace(SMALLEST_BLOCK, largest, count).round().astype(np.int64)


def _slopes(logs: Array, sizes: Indices) -> Array:
    centred = np.log(sizes) - np.log(sizes).mean()
    return logs @ centred / (centred @ centred)


class _Calibration(NamedTuple):
    null: Array
    """(draws, sizes): log R/S without memory."""
    mean: Array
    """The slope's mean at each of `EXPONENTS`."""
    spread: Array


@lru_cache(maxsize=16)
def _calibration(n: int, seed: int) -> _Calibration:
    rng, sizes = np.random.default_rng([seed, n]), _block_sizes(n)
    length = min(n, LONGEST_SIMULATED)

    def logs(batches: list[Array]) -> Array:
        """A longer series only has more blocks, so its means scatter less about the same values."""
        ranges = np.concatenate(batches)
        centre = ranges.mean(axis=0)
        return np.log(centre + (ranges - centre) * np.sqrt((length // sizes) / (n // sizes)))

    draws = (rng.standard_normal((BATCH, length)) for _ in range(NULL_DRAWS // BATCH))
    null = logs([_rescaled_ranges(draw, sizes) for draw in draws])
    found: list[list[Array]] = [[] for _ in EXPONENTS]
    for _ in range(DRAWS // BATCH):
        spectra = white_spectra(length, BATCH, rng)
        for batches, exponent in zip(found, EXPONENTS, strict=True):
            noise = np.ascontiguousarray(coloured(spectra, length, exponent))
            batches.append(_rescaled_ranges(noise, sizes))
    slopes = np.array([_slopes(logs(batches), sizes) for batches in found])
    # All exponents share their draws, and so most of their error, which the larger sample shows.
    precise, half = _slopes(null, sizes), slopes[EXPONENTS == 0.5]
    return _Calibration(
        null,
        slopes.mean(axis=1) + precise.mean() - half.mean(),
        slopes.std(axis=1) * precise.std() / half.std(),
    )


@kernel
def _rescaled_ranges(series: Array, sizes: Indices) -> Array:
    """(series, sizes): the mean R/S over the blocks that are not constant."""
    result = np.empty((series.shape[0], sizes.size))
    for row in range(series.shape[0]):
        for k in range(sizes.size):
            n, total, blocks = sizes[k], 0.0, 0.0
            for first in range(0, series.shape[1] - n + 1, n):
                block = series[row, first : first + n]
                origin, mean = block[0], 0.0
                for i in range(n):
                    mean += block[i] - origin
                mean /= n
                path = low = high = squares = 0.0
                for i in range(n):
                    deviation = block[i] - origin - mean
                    path += deviation
                    squares += deviation * deviation
                    low, high = min(low, path), max(high, path)
                if squares > 0:
                    total += (high - low) / np.sqrt(squares / n)
                    blocks += 1
            result[row, k] = total / blocks
    return result
