import jax
import numpy as np
import pytest

import gdinfer as gi
from gdinfer.folds import engine
from tests import oracles
from tests.support import data


@pytest.mark.parametrize("folds", [4, 37])
def test_equals_refitting(folds, monkeypatch):
    monkeypatch.setattr(engine, "_CHUNK_ENTRIES", 1)  # so that 37 folds take three uneven chunks
    A, y, init = data("logistic", 37, 20)
    descent = gi.Descent(gi.losses.logistic(), steps=5, step_size=0.5, prox=gi.prox.l1(0.1))
    expected = np.empty((5, 37))
    for fold in range(folds):
        out = np.arange(37) % folds == fold
        refit = oracles.algorithm_one(
            A[~out],
            y[~out],
            init,
            [0.5] * 5,
            oracles.LOSSES["logistic"],
            oracles.elastic_net(0.1, 0),
        )
        expected[:, out] = refit.iterates @ A[out].T
    found = gi.cross_validate(descent, A, y, folds=folds, init=init)
    np.testing.assert_allclose(found.predictions, expected, atol=1e-12)
    np.testing.assert_allclose(found.risk, np.logaddexp(0, -y * expected).mean(1))


def test_leave_one_out_shares_the_minibatches_of_infer():
    A, y, _ = data()
    descent = gi.Descent(
        gi.losses.squared(),
        steps=5,
        step_size=0.1,
        batch_fraction=0.7,
        momentum=0.5,
        intercept=True,
    )
    path = gi.infer(descent, A, y, weights=np.arange(60) != 7, key=jax.random.key(3))
    found = gi.cross_validate(descent, A, y, folds=60, key=jax.random.key(3))
    np.testing.assert_allclose(
        found.predictions[:, 7], path.iterates @ A[7] + path.intercepts, atol=1e-12
    )


def test_divergence_and_bad_folds():
    A, y, _ = data()
    descent = gi.Descent(gi.losses.squared(), steps=20, step_size=1.0)
    with pytest.warns(gi.InferenceWarning, match="diverged.*is safe"):
        found = gi.cross_validate(descent, A, y, folds=5)
    assert found.valid[found.best_step() - 1] and not found.valid[-1]
    for folds in (1, 61):
        with pytest.raises(ValueError, match="folds"):
            gi.cross_validate(descent, A, y, folds=folds)
