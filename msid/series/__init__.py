"""Coefficients that drift, long memory, and forecasts against the random walk."""

from msid.series.accuracy import ForecastComparison
from msid.series.forecasts import compare_forecasts
from msid.series.memory import Hurst, hurst
from msid.series.noise import fractional_noise
from msid.series.regression import varying_regression
from msid.series.varying import VaryingRegression

__all__ = [
    "ForecastComparison",
    "Hurst",
    "VaryingRegression",
    "compare_forecasts",
    "fractional_noise",
    "hurst",
    "varying_regression",
]
