import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import gdinfer as gi
from tests import oracles
from tests.support import assert_mean, margin

L, M, KEY = gi.losses, gi.models, jax.random.key(0)
SIGNAL = np.abs(np.random.default_rng(0).normal(size=500))
SIGNAL *= np.sqrt(5 / np.mean(SIGNAL**2))


def wavy(x):
    return x + jnp.sin(x)


def solve(descent, model, **options):
    return gi.state_evolution.solve(descent, model, **{"signal": SIGNAL, "ratio": 1.2, "key": KEY} | options)


def assert_near(theory, name, expected, rows=slice(None), slack=1e-9):
    gap, stderr = np.abs(getattr(theory, name)[rows] - expected), getattr(theory.stderr, name)[rows]
    assert np.all(gap <= slack + margin(gap.size, theory.populations - 1) * stderr), (gap, stderr)


def test_linear_model_has_bias_one_under_heavy_tails():
    descent = gi.Descent(L.pseudo_huber(), steps=10, step_size=0.3, prox=gi.prox.l1(0.1), momentum=0.5)
    theory = solve(descent, M.linear(M.student_t(2)))
    np.testing.assert_allclose(theory.bias, 1, atol=1e-9)
    np.testing.assert_allclose(theory.delta, -theory.tau.sum(1), atol=1e-9)


@pytest.fixture(scope="module")
def least_squares():
    return solve(gi.Descent(L.squared(), steps=50, step_size=0.3), M.linear(), init=jax.random.normal)


def test_marchenko_pastur(least_squares):
    expected = np.array([oracles.marchenko_pastur_sigma(1.2, 0.3, 6, 1, step) for step in range(1, 51)])
    np.testing.assert_allclose(expected[[0, 9, 49]], [2.4152, 1.4910, 1.6466], atol=5e-5)
    assert_near(least_squares, "sigma", expected)
    assert_near(least_squares, "risk", 1.2 * expected[1:] ** 2 / 2, slice(-1))
    assert_near(least_squares, "estimation_error", 1.2 * expected[1:] ** 2 - 1, slice(-1))


def test_draws_have_the_predicted_moments(least_squares):
    t = least_squares
    np.testing.assert_allclose(t.iterates @ t.iterates.T / len(t.signal), t.cov_z[2:, 2:], atol=1e-9)
    np.testing.assert_allclose(t.iterates @ t.signal / len(t.signal), t.overlap, atol=1e-9)
    np.testing.assert_allclose(np.mean((t.predictions - t.targets) ** 2, 1) / 2, t.train_loss)
    np.testing.assert_allclose(t.risk_of(lambda p, y: (p - y) ** 2), 2 * t.risk)
    np.testing.assert_allclose(t.risk_stderr_of(lambda p, y: (p - y) ** 2), 2 * t.stderr.risk)
    omega = np.linalg.inv(t.tau)
    np.testing.assert_allclose(np.sqrt(np.diag(omega @ t.cov_w @ omega.T)), t.sigma, rtol=1e-3)


@pytest.mark.parametrize("strength", [5**0.5, 0.0])
def test_sign_model_has_constant_bias(strength):
    theory = solve(gi.Descent(L.squared(), steps=8, step_size=0.2), M.one_bit(), signal=SIGNAL * strength / 5**0.5)
    assert_near(theory, "bias", 2 * stats.norm.pdf(0, scale=np.hypot(1, strength)))


@pytest.mark.usefixtures("optimised")
def test_sur_and_candes():
    theory = solve(
        gi.Descent(L.logistic(), steps=48, step_size=1.2, momentum=0.4),
        M.logistic(),
        ratio=5,
        particles=200_000,
    )
    found = [theory.bias[-1], theory.sigma[-1], 1.2 * theory.rho[-1].sum()]
    np.testing.assert_allclose(found, [1.499, 2.121, 3.027], rtol=0.01)


@pytest.mark.parametrize("method", ["derivative", "parts"])
def test_delta_of_a_nonlinear_link(method):
    descent, model = (
        gi.Descent(L.single_index(wavy), steps=5, step_size=0.2),
        M.single_index(wavy, M.normal(0.1**0.5)),
    )
    theory = solve(descent, model, init=jax.random.normal, delta_method=method)
    # The references are given to three decimals.
    assert_near(theory, "delta", np.array([0.418, 0.206, 0.149, 0.126, 0.110]), slack=5e-4)


def test_delta_of_the_sign_model_equals_the_papers_lemma():
    T, eta, size, rng = 4, 0.5, 200_000, np.random.default_rng(0)
    theory = jax.device_get(
        solve(gi.Descent(L.logistic(), steps=T, step_size=eta), M.logistic(), init=jax.random.normal)
    )
    cov, rho = theory.cov_z, np.pad(theory.rho, [(1, 0), (0, 1)])
    for t in range(1, T + 1):
        weights = np.linalg.solve(cov[1 : t + 1, 1 : t + 1], cov[0, 1 : t + 1])
        Z, U = (
            rng.multivariate_normal(np.zeros(t), cov[1 : t + 1, 1 : t + 1], size).T,
            rng.uniform(-1, 1, size),
        )
        density = stats.norm.pdf(
            rng.logistic(size=size) + weights @ Z, scale=np.sqrt(cov[0, 0] - weights @ cov[0, 1 : t + 1])
        )
        slopes, solved = np.zeros((t, size)), np.zeros((t, size))
        for s in range(t):
            theta = Z[s] - eta * rho[s, :t] @ slopes
            p = special.expit(-theta * U)
            slopes[s] = -U * p
            solved[s] = -p + theta * U * p * (1 - p) - eta * U**2 * p * (1 - p) * (rho[s, :t] @ solved)
        lemma = -2 * 1.2 * eta * density * solved[-1]
        stderr = np.hypot(stats.sem(lemma), theory.stderr.delta[t - 1])
        assert abs(lemma.mean() - theory.delta[t - 1]) < margin(T, 9) * stderr


def test_errors_match_the_spread_over_keys():
    descent = gi.Descent(L.logistic(), steps=5, step_size=0.5, prox=gi.prox.l1(0.1))
    found = jax.lax.map(lambda key: solve(descent, M.logistic(), key=key, particles=5000), jax.random.split(KEY, 60))
    low, high = stats.f.interval(1 - 0.001 / 6, 59, 60 * 9)
    for name in ("tau", "rho", "delta", "bias", "sigma", "risk"):
        values, stderr = (getattr(part, name).reshape(60, -1)[:, -1] for part in (found, found.stderr))
        assert low < values.var(ddof=1) / np.mean(stderr**2) < high, name


@pytest.mark.parametrize(("signal", "dtype"), [(SIGNAL, np.float64), (0 * SIGNAL, np.float32)])
@pytest.mark.usefixtures("optimised")
def test_500_steps_from_zero_end_at_least_squares(signal, dtype):
    descent = gi.Descent(L.squared(), steps=500, step_size=0.1)
    theory = solve(descent, M.linear(), signal=signal.astype(dtype), ratio=3, particles=1, populations=4)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(theory))
    assert_near(theory, "sigma", 0.5**0.5, -1)
    np.testing.assert_allclose([theory.bias[-1], 0.1 * theory.rho[-1].sum()], [1, 0.5], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": optax.adam(0.3)},
        {"step_size": 0.3, "batch_fraction": 0.3},
        {"step_size": 0.2, "momentum": "nesterov", "intercept": True, "prox": gi.prox.l1(SIGNAL / 5)},
    ],
    ids=["adam", "minibatch", "nesterov with paired strengths"],
)
@pytest.mark.usefixtures("optimised")
def test_risk_matches_simulation(options):
    descent, model = gi.Descent(L.pseudo_huber(), steps=12, **options), M.linear(intercept=1.0)
    theory = solve(descent, model, init=-SIGNAL / 3)
    study = gi.experiments.replicate(
        descent, model, signal=SIGNAL, init=-SIGNAL / 3, n_samples=600, replications=40, key=KEY
    )
    assert_mean(study.risk_true, theory.risk, slack=2 * theory.stderr.risk)


def test_vmap_for_a_phase_diagram():
    def risk(ratio, step_size, strength):
        descent = gi.Descent(L.squared(), steps=4, step_size=step_size, prox=gi.prox.l1(strength))
        return solve(descent, M.linear(), ratio=ratio, signal=jax.random.laplace, particles=2000).risk

    found = jax.vmap(risk)(jnp.array([0.5, 2.0]), jnp.array([0.3, 0.1]), jnp.array([0.0, 0.4]))
    np.testing.assert_allclose(found, [risk(0.5, 0.3, 0.0), risk(2.0, 0.1, 0.4)], rtol=1e-9)


def test_divergence_is_reported():
    with pytest.warns(gi.InferenceWarning, match="diverged.*is safe"):
        theory = solve(gi.Descent(L.squared(), steps=50, step_size=0.8), M.linear(), init=jax.random.normal)
    assert theory.valid[0] and not theory.valid[-1] and np.isfinite(theory.sigma[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio": 0}, "positive"),
        ({"key": None}, "random key"),
        ({"init": np.ones(3)}, "must match"),
        ({"signal": [1, np.nan]}, r"signal\[1\] is NaN"),
        ({"signal": lambda key, shape: jnp.ones(3)}, "sampler was asked"),
        ({"particles": 10**11, "signal": jax.random.normal}, "GiB"),
        ({"delta_method": "lemma"}, "delta_method"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        solve(gi.Descent(L.squared(), steps=2, step_size=0.1), M.linear(), **options)


@pytest.mark.usefixtures("optimised")
def test_comparison_with_a_path():
    descent = gi.Descent(L.pseudo_huber(), steps=8, step_size=0.3, prox=gi.prox.l1(0.1))
    theory = solve(descent, M.linear(), particles=200_000)

    def compared(copies):
        signal = np.tile(SIGNAL, copies)

        def one(key):
            path = gi.infer(descent, *M.linear().sample(key, signal, 600 * copies))
            return gi.state_evolution.compare(path, theory, signal=signal)

        return jax.lax.map(one, jax.random.split(KEY, 24))

    small, large = compared(1), compared(4)
    for name in ("tau", "rho"):  # four times the size halves the distance
        assert_mean(getattr(small, name) - 2 * getattr(large, name), 0)
    assert_mean(np.mean(large.w**2, -1), np.diag(theory.cov_w))
    assert_mean(np.mean((large.oracle_debiased - np.tile(SIGNAL, 4)) ** 2, -1), theory.sigma**2)
