"""The information parameter δ, the bias that follows from it, and the Monte Carlo errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gdinfer as gi
from tests.state_evolution.support import KEY, SIGNAL, assert_matches, assert_near, solve
from tests.support import assert_mean, margin, seed

L, M = gi.losses, gi.models


def wavy(x):
    return x + jnp.sin(x)


def wavy_deltas(rng, T=5, ratio=1.2, eta=0.2, size=50_000):
    """δ for the link x + sin x by its definition, by parts, and by the paper's lemma.

    This is a state evolution in NumPy. With no prox, each iterate is a linear combination of μ*, μ⁰
    and the W_t, whose covariance is `gram`.
    """
    normals, gram = rng.normal(size=(T + 1, size)), np.diag([5.0, 1.0, *[0] * T])
    vectors, true = np.eye(T + 2), 5**0.5 * normals[0]  # row 0 is μ*, and row t + 1 is μ^t
    y, true_slope = true + np.sin(true) + 0.1**0.5 * rng.normal(size=size), 1 + np.cos(true)
    moves, by_z, found = np.zeros((T, size)), np.zeros((T, T + 1, size)), []
    for t in range(T):
        cov, rho = vectors[: t + 2] @ gram @ vectors[: t + 2].T, vectors[t + 1, 2:]
        theta = np.linalg.cholesky(cov)[-1] @ normals[: t + 2] + rho @ moves
        residual, slope = theta + np.sin(theta) - y, 1 + np.cos(theta)
        moves[t], ell = -eta * residual * slope, -eta * (slope**2 - residual * np.sin(theta))
        by_z[t] = ell * (np.eye(T + 1)[t + 1, :, None] + np.tensordot(rho, by_z, 1))
        by_z[t, 0] += eta * slope * true_slope
        delta, *tau = ratio * by_z[t, : t + 2].mean(1)
        by_parts = (ratio * np.mean(true * moves[t]) - tau @ cov[0, 1:]) / 5
        found.append((delta, by_parts, -ratio * np.mean(by_z[t, 1:].sum(0) * true_slope)))
        gram[2:, 2:] = ratio * moves @ moves.T / size
        vectors[t + 2] += vectors[t + 1] + tau @ vectors[1 : t + 2] + delta * vectors[0]
    return np.transpose(found)


@pytest.mark.slow
def test_the_papers_lemma_is_wrong_for_a_nonlinear_link():
    rng = np.random.default_rng(seed(2))
    definition, by_parts, lemma = np.array([wavy_deltas(rng) for _ in range(16)]).swapaxes(0, 1)
    assert_mean(definition[:, 0], 1.2 * 0.2 * (1 + np.exp(-1 / 2)) * (1 + np.exp(-5 / 2)))
    assert_mean(definition - by_parts, 0)
    assert np.all((lemma - definition).mean(0) > 10 * stats.sem(lemma - definition))
    # The manual's figures, to their three decimals.
    assert_mean(definition, [0.417, 0.205, 0.149, 0.126, 0.110], slack=5e-4)
    assert_mean(lemma, [0.452, 0.249, 0.233, 0.193, 0.172], slack=5e-4)
    descent, model = (
        gi.Descent(L.single_index(wavy), steps=5, step_size=0.2),
        M.single_index(wavy, M.normal(0.1**0.5)),
    )
    for method in ("derivative", "parts"):
        assert_matches(
            solve(descent, model, init=jax.random.normal, delta_method=method), "delta", definition
        )


@pytest.mark.slow
@pytest.mark.parametrize("strength", [5**0.5, 0.0])
def test_sign_model_has_constant_bias(strength):
    theory = solve(
        gi.Descent(L.squared(), steps=8, step_size=0.2),
        M.one_bit(),
        signal=SIGNAL * strength / 5**0.5,
    )
    assert_near(theory, "bias", 2 * stats.norm.pdf(0, scale=np.hypot(1, strength)))


@pytest.mark.slow
def test_differentiating_a_response_that_jumps_is_reported():
    with pytest.warns(gi.InferenceWarning, match="response jumps"):
        solve(
            gi.Descent(L.squared(), steps=8, step_size=0.2), M.one_bit(), delta_method="derivative"
        )


@pytest.fixture(scope="module")
def logistic_runs():
    """One theory for each of 40 keys, stacked."""
    descent = gi.Descent(L.logistic(), steps=4, step_size=0.5, prox=gi.prox.l1(0.1))
    runs = [
        solve(descent, M.logistic(), key=key, init=jax.random.normal, particles=10_000)
        for key in jax.random.split(KEY, 40)
    ]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    return stacked


@pytest.mark.slow
def test_delta_of_the_sign_model_equals_the_papers_lemma(logistic_runs):
    T, eta, size, rng = 4, 0.5, 200_000, np.random.default_rng(seed(0))
    theory = jax.tree.map(lambda values: values.mean(0), logistic_runs)
    cov, rho = theory.cov_z, np.pad(theory.rho, [(1, 0), (0, 1)])
    for t in range(1, T + 1):
        weights = np.linalg.solve(cov[1 : t + 1, 1 : t + 1], cov[0, 1 : t + 1])
        Z, U = (
            rng.multivariate_normal(np.zeros(t), cov[1 : t + 1, 1 : t + 1], size).T,
            rng.uniform(-1, 1, size),
        )
        density = stats.norm.pdf(
            rng.logistic(size=size) + weights @ Z,
            scale=np.sqrt(cov[0, 0] - weights @ cov[0, 1 : t + 1]),
        )
        slopes, solved = np.zeros((t, size)), np.zeros((t, size))
        for s in range(t):
            theta = Z[s] - eta * rho[s, :t] @ slopes
            p = special.expit(-theta * U)
            slopes[s] = -U * p
            solved[s] = (
                -p + theta * U * p * (1 - p) - eta * U**2 * p * (1 - p) * (rho[s, :t] @ solved)
            )
        lemma = -2 * 1.2 * eta * density * solved[-1]
        stderr = np.hypot(stats.sem(lemma), stats.sem(logistic_runs.delta[:, t - 1]))
        assert abs(lemma.mean() - theory.delta[t - 1]) < margin(T, 39) * stderr


@pytest.mark.slow
def test_errors_match_the_spread_over_keys(logistic_runs):
    assert not logistic_runs.flags.any()
    low, high = stats.f.interval(1 - 0.001 / 6, 39, 40 * 9)
    for name in ("tau", "rho", "delta", "bias", "sigma", "risk"):
        values, stderr = (
            getattr(part, name).reshape(40, -1)[:, -1]
            for part in (logistic_runs, logistic_runs.stderr)
        )
        assert low < values.var(ddof=1) / np.mean(stderr**2) < high, name
