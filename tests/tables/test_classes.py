"""More than two classes, against statsmodels and scikit-learn."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler

import gdinfer as gi
from gdinfer.tables.encoding import Standardised
from gdinfer.tables.objective import Objective
from gdinfer.tables.preconditioning import Preconditioned
from gdinfer.tables.selection import Run
from gdinfer.tables.spectrum import Spectrum
from tests.support import assert_mean, seed

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def draw(rng, index):
    return (
        np.c_[np.zeros(len(index)), index] + rng.gumbel(size=(len(index), index.shape[1] + 1))
    ).argmax(1)


RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(600, 3)) + RNG.normal(size=(600, 1)) + 2, columns=list("abc"))
CODES = draw(RNG, (X.to_numpy() - 2) @ [[1, 0], [-1, 0.5], [0, 0]])
Y = np.array(["bus", "car", "van"])[CODES]


@pytest.fixture(scope="module")
def fitted():
    return gi.GDClassifier().fit(X, Y)


def test_summary_is_that_of_maximum_likelihood(fitted):
    summary = fitted.summary(intercept=True)
    plain = sm.MNLogit(CODES, sm.add_constant(X.to_numpy())).fit(disp=0)
    assert summary.index.names == ["class", "feature"]
    assert list(summary.index) == [
        (label, name) for label in ("car", "van") for name in ("intercept", *"abc")
    ]
    expected = np.c_[plain.params.T.ravel(), plain.bse.T.ravel(), plain.pvalues.T.ravel()]
    np.testing.assert_allclose(summary[["estimate", "stderr", "pvalue"]], expected, atol=1e-5)
    assert (np.abs(summary.coef - summary.estimate) < summary.stderr).all()


def test_predictions(fitted):
    chances = fitted.predict_proba(X)
    assert fitted.coef_.shape == (3, 3) and fitted.intercept_.shape == (3,)
    np.testing.assert_allclose(
        chances, special.softmax(X @ fitted.coef_.T + fitted.intercept_, axis=1)
    )
    np.testing.assert_array_equal(fitted.predict(X), fitted.classes_[chances.argmax(1)])
    # Akaike: the test loss is the training loss plus the number of parameters per row.
    optimism = fitted.risk_.min() - log_loss(Y, chances)
    assert 0.5 < optimism / (8 / 600) < 1.5


def test_no_class_is_favoured_by_its_name(fitted):
    renamed = gi.GDClassifier(max_steps=fitted.best_step_).fit(X, np.array([3, 2, 1])[CODES])
    assert renamed.best_step_ == fitted.best_step_
    np.testing.assert_allclose(
        renamed.predict_proba(X)[:, ::-1], fitted.predict_proba(X), atol=1e-9
    )


@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.slow
def test_the_penalised_minimum_is_scikit_learns(loss):
    weights = np.resize([0.5, 1.5], 600)
    table = Standardised.of(X.to_numpy())
    objective = Objective.of_classes(loss, 1.0 * CODES, weights)
    objective.curvature *= 1.5  # the spectrum is that of the unweighted rows
    run = Run.of(objective, Preconditioned.plain(Spectrum.of(table.A)), folds=2)
    found = gi.infer(run.descent(range(300), 0.1, 0.0), run.A, run.targets, folds=2, record=300)
    peer = LogisticRegression(C=1 / 60, tol=1e-10) if loss == "logistic" else RidgeClassifier(60)
    expected = peer.fit(StandardScaler().fit_transform(X), CODES, sample_weight=weights).coef_
    np.testing.assert_allclose(found.iterates[-1, :3].T / 3**0.5, expected, atol=1e-6)


def test_a_class_that_a_group_never_has_is_named():
    group = (CODES != 2) & (np.arange(600) % 5 == 0)
    with pytest.warns(gi.InferenceWarning, match="'c' separate"):
        summary = gi.GDClassifier(max_steps=16).fit(X.assign(c=group), Y).summary()
    assert list(summary.index[summary.note == "separates"]) == [("van", "c")]
    assert -np.inf == summary.lower["van", "c"] < summary.upper["van", "c"] < 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("m", "n", "treatment", "method"),
    [
        (200, 240, "independent", "debiased descent"),
        (300, 100, "auto", "least squares on the working response"),
        (200, 240, "auto", "random effects"),
    ],
)
def test_with_too_few_rows_for_log_odds_features_are_still_tested(m, n, treatment, method):
    rng = np.random.default_rng(seed(0))
    shared = 0.0 if treatment == "independent" else 0.5
    truth = np.zeros((n, 2))
    truth[:2] = [[1.5, 0], [0, 1.5]]
    kept = []
    found = []
    for _ in range(8):
        X = rng.normal(size=(m, n)) + shared * rng.normal(size=(m, 1))
        fitted = gi.GDClassifier(max_steps=16, treatment=treatment).fit(X, draw(rng, X @ truth))
        with pytest.warns(gi.InferenceWarning) as caught:
            summary = fitted.summary()
        assert "`feature_pvalue`" in str(caught[-1].message)
        assert summary.attrs["method"] == method
        assert "lower" not in summary
        pvalues = summary.feature_pvalue[1].to_numpy()
        kept.append(np.mean(pvalues[2:] > 0.05))
        found.append(pvalues[:2])
        if m < n:
            assert summary.estimate[1].idxmax() == "x0"
            assert summary.estimate[2].idxmax() == "x1"
    assert_mean(kept, 0.95)
    assert np.median(found) < 0.001


@pytest.mark.slow
def test_ram_grows_with_the_classes_and_not_their_square():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 2))
    y = rng.integers(0, 80, 3000)
    estimator = gi.GDClassifier(max_steps=16)
    tracemalloc.start()
    estimator.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000 * 80**2 / 2


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (X.a, {}, "GDRegressor"),
        (np.arange(600), {}, "600 classes in 600 rows"),
        (Y, {"offset": X.a}, "no meaning"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        gi.GDClassifier().fit(X, y, **options)
