import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from report import sample_fits as fits

import msid
from msid.report import text


def row(summary, name):
    """The words after `name` on the first line that starts with it."""
    line = next(line for line in summary.splitlines() if line.startswith(f"{name}  "))
    return line[len(name) :].split()


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_rows_hold_the_estimate_its_error_and_its_interval(level):
    fit = fits.studied()
    summary, ends = fit.summary(level), fit.conf_int(level)
    for name in fit.params.index:
        wanted = [fit.params[name], fit.stderr[name], *ends.loc[name]]
        shown = [float(word) for word in row(summary, name)[:4]]
        np.testing.assert_allclose(shown, wanted, atol=0.006 * fit.stderr[name])
    assert re.search(r"\nderived -+\nhalf-life  ", summary)
    assert max(map(len, summary.splitlines())) == 80
    assert f"[{(1 - level) / 2:.3g}" in summary


def test_profiles_bootstrap_and_optima_are_shown_once_computed():
    fit = fits.studied()
    for title, ends in (
        ("Profile intervals", fit.conf_int(method="profile")),
        ("residual bootstrap", fit.conf_int(method="bootstrap", kind="residual", samples=40)),
    ):
        shown = row(fit.summary().split(title)[1], "k")[1:3]
        np.testing.assert_allclose([float(word) for word in shown], ends.loc["k"], rtol=1e-3)
    assert "Distinct optima of 6 starts" in fit.summary()


def test_no_number_stands_where_there_is_no_error():
    summary = fits.awkward().summary()
    assert row(summary, "u")[1:] == ["-", "-", "-", "not", "identified"]
    assert row(summary, "g") == ["0.1", "-", "-", "-", "at", "lower", "bound"]
    assert row(summary, "h") == ["0.25", "-", "-", "-", "fixed"]
    assert float(row(summary, "uv")[1]) > 0
    assert "not determined  0.71 log(u) - 0.71 log(v)" in summary
    assert "Weakest" not in fits.experiments(150).summary()
    assert not re.search(r"\b(nan|inf|None)\b", summary)


@pytest.mark.parametrize("make", [fits.failed, fits.stopped])
def test_a_failed_fit_shows_no_estimates(make):
    summary = make().summary()
    assert "Not converged" in summary
    assert "last value" in summary
    assert not re.search(r"\b(nan|inf|None|estimate)\b", summary)


def test_robust_errors_stand_beside_the_classical_only_under_autocorrelation():
    fit = fits.hostile()
    shown = float(row(fit.summary(), fits.FORMULA)[4])
    assert shown == pytest.approx(fit.robust_stderr()[fits.FORMULA], rel=0.01)
    assert "robust err" not in fits.studied().summary()


def test_an_error_below_the_accuracy_of_the_numerics_is_marked():
    table = fits.decay_table()
    table["y"] = 3 * np.exp(-0.7 * table.t) + 0.5 + 1e-13 * table.y**2
    assert "reproduces the data exactly" in msid.fit(fits.decay_problem(table)).summary()
    assert "reproduces the data exactly" not in fits.studied().summary()


def test_text_stays_text():
    summary = fits.hostile().summary()
    assert fits.MARKUP in summary
    assert "\x1b" not in summary
    table = fits.hostile()._repr_html_()
    assert "<table>" in table
    assert "&lt;img" in table
    assert "<img" not in table


def test_many_experiments_make_a_short_summary():
    fit = fits.experiments(150)
    summary = fit.summary()
    assert len(summary.splitlines()) < 110
    assert "a has 150 values" in summary
    assert float(row(summary, "k")[0]) == pytest.approx(fit.params["k"], rel=1e-3)


def test_a_loaded_fit_reads_the_same(tmp_path):
    for fit in (fits.studied(), fits.hostile(), fits.awkward(), fits.failed()):
        assert msid.load(fit.save(tmp_path / "fit.msid")).summary() == fit.summary()


@given(st.floats(-1, 1), st.integers(-100, 100), st.floats(-7, 3))
def test_rounding_stays_far_below_the_error(mantissa, power, relative):
    value, error = mantissa * 10.0**power, 10.0 ** (power + relative)
    assert abs(float(text.beside(value, error)) - value) <= 0.0051 * error


def test_tables_line_up_at_the_decimal_point():
    frame = pd.DataFrame({"value": [1234.5, -0.25, np.nan]}, index=["a", "漢字", "c"])
    assert text.table(frame).splitlines() == [
        "        value",
        "a     1234.5",
        "漢字    -0.25",
        "c        -",
    ]
