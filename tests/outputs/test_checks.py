"""What is refused or flagged with several outputs, and with which remedy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdinfer as gi
from tests.outputs import blocks

A, Y, SIGNAL = blocks.classes(m=200, n=40)
RNG = np.random.default_rng(1)
INIT = 0.3 * RNG.normal(size=(40, 2))
RESPONSE = np.tanh(A @ SIGNAL) @ [1, -0.7] + 0.3 * RNG.normal(size=200)
CLASSES = gi.Descent(gi.losses.multinomial(), outputs=2, steps=2, step_size=0.1)


def network(hidden, target, head):
    """Two dense layers after the first, with their parameters nested as Flax nests them."""
    first, second = head["params"]["Dense_0"], head["params"]["Dense_1"]
    return (
        jnp.tanh(jnp.tanh(hidden) @ first["kernel"]) @ second["kernel"] + second["bias"] - target
    ) ** 2 / 2


def layers(kernel):
    second = {"kernel": np.ones(kernel.shape[1]), "bias": 0}
    return gi.Descent(
        network,
        outputs=2,
        head={"params": {"Dense_0": {"kernel": kernel}, "Dense_1": second}},
        steps=2,
        step_size=0.1,
    )


@pytest.mark.slow
def test_a_start_that_leaves_units_identical():
    path = gi.infer(layers(np.eye(2)), A, RESPONSE, init=0 * INIT)
    with pytest.warns(gi.InferenceWarning, match="cannot tell them apart.*small random values"):
        path.feature_pvalues()
    assert path.valid.all() and (path.flags & gi.Flag.IDENTICAL_UNITS).all()
    found = gi.infer(layers(np.eye(2)), A, RESPONSE, init=INIT)
    assert not (found.flags & gi.Flag.IDENTICAL_UNITS).any()
    assert found.heads["params"]["Dense_1"]["bias"].all()


@pytest.mark.slow
def test_a_singular_curvature_keeps_the_risk():
    """Outputs that enter only through their sum are one output with twice the step."""
    descent = dataclasses.replace(CLASSES, loss=lambda p, y: (p.sum() - y) ** 2 / 2, step_size=0.05)
    path = gi.infer(descent, A, RESPONSE, init=INIT)
    single = gi.infer(
        gi.Descent(gi.losses.squared(), steps=2, step_size=0.1), A, RESPONSE, init=INIT.sum(1)
    )
    np.testing.assert_allclose(path.risk, single.risk)
    with pytest.warns(gi.InferenceWarning, match="singular.*the risk does.*fewer outputs"):
        assert path.valid.all() and not path.intervals(bias=1.0).valid.any()


@pytest.mark.slow
def test_a_deep_head_is_flagged_once_it_has_overfitted():
    descent = dataclasses.replace(
        layers(np.random.default_rng(2).normal(size=(2, 8)) / 8), steps=20
    )
    with pytest.warns(gi.InferenceWarning, match="head has begun to overfit.*folds=10"):
        path = gi.infer(dataclasses.replace(descent, step_size=0.05), A, RESPONSE, init=INIT)
    assert path.flags[-1] & gi.Flag.LARGE_HEAD
    frozen = dataclasses.replace(descent, step_size=0.05, head_rate=0)
    assert gi.infer(frozen, A, RESPONSE, init=INIT).valid.all()


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y + 1, "labels from 0 to outputs"),
        (Y - 1, "labels from 0 to outputs"),
        (np.eye(3)[Y], "argmax"),
        (np.eye(3)[Y, 1:], "argmax"),
    ],
)
def test_bad_labels(y, message):
    with pytest.raises(ValueError, match=message):
        gi.infer(CLASSES, A, y)


@pytest.mark.parametrize("units", [lambda p: jax.nn.relu(p).sum(), jnp.max], ids=["relu", "maxout"])
@pytest.mark.slow
def test_a_jump_is_refused_with_a_stand_in(units):
    descent = dataclasses.replace(CLASSES, loss=lambda p, y: (units(p) - y) ** 2 / 2)
    with pytest.raises(ValueError, match=r"folds=10.*softplus"):
        gi.infer(descent, A, RESPONSE, init=INIT)


def test_wrong_shapes():
    with pytest.raises(ValueError, match=r"column per output: \(40, 2\)"):
        gi.infer(CLASSES, A, Y, init=INIT.T)
    with pytest.raises(ValueError, match="sum over the outputs"):
        gi.infer(dataclasses.replace(CLASSES, loss=gi.losses.squared()), A, RESPONSE)
    with pytest.raises(ValueError, match="needs outputs=k"):
        dataclasses.replace(CLASSES, outputs=None)


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ({"w": np.ones(2, complex)}, "complex numbers"),
        ({"mask": np.ones(2, bool), "key": jax.random.key(0)}, "no numbers"),
        ({"w": 1.0, "names": {"a"}}, "neither a number nor hashable"),
        ({"activation": jnp.tanh}, "no numbers"),
        ({"w": np.array([1, np.nan])}, r"head\['w'\]\[1\] is NaN"),
    ],
)
def test_bad_heads(head, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gi.Descent(network, outputs=2, head=head, steps=2, step_size=0.1)


def test_a_run_too_large_for_memory_is_refused_before_it_starts():
    with pytest.raises(MemoryError, match=r"20000 outputs.*record="):
        gi.infer(dataclasses.replace(CLASSES, outputs=20_000, steps=300), A, Y)
