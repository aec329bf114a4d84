"""Studies beyond one output and one response, judged against the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdinfer as gi
from gdinfer._functions import as_function
from gdinfer.experiments.truth import true_risk
from tests.support import assert_mean, seed

SIGNAL = np.random.default_rng(0).normal(size=(60, 2))

# At n = 60 the theory holds up to terms of order 1/n.
SLACK = 1 / 60


def network(hidden, target, head):
    return (jnp.tanh(hidden) @ head["w"] + head["b"] - target) ** 2 / 2


def censored(prediction, row):
    gap = row["y"] - prediction
    return jnp.array([gap**2 / 2, -jax.scipy.special.log_ndtr(gap)])[row["below"]]


def censoring(index, noise):
    latent = index + noise["error"]
    limit = noise["limit"]
    return {"y": jnp.maximum(latent, limit), "below": (latent < limit).astype(int)}


NETWORK = gi.Descent(
    network, steps=8, step_size=0.2, outputs=3, head={"w": np.array([1, -1, 0.5]), "b": 0.0}
)
TEACHER = gi.models.multi_index(lambda z: jnp.tanh(z[0]) - jnp.tanh(z[1]), gi.models.normal(0.3))
CASES = {
    "decreasing link, in slots": (
        gi.Descent(gi.losses.squared(), steps=100, step_size=0.02),
        gi.models.single_index(lambda x: -x),
        {"signal": SIGNAL[:, 0], "record": 30},
    ),
    "censored": (
        gi.Descent(censored, steps=4, step_size=0.1),
        gi.models.Model(censoring, {"error": jax.random.normal, "limit": jax.random.normal}),
        {"signal": SIGNAL[:, 0]},
    ),
    "classes": (
        gi.Descent(gi.losses.multinomial(), steps=4, step_size=0.3, outputs=2, intercept=True),
        gi.models.multinomial(),
        {"signal": SIGNAL, "coordinates": [0, 5]},
    ),
}


# A few of so many small data sets are flagged.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gdinfer.InferenceWarning")
@pytest.mark.parametrize("name", CASES)
def test_estimates_follow_the_truth(name):
    descent, model, options = CASES[name]
    study = gi.experiments.replicate(
        descent,
        model,
        n_samples=300,
        replications=100,
        test_samples=500,
        key=jax.random.key(seed(1)),
        **options,
    )
    assert study.intervals_valid.mean() > 0.95
    assert_mean(study.coverage, 0.95, SLACK)
    assert_mean(study.risk_estimate / study.risk_true.mean(0), 1, SLACK)
    table = study.to_dataframe()
    shape = options["signal"].shape
    assert (
        study.steps.tolist()
        == table.step.unique().tolist()
        == ([30, 60, 90, 100] if "slots" in name else [1, 2, 3, 4])
    )
    assert study.coordinate_coverage.shape == (4, *shape) and f"{study.steps[-1]:6}" in repr(study)
    np.testing.assert_allclose(
        study.coordinate_coverage.reshape(4, -1).mean(1), study.coverage.mean(0)
    )
    if name == "classes":
        np.testing.assert_array_equal(
            table.standardized_error_5_1, study.standardized_errors[:, :, 1, 1].ravel()
        )


@pytest.mark.slow
def test_true_risk_of_a_network_equals_that_of_whole_rows():
    covariance = 0.5 ** np.abs(np.subtract.outer(*2 * [np.arange(60)]))
    rng = np.random.default_rng(seed(2))
    factor = np.linalg.cholesky(covariance)
    iterates = SIGNAL @ rng.normal(size=(2, 2, 3)) + rng.normal(size=(2, 60, 3))
    heads = {"w": rng.normal(size=(2, 3)), "b": rng.normal(size=2)}
    intercepts = rng.normal(size=(2, 3))
    path = gi.Path(
        iterates, intercepts, *18 * [None], steps=np.arange(1, 3), heads=heads, outputs=3
    )
    design = gi.Correlated(covariance)
    loss = as_function(network, "loss")
    risk = jax.jit(
        lambda key: true_risk(loss, TEACHER, path, jnp.asarray(SIGNAL), key, 2000, design)
    )
    gaps = []
    for key in jax.random.split(jax.random.key(seed(2)), 30):
        A = rng.normal(size=(5000, 60)) @ factor.T / 60**0.5
        y = np.tanh(A @ SIGNAL) @ [1, -1] + 0.3 * rng.normal(size=5000)
        fitted = (
            np.einsum("tmk,tk->tm", np.tanh(A @ iterates + intercepts[:, None]), heads["w"])
            + heads["b"][:, None]
        )
        gaps.append(risk(key) - ((fitted - y) ** 2).mean(1) / 2)
    assert_mean(gaps, 0)


@pytest.mark.slow
def test_a_study_with_too_few_outputs_has_the_risk_only():
    def loss(prediction, target, head):
        return (head * prediction - target) ** 2 / 2

    with pytest.warns(gi.InferenceWarning, match="an output for each"):
        study = gi.experiments.replicate(
            gi.Descent(loss, steps=3, step_size=0.1, head=1.0),
            TEACHER,
            signal=SIGNAL,
            n_samples=300,
            replications=40,
            key=jax.random.key(seed(3)),
        )
    assert np.isnan(study.coverage).all() and not study.intervals_valid.any()
    assert_mean(study.risk_estimate / study.risk_true.mean(0), 1, SLACK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal_strength": 1.0}, "matrix of biases"),
        ({"bias": 1.0}, "a row for each column"),
        ({"init": np.ones(60)}, "a column per output"),
        ({"record": 0}, "at least 1"),
        ({"memory": "all"}, "exact"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        gi.experiments.replicate(
            NETWORK,
            TEACHER,
            signal=SIGNAL,
            n_samples=300,
            replications=1,
            key=jax.random.key(0),
            **options,
        )
