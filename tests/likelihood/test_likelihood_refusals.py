"""Bad input gets an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from diffusions import CIR, OU

import msid

THREE = {"kappa": 1, "mu": 1, "sigma": 1}
X = [0.5, 0.8, 0.6, 1.1]


def build(model, x=X, start=THREE, data=None, **options):
    table = x if isinstance(x, dict) else {"x": x}
    return msid.Likelihood(model, msid.Data(table, step=0.1, **(data or {})), start, **options)


def several(names, **options):
    states = dict.fromkeys(names, (None, None))
    return msid.SDE(states, lambda t, x, p, z: p.mu, lambda t, x, p, z: p.sigma, **options)


def seen_through(output, states=OU.states):
    return msid.SDE(states, OU.drift, OU.diffusion, outputs={"x": output})


def flat(t, dt, x0, x1, p, z):
    return z.z


XY = {"x": X, "y": X}
REFUSED = {
    r"x = -0.2 at time 0.2 lies outside the range of the state 'x', 0 to inf": lambda: build(
        CIR, [1, 2, -0.2]
    ),
    r"x = 0 at time 0.1 \(like 1 more row\) .* volatility of 'x' vanishes": lambda: build(
        CIR, [1, 0, 2, 0]
    ),
    "volatility of 'x' vanishes, at the start values": lambda: build(
        OU, start=THREE | {"sigma": 0}
    ),
    "volatility of 'x' is negative": lambda: build(OU, start=THREE | {"sigma": -1}),
    "volatility of 'x' is not finite": lambda: build(
        msid.SDE(OU.states, CIR.drift, CIR.diffusion), [1, -1]
    ),
    "drift of 'x' is not finite": lambda: build(
        msid.SDE(OU.states, lambda t, x, p, z: 1 / x.x, OU.diffusion), [1, 0]
    ),
    "4 states": lambda: build(several("wxyz")),
    "not positive definite": lambda: build(
        several("xy", correlation=lambda p: [[1, p.mu], [p.mu, 1]]), XY
    ),
    "symmetric with ones": lambda: build(
        several("xy", correlation=lambda p: [[1, 0.5], [0, 1]]), XY
    ),
    "state 'y' is not observed": lambda: build(several("xy")),
    "stationary=True needs a model with one state": lambda: build(
        several("xy"), XY, stationary=True
    ),
    "no transition": lambda: build(OU, [1, np.nan]),
    "both rises and falls": lambda: build(seen_through(lambda t, x, p, z: x.x**2, {"x": (-1, 2)})),
    "outside the values that the output takes": lambda: build(
        seen_through(lambda t, x, p, z: np.tanh(x.x))
    ),
    "depends on 2 states": lambda: build(
        several("xy", outputs={"x": lambda t, x, p, z: x.x + x.y})
    ),
    "lower wall of 'x', 1, is not below": lambda: build(
        msid.SDE({"x": (lambda p: p.mu, 1)}, OU.drift, OU.diffusion)
    ),
    "not ODE": lambda: build(msid.ODE(["x"], lambda t, x, p, z: [p.mu], lambda p, z: [1])),
    "no doses": lambda: build(OU, data={"doses": {"x": {0.1: 1}}}),
    "no option 'stationery'": lambda: build(OU, stationery=True),
    "is repeated": lambda: msid.Likelihood(
        OU, msid.Data({"t": [0, 1, 1, 2], "x": X}, time="t"), THREE
    ),
    "closed_form=False": lambda: build(
        several("x", inputs=["z"], density=flat), {"x": [1, np.nan, 2], "z": [1, 2, 3]}
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(msid.InputError, match=message):
        REFUSED[message]()


def test_the_message_names_the_date_and_the_series():
    table = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=3), "x": [1, 2, 3]})
    data = [msid.Data(table, name="good"), msid.Data(table.assign(x=[1, -2, 3]), name="bad")]
    with pytest.raises(msid.InputError, match="at 2020-01-02 in the experiment 'bad'"):
        msid.Likelihood(CIR, data, THREE)


def test_bad_forecasts_and_ignored_errors():
    fit = msid.fit(build(OU, data={"sigma": 0.1}), max_iterations=0)
    assert any("sigma= is ignored" in warning for warning in fit.warnings)
    for horizon, quantiles, message in (
        (0, [0.5], "horizon"),
        (1, [5, 95], "between 0 and 1"),
        (1, "median", "between 0 and 1"),
        ([0.0], [0.5], "after the first"),
    ):
        with pytest.raises(msid.InputError, match=message):
            fit.forecast(horizon, quantiles=quantiles)
