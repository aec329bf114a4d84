"""A table of counts is the rows that it counts, and a row of weight 0 is absent."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import gdinfer as gi
from gdinfer.tables.sample import arrange

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MODELS = {
    "squared": gi.GDRegressor,
    "huber": gi.GDRegressor,
    "poisson": gi.GDRegressor,
    "logistic": gi.GDClassifier,
}
FACTORS = ["site", "arm", "dose"]


def trial(seed, loss, cases=200):
    """The cases of a study with three factors and a discrete outcome."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "site": rng.choice(["north", "south", "west"], cases),
            "arm": rng.choice(["drug", "placebo"], cases),
            "dose": rng.choice([0.0, 1.0, 2.0], cases),
        }
    )
    index = 0.8 * (rows.arm == "drug") + 0.3 * rows.dose - 0.5
    if loss == "logistic":
        return rows.assign(y=rng.binomial(1, special.expit(index)))
    return rows.assign(y=rng.poisson(np.exp(index)))


def tabulated(rows):
    return rows.groupby(list(rows)).size().rename("cases").reset_index()


def quiet_summary(fitted, **options):
    with warnings.catch_warnings(action="ignore", category=gi.InferenceWarning):
        return fitted.summary(intercept=True, **options)


def assert_same_fit(left, right):
    np.testing.assert_allclose(left.risk_, right.risk_)
    np.testing.assert_allclose(left.risk_stderr_, right.risk_stderr_)
    for errors in ("auto", "robust"):
        pd.testing.assert_frame_equal(
            quiet_summary(left, errors=errors), quiet_summary(right, errors=errors)
        )


@pytest.mark.parametrize(
    "loss",
    [pytest.param(loss, marks=pytest.mark.slow if loss != "squared" else ()) for loss in MODELS],
)
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.lists(st.sampled_from(FACTORS), min_size=1, unique=True))
def test_counts_give_what_their_rows_give_for_any_choice_of_columns(loss, seed, columns):
    rows = trial(seed, loss)
    table = tabulated(rows).sample(frac=1, random_state=seed)
    from_counts = MODELS[loss](loss).fit(table[columns], table.y, sample_weight=table.cases)
    assert from_counts.weighting_ == "counts"
    assert_same_fit(from_counts, MODELS[loss](loss).fit(rows[columns], rows.y))


@pytest.mark.parametrize("loss", ["squared", "poisson", "logistic"])
def test_counts_give_what_statsmodels_finds_in_their_rows(loss):
    rows = trial(0, loss)
    table = tabulated(rows)
    fitted = MODELS[loss](loss).fit(table[["arm", "dose"]], table.y, sample_weight=table.cases)
    design = np.c_[np.ones(200), rows.arm == "placebo", rows.dose]
    family = {"squared": "Gaussian", "poisson": "Poisson", "logistic": "Binomial"}[loss]
    glm = sm.GLM(rows.y.to_numpy(), design, getattr(sm.families, family)()).fit()
    summary = quiet_summary(fitted, errors="classical")
    np.testing.assert_allclose(
        summary[["estimate", "stderr"]], np.c_[glm.params, glm.bse], atol=1e-5
    )
    assert (np.abs(summary.coef - glm.params) < glm.bse).all()


@pytest.mark.slow
def test_robust_errors_count_every_case_of_a_cell():
    rows = trial(0, "squared", cases=90)
    table = tabulated(rows[["dose", "y"]])
    # A continuous feature with duplicate rows keeps each cell whole, with its count.
    x = table.dose + np.linspace(0, 1, len(table)) ** 3
    fitted = gi.GDRegressor(weighting="counts").fit(x.to_frame(), table.y, table.cases)
    design = sm.add_constant(np.repeat(x.to_numpy(), table.cases))
    ols = sm.OLS(np.repeat(table.y.to_numpy(), table.cases), design).fit()
    solver = np.linalg.pinv(design)
    residual = np.eye(90) - design @ solver
    values = np.linalg.eigvalsh(residual * (solver[1] ** 2 / residual.diagonal()) @ residual)
    quantile = stats.t.ppf(0.975, values.sum() ** 2 / (values @ values))
    upper = fitted.summary(errors="robust").upper.item()
    assert upper == pytest.approx(ols.params[1] + quantile * ols.HC2_se[1])


@pytest.mark.parametrize("scale", [1, 10**6])
@pytest.mark.slow
def test_a_frequency_table_of_counts_gives_the_ratio_of_its_rates(scale):
    X = pd.DataFrame({"arm": np.repeat(["control", "treated"], 4)})
    falls = np.tile([0, 1, 2, 5], 2)
    people = scale * np.array([800, 150, 40, 10, 500, 300, 150, 50])
    fitted = gi.GDRegressor("poisson").fit(X, falls, sample_weight=people)
    rates = (falls * people).reshape(2, 4).sum(1) / (1000 * scale)
    assert quiet_summary(fitted).estimate.iloc[1] == pytest.approx(np.log(rates[1] / rates[0]))
    np.testing.assert_allclose(fitted.predict(X.iloc[[0, 4]]), rates, rtol=0.05)


@pytest.mark.slow
def test_overdispersion_changes_the_errors_and_not_the_estimates():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3))
    y = rng.poisson(np.exp(X[:, 0] + 2) * rng.gamma(0.3, 1 / 0.3, 60))
    summary = quiet_summary(gi.GDRegressor("poisson").fit(X, y))
    plain = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit()
    assert summary.attrs["errors"] == "robust"
    assert (np.abs(summary.estimate - plain.params) < 0.2 * plain.bse).all()


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_row_of_weight_zero_is_absent_with_its_levels_and_gaps(loss):
    rows = trial(1, loss)
    absent = pd.DataFrame({"site": ["east", None], "arm": "a", "dose": np.nan, "y": [7, np.nan]})
    both = pd.concat([absent, rows], ignore_index=True)
    weights = np.r_[0, 0, np.ones(200)]
    fitted = MODELS[loss](loss).fit(both[FACTORS], both.y, weights)
    plain = MODELS[loss](loss).fit(rows[FACTORS], rows.y)
    assert_same_fit(fitted, plain)
    assert fitted.score(both[FACTORS], both.y, weights) == plain.score(rows[FACTORS], rows.y)


def arranged(X, y, weights, weighting="auto"):
    X, y, weights = (np.asarray(values, float) for values in (X, y, weights))
    return arrange(
        X, y, weights=weights, offset=None, weighting=weighting, labels=False, outputs=1, seed=0
    )


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from([60, 300, 3000, 30_000]), st.integers(1, 4))
def test_every_margin_of_a_cross_tabulation_is_read_as_counts(seed, cases, kept):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, rng.integers(2, 5, 4), (cases, 4))
    y = rng.poisson(np.exp(X @ rng.normal(size=4) / 5))
    table, counts = np.unique(np.c_[X, y], axis=0, return_counts=True)
    from_counts, weighting = arranged(table[:, :kept], table[:, 4], counts)
    from_rows, _ = arranged(X[:, :kept], y, np.ones(cases))
    assert weighting.kind == "counts"
    np.testing.assert_equal(vars(from_counts), vars(from_rows))


@pytest.mark.parametrize("levels", [2, 10, 300])
def test_a_survey_is_no_table_of_counts(levels):
    rng = np.random.default_rng(0)
    X = rng.integers(0, levels, (1000, 1))
    y = rng.random(1000) < 0.2
    weights = np.ceil(100 * rng.lognormal(0, 0.5, 1000))
    sample, weighting = arranged(X, y, weights)
    assert (sample.cases, weighting.kind) == (1000, "relative")
    assert 'weighting="counts"' in weighting.doubt
    assert arranged(X, y, weights, "counts")[0].cases == weights.sum()


def test_means_of_groups_with_their_sizes_are_weighted_least_squares():
    rng = np.random.default_rng(0)
    X = np.repeat(np.arange(5.0), 4)[:, None]
    sizes = rng.integers(1, 30, 20)
    y = X[:, 0] + rng.normal(size=20) / sizes**0.5
    with pytest.warns(gi.InferenceWarning, match="each row was taken as one observation"):
        summary = gi.GDRegressor().fit(X, y, sizes).summary(errors="classical")
    assert summary.stderr.item() == pytest.approx(sm.WLS(y, sm.add_constant(X), sizes).fit().bse[1])
    with pytest.raises(ValueError, match="needs whole numbers"):
        gi.GDRegressor(weighting="counts").fit(X, y, sizes / 7)


def test_duplicates_share_a_fold_and_the_cases_of_a_cell_do_not():
    X = np.random.default_rng(0).normal(size=(50, 2))
    sample, _ = arranged(np.r_[X, X], np.tile(X.sum(1), 2), np.ones(100))
    np.testing.assert_array_equal(sample.counts, np.full(50, 2))

    sample, _ = arranged([[0], [0], [1], [1]], [0, 1, 0, 1], [7000, 3001, 2000, 8000])
    fold = np.arange(len(sample.y)) % sample.folds
    cell = (2 * sample.X[:, 0] + sample.y).astype(int)
    by_fold = np.zeros((4, sample.folds))
    np.add.at(by_fold, (cell, fold), sample.counts)
    np.testing.assert_array_equal(by_fold.sum(1), [7000, 3001, 2000, 8000])
    assert np.ptp(by_fold, axis=1).max() <= 2
