"""Heads: what is trained, at which rate, and the modules of Flax and Equinox."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

import gdinfer as gi
from tests.support import data

A, Y, _ = data(m=240, n=20)
M, N = A.shape
INIT = np.random.default_rng(1).normal(size=(N, 2))
KEY = jax.random.key(0)
STEPS = 3
ENGINES = [pytest.param(3, id="folds"), pytest.param(None, id="recursion", marks=pytest.mark.slow)]


class Readout(eqx.Module):
    dropout: eqx.nn.Dropout
    layers: eqx.nn.MLP
    width: int
    gain: float
    order: jax.Array

    def __call__(self, hidden):
        kept = self.dropout(jnp.tanh(hidden)[self.order])
        return self.gain * self.layers(kept[: self.width]) / self.width


class Normalised(nnx.Module):
    def __init__(self, rngs):
        self.dropout = nnx.Dropout(0.3, rngs=rngs)
        self.norm = nnx.BatchNorm(2, use_bias=False, rngs=rngs)
        self.linear = nnx.Linear(2, 1, rngs=rngs)
        self.shift = jnp.ones(2)

    def __call__(self, hidden):
        return self.linear(self.dropout(self.norm(jnp.tanh(hidden) + self.shift)))


class Dense(linen.Module):
    @linen.compact
    def __call__(self, hidden):
        hidden = linen.BatchNorm(use_running_average=True, use_bias=False)(jnp.tanh(hidden))
        return linen.Dense(1)(linen.Dropout(0.3, deterministic=True)(hidden))


class Case(NamedTuple):
    """A head and its use, and its library's own division into parameters and the rest."""

    head: object
    apply: object
    parameters: object
    combine: object


def call(head, hidden):
    return head(hidden)


def equinox_case():
    layers = eqx.nn.MLP(2, 1, 2, 1, activation=jnp.tanh, key=KEY)
    module = Readout(eqx.nn.Dropout(0.3), layers, 2, 1.5, jnp.array([1, 0]))
    module = eqx.nn.inference_mode(module)
    parameters, rest = eqx.partition(module, eqx.is_inexact_array)
    return Case(module, call, parameters, lambda parameters: eqx.combine(parameters, rest))


def nnx_case():
    module = Normalised(nnx.Rngs(0))
    module.eval()
    graph, parameters, rest = nnx.split(module, nnx.Param, ...)
    return Case(module, call, parameters, lambda found: nnx.merge(graph, found, rest, copy=True))


def nnx_state_case():
    case = nnx_case()
    graph, state = nnx.split(case.head)
    return Case(
        head=state,
        apply=lambda head, hidden: nnx.merge(graph, head)(hidden),
        parameters=case.parameters,
        combine=lambda parameters: nnx.state(case.combine(parameters)),
    )


def linen_case():
    variables = Dense().init(KEY, jnp.zeros(2))
    return Case(variables, Dense().apply, variables["params"], lambda p: variables | {"params": p})


CASES = [equinox_case, nnx_case, nnx_state_case, linen_case]


def descent_of(case, **options):
    def loss(hidden, target, head):
        return (case.apply(head, hidden) - target) ** 2 / 2  # of shape (1,)

    return gi.Descent(loss, outputs=2, head=case.head, steps=STEPS, **options)


def outputs_of(case, coefficients, head):
    return jax.vmap(lambda hidden: case.apply(head, hidden)[0])(A @ coefficients)


@pytest.mark.parametrize("make", CASES)
def test_the_trained_leaves_are_the_librarys_parameters(make):
    case = make()
    found = descent_of(case, step_size=0.1).head_values
    for ours, theirs in zip(found, jax.tree.leaves(case.parameters), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gdinfer.InferenceWarning")
@pytest.mark.parametrize(("make", "folds"), [*((make, 3) for make in CASES), (nnx_case, None)])
def test_a_module_trains_as_in_its_library_and_survives_a_file(make, folds, tmp_path):
    case = make()
    optimizer = optax.adamw(0.05, weight_decay=0.3)

    @jax.jit
    def library_step(parameters, moments):
        def total(parameters):
            return ((outputs_of(case, parameters[0], case.combine(parameters[1])) - Y) ** 2).sum()

        by_coefficients, by_head = jax.grad(lambda parameters: total(parameters) / 2)(parameters)
        gradient = (by_coefficients, jax.tree.map(lambda leaf: leaf / N, by_head))
        change, moments = optimizer.update(gradient, moments, parameters)
        return optax.apply_updates(parameters, change), moments

    parameters = (INIT, jax.tree.map(lambda leaf: leaf.astype(float), case.parameters))
    moments = optimizer.init(parameters)
    for _ in range(STEPS):
        parameters, moments = library_step(parameters, moments)
    expected = outputs_of(case, parameters[0], case.combine(parameters[1]))

    descent = descent_of(case, optimizer=optimizer)
    state, path = gi.advance(descent, gi.start(descent, A, Y, init=INIT, folds=folds), A, Y)
    gi.save(state, tmp_path / "state")
    for found in (state, gi.load(tmp_path / "state", head=case.head)):
        assert type(found.head) is type(case.head)
        np.testing.assert_allclose(outputs_of(case, found.iterate, found.head), expected, atol=1e-6)
    bare = gi.load(tmp_path / "state")
    arrays = [leaf for leaf in jax.tree.leaves(bare.head) if isinstance(leaf, np.ndarray)]
    for ours, theirs in zip(arrays, jax.tree.leaves(parameters[1]), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert type(gi.advance(descent, bare, A, Y)[0].head) is type(case.head)

    gi.save(path, tmp_path / "path")
    loaded = gi.load(tmp_path / "path", head=case.head)
    np.testing.assert_allclose(loaded.risk_of(descent.loss), path.risk)


def test_what_a_plain_pytree_trains():
    class Layer(NamedTuple):
        weight: np.ndarray
        scale: float
        width: int

    head = {"bias": 0, "key": KEY, "layer": Layer(np.array([1, -1]), 2.0, 3), "mask": np.eye(2) > 0}
    descent = gi.Descent(lambda p, y, head: p, head=head, steps=1, step_size=0.1)
    assert [leaf.tolist() for leaf in descent.head_values] == [0, [1, -1], 2]
    copy = jax.tree.map(lambda leaf: leaf, descent).head
    assert copy["layer"].width == 3 and copy["key"] == KEY and copy["mask"].dtype == bool


def gain_loss(prediction, target, head):
    return (head * jnp.tanh(prediction) - target) ** 2 / 2


ADAMW = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(0.05, weight_decay=0.1))


@pytest.mark.slow
@pytest.mark.parametrize("folds", ENGINES)
def test_the_rates_scale_an_optimisers_update(folds):
    @jax.jit
    def optax_step(parameters, moments, rates):
        def total(parameters):
            return gain_loss(A @ parameters[0] + parameters[1][0], Y, parameters[2]).sum()

        found = jax.grad(total)(parameters)
        gradient = (found[0], found[1] / N * (rates[1] > 0), found[2] / N * (rates[2] > 0))
        change, moments = ADAMW.update(gradient, moments, parameters)
        return optax.apply_updates(parameters, jax.tree.map(jnp.multiply, change, rates)), moments

    options = {"head": 1.0, "intercept": True, "intercept_init": 0.5, "optimizer": ADAMW}
    for intercept_rate, head_rate in [(0.0, 0.01), (3.0, 0.0)]:
        parameters = (INIT[:, 0], np.array([0.5]), np.array(1.0))
        moments = ADAMW.init(parameters)
        for _ in range(STEPS):
            parameters, moments = optax_step(parameters, moments, (1.0, intercept_rate, head_rate))
        descent = gi.Descent(
            gain_loss, steps=STEPS, intercept_rate=intercept_rate, head_rate=head_rate, **options
        )
        path = gi.infer(descent, A, Y, init=INIT[:, 0], folds=folds)
        for ours, theirs in zip(
            (path.iterates, path.intercepts, path.heads), parameters, strict=True
        ):
            np.testing.assert_allclose(ours[-1], np.squeeze(theirs), atol=1e-10)
    assert (path.heads == 1).all()


@pytest.mark.filterwarnings("error")
def test_dropout_that_would_never_change_its_mask_warns():
    case = nnx_case()
    case.head.dropout.deterministic = False
    descent = descent_of(case, step_size=0.1)
    with pytest.raises(gi.InferenceWarning, match="same mask"):
        gi.infer(descent, A, Y, init=INIT, folds=3)


@pytest.mark.slow
def test_dropout_with_a_key_for_each_row_and_step():
    def output(hidden, row, step, head):
        key = jax.random.fold_in(jax.random.fold_in(KEY, step), row)
        return head.linear(head.dropout(jnp.tanh(hidden), rngs=nnx.Rngs(key)))[0]

    def loss(hidden, target, step, head):
        return (output(hidden, target["row"], step, head) - target["y"]) ** 2 / 2

    head = Normalised(nnx.Rngs(0))
    descent = gi.Descent(loss, outputs=2, head=head, head_rate=0, steps=STEPS, step_size=0.1)
    y = {"y": Y, "row": np.arange(M)}
    path = gi.infer(descent, A, y, init=INIT, folds=3)
    slopes = jax.jit(jax.vmap(jax.grad(lambda *row: loss(*row, head)), (0, 0, None)))
    iterate = INIT
    for step in range(1, STEPS + 1):
        found = slopes(A @ iterate, y, step)
        assert 0.2 < (found == 0).mean() < 0.4
        iterate = iterate - 0.1 * A.T @ found
    np.testing.assert_allclose(path.iterates[-1], iterate, atol=1e-9)


@pytest.mark.slow
def test_a_module_made_under_a_transformation():
    def last_risk(seed):
        module = Normalised(nnx.Rngs(jax.random.key(seed)))
        module.eval()
        descent = descent_of(nnx_case()._replace(head=module), step_size=0.1)
        return gi.infer(descent, A, Y, init=INIT, folds=3).risk[-1]

    np.testing.assert_allclose(jax.vmap(last_risk)(np.arange(2))[1], last_risk(1))


@pytest.mark.slow
def test_a_loaded_state_goes_on_in_a_compiled_loop(tmp_path):
    descent = descent_of(equinox_case(), step_size=0.1)
    state = gi.start(descent, A, Y, init=INIT, folds=3)
    gi.save(state, tmp_path / "state")
    loaded = gi.load(tmp_path / "state")
    _, records = jax.lax.scan(lambda state, _: gi.step(descent, state, A, Y), loaded, length=STEPS)
    np.testing.assert_allclose(records.risk, gi.advance(descent, state, A, Y)[1].risk)


def test_a_state_saves_whatever_the_keys_of_its_head(tmp_path):
    part = enum.Enum("Part", "GAIN").GAIN
    descent = gi.Descent(lambda p, y, head: head[part] * p, head={part: 2.0}, steps=1, step_size=1)
    state = gi.start(descent, A, Y, folds=3)
    assert state.head == {part: 2.0}
    gi.save(state, tmp_path / "state")
    assert gi.load(tmp_path / "state").head == (2.0,)
    assert gi.load(tmp_path / "state", head=descent.head).head == {part: 2.0}
    with pytest.raises(ValueError, match="Pass the head of the Descent"):
        gi.load(tmp_path / "state", head=np.ones(2))
