"""The forms that only large arrays take must compute what the plain ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gdinfer as gi
from gdinfer import _kernels
from tests.support import assert_same, data

LARGE = np.linspace(0, 1, 2**14)


def sine(index, x):
    return _kernels.unfused(jnp.sin, index, x)


def test_an_unfused_function_keeps_its_values_and_derivatives():
    indices = np.arange(2)
    np.testing.assert_allclose(jax.jit(sine)(0, LARGE), np.sin(LARGE))
    np.testing.assert_allclose(jax.vmap(sine, (0, None))(indices, LARGE)[1], np.sin(LARGE))
    slopes = jax.grad(lambda x: sine(indices[1], x).sum())(LARGE)
    np.testing.assert_allclose(slopes, np.cos(LARGE))


def test_only_a_cpu_gets_the_conditional():
    def conditionals(platform):
        lowered = jax.jit(sine).trace(0, LARGE).lower(lowering_platforms=(platform,))
        return lowered.as_text().count("stablehlo.compare")

    assert conditionals("cpu") > conditionals("cuda")


@pytest.mark.slow
def test_a_run_does_not_depend_on_which_kernels_are_unfused(monkeypatch):
    A, y, _ = data()

    def run(threshold):
        monkeypatch.setattr(_kernels, "_WORTH_A_KERNEL", threshold)
        # A new optimiser object is compiled anew.
        descent = gi.Descent(gi.losses.pseudo_huber(), steps=30, optimizer=optax.adam(0.02))
        return jax.jit(gi.infer, static_argnames="memory")(descent, A, y, memory=15)

    assert_same(run(0), run(np.inf), 1e-9)
