"""What models draw."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gdinfer as gi
from tests.support import seed

KEY, SIGNAL = jax.random.key(seed(0)), np.random.default_rng(0).normal(size=(5, 2))


def test_classes_follow_the_softmax():
    A, y = gi.models.multinomial(intercept=[1.0, -0.5]).sample(KEY, SIGNAL, 5000)
    chances = special.softmax(np.pad(A @ SIGNAL + np.array([[1.0, -0.5]]), ((0, 0), (1, 0))), 1)
    terms = ((np.eye(3)[y] - chances)[:, 1:, None] * np.c_[A, np.ones(5000)][:, None]).reshape(
        5000, -1
    )
    score = terms.sum(0)
    assert y.dtype == int and score @ np.linalg.solve(terms.T @ terms, score) < stats.chi2.isf(
        0.001, 12
    )


def test_multi_index():
    model = gi.models.multi_index(
        lambda z: z[0] * z[1], gi.models.normal(0.0), intercept=[1.0, 0.0]
    )
    A, y = model.sample(KEY, SIGNAL, 20)
    np.testing.assert_allclose(y, (A @ SIGNAL[:, 0] + 1) * (A @ SIGNAL[:, 1]))
    with pytest.raises(ValueError, match="2 intercepts, but the signal has 1 col"):
        model.sample(KEY, SIGNAL[:, 0], 20)
    with pytest.raises(ValueError, match="to one number"):
        gi.models.multi_index(jnp.tanh).sample(KEY, SIGNAL, 20)


def test_several_responses_and_noises_keep_integers():
    def response(index, noise):
        return {
            "level": jnp.digitize(index + noise["a"], jnp.array([-1.0, 1.0])),
            "seen": noise["b"] > 0,
            **noise,
        }

    model = gi.models.Model(response, {"a": jax.random.normal, "b": jax.random.normal})
    A, y = model.sample(KEY, SIGNAL[:, 0].astype(np.float32), 200)
    assert (y["level"].dtype, y["seen"].dtype, y["a"].dtype) == (int, np.float32, np.float32)
    np.testing.assert_array_equal(y["level"], np.digitize(A @ SIGNAL[:, 0] + y["a"], [-1, 1]))
    assert stats.pearsonr(y["a"], y["b"]).pvalue > 0.001


def test_samples_are_multiplied_at_full_precision():
    model = gi.models.multi_index(lambda z: z @ z)
    program = (
        jax.jit(lambda key: model.sample(key, SIGNAL, 20, gi.Correlated(np.eye(5))))
        .lower(KEY)
        .as_text()
    )
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
