import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gdinfer as gi
from gdinfer.inference.intervals import fieller
from tests.support import data

A, Y, SIGNAL = data(m=300, n=200)
DESCENT = gi.Descent(gi.losses.squared(), steps=12, step_size=0.2)


@pytest.fixture(scope="module")
def path():
    return gi.infer(DESCENT, A, Y)


def test_known_bias(path):
    found = path.intervals(0.9, bias=-2.0)
    bounds = stats.norm.interval(0.9, -path.debiased / 2, path.sigma[:, None] / 2)
    np.testing.assert_allclose([found.lower, found.upper], bounds)
    np.testing.assert_allclose(found.pvalue, 2 * stats.norm.sf(np.abs(path.debiased) / path.sigma[:, None]))
    assert found.best_step() == np.argmin(path.sigma) + 1


def test_known_signal_strength(path):
    bias = np.sqrt(np.mean(path.debiased**2, axis=1) - path.sigma**2) / 1.3
    np.testing.assert_allclose(path.intervals(signal_strength=1.3).estimate, path.debiased / bias[:, None])


def test_simplified_intervals(path):
    errors = np.append(np.mean(Y**2), 2 * path.risk[:-1])
    np.testing.assert_allclose(path.squared_loss_intervals().stderr[:, 0], np.sqrt(errors / 1.5))
    robust = gi.infer(gi.Descent(gi.losses.huber(0.5), steps=3, step_size=0.2), A, Y)
    with pytest.warns(gi.InferenceWarning, match="simplified intervals do not hold"):
        assert not robust.squared_loss_intervals().valid.any()


def test_risk_under_any_metric(path):
    wrong = (np.asarray(path.loo_predictions) > 0) != (Y > 0)
    for metric in (gi.losses.zero_one(), lambda p, y: jnp.sign(p) != jnp.sign(y)):
        np.testing.assert_allclose(path.risk_of(metric), wrong.mean(1))
        np.testing.assert_allclose(path.risk_stderr_of(metric), stats.sem(wrong, axis=1))
    assert wrong.sum(1)[path.best_step(gi.losses.zero_one()) - 1] == wrong.sum(1).min()


@pytest.mark.parametrize("uncertainty", [0.0, 0.2, 0.7])
@pytest.mark.parametrize("estimate", [-5.0, 0.0, 0.5, 3.0])
def test_fieller_inverts_its_test(estimate, uncertainty):
    grid = np.linspace(-50, 50, 100_001)
    inside = np.abs(estimate - grid) <= 2 * np.hypot(1, uncertainty * grid)
    if abs(estimate) > 2:  # the bias is positive, which rules out a branch on the far side of 0
        inside &= grid * estimate > 0
    bounds = np.clip(fieller(estimate, 1.0, uncertainty, 2.0), -50, 50)
    np.testing.assert_allclose(bounds, grid[inside][[0, -1]], atol=2e-3)


def test_a_loose_signal_strength_gives_unbounded_intervals(path):
    loose = gi.SignalStrength(jnp.array(1.0), jnp.array(0.6), jnp.array(0.0))
    with pytest.warns(gi.InferenceWarning, match="too uncertain"):
        assert np.isinf(path.intervals(signal_strength=loose).width).all()


def test_no_signal_is_said():
    path = gi.infer(DESCENT, *data(m=300, n=200, strength=0.0)[:2])
    with pytest.warns(gi.InferenceWarning, match="cannot be told from 0"):
        found = path.intervals(signal_strength=1.0)
    assert not found.valid.any()
    assert np.isfinite(found.pvalue).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"bias": 1, "signal_strength": 1}, "exactly one"),
        ({"bias": 0}, "not 0"),
        ({"bias": [1, 1]}, "2 values for 12 steps"),
        ({"signal_strength": -1}, "positive"),
        ({"bias": 1, "level": 95}, "between 0 and 1"),
    ],
)
def test_bad_options(path, options, message):
    with pytest.raises(ValueError, match=message):
        path.intervals(**options)
