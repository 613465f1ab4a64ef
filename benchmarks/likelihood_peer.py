"""One fit by pymle's Markov-chain density. Runs in the peers' environment, without msid.

Reads a JSON task on stdin, and prints the estimates, the log-likelihood and the CPU seconds.
"""

import contextlib
import json
import sys
import time

import numpy as np
from pymle.ctmc.CTMCEstimator import CTMCEstimator
from pymle.ctmc.Generator1D import Generator1D
from pymle.ctmc.StateSpace import StateSpace
from pymle.models import CIR, CKLS


def fit(rates: np.ndarray, step: float, start: list[float], states: int) -> dict:
    """`start` and the estimates are kappa, mu, sigma and, for the power model, gamma."""
    began, power = time.process_time(), len(start) == 4
    space = StateSpace.from_sample(rates, is_positive=True, N_states=states)
    generator = Generator1D(CKLS() if power else CIR())
    generator.states = space.states
    bounds = [(1e-3, 10), (1e-2, 20), (1e-2, 5)]
    if power:  # its drift is a + b r
        start = [start[0] * start[1], -start[0], *start[2:]]
        bounds = [(1e-3, 50), (-10, -1e-3), (1e-2, 5), (0, 3)]
    estimator = CTMCEstimator(*space.bin_path(rates), step, generator, bounds)
    with contextlib.redirect_stdout(sys.stderr):
        result = estimator.estimate_params(np.array(start))
    found = result.params.tolist()
    if power:
        found[:2] = -found[1], -found[0] / found[1]
    return {"params": found, "loglik": result.log_like, "seconds": time.process_time() - began}


if __name__ == "__main__":
    task = json.load(sys.stdin)
    rates = np.array(task["rates"])
    fit(rates[:30], task["step"], task["start"], 10)  # compiles its kernel
    print(json.dumps(fit(rates, task["step"], task["start"], task["states"])))
