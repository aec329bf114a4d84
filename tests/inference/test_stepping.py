"""`start`, `step` and `advance` against `infer` and the paper's algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gdinfer as gi
from tests import oracles
from tests.support import data

A, Y, _ = data()
KEY, HUBER = jax.random.key(0), gi.losses.pseudo_huber()
FIELDS = ("iterates", "intercepts", "debiased", "sigma", "risk", "flags")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "memory", "design"),
    [
        (
            {"step_size": 0.2, "momentum": "nesterov", "prox": gi.prox.l1(0.1), "intercept": True},
            None,
            None,
        ),
        ({"optimizer": optax.adam(0.02), "batch_fraction": 0.7}, 24, None),
        ({"step_size": optax.linear_schedule(0, 0.2, 45)}, "exact", gi.Correlated()),
    ],
    ids=["nesterov", "adam", "schedule"],
)
def test_thirty_steps_and_thirty_more_are_sixty(options, memory, design):
    given = {"key": KEY, "memory": memory, "design": design}
    whole, half = (
        gi.infer(gi.Descent(HUBER, steps=60, **options), A, Y, **given),
        gi.Descent(HUBER, steps=30, **options),
    )
    state, first = gi.advance(half, gi.start(half, A, Y, **given), A, Y)
    state, second = gi.advance(half, state, A, Y)
    assert second.steps.tolist() == list(range(31, 61)) and state.steps == 60
    for name in FIELDS:
        joined = np.concatenate([getattr(first, name), getattr(second, name)])
        np.testing.assert_allclose(joined, getattr(whole, name), atol=1e-9, err_msg=name)
    np.testing.assert_allclose(second.rho, whole.rho[30:, 30:], atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"step_size": 0.2, "prox": gi.prox.l1(0.1)}, id="l1"),
        pytest.param({"step_size": 0.2, "momentum": 0.5}, id="momentum", marks=pytest.mark.slow),
        pytest.param({"optimizer": optax.adam(0.02)}, id="adam", marks=pytest.mark.slow),
    ],
)
def test_slots_merge_in_a_plain_scan_as_they_do_in_infer(options):
    """A user's scan carries the tables in another shape, so XLA fuses their writes otherwise."""
    descent = gi.Descent(HUBER, steps=20, **options)
    path = gi.infer(descent, A, Y, memory=15)
    first = gi.start(descent, A, Y, memory=15)
    _, records = jax.lax.scan(lambda state, _: gi.step(descent, state, A, Y), first, length=20)
    np.testing.assert_allclose(records.debiased, path.debiased, atol=1e-10)
    np.testing.assert_allclose(records.risk, path.risk, rtol=1e-10)


@pytest.mark.slow
def test_an_eager_loop_and_a_scan_of_step_equal_infer():
    descent = gi.Descent(HUBER, steps=20, step_size=0.2, prox=gi.prox.l1(0.1))
    path, state = gi.infer(descent, A, Y, memory=15), gi.start(descent, A, Y, memory=15)
    _, records = jax.lax.scan(lambda state, _: gi.step(descent, state, A, Y), state, length=20)
    np.testing.assert_allclose(records.debiased, path.debiased, atol=1e-10)
    for t in range(20):
        state, record = gi.step(descent, state, A, Y)
        assert (
            record.valid
            and record.step == t + 1
            and np.isclose(record.risk, path.risk[t], rtol=1e-10)
        )


@pytest.mark.slow
def test_a_change_of_loss_prox_and_rule_is_algorithm_one():
    first = gi.Descent(gi.losses.squared(), steps=6, step_size=0.1, prox=gi.prox.l1(0.5))
    second = gi.Descent(HUBER, steps=7, step_size=0.2, momentum=0.0, prox=gi.prox.l2(0.3))
    literal = oracles.algorithm_one(
        A,
        Y,
        np.zeros(40),
        [0.1] * 6 + [0.2] * 7,
        lambda x, y, t: oracles.LOSSES["squared" if t <= 6 else "pseudo_huber"](x, y),
        lambda x, eta, t: oracles.elastic_net(0.5 * (t <= 6), 0.3 * (t > 6))(x, eta, t),
        timed=True,
    )
    for memory in (None, "exact"):
        state, _ = gi.advance(first, gi.start(first, A, Y, memory=memory), A, Y)
        _, path = gi.advance(second, state, A, Y)
        for name in ("iterates", "debiased", "sigma", "risk"):
            np.testing.assert_allclose(
                getattr(path, name), getattr(literal, name)[6:], atol=1e-9, err_msg=name
            )


@pytest.mark.slow
def test_the_checks_follow_a_stepped_run():
    kinked = gi.Descent(lambda p, y: jnp.abs(p - y), steps=5, step_size=0.1)
    with pytest.raises(ValueError, match="derivative of the loss jumps"):
        gi.step(kinked, gi.start(kinked, A, Y), A, Y)
    hasty = gi.Descent(gi.losses.squared(), steps=20, step_size=2.0)
    state = gi.start(hasty, A, Y)
    with pytest.warns(gi.InferenceWarning, match="diverged") as caught:
        for _ in range(20):
            state, record = gi.step(hasty, state, A, Y)
    assert not record.valid and sum("diverged" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("other", "message"), [(A[::-1], "another A"), (A[:, :30], "keep its data")]
)
def test_a_state_keeps_its_data(other, message):
    descent = gi.Descent(gi.losses.squared(), steps=20, step_size=0.1)
    with pytest.raises(ValueError, match=message):
        gi.step(descent, gi.start(descent, A, Y), other, Y)
