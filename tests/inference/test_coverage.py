"""Intervals and risk against the truth, within Monte Carlo error.

benchmarks/accuracy.py has the full size.
"""

import jax
import numpy as np
import optax
import pytest

import gdinfer as gi
from tests.support import assert_calibrated, seed

L, M = gi.losses, gi.models
SIGNAL = np.abs(np.random.default_rng(0).normal(size=400)) * 5**0.5
CASES = {
    "squared, l1": (L.squared(), {"step_size": 0.3, "prox": gi.prox.l1(0.1)}, M.linear()),
    "heavy tails": (L.pseudo_huber(), {"step_size": 0.3}, M.linear(M.student_t(2))),
    "sigmoid": (
        L.single_index(jax.nn.sigmoid),
        {"step_size": 1.5},
        M.single_index(jax.nn.sigmoid, M.normal(0.3)),
    ),
    "logistic, l1": (L.logistic(), {"step_size": 0.2, "prox": gi.prox.l1(0.1)}, M.logistic()),
    "minibatch": (L.pseudo_huber(), {"step_size": 0.3, "batch_fraction": 0.25}, M.linear()),
    "nesterov, intercept, mcp": (
        L.pseudo_huber(),
        {"step_size": 0.2, "momentum": "nesterov", "intercept": True, "prox": gi.prox.mcp(0.1)},
        M.linear(intercept=2.0),
    ),
    "adam": (L.squared(), {"optimizer": optax.adam(0.5)}, M.linear()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings(
    "ignore:.*of .. replications"
)  # a weak signal or a steep step withholds a few
def test_coverage_and_risk(name):
    loss, options, model = CASES[name]
    descent = gi.Descent(loss, steps=16, **options)
    study = gi.experiments.replicate(
        descent, model, signal=SIGNAL, n_samples=480, replications=60, key=jax.random.key(seed(0))
    )
    assert_calibrated(study)
