"""The shipped problems."""

import numpy as np
import pytest
from diffusions import cir_log_density
from scipy import integrate

import msid
from msid.problems import dollar_pound_likelihood, short_rate


def test_short_rate_at_gamma_one_half_is_the_square_root_process():
    fit = msid.fit(short_rate.cir())
    rate = fit.problem.experiments[0].values[:, 0]
    assert fit.converged
    assert rate.min() == 0.01
    exact = cir_log_density(rate[:-1], rate[1:], 1 / 12, *fit.params[:3]).sum()
    assert fit.loglik == pytest.approx(exact, abs=0.01)


def test_short_rate_takes_other_data():
    table = msid.read_table(short_rate.FILE)[["date", "gs1"]]
    by_name = short_rate.problem(table.rename(columns={"gs1": "rate"}))
    by_mapping = short_rate.problem(msid.Data(table, columns={"rate": "gs1"}))
    assert len(by_name.log_densities()) == table.gs1.count() - 1
    np.testing.assert_array_equal(by_name.log_densities(), by_mapping.log_densities())


def test_dollar_pound_transitions_agree_with_the_grids_alone():
    problem = dollar_pound_likelihood.problem()
    fit = msid.fit(problem, starts=1)
    assert fit.converged
    data = msid.Data(dollar_pound_likelihood.FILE, unit="month", last="2005-07")
    grids = msid.Likelihood(problem.model, data, fit.params.to_dict(), expansion=False)
    assert grids.log_densities().sum() == pytest.approx(fit.loglik, abs=0.01)


def test_dollar_pound_stationary_density_is_that_of_a_quartic_potential():
    problem = dollar_pound_likelihood.stationary()
    (rate,), (us, uk) = problem.experiments[0].values[0], problem.experiments[0].inputs[0]
    roots = [c * np.exp(a * us + b * uk) for c, a, b in dollar_pound_likelihood.TABLE_I]
    potential = -2 * 0.102 / 0.05**2 * np.polynomial.Polynomial.fromroots(roots).integ(lbnd=1.5)
    total = integrate.quad(lambda x: np.exp(potential(x)), 0, 4)[0]
    assert problem.log_densities().iloc[0] == pytest.approx(
        potential(rate) - np.log(total), abs=1e-4
    )
