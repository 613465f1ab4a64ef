import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

from msid import InputError
from msid.series import fractional_noise, hurst
from msid.series.noise import coloured, white_spectra


class Basis:
    """Stands in for a generator, and deals out the unit vectors."""

    def standard_normal(self, shape):
        return np.eye(shape[1])


@given(st.integers(1, 40), st.floats(0.01, 0.99))
def test_the_noise_has_exactly_its_covariance(n, exponent):
    images, k = coloured(white_spectra(n, 1, Basis()), n, exponent), np.arange(n)
    row = sum(w * np.abs(k + s) ** (2 * exponent) for s, w in ((1, 0.5), (0, -1), (-1, 0.5)))
    assert np.allclose(images.T @ images, toeplitz(row), atol=1e-11)


def test_the_noise_follows_its_seed():
    assert np.array_equal(fractional_noise(50, 0.7, 3), fractional_noise(50, 0.7, 3))
    assert not np.allclose(fractional_noise(50, 0.7, 3), fractional_noise(50, 0.7, 4))


def test_brownian_motion_meets_table_14_2():
    rng = np.random.default_rng(5)
    found = [hurst(rng.normal(size=7289)) for _ in range(300)]
    slopes = [one.classical for one in found]
    assert np.mean(slopes) == pytest.approx(0.543, abs=0.004)
    assert np.quantile(slopes, [0.025, 0.975]) == pytest.approx([0.504, 0.582], abs=0.008)
    assert found[0].null_band == pytest.approx((0.504, 0.582), abs=0.004)


@pytest.mark.parametrize("exponent", [0.3, 0.5, 0.7])
def test_the_estimate_is_unbiased_and_its_interval_covers(exponent):
    found = [hurst(fractional_noise(1000, exponent, seed)) for seed in range(200)]
    assert np.mean([one.estimate for one in found]) == pytest.approx(exponent, abs=0.015)
    assert 0.9 <= np.mean([one.interval[0] <= exponent <= one.interval[1] for one in found]) < 1
    rejected = np.mean([one.pvalue < 0.05 for one in found])
    assert 0.01 < rejected < 0.1 if exponent == 0.5 else rejected > 0.85
    assert np.mean([bool(one.warnings) for one in found]) < 0.03


def test_the_rescaled_range_is_that_of_the_definition():
    x = fractional_noise(1000, 0.6, 0)
    result = hurst(x)
    for size, value in result.table["rescaled_range"].items():
        blocks = x[: 1000 // size * size].reshape(-1, size)
        paths = (blocks - blocks.mean(axis=1, keepdims=True)).cumsum(axis=1)
        assert value == pytest.approx(np.mean(np.ptp(paths, axis=1) / blocks.std(axis=1)))
    logs = np.log(result.table["rescaled_range"])
    assert result.classical == pytest.approx(np.polyfit(np.log(logs.index), logs, 1)[0])
    assert len(result.plot().lines) == 1


@given(st.floats(-1e3, 1e3), st.sampled_from([-2.0, 1e-200, 1e200]))
def test_units_and_containers_change_nothing(shift, factor):
    x = fractional_noise(1000, 0.6, 0)
    expected = pytest.approx(hurst(x).estimate, abs=1e-7)
    assert hurst(list(factor * (x + shift))).estimate == expected
    assert hurst(pd.DataFrame({"x": np.append(np.nan, x)})).estimate == expected
    assert hurst(np.append(0, x.cumsum()), levels=True).estimate == expected


def test_paths_and_short_memory_are_pointed_out():
    x = fractional_noise(1000, 0.5, 0)
    assert "levels=True" in hurst(x.cumsum()).warnings[0]
    assert "Short memory" in hurst(np.convolve(x, [1, 1], "same")).warnings[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hurst(np.arange(20.0)), "too short"),
        (lambda: hurst([]), "too short"),
        (lambda: hurst([0.1] * 200), "constant"),
        (lambda: hurst(0.1 * np.arange(200), levels=True), "differences of x are constant"),
        (lambda: hurst([1, np.nan, *range(99)]), "missing at 1"),
        (lambda: hurst([np.inf, *range(99)]), "infinite"),
        (lambda: hurst(np.eye(99)), "one series"),
        (lambda: hurst(["a"] * 99), "numbers"),
        (lambda: fractional_noise(0, 0.5), "n must"),
        (lambda: fractional_noise(9, 1.0), "between 0 and 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
