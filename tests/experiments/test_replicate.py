import re

import jax
import numpy as np
import pytest
from scipy import stats

import gdinfer as gi
from tests.experiments import worker
from tests.fixtures import write_v2
from tests.support import assert_mean, seed

SQUARED = gi.Descent(gi.losses.squared(), steps=5, step_size=0.1)


@pytest.mark.parametrize(
    ("design", "law"), [("gaussian", stats.norm()), ("student_t", stats.t(10, scale=0.8**0.5))]
)
def test_designs_have_their_law(design, law):
    A, _ = gi.models.linear().sample(jax.random.key(seed(0)), np.ones(100), 2000, design)
    assert stats.kstest(10 * A.ravel(), law.cdf).pvalue > 0.001


def test_rademacher_design_and_heavy_noise():
    A, y = gi.models.linear(gi.models.student_t(2)).sample(
        jax.random.key(seed(0)), np.zeros(100), 5000, "rademacher"
    )
    np.testing.assert_allclose(np.abs(A), 0.1)
    assert gi.check_design(A).independent
    assert stats.kstest(y, stats.t(2).cdf).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("design", ["gaussian", jax.random.normal], ids=["named", "sampler"])
def test_a_replication_is_one_infer(design):
    key = jax.random.key(seed(0))
    study = worker.study(
        40, SQUARED, design=design, init=None, coordinates=[3, 7], test_samples=2000, key=key
    )
    gaps = []
    covered = []
    # A named design is drawn in float32, whose last bit depends on the compiled program.
    rounding = 8 * np.finfo(np.float32 if design == "gaussian" else float).eps
    draw = jax.jit(lambda key: gi.models.linear().sample(key, worker.SIGNAL, 80, design))
    for i in range(40):
        data_key = jax.random.split(jax.random.fold_in(key, i), 4)[0]
        path = jax.device_get(gi.infer(SQUARED, *draw(data_key)))
        errors = (path.debiased - worker.SIGNAL) / path.sigma[:, None]
        np.testing.assert_allclose(study.risk_estimate[i], path.risk, atol=rounding)
        np.testing.assert_allclose(study.standardized_errors[i], errors[:, [3, 7]], atol=rounding)
        covered.append(np.abs(errors) < stats.norm.isf(0.025))
        gaps.append(study.risk_true[i] - (1 + np.mean((path.iterates - worker.SIGNAL) ** 2, 1)) / 2)
    np.testing.assert_allclose(study.coverage, np.mean(covered, 2))
    np.testing.assert_allclose(study.coordinate_coverage, np.mean(covered, 0))
    assert_mean(gaps, 0)
    row = study.to_dataframe().set_index(["replication", "step"]).loc[6, 2]
    assert (row.width, row.standardized_error_7) == (
        study.width[6, 1],
        study.standardized_errors[6, 1, 1],
    )


def test_metrics_and_samples_multiply_at_full_precision():
    def sample(key):
        return gi.models.multinomial().sample(key, np.ones((8, 2)), 24)

    def risks(path):
        return path.risk_of(lambda p, _, head: p @ head["scales"][0])

    path = gi.load(write_v2.FOLDER / "path-v2.npz")
    for function, argument in ((sample, jax.random.key(0)), (risks, path)):
        products = re.findall("dot_general.*", jax.jit(function).lower(argument).as_text())
        assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_divergence_is_recorded(capsys):
    with pytest.warns(gi.InferenceWarning, match="10 of 10 replications"):
        study = worker.study(
            descent=gi.Descent(gi.losses.squared(), steps=5, step_size=[0.1, 0.1, 9, 9, 9]),
            progress=True,
        )
    assert study.diverged.all() and np.isnan(study.coverage[:, -1]).all()
    assert np.isfinite(study.mean("coverage")[0][:2]).all()
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 0}, "at least 1"),
        ({"design": "uniform"}, "rademacher"),
        ({"design": gi.Correlated()}, "needs a covariance"),
        ({"design": gi.Correlated(np.ones((30, 30)))}, "pass assume="),
        ({"coordinates": [30]}, "from 0 to 29"),
        ({"key": None}, "random key"),
        ({"signal_strength": "guess"}, "estimate"),
        ({"folds": 81}, "from 2 to n_samples"),
        ({"folds": np.arange(79)}, "one label for each"),
        ({"folds": np.r_[np.arange(79), np.nan]}, "missing labels"),
        ({"folds": 5, "memory": 12}, "Drop one of the two"),
        ({"folds": 5, "debias": "residuals"}, "Drop debias"),
        ({"debias": "paper"}, "held_out"),
        ({"start": lambda A, y, key: None}, "Pass init to gdinfer.start"),
        ({"metrics": {"mine": gi.losses.pseudo_huber(np.ones(80))}}, "parameter for each row"),
        pytest.param(
            {"descent": gi.Descent(gi.losses.logistic(), steps=1, step_size=0.1)},
            "labels",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        worker.study(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": [gi.losses.zero_one()]}, "dict from names to functions"),
        ({"metrics": {"error": gi.losses.zero_one}}, "Call it"),
        ({"start": np.ones(30), "init": None}, "must be a function"),
        ({"start": lambda A, y, key: A[0], "init": None}, "must return a State"),
    ],
)
def test_arguments_of_the_wrong_kind(options, message):
    with pytest.raises(TypeError, match=message):
        worker.study(**options)
