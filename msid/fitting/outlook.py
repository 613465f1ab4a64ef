"""The methods of a fit that run its model anew: predictions, forecasts and tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from msid.errors import InputError
from msid.estimators.problem import Optimum, Problem
from msid.estimators.relations import experiments_named
from msid.fitting import tables
from msid.fitting.fields import Fields


class Outlook(Fields):
    def predict(self, at: Any = None, *, experiment: Any = None) -> pd.DataFrame:
        """The mean outputs at new times or dates, in order of time; by default at the data's.

        `at` may be a table with a time column and new values of the inputs. `experiment` picks
        one by name; otherwise all are predicted.
        """
        return tables.predicted(*self._solved("a prediction"), at, experiment)

    def forecast(
        self,
        horizon: Any,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        *,
        experiment: Any = None,
    ) -> pd.DataFrame:
        """Mean, standard deviation and quantiles after the last observation of a `Likelihood`.

        `horizon` is a count of rows, or times as for `predict`.
        """
        from msid.estimators import kalman, kalman_forecast, likelihood_forecast

        problem, optimum = self._solved("a forecast")
        rest = optimum, horizon, quantiles, self._position(experiment)
        if isinstance(problem, kalman.KalmanLikelihood):
            return kalman_forecast.forecast(problem, *rest)
        return likelihood_forecast.forecast(problem, *rest)

    def density(self, horizon: Any, *, experiment: Any = None) -> pd.DataFrame:
        """The whole law that `forecast` sums up: `output`, `value`, `density`, `cumulative`."""
        from msid.estimators.likelihood_forecast import density

        return density(*self._solved("a forecast"), horizon, self._position(experiment))

    @property
    def pit(self) -> pd.DataFrame:
        """The probability integral transform: uniform on (0, 1) if the model is right."""
        from scipy.special import ndtr

        return tables.like(self.standardised, ndtr(self.standardised.to_numpy()))

    def states(self, kind: str = "smoothed", level: float = 0.95) -> pd.DataFrame:
        """The "smoothed" or "filtered" states of a `StateSpace`, with errors and bands."""
        from msid.estimators.kalman_states import states

        return states(self._known.exhibits, kind, level)

    def moment_test(
        self,
        moments: Any,
        *,
        simulations: int | None = None,
        lags: int | None = None,
        seed: int = 0,
    ) -> Any:
        """Newey's test that the fitted diffusion reproduces these moments of the data."""
        from msid.inference.specification import moment_test

        solved = (*self._solved("a test"), self.evidence)
        return moment_test(*solved, moments, simulations=simulations, lags=lags, seed=seed)

    def boundary_test(self, name: str, value: float | None = None) -> Any:
        """The likelihood-ratio test that a parameter lies on its bound."""
        from msid.inference.specification import boundary_test

        return boundary_test(*self._solved("a test"), name, value)

    def _solved(self, what: str) -> tuple[Problem, Optimum]:
        live = self._live(what)
        if live.cost is None:
            raise InputError(f"Without an optimum there cannot be {what}. {self.status}")
        return live.problem, live.optimum

    def _position(self, experiment: Any) -> int:
        names = [one.name for one in self.problem.experiments]
        if experiment is None and len(names) > 1:
            raise InputError(f"There are {len(names)} experiments: name one with experiment=.")
        return experiments_named(None if experiment is None else str(experiment), names)[0]
