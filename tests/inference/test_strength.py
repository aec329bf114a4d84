import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gdinfer as gi
from tests import oracles
from tests.support import assert_mean, seed

M, KEY = gi.models, jax.random.key(seed(0))
SIGNAL = np.random.default_rng(seed(0)).normal(size=150)
SIGNAL /= np.sqrt(np.mean(SIGNAL**2))
COVARIANCE = oracles.autoregressive(150)


def test_one_bit_closed_form():
    A, y = M.one_bit().sample(KEY, SIGNAL, 600, "rademacher")
    q = np.pi / (2 * 4) * (np.sum((y @ A) ** 2) / 600 - 1)
    np.testing.assert_allclose(
        gi.signal_strength(M.one_bit(), A, y, intercept=False).value,
        np.sqrt(q / (1 - q)),
        rtol=1e-4,
    )
    tabulated = gi.signal_strength(
        M.one_bit(M.normal()), A, y, intercept=False
    )  # its mean response comes from 2¹⁶ draws
    np.testing.assert_allclose(tabulated.value, np.sqrt(q / (1 - q)), rtol=3.3 * 2**-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "intercept", "design"),
    [
        (M.logistic(), 0.0, None),
        (M.logistic(), -1.5, None),
        (M.linear(), 3.0, None),
        (M.logistic(), 0.0, gi.Correlated(COVARIANCE)),
        (M.logistic(), -1.5, gi.Correlated()),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_estimate_and_its_error(model, intercept, design):
    truth = M.Model(model.response, model.noise, intercept)
    drawn = "gaussian" if design is None else gi.Correlated(COVARIANCE)
    strength = 1.0 if design is None else np.sqrt(SIGNAL @ COVARIANCE @ SIGNAL / 150)

    def estimate(key):
        return gi.signal_strength(model, *truth.sample(key, SIGNAL, 1500, drawn), design=design)

    found = jax.lax.map(estimate, jax.random.split(KEY, 100))
    assert_mean(found.value, strength)
    assert_mean(found.intercept, intercept)
    low, high = stats.chi2.interval(0.999, 99)
    assert low < 99 * found.value.var(ddof=1) / np.mean(found.stderr**2) < high


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (M.single_index(jnp.square), lambda index: index**2, "even link"),
        (M.logistic(), lambda index: np.resize([1.0, -1.0], 900), "no signal"),
        (M.logistic(), lambda index: 3 * np.sign(index), "saturation"),
        (M.single_index(jnp.sin), lambda index: index / 3, "more than one strength"),
    ],
)
def test_failure_is_said(model, y, message):
    A, _ = model.sample(KEY, SIGNAL, 900)
    with pytest.raises(ValueError, match=message):
        gi.signal_strength(model, A, y(A @ SIGNAL), intercept=False)
    assert not jax.jit(lambda y: gi.signal_strength(model, A, y, intercept=False))(
        y(A @ SIGNAL)
    ).valid


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (M.multi_index(jnp.sum), "bias matrix"),
        (
            M.Model(lambda index, noise: {"y": index + noise, "seen": noise > 0}),
            "one number per row",
        ),
        (M.multinomial(), "labels 0 to 1"),
    ],
)
def test_models_and_labels_that_cannot_serve(model, message):
    with pytest.raises(ValueError, match=message):
        gi.signal_strength(model, *M.logistic().sample(KEY, SIGNAL, 900))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In .* could not be estimated")
@pytest.mark.usefixtures("optimised")
def test_intervals_where_the_mle_does_not_exist():
    signal = np.abs(np.random.default_rng(seed(0)).normal(size=1000)) * 5**0.5
    largest = np.argsort(signal)[-100:]
    study = gi.experiments.replicate(
        gi.Descent(gi.losses.logistic(), steps=10, step_size=0.4),
        M.logistic(),
        signal=signal,
        n_samples=1200,
        replications=80,
        signal_strength="estimate",
        key=KEY,
    )
    assert np.all(np.abs(study.mean("coverage")[0] - 0.95) < 0.02)
    assert study.coordinate_coverage[:, largest].mean(1).min() > 0.92
