"""Slots and `record=` in state evolution."""

import jax
import numpy as np
import pytest

import gdinfer as gi
from tests import oracles
from tests.state_evolution.support import SIGNAL, assert_near, solve

L, M = gi.losses, gi.models


@pytest.mark.slow
def test_300_steps_follow_marchenko_pastur_in_float32():
    descent = gi.Descent(L.squared(), steps=300, step_size=0.1)
    options = {"ratio": 1.2, "particles": 1, "record": 40}
    for signal in (SIGNAL, 0 * SIGNAL):
        theory = solve(descent, M.linear(), signal=signal.astype(np.float32), **options)
        assert theory.steps.tolist() == [*range(40, 300, 40), 300] and theory.tau.shape == (8, 8)
        assert theory.risk.dtype == np.float32 and not theory.flags.any()
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(theory))
        expected = [
            oracles.marchenko_pastur_sigma(1.2, 0.1, np.mean(signal**2), 1, int(t))
            for t in theory.steps
        ]
        assert_near(theory, "sigma", np.array(expected))
        np.testing.assert_allclose(theory.bias, 1, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_slots_agree_with_the_exact_memory():
    """Minibatches make W rough, which is the hardest case for its slots."""
    descent = gi.Descent(
        L.logistic(), steps=64, step_size=0.6, prox=gi.prox.l1(0.05), batch_fraction=0.3
    )
    exact, joined = (
        solve(descent, M.logistic(), particles=10_000, memory=size, record=8)
        for size in ("exact", 21)
    )
    assert not joined.flags.any()
    for name in ("risk", "train_loss", "sigma", "bias", "cov_z", "tau", "rho"):
        assert_near(joined, name, getattr(exact, name), stderr=getattr(exact.stderr, name))
