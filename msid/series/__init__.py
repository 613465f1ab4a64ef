"""Varying coefficients, long memory and forecast comparison."""
