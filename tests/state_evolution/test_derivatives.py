"""Derivatives through `solve`: right, or refused."""

import jax
import numpy as np
import pytest

import gdinfer as gi
from tests.state_evolution.support import SIGNAL, solve

L, M = gi.losses, gi.models


def last_risk(descent, model, **options):
    return solve(descent, model, particles=1000, populations=2, **options).risk[-1]


@pytest.mark.slow
def test_gradient_through_slots_equals_differences():
    """The labels jump, but not with the step size or the ratio."""

    def risk(x):
        return last_risk(
            gi.Descent(L.logistic(), steps=14, step_size=x[0]), M.logistic(), ratio=x[1], memory=12
        )

    both, x = jax.jit(jax.value_and_grad(risk)), np.array([0.5, 2.0])
    differences = [(both(x + shift)[0] - both(x - shift)[0]) / 2e-4 for shift in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(both(x)[1], differences, rtol=1e-3)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_kink_is_refused_in_both_modes(mode):
    def risk(strength):
        return last_risk(
            gi.Descent(L.squared(), steps=2, step_size=0.2, prox=gi.prox.l1(strength)), M.linear()
        )

    with pytest.raises(ValueError, match="cannot differentiate this run: l1"):
        jax.eval_shape(mode(risk), 1.0)


@pytest.mark.slow
def test_jumps_of_the_response_and_of_the_batch_are_refused():
    def risk(scale, fraction):
        descent = gi.Descent(L.squared(), steps=1, step_size=0.2, batch_fraction=fraction)
        return last_risk(descent, M.one_bit(), signal=scale * SIGNAL)

    with pytest.raises(ValueError, match="in the signal or the model"):
        jax.jvp(lambda scale: risk(scale, 0.5), (1.0,), (1.0,))
    with pytest.raises(ValueError, match="in batch_fraction"):
        jax.eval_shape(jax.grad(risk, 1), 1.0, 0.5)
