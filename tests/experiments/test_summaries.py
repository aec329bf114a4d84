"""A study's metrics, tests and starts, against single runs on the same data and the truth."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gdinfer as gi
from gdinfer.experiments.rejections import rejection_rates
from tests.support import assert_mean, assert_same, seed

SIGNAL = np.where(np.arange(40) < 16, np.linspace(-2, 2, 40), 0)
SQUARED = gi.Descent(gi.losses.squared(), steps=4, step_size=0.1)
KEY = jax.random.key(seed(0))


def absolute(prediction, target):
    return jnp.abs(prediction - target)


def replicate(descent=SQUARED, replications=30, **options):
    """A linear study. Its design is a sampler, which gives the same A in every program."""
    options = {"signal": SIGNAL, "n_samples": 120, "test_samples": 500} | options
    return gi.experiments.replicate(
        descent,
        gi.models.linear(),
        replications=replications,
        design=jax.random.normal,
        key=KEY,
        **options,
    )


def data(number, rows=120):
    """The data set of one replication, and the key of its run."""
    data_key, _, run_key, _ = jax.random.split(jax.random.fold_in(KEY, number), 4)
    A, y = gi.models.linear().sample(data_key, SIGNAL, rows, jax.random.normal)
    return A, y, run_key


@pytest.fixture(scope="module")
def study():
    return replicate(metrics={"loss": gi.losses.squared(), "absolute": absolute}, level=0.9)


def test_new_fields_equal_those_of_single_runs(study):
    gaps = []
    for number in range(30):
        A, y, _ = data(number)
        path = jax.device_get(gi.infer(SQUARED, A, y))
        A, y = jax.device_get((A, y))
        training = ((path.iterates @ A.T - y) ** 2).mean(1) / 2
        np.testing.assert_allclose(study.train_loss[number], training)
        rejected = np.abs(path.debiased) > stats.norm.isf(0.05) * path.sigma[:, None]
        np.testing.assert_allclose(study.false_positives[number], rejected[:, SIGNAL == 0].mean(1))
        np.testing.assert_allclose(study.power[number], rejected[:, SIGNAL != 0].mean(1))
        metric = study.metrics["absolute"]
        np.testing.assert_allclose(metric.estimate[number], abs(path.loo_predictions - y).mean(1))
        variance = 1 + ((path.iterates - SIGNAL) ** 2).mean(1)
        gaps.append(metric.true[number] - np.sqrt(2 * variance / np.pi))
    assert_mean(gaps, 0)
    assert_mean(study.false_positives, 0.1)
    assert list(study.metrics) == ["loss", "absolute"]
    np.testing.assert_allclose(study.metrics["loss"].estimate, study.risk_estimate)
    np.testing.assert_allclose(study.metrics["loss"].true, study.risk_true)


def test_new_fields_are_saved_and_tabulated(study, tmp_path):
    gi.save(study, tmp_path / "study.npz")
    loaded = gi.load(tmp_path / "study.npz")
    assert_same(loaded, study)
    truth = study.metrics["absolute"].true
    np.testing.assert_array_equal(loaded.metrics["absolute"].true, truth)
    table = loaded.to_dataframe()
    np.testing.assert_array_equal(table.metric_absolute_true, truth.ravel())
    np.testing.assert_array_equal(table.power, study.power.ravel())
    np.testing.assert_allclose(study.mean(truth), [truth.mean(0), stats.sem(truth)])
    with pytest.raises(ValueError, match="each replication and step"):
        study.mean("coordinates")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gdinfer.InferenceWarning")
@pytest.mark.parametrize(
    ("rows", "outputs", "options"),
    [
        (120, None, {"design": gi.Correlated()}),
        (120, 2, {}),
        (120, 2, {"design": gi.Correlated(), "folds": 5}),
        (40, None, {"design": gi.Correlated(), "folds": 5}),
    ],
    ids=["student", "chi-square", "hotelling", "random effects"],
)
def test_rejections_are_those_of_the_p_values(rows, outputs, options):
    A, y, _ = data(0, rows)
    descent = SQUARED
    if outputs:
        descent = gi.Descent(gi.losses.multinomial(), steps=4, step_size=0.2, outputs=2)
        y = np.digitize(y, [-0.5, 0.5])
    path = gi.infer(descent, A, y, **options)
    pvalues = np.asarray(path.feature_pvalues())
    assert np.isfinite(pvalues).all()
    for level in (0.2, 0.5, 0.8, 0.95):
        rejected = pvalues < 1 - level
        expected = [rejected[:, SIGNAL == 0].mean(1), rejected[:, SIGNAL != 0].mean(1)]
        np.testing.assert_allclose(rejection_rates(path, jnp.asarray(SIGNAL), level), expected)
    false_positives, power = rejection_rates(path, jnp.ones(40), 0.95)
    assert np.isnan(false_positives).all()
    np.testing.assert_allclose(power, (pvalues < 0.05).mean(1))


@pytest.mark.slow
def test_a_warm_start_goes_on_as_one_longer_run():
    def begin(A, y, key):
        first = gi.Descent(gi.losses.squared(), steps=2, step_size=0.1)
        return gi.advance(first, gi.start(first, A, y, key=key), A, y)[0]

    resumed = replicate(gi.Descent(gi.losses.squared(), steps=2, step_size=0.1), 1, start=begin)
    path = gi.infer(SQUARED, *data(0)[:2])
    assert resumed.steps.tolist() == [3, 4]
    np.testing.assert_allclose(resumed.risk_estimate[0], path.risk[2:])
    np.testing.assert_allclose(resumed.width[0], 2 * stats.norm.isf(0.025) * path.sigma[2:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gdinfer.InferenceWarning")
def test_a_spectral_start_follows_the_truth():
    def begin(A, y, key):
        return gi.spectral_start(A, y, lambda y: y / (1 + jnp.abs(y)), steps=15, key=key)

    n = 100
    study = gi.experiments.replicate(
        gi.Descent(gi.losses.single_index(jnp.square), steps=12, step_size=0.004),
        gi.models.single_index(jnp.square, gi.models.normal(0.5)),
        signal=np.resize([2**0.5, 0, -(2**0.5), 0], n),
        n_samples=10 * n,
        replications=60,
        start=begin,
        record=4,
        key=KEY,
    )
    assert study.steps.tolist() == [19, 23, 27]
    assert study.valid.mean() > 0.9
    # The theory holds up to terms of order 1/n.
    assert_mean((study.risk_estimate - study.risk_true) / study.risk_true.mean(0), 0, 1 / n)
    valid = study.intervals_valid.all(1)
    assert valid.mean() > 0.5
    assert_mean(study.false_positives[valid], 0.05, 1 / n)
    assert_mean(study.coverage[valid], 0.95, 1 / n)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"folds": np.array(list("abcd") * 30)},
        pytest.param({"folds": 5}, marks=pytest.mark.slow),
        pytest.param({"debias": "held_out"}, marks=pytest.mark.slow),
    ],
    ids=["labels", "folds", "held_out"],
)
def test_folds_and_debias_reach_infer(options):
    expected = contextlib.nullcontext()
    if np.ndim(options.get("folds")):
        expected = pytest.warns(gi.InferenceWarning, match="take the rows as independent")
    with expected:
        study = replicate(replications=1, **options)
    A, y, key = data(0)
    path = gi.infer(SQUARED, A, y, key=key, **options)
    np.testing.assert_allclose(study.risk_estimate[0], path.risk)
    errors = (path.debiased[:, 0] - SIGNAL[0]) / path.sigma
    np.testing.assert_allclose(study.standardized_errors[0, :, 0], errors)
    assert study.debias == "held_out" and not study.random_effects


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* replications were flagged")
def test_a_wide_design_has_intervals_only_from_held_out_predictions():
    n = 120
    rng = np.random.default_rng(seed(1))
    options = {
        "signal": rng.normal(size=n) * (np.arange(n) % 2),
        "n_samples": 100,
        "design": gi.Correlated(0.5 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))),
        "test_samples": 500,
        "key": KEY,
    }

    def run(**more):
        return gi.experiments.replicate(SQUARED, gi.models.linear(), **options, **more)

    def begin(A, y, key):
        return gi.start(SQUARED, A, y, design=gi.Correlated(), folds=10, key=key)

    study = run(replications=60, assume=gi.Correlated(), folds=10)
    assert study.random_effects and "Random effects" in repr(study)
    assert study.intervals_valid.all()
    # The law of these intervals holds up to terms of order 1/n.
    assert_mean(study.coverage, 0.95, 1 / n)
    assert_mean(study.false_positives, 0.05, 1 / n)
    started = run(replications=1, start=begin)
    assert started.random_effects and started.debias == "held_out"
    np.testing.assert_allclose(started.width[0], study.width[0], rtol=1e-4)
    with pytest.warns(gi.InferenceWarning, match="the risk only.*folds=10"):
        bare = run(replications=1, assume=gi.Correlated(probes=4))
    assert np.isnan([bare.coverage, bare.power]).all() and np.isfinite(bare.risk_estimate).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gdinfer.InferenceWarning")
def test_metrics_of_a_relu_network_get_its_head():
    def network(hidden, target, head):
        return (jax.nn.relu(hidden) @ head - target) ** 2 / 2

    descent = gi.Descent(network, steps=4, step_size=0.05, outputs=3, head=np.array([1, -1, 0.5]))
    study = replicate(descent, 40, init=jax.random.normal, folds=10, metrics={"same": network})
    assert study.valid.all()
    np.testing.assert_allclose(study.metrics["same"].estimate, study.risk_estimate)
    np.testing.assert_allclose(study.metrics["same"].true, study.risk_true)
    # Each fold trains on nine tenths of the rows, and so has made that share of the progress.
    truth = study.risk_true.mean(0)
    assert_mean(study.risk_estimate - study.risk_true, 0, 0.1 * truth)
