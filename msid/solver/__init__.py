"""The generalized Gauss-Newton method. It knows residuals and blocks, not models."""
