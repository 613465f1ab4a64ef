"""Certified answers, and convergence from far away."""

import numpy as np
import pytest
from support import shared

import msid
from benchmarks import nist, suites
from msid.problems import bock, dosing, lorenz


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist(name, start):
    problem, estimates, errors = nist.case(shared("suites/nist"), name, start)
    fit = msid.fit(problem)
    assert fit.converged
    assert nist.digits(fit.params, estimates) >= 5
    assert name == "Lanczos1" or nist.digits(fit.stderr, errors) >= 3


@pytest.mark.parametrize("name", suites.PUBLISHED)
def test_published_optima(name):
    case = suites.published(shared("suites"), name)
    fit = msid.fit(suites.problem(case))
    assert fit.converged
    assert fit.rss == pytest.approx(case.optimum, rel=1e-8)
    on_bound = {"methanol": ["p5"], "marine": ["p13"]}.get(name, [])
    assert list(fit.at_bound) == on_bound
    assert list(fit.stderr.index[~np.isfinite(fit.stderr)]) == on_bound


@pytest.mark.parametrize("options", [{"control": "paper"}, {"nodes": 1}, {"nodes": [0.1, 0.33]}])
@pytest.mark.parametrize("integrator", ["compiled", "cvodes"])
def test_every_path_reaches_the_same_optimum(integrator, options):
    case = suites.published(shared("suites"), "gasoil")
    fit = msid.fit(suites.problem(case, integrator=integrator), **options)
    assert fit.converged
    assert fit.rss == pytest.approx(case.optimum, rel=1e-7)
    assert fit.stderr.to_numpy() == pytest.approx(msid.fit(suites.problem(case)).stderr, rel=1e-4)


@pytest.mark.parametrize("rows", [6, 41, 501])
def test_bocks_problem(rows):
    t = np.linspace(0, 1, rows)
    noisy = np.sin(np.pi * t) + np.random.default_rng(rows).normal(0, 0.05, rows)
    fit = msid.fit(bock.problem({"t": t, "x1": noisy}))
    assert fit.converged
    assert fit.params["p"] == pytest.approx(np.pi, abs=1e-8)
    assert abs(fit.params["p"] - np.pi) < 2 * fit.stderr["p"] < 1e-8
    assert fit.predict([0.25, 0.5])["x1"].to_numpy() == pytest.approx([0.5**0.5, 1], abs=1e-6)


def test_single_shooting_fails_on_bocks_problem_and_says_so():
    assert not msid.fit(bock.problem(), nodes=1).converged


@pytest.mark.parametrize("name", suites.HARD)
def test_far_starts_reach_the_optimum_beside_the_truth(name):
    case = suites.hard(name)
    best = msid.fit(suites.problem(case)).rss
    starts = [suites.far_start(case, seed) for seed in range(4)]
    found = [msid.fit(suites.problem(case._replace(start=start))).rss for start in starts]
    assert found == pytest.approx([best] * 4, rel=1e-6)


@pytest.mark.parametrize("module", [lorenz, dosing])
def test_shipped_problems_find_what_made_their_data(module):
    fit = msid.fit(module.problem())
    assert fit.converged
    for name, value in module.TRUTH.items():
        assert abs(fit.params[name] - value) < 4 * fit.stderr[name]
