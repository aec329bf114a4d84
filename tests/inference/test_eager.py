"""An eager run goes in compiled parts. It must equal the one scan of a traced run."""

import jax
import numpy as np
import pytest

import gdinfer as gi
from gdinfer.inference import eager
from tests.support import assert_same, data

A, Y, _ = data()
HIDDEN = {}


def descent_of(steps):
    return gi.Descent(gi.losses.squared(), steps=steps, step_size=np.linspace(0.1, 0.2, steps))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "record"),
    [(150, None), (7, 3), (700, 9)],
)
def test_parts_equal_one_scan(steps, record):
    def run(A):
        weights = np.random.default_rng(0).random((steps, len(A)))
        return gi.infer(descent_of(steps), A, Y, weights=weights, record=record, memory=24)

    assert_same(run(A), jax.jit(run)(A), 1e-9)


def test_a_few_more_steps_do_not_trace_the_step_again(monkeypatch):
    shorter = gi.infer(descent_of(10), A, Y)
    monkeypatch.setattr(eager, "taped_step", None)
    longer = gi.infer(descent_of(55), A, Y)
    assert longer.tau.shape == (55, 55) and longer.steps.tolist() == list(range(1, 56))
    assert longer.risk[0] == shorter.risk[0]


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_long_sums_keep_their_accuracy_in_float32():
    """A million similar losses, added one by one, would lose several digits."""
    rng = np.random.default_rng(0)
    tall = (rng.normal(size=(1_000_000, 2)) / 2**0.5).astype(np.float32)
    y = np.full(len(tall), 1.3, np.float32)
    path = gi.infer(gi.Descent(gi.losses.squared(), steps=1, step_size=1e-7), tall, y)
    residuals = tall.astype(float) @ np.asarray(path.iterates[0], float) - y
    np.testing.assert_allclose(path.train_loss[0], np.mean(residuals**2) / 2, rtol=1e-5)


@pytest.mark.slow
def test_a_derivative_by_a_global_variable():
    def risk(target_scale):
        HIDDEN["scale"] = target_scale

        def loss(prediction, target):
            return (prediction - HIDDEN["scale"] * target) ** 2 / 2

        found = gi.infer(gi.Descent(loss, steps=3, step_size=0.1), A, Y).risk[-1]
        HIDDEN.clear()
        return found

    # The risk is quadratic in the scale.
    np.testing.assert_allclose(jax.grad(risk)(1.0), 2 * risk(1.0))
