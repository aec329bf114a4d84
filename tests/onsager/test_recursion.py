"""The matrices against the paper's algorithm, and against finite differences where it has none."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gdinfer as gi
from gdinfer.onsager.linearisation import uniform_curvature, uniform_update
from tests import oracles
from tests.support import data

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*mean curvature"
)  # samples this small leave it unclear
T = 19  # more than one tile, and no multiple of it
INIT = np.random.default_rng(1).normal(size=40) / 2
STRENGTHS = np.linspace(0, 0.5, 40)
LOSSES = {
    "smoothed_quantile": gi.losses.smoothed_quantile(0.3, 0.5),
    "sigmoid_link": gi.losses.single_index(jax.nn.sigmoid),
}
PROXES = {
    "none": (None, oracles.identity),
    "l1": (gi.prox.l1(0.2), oracles.elastic_net(0.2, 0)),
    "l2": (gi.prox.l2(0.3), oracles.elastic_net(0, 0.3)),
    "l2 by coordinate": (gi.prox.l2(STRENGTHS), oracles.elastic_net(0, STRENGTHS)),
    "net by coordinate": (
        gi.prox.elastic_net(STRENGTHS),
        oracles.elastic_net(STRENGTHS / 2, STRENGTHS / 2),
    ),
    "box": (
        gi.prox.box(-0.5, 1),
        lambda x, eta, t: (np.clip(x, -0.5, 1), 1.0 * (np.abs(x - 0.25) < 0.75)),
    ),
    "penalty": (gi.prox.from_penalty(lambda z: z**2), oracles.elastic_net(0, 2)),
    "closure": (lambda x, step: x / (1 + step * STRENGTHS), oracles.elastic_net(0, STRENGTHS)),
}


def assert_literal(path, literal, tolerance=1e-9):
    for name, expected in literal._asdict().items():
        np.testing.assert_allclose(
            getattr(path, name), expected, rtol=tolerance, atol=tolerance, err_msg=name
        )


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize(
    ("name", "penalty", "batches"),
    [
        ("squared", "none", None),
        ("squared", "l1", (T, 60)),
        ("squared", "closure", (60,)),
        ("pseudo_huber", "l1", None),
        ("huber", "l2", (T, 60)),
        ("log_cosh", "box", None),
        ("logistic", "net by coordinate", (T, 60)),
        ("poisson", "l2 by coordinate", None),
        ("cauchy", "penalty", None),
        ("tukey", "none", None),
        ("smoothed_quantile", "l1", None),
        ("sigmoid_link", "l2", None),
    ],
)
def test_equals_algorithm_one(name, penalty, batches):
    A, y, _ = data(name)
    weights = None if batches is None else 1.0 * (np.random.default_rng(2).random(batches) < 0.6)
    etas, (prox, reference) = np.linspace(0.15, 0.05, T), PROXES[penalty]
    descent = gi.Descent(
        LOSSES.get(name) or getattr(gi.losses, name)(), steps=T, step_size=etas, prox=prox
    )
    path = gi.infer(descent, A, y, init=INIT, weights=weights)
    assert_literal(
        path, oracles.algorithm_one(A, y, INIT, etas, oracles.LOSSES[name], reference, weights)
    )


@pytest.mark.slow
def test_several_tiles_in_both_precisions():
    A, y, _ = data("logistic")
    descent = gi.Descent(gi.losses.logistic(), steps=70, step_size=0.3, prox=gi.prox.l1(0.2))
    literal = oracles.algorithm_one(
        A, y, INIT, [0.3] * 70, oracles.LOSSES["logistic"], PROXES["l1"][1]
    )
    assert_literal(gi.infer(descent, A, y, init=INIT, memory="exact"), literal)
    single = gi.infer(descent, A.astype(np.float32), y, init=INIT, memory="exact")
    assert {leaf.dtype.name for leaf in jax.tree.leaves(single)} == {"float32", "int32"}
    assert_literal(single, literal, 1e-3)


@pytest.mark.slow
def test_loss_and_prox_that_change_with_step_and_row():
    A, y, _ = data()
    trust = np.linspace(0.5, 1.5, 60)

    def loss(prediction, target, step):
        return target["trust"] * (prediction - target["y"]) ** 2 / (2 + step / 5)

    def prox(x, step_size, *, step):
        return x / (1 + step_size / step)

    def reference(x, y, step):
        return [trust * 2 / (2 + step / 5) * part for part in oracles.LOSSES["squared"](x, y)]

    path = gi.infer(
        gi.Descent(loss, steps=T, step_size=0.1, prox=prox), A, {"y": y, "trust": trust}, init=INIT
    )
    literal = oracles.algorithm_one(
        A,
        y,
        INIT,
        [0.1] * T,
        reference,
        lambda x, eta, t: oracles.elastic_net(0, 1 / t)(x, eta, t),
        timed=True,
    )
    assert_literal(path, literal)


@pytest.mark.slow
def test_parameter_per_row():
    A, y, _ = data()
    delta = np.linspace(0.5, 2, 60)

    def reference(x, y):
        value, first, second = oracles.LOSSES["pseudo_huber"](x / delta, y / delta)
        return value * delta**2, first * delta, second

    path = gi.infer(
        gi.Descent(gi.losses.pseudo_huber(delta), steps=5, step_size=0.2), A, y, init=INIT
    )
    assert_literal(path, oracles.algorithm_one(A, y, INIT, [0.2] * 5, reference))


def test_zero_step_size_is_the_limit():
    A, y, _ = data()
    etas = np.array([0, 0.1, 0, 0.2, 0.2])
    path = gi.infer(gi.Descent(gi.losses.pseudo_huber(), steps=5, step_size=etas), A, y, init=INIT)
    assert_literal(
        path, oracles.algorithm_one(A, y, INIT, etas + 1e-9, oracles.LOSSES["pseudo_huber"]), 1e-7
    )


def test_an_empty_batch_spoils_only_its_own_intervals():
    A, y, _ = data()
    weights = np.ones((5, 60))
    weights[2] = 0
    descent = gi.Descent(gi.losses.squared(), steps=5, step_size=0.2)
    path = gi.infer(descent, A, y, init=INIT, weights=weights)
    with pytest.warns(gi.InferenceWarning, match="step 3: The minibatch has too few rows"):
        assert path.intervals(bias=1.0).valid.tolist() == [True, True, False, True, True]
    literal = oracles.algorithm_one(A, y, INIT, [0.2] * 4, oracles.LOSSES["squared"])
    np.testing.assert_allclose(np.delete(path.debiased, 2, 0), literal.debiased, atol=1e-9)


def _accelerated(l1, l2):
    def update(mu, move, t):
        new = oracles.elastic_net(l1, l2)(mu[1] + move, 0.1, t)[0]
        point = new + t / (t + 3) * (new - mu[0])
        return (new, point), new, point

    return update


def _adam(state, move, t):
    mu, first, second = state
    first, second = 0.9 * first + 0.1 * move, 0.999 * second + 0.001 * move**2
    mu = mu + 0.05 * (
        first / (1 - 0.9 ** (t + 1)) / (np.sqrt(second / (1 - 0.999 ** (t + 1))) + 2.0) - 0.1 * mu
    )
    return (mu, first, second), mu, mu


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("options", "start", "update"),
    [
        (
            {"step_size": 0.1, "momentum": "nesterov", "prox": gi.prox.l1(0.2)},
            (INIT, INIT),
            _accelerated(0.2, 0),
        ),
        (
            {"step_size": 0.1, "momentum": "nesterov", "prox": gi.prox.l2(0.2)},
            (INIT, INIT),
            _accelerated(0, 0.2),
        ),
        ({"optimizer": optax.adamw(0.05, eps=2.0, weight_decay=0.1)}, (INIT, 0, 0), _adam),
    ],
)
def test_rho_with_state_equals_finite_differences(options, start, update):
    A, y, _ = data()
    path = jax.device_get(
        gi.infer(gi.Descent(gi.losses.pseudo_huber(), steps=T, **options), A, y, init=INIT)
    )
    moves = path.step_sizes[:, None] * path.gradients
    np.testing.assert_allclose(
        path.rho,
        oracles.coordinate_response(path.tau, moves, path.points, start, update),
        atol=1e-7,
    )


def test_tau_under_momentum_equals_finite_differences():
    A, y, _ = data()
    descent = gi.Descent(
        gi.losses.pseudo_huber(), steps=T, step_size=0.1, momentum=0.6, prox=gi.prox.l1(0.2)
    )
    path = jax.device_get(gi.infer(descent, A, y, init=INIT))
    by_iterate = np.vstack([np.zeros((2, T)), 0.1 * path.rho])
    by_point = 1.6 * by_iterate[1:-1] - 0.6 * by_iterate[:-2]
    response = oracles.sample_response(
        by_point, path.points @ A.T, y, oracles.LOSSES["pseudo_huber"]
    )
    np.testing.assert_allclose(path.tau, 0.1 * 60 / 40 * response, atol=1e-8)


def test_first_step_of_adam_counts_its_jump():
    # μ¹ = lr · sign(g), so ρ₁₁ = 2 lr × the density of g at 0; autodiff alone gives 0.
    A, y, _ = data(m=500, n=4000, strength=0.0)
    path = gi.infer(gi.Descent(gi.losses.squared(), steps=1, optimizer=optax.adam(0.5)), A, y)
    in_window = 4000 * 2 * 4000**-0.2 * 2 / np.pi / 2**0.5
    np.testing.assert_allclose(
        path.rho[0, 0], 1 / np.sqrt(2 * np.pi * (y @ y) / 4000), rtol=3.3 / in_window**0.5
    )


def test_scalar_sweeps_are_chosen_only_where_proved():
    def uniform(loss):
        return uniform_curvature(gi.Descent(loss, steps=1, step_size=1), jnp.zeros(3), np.float64)

    assert uniform(gi.losses.squared())
    assert uniform(lambda p, y: 3 * (p - y) ** 2)
    assert uniform(lambda p, y: jnp.square(y - p) + jnp.sin(y) * p)
    assert not uniform(lambda p, y: y * p**2)
    assert not uniform(gi.losses.huber(1e9))
    for prox, expected in [
        (None, True),
        (gi.prox.l2(1), True),
        (gi.prox.l1(0), False),
        (PROXES["closure"][0], False),
    ]:
        assert (
            uniform_update(
                gi.Descent(gi.losses.squared(), steps=1, step_size=1, prox=prox), np.float64
            )
            == expected
        )
