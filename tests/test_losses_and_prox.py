import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import gdinfer as gi
from tests import oracles

BUILT = {
    "smoothed_quantile": gi.losses.smoothed_quantile(0.3, 0.5),
    "sigmoid_link": gi.losses.single_index(jax.nn.sigmoid),
}


@pytest.mark.parametrize("name", oracles.LOSSES)
def test_loss_and_derivatives(name):
    loss = BUILT.get(name) or getattr(gi.losses, name)()
    x, y = np.array([-30, -2.5, 0, 0, 0.4, 1, 7]), np.array([1, -1, 1, -1, 1, 1, -1.0])
    found = jax.jit(
        jax.vmap(lambda *a: (loss(*a), jax.grad(loss)(*a), jax.grad(jax.grad(loss))(*a)))
    )(x, y)
    np.testing.assert_allclose(found, oracles.LOSSES[name](x, y), atol=1e-12)


def _mcp(z):
    return np.where(np.abs(z) < 3 * 0.7, 0.7 * np.abs(z) - z**2 / 6, 3 * 0.7**2 / 2)


def _scad(z, a=3.7, s=0.7):
    z = np.abs(z)
    return np.select(
        [z <= s, z <= a * s],
        [s * z, (2 * a * s * z - z**2 - s**2) / (2 * (a - 1))],
        s**2 * (a + 1) / 2,
    )


PENALTIES = {
    "l1": (gi.prox.l1(0.7), lambda z: 0.7 * np.abs(z)),
    "l2": (gi.prox.l2(0.7), lambda z: 0.35 * z**2),
    "elastic_net": (gi.prox.elastic_net(2, 0.25), lambda z: 0.5 * np.abs(z) + 0.75 * z**2),
    "box": (gi.prox.box(-1, 2), lambda z: np.where((z < -1) | (z > 2), np.inf, 0)),
    "hard_threshold": (gi.prox.hard_threshold(0.7), lambda z: 0.7 * (z != 0)),
    "mcp": (gi.prox.mcp(0.7), _mcp),
    "scad": (gi.prox.scad(0.7), _scad),
    "smooth": (
        gi.prox.from_penalty(lambda z: jnp.cosh(z - 1), 0.5),
        lambda z: 0.5 * np.cosh(z - 1),
    ),
}
APPLY = jax.jit(lambda prox, x, step_size: prox(x, step_size))


@pytest.mark.parametrize("name", PENALTIES)
@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(x=st.floats(-6, 6), step_size=st.floats(0.01, 6))
def test_prox_minimises_its_objective(name, x, step_size):
    prox, penalty = PENALTIES[name]
    z = np.append(np.linspace(-7, 7, 4001), [0, x, APPLY(prox, x, step_size)])
    objective = (z - x) ** 2 / 2 + step_size * penalty(z)
    assert objective[-1] <= objective.min() + 1e-12


def test_multinomial_loss_and_misclassification():
    logits, labels = (
        np.array([[800.0, -3], [-900, -800], [0.3, 1.2], [0, 0]]),
        np.array([2, 0, 2, 1]),
    )
    expected = -special.log_softmax(np.pad(logits, ((0, 0), (1, 0))), 1)[np.arange(4), labels]
    np.testing.assert_allclose(jax.vmap(gi.losses.multinomial())(logits, labels), expected)
    np.testing.assert_allclose(jax.vmap(gi.losses.zero_one())(logits, labels), [1, 0, 0, 2 / 3])


@pytest.mark.parametrize("row", [[0.0, 0.0], [0.3, -0.2], [-3.0, 1.0]])
def test_group_prox_minimises_its_objective(row):
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 4, 401)] * 2), -1).reshape(-1, 2)
    z = np.vstack([grid, APPLY(gi.prox.group_l1(0.7), np.array(row), 0.9)])
    objective = ((z - row) ** 2).sum(1) / 2 + 0.9 * 0.7 * np.linalg.norm(z, axis=1)
    assert objective[-1] <= objective.min() + 1e-12


def test_prox_of_a_penalty_has_the_implicit_derivative():
    value, slope = jax.value_and_grad(gi.prox.from_penalty(lambda z: z**4 / 4))(2.0 + 0.5 * 8, 0.5)
    np.testing.assert_allclose([value, slope], [2, 1 / (1 + 0.5 * 12)], rtol=1e-10)


def test_l1_is_the_identity_at_a_zero_step():
    assert jax.grad(gi.prox.l1(1.0))(0.0, 0.0) == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gi.losses.huber(0), "delta must be positive"),
        (lambda: gi.losses.smoothed_quantile(1.0), "between 0 and 1"),
        (lambda: gi.losses.quantile(0.0), "q must be between 0 and 1"),
        (lambda: gi.prox.hard_threshold(-1), "at least 0"),
        (lambda: gi.prox.l1(-1), "at least 0"),
        (lambda: gi.prox.l1(np.nan), "finite"),
        (lambda: gi.prox.box(1, 0), "empty"),
        (lambda: gi.prox.scad(1, 2), "above 2"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("loss", "values", "slopes"),
    [
        (gi.losses.hinge(), [3, 0, 0, 1.5, 0], [-1, 0, 0, 1, 0]),
        (gi.losses.absolute(), [3, 0, 2, 1.5, 1], [-1, 0, 1, 1, -1]),
        (gi.losses.quantile(0.2), [0.6, 0, 1.6, 1.2, 0.2], [-0.2, 0, 0.8, 0.8, -0.2]),
    ],
    ids=["hinge", "absolute", "quantile"],
)
def test_losses_with_a_corner(loss, values, slopes):
    predictions = np.array([-2, 1, 3, 0.5, -2])
    targets = np.array([1.0, 1, 1, -1, -1])
    found = jax.jit(jax.vmap(jax.value_and_grad(loss)))(predictions, targets)
    np.testing.assert_allclose(found, [values, slopes], atol=1e-12)
    assert np.isnan(loss(np.nan, 1.0))


def test_quantile_loss_is_least_at_the_sample_quantile():
    sample = np.arange(11.0)
    losses = gi.losses.quantile(0.75)(sample[:, None], sample[None])
    assert sample[losses.sum(1).argmin()] == np.quantile(sample, 0.75, method="inverted_cdf")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "prox", "flag"),
    [
        (gi.losses.hinge(), None, gi.Flag.LOSS_JUMPS),
        (gi.losses.quantile(0.3), None, gi.Flag.LOSS_JUMPS),
        (gi.losses.squared(), gi.prox.hard_threshold(0.1), gi.Flag.UPDATE_JUMPS),
    ],
    ids=["hinge", "quantile", "hard_threshold"],
)
def test_the_recursion_flags_built_ins_that_jump(loss, prox, flag):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(120, 60)) / np.sqrt(60)
    y = np.sign(A @ rng.normal(size=60))
    descent = gi.Descent(loss, steps=8, step_size=0.3, prox=prox)
    assert jax.jit(gi.infer)(descent, A, y).flags[-1] & flag


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_logistic_loss_is_exact_to_rounding(dtype):
    margins = np.r_[np.linspace(-40, 40, 2001), -1e-9, 80].astype(dtype)
    found = jax.vmap(gi.losses.logistic(), (0, None))(margins, dtype(1))
    expected = np.logaddexp(0, -margins.astype(np.longdouble))
    np.testing.assert_allclose(found, expected, rtol=8 * np.finfo(dtype).eps)
