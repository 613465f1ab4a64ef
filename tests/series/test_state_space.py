import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.sarimax import SARIMAX

import msid
from msid import InputError, Parameter

NILE = nile.load_pandas().data
NOISE = msid.Data({"volume": np.random.default_rng(1).normal(size=200)}, step=1)
FORMS = {
    "variance": (1, 1.0),
    "logarithm": (1, Parameter(1.0, scale="log")),
    "deviation": (2, 1.0),
    "bounded deviation": (2, Parameter(1.0, lower=0)),
}


def local_level(data, form="variance", **options):
    power, start = FORMS[form]
    model = msid.StateSpace(
        ["volume"],
        state_variance=lambda t, p, z: p.q**power,
        output_variance=lambda t, p, z: p.h**power,
        **options,
    )
    return msid.Likelihood(model, data, {"q": start, "h": start})


@pytest.mark.parametrize("unit", [1e-6, 1e4])
@pytest.mark.parametrize("form", FORMS)
def test_the_nile_in_any_units_and_any_form(form, unit):
    fit = msid.fit(local_level(msid.Data(NILE * [1, unit], time="year"), form))
    assert fit.converged and not fit.unidentified and (fit.params > 0).all()
    # statsmodels' UnobservedComponents with an exact diffuse start ends here too.
    variances = fit.params.to_numpy() ** FORMS[form][0] / unit**2
    assert variances == pytest.approx([1469.17, 15098.5], rel=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_variance_at_zero_is_a_boundary(form):
    fit = msid.fit(local_level(NOISE, form))
    variance = NOISE.table["volume"].var()
    assert fit.converged and fit.params["q"] == 0 and np.isnan(fit.stderr["q"])
    assert fit.params["h"] ** FORMS[form][0] == pytest.approx(variance, rel=1e-5)
    assert any("bound" in warning for warning in fit.warnings)
    if form == "variance":
        assert fit.stderr["h"] == pytest.approx(variance * np.sqrt(2 / 199), rel=1e-4)
        lower, upper = fit.conf_int(method="profile").loc["q"]
        assert lower == 0 < upper < 0.01


def test_an_autoregression_with_gaps_agrees_with_sarimax_and_forecasts_alike():
    rng, y = np.random.default_rng(0), np.zeros(150)
    for t in range(2, 150):
        y[t] = 0.5 + 1.1 * y[t - 1] - 0.4 * y[t - 2] + rng.normal()
    y[[20, 21, 90]] = np.nan
    dates = pd.date_range("2000-01-01", periods=150, freq="MS")
    model = msid.StateSpace(
        ["y", "lag"],
        lambda t, x, p, z: np.array([[p.a, p.b], [1, 0]]) @ list(x) + [p.c, 0],
        state_variance=lambda t, p, z: {"y": p.q},
        initial="stationary",
    )
    data = msid.Data(pd.DataFrame({"y": y}, dates).dropna())  # the gaps are absent rows
    fit = msid.fit(msid.Likelihood(model, data, {"c": 0, "a": 0.1, "b": 0, "q": 1}))
    peer = SARIMAX(y, order=(2, 0, 0), trend="c").smooth(fit.params.to_numpy(), cov_type="approx")
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-8)
    assert np.abs(peer.model.score(peer.params)).max() < 1e-2
    assert fit.stderr.to_numpy() == pytest.approx(peer.bse, rel=1e-3)
    ahead, expected = fit.forecast(3)["y"], peer.get_forecast(3)
    assert ahead.index[0] == pd.Timestamp("2012-07-01")
    assert np.allclose(ahead[["mean", "sd"]].T, [expected.predicted_mean, expected.se_mean])
    assert fit.predict([dates[20]])["y"].iloc[0] == pytest.approx(peer.smoothed_state[0, 20])


def test_states_have_bands_on_the_dates_and_survive_saving(tmp_path):
    fit = msid.fit(local_level(msid.Data(NILE, time="year")))
    smoothed, filtered = fit.states(level=0.9)["volume"], fit.states("filtered")["volume"]
    assert list(smoothed.index) == list(NILE["year"])
    assert np.allclose(smoothed["upper"] - smoothed["mean"], 1.6448536 * smoothed["stderr"])
    assert (smoothed["stderr"] <= filtered["stderr"] + 1e-9).all()
    assert filtered["mean"].iloc[0] == pytest.approx(NILE["volume"][0])
    assert np.allclose(fit.fitted["volume"].to_numpy()[-99:], filtered["mean"].iloc[:-1])
    fit.save(tmp_path / "fit.msid")
    pd.testing.assert_frame_equal(msid.load(tmp_path / "fit.msid").states(), fit.states())


def test_experiments_add_their_likelihoods_and_known_errors_their_variance():
    halves = [msid.Data(part, time="year") for part in (NILE[:50], NILE[50:])]
    at = np.array([1500.0, 15000.0])
    both = local_level(halves)._loglik(at)
    assert both == pytest.approx(sum(local_level(half)._loglik(at) for half in halves))
    assert msid.fit(local_level(halves)).states().index.nlevels == 2
    known = local_level(msid.Data(NILE, time="year", sigma=100))._loglik(at - [0, 1e4])
    assert known == pytest.approx(local_level(msid.Data(NILE, time="year"))._loglik(at))


def test_weekends_are_no_periods():
    values = NILE[["volume"]]
    daily = msid.Data(values.set_axis(pd.bdate_range("2020-01-01", periods=100)))
    at = np.array([1500.0, 15000.0])
    evenly = local_level(msid.Data(values, step=1))._loglik(at)
    assert local_level(daily)._loglik(at) == pytest.approx(evenly)
    assert local_level(daily, period=1)._loglik(at) != pytest.approx(evenly)


def test_the_bootstrap_draws_from_the_fitted_model():
    fit = msid.fit(local_level(msid.Data(NILE, time="year")))
    rng, (q, h) = np.random.default_rng(0), fit.params
    draws = [fit.problem.resample(fit.optimum, rng, None).experiments[0] for _ in range(150)]
    changes = np.array([np.diff(one.values[:, 0]) for one in draws])
    assert np.mean(changes**2) == pytest.approx(q + 2 * h, rel=0.04)
    assert np.mean(changes[:, 1:] * changes[:, :-1]) == pytest.approx(-h, rel=0.06)


TABLE = {"y": np.sin(np.arange(30.0)), "u": np.arange(30.0), "v": 2 * np.arange(30.0)}
SOUND = {
    "states": ["a", "b"],
    "outputs": {"y": lambda t, x, p, z: x.a + x.b * z.u},
    "state_variance": lambda t, p, z: {"a": p.q},
    "output_variance": lambda t, p, z: 1,
    "inputs": ["u", "v"],
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": lambda t, x, p, z: [x.a**2, x.b]}, "transition of 'a' is not linear"),
        ({"transition": lambda t, x, p, z: {"b": np.floor(x.b)}}, "of 'b' is not linear"),
        ({"outputs": {"y": lambda t, x, p, z: x.a * x.b}}, "output 'y' is not linear"),
        ({"outputs": {"y": lambda t, x, p, z: x.a * z.u + x.b * z.v}}, "'a', 'b'.*collinear"),
        ({"outputs": {"y": lambda t, x, p, z: x.a}}, "diffuse states 'b':"),
        ({"state_variance": lambda t, p, z: {"aa": p.q}}, "Did you mean 'a'"),
        ({"state_variance": lambda p: [p.q, 0]}, r"must take the arguments \(t, p, z\)"),
        ({"state_variance": lambda t, p, z: p.q}, "one variance for each of a, b"),
        ({"state_variance": lambda t, p, z: [[p.q, 1], [0, 1]]}, "not symmetric"),
        ({"initial": {"c": "diffuse"}}, "'c', which is not a state"),
        ({"initial": "vague"}, "'diffuse', 'stationary' or"),
        ({"period": 0.7}, "between two periods"),
    ],
)
def test_a_faulty_model_is_named(change, message):
    with pytest.raises(InputError, match=message):
        msid.Likelihood(msid.StateSpace(**SOUND | change), msid.Data(TABLE, step=1), {"q": 1})


@pytest.mark.parametrize(("values", "message"), [([1, 2, 4], "too short"), ([2] * 9, "constant")])
def test_a_series_that_says_nothing_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        local_level(msid.Data({"volume": values}, step=1))


def test_a_start_that_makes_no_model_is_explained():
    fit = msid.fit(local_level(NOISE, initial="stationary"))
    assert not fit.converged and "root of modulus 1" in fit.status
