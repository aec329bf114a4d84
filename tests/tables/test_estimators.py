import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.stats.multitest import multipletests

import gdinfer as gi
from gdinfer.tables.encoding import Standardised
from gdinfer.tables.objective import Objective
from gdinfer.tables.preconditioning import Preconditioned
from gdinfer.tables.selection import Run
from gdinfer.tables.spectrum import Spectrum
from tests import oracles
from tests.support import assert_mean, seed

# Most tests share one shape, and so one compilation.
RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 6)) @ np.linalg.cholesky(oracles.autoregressive(6)).T + 3
BETA = np.array([1.0, -1, 0.5, 0, 0, 0])
Y = X @ BETA + 5 + RNG.normal(size=200)
LABELS = RNG.random(200) < special.expit((X - 3) @ BETA * 1.5)


def assert_least_squares(summary, X, y, columns=slice(None)):
    ols = sm.OLS(y, sm.add_constant(X)).fit()
    expected = np.c_[ols.params, ols.bse, ols.conf_int(), ols.pvalues][1:][columns]
    np.testing.assert_allclose(
        summary[["estimate", "stderr", "lower", "upper", "pvalue"]], expected, rtol=1e-6, atol=1e-12
    )


def test_summary_equals_statsmodels():
    fitted = gi.GDRegressor().fit(X, Y)
    summary = pickle.loads(pickle.dumps(fitted)).summary()
    assert_least_squares(summary, X, Y)
    np.testing.assert_allclose(summary.qvalue, multipletests(summary.pvalue, method="fdr_bh")[1])
    assert (fitted.treatment_, fitted.risk_method_) == ("correlated", "leave-one-out validation")
    assert fitted.best_step_ == fitted.risk_.argmin() + 1


def test_scales_and_offsets_change_nothing():
    scales = np.logspace(-8, 8, 6)
    plain = gi.GDRegressor().fit(X, Y)
    scaled = gi.GDRegressor().fit(X * scales, 1e3 * Y + 1e9)
    np.testing.assert_allclose(
        scaled.summary().upper * scales, 1e3 * plain.summary().upper, rtol=1e-7
    )
    np.testing.assert_allclose(scaled.predict(X * scales), 1e3 * plain.predict(X) + 1e9, rtol=1e-12)
    np.testing.assert_allclose(scaled.risk_, 1e6 * plain.risk_, rtol=1e-7)


def test_float32_and_sparse_input():
    single = X.astype(np.float32)
    expected = gi.GDRegressor().fit(single.astype(float), Y).coef_
    for variant in (single, sparse.csr_array(single)):
        np.testing.assert_allclose(gi.GDRegressor().fit(variant, Y).coef_, expected, rtol=1e-10)
    with pytest.raises(ValueError, match="100,000,000 entries"):
        gi.GDRegressor().fit(sparse.csr_array((200, 10**6)), Y)


def test_text_categorical_and_boolean_columns():
    colour = np.resize(["red", "blue", "green"], 200)
    size = np.resize(["S", "S", "L", "L"], 200)
    frame = pd.DataFrame(
        {
            "a": X[:, 0],
            "b": X[:, 1],
            "colour": colour,
            "size": pd.Categorical(size, ["S", "L", "XL"]),
            "flag": X[:, 2] > 3,
        }
    )
    fitted = gi.GDRegressor().fit(frame, Y)
    assert list(fitted.summary().index) == [
        "a",
        "b",
        "colour=green",
        "colour=red",
        "size=L",
        "flag",
    ]
    encoded = np.c_[X[:, :2], colour == "green", colour == "red", size == "L", X[:, 2] > 3]
    assert_least_squares(fitted.summary(), encoded, Y)
    with pytest.warns(gi.InferenceWarning, match="'pink'"):
        unseen = fitted.predict(frame.assign(colour="pink"))
    np.testing.assert_array_equal(unseen, fitted.predict(frame.assign(colour="blue")))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_column_constant_up_to_rounding(dtype):
    constant = np.where(np.arange(200) % 2, dtype(0.3), np.nextafter(dtype(0.3), dtype(1)))
    with pytest.warns(gi.InferenceWarning, match="'x6' are constant"):
        summary = gi.GDRegressor().fit(np.c_[X, constant], Y).summary()
    assert summary.coef["x6"] == 0 and summary.note["x6"] == "constant"
    assert_least_squares(summary[:6], X, Y)


@pytest.mark.parametrize(
    "extra",
    [X[:, :2], X[:, :1] - 2 * X[:, 1:2], np.tile(X[:, :2], 150)],
    ids=["twins", "sum", "wide"],
)
def test_collinear_columns_are_named_and_others_keep_intervals(extra):
    with pytest.warns(gi.InferenceWarning, match="'x0', 'x1', 'x6'.* duplicates"):
        summary = gi.GDRegressor().fit(np.c_[X, extra], Y).summary()
    assert_least_squares(summary.dropna(), X, Y, slice(2, None))


def test_column_with_one_non_zero_entry():
    lone = np.c_[X[:, :5], np.arange(200) == 4]
    with pytest.warns(gi.InferenceWarning, match="'x5' differ from a constant in one row"):
        assert_least_squares(gi.GDRegressor().fit(lone, Y).summary(), lone, Y)
    with pytest.warns(gi.InferenceWarning, match="one row"):
        assert list(gi.GDClassifier().fit(lone, LABELS).summary().dropna().index) == [
            "x0",
            "x1",
            "x2",
            "x3",
            "x4",
        ]


def test_one_feature():
    assert_least_squares(gi.GDRegressor().fit(X[:, :1], Y).summary(), X[:, :1], Y)


def test_noiseless_y():
    fitted = gi.GDRegressor().fit(X, X @ BETA)
    np.testing.assert_allclose(fitted.coef_, BETA, atol=1e-4)
    np.testing.assert_allclose(fitted.summary()[["lower", "upper"]], np.c_[BETA, BETA], atol=1e-9)


def test_constant_y():
    fitted = gi.GDRegressor().fit(X, np.full(200, 4.0))
    np.testing.assert_array_equal(fitted.predict(X), 4)
    np.testing.assert_array_equal(fitted.summary().pvalue, 1)


def plain_run(X, y):
    table = Standardised.of(X)
    objective = Objective.of("squared", y, ("squared",))
    return Run.of(objective, Preconditioned.plain(Spectrum.of(table.A)), len(y))


def test_the_fit_and_its_risk_are_those_of_a_literal_leave_one_out_loop():
    rng = np.random.default_rng(0)
    X = rng.multivariate_normal(np.zeros(120), oracles.autoregressive(120), 75)
    y = X @ rng.normal(size=120) / 6 + rng.normal(size=75)
    fitted = gi.GDRegressor().fit(X, y)

    # The estimator works on a rotated and padded design, in stretches of a few steps.
    A = (X - X.mean(0)) / X.std(0)
    rates = np.r_[1 / 75, np.full(120, np.linalg.norm(A, 2) ** -2)]
    design = np.c_[np.ones(75), A]
    trained_on = 1 - np.eye(76, 75)
    fits = np.zeros((76, 121))
    fits[:, 0] = y.mean()
    point = fits
    risk = []
    coefficients = []
    for t in range(len(fitted.risk_)):
        gradient = (trained_on * (point @ design.T - y)) @ design
        following = point - 2.0 ** min(t - 5, 0) * rates * gradient
        point = following + t / (t + 10) * (following - fits)
        fits = following
        losses = ((fits[:75] * design).sum(1) - y) ** 2 / 2
        risk.append([losses.mean(), losses.std(ddof=1) / 75**0.5])
        coefficients.append(fits[75, 1:] / X.std(0))
    best = fitted.best_step_ - 1
    np.testing.assert_allclose(fitted.risk_, np.array(risk)[:, 0])
    np.testing.assert_allclose(fitted.risk_stderr_, risk[best][1])
    np.testing.assert_allclose(fitted.coef_, coefficients[best], atol=1e-10)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.slow
def test_wide_tables_cover_if_independent_or_of_known_covariance(known):
    rng = np.random.default_rng(seed(0))
    covered = []
    covariance = oracles.autoregressive(250, 0.7 * known) * 4
    options = {"covariance": covariance} if known else {"treatment": "independent"}
    for _ in range(25):
        X = rng.normal(size=(200, 250)) @ np.linalg.cholesky(covariance).T + 1
        beta = rng.normal(size=250) / 20
        fitted = gi.GDRegressor(**options).fit(X, X @ beta + rng.normal(size=200))
        assert fitted.treatment_ == ("correlated" if known else "independent")
        covered.append(fitted.summary().eval("lower < @beta < upper").mean())
    assert_mean(covered, 0.95)


@pytest.mark.parametrize("offset", [0.0, -2.5], ids=["balanced", "unbalanced"])
@pytest.mark.slow
def test_log_odds_cover(offset):
    rng = np.random.default_rng(seed(0))
    covered = []
    factor = np.linalg.cholesky(oracles.autoregressive(40))
    beta = rng.normal(size=40) / 5
    for _ in range(25):
        X = rng.normal(size=(1500, 40)) @ factor.T
        y = rng.random(1500) < special.expit(X @ beta + offset)
        fitted = gi.GDClassifier().fit(X, y)
        summary = fitted.summary()
        assert summary.units.iloc[0] == "log-odds"
        assert abs(fitted.predict_proba(X)[:, 1].mean() - y.mean()) < y.std() / 1500**0.5
        covered.append(summary.eval("lower < @beta < upper").mean())
    assert_mean(covered, 0.95)


@pytest.mark.parametrize("labels", [("no", "yes"), (0.5, 2.5), (-3, 7)])
def test_any_two_labels(labels):
    expected = gi.GDClassifier().fit(X, LABELS)
    fitted = gi.GDClassifier().fit(X, np.array(labels)[1 * LABELS])
    np.testing.assert_array_equal(fitted.coef_, expected.coef_)
    np.testing.assert_array_equal(fitted.predict(X) == labels[1], expected.predict(X))


def test_separable_classes():
    index = (X - 3) @ BETA
    apart = X + np.outer(np.sign(index), BETA) / 4
    with pytest.warns(ConvergenceWarning, match="still falling"):
        fitted = gi.GDClassifier(max_steps=32).fit(apart, index > 0)
    assert fitted.score(apart, index > 0) == 1
    with pytest.warns(gi.InferenceWarning, match="direction alone.*separable"):
        summary = fitted.summary()
    assert (summary.units == "direction").all() and np.isfinite(summary.upper).all()


@pytest.mark.slow
def test_alpha_is_on_scikit_learns_scale():
    run = plain_run(X, Y)
    path = gi.infer(run.descent(range(400), 0.1, 0.3), run.A, run.targets, folds=2, record=400)
    peer = ElasticNet(0.1, l1_ratio=0.3, tol=1e-12).fit(StandardScaler().fit_transform(X), Y)
    np.testing.assert_allclose(path.iterates[-1, :6] / 6**0.5, peer.coef_, atol=1e-8)


@pytest.mark.slow
def test_chooses_among_alphas():
    risks = {alpha: gi.GDRegressor(alpha=alpha).fit(X, Y).risk_.min() for alpha in (1.0, 0.01, 0.3)}
    fitted = gi.GDRegressor(alpha=list(risks)).fit(X, Y)
    assert (fitted.risk_.min(), fitted.alpha_) == min(zip(risks.values(), risks, strict=True))


def test_pipeline_in_a_grid_search():
    halves = [(np.arange(200), np.arange(200, 400))]
    search = GridSearchCV(
        make_pipeline(StandardScaler(), gi.GDRegressor()),
        {"gdregressor__alpha": [5, 0.01]},
        cv=halves,
    )
    assert search.set_params(refit=False).fit(np.r_[X, X], np.r_[Y, Y]).best_params_ == {
        "gdregressor__alpha": 0.01
    }


@pytest.mark.slow
def test_loss_as_a_function():
    own = gi.GDRegressor(lambda prediction, target: 7 * (prediction - target) ** 2).fit(X, Y)
    assert_least_squares(own.summary(), X, Y)
    with pytest.raises(ValueError, match="jumps"):
        gi.GDRegressor(lambda prediction, target: jnp.abs(prediction - target)).fit(X, Y)


def test_robust_loss_resists_outliers():
    y = Y + 300 * (np.arange(200) % 25 == 0)
    clean = gi.GDRegressor().fit(X, Y).summary()
    robust = gi.GDRegressor("huber").fit(X, y).summary()
    assert (np.abs(robust.estimate - clean.estimate) < 2 * robust.stderr).all()
    assert (robust.stderr < 2 * clean.stderr).all()


def test_poisson_loss_predicts_counts():
    counts = np.random.default_rng(0).poisson(np.exp((X - 3) @ BETA / 2 + 2))
    fitted = gi.GDRegressor("poisson").fit(X, counts)
    glm = sm.Poisson(counts, sm.add_constant(X)).fit(disp=0)
    assert (np.abs(fitted.coef_ - glm.params[1:]) < glm.bse[1:]).all()
    np.testing.assert_allclose(fitted.predict(X), glm.predict(), rtol=0.1)


@pytest.mark.parametrize(
    ("options", "X", "y", "message"),
    [
        (
            {},
            pd.DataFrame({"age": [1, np.nan, 3], "ok": 1, "city": ["a", "b", None]}),
            [1, 2, 3],
            "in 'age', 'city'",
        ),
        ({}, pd.DataFrame({"day": pd.date_range("2020", periods=200)}), Y, "'day' has dtype"),
        ({}, pd.DataFrame({"price": Y.astype(str)}), Y, "'price' is text with 200"),
        ({}, X, np.r_[Y[1:], np.nan], "first in row 199"),
        ({}, X, np.where(LABELS, "a", "b"), "GDClassifier"),
        ({}, 0 * X, Y, "constant"),
        ({"loss": "hinge"}, X, Y, "one of squared"),
        ({"weighting": "cases"}, X, Y, '"auto", "counts" or "relative"'),
        ({"loss": gi.losses.huber(np.ones(7))}, X, Y, "7 values for 200 rows"),
        ({}, X[:2], Y[:2], "at least 3"),
        ({"alpha": -1}, X, Y, "at least 0"),
        ({"covariance": np.eye(2)}, X, Y, "6 encoded features"),
    ],
)
def test_bad_input(options, X, y, message):
    with pytest.raises(ValueError, match=message):
        gi.GDRegressor(**options).fit(X, y)


@pytest.mark.slow
def test_a_loss_keeps_its_parameter_for_each_row():
    """Half the rows are gross outliers, which only their own small thresholds hold off."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 3))
    spoilt = np.arange(200) % 2 == 0
    y = features[:, 0] + 0.3 * rng.normal(size=200) + spoilt * 20 * features[:, 1]
    delta = np.where(spoilt, 1e-3, 5.0)
    summary = gi.GDRegressor(loss=gi.losses.huber(delta)).fit(features, y).summary()
    clean = sm.OLS(y[~spoilt], sm.add_constant(features[~spoilt])).fit()
    np.testing.assert_allclose(summary.estimate, clean.params[1:], atol=clean.bse[1:].min() / 3)
