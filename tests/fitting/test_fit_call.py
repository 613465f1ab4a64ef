import json
import os
import pickle
import signal
import subprocess
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from inference.small_problems import DESIGN, T, Y, curve, decay, exponential, parabola
from scipy import stats
from support import ROOT

import msid


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": {"z": 1}}, "no parameter 'z'"),
        ({"start": [1, 2, 3]}, "dict"),
        ({"starts": 0}, "starts must be a whole number"),
        ({"starts": 2.5}, "starts must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"seed": None}, "seed must be"),
        ({"nodes": 0}, "nodes must be"),
        ({"nodes": "many"}, "nodes must be"),
        ({"nodes": [1, np.nan]}, "finite"),
        ({"control": "papr"}, "Did you mean 'paper'"),
        ({"max_iterations": True}, "max_iterations must be"),
        ({"workers": 0}, "workers must be"),
        ({"scheduler": 8786}, "[Ss]cheduler"),
        ({"checkpoint": __file__}, "is a file"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_bad_arguments_are_refused_at_the_door(arguments, message):
    with pytest.raises(msid.InputError, match=message):
        msid.fit(parabola(), **arguments)


def test_only_a_problem_is_fitted():
    with pytest.raises(msid.InputError, match="Call it first"):
        msid.fit(parabola)


@pytest.mark.parametrize("starts", [1, 4])
def test_a_fit_that_cannot_start_is_whole(starts, tmp_path):
    problem = curve(lambda t, p: np.log(-1 - p.a**2), Y, {"a": 1}, derived={"d": lambda p: p.a})
    live = msid.fit(problem, starts=starts)
    for fit in (live, msid.load(live.save(tmp_path / "fit.msid"))):
        assert not fit.converged and "cannot be evaluated" in fit.status
        assert fit.stderr.isna().all() and fit.rss is None and fit.optima.empty
        assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["metrics"]["rmse"] is None
        assert "cannot be evaluated" in fit.summary()
    with pytest.raises(msid.InputError, match="Without an optimum"):
        live.predict([1.0])


def test_all_parameters_may_be_fixed():
    held = {name: msid.Parameter(0.5, fixed=True) for name in "abc"}
    fit = msid.fit(parabola(**held), starts=3)
    assert fit.rss == pytest.approx(np.sum((Y - DESIGN.sum(axis=1) / 2) ** 2))
    assert fit.converged and (fit.stderr == 0).all() and fit.profile() == {}
    assert "0.5" in fit.summary()


def test_the_limit_on_iterations_holds():
    for starts in (1, 3):
        fit = msid.fit(exponential(), start={"k": 30}, max_iterations=1, starts=starts)
        assert not fit.converged and "iteration limit" in fit.status
        assert "not converged" in fit.warnings[0] or "not converged" in fit.warnings[1]


@pytest.mark.parametrize("starts", [1, 30])
def test_ctrl_c_returns_the_best_so_far(starts):
    def press(stage, done, total):
        if done == 2:
            os.kill(os.getpid(), signal.SIGINT)

    problem = exponential()
    fit = msid.fit(problem, start={"x0": 30}, starts=starts, progress=press, workers=1)
    assert fit.interrupted and not fit.converged and "interrupted" in fit.summary()
    assert fit.rss < msid.fit(problem, start={"x0": 30}, max_iterations=0).rss
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert msid.fit(problem).converged


def test_progress_goes_to_stderr_only_on_request(capsys):
    msid.fit(parabola(), starts=3)
    assert capsys.readouterr() == ("", "")
    msid.fit(parabola(), starts=3, progress=True)
    out, err = capsys.readouterr()
    assert out == "" and "3/3" in err


def test_predictions_follow_the_model():
    fit = msid.fit(decay())
    k, x0 = fit.params
    np.testing.assert_allclose(
        fit.predict([9, 0.1])["x"], x0 * np.exp(-k * np.array([0.1, 9])), rtol=1e-5
    )
    pd.testing.assert_frame_equal(fit.predict(), fit.fitted, rtol=1e-5)
    smooth = fit.record.curve["x"]
    assert len(smooth) > 300
    np.testing.assert_allclose(smooth, x0 * np.exp(-k * smooth.index), rtol=1e-5)


def test_what_a_user_does_to_an_attribute_leaves_the_fit_alone():
    fit = msid.fit(parabola())
    params, before = fit.params, fit.conf_int()
    params["a"] = 99.0
    pd.testing.assert_frame_equal(fit.conf_int(), before)


def test_a_used_fit_pickles():
    fit = msid.fit(decay(), starts=3)
    text = fit.summary()
    assert pickle.loads(cloudpickle.dumps(fit)).summary() == text


def test_a_problem_adds_exhibits_and_its_mistake_is_only_a_warning():
    fit = msid.fit(decay(report=lambda fit: {"Errors": fit.stderr, "Text": fit.summary()}))
    assert fit.exhibits["Errors"]["stderr"].tolist() == fit.stderr.tolist()
    broken = msid.fit(decay(report=lambda fit: fit.params["typo"]))
    assert "report function failed: KeyError" in broken.warnings[-1]


def test_a_small_fit_loads_no_heavy_library():
    code = (
        "import sys, msid; from inference.small_problems import decay;"
        "fit = msid.fit(decay()); fit.params, fit.stderr;"
        "print({'scipy.stats', 'scipy.optimize', 'statsmodels', 'matplotlib', 'joblib', 'rich'}"
        " & set(sys.modules))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT / "tests", capture_output=True, text=True
    )
    assert run.stdout.strip() == "set()", run.stderr


def line(y=Y):
    return curve(lambda t, p: p.a + p.b * t, y, {"a": 1, "b": 1})


def test_compare_agrees_with_statsmodels():
    other = curve(lambda t, p: p.u + p.v * np.sqrt(t + 1), Y, {"u": 1, "v": 1})
    fits = {"line": msid.fit(line()), "root": msid.fit(other), "parabola": msid.fit(parabola())}
    table = msid.compare(fits)
    small, large = sm.OLS(Y, DESIGN[:, :2]).fit(), sm.OLS(Y, DESIGN).fit()
    np.testing.assert_allclose(table.loc[["line", "parabola"], "bic"], [small.bic, large.bic])
    assert table["against"].tolist() == ["", "", "line"] and table["delta_aic"]["parabola"] == 0
    row = table.loc["parabola", ["lr", "p_value", "dof"]].astype(float)
    np.testing.assert_allclose(row, large.compare_lr_test(small), rtol=1e-6)
    assert msid.compare(fits, nested=False)["lr"].isna().all()


def test_compare_halves_the_p_value_on_a_boundary():
    y = Y + 0.06 * T**2
    held, free = msid.Parameter(0.0, fixed=True), msid.Parameter(-1.0, upper=0)
    row = msid.compare([msid.fit(parabola(y, c=c)) for c in (held, free)]).iloc[1]
    assert row["lr"] > 0 and row["p_value"] == pytest.approx(stats.chi2.sf(row["lr"], 1) / 2)


def test_compare_refuses_what_cannot_be_compared():
    fit = msid.fit(line())
    with pytest.raises(msid.InputError, match="same measurements"):
        msid.compare([fit, msid.fit(line(Y + 1))])
    with pytest.raises(msid.InputError, match="two or more"):
        msid.compare(fit)
    with pytest.raises(msid.InputError, match="results of msid.fit"):
        msid.compare([fit, line()])
