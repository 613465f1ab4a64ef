import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inference.small_problems import Y, autoregression, curve, parabola

import msid
from msid.inference.bootstrap import block_rows, independent_rows


@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_a_regression_gets_its_classical_errors(kind):
    fit = msid.fit(parabola(derived={"twice": lambda p: 2 * p.a}))
    table = fit.bootstrap(kind, samples=199, workers=1).estimates
    np.testing.assert_allclose(table.std(), [*fit.stderr, *fit.derived_stderr], rtol=0.15)
    ends = fit.conf_int(0.9, "bootstrap")
    np.testing.assert_allclose(ends.loc["b"], np.sort(table["b"])[[9, 189]])


def test_blocks_are_the_default_under_autocorrelation_and_keep_it():
    t, rho = np.arange(400.0), 0.8
    fit = msid.fit(curve(lambda t, p: p.a, autoregression(rho, 1, 400), {"a": 1}, t))
    study = fit.bootstrap(samples=100, workers=1)
    assert study.kind == "block"
    # For a mean, blocks of L rows estimate what Newey and West do with L - 1 lags.
    robust = fit.robust_stderr(study.block - 1)["a"]
    assert study.estimates["a"].std() == pytest.approx(robust, rel=0.2)
    assert robust > 1.5 * fit.stderr["a"]


def test_the_seed_alone_decides():
    def draws(samples, seed):
        return msid.fit(parabola(), seed=seed).bootstrap(samples=samples).estimates.to_numpy()

    np.testing.assert_array_equal(draws(6, 1)[:3], draws(3, 1))
    assert not np.any(draws(3, 1) == draws(3, 2))


def test_an_undetermined_parameter_gets_no_finite_interval():
    fit = msid.fit(curve(lambda t, p: p.a + p.b + p.c * t, Y, {"a": 1, "b": 1, "c": 1}))
    ends = fit.conf_int(method="bootstrap", samples=10)
    assert np.isfinite(ends).all(axis=1).tolist() == [False, False, True]
    assert any("rests on 10 refits" in sentence for sentence in fit.warnings)


@given(st.integers(0, 10**6), st.integers(1, 7))
def test_drawn_rows_have_the_measurements_that_are_needed(seed, block):
    rng = np.random.default_rng(seed)
    measured, series = rng.random((25, 2)) < 0.7, np.sort(rng.integers(3, size=25))
    for rows in (independent_rows(measured, rng), block_rows(measured, series, block, rng)):
        assert not (measured & ~measured[rows]).any()


def test_a_block_runs_on_within_one_experiment():
    series = np.repeat([0, 1], 12)
    rows = block_rows(np.ones((24, 1), dtype=bool), series, 4, np.random.default_rng(0)).reshape(
        6, 4
    )
    assert (np.diff(rows) % 12 == 1).all() and (np.ptp(series[rows], axis=1) == 0).all()
