"""Folds and held-out intervals against the simulated truth. benchmarks/folds.py has more cases."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gdinfer as gi
from tests.oracles import autoregressive
from tests.support import assert_mean, linear_replications, seed

pytestmark = pytest.mark.slow

N = 200
SIGNAL = np.linspace(-2, 2, N)
# Coverage is exact only as n grows. Its error is of order 1/n.
FINITE_SIZE = 1 / N
JUMPING = {
    "quantile": gi.Descent(gi.losses.quantile(0.8), steps=20, step_size=0.3, intercept=True),
    "own absolute": gi.Descent(lambda p, y: jnp.abs(p - y), steps=20, step_size=0.15),
    "lion": gi.Descent(gi.losses.pseudo_huber(), steps=20, optimizer=optax.lion(0.08)),
}


def coverage(path, signal=SIGNAL):
    found = path.intervals(bias=1.0)
    return ((found.lower < signal) & (signal < found.upper)).mean(1), found.valid, found.width


@pytest.mark.parametrize("name", JUMPING)
def test_intervals_cover_at_every_step_where_descent_jumps(name):
    def run(A, y, key):
        return coverage(gi.infer(JUMPING[name], A, y, folds=10))

    covered, valid, _ = linear_replications(run, 300, SIGNAL, 60)
    assert valid.all()
    assert_mean(covered, 0.95, FINITE_SIZE)


def test_held_out_intervals_are_narrower_under_minibatches():
    def run(A, y, key):
        found = []
        for fraction, debias in ((0.1, "residuals"), (0.1, "held_out"), (4 / 240, "held_out")):
            descent = gi.Descent(
                gi.losses.pseudo_huber(), steps=20, step_size=0.5, batch_fraction=fraction
            )
            found.append(coverage(gi.infer(descent, A, y, key=key, debias=debias)))
        return found

    papers, tenth, tiny = linear_replications(run, 240, SIGNAL, 60)
    for covered, valid, _ in (tenth, tiny):
        assert valid.mean() > 0.98
        assert_mean(covered, 0.95, FINITE_SIZE)
    assert (np.median(papers[2], 0) > 1.5 * np.median(tenth[2], 0)).all()


def test_random_effects_cover_on_average():
    factor = np.linalg.cholesky(autoregressive(N))
    descent = gi.Descent(gi.losses.absolute(), steps=10, step_size=0.1, intercept=True)

    @jax.jit
    def run(A, y, signal):
        return coverage(gi.infer(descent, A, y, folds=10, design=gi.Correlated(), record=5), signal)

    rng = np.random.default_rng(seed(0))
    found = []
    for _ in range(80):
        A = rng.normal(size=(150, N)) @ factor.T / N**0.5
        signal = 3 * rng.normal(size=N) * (rng.random(N) < 0.2)
        found.append(run(A, 2 + A @ signal + rng.normal(size=150), signal)[0])
    assert_mean(found, 0.95, FINITE_SIZE)


def test_the_risks_interval_holds_the_true_error_of_a_loss_that_jumps():
    descent = gi.Descent(gi.losses.absolute(), steps=10, step_size=0.2)
    signal = SIGNAL[::2]

    def run(A, y, key):
        found = gi.risk_interval(descent, A, y, folds=10, step=10)
        iterate = gi.infer(descent, A, y, folds=10).iterates[-1]
        truth = jnp.sqrt(2 / np.pi * (1 + jnp.mean((iterate - signal) ** 2)))
        return (found.lower < truth) & (truth < found.upper)

    assert_mean(1.0 * linear_replications(run, 150, signal, 400), 0.95)


def test_a_relu_networks_tests_keep_the_idle_features():
    def loss(hidden, target, head):
        return (jax.nn.relu(hidden) @ head - target) ** 2 / 2

    head = (-1.0) ** np.arange(4) / 2
    descent = gi.Descent(loss, steps=120, optimizer=optax.adam(0.03), outputs=4, head=head)
    signal = SIGNAL * (np.arange(N) % 2)

    def run(A, y, key):
        init = 0.3 * jax.random.normal(key, (N, 4))
        path = gi.infer(descent, A, y, init=init, folds=10, record=40)
        return (path.feature_pvalues()[:, ::2] > 0.05).mean(1)

    assert_mean(linear_replications(run, 300, signal, 30), 0.95, FINITE_SIZE)
