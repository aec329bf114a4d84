"""Spectral and warm starts against the simulated truth, and the warning for a fitted `init`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdinfer as gi
from tests.support import assert_mean, covered, data, linear_replications, squared_error

pytestmark = pytest.mark.usefixtures("optimised")
SIGNAL = np.resize([1.0, -1.0], 150)


def bounded(y):
    return jnp.minimum(y, 4.0)


@pytest.mark.slow
def test_a_spectral_start_is_the_leading_eigenvector():
    A, _, signal = data(m=400, n=40)
    y = (A @ signal) ** 2
    state = gi.spectral_start(A, y, bounded, steps=60, key=jax.random.key(0), scale=2.0)
    leading = np.linalg.eigh(A.T @ (bounded(y)[:, None] * A))[1][:, -1]
    np.testing.assert_allclose(np.abs(state.iterate @ leading), 2 * 40**0.5, rtol=1e-6)


@pytest.mark.slow
def test_phase_retrieval_after_a_spectral_start():
    descent = gi.Descent(lambda p, y: (p**2 - y) ** 2 / 4, steps=4, step_size=0.01)

    def run(A, index, key):
        state = gi.spectral_start(A, index**2, bounded, key=key, memory=33)
        return gi.advance(descent, state, A, index**2)[1]

    path = linear_replications(run, 900, SIGNAL, 100, noise=0)
    square, overlap = (path.iterates**2).mean(-1), (path.iterates * SIGNAL).mean(-1)
    truth = (3 * square**2 + 3 - 2 * square - 4 * overlap**2) / 4
    assert path.valid.all()
    assert_mean(path.risk - truth, 0, slack=0.03 * truth.mean(0))
    assert_mean(
        covered(path, (path.debiased * SIGNAL).mean(-1, keepdims=True) * SIGNAL), 0.95, slack=0.01
    )


@pytest.mark.slow
def test_warm_starts_along_a_penalty_path():
    signal = np.where(np.arange(200) < 40, 2.0, 0)

    def run(A, y, key):
        def stage(state, strength):
            return gi.advance(
                gi.Descent(gi.losses.squared(), steps=10, step_size=0.3, prox=gi.prox.l1(strength)),
                state,
                A,
                y,
            )

        first = gi.Descent(gi.losses.squared(), steps=30, step_size=0.3, prox=gi.prox.l1(1.0))
        return jax.lax.scan(stage, gi.start(first, A, y, memory=21), jnp.array([1.0, 0.3, 0.05]))[1]

    path = linear_replications(run, 240, signal, 150)
    assert path.valid.all()
    assert_mean(path.risk - squared_error(path.iterates, signal), 0)
    assert_mean(
        covered(path, signal), 0.95, slack=0.5 / 240
    )  # normal quantiles for a σ estimated from 240 rows


@pytest.mark.slow
def test_a_fitted_init_is_noticed_and_an_independent_one_is_not():
    A, y, signal = data(m=600, n=300)
    descent = gi.Descent(gi.losses.squared(), steps=10, step_size=0.2)
    fitted = gi.infer(descent, A, y, init=signal + np.random.default_rng(1).normal(size=300))
    spectral = gi.spectral_start(A, y**2, bounded, key=jax.random.key(0)).iterate
    for init in (fitted.iterates[-1], spectral):
        with pytest.warns(gi.InferenceWarning, match=r"looks fitted.*gdinfer\.advance"):
            assert not gi.infer(descent, A, y, init=init).valid.any()
