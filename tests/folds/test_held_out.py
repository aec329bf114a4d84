"""Intervals from held-out predictions, against their formulas in NumPy and against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize, special, stats

import gdinfer as gi
from gdinfer.descent.update import Parameters
from gdinfer.engine.findings import HeldOut
from gdinfer.intervals.random_effects import RandomEffects
from gdinfer.intervals.smoothing import held_out_slopes
from tests.support import data

M, N = 60, 40
A, Y, _ = data(m=M, n=N)
COVARIANCE = 0.3 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
ROBUST = gi.Descent(gi.losses.pseudo_huber(), steps=5, step_size=0.2)


def robust_derivatives(predictions):
    root = np.sqrt(1 + (predictions - Y) ** 2)
    return (predictions - Y) / root, root**-3


def test_the_recursions_held_out_predictions_give_the_same_risk_and_their_own_intervals():
    path = gi.infer(ROBUST, A, Y, debias="held_out")
    np.testing.assert_allclose(path.risk, gi.infer(ROBUST, A, Y).risk)
    slope, curvature = robust_derivatives(np.asarray(path.loo_predictions))
    newton = -slope / curvature.mean(1, keepdims=True)
    np.testing.assert_allclose(path.debiased, path.iterates + newton @ A * N / M)
    np.testing.assert_allclose(path.sigma**2, (newton**2).mean(1) * N / M)
    np.testing.assert_allclose(path.feature_pvalues(), path.intervals(bias=1.0).pvalue)


def test_folds_with_a_known_covariance():
    correlated = A @ np.linalg.cholesky(COVARIANCE).T
    path = gi.infer(ROBUST, correlated, Y, folds=3, design=gi.Correlated(COVARIANCE))
    slope, curvature = robust_derivatives(np.asarray(path.loo_predictions[-1]))
    total = -np.linalg.solve(COVARIANCE, correlated.T @ slope)
    for fold in range(3):
        own = np.arange(M) % 3 == fold
        mu = np.zeros(N)
        for _ in range(5):
            mu = mu - 0.2 * correlated.T @ (robust_derivatives(correlated @ mu)[0] * ~own)
        total += mu * curvature[own].sum() / N
    found = path.intervals(bias=1.0)
    np.testing.assert_allclose(found.estimate[-1], total / (curvature.sum() / N))
    variance = np.diag(np.linalg.inv(COVARIANCE)) * (slope @ slope) / N
    np.testing.assert_allclose(found.stderr[-1], variance**0.5 / (curvature.sum() / N))
    assert not found.random_effects


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("options", [{"folds": 3}, {"debias": "held_out"}])
def test_the_squared_loss_with_an_unknown_covariance_gives_least_squares(options):
    descent = gi.Descent(gi.losses.squared(), steps=3, step_size=0.1, intercept=True)
    found = gi.infer(descent, A, Y, design=gi.Correlated(), **options).intervals(bias=1.0)
    expected = sm.OLS(Y, sm.add_constant(A)).fit()
    for step in range(3):
        bounds = np.c_[found.lower[step], found.upper[step]]
        np.testing.assert_allclose(bounds, expected.conf_int()[1:])


@pytest.mark.slow
def test_several_outputs_are_tested_even_where_their_curvature_is_singular():
    def loss(outputs, target):
        return (outputs[0] - target) ** 2 / 2 + outputs[1] * jnp.sin(target)

    descent = gi.Descent(loss, steps=2, step_size=0.1, outputs=2)
    path = gi.infer(descent, A, Y, debias="held_out")
    slopes = np.c_[path.loo_predictions[-1, :, 0] - Y, np.sin(Y)]
    rows = path.iterates[-1] @ np.diag([M / N, 0]) - A.T @ slopes
    squares = np.einsum("ja,ab,jb->j", rows, np.linalg.inv(slopes.T @ slopes / N), rows)
    np.testing.assert_allclose(path.feature_pvalues()[-1], stats.chi2.sf(squares, 2))
    with pytest.warns(gi.InferenceWarning, match="mean curvature"):
        assert not path.intervals(bias=1.0).valid.any()


def slopes_of(loss, predictions, y, outputs=None):
    descent = gi.Descent(loss, steps=1, step_size=0.1, outputs=outputs)
    held_out = HeldOut(jnp.asarray(predictions), Parameters(jnp.zeros(1), None, ()))
    return jax.jit(held_out_slopes)(descent, jnp.asarray(y), held_out, jnp.int32(0))


@pytest.mark.parametrize("spread", [1.0, 1e-3, 0.0])
def test_a_jump_is_smoothed_over_a_box_that_holds_enough_rows(spread):
    predictions = spread * np.random.default_rng(0).normal(size=M)
    slope, curvature = slopes_of(gi.losses.absolute(), predictions, Y)
    half_width = 1 / curvature.max()
    np.testing.assert_allclose(slope[0], np.clip((predictions - Y) / half_width, -1, 1))
    inside = np.abs(predictions - Y) < half_width
    np.testing.assert_allclose(curvature[0, 0], inside / half_width)
    assert 0.2 < inside.mean() < 0.6


def test_a_users_smooth_loss_is_not_smoothed():
    found = slopes_of(lambda p, y: jnp.sqrt(1 + (p - y) ** 2), A[:, 0], Y)
    np.testing.assert_allclose([found.slope[0], found.curvature[0, 0]], robust_derivatives(A[:, 0]))


def test_several_outputs_are_smoothed_over_normal_shifts():
    """A jump in the first output's slope, which the second feeds, smooths to a normal density."""
    rows = 4000
    predictions = np.random.default_rng(0).normal(size=(rows, 2)) * [1, 2]
    direction = np.array([1.0, -0.5])
    found = slopes_of(lambda p, _: jax.nn.relu(p @ direction), predictions, np.zeros(rows), 2)
    blur = np.linalg.norm(direction * predictions.std(0) / 2)
    index = predictions @ direction / blur
    # Each row's mean over 32 pairs has a standard error of at most 0.25/√32.
    assert np.std(found.slope[0] - special.ndtr(index)) < 0.25 / 32**0.5
    expected = np.outer(direction, direction) * stats.norm.pdf(index).mean() / blur
    stderr = np.std(np.asarray(found.curvature), axis=2) / rows**0.5
    assert (np.abs(found.curvature.mean(2) - expected) < 4 * stderr).all()


def test_random_effects_equal_restricted_likelihood_and_generalised_least_squares():
    rows = 30
    wide, y = A[:rows].copy(), Y[:rows] + 5
    wide[:, 7] = 0.3
    contrasts = linalg.null_space(np.ones((1, rows))).T
    columns, response = contrasts @ wide, contrasts @ y

    def deviance(log_ratio):
        covariance = columns @ columns.T + np.exp(log_ratio) * np.eye(rows - 1)
        scale = response @ np.linalg.solve(covariance, response)
        return np.linalg.slogdet(covariance)[1] + (rows - 1) * np.log(scale)

    ratio = float(RandomEffects.of(jnp.asarray(wide)).fit(jnp.asarray(y)[None]).noise_ratio)
    best = optimize.minimize_scalar(deviance, bounds=(-8, 8)).x
    assert abs(np.log(ratio) - best) < np.log(10) / 20  # the grid's spacing

    descent = gi.Descent(gi.losses.squared(), steps=2, step_size=0.1)
    path = gi.infer(descent, wide, y, folds=3, design=gi.Correlated())
    with pytest.warns(gi.InferenceWarning, match=r"Columns \[7\] of A are constant"):
        found = path.intervals(bias=1.0)
    whole = columns @ columns.T + ratio * np.eye(rows - 1)
    scale = response @ np.linalg.solve(whole, response) / (rows - 1)
    for j in (0, 11):
        column = columns[:, j]
        others = np.linalg.inv(whole - np.outer(column, column))
        precision = column @ others @ column
        np.testing.assert_allclose(found.estimate[:, j], column @ others @ response / precision)
        np.testing.assert_allclose(found.stderr[:, j] ** 2, scale / precision)
    np.testing.assert_allclose(path.feature_pvalues(), found.pvalue)
    assert found.random_effects and "random effects" in repr(found) + repr(path)


def test_too_many_outputs_are_flagged_when_tests_are_asked_for():
    descent = gi.Descent(gi.losses.multinomial(), steps=2, step_size=0.1, outputs=5)
    path = gi.infer(descent, A, np.arange(M) // 10, folds=3)
    assert path.valid.all()
    with pytest.warns(gi.InferenceWarning, match="too many outputs"):
        assert np.isnan(path.feature_pvalues()).all()
    with pytest.warns(gi.InferenceWarning, match="too many outputs"):
        assert not path.intervals(bias=1.0).valid.any()


def test_a_singular_covariance_draws_data_and_gives_no_intervals():
    design = gi.Correlated(np.ones((3, 3)))
    rows, y = gi.models.linear().sample(jax.random.key(0), np.ones(3), 8, design)
    np.testing.assert_allclose(rows, np.tile(rows[:, :1], 3), atol=1e-6)
    assert rows.std() > 0.1
    with pytest.raises(ValueError, match="not positive definite, and intervals need"):
        jax.jit(gi.infer)(ROBUST, rows, y, design=design)
    with pytest.raises(ValueError, match="eigenvalue -1"):
        gi.Correlated(np.array([[1.0, 2.0], [2.0, 1.0]]))
