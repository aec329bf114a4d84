"""`solve` against closed forms and published values, and its arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdinfer as gi
from tests import oracles
from tests.state_evolution.fixed_points import three_class_losses
from tests.state_evolution.support import SIGNAL, assert_near, solve
from tests.support import margin

L, M = gi.losses, gi.models


@pytest.fixture(scope="module")
def least_squares():
    return solve(
        gi.Descent(L.squared(), steps=50, step_size=0.3), M.linear(), init=jax.random.normal
    )


def test_marchenko_pastur(least_squares):
    expected = np.array(
        [oracles.marchenko_pastur_sigma(1.2, 0.3, 6, 1, step) for step in range(1, 51)]
    )
    np.testing.assert_allclose(expected[[0, 9, 49]], [2.4152, 1.4910, 1.6466], atol=5e-5)
    assert_near(least_squares, "sigma", expected)
    assert_near(least_squares, "risk", 1.2 * expected[1:] ** 2 / 2, slice(-1))
    assert_near(least_squares, "estimation_error", 1.2 * expected[1:] ** 2 - 1, slice(-1))


def test_draws_have_the_predicted_moments(least_squares):
    t = least_squares
    np.testing.assert_allclose(
        t.iterates @ t.iterates.T / len(t.signal), t.cov_z[2:, 2:], atol=1e-9
    )
    np.testing.assert_allclose(t.iterates @ t.signal / len(t.signal), t.overlap, atol=1e-9)
    np.testing.assert_allclose(np.mean((t.predictions - t.targets[None]) ** 2, 1) / 2, t.train_loss)
    np.testing.assert_allclose(t.risk_of(lambda p, y: (p - y) ** 2), 2 * t.risk)
    np.testing.assert_allclose(t.risk_stderr_of(lambda p, y: (p - y) ** 2), 2 * t.stderr.risk)
    omega = np.linalg.inv(t.tau)
    np.testing.assert_allclose(np.sqrt(np.diag(omega @ t.cov_w @ omega.T)), t.sigma, rtol=1e-3)


@pytest.mark.slow
def test_divergence_is_reported():
    with pytest.warns(gi.InferenceWarning, match="diverged.*is safe"):
        theory = solve(
            gi.Descent(L.squared(), steps=50, step_size=0.8), M.linear(), init=jax.random.normal
        )
    assert theory.valid[0] and not theory.valid[-1] and np.isfinite(theory.sigma[0])


@pytest.mark.slow
def test_sur_and_candes():
    theory = solve(
        gi.Descent(L.logistic(), steps=32, step_size=1.0, momentum=0.55), M.logistic(), ratio=5
    )
    assert not theory.flags.any()
    assert_near(theory, "bias", 1.499, -1, slack=5e-4)
    assert_near(theory, "sigma", 2.121, -1, slack=5e-4)
    assert abs(theory.rho[-1].sum() - 3.027) < margin(1, 9) * theory.stderr.rho[-1].sum()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_three_classes_converge_to_their_fixed_point():
    descent = gi.Descent(L.multinomial(), outputs=2, steps=32, step_size=0.4, momentum=0.6)
    theory = solve(
        descent, M.multinomial(), signal=np.array([[1.0, 1], [1, -1]]), ratio=5, particles=20_000
    )
    risk, train_loss = three_class_losses(5)
    assert not theory.flags.any() and theory.targets.dtype.kind == "i"
    assert_near(theory, "risk", risk, -1)
    assert_near(theory, "train_loss", train_loss, -1)
    assert train_loss == pytest.approx(0.700, rel=0.015)  # Asgari, Montanari and Saeed


@pytest.mark.slow
def test_vmap_for_a_phase_diagram():
    def risk(ratio, step_size):
        descent = gi.Descent(L.squared(), steps=1, step_size=step_size)
        theory = solve(descent, M.linear(), ratio=ratio, signal=jax.random.normal)
        return theory.risk[0], theory.stderr.risk[0]

    ratio, eta = np.array([0.5, 2.0]), np.array([0.3, 0.1])
    found, stderr = jax.vmap(risk)(ratio, eta)
    assert np.all(
        np.abs(found - (1 + (1 - eta * ratio) ** 2 + 2 * eta**2 * ratio) / 2)
        < margin(2, 9) * stderr
    )


@pytest.mark.slow
def test_populations_that_leave_a_saddle_by_chance_are_not_valid():
    descent = gi.Descent(L.single_index(jnp.square), steps=60, step_size=0.01)
    options = {
        "signal": SIGNAL / 5**0.5,
        "ratio": 10,
        "particles": 20_000,
        "record": 5,
        "memory": 12,
    }
    model, unrelated = (
        M.single_index(jnp.square, M.normal(0.1)),
        np.random.default_rng(0).normal(size=500),
    )
    unrelated -= unrelated @ SIGNAL / (SIGNAL @ SIGNAL) * SIGNAL
    with pytest.warns(gi.InferenceWarning) as caught:
        theory = solve(descent, model, init=0.5 * unrelated, **options)
    assert any("gone different ways" in str(warning.message) for warning in caught)
    assert not theory.valid[-1]
    assert solve(descent, model, init=0.5 * unrelated + 0.3 * SIGNAL, **options).valid.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio": 0}, "positive"),
        ({"key": None}, "random key"),
        ({"init": np.ones(3)}, "must match"),
        ({"signal": [1, np.nan]}, r"signal\[1\] is NaN"),
        ({"signal": lambda key, shape: jnp.ones(3)}, "sampler was asked"),
        ({"particles": 10**11, "signal": jax.random.normal}, "GiB"),
        ({"memory": "all"}, "memory must be"),
        ({"record": 0}, "record"),
        ({"delta_method": "lemma"}, "delta_method"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        solve(gi.Descent(L.squared(), steps=2, step_size=0.1), M.linear(), **options)
