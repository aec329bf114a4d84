import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gdinfer as gi
from gdinfer.intervals.confidence import fieller
from tests.support import assert_mean, data, seed

A, Y, SIGNAL = data(m=300, n=200, seed=seed(0))
DESCENT = gi.Descent(gi.losses.squared(), steps=12, step_size=0.2)


@pytest.fixture(scope="module")
def path():
    return gi.infer(DESCENT, A, Y)


def test_known_bias(path):
    found = path.intervals(0.9, bias=-2.0)
    bounds = stats.norm.interval(0.9, -path.debiased / 2, path.sigma[:, None] / 2)
    np.testing.assert_allclose([found.lower, found.upper], bounds)
    np.testing.assert_allclose(
        found.pvalue, 2 * stats.norm.sf(np.abs(path.debiased) / path.sigma[:, None])
    )
    assert found.best_step() == np.argmin(path.sigma) + 1


def test_known_signal_strength(path):
    bias = np.sqrt(np.mean(path.debiased**2, axis=1) - path.sigma**2) / 1.3
    np.testing.assert_allclose(
        path.intervals(signal_strength=1.3).estimate, path.debiased / bias[:, None]
    )


def test_simplified_intervals(path):
    errors = np.append(np.mean(Y**2), 2 * path.risk[:-1])
    np.testing.assert_allclose(path.squared_loss_intervals().stderr[:, 0], np.sqrt(errors / 1.5))
    robust = gi.infer(gi.Descent(gi.losses.huber(0.5), steps=3, step_size=0.2), A, Y)
    with pytest.warns(gi.InferenceWarning, match="simplified intervals do not hold"):
        found = robust.squared_loss_intervals()
    # A step may agree with the general formula by chance, and is then right.
    right = np.isclose(found.stderr[:, 0], robust.sigma, rtol=0.01)
    assert not right.all() and np.array_equal(found.valid, right)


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


def test_the_summary_shows_no_standard_error(path):
    numbers = [float(word) for word in repr(path).splitlines()[-1].split()[:4]]
    np.testing.assert_allclose(
        numbers, [12, path.train_loss[-1], path.risk[-1], path.sigma[-1]], rtol=1e-3
    )
    assert repr(path).splitlines()[1].split() == ["step", "train", "loss", "risk", "sigma"]


def test_no_signal_is_said():
    path = gi.infer(DESCENT, *data(m=300, n=200, seed=seed(0), strength=0.0)[:2])
    with pytest.warns(gi.InferenceWarning, match="cannot be told from 0"):
        found = path.intervals(signal_strength=1.0)
    assert np.isfinite(found.pvalue).all()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_noise_is_seldom_taken_for_a_signal_even_once_it_is_fitted():
    descent = gi.Descent(gi.losses.squared(), steps=40, step_size=0.2, momentum=0.8)

    def detected(key, strength):
        path = gi.infer(descent, *gi.models.linear().sample(key, jnp.full(50, strength), 75))
        return path.intervals(signal_strength=1.0).valid

    keys = jax.random.split(jax.random.key(seed(1)), 1100)
    found = jax.lax.map(lambda pair: detected(*pair), (keys, np.repeat([0.0, 4.0], [1000, 100])))
    assert found[:1000].any(1).sum() <= stats.binom.isf(0.001, 1000, 0.005)
    assert found[1000:, -1].all()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_decreasing_link_takes_its_sign_from_the_user_or_the_model():
    model = gi.models.single_index(lambda index: -2 * jnp.tanh(index), gi.models.normal(0.3))
    strength = np.sqrt(np.mean(SIGNAL**2))

    def replication(key):
        A, y = model.sample(key, SIGNAL, 1000)
        path = gi.infer(gi.Descent(gi.losses.squared(), steps=3, step_size=0.05), A, y)
        stated, assumed = (
            path.intervals(signal_strength=strength, sign=sign) for sign in (-1, None)
        )
        modelled = path.intervals(signal_strength=gi.signal_strength(model, A, y, intercept=False))
        assert (stated.up_to_sign, modelled.up_to_sign, assumed.up_to_sign) == (False, False, True)
        assert "up to sign" in repr(assumed)
        cases = (stated, SIGNAL), (modelled, SIGNAL), (assumed, -SIGNAL)
        return jnp.stack(
            [((found.lower < truth) & (truth < found.upper)).mean(1) for found, truth in cases]
        )

    # The estimated strength's error is counted on the wide side.
    coverage = jax.lax.map(replication, jax.random.split(jax.random.key(seed(2)), 40))
    assert_mean(coverage[:, ::2], 0.95, 1 / len(SIGNAL))
    assert_mean(coverage[:, 1], 0.96, 0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"bias": 1, "signal_strength": 1}, "exactly one"),
        ({"bias": 0}, "not 0"),
        ({"bias": [1, 1]}, "2 values for 12 steps"),
        ({"signal_strength": -1}, "positive"),
        ({"signal_strength": 1, "sign": 0}, "1 or -1"),
        ({"bias": 1, "sign": -1}, "has its own sign"),
        ({"bias": 1, "level": 95}, "between 0 and 1"),
    ],
)
def test_bad_options(path, options, message):
    with pytest.raises(ValueError, match=message):
        path.intervals(**options)
