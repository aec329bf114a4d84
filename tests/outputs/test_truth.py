"""Risks, tests and intervals with several outputs, against the simulated truth and classical
formulas.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gdinfer as gi
from tests import oracles
from tests.support import assert_mean, seed

M, N, KEYS = 500, 100, jax.random.split(jax.random.key(seed(0)), 60)
SIGNAL = np.pad(2 * np.random.default_rng(seed(0)).normal(size=(N // 2, 2)), ((N // 2, 0), (0, 0)))
ZERO, COVARIANCE = ~SIGNAL.any(1), oracles.autoregressive(N)
FINITE = 1 / N  # the theory is a limit, and means are off by terms of this order


def experiment(descent, model, key, init=None, design=None):
    """A path, its data, its risk less the error on fresh rows, and that error."""
    drawn = "gaussian" if design is None else gi.Correlated(COVARIANCE)
    A, y = model.sample(key, SIGNAL, 3 * M, drawn)
    path = gi.infer(descent, A[:M], y[:M], init=init, design=design)

    def test_error(iterate, intercept, head):
        return jax.vmap(partial(descent.loss, head=head))(A[M:] @ iterate + intercept, y[M:]).mean()

    truth = jax.vmap(test_error)(path.iterates, path.intercepts, path.heads)
    return path, (A[:M], y[:M]), path.risk - truth, truth


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [None, gi.Correlated(COVARIANCE), gi.Correlated()], ids=["iid", "known", "unknown"]
)
@pytest.mark.usefixtures("optimised")
def test_three_classes(design):
    model = gi.models.multinomial(intercept=[0.5, -0.3])
    descent = gi.Descent(
        gi.losses.multinomial(), outputs=2, steps=6, step_size=0.15, intercept=True
    )

    def replication(key):
        path, data, gap, truth = experiment(descent, model, key, design=design)
        strength = gi.signal_strength(gi.models.multinomial(), *data, design=design, classes=3)
        found = path.intervals(signal_strength=strength)
        covered = ((found.lower <= SIGNAL) & (found.upper >= SIGNAL)).mean(2)
        shares = [(path.feature_pvalues() > 0.05)[:, ZERO], covered[:, ZERO], covered[:, ~ZERO]]
        return (
            gap,
            truth - path.train_loss,
            jnp.stack(shares, 1).mean(2),
            found.valid.all(),
            strength,
        )

    gap, optimism, shares, valid, strength = jax.lax.map(replication, KEYS)
    assert_mean(gap, 0, FINITE)
    assert optimism[:, -1].mean() > 10 * FINITE  # so that the training loss would fail
    assert valid.mean() > 0.9
    assert_mean(shares[valid], 0.95, FINITE)
    gram = SIGNAL.T @ (SIGNAL if design is None else COVARIANCE @ SIGNAL) / N
    assert_mean(strength.value[valid] / np.diag(gram) ** 0.5, 1, FINITE)
    assert_mean(strength.intercept[valid], model.intercept, FINITE)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_network_with_a_trained_head():
    def loss(hidden, target, head):
        return (jnp.tanh(hidden) @ head - target) ** 2 / 2

    model = gi.models.multi_index(
        lambda z: jnp.tanh(z[0]) - 0.7 * jnp.tanh(z[1]), gi.models.normal(0.5)
    )
    descent = gi.Descent(loss, outputs=2, head=np.array([0.8, -0.6]), steps=12, step_size=0.15)
    init = 0.5 * SIGNAL + 0.3 * np.random.default_rng(seed(1)).normal(size=SIGNAL.shape)

    def replication(key):
        path, _, gap, truth = experiment(descent, model, key, init)
        return gap, truth, path.train_loss, path.feature_pvalues()[-1, ZERO], path.valid.all()

    gap, truth, train, pvalues, valid = jax.lax.map(replication, KEYS)
    assert valid.all() and train[:, -1].mean() < 0.7 * truth[:, -1].mean()
    assert_mean(gap / truth.mean(0), 0, FINITE)
    tested = np.isfinite(pvalues[:, 0])
    assert tested.mean() > 0.5
    assert_mean((pvalues[tested] > 0.05).mean(1), 0.95, FINITE)


MIXING = np.array([[1.0, 0.4], [-0.3, 0.8]])


def mixed_squares(prediction, target):
    return ((prediction @ MIXING - target) ** 2).sum() / 2


@pytest.mark.slow
def test_unknown_covariance_gives_least_squares_and_hotellings_test():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 8)) @ np.linalg.cholesky(COVARIANCE[:8, :8]).T / 8**0.5
    Y = A @ SIGNAL[46:54] + rng.normal(size=(40, 2)) @ [[1, 0.7], [0, 0.5]]
    path = gi.infer(
        gi.Descent(mixed_squares, outputs=2, steps=4, step_size=0.03), A, Y, design=gi.Correlated()
    )
    estimate, inverse = np.linalg.lstsq(A, Y)[0], np.diag(np.linalg.inv(A.T @ A))
    noise = (Y - A @ estimate).T @ (Y - A @ estimate) / 32
    found = path.intervals(bias=np.linalg.inv(MIXING))
    lower = stats.t.ppf(0.025, 32, estimate, np.sqrt(np.outer(inverse, np.diag(noise))))
    np.testing.assert_allclose(found.lower, np.broadcast_to(lower, (4, 8, 2)), atol=1e-8)
    squares = np.einsum("ja,ab,jb->j", estimate, np.linalg.inv(noise), estimate) / inverse
    np.testing.assert_allclose(
        path.feature_pvalues()[-1], stats.f.sf(squares * 31 / 64, 2, 31), atol=1e-8
    )
    assert found.valid.all()


@pytest.fixture(scope="module")
def path():
    A, Y = gi.models.Model(jnp.add, lambda key, shape: jax.random.normal(key, (*shape, 2))).sample(
        KEYS[0], SIGNAL, M
    )
    return gi.infer(gi.Descent(mixed_squares, outputs=2, steps=3, step_size=0.05), A, Y)


def test_a_bias_of_fewer_rows_is_generalised_least_squares(path):
    bias, precision = np.array([0.7, -0.2]), np.linalg.inv(path.covariance)
    information = bias @ precision @ bias
    found = path.intervals(bias=bias[None])
    weights = precision @ bias / information[:, None]
    np.testing.assert_allclose(found.estimate, path.debiased @ weights[..., None], atol=1e-6)
    np.testing.assert_allclose(found.stderr[:, 0, 0], information**-0.5)


def test_a_step_of_singular_bias_is_not_valid(path):
    with pytest.warns(gi.InferenceWarning, match="step 2: the bias cannot be told from a singular"):
        found = path.intervals(bias=np.stack([np.eye(2), np.ones((2, 2)), MIXING]))
    assert found.valid.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bias": np.ones((2, 2))}, "singular"),
        ({"bias": np.eye(3)}, r"shape \(k\*, 2\)"),
        ({"bias": np.eye(3, 2)}, "at least as many outputs"),
        ({"signal_strength": 1.0}, "does not determine the bias"),
    ],
)
def test_a_bias_that_cannot_serve(path, options, message):
    with pytest.raises(ValueError, match=message):
        path.intervals(**options)


def test_flagged_steps_have_no_pvalues(path):
    flagged = dataclasses.replace(path, flags=path.flags.at[1].set(gi.Flag.FLAT.value))
    with pytest.warns(gi.InferenceWarning, match="p-values do not hold.*step 2"):
        assert np.isnan(flagged.feature_pvalues()).all(1).tolist() == [False, True, False]
