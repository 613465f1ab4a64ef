"""Small fits of every awkward kind, made once."""

from functools import cache

import numpy as np
import pandas as pd

import msid

MARKUP = '</script><img src=x onerror="document.title=1">'
FORMULA = r"_$\frac{a$ [red]\x1b"


def decay_table(seed=0, rows=15, rate=0.7):
    t = np.linspace(0, 5, rows)
    noise = np.random.default_rng(seed).normal(0, 0.1, rows)
    return pd.DataFrame({"t": t, "y": 3 * np.exp(-rate * t) + 0.5 + noise})


def decay_problem(table=None, **options):
    model = msid.Curve({"y": lambda t, p, z: p.a * np.exp(-p.k * t) + p.c})
    data = msid.Data(decay_table() if table is None else table, time="t")
    parameters = {"a": 1.0, "k": msid.Parameter(1.0, lower=0, search=(0.1, 5)), "c": 0.0}
    return msid.LeastSquares(model, data, parameters, **options)


@cache
def studied():
    """With a multistart, profiles, a contour and a bootstrap."""
    problem = decay_problem(derived={"half-life": lambda p: np.log(2) / p.k}, title="Decay")
    fit = msid.fit(problem, starts=6, workers=1)
    fit.profile()
    fit.contour(["k", "c"])
    fit.bootstrap("residual", samples=40)
    return fit


@cache
def awkward():
    """One parameter is fixed, one ends on its bound, and only the product of two is known."""
    model = msid.Curve({"y": lambda t, p, z: p.u * p.v * np.exp(-p.k * t) + p.c + p.g * t + p.h})
    parameters = {
        "u": 1.0,
        "v": 2.0,
        "k": 1.0,
        "c": 0.0,
        "g": msid.Parameter(0.2, lower=0.1),
        "h": msid.Parameter(0.25, fixed=True),
    }
    data = msid.Data(decay_table(), time="t")
    return msid.fit(msid.LeastSquares(model, data, parameters, derived={"uv": lambda p: p.u * p.v}))


@cache
def failed():
    model = msid.Curve({"y": lambda t, p, z: np.log(p.a) * t + p.b})
    return msid.fit(msid.LeastSquares(model, msid.Data(decay_table(), time="t"), {"a": -1, "b": 1}))


@cache
def stopped():
    return msid.fit(decay_problem(), max_iterations=1)


@cache
def hostile():
    """Markup in every text that a user controls; dated rows with autocorrelated noise."""
    rng, noise = np.random.default_rng(1), np.zeros(120)
    for k in range(1, 120):
        noise[k] = 0.85 * noise[k - 1] + rng.normal(0, 0.1)
    heading = f"={MARKUP}"
    months = pd.date_range("2000-01-01", periods=120, freq="MS")
    table = pd.DataFrame({"date": months, heading: 1 + 0.01 * np.arange(120) + noise})
    model = msid.Curve({heading: lambda t, p, z: p[MARKUP] + p[FORMULA] * t + p["\x1b[2J"] * t**2})
    chart = pd.DataFrame({FORMULA: [1.0, 2.0], "=1+1": [2.0, 1.0]}, index=[FORMULA, MARKUP])
    exhibits = {
        f"../../{MARKUP}": msid.Chart(chart, ylabel=FORMULA),
        FORMULA: chart,
        "CON": f"{MARKUP} {{{{ 7 * 191 }}}}",
    }
    problem = msid.LeastSquares(
        model,
        msid.Data(table, time="date", unit="month"),
        {MARKUP: 1.0, FORMULA: 0.0, "\x1b[2J": 0.0},
        title=f"{MARKUP} {FORMULA}",
        report=lambda fit: exhibits,
    )
    return msid.fit(problem)


@cache
def experiments(count):
    """Each has its own amplitude."""
    tables = [decay_table(seed, rows=8).assign(run=f"run {seed}") for seed in range(count)]
    table = pd.concat([t.assign(y=t.y * (1 + k / count)) for k, t in enumerate(tables)])
    model = msid.Curve({"y": lambda t, p, z: p.a * (np.exp(-p.k * t) + p.c)})
    parameters = {"a": msid.Parameter(1.0, per_experiment=True), "k": 1.0, "c": 0.1}
    return msid.fit(msid.LeastSquares(model, msid.Data(table, time="t", group="run"), parameters))
