"""The README's claims, with so many replications that a slightly wrong estimate cannot pass."""

import jax
import numpy as np
import pytest

import gdinfer as gi
from tests.support import margin, seed

pytestmark = pytest.mark.slow

STEPS = 8
RISK_CLAIM = 0.02
RISK_FAULT = 0.03
COVERAGE_CLAIM = 0.005
COVERAGE_FAULT = 0.0104  # what intervals that are 5% too wide cover beyond 0.95
SIGNAL = np.linspace(-2, 2, 250)
CASES = {
    "squared": (gi.losses.squared(), {"step_size": 0.2}, {}),
    "sweep": (gi.losses.pseudo_huber(), {"step_size": 0.3, "prox": gi.prox.l1(0.1)}, {}),
    "held out": (gi.losses.pseudo_huber(), {"step_size": 0.3}, {"debias": "held_out"}),
}


def assert_within(errors, claim, fault):
    """The mean error meets the claim at every step, and is precise enough to show the fault."""
    stderr = errors.std(0, ddof=1) / len(errors) ** 0.5
    assert np.all(margin(STEPS) * stderr < fault - claim), stderr
    assert np.all(np.abs(errors.mean(0)) < claim), errors.mean(0)


@pytest.mark.parametrize("name", CASES)
def test_the_risk_is_within_two_per_cent_and_the_intervals_cover(name, optimised):
    loss, rule, options = CASES[name]
    study = gi.experiments.replicate(
        gi.Descent(loss, steps=STEPS, **rule),
        gi.models.linear(),
        signal=SIGNAL,
        n_samples=300,
        design="rademacher",
        replications=3600,
        test_samples=2000,
        key=jax.random.key(seed(0)),
        **options,
    )
    risk_errors = (study.risk_estimate - study.risk_true) / study.risk_true.mean(0)
    assert_within(risk_errors, RISK_CLAIM, RISK_FAULT)
    assert_within(study.coverage - 0.95, COVERAGE_CLAIM, COVERAGE_FAULT)
