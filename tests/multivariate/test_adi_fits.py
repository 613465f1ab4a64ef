"""Whole fits through the public interface."""

import numpy as np
import pandas as pd
import pytest

import msid
from benchmarks.multivariate import against_exact, problem_of
from benchmarks.multivariate_laws import LAWS
from msid.problems import dollar_pound_rates, double_well, sentiment


@pytest.mark.parametrize(
    ("name", "rows"),
    [("Ornstein-Uhlenbeck", 100), ("CIR x geometric", 100), ("3 Brownian, rho 0.9", 40)],
)
def test_a_fit_is_exact_maximum_likelihood(name, rows):
    law = LAWS[name]()
    problem, x = problem_of(law, rows)
    fit = msid.fit(problem)
    assert fit.converged
    assert np.less(against_exact(law, x, fit), [0.01, 0.01, 0.01]).all()


def test_the_double_well_is_recovered():
    times = double_well.STEP * np.arange(150)
    table = msid.simulate(double_well.MODEL, double_well.TRUTH, times, start=[0.0, 0.0])
    fit = msid.fit(double_well.problem(table.reset_index(drop=True)))
    assert fit.converged
    assert (((fit.params - pd.Series(double_well.TRUTH)) / fit.stderr).abs() < 3.5).all()


def test_the_sentiment_data_come_from_their_model():
    problem = sentiment.problem()
    terms = problem.log_densities(sentiment.TRUTH)
    assert len(terms) == 149
    assert np.isfinite(terms).all()
    assert terms.sum() > problem.log_densities(sentiment.TRUTH | {"rho_xp": 0.5}).sum() + 5


def test_the_differential_is_made_from_the_two_rates():
    table = msid.read_table(dollar_pound_rates.FILE).iloc[:40]
    ready = table.assign(differential=table.i_us - table.i_uk).drop(columns=["i_us", "i_uk"])
    made, given = (dollar_pound_rates.linear(data).log_densities() for data in (table, ready))
    assert len(made) == 39
    assert made.equals(given)
    with pytest.raises(msid.InputError, match="'differential', or both"):
        dollar_pound_rates.problem(table.drop(columns="i_uk"))
