"""Running a fit, the `Fit` it returns, and saving it."""
