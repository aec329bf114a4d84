"""Row weights, offsets, ill-conditioned tables and prediction intervals."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gdinfer as gi
from gdinfer.tables.encoding import Standardised
from gdinfer.tables.objective import Objective
from gdinfer.tables.preconditioning import Preconditioned
from gdinfer.tables.selection import Run
from gdinfer.tables.spectrum import Spectrum
from tests.support import assert_mean, seed

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 6)) + RNG.normal(size=(200, 1))
BETA = np.array([1.0, -1, 0.5, 0, 0, 0])
WEIGHTS = RNG.uniform(0.2, 5, 200)
Y = X @ BETA + RNG.normal(size=200) / WEIGHTS**0.5


def test_weighted_least_squares_whatever_the_scale_of_the_weights():
    wls = sm.WLS(Y, sm.add_constant(X), WEIGHTS).fit()
    for scale in (1e-6, 1e6):
        fitted = gi.GDRegressor().fit(X, Y, sample_weight=scale * WEIGHTS)
        summary = fitted.summary(intercept=True)
        np.testing.assert_allclose(summary[["estimate", "stderr"]], np.c_[wls.params, wls.bse])
        np.testing.assert_allclose(fitted.summary(errors="robust").stderr, wls.HC2_se[1:])
        assert (np.abs(summary.coef - wls.params) < wls.bse).all()


def test_rows_of_weight_zero_are_absent():
    padded = gi.GDRegressor().fit(
        np.r_[X, 100 * X], np.r_[Y, -Y], sample_weight=np.repeat([1, 0], 200)
    )
    np.testing.assert_array_equal(padded.coef_, gi.GDRegressor().fit(X, Y).coef_)


@pytest.mark.slow
def test_a_table_of_counts_is_the_rows_that_it_counts():
    cells = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], 2, axis=0)
    labels = np.resize([0, 1], 8)
    counts = np.array([90, 10, 60, 35, 40, 45, 15, 85])
    fitted = gi.GDClassifier().fit(cells, labels, sample_weight=counts)
    glm = sm.GLM(labels, sm.add_constant(cells), sm.families.Binomial(), freq_weights=counts).fit()
    summary = fitted.summary(intercept=True)
    np.testing.assert_allclose(
        summary[["estimate", "stderr"]], np.c_[glm.params, glm.bse], atol=1e-5
    )
    assert (np.abs(summary.coef - glm.params) < glm.bse).all()


@pytest.mark.slow
def test_survey_weights_do_not_shrink_the_errors_of_log_odds():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 2))
    weights = rng.integers(500, 5000, 1000)
    offset = rng.normal(size=1000)
    y = 1 * (rng.random(1000) < special.expit(X[:, 0] + offset))
    with pytest.warns(gi.InferenceWarning, match="weights may not count rows|does not look like"):
        summary = gi.GDClassifier().fit(X, y, weights, offset).summary(intercept=True)
    model = sm.GLM(
        y, sm.add_constant(X), sm.families.Binomial(), var_weights=weights, offset=offset
    )
    reference = model.fit(cov_type="HC0")
    np.testing.assert_allclose(summary.estimate, reference.params, atol=1e-6)
    np.testing.assert_allclose(summary.stderr, reference.bse, rtol=0.02)  # HC3 adds the leverage
    assert (np.abs(summary.coef - reference.params) < reference.bse).all()


def test_an_offset_is_taken_from_y():
    shifted = gi.GDRegressor().fit(X, Y + WEIGHTS, offset=WEIGHTS)
    plain = gi.GDRegressor().fit(X, Y)
    np.testing.assert_allclose(shifted.predict(X, WEIGHTS), plain.predict(X) + WEIGHTS)
    np.testing.assert_allclose(shifted.predict_interval(X, offset=0), plain.predict_interval(X))


def test_score_takes_the_offset():
    offset = np.log(WEIGHTS)
    y = np.random.default_rng(0).poisson(np.exp(offset + X[:, 0] / 3))
    fitted = gi.GDRegressor("poisson").fit(X, y, offset=offset)
    rates = np.exp(X @ fitted.coef_ + fitted.intercept_ + offset)
    expected = 1 - np.mean((y - rates) ** 2) / y.var()
    assert fitted.score(X, y, offset=offset) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": -WEIGHTS}, "at least 0"),
        ({"sample_weight": np.r_[WEIGHTS[1:], np.nan]}, "sample_weight has missing"),
        ({"offset": WEIGHTS[1:]}, "offset has 199 values"),
        ({"offset": X}, "one value for each row"),
        ({"offset": ["a"] * 200}, "real numbers"),
    ],
)
def test_bad_weights_and_offsets(options, message):
    with pytest.raises(ValueError, match=message):
        gi.GDRegressor().fit(X, Y, **options)


def spectra(rng, m, n, depth):
    """Singular values that span 10⁷, with an equal signal in each direction down to 10^−depth."""
    scores = rng.normal(size=(m, 30))
    sizes = np.logspace(0, -7, 30)
    X = scores * sizes @ np.linalg.qr(rng.normal(size=(n, 30)))[0].T + 1
    return X, scores @ (sizes >= 10**-depth) + rng.normal(size=m)


@pytest.mark.parametrize("n", [30, 300])
@pytest.mark.parametrize("depth", [3, 7])
@pytest.mark.slow
def test_ill_conditioned_tables_predict_as_well_as_tuned_ridge(n, depth):
    rng = np.random.default_rng(seed(0))
    errors = []
    for _ in range(4):
        X, y = spectra(rng, 2200, n, depth)
        ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-14, 3, 35), gcv_mode="svd"))
        fits = (model.fit(X[:200], y[:200]) for model in (gi.GDRegressor(), ridge))
        errors.append([np.mean((fit.predict(X[200:]) - y[200:]) ** 2) for fit in fits])
    ours, theirs = np.mean(errors, axis=0)
    assert ours < 1.05 * theirs


def test_least_squares_at_a_condition_number_of_ten_million():
    X, y = spectra(np.random.default_rng(0), 200, 30, 7)
    ols = sm.OLS(y, sm.add_constant(X)).fit(method="qr")
    summary = gi.GDRegressor().fit(X, y).summary(errors="classical")
    np.testing.assert_allclose(summary.estimate, ols.params[1:], rtol=1e-5)


@pytest.mark.slow
def test_preconditioning_leaves_the_ridge_penalty_as_it_is():
    X, y = spectra(np.random.default_rng(0), 200, 30, 3)
    objective = Objective.of("squared", y, ("squared",))
    coordinates = Preconditioned.rotated(Spectrum.of(Standardised.of(X).A), y[:, None], False)
    assert coordinates.stretch.min() < 1e-3
    run = Run.of(objective, coordinates, folds=200)
    descent = run.descent(range(600), 1e-6, 0.0)
    final = gi.cross_validate(descent, run.A, run.targets, folds=run.folds).predictions[-1, 0]
    scaled = StandardScaler().fit_transform(X)
    expected = Ridge(200 * 1e-6, solver="svd").fit(scaled[1:], objective.y[1:]).predict(scaled[:1])
    assert final == pytest.approx(expected.item(), abs=1e-5)


@pytest.mark.parametrize("case", ["skewed", "wide", "counts"])
@pytest.mark.slow
def test_prediction_intervals_cover(case):
    rng = np.random.default_rng(seed(0))
    shares = []
    n = 250 if case == "wide" else 6
    for _ in range(25):
        X = rng.normal(size=(1200, n))
        index = X.sum(1) / n**0.5
        y = (
            rng.poisson(np.exp(index / 2 + 2))
            if case == "counts"
            else index + rng.exponential(size=1200)
        )
        fitted = gi.GDRegressor("poisson" if case == "counts" else "squared").fit(X[:200], y[:200])
        lower, upper = fitted.predict_interval(X[200:]).T
        shares.append([np.mean(y[200:] < lower), np.mean(y[200:] > upper)])
    assert_mean(shares, 0.05)


def test_too_few_rows_bound_no_prediction():
    with pytest.warns(gi.InferenceWarning, match="200 rows are too few"):
        assert np.isinf(gi.GDRegressor().fit(X, Y).predict_interval(X, 0.999)).all()
