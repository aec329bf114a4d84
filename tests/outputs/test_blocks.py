"""Runs with several outputs, against the literal block recursion and against runs with one."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gdinfer as gi
from tests.outputs import blocks

A, Y, SIGNAL = blocks.classes()
RNG = np.random.default_rng(1)
INIT, ETAS, HEAD = 0.5 * RNG.normal(size=(30, 2)), RNG.uniform(0.2, 0.5, 10), np.array([0.8, -0.6])
RESPONSE = np.tanh(A @ SIGNAL) @ HEAD + 0.1 * RNG.normal(size=60)
FIELDS = (
    "iterates",
    "intercepts",
    "loo_predictions",
    "risk",
    "debiased",
    "covariance",
    "tau",
    "rho",
)

# These data are too few for the checks to pass, and the algebra holds regardless.
pytestmark = pytest.mark.filterwarnings("ignore::gdinfer.InferenceWarning")


def assert_close(found, expected, tolerance=1e-8, fields=FIELDS):
    for name in fields:
        ours, theirs = getattr(found, name), getattr(expected, name)
        np.testing.assert_allclose(
            ours, theirs.reshape(ours.shape), rtol=tolerance, atol=tolerance, err_msg=name
        )


@pytest.fixture(scope="module")
def sparse():
    options = {"step_size": ETAS, "prox": gi.prox.group_l1(0.4), "momentum": 0.6, "intercept": True}
    descent = gi.Descent(gi.losses.multinomial(), outputs=2, steps=10, **options)
    return descent, blocks.literal(
        A, Y, INIT, ETAS, blocks.multinomial, blocks.group_l1(0.4), 0.6, intercept=True
    )


def test_group_prox_momentum_and_intercept(sparse):
    assert 0 < np.mean(sparse[1].iterates[-1] == 0) < 1
    assert_close(gi.infer(sparse[0], A, Y, init=INIT), sparse[1])


@pytest.mark.slow
def test_a_run_in_pieces(sparse):
    descent, expected = sparse
    state, record = gi.step(descent, gi.start(descent, A, Y, init=INIT, memory=12), A, Y)
    np.testing.assert_allclose(record.covariance, expected.covariance[0], atol=1e-8)
    path = gi.advance(dataclasses.replace(descent, steps=9, step_size=ETAS[1:]), state, A, Y)[1]
    assert_close(
        path, blocks.Literal(*(x[1:] for x in expected[:-2]), *(x[1:, 1:] for x in expected[-2:]))
    )


@pytest.mark.slow
def test_entrywise_prox_and_minibatches():
    weights = np.random.default_rng(2).random((10, 60)) < 0.7
    descent = gi.Descent(
        gi.losses.multinomial(), outputs=2, steps=10, step_size=ETAS, prox=gi.prox.l1(0.3)
    )
    expected = blocks.literal(A, Y, INIT, ETAS, blocks.multinomial, blocks.l1(0.3), weights=weights)
    assert_close(gi.infer(descent, A, Y, init=INIT, weights=weights), expected)


@pytest.mark.slow
def test_one_output_with_momentum_and_two_classes_as_logistic():
    labels, options = (
        np.minimum(Y, 1),
        {"steps": 10, "step_size": ETAS, "prox": gi.prox.l1(0.3), "momentum": 0.6},
    )
    expected = blocks.literal(A, labels, INIT[:, :1], ETAS, blocks.multinomial, blocks.l1(0.3), 0.6)
    scalar = gi.infer(
        gi.Descent(gi.losses.logistic(), **options), A, 2 * labels - 1, init=INIT[:, 0]
    )
    single = gi.infer(
        gi.Descent(gi.losses.multinomial(), outputs=1, **options), A, labels, init=INIT[:, 0]
    )
    assert_close(scalar, expected)
    assert_close(single, expected)
    assert (scalar.tau.shape, single.tau.shape) == ((10, 10), (10, 10, 1, 1))
    np.testing.assert_array_equal(scalar.flags, single.flags)
    np.testing.assert_allclose(
        single.risk_of(gi.losses.zero_one()), scalar.risk_of(gi.losses.zero_one())
    )
    np.testing.assert_allclose(single.feature_pvalues(), scalar.feature_pvalues())
    for given in ({"bias": 0.7}, {"signal_strength": 1.5}):
        np.testing.assert_allclose(
            single.intervals(**given).lower[..., 0], scalar.intervals(**given).lower
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layer:
    """As a module of Equinox or Flax: callable, with arrays and a function among its leaves."""

    weight: Any
    activation: Any

    def __call__(self, hidden):
        return self.activation(hidden) @ self.weight


def layer_loss(hidden, target, head):
    return (head(hidden) - target) ** 2 / 2


@pytest.mark.slow
def test_a_head_with_a_function_among_its_leaves():
    descent = gi.Descent(
        layer_loss, outputs=2, head=Layer(HEAD, jnp.tanh), steps=10, step_size=ETAS, momentum=0.3
    )
    path = gi.infer(descent, A, RESPONSE, init=INIT)
    expected = blocks.literal(A, RESPONSE, INIT, ETAS, blocks.network, beta=0.3, head=HEAD)
    assert_close(path, expected)
    np.testing.assert_allclose(path.heads.weight, expected.heads, atol=1e-10)
    errors = np.einsum("tik,tk->ti", np.tanh(expected.loo_predictions), expected.heads) - RESPONSE
    np.testing.assert_allclose(
        path.risk_of(lambda p, y, head: jnp.abs(head(p) - y)), np.abs(errors).mean(1)
    )

    found = gi.cross_validate(descent, A, RESPONSE, folds=3, init=INIT)
    for fold in range(3):
        out = np.arange(60) % 3 == fold
        refit = blocks.literal(
            A[~out], RESPONSE[~out], INIT, ETAS, blocks.network, beta=0.3, head=HEAD
        )
        errors[:, out] = (
            np.einsum("tik,tk->ti", np.tanh(A[out] @ refit.iterates), refit.heads) - RESPONSE[out]
        )
    np.testing.assert_allclose(found.risk, (errors**2).mean(1) / 2)
    np.testing.assert_allclose(
        found.risk_of(lambda p, y, head: jnp.abs(head(p) - y)), np.abs(errors).mean(1)
    )


def test_validation_on_a_mesh_with_explicit_axes():
    descent = gi.Descent(
        layer_loss, outputs=2, head=Layer(HEAD, jnp.tanh), steps=10, step_size=ETAS, momentum=0.3
    )
    expected = gi.cross_validate(descent, A, RESPONSE, folds=3, init=INIT)
    with jax.set_mesh(jax.make_mesh((1,), ("rows",))):
        rows = jax.device_put((A, RESPONSE), jax.P("rows"))
        found = gi.cross_validate(descent, *rows, folds=3, init=INIT)
        np.testing.assert_allclose([found.risk, found.risk_of(layer_loss)], [expected.risk] * 2)
        assert found.best_step() == expected.best_step()


@pytest.mark.slow
def test_adam_moves_a_head_and_intercepts_as_optax_does():
    def loss(hidden, target, head):
        return (jnp.tanh(hidden) @ head["w"] + head["b"] - target) ** 2 / 2

    head, adam = {"w": HEAD, "b": 0.0}, optax.adamw(0.05, weight_decay=0.1)
    descent = gi.Descent(loss, outputs=2, head=head, intercept=True, steps=5, optimizer=adam)
    path = gi.infer(descent, A, RESPONSE, init=INIT)

    @jax.jit
    def step(parameters, memory):
        slopes = jax.grad(lambda p: loss(A @ p[0] + p[1][None], RESPONSE, p[2]).sum())(parameters)
        change, memory = adam.update(
            (slopes[0], *jax.tree.map(lambda g: g / 30, slopes[1:])), memory, parameters
        )
        return optax.apply_updates(parameters, change), memory

    parameters = (INIT, np.zeros(2), head)
    memory = adam.init(parameters)
    for _ in range(5):
        parameters, memory = step(parameters, memory)
    found = jax.tree.leaves((path.iterates, path.intercepts, path.heads))
    for ours, theirs in zip(found, jax.tree.leaves(parameters), strict=True):
        np.testing.assert_allclose(ours[-1], theirs, atol=1e-10)


@pytest.mark.slow
def test_slots_against_exact():
    A, y, _ = blocks.classes(m=200, n=100)
    descent = gi.Descent(
        gi.losses.multinomial(), outputs=2, steps=90, step_size=0.3, prox=gi.prox.group_l1(0.1)
    )
    exact, slotted = (gi.infer(descent, A, y, memory=memory) for memory in ("exact", None))
    np.testing.assert_allclose(slotted.risk, exact.risk, rtol=0.003)
    assert (
        np.sqrt(np.mean((slotted.debiased - exact.debiased) ** 2, 1)) < 0.03 * exact.sigma
    ).all()
