import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm

import gdinfer as gi
from gdinfer._kernels import large_eigh
from tests import oracles
from tests.support import assert_calibrated, assert_mean, covered, data, margin, seed


def correlated(m, n, kind="linear"):
    A, y, _ = data(kind, m, n)
    return A @ np.linalg.cholesky(oracles.autoregressive(n)).T, y


@pytest.mark.parametrize("intercept", [pytest.param(False, marks=pytest.mark.slow), True])
def test_unknown_covariance_gives_least_squares(intercept):
    A, y = correlated(80, 30)
    descent = gi.Descent(
        gi.losses.squared(),
        steps=7,
        step_size=0.04,
        prox=gi.prox.l1(0.3),
        momentum=0.5,
        intercept=intercept,
    )
    found = gi.infer(descent, A, y + 1, design=gi.Correlated()).intervals(0.9, bias=1)
    ols = sm.OLS(y + 1, sm.add_constant(A, prepend=False) if intercept else A).fit()
    pairs = {
        "estimate": ols.params,
        "stderr": ols.bse,
        "pvalue": ols.pvalues,
        "lower": ols.conf_int(0.1)[:, 0],
    }
    for name, expected in pairs.items():
        np.testing.assert_allclose(
            getattr(found, name), np.tile(expected[:30], (7, 1)), atol=1e-9, err_msg=name
        )


@pytest.mark.slow
def test_exact_traces_equal_full_jacobians():
    (m, n), T = (30, 20), 9
    A, y = correlated(m, n)
    optimizer, loss = optax.sgd(0.05, 0.5), gi.losses.pseudo_huber(2.0)

    def run(perturbations):
        mu, state, found = jnp.zeros(n), optimizer.init(jnp.zeros(n)), []
        for t in range(T):
            u = -jax.vmap(jax.grad(loss))(A @ mu + perturbations[t], y)
            change, state = optimizer.update(-u @ A, state)
            mu = jnp.clip(mu + change, -0.2, 0.3)
            found.append(jnp.stack([u, A @ mu]))
        return jnp.stack(found, 1)

    K, H = np.einsum("ktisi->kts", jax.jit(jax.jacfwd(run))(jnp.zeros((T, m))))
    descent = gi.Descent(loss, steps=T, optimizer=optimizer, prox=gi.prox.box(-0.2, 0.3))
    path = gi.infer(descent, A, y, design=gi.Correlated())
    np.testing.assert_allclose(path.tau, K / n, atol=1e-10)
    np.testing.assert_allclose(path.rho, H @ np.linalg.inv(K), atol=1e-10)


SIGMOID = (
    gi.losses.single_index(jax.nn.sigmoid),
    gi.models.single_index(jax.nn.sigmoid, gi.models.normal(0.3)),
)


@pytest.mark.parametrize(
    ("loss", "model", "step_size", "m", "known"),
    [
        (gi.losses.pseudo_huber(), gi.models.linear(), 0.05, 600, False),
        (gi.losses.logistic(), gi.models.logistic(), 0.2, 600, True),
        (*SIGMOID, 0.6, 600, False),
    ],
)
@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings(
    "ignore:.*of .. replications"
)  # a weak signal or a steep step withholds a few
@pytest.mark.slow
def test_coverage_and_risk(loss, model, step_size, m, known):
    study = gi.experiments.replicate(
        gi.Descent(loss, steps=10, step_size=step_size, momentum="nesterov"),
        model,
        signal=1.5 * np.random.default_rng(0).normal(size=300),
        n_samples=m,
        replications=40,
        design=gi.Correlated(oracles.autoregressive(300)),
        assume=None if known else gi.Correlated(),
        key=jax.random.key(seed(0)),
    )
    assert_calibrated(study)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_wide_least_squares_with_a_known_covariance():
    # Noise dominates the test error, and the mean of its square is known, so that is taken out as a
    # control variate.
    (m, n), covariance = (100, 150), oracles.autoregressive(150)
    signal, design = 0.5 * np.random.default_rng(0).normal(size=n), gi.Correlated(covariance)
    descent = gi.Descent(gi.losses.squared(), steps=6, step_size=0.1, momentum="nesterov")

    @jax.jit
    def one(key):
        A, y = gi.models.linear().sample(key, signal, m, design)
        path = gi.infer(descent, A, y, design=design, key=jax.random.fold_in(key, 1))
        error = path.iterates - signal
        gap = path.risk - (1 + (error @ covariance * error).mean(1)) / 2
        control = (jnp.mean(y**2) - 1 - signal @ covariance @ signal / n) / 2
        return gap - control, covered(
            dataclasses.replace(path, debiased=(path.debiased - signal) / path.scale), 0
        )

    gaps, coverage = np.array(
        [one(key) for key in jax.random.split(jax.random.key(seed(0)), 600)]
    ).swapaxes(0, 1)
    assert margin(6) * gaps.std(0).max() / 600**0.5 < 0.03 * 0.6  # so that a bias of 3% would show
    assert_mean(gaps, 0, slack=0.6 / m)
    assert_mean(coverage, 0.95, slack=0.5 / m)  # normal quantiles for a σ estimated from m rows


def test_wide_design_has_a_risk_but_no_intervals():
    path = gi.infer(
        gi.Descent(gi.losses.squared(), steps=3, step_size=0.05),
        *correlated(30, 30),
        design=gi.Correlated(),
    )
    assert path.valid.all() and np.isfinite(path.risk).all()
    with pytest.raises(ValueError, match=r"no more samples.*covariance="):
        path.intervals(bias=1)


@pytest.mark.slow
def test_collinear_columns_are_named():
    A, y = correlated(80, 30)
    path = gi.infer(
        gi.Descent(gi.losses.squared(), steps=2, step_size=0.03),
        np.c_[A, A[:, 4]],
        y,
        design=gi.Correlated(),
    )
    with pytest.warns(gi.InferenceWarning, match=r"Columns \[ 4, 30\]"):
        found = path.intervals(bias=1)
    np.testing.assert_allclose(found.stderr[1, 5:30], sm.OLS(y, A).fit().bse[5:])


def test_a_wrong_covariance_is_noticed():
    descent = gi.Descent(gi.losses.squared(), steps=2, step_size=0.03)
    path = gi.infer(descent, *correlated(300, 200), design=gi.Correlated(np.eye(200)))
    with pytest.warns(gi.InferenceWarning, match="does not match the covariance"):
        assert not path.intervals(bias=1).valid.any()
    assert path.valid.all()


@pytest.mark.slow
def test_no_curvature_leaves_the_risk_unresolved():
    A, y = correlated(80, 30)
    with pytest.warns(gi.InferenceWarning, match="cannot measure|near 0"):
        path = gi.infer(
            gi.Descent(gi.losses.huber(), steps=2, step_size=0.03),
            A,
            y + 100,
            design=gi.Correlated(),
        )
    assert not path.valid.any()


@pytest.mark.parametrize(
    ("covariance", "message"),
    [(np.ones(3), "square"), (np.tri(3), "symmetric")],
)
def test_bad_covariance(covariance, message):
    with pytest.raises(ValueError, match=message):
        gi.Correlated(covariance)


def test_a_batch_of_designs_is_decomposed_one_at_a_time():
    """Two batched decompositions at once can hang jaxlib's threads."""

    def largest(matrix):
        return large_eigh(matrix)[0][-1]

    matrices = np.stack([oracles.autoregressive(5, r) for r in (0.2, 0.5, 0.8)])
    program = jax.jit(jax.vmap(largest)).lower(matrices).as_text()
    assert 'num_batch_dims = "0"' in program and 'num_batch_dims = "1"' not in program
    values, vectors = np.linalg.eigh(matrices)
    np.testing.assert_allclose(jax.vmap(largest)(matrices), values[:, -1])
    np.testing.assert_allclose(jax.grad(largest)(matrices[0]), np.outer(*2 * [vectors[0, :, -1]]))
