"""Covariance, intervals, ellipsoids, profiles, bootstrap and tests."""
