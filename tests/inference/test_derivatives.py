"""Derivatives of the results: right where the run is smooth, and refused where it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gdinfer as gi
from gdinfer.diagnostics.derivatives import refuse_derivatives
from tests.support import data

A, Y, _ = data()
HUBER = gi.losses.pseudo_huber()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"memory": 15}, {"design": gi.Correlated()}, {"folds": 3}],
    ids=["exact", "slots", "correlated", "folds"],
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


@pytest.mark.slow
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


def test_a_built_in_kink_is_refused_while_tracing():
    def risk(step_size):
        return gi.infer(gi.Descent(gi.losses.huber(), steps=2, step_size=step_size), A, Y).risk[-1]

    with pytest.raises(ValueError, match="cannot differentiate"):
        jax.jit(jax.grad(risk)).trace(0.2)


def test_a_refusal_in_compiled_code_is_raised_and_not_logged(caplog):
    gradient = jax.jit(jax.grad(lambda x: refuse_derivatives(x**2, x > 1, "It has a kink.")))
    assert gradient(0.5) == 1
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="It has a kink"):
        gradient(2.0).block_until_ready()
    assert not caplog.records
