"""A run in pieces is one plain loop: schedules, arrays, hyperparameters and optimiser state."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gdinfer as gi
from gdinfer.descent.optimizer import initial_optimizer_state, with_own_settings
from tests.support import compilations, data

A, Y, _ = data()
T = 3
SQUARED = gi.losses.squared()
FOLDS = {"folds": 3}
RECURSION = {"memory": 18}
ENGINES = [
    pytest.param(FOLDS, id="folds"),
    pytest.param(RECURSION, id="recursion", marks=pytest.mark.slow),
]
MASKS = np.random.default_rng(0).random((T, len(A))).round()


def piece(steps=T, **options):
    return gi.Descent(SQUARED, steps=steps, **options)


def in_python(count):
    return 0.2 if count < 2 else 0.3 / count


def injected(rate, momentum):
    return optax.inject_hyperparams(optax.sgd)(learning_rate=rate, momentum=momentum)


class Setting(NamedTuple):
    """The options of a `Descent`, and the same settings for the plain loop."""

    rule: str
    options: dict
    rate: object
    beta: object = 0.0
    weights: np.ndarray | None = None


RATES = np.array([0.25, 0.1, 0.05])
BETAS = np.array([0.0, 0.6, 0.3])
DECAY = optax.exponential_decay(0.2, 1, 0.9)
PLAIN = [
    Setting("plain", {"step_size": 0.15}, 0.15),
    Setting("plain", {"step_size": RATES}, RATES),
    Setting("plain", {"step_size": RATES[::-1]}, RATES[::-1]),
    Setting("plain", {"step_size": in_python}, in_python),
    Setting("plain", {"step_size": DECAY}, lambda count: 0.2 * 0.9**count),
]
OTHERS = [
    Setting("plain", {"step_size": 0.1}, 0.1, weights=MASKS),
    Setting("momentum", {"step_size": 0.1, "momentum": "nesterov"}, 0.1, lambda t: t / (t + 3)),
    Setting("momentum", {"step_size": in_python, "momentum": BETAS}, in_python, BETAS),
    Setting("trace", {"optimizer": injected(0.1, 0.5)}, 0.1, 0.5),
    Setting("trace", {"optimizer": injected(0.02, 0.8)}, 0.02, 0.8),
]


def value_of(setting, count, entry):
    if callable(setting):
        return setting(count)
    return setting[entry] if np.ndim(setting) else setting


def plain_loop(steps, rows=slice(None)):
    """The iterates on some rows, for a list of each step's setting and its place in its piece."""
    iterate = np.zeros(A.shape[1])
    rule = None
    iterates = []
    for setting, entry in steps:
        if setting.rule != rule:
            rule = setting.rule
            count = 0
            point = iterate
            trace = 0
        rate = value_of(setting.rate, count, entry)
        beta = value_of(setting.beta, count, entry)
        weights = np.ones(len(A)) if setting.weights is None else setting.weights[entry]
        gradient = (weights * (A @ point - Y))[rows] @ A[rows]
        trace = gradient + beta * trace if rule == "trace" else gradient
        new = point - rate * trace
        point = new + beta * (new - iterate) if rule == "momentum" else new
        iterate = new
        count += 1
        iterates.append(iterate)
    return np.array(iterates)


def assert_cuts_equal_the_loop(pieces, engine):
    """A piece is a setting and its number of calls of `step`, where 0 stands for one `advance`."""
    state = gi.start(piece(step_size=0.1), A, Y, **engine)
    steps = []
    iterates = []
    held_out = []
    entry = 0
    for setting, calls in pieces:
        descent = piece(**setting.options)
        if not calls or not steps or steps[-1][0] is not setting:
            entry = 0
        for _ in range(calls or T):
            steps.append((setting, entry % T))
            entry += 1
        if not calls:
            state, path = gi.advance(descent, state, A, Y, weights=setting.weights)
            iterates.extend(path.iterates)
            held_out.extend(path.loo_predictions)
        for _ in range(calls):
            state, record = gi.step(descent, state, A, Y, weights=setting.weights)
            iterates.append(record.iterate)
            held_out.append(record.loo_predictions)

    np.testing.assert_allclose(iterates, plain_loop(steps), atol=1e-6)
    if engine is FOLDS:
        out = np.arange(len(A)) % 3 == 1
        expected = plain_loop(steps, ~out) @ A[out].T
        np.testing.assert_allclose(np.array(held_out)[:, out], expected, atol=1e-6)


def cuts(choices):
    one = st.tuples(st.sampled_from(choices), st.integers(0, T + 1))
    return st.lists(one, min_size=2, max_size=4)


@pytest.mark.filterwarnings("ignore:step has used")
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(pieces=cuts(PLAIN))
def test_any_cut_of_plain_steps_is_a_plain_loop(pieces):
    assert_cuts_equal_the_loop(pieces, FOLDS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:step has used")
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(pieces=cuts(PLAIN + OTHERS))
def test_any_cut_with_changes_of_rule_is_a_plain_loop(pieces):
    assert_cuts_equal_the_loop(pieces, FOLDS)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [PLAIN[1:4:2], OTHERS[1:3], OTHERS[3:]])
def test_the_recursion_does_not_depend_on_the_cut(pair):
    first, second = pair
    risks = []
    for stepped in itertools.product((False, True), repeat=2):
        state = gi.start(piece(**first.options), A, Y, **RECURSION)
        found = []
        for setting, by_step in zip(pair, stepped, strict=True):
            for _ in range(T if by_step else 1):
                take = gi.step if by_step else gi.advance
                state, result = take(piece(**setting.options), state, A, Y)
                found.extend(np.ravel(result.risk))
        risks.append(found)
        expected = plain_loop([(setting, t) for setting in (first, second) for t in range(T)])
        np.testing.assert_allclose(state.iterate, expected[-1], atol=1e-6)
    np.testing.assert_allclose(risks, 4 * risks[:1], rtol=1e-9)


def test_a_new_injected_rate_is_used():
    assert_cuts_equal_the_loop([(OTHERS[3], 0), (OTHERS[4], 0)], FOLDS)


def test_only_settings_are_taken_from_a_new_optimiser():
    def anchored(rate):
        def update(gradient, state, parameters):
            return -state["rate"] * (gradient + parameters - state["start"]), state

        return optax.GradientTransformation(lambda x: {"rate": rate, "start": x}, update)

    def accumulating(rate):
        return optax.MultiSteps(injected(rate, 0.5), 2).gradient_transformation()

    x = jnp.ones(2)
    for make in (anchored, accumulating):
        old = tuple(leaf + 1 for leaf in initial_optimizer_state(make(0.1), x))
        new = with_own_settings(make(0.3), old, 5 * x)
        changed = [float(b) for a, b in zip(old, new, strict=True) if (a != b).any()]
        assert changed == pytest.approx([0.3] if make is anchored else [0.3, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("schedule", [in_python, DECAY], ids=["python", "optax"])
def test_a_schedule_counts_on_in_a_compiled_loop(schedule):
    descent = piece(step_size=schedule)
    state = gi.start(descent, A, Y, **FOLDS)
    state, records = jax.lax.scan(lambda state, _: gi.step(descent, state, A, Y), state, length=5)
    _, path = jax.jit(gi.advance)(descent, state, A, Y)
    expected = [schedule(count) for count in range(8)]
    np.testing.assert_allclose([*records.step_size, *path.step_sizes], expected, rtol=1e-6)


def warmed_up(**options):
    descent = piece(**options)
    return gi.advance(descent, gi.start(descent, A, Y, **FOLDS), A, Y)[0]


def test_a_copy_of_a_descent_keeps_its_schedule():
    descent = piece(step_size=in_python, momentum="nesterov")
    longer = dataclasses.replace(descent, steps=5)
    np.testing.assert_allclose(longer.step_size, [in_python(count) for count in range(5)])
    np.testing.assert_allclose(longer.momentum, np.arange(5) / np.arange(3, 8))
    copy = dataclasses.replace(piece(step_size=in_python), loss=gi.losses.squared())
    path = gi.advance(copy, warmed_up(step_size=in_python), A, Y)[1]
    np.testing.assert_allclose(path.step_sizes, [0.1, 0.075, 0.06])


def test_a_new_schedule_compiles_no_run():
    state = gi.advance(piece(step_size=RATES), warmed_up(step_size=0.1), A, Y)[0]
    with compilations() as seen:
        gi.advance(piece(step_size=lambda count: 0.1 / float(count + 1)), state, A, Y)
    assert not seen


@pytest.mark.parametrize("take", [gi.step, gi.advance])
def test_a_spent_schedule_warns(take):
    state = warmed_up(step_size=0.01)
    cosine = optax.cosine_decay_schedule(0.2, T)
    with pytest.warns(gi.InferenceWarning, match=r"change nothing.*schedule\(t - 3\)"):
        take(piece(step_size=cosine), state, A, Y)
    with pytest.warns(gi.InferenceWarning, match="runs past its end"):
        take(piece(step_size=optax.cosine_decay_schedule(0.2, T, alpha=0.1)), state, A, Y)
    state = take(piece(step_size=lambda t: cosine(t - 3)), state, A, Y)[0]
    assert state.steps > T


def test_a_warm_up_that_has_ended_does_not_warn():
    warm_up = optax.linear_schedule(0, 0.2, 2)
    path = gi.advance(piece(step_size=warm_up), warmed_up(step_size=warm_up), A, Y)[1]
    np.testing.assert_allclose(path.step_sizes, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("make", [optax.adam, optax.inject_hyperparams(optax.adam)])
def test_a_spent_schedule_in_an_optimiser_warns(make):
    warm_up = make(optax.linear_schedule(0, 0.05, 2))
    state = gi.advance(piece(optimizer=warm_up), warmed_up(optimizer=warm_up), A, Y)[0]
    for floor, message in [(0, "change nothing"), (0.1, "runs past its end")]:
        optimizer = make(optax.cosine_decay_schedule(0.2, T, floor))
        with pytest.warns(gi.InferenceWarning, match=message):
            gi.advance(piece(optimizer=optimizer), state, A, Y)


def test_a_schedule_with_no_further_values_is_refused():
    listed = piece(step_size=lambda count: [0.1, 0.2, 0.3][count])
    with pytest.raises(ValueError, match="no value for the count 3"):
        gi.advance(listed, warmed_up(step_size=0.1), A, Y)


def test_advance_warns_of_an_array_that_step_has_begun():
    descent = piece(step_size=RATES)
    state, _ = gi.step(descent, warmed_up(step_size=0.1), A, Y)
    with pytest.warns(gi.InferenceWarning, match="used 1 of the 3 entries"):
        np.testing.assert_allclose(gi.advance(descent, state, A, Y)[1].step_sizes, RATES)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_state_belongs_to_its_responses(engine, tmp_path):
    descent = piece(step_size=0.1)
    # Before its first step a state has learnt nothing of y.
    state, _ = gi.advance(descent, gi.start(descent, A, -Y, **engine), A, Y)
    gi.save(state, tmp_path / "state")
    state = gi.load(tmp_path / "state")
    assert gi.advance(descent, state, A, Y.astype(np.float32))[1].valid.all()
    one_changed = Y + 0.01 * (np.arange(len(Y)) == 7)
    for other in ((Y + A @ state.iterate) / 2, one_changed, Y[::-1], 2 * Y):
        for take in (gi.step, gi.advance):
            with pytest.warns(gi.InferenceWarning, match="another y"):
                after, result = take(descent, state, A, other)
            assert not result.valid.any() and after.flags & gi.Flag.OTHER_RESPONSES


@pytest.mark.slow
def test_a_spectral_start_belongs_to_its_responses():
    state = gi.spectral_start(A, Y, jnp.square, steps=2, key=jax.random.key(0), **FOLDS)
    valid = jax.vmap(lambda y: gi.step(piece(step_size=0.1), state, A, y)[1].valid)
    assert valid(np.stack([Y, A @ state.iterate])).tolist() == [True, False]
