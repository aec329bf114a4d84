"""Too few rows for least squares: random effects, strong effects and near copies."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

import gdinfer as gi
from gdinfer.cli.report import report
from gdinfer.tables.encoding import Standardised
from gdinfer.tables.mixed_model import fit_mixed_model
from gdinfer.tables.spectrum import Spectrum
from tests import oracles
from tests.support import assert_mean, seed

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
FACTOR = np.linalg.cholesky(oracles.autoregressive(240, 0.8))


def features(rng, m=120):
    return rng.normal(size=(m, 240)) @ FACTOR.T


def quiet_summary(fitted):
    with warnings.catch_warnings(action="ignore", category=gi.InferenceWarning):
        return fitted.summary()


def covered(summary, truth):
    return ((summary.lower <= truth) & (truth <= summary.upper)).to_numpy()


@pytest.mark.parametrize("strong", [0, 1])
def test_the_mixed_model_is_generalised_least_squares_at_the_restricted_likelihoods_maximum(strong):
    rng = np.random.default_rng(0)
    A = Standardised.of(rng.normal(size=(60, 90))).A
    y = A @ rng.normal(size=90) + 30 * strong * A[:, 0] + rng.normal(size=60)
    fixed = np.c_[np.ones(60), A[:, :strong]]

    def deviance(log_ratio):
        covariance = A @ A.T + np.exp(log_ratio) * np.eye(60)
        fit = sm.GLS(y, fixed, covariance).fit()
        information = fixed.T @ np.linalg.solve(covariance, fixed)
        determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
        return fit.df_resid * np.log(fit.scale) + determinants

    found = fit_mixed_model(Spectrum.of(A), y)
    assert list(found.rivals) == list(range(strong))
    ratio = np.exp(optimize.minimize_scalar(deviance, bounds=(-5, 5)).x)
    scale = sm.GLS(y, fixed, A @ A.T + ratio * np.eye(60)).fit().scale
    for j in (0, 1, 50):
        others = np.delete(A, j, axis=1)
        design = fixed if j < strong else np.c_[fixed, A[:, j]]
        gls = sm.GLS(y, design, others @ others.T + ratio * np.eye(60)).fit()
        stderr = np.sqrt(scale * gls.normalized_cov_params[-1, -1])
        # λ is chosen from a grid, in steps of a quarter.
        assert found.estimate[j] == pytest.approx(gls.params[-1], abs=0.05 * stderr)
        assert found.stderr[j] == pytest.approx(stderr, rel=0.02)


@pytest.mark.slow
def test_without_strong_effects_the_intervals_are_those_of_infer():
    rng = np.random.default_rng(0)
    X = features(rng)
    y = X @ rng.normal(size=240) / 15 + rng.normal(size=120)
    table = Standardised.of(X)
    descent = gi.Descent(gi.losses.squared(), steps=1, step_size=0.01, intercept=True)
    path = gi.infer(descent, table.A, y, folds=2, design=gi.Correlated())
    with warnings.catch_warnings(action="ignore", category=gi.InferenceWarning):
        theirs = path.intervals(bias=1.0)
    ours = quiet_summary(gi.GDRegressor().fit(X, y))
    # The two search for λ on different grids.
    assert (np.abs(ours.estimate - theirs.estimate[0] / table.unit) < 0.2 * ours.stderr).all()
    np.testing.assert_allclose(ours.stderr, theirs.stderr[0] / table.unit, rtol=0.05)


@pytest.fixture(scope="module")
def with_copies():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(120, 240))).add_prefix("x")
    frame["x1"] = frame.x0 + 0.02 * frame.x1
    frame["x3"] = -2 * frame.x2
    frame["x5"] = 1.0
    y = 2 * frame.x0 + frame.x2 + frame.x6 + rng.normal(size=120) / 2
    return gi.GDRegressor().fit(frame, y)


def test_a_strong_effect_is_not_pinned_on_one_of_its_copies(with_copies):
    with pytest.warns(gi.InferenceWarning, match="random effects.*on average|are constant"):
        summary = with_copies.summary()
    assert summary.attrs["method"] == "random effects"
    assert "qvalue" not in summary
    assert list(summary.near_copies[:7]) == ["x1", "x0", "x3", "x2", "", "", ""]
    assert covered(summary[:4], [2, 0, 1, 0]).all()
    assert covered(summary[:4], [0, 2, 0, -0.5]).all()
    assert summary.group_pvalue[["x0", "x1"]].min() < 1e-20
    assert (summary.group_pvalue[["x2", "x3", "x6"]] < 1e-20).all()
    assert (summary.pvalue[:4] > 0.05).all()
    np.testing.assert_allclose(summary.pvalue["x6"], summary.group_pvalue["x6"], rtol=1e-10)
    with pytest.raises(ValueError, match="no robust errors"):
        with_copies.summary(errors="robust")


def test_the_report_says_what_it_assumes_and_names_the_copies(with_copies):
    summary = quiet_summary(with_copies)
    facts = dict.fromkeys(["n_samples", "n_features", "best_step", "steps", "risk"], 1)
    facts |= dict.fromkeys(["target", "task", "loss", "risk_method", "errors"], "")
    facts |= {"classes": None, "notes": [], "alpha": 0, "level": 0.95}
    facts["warnings"] = [summary.attrs["assumption"]]
    text = " ".join(report(facts, summary, summary[:0], 4).split())
    assert text.count("hold on average over the features") == 1
    assert "x2: x3" in text
    assert text.split("group_pvalue note")[1].split()[0] in ("x0", "x1")


@pytest.mark.parametrize("rows", [np.arange(120), np.arange(130) % 120], ids=["", "duplicates"])
def test_an_exact_sparse_fit_and_a_constant_y(rows):
    X = features(np.random.default_rng(0))[rows]
    exact = quiet_summary(gi.GDRegressor(max_steps=16).fit(X, 3 * X[:, 7]))
    np.testing.assert_allclose(exact.estimate, 3 * (np.arange(240) == 7), atol=1e-9)
    assert list(exact.index[exact.pvalue < 0.05]) == ["x7"]
    constant = quiet_summary(gi.GDRegressor(max_steps=16).fit(X, np.ones(len(X))))
    np.testing.assert_array_equal(constant.pvalue, 1)


@pytest.mark.slow
def test_wide_classes_get_pvalues_and_a_direction():
    rng = np.random.default_rng(0)
    X = features(rng)
    y = rng.random(120) < special.expit(-3 * X[:, 9])
    with pytest.warns(gi.InferenceWarning, match="random effects|direction alone"):
        summary = gi.GDClassifier().fit(X, y).summary()
    assert summary.pvalue.idxmin() == "x9"
    assert set(summary.units) == {"direction"}
    assert summary.lower["x9"] < -1 < summary.upper["x9"] < 0


@pytest.mark.slow
@pytest.mark.parametrize("effects", [5, 24, 240])
def test_planted_effects_are_covered(effects):
    rng = np.random.default_rng(seed(0))
    shares = []
    for _ in range(40):
        X = features(rng)
        planted = rng.permutation(240) < effects
        truth = planted * rng.normal(size=240) * 2 / effects**0.5
        fitted = gi.GDRegressor(max_steps=16).fit(X, X @ truth + rng.normal(size=120))
        inside = covered(quiet_summary(fitted), truth)
        shares.append([inside.mean(), inside[planted].mean()])
    everything, non_zeros = np.transpose(shares)
    assert_mean(everything, 0.95, slack=0.005)
    assert_mean(non_zeros, 0.95, slack=0.03)  # which effects count as strong depends on the noise


@pytest.mark.slow
@pytest.mark.parametrize("m", [120, 400])
@pytest.mark.parametrize("model", ["logistic", "poisson", "huber"])
def test_other_losses_keep_their_zeros(model, m):
    rng = np.random.default_rng(seed(0))
    kept = []
    for _ in range(12):
        X = features(rng, m)
        truth = (rng.permutation(240) < 10) * rng.normal(size=240) / 3
        index = X @ truth
        if model == "logistic":
            fitted = gi.GDClassifier().fit(X, rng.random(m) < special.expit(2 * index))
        elif model == "poisson":
            fitted = gi.GDRegressor(model).fit(X, rng.poisson(np.exp(index / 2 + 1)))
        else:
            fitted = gi.GDRegressor(model).fit(X, index + rng.standard_t(2, m))
        kept.append(np.mean(quiet_summary(fitted).pvalue[truth == 0] > 0.05))
    assert_mean(kept, 0.95, slack=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("treatment", ["auto", "independent"])
def test_log_odds_cover_with_too_few_rows_for_the_likelihood(treatment):
    rng = np.random.default_rng(seed(0))
    shares = []
    for _ in range(20):
        X = rng.normal(size=(600, 240)) if treatment == "independent" else features(rng, 600)
        truth = (np.arange(240) % 10 == 0) * rng.choice([-0.3, 0.3], 240)
        y = rng.random(600) < special.expit(X @ truth)
        summary = quiet_summary(gi.GDClassifier(treatment=treatment).fit(X, y))
        if summary.units.iloc[0] == "log-odds":
            inside = covered(summary, truth)
            shares.append([inside[truth == 0].mean(), inside[truth != 0].mean()])
    assert len(shares) >= 18
    assert_mean(shares, 0.95)


def test_features_that_only_look_independent_get_least_squares():
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(100), 2)
    level = 2 * rng.normal(size=100)[subject]
    dose = level / 2 + rng.normal(size=200)
    y = level + dose + rng.normal(size=200)
    X = pd.DataFrame({"dose": dose, "subject": pd.Categorical(subject)})
    fitted = gi.GDRegressor().fit(X, y)
    within = sm.OLS(np.diff(y)[::2], np.diff(dose)[::2]).fit()
    row = fitted.summary(errors="classical").loc["dose"]
    assert fitted.treatment_ == "correlated"
    assert [row.estimate, row.stderr] == pytest.approx([*within.params, *within.bse])


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "method"), [(0.02, "least squares"), (20, "debiased descent")])
def test_known_independence_is_used_where_it_narrows_the_intervals(noise, method):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 170))
    truth = rng.normal(size=170)
    y = X @ truth + noise * rng.normal(size=200)
    summary = gi.GDRegressor(treatment="independent").fit(X, y).summary(errors="classical")
    ols = sm.OLS(y, sm.add_constant(X)).fit()
    assert summary.attrs["method"] == method
    assert np.median(summary.stderr / ols.bse[1:]) < 1 + 1e-9
    assert covered(summary, truth).mean() > 0.85


@pytest.mark.slow
def test_a_false_claim_of_independence_is_not_used():
    rng = np.random.default_rng(0)
    X = features(rng)
    with pytest.warns(gi.InferenceWarning, match="do not look independent"):
        fitted = gi.GDRegressor(treatment="independent").fit(X, X[:, 0] + rng.normal(size=120))
    with pytest.warns(gi.InferenceWarning, match="random effects|failed its checks"):
        assert fitted.summary().attrs["method"] == "random effects"
