import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, LogisticRegression, Ridge

import gdinfer as gi
from tests.support import assert_same, compilations, data, margin

SQUARED = gi.Descent(gi.losses.squared(), steps=8, step_size=0.2)
A, Y, SIGNAL = data()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("momentum", [0.0, 0.6, "nesterov"])
@pytest.mark.parametrize(
    ("kind", "loss", "prox", "reference"),
    [
        (
            "linear",
            gi.losses.squared(),
            gi.prox.l1(1.5),
            Lasso(1.5 / 90, tol=1e-12, max_iter=10**5),
        ),
        ("linear", gi.losses.squared(), gi.prox.l2(1.5), Ridge(1.5)),
        (
            "logistic",
            gi.losses.logistic(),
            gi.prox.l2(0.5),
            LogisticRegression(C=2, tol=1e-12, solver="newton-cg"),
        ),
    ],
)
def test_converges_to_scikit_learn(kind, loss, prox, reference, momentum):
    A, y, _ = data(kind, 90, 12)
    y = y + 2 * (kind == "linear")
    descent = gi.Descent(
        loss,
        steps=300,
        step_size=0.05 if kind == "linear" else 0.2,
        prox=prox,
        momentum=momentum,
        intercept=True,
    )
    path, fitted = gi.infer(descent, A, y), reference.fit(A, y)
    np.testing.assert_allclose(path.iterates[-1], fitted.coef_.ravel(), atol=1e-7)
    np.testing.assert_allclose(path.intercepts[-1], fitted.intercept_, atol=1e-7)


@pytest.mark.slow
def test_a_mask_spares_the_intercept_from_weight_decay():
    optimizer = optax.chain(optax.add_decayed_weights(1.5, mask=(True, False)), optax.sgd(0.1))
    path = gi.infer(
        gi.Descent(gi.losses.squared(), steps=300, optimizer=optimizer, intercept=True), A, Y + 3
    )
    np.testing.assert_allclose(path.intercepts[-1], Ridge(1.5).fit(A, Y + 3).intercept_, atol=1e-6)


@pytest.mark.slow
def test_integer_responses_can_index():
    cuts, grades = jnp.array([-30.0, -1, 1, 30]), np.digitize(Y, [-1, 1])

    def between(prediction, bounds):
        return -jnp.log(
            jax.nn.sigmoid(bounds[1] - prediction) - jax.nn.sigmoid(bounds[0] - prediction)
        )

    indexed = gi.infer(
        gi.Descent(lambda p, k: between(p, (cuts[k], cuts[k + 1])), steps=3, step_size=0.3),
        A,
        grades,
    )
    looked_up = gi.infer(
        gi.Descent(between, steps=3, step_size=0.3), A, (cuts[grades], cuts[grades + 1])
    )
    np.testing.assert_allclose(indexed.risk, looked_up.risk)


@pytest.mark.slow
def test_minibatches_ignore_data_drawn_from_the_same_key():
    key, descent = (
        jax.random.key(0),
        gi.Descent(gi.losses.squared(), steps=3, step_size=0, batch_fraction=0.5),
    )
    with jax.enable_x64(False):
        _, noise = gi.models.linear().sample(key, np.zeros(1), 2000)
        path = gi.infer(descent, np.ones((2000, 1)), noise, key=key, design=gi.Correlated())
    assert np.abs(path.gradients).max() < margin(3) * 1000**0.5


@pytest.mark.slow
def test_jit_and_vmap():
    def run(step_size, strength, A, y):
        return gi.infer(
            gi.Descent(gi.losses.huber(), steps=8, step_size=step_size, prox=gi.prox.l1(strength)),
            A,
            y,
        )

    cases = [(0.1, 0.0, A, Y), (0.2, 0.3, *data(seed=1)[:2])]
    batch = jax.jit(jax.vmap(run))(*map(np.stack, zip(*cases, strict=True)))
    for i, case in enumerate(cases):
        single = run(*case)
        assert_same(jax.tree.map(lambda x, i=i: x[i], batch), single, 1e-10)
        assert batch.best_step()[i] == single.best_step()
        np.testing.assert_allclose(batch.intervals(bias=1).upper[i], single.intervals(bias=1).upper)
        np.testing.assert_allclose(
            batch.risk_of(gi.losses.squared())[i], single.risk_of(gi.losses.squared())
        )


def test_new_values_compile_nothing():
    def run(value, seed):
        descent = gi.Descent(
            gi.losses.pseudo_huber(value),
            steps=4,
            step_size=value / 9,
            prox=gi.prox.l1(value),
            momentum=value / 9,
            batch_fraction=value / 3,
        )
        return gi.infer(descent, *data(seed=seed)[:2], key=jax.random.key(seed)).intervals(
            value / 3, bias=value
        )

    with compilations() as first:
        run(2, 0)
    with compilations() as second:
        run(np.float32(2.5), 1)
    assert first and not second


@pytest.mark.slow
def test_a_users_loss_is_traced_once_for_new_parameters():
    loss = jax.tree_util.Partial(
        lambda scale, prediction, target: scale * (prediction - target) ** 2, 0.5
    )
    run = jax.jit(chex.assert_max_traces(gi.infer, n=1))
    for scale in (0.5, 0.25):
        path = run(
            gi.Descent(
                jax.tree.map(lambda _, scale=scale: scale, loss), steps=8, step_size=0.1 / scale
            ),
            A,
            Y,
        )
        np.testing.assert_allclose(path.risk, 2 * scale * gi.infer(SQUARED, A, Y).risk)


@pytest.mark.slow
def test_forgiving_input():
    y = np.round(Y)
    expected = gi.infer(SQUARED, A, y)
    for X, target in [
        (A.tolist(), y.astype(int).tolist()),
        (pd.DataFrame(A), y[:, None].astype(np.float32)),
        (A, tuple(y)),
    ]:
        found = gi.infer(SQUARED, X, target, init=[0] * 40)
        assert_same(dataclasses.replace(found, targets=1.0 * found.targets), expected, 1e-12)
    signs = np.sign(A[:, :1]).astype(int)
    slow = gi.Descent(gi.losses.squared(), steps=2, step_size=0.01)
    assert_same(gi.infer(slow, signs, y), gi.infer(slow, 1.0 * signs, y))


def _spoilt(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": _spoilt(A, (3, 7), np.nan)}, r"A\[3, 7\] is NaN"),
        ({"y": _spoilt(Y, 5, np.inf)}, r"y\[5\] is infinite"),
        ({"init": _spoilt(SIGNAL, 2, np.nan)}, r"init\[2\] is NaN"),
        ({"weights": _spoilt(np.ones(60), 2, np.nan)}, r"weights\[2\] is NaN"),
        ({"weights": -np.ones(60)}, "negative"),
        ({"weights": np.ones((7, 60))}, r"\(8, 60\)"),
        ({"y": Y[:-1]}, "one value per row of A"),
        ({"y": np.c_[Y, Y]}, "must return a scalar"),
        ({"y": ["a"] * 60}, "real numbers"),
        ({"init": np.zeros(3)}, "one value per column"),
        ({"A": A[:0], "y": Y[:0]}, "empty"),
        ({"A": A[0]}, "matrix"),
        ({"key": 0}, "jax.random.key"),
        ({"design": "correlated"}, "Correlated"),
        ({"descent": gi.losses.squared()}, "Expected a Descent"),
        (
            {"descent": gi.Descent(lambda p, y: p if p > y else y, steps=2, step_size=1)},
            "jnp.where",
        ),
        (
            {"descent": gi.Descent(gi.losses.squared(), steps=2, step_size=1, batch_fraction=0.5)},
            "needs a random key",
        ),
        (
            {
                "descent": gi.Descent(
                    gi.losses.squared(), steps=2, step_size=1, prox=gi.prox.l1([1, 2])
                )
            },
            "2 values for 40",
        ),
        (
            {"descent": gi.Descent(gi.losses.logistic(), steps=2, step_size=1), "y": Y > 0},
            r"2 \* y - 1",
        ),
        ({"descent": gi.Descent(gi.losses.poisson(), steps=2, step_size=0.01)}, "counts"),
        (
            {"descent": gi.Descent(gi.losses.squared(), steps=10**7, step_size=0.1)},
            r"needs about [\d,.]+ GiB",
        ),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        gi.infer(**{"descent": SQUARED, "A": A, "y": Y} | arguments)


def test_summary():
    path = gi.infer(SQUARED, A, Y)
    lines = repr(path).splitlines()
    assert lines[0] == "Path: 8 steps, 60 samples, 40 features, Onsager recursion"
    assert [int(line.split()[0]) for line in lines if "least risk" in line] == [
        np.argmin(path.risk) + 1
    ]
