"""Derivatives of the results: equal to finite differences where the run is smooth, and refused where it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gdinfer as gi
from tests.support import data

A, Y, _ = data()
HUBER = gi.losses.pseudo_huber()


@pytest.mark.parametrize(
    "options",
    [{}, {"memory": 15}, {"design": gi.Correlated()}],
    ids=["exact", "slots", "correlated"],
)
def test_gradient_equals_finite_differences(options):
    @jax.jit
    def result(x):
        prox = gi.prox.from_penalty(jnp.cosh, x[2])
        path = gi.infer(
            gi.Descent(HUBER, steps=20, step_size=x[0], momentum=x[1], prox=prox), A, Y, **options
        )
        return path.risk[-1] + path.sigma[-1]

    x = np.array([0.1, 0.3, 0.2])
    expected = [(result(x + h) - result(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(result))(x), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "mode"),
    [
        (lambda x: {"loss": HUBER, "step_size": 0.2, "prox": gi.prox.l1(x)}, jax.grad),
        (lambda x: {"loss": gi.losses.huber(), "step_size": x}, jax.jacfwd),
        (lambda x: {"loss": lambda p, y: optax.huber_loss(p, y), "step_size": x}, jax.grad),
        (
            lambda x: {"loss": HUBER, "step_size": x, "prox": lambda z, _: jnp.clip(z, -0.1, 0.1)},
            jax.jacfwd,
        ),
    ],
    ids=["l1", "huber", "own loss", "own prox"],
)
def test_a_kink_is_refused(build, mode):
    with pytest.raises(ValueError, match="cannot differentiate"):
        mode(lambda x: gi.infer(gi.Descent(steps=3, **build(x)), A, Y).risk[-1])(0.2)
