"""Faults are flagged where they put the risk off, and only there. The truth comes from NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import gdinfer as gi
from gdinfer.diagnostics.departures import Departures
from tests import oracles
from tests.support import assert_mean, covered, data, margin, seed, squared_error

M = 150
N = 100
SQUARED = gi.Descent(gi.losses.squared(), steps=40, step_size=0.06)
RAW = np.random.default_rng(0).normal(size=(M, N)) / N**0.5
RESPONSE = RAW.sum(1) + np.random.default_rng(1).normal(size=M)

infer = jax.jit(gi.infer, static_argnames=("debias", "memory", "record"))


def autoregressive_root(correlation):
    return np.linalg.cholesky(oracles.autoregressive(N, correlation)).T


def unit_root(ratio):
    units = np.geomspace(1, ratio, N)
    return np.diag(units / np.mean(units**2) ** 0.5)


def with_lengths(A, spread):
    A = A * np.exp(spread * np.random.default_rng(2).normal(size=(len(A), 1)))
    return A / np.sqrt(np.sum(A**2) / len(A))


def leave_one_out(A, y, descent):
    """The literal risk of least squares by descent. Column i of `fitted` never sees row i."""
    fitted = np.zeros((len(A), len(A)))
    risks = []
    for _ in range(descent.steps):
        residuals = (1 - np.eye(len(A))) * (y[:, None] - fitted)
        fitted += float(descent.step_size) * A @ (A.T @ residuals)
        risks.append(np.mean((np.diag(fitted) - y) ** 2) / 2)
    return np.array(risks)


@pytest.mark.parametrize("shape", [(150, 100), (40, 400), (600, 8)])
def test_chance_is_no_departure(shape):
    rng = np.random.default_rng(seed(0))
    measure = jax.jit(Departures.from_independence)
    for _ in range(10):
        normal = rng.normal(size=shape)
        standardised = (normal - normal.mean(0)) / normal.std(0, ddof=1)
        heavy = rng.standard_t(10, shape) * 0.8**0.5
        for draws in (normal, standardised, heavy, rng.choice([-1.0, 1.0], shape)):
            found = measure(draws / shape[1] ** 0.5)
            assert found.scale == 0 and found.correlation == 0 and np.all(found.row_factors == 1)


def test_the_measured_correlation_is_the_variance_of_the_eigenvalues():
    rng = np.random.default_rng(seed(0))
    measure = jax.jit(Departures.from_independence)
    root = autoregressive_root(0.4)
    found = [measure(rng.normal(size=(M, N)) @ root / N**0.5).correlation for _ in range(30)]
    assert_mean(found, np.linalg.eigvalsh(root.T @ root).var())


def test_the_last_row_factors_are_those_of_the_hat_matrix():
    A = with_lengths(RAW, 0.3)[:, :20]
    leverage = np.diag(A @ np.linalg.pinv(A))
    expected = np.minimum(leverage / (1 - leverage) * (M - 20) / 20, 4)
    found = jax.jit(Departures.from_equal_leverage)(A)
    np.testing.assert_allclose(found.row_factors[-1], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("raw", "root", "flag"),
    [
        (RAW, autoregressive_root(0.5), gi.Flag.STRONGLY_CORRELATED),
        (RAW, unit_root(4), gi.Flag.STRONGLY_CORRELATED),
        pytest.param(RAW.T, 1.07**0.5 * np.eye(M), gi.Flag.BAD_SCALE, marks=pytest.mark.slow),
    ],
    ids=["correlation", "units", "scale"],
)
def test_a_design_is_valid_until_it_puts_the_risk_off(raw, root, flag):
    raw = raw / np.sqrt(np.sum(raw**2) / len(raw))
    y = RESPONSE[: len(raw)]
    A = raw @ root
    path = infer(SQUARED, A, y)
    # What the recursion gets wrong for independent entries is chance, and is taken out.
    by_chance = infer(SQUARED, raw, y).risk / leave_one_out(raw, y, SQUARED)
    errors = np.abs(path.risk / leave_one_out(A, y, SQUARED) / by_chance - 1)
    assert path.valid[0] and path.flags[-1] & flag and not path.valid[-1]
    assert errors[path.valid].max() < 0.05
    assert errors.max() > 0.03


def test_a_correlation_that_does_no_harm_keeps_the_risk_and_loses_the_intervals():
    A = RAW @ autoregressive_root(0.5)
    gentle = dataclasses.replace(SQUARED, step_size=0.001)
    path = infer(gentle, A, RESPONSE)
    assert path.valid.all()
    np.testing.assert_allclose(path.risk, leave_one_out(A, RESPONSE, gentle), rtol=0.02)
    with pytest.warns(gi.InferenceWarning, match=r"design=gdinfer.Correlated\(\)"):
        assert not path.intervals(bias=1).valid.any()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("design", [None, gi.Correlated(probes=M)], ids=["default", "correlated"])
def test_rows_of_unequal_length(design):
    descent = SQUARED if design is None else dataclasses.replace(SQUARED, steps=8)
    assert not infer(descent, RAW, RESPONSE, design=design).flags.any()
    A = with_lengths(RAW, 0.4)
    path = infer(descent, A, A.sum(1) + RESPONSE - RAW.sum(1), design=design)
    assert path.flags[-1] & gi.Flag.UNEQUAL_ROWS and not path.valid[-1]


@pytest.mark.slow
def test_rare_features_have_unequal_leverage_in_rows_of_equal_length():
    A = RAW.copy()
    A[20:, :15] = 0
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    descent = gi.Descent(gi.losses.squared(), steps=400, step_size=0.25)
    with pytest.warns(gi.InferenceWarning, match="differ in length or in leverage.*folds=10"):
        path = gi.infer(descent, A[:, :40], RESPONSE, design=gi.Correlated(), memory=18)
    assert not path.valid[-1]


@pytest.mark.slow
def test_valid_tells_of_the_design_under_vmap_and_in_pieces():
    designs = np.stack([RAW, RAW @ autoregressive_root(0.5)])
    paths = jax.vmap(lambda A: gi.infer(SQUARED, A, RESPONSE))(designs)
    assert paths.valid[:, -1].tolist() == [True, False]
    state = gi.start(SQUARED, designs[1], RESPONSE)
    _, path = jax.jit(gi.advance)(SQUARED, state, designs[1], RESPONSE)
    np.testing.assert_array_equal(path.flags, paths.flags[1])


def side_loss(prediction, row, head):
    return (prediction + row["side"] @ head - row["y"]) ** 2 / 2


def head_runs(descent, runs):
    """The risk's relative errors, and `valid`, for a head of covariates that have no effect."""
    found = []
    for run in range(runs):
        A, y, signal = data(m=200, n=60, seed=seed(run))
        side = np.random.default_rng(seed(500 + run)).normal(size=(200, len(descent.head)))
        path = jax.device_get(infer(descent, A, {"y": y, "side": side}))
        truth = squared_error(path.iterates, signal) + (path.heads**2).sum(1) / 2
        found.append((path.risk / truth - 1, path.valid))
    return map(np.array, zip(*found, strict=True))


def test_a_head_is_judged_by_its_effect_and_not_by_its_size():
    descent = gi.Descent(side_loss, head=np.zeros(14), steps=20, step_size=0.15)
    errors, valid = head_runs(descent, 40)
    assert errors[:, -1].mean() < -0.1 and not valid[:, -1].any()
    errors, valid = head_runs(dataclasses.replace(descent, head_rate=0.01), 40)
    assert valid.all()
    assert_mean(errors, 0, slack=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "holds"), [(0.0005, True), (0.05, False)])
def test_a_head_under_an_optimiser(rate, holds):
    descent = gi.Descent(side_loss, head=np.zeros(14), steps=12, optimizer=optax.adam(rate))
    errors, valid = head_runs(descent, 40)
    assert (valid[:, -1] == holds).all()
    assert (abs(errors[:, -1].mean()) < 0.05) == holds


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_network_gives_p_values_only_while_they_hold():
    def loss(hidden, target, head):
        return (jnp.tanh(hidden) @ head - target) ** 2 / 2

    head = np.array([0.5, -0.5, 0.5, -0.5])
    descent = gi.Descent(loss, outputs=4, head=head, steps=200, step_size=0.3)
    pvalues = jax.jit(lambda path: path.feature_pvalues())
    found = []
    for run in range(8):
        rng = np.random.default_rng(seed(run))
        A = rng.normal(size=(400, 100)) / 10
        y = np.tanh(A[:, 50:] @ rng.normal(0, 2, (50, 2))) @ [1, -0.7] + rng.normal(0, 0.4, 400)
        path = infer(descent, A, y, init=rng.normal(0, 0.5, (100, 4)), record=20)
        found.append(pvalues(path)[:, :50])
    early = np.array(found)[:, 0]
    assert np.isfinite(early).all() and np.isnan(np.array(found)[:, -1]).all()
    assert (early < 0.05).mean() < 0.07 + margin() * stats.bernoulli.std(0.07) / early.size**0.5


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_fit_that_interpolates_keeps_its_intervals_with_the_default_memory():
    A, y, _ = data(m=75, n=150)
    path = gi.infer(gi.Descent(gi.losses.squared(), steps=3000, step_size=0.3), A, y, record=100)
    assert path.train_loss[-1] < 1e-20 and not path.flags.any()
    # At φ = 1/2 the limit of the debiased iterate is the least-norm fit over φ.
    np.testing.assert_allclose(path.debiased[-1], 2 * np.linalg.pinv(A) @ y, atol=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_small_batches_are_sent_to_held_out_intervals_which_cover():
    descent = gi.Descent(gi.losses.squared(), steps=60, step_size=0.5, batch_fraction=4 / M)
    A, y, _ = data(m=M, n=N)
    path = gi.infer(descent, A, y, key=jax.random.key(0))
    with pytest.warns(gi.InferenceWarning, match='too few rows.*debias="held_out"') as caught:
        path.intervals(bias=1)
    assert not any("curvature" in str(warning.message) for warning in caught)

    shares = []
    for run in range(40):
        A, y, signal = data(m=M, n=N, seed=seed(run))
        path = infer(descent, A, y, key=jax.random.key(run), debias="held_out", record=20)
        assert not path.flags.any()
        shares.append(covered(jax.device_get(path), signal))
    assert_mean(shares, 0.95, slack=0.5 / M)  # normal quantiles for a σ estimated from M rows
