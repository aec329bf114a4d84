"""Log-odds, log rate ratios, robust errors and the intercept, mostly against statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import gdinfer as gi
from gdinfer.tables.encoding import Standardised
from gdinfer.tables.likelihood import Likelihood, likelihood_findings
from gdinfer.tables.newton import Basis
from gdinfer.tables.spectrum import Spectrum
from tests.support import assert_mean, seed

# Intervals on tall tables do not depend on the steps, so the simulations take few.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
BETA = np.array([1.0, -1, 0.5, 0, 0, 0])


def features(rng, m=200, n=6):
    return rng.normal(size=(m, n)) + 0.5 * rng.normal(size=(m, 1))


def quiet_summary(fitted, **options):
    with warnings.catch_warnings(action="ignore", category=gi.InferenceWarning):
        return fitted.summary(**options)


def covered(summary, truth):
    return ((summary.lower <= truth) & (truth <= summary.upper)).to_numpy()


@pytest.mark.slow
def test_log_odds_with_a_strong_binary_feature_are_those_of_maximum_likelihood():
    rng = np.random.default_rng(0)
    X = np.c_[rng.random(1000) < 0.6, rng.normal(30, 10, (1000, 2))]
    y = rng.random(1000) < special.expit(X @ [-2.5, 0.05, 0])
    fitted = gi.GDClassifier().fit(X, y)
    model = sm.Logit(1 * y, sm.add_constant(X))
    summary = fitted.summary(intercept=True)
    plain = model.fit(disp=0)
    expected = np.c_[plain.params, plain.bse, plain.conf_int()]
    np.testing.assert_allclose(
        summary[["estimate", "stderr", "lower", "upper"]], expected, atol=1e-6
    )
    assert set(summary.units) == {"log-odds"} and summary.attrs["errors"] == "classical"
    robust = fitted.summary(errors="robust", intercept=True).stderr
    np.testing.assert_allclose(
        robust, model.fit(disp=0, cov_type="HC0").bse, rtol=0.02
    )  # HC3 adds the leverage


@pytest.mark.slow
def test_a_two_by_two_table_gets_half_a_count_in_each_cell():
    counts = np.array([12, 3, 5, 9])
    x = np.repeat([0, 0, 1, 1], counts)[:, None]
    y = np.repeat([0, 1, 0, 1], counts)
    estimate = gi.GDClassifier().fit(x, y).summary().estimate.item()
    assert estimate == pytest.approx(np.log(counts + 0.5) @ [1, -1, -1, 1], abs=1e-3)


def multinomial_findings(X, y):
    table = Standardised.of(X)
    ones = np.ones(len(y))
    model = Likelihood(
        basis=Basis.of(table, Spectrum.of(table.A), ones),
        y=np.eye(y.max() + 1)[y, 1:],
        weights=ones,
        offset=np.zeros(len(y)),
        poisson=False,
    )
    return likelihood_findings(model)[0]


def test_penalised_multinomial_fit_maximises_jeffreys_posterior():
    rng = np.random.default_rng(0)
    X = features(rng, 60, 2)
    y = (np.c_[np.zeros(60), X] + rng.gumbel(size=(60, 3))).argmax(1)
    model = sm.MNLogit(y, sm.add_constant(X))
    best = optimize.minimize(
        lambda b: -model.loglike(b) - np.linalg.slogdet(-model.hessian(b))[1] / 2, np.zeros(6)
    ).x
    findings = multinomial_findings(X, y)
    np.testing.assert_allclose(findings.estimate.ravel(), best, atol=1e-3)
    stderr = np.sqrt(np.linalg.inv(-model.hessian(best)).diagonal())
    np.testing.assert_allclose(findings.classical.stderr.ravel(), stderr, rtol=1e-3)


@pytest.mark.slow
def test_log_odds_cover_with_four_rows_per_feature():
    rng = np.random.default_rng(seed(0))
    shares = []
    for _ in range(20):
        X = np.c_[features(rng, 320, 40), rng.random((320, 40)) < 0.3]
        beta = rng.normal(size=80) / 5
        summary = (
            gi.GDClassifier(max_steps=16)
            .fit(X, rng.random(320) < special.expit(X @ beta))
            .summary()
        )
        shares.append(covered(summary, beta).mean())
    # Firth's penalty shrinks the estimates but not Wald's errors, so coverage is above the level,
    # and at most 0.97.
    assert_mean(shares, 0.96, slack=0.01)


@pytest.mark.parametrize("level", ["a", "c"], ids=["baseline", "other level"])
@pytest.mark.slow
def test_a_group_that_is_all_positive_is_named_and_harms_no_other_column(level):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=600), "group": np.resize(["a", "b", "c"], 600)})
    y = (rng.random(600) < special.expit(frame.x)) | (frame.group == level)
    with pytest.warns(gi.InferenceWarning, match="'group=c' separate"):
        summary = gi.GDClassifier().fit(frame, y).summary()
    rest = frame[frame.group != level]
    reference = sm.Logit(1 * y[rest.index], np.c_[rest.x, np.ones(400), rest.group == "b"]).fit(
        disp=0
    )
    assert abs(summary.estimate["x"] - reference.params.iloc[0]) < 0.25 * reference.bse.iloc[0]
    assert list(summary.note == "separates") == [False, level == "a", True]
    lower, upper = summary.loc["group=c", ["lower", "upper"]]
    assert (0 < lower < upper == np.inf) if level == "c" else (-np.inf == lower < upper < 0)


def test_a_column_that_gives_the_class_away_is_named():
    X = features(np.random.default_rng(0))
    with pytest.warns(gi.InferenceWarning, match="'x2'.* separate"):
        summary = gi.GDClassifier(max_steps=16).fit(X, X[:, 2] > 0.3).summary()
    assert 0 < summary.lower["x2"] < summary.upper["x2"] == np.inf


def test_a_group_with_no_counts_has_no_lower_bound():
    rng = np.random.default_rng(0)
    X = np.c_[features(rng, n=5), np.arange(200) < 20]
    with pytest.warns(gi.InferenceWarning, match="columns 'x5' separate"):
        summary = (
            gi.GDRegressor("poisson")
            .fit(X, rng.poisson(np.exp(1 + X[:, 0] / 2)) * (1 - X[:, 5]))
            .summary()
        )
    assert -np.inf == summary.lower["x5"] < summary.upper["x5"] < 0


@pytest.mark.slow
def test_overdispersed_counts_with_an_offset():
    rng = np.random.default_rng(0)
    X = features(rng, 1000, 3)
    offset = rng.normal(size=1000)
    y = rng.poisson(np.exp(X @ [0.4, -0.2, 0] + offset + 1) * rng.gamma(2, 0.5, 1000))
    fitted = gi.GDRegressor("poisson").fit(X, y, offset=offset)
    model = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), offset=offset)
    classical = fitted.summary(errors="classical", intercept=True)
    plain = model.fit()
    np.testing.assert_allclose(
        classical[["estimate", "stderr"]], np.c_[plain.params, plain.bse], atol=1e-6
    )
    with pytest.warns(gi.InferenceWarning, match="robust.*times their mean"):
        default = fitted.summary(intercept=True)
    assert set(default.units) == {"log rate ratio"}
    hat = plain.get_hat_matrix_diag()
    influence = (plain.resid_response / (1 - hat))[:, None] * model.exog @ plain.cov_params()
    np.testing.assert_allclose(default.stderr, np.linalg.norm(influence, axis=0), rtol=1e-5)
    assert (np.abs(fitted.coef_ - plain.params[1:]) < default.stderr[1:]).all()
    np.testing.assert_allclose(fitted.predict(X, offset), fitted.predict(X, 0) * np.exp(offset))
    with pytest.warns(gi.InferenceWarning, match="had an offset"):
        fitted.predict(X)
    with pytest.raises(ValueError, match=r"log\(exposure\)"):
        fitted.fit(X, y, offset=1000 * np.exp(offset))


@pytest.mark.parametrize("overdispersed", [False, True])
@pytest.mark.slow
def test_log_rate_ratios_cover(overdispersed):
    rng = np.random.default_rng(seed(0))
    shares = []
    kinds = []
    for _ in range(60):
        X = features(rng)
        y = rng.poisson(np.exp(X @ BETA / 3 + 1) * (rng.gamma(1, 1, 200) if overdispersed else 1))
        summary = quiet_summary(gi.GDRegressor("poisson", max_steps=16).fit(X, y), intercept=True)
        shares.append(covered(summary, np.r_[1, BETA / 3]).mean())
        kinds.append(summary.attrs["errors"] == "robust")
    assert_mean(shares, 0.95)
    assert all(kinds) if overdispersed else sum(kinds) <= stats.binom.isf(0.001, 60, 0.01)


def test_robust_errors_are_hc2_with_the_freedom_of_bell_and_mccaffrey():
    rng = np.random.default_rng(0)
    X = np.exp(features(rng))
    y = X @ BETA + X[:, 0] * rng.normal(size=200)
    design = sm.add_constant(X)
    fitted = gi.GDRegressor().fit(X, y)
    with pytest.warns(gi.InferenceWarning, match="robust ones, since the size of the noise"):
        summary = fitted.summary(intercept=True)
    pd.testing.assert_frame_equal(summary, fitted.summary(errors="robust", intercept=True))
    ols = sm.OLS(y, design).fit()
    reach = np.linalg.pinv(design)
    np.testing.assert_allclose(summary.stderr, ols.HC2_se)
    np.testing.assert_allclose(fitted.summary(errors="classical").stderr, ols.bse[1:])
    residual = np.eye(200) - design @ reach
    spectra = [
        np.linalg.eigvalsh(residual * (row**2 / residual.diagonal()) @ residual) for row in reach
    ]
    freedom = [values.sum() ** 2 / (values @ values) for values in spectra]
    np.testing.assert_allclose(summary.upper, ols.params + stats.t.ppf(0.975, freedom) * ols.HC2_se)
    with pytest.raises(ValueError, match="errors must be"):
        fitted.summary(errors="HC1")


@pytest.mark.parametrize("unequal", [False, True])
@pytest.mark.slow
def test_default_errors_cover_whatever_the_noise(unequal):
    rng = np.random.default_rng(seed(0))
    inside = []
    kinds = []
    for _ in range(150):
        X = features(rng)
        y = X @ BETA + (X[:, 0] if unequal else 1) * rng.normal(size=200)
        summary = quiet_summary(gi.GDRegressor(max_steps=16).fit(X, y))
        inside.append(covered(summary, BETA)[0])
        kinds.append(summary.attrs["errors"] == "robust")
    assert_mean(inside, 0.95)
    assert unequal or sum(kinds) <= stats.binom.isf(0.001, 150, 0.01)


@pytest.mark.slow
def test_robust_errors_of_a_wide_table_follow_the_noise():
    rng = np.random.default_rng(seed(0))
    ratios = []
    for _ in range(10):
        X = rng.normal(size=(200, 250))
        fitted = gi.GDRegressor(treatment="independent").fit(X, X[:, 0] * rng.normal(size=200))
        ratios.append(
            (fitted.summary(errors="robust").stderr / fitted.summary(errors="classical").stderr)[:2]
            ** 2
        )
    assert_mean(ratios, [3, 1])  # E x⁴ / (E x²)² for the column that sets the noise


def test_longley_with_its_intercept():
    data = sm.datasets.longley.load_pandas()
    fitted = gi.GDRegressor().fit(data.exog, data.endog)
    ols = sm.OLS(data.endog, sm.add_constant(data.exog)).fit()
    summary = fitted.summary(intercept=True)
    expected = np.c_[ols.params, ols.bse, ols.pvalues]
    np.testing.assert_allclose(summary[["estimate", "stderr", "pvalue"]], expected, rtol=1e-7)
    assert summary.index[0] == "intercept" and summary.coef.iloc[0] == fitted.intercept_
    pd.testing.assert_frame_equal(summary[1:], fitted.summary())


def test_an_intercept_that_indicators_of_every_level_absorb_has_no_interval():
    rng = np.random.default_rng(0)
    X = np.c_[features(rng, n=3), np.eye(3)[np.arange(200) % 3]]
    summary = quiet_summary(
        gi.GDRegressor().fit(X, X @ BETA + rng.normal(size=200)), intercept=True
    )
    assert list(summary.dropna().index) == ["x0", "x1", "x2"]


@pytest.mark.parametrize(("loss", "origin"), [("squared", 0), ("squared", 1e6), ("huber", 0)])
def test_an_exact_fit_finds_nothing_in_unused_columns(loss, origin):
    X = features(np.random.default_rng(0)) + origin
    summary = gi.GDRegressor(loss).fit(X, X @ BETA / 3).summary()
    np.testing.assert_allclose(summary.estimate, BETA / 3, atol=1e-9)
    np.testing.assert_array_equal(summary.pvalue, BETA == 0)


@pytest.mark.slow
def test_an_exact_fit_of_all_but_the_outliers():
    X = features(np.random.default_rng(0))
    summary = gi.GDRegressor("tukey").fit(X, X @ BETA + 50 * (np.arange(200) < 10)).summary()
    np.testing.assert_array_equal(summary.pvalue, BETA == 0)


def test_slight_noise_is_no_exact_fit():
    rng = np.random.default_rng(0)
    X = features(rng)
    y = X @ BETA + 1e-9 * rng.normal(size=200)
    expected = sm.OLS(y, sm.add_constant(X)).fit().bse[1:]
    np.testing.assert_allclose(gi.GDRegressor().fit(X, y).summary().stderr, expected, rtol=1e-4)


@pytest.mark.parametrize("signal", [1, 100, 1e5])
@pytest.mark.parametrize("loss", ["huber", "tukey"])
@pytest.mark.slow
def test_robust_losses_take_their_scale_from_the_residuals(loss, signal):
    rng = np.random.default_rng(0)
    X = features(rng)
    norm = {"huber": sm.robust.norms.HuberT(), "tukey": sm.robust.norms.TukeyBiweight()}[loss]
    y = signal * X @ BETA + rng.normal(size=200) + 80 * (np.arange(200) < 20)
    fitted = gi.GDRegressor(loss).fit(X, y)
    reference = sm.RLM(y, sm.add_constant(X), norm).fit()
    summary = fitted.summary(errors="classical", intercept=True)
    assert (np.abs(summary.estimate - reference.params) < 0.25 * reference.bse).all()
    assert (np.abs(summary.coef - reference.params) < 2 * reference.bse).all()
    np.testing.assert_allclose(summary.stderr, reference.bse, rtol=0.15)


@pytest.mark.slow
def test_huber_intervals_cover_with_two_rows_per_feature():
    rng = np.random.default_rng(seed(0))
    shares = []
    for _ in range(15):
        X = features(rng, n=100)
        beta = rng.normal(size=100)
        fitted = gi.GDRegressor("huber").fit(X, X @ beta + rng.standard_t(2, 200))
        shares.append(covered(fitted.summary(errors="classical"), beta).mean())
    assert_mean(shares, 0.95)
