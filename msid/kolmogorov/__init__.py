"""The forward Kolmogorov equation: grids, steppers and transition densities."""
