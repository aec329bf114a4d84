"""Runs whose Onsager matrices cannot be trusted are flagged, and their mild neighbours are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdinfer as gi
from tests import oracles
from tests.support import data, linear_replications

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]


def test_a_steep_prox():
    def run(A, y, key):
        def valid(gamma):
            descent = gi.Descent(
                gi.losses.squared(), steps=20, step_size=0.2, prox=gi.prox.mcp(2.0, gamma)
            )
            return gi.infer(descent, A, y).valid[-1]

        return jax.lax.map(valid, jnp.array([0.25, 3.0]))

    steep, mild = linear_replications(run, 600, np.where(np.arange(200) < 20, 3.0, 0), 50).mean(0)
    assert steep < 0.1 and mild > 0.9


def test_leaving_a_saddle():
    signal = np.resize([1.0, -1.0], 200)
    descent = gi.Descent(
        lambda p, y: -jnp.logaddexp(-2 * (y - p) ** 2, -2 * (y + p) ** 2) / 4,
        steps=20,
        step_size=0.15,
    )

    def run(A, index, key):
        signs, noise, start = jax.random.split(key, 3)
        y = index * jax.random.rademacher(signs, (1200,)) + 0.5 * jax.random.normal(noise, (1200,))
        inits = 0.5 * jax.random.normal(start, (200,)) + jnp.array([[0], [1]]) * signal
        return jax.lax.map(
            lambda init: (
                gi.infer(descent, A, y, init=init).intervals(signal_strength=1.0).valid[-1]
            ),
            inits,
        )

    random, informed = linear_replications(run, 1200, signal, 30, noise=0).mean(0)
    assert random < 0.25 and informed > 0.8


def test_a_networks_negative_curvature_is_no_saddle():
    A, y, _ = data(m=600, n=200)
    head, init = np.array([0.6, -0.5]), 0.3 * np.random.default_rng(1).normal(size=(200, 2))
    descent = gi.Descent(
        lambda p, y, head: (jnp.tanh(p) @ head - y) ** 2 / 2,
        outputs=2,
        head=head,
        steps=40,
        step_size=0.1,
    )
    assert not jax.jit(gi.infer)(descent, A, np.tanh(y), init=init).flags[-1]


def test_a_recursion_that_is_unstable_where_descent_is_not():
    A, y, _ = data(m=120, n=100)
    step_size = 1.95 / np.linalg.norm(A, 2) ** 2
    assert step_size * (1 + 1.2**0.5) ** 2 > 2
    with pytest.warns(gi.InferenceWarning, match="lower the step size"):
        path = gi.infer(
            gi.Descent(gi.losses.squared(), steps=300, step_size=step_size), A, y, memory="exact"
        )
    risk, last = oracles.least_squares(A, y, step_size, 300)[0], int(path.valid.sum())
    assert risk[-1] > 10 * risk[last] and np.ptp(risk[last - 2 : last]) < 0.03 * risk[last]
