"""Helpers that tests share."""

from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]


def shared(relative):
    """A reference file that is not part of the project; the test skips where it is absent."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"the reference file {relative} is absent")
    return path


def differences(function, x, step=1e-6):
    """The Jacobian of `function` at `x` by central differences; the last axis runs over `x`."""
    x = np.asarray(x, dtype=float)
    columns = []
    for shift in np.diag(step * np.maximum(np.abs(x), 1e-2)):
        change = np.asarray(function(x + shift)) - np.asarray(function(x - shift))
        columns.append(change / (2 * shift.sum()))
    return np.stack(columns, axis=-1)
