"""Coefficients that drift, long memory, and forecasts against the random walk."""

from msid.series.memory import Hurst, hurst
from msid.series.noise import fractional_noise
from msid.series.regression import varying_regression
from msid.series.varying import VaryingRegression

__all__ = ["Hurst", "VaryingRegression", "fractional_noise", "hurst", "varying_regression"]
