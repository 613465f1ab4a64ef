import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msid
from msid import InputError
from msid.series import compare_forecasts

DATES = pd.date_range("2000-01-01", periods=60, freq="MS", name="date")


def table(seed=0):
    rng, y = np.random.default_rng(seed), np.full(60, 5.0)
    u = rng.normal(size=60)
    for t in range(1, 60):
        y[t] = 2 + 0.6 * y[t - 1] + 0.3 * u[t - 1] + 0.2 * rng.normal()
    return pd.DataFrame({"y": y, "u": u}, DATES)


def curve(frame):
    model = msid.Curve({"y": lambda t, p, z: p.a + p.b * z.u}, inputs=["u"])
    return msid.LeastSquares(model, msid.Data(frame), {"a": 1, "b": 0})


def pull(t, x, p, z):
    return p.k * (p.m - x.y) + p.b * z.u


def ode(frame):
    model = msid.ODE(["y"], pull, lambda p, z: [p.y0], inputs=["u"])
    data = msid.Data(frame, sigma="relative", interpolate=True)
    return msid.LeastSquares(model, data, {"k": 0.3, "m": 4, "b": 0, "y0": 4})


def diffusion(frame):
    model = msid.SDE({"y": (None, None)}, pull, lambda t, x, p, z: p.s, inputs=["u"])
    start = {"k": 0.3, "m": 4, "b": 0, "s": msid.Parameter(0.5, scale="log")}
    return msid.Likelihood(model, msid.Data(frame), start)


def moments(frame):
    model = msid.SDE({"y": (None, None)}, pull, lambda t, x, p, z: 0.3, inputs=["u"])
    start = {"k": msid.Parameter(0.5, fixed=True), "m": 4, "b": 0}
    return msid.Moments(
        model, msid.Data(frame), start, lambda y: [y.y, y.y[1:] * y.u[:-1]], simulations=5
    )


def state_space(frame):
    model = msid.StateSpace(
        ["level", "b"],
        outputs={"y": lambda t, x, p, z: x.level + x.b * z.u},
        state_variance=lambda t, p, z: {"level": p.q},
        output_variance=lambda t, p, z: p.h,
        inputs=["u"],
    )
    return msid.Likelihood(model, msid.Data(frame), {"q": 0.1, "h": 0.1})


@pytest.mark.parametrize(("inputs", "window"), [("held", None), ("known", 30)])
@pytest.mark.parametrize("make", [curve, ode, diffusion, moments, state_space])
def test_no_forecast_sees_the_future(make, inputs, window):
    """Rewrite all that follows a date: no forecast made by then moves by a single bit."""
    honest, spoilt, last = table(), table(), DATES[47]
    columns = ["y", "u"] if inputs == "held" else ["y"]
    spoilt.loc[spoilt.index > last, columns] += 1.5 * table(1)[columns].abs()
    options = {"origin": "2003-08", "horizons": [1, 3], "every": 4, "refit": 1}
    first, second = (
        compare_forecasts(msid.fit(make(frame)), inputs=inputs, window=window, **options)
        for frame in (honest, spoilt)
    )
    early, keys = (first.forecasts["origin"] <= last).to_numpy(), ["model", "benchmark"]
    assert first.forecasts.index[early].max() > last
    assert first.forecasts[keys][early].equals(second.forecasts[keys][early])
    assert (first.forecasts[keys][~early] != second.forecasts[keys][~early]).all(axis=None)
    assert first.inputs_known == (inputs == "known")
    assert ("were taken as known" in first.summary()) == (inputs == "known")


@pytest.mark.parametrize(("inputs", "window"), [("known", None), ("held", 20)])
def test_forecasts_and_measures_equal_a_plain_loop(inputs, window):
    frame, h = table(), 2
    y, u = frame["y"].to_numpy(), frame["u"].to_numpy()
    result = compare_forecasts(
        curve(frame), origin="2002", horizons=h, inputs=inputs, window=window
    )
    model = []
    for origin in range(35, 60 - h):
        rows = slice(origin + 1 - window if window else 0, origin + 1)
        model.append(
            np.polyval(np.polyfit(u[rows], y[rows], 1), u[origin + h * (inputs == "known")])
        )
    ours, walk, seen = np.array(model) - y[37:], y[35:-h] - y[37:], y[37:]
    assert result.forecasts.index.equals(DATES[37:])
    assert np.allclose(result.forecasts["model"], model, atol=1e-4)
    d, n = ours**2 - walk**2, len(seen)
    covariances = np.correlate(d - d.mean(), d - d.mean(), "full")[n - 4 : n + 3] / n
    variance = covariances @ (1 - np.abs(np.arange(-3, 4)) / 4)
    dm = d.mean() / np.sqrt(variance / n) * np.sqrt((n + 1 - 2 * h + h * (h - 1) / n) / n)
    expected = {
        "rmse": np.sqrt(np.mean(ours**2)),
        "mape": 100 * np.mean(np.abs(ours / seen)),
        "theil_u": np.linalg.norm(ours) / np.linalg.norm(walk),
        "dm": dm,
        "dm_pvalue": 2 * stats.t.sf(abs(dm), n - 1),
    }
    assert result.table.loc[("y", h), list(expected)].to_dict() == pytest.approx(expected, rel=1e-3)
    assert len(result.plot().lines) == 3


def test_drift_changes_and_running_on():
    frame = table()
    y = frame["y"].to_numpy()
    options = {"origin": DATES[49], "horizons": "all", "benchmark": "drift"}
    result = compare_forecasts(curve(frame), **options)
    slope = (y[49] - y[0]) / 49
    assert np.allclose(result.forecasts["benchmark"], y[49] + slope * np.arange(1, 11))
    assert result.table.loc[("y", "all"), "n"] == 10 and result.table["dm"].isna().all()
    changes = compare_forecasts(curve(frame), target="change", **options).forecasts
    assert np.allclose(changes["observed"], np.diff(y)[49:])
    assert np.allclose(changes["benchmark"], slope)


def test_a_period_is_all_rows_of_one_time_and_a_gap_keeps_the_last_value():
    frame = pd.concat([table(0), table(1)]).sort_index()
    frame.loc[DATES[55], "y"] = np.nan
    found = compare_forecasts(state_space(frame), origin=DATES[53], refit=0).forecasts
    assert list(found.index) == list(DATES[[54, 56, 57, 58, 59]].repeat(2))
    assert np.allclose(found.loc[DATES[56], "benchmark"], frame.loc[DATES[54], "y"].mean())


def test_the_chosen_experiment_is_forecast_with_its_own_parameters():
    data = [msid.Data(table(k) + 10 * k, name=name) for k, name in enumerate("ab")]
    own = {"c": msid.Parameter(1.0, per_experiment=True)}
    problem = msid.LeastSquares(msid.Curve({"y": lambda t, p, z: p.c}), data, own)
    result = compare_forecasts(problem, origin=DATES[57], experiment="b")
    assert result.forecasts["model"].iloc[0] == pytest.approx(10 + table(1)["y"][:58].mean())
    assert result.params["c[a]"].iloc[0] == pytest.approx(table(0)["y"][:58].mean())
    with pytest.raises(InputError, match="which experiment"):
        compare_forecasts(problem)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origin": "1990"}, "too short"),
        ({"origin": "2030"}, "too short for the horizon"),
        ({"origin": "soon"}, "must be a date"),
        ({"horizons": [0]}, "A horizon must"),
        ({"horizons": 50}, "horizon 50"),
        ({"window": 70}, "too short"),
        ({"inputs": "yes"}, "held, known"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        compare_forecasts(curve(table()), **options)


def test_the_command(tmp_path):
    command = [sys.executable, "-c", "from msid.cli import main; main()", "forecast"]
    command += ["interest_parity", "--origin", "2001-06", "--inputs", "known", "--json"]
    run = subprocess.run([*command, "--out", tmp_path], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    assert found["inputs_known"] is True and found["accuracy"][0]["n"] == 10
    errors = pd.read_csv(tmp_path / "forecasts.csv").eval("model - observed")
    assert found["accuracy"][0]["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    run = subprocess.run([*command, "--horizons", "x"], capture_output=True, text=True)
    assert run.returncode == 2 and "--horizons" in run.stderr and "Traceback" not in run.stderr
