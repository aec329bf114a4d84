"""A bounded memory against the exact one. benchmarks/long_runs.py has the full length."""

import jax
import numpy as np
import optax
import pytest

import gdinfer as gi
from tests import oracles
from tests.support import data

pytestmark = pytest.mark.usefixtures("optimised")
L, T = gi.losses, 250
FAMILIES = {
    "separable": ("logistic", L.logistic(), {"step_size": 1.0}),
    "nesterov, l1": (
        "logistic",
        L.logistic(),
        {"step_size": 0.5, "momentum": "nesterov", "prox": gi.prox.l1(0.05)},
    ),
    "adam": ("logistic", L.logistic(), {"optimizer": optax.adam(0.02)}),
    "warm-up, not convex": (
        "linear",
        L.cauchy(2.0),
        {"step_size": optax.warmup_cosine_decay_schedule(0, 0.2, 30, T)},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_default_memory_is_close_to_exact(name):
    kind, loss, options = FAMILIES[name]
    A, y, _ = data(kind, 120, 100)
    bounded, exact = (
        gi.infer(gi.Descent(loss, steps=T, **options), A, y, memory=m) for m in (None, "exact")
    )
    np.testing.assert_allclose(bounded.risk, exact.risk, rtol=0.0025)
    np.testing.assert_allclose(bounded.sigma, exact.sigma, rtol=0.005)
    assert not np.array_equal(bounded.risk, exact.risk)
    for matrix in ("tau", "rho"):
        found, expected = getattr(bounded, matrix), getattr(exact, matrix)
        assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected), matrix


@pytest.mark.slow
def test_ten_thousand_steps_of_least_squares():
    A, y, _ = data(m=30, n=25)
    path = gi.infer(gi.Descent(L.squared(), steps=10_000, step_size=0.3), A, y, record=10)
    risk, sigma = oracles.least_squares(A, y, 0.3, 10_000)
    np.testing.assert_allclose(path.risk, risk[9::10], rtol=0.01)
    np.testing.assert_allclose(path.sigma, sigma[9::10], rtol=0.01)


def test_slots_are_exact_until_they_run_out():
    A, y, _ = data("logistic")
    descent = gi.Descent(L.logistic(), steps=36, step_size=0.3, prox=gi.prox.l1(0.2))
    path = gi.infer(descent, A, y, memory=30)
    literal = oracles.algorithm_one(
        A, y, np.zeros(40), [0.3] * 30, oracles.LOSSES["logistic"], oracles.elastic_net(0.2, 0)
    )
    for name, expected in literal._asdict().items():
        found = getattr(path, name)[tuple(map(slice, expected.shape))]
        np.testing.assert_allclose(found, expected, atol=1e-9, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "loss", "step_size"), [("logistic", L.logistic(), 1), ("linear", L.squared(), 0.2)]
)
def test_too_few_slots_are_flagged_before_they_matter(kind, loss, step_size):
    A, y, _ = data(kind, 120, 100)
    descent = gi.Descent(loss, steps=T, step_size=step_size, momentum="nesterov")
    with pytest.warns(gi.InferenceWarning, match="too few slots"):
        path = gi.infer(descent, A, y, memory=15)
    error = np.abs(path.risk / gi.infer(descent, A, y, memory="exact").risk - 1)
    assert error[path.valid].max() < 0.01 < error.max()


@pytest.mark.slow
def test_under_vmap_and_with_correlated_features():
    A, y, _ = data(m=60, n=30)
    A = A @ np.linalg.cholesky(oracles.autoregressive(30)).T

    def risk(step_size, memory):
        descent = gi.Descent(L.pseudo_huber(), steps=90, step_size=step_size, prox=gi.prox.l1(0.05))
        return gi.infer(descent, A, y, design=gi.Correlated(), memory=memory).risk

    sizes = np.array([0.02, 0.08])
    np.testing.assert_allclose(
        jax.vmap(lambda size: risk(size, None))(sizes), [risk(s, "exact") for s in sizes], 0.0025
    )
