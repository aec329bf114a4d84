"""The estimators' intervals: against statsmodels, and their coverage with planted signals."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import gdinfer as gi
from gdinfer.tables.base import GDEstimator

# Intervals on tall tables do not depend on the steps, so few are taken.
MODELS: dict[str, Callable[[], GDEstimator]] = {
    "linear": lambda: gi.GDRegressor(max_steps=16),
    "logistic": lambda: gi.GDClassifier(max_steps=16),
    "Poisson": lambda: gi.GDRegressor("poisson", max_steps=16),
    "3 classes": lambda: gi.GDClassifier(max_steps=16),
}
PLANTED = [
    "features and model",
    "fits with intervals",
    "zeros covered",
    "non-zeros covered",
    "p < 0.05 under noise",
]


def _bundled() -> Iterator[tuple[str, GDEstimator, type, pd.DataFrame, pd.Series | np.ndarray]]:
    anes, fair, rand, mode = (
        getattr(sm.datasets, name).load_pandas()
        for name in ("anes96", "fair", "randhie", "modechoice")
    )
    classifier = gi.GDClassifier()
    poisson = gi.GDRegressor("poisson")
    voters = anes.data
    yield "anes96, vote", classifier, sm.Logit, voters.drop(columns=["vote", "popul"]), voters.vote
    yield "fair, any affair", classifier, sm.Logit, fair.exog, 1 * (fair.endog > 0)
    yield "modechoice", classifier, sm.Logit, mode.exog, mode.endog
    yield "randhie, any visit", classifier, sm.Logit, rand.exog, 1 * (rand.endog > 0)
    yield "randhie, visits", poisson, sm.Poisson, rand.exog, rand.endog
    yield "anes96, days of news", poisson, sm.Poisson, anes.exog, voters.TVnews
    yield (
        "anes96, 3 party groups",
        classifier,
        sm.MNLogit,
        anes.exog,
        np.digitize(anes.endog, [2, 5]),
    )
    yield "anes96, 7 party groups", classifier, sm.MNLogit, anes.exog, anes.endog
    marriages = fair.exog.drop(columns="rate_marriage")
    yield "fair, 5 ratings", classifier, sm.MNLogit, marriages, fair.exog.rate_marriage


def against_statsmodels() -> Iterator[list[str]]:
    """The largest gaps to maximum likelihood over the intercept and all coefficients."""
    for name, estimator, model, X, y in _bundled():
        estimator.fit(X, y)
        ours = {}
        theirs = {}
        for errors, kind in (("classical", "nonrobust"), ("robust", "HC0")):
            ours[errors] = estimator.summary(errors=errors, intercept=True)
            theirs[errors] = model(y, sm.add_constant(X)).fit(disp=0, cov_type=kind)
        default = estimator.summary().attrs["errors"]
        estimates = np.asarray(theirs[default].params).T.ravel()
        stderrs = {errors: np.asarray(fit.bse).T.ravel() for errors, fit in theirs.items()}
        yield [
            f"{name} ({model.__name__})",
            f"{len(X) / len(estimates):.0f}",
            default,
            f"{np.abs((ours[default].estimate - estimates) / stderrs[default]).max():.2f}",
            *(f"{np.abs(ours[errors].stderr / stderrs[errors] - 1).max():.1%}" for errors in ours),
        ]


def _respond(model: str, index: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if model == "linear":
        return index[:, 0] + rng.normal(size=len(index))
    if model == "Poisson":
        return rng.poisson(np.exp(index[:, 0] + 1))
    chances = special.softmax(np.c_[np.zeros(len(index)), index], axis=1)
    return (rng.random((len(index), 1)) > chances.cumsum(1)).sum(1)


def planted(name: str, X: np.ndarray, replications: int = 30) -> Iterator[list[str]]:
    """Coverage with signals in a fifth of the features, and p-values under pure noise."""
    for model, estimator in MODELS.items():
        rng = np.random.default_rng(0)
        k = 2 if model == "3 classes" else 1
        strength = 0.5 if model == "Poisson" else 1.5
        zeros = []
        others = []
        rejected = []
        for replication in range(replications):
            chosen = rng.permuted(np.tile(np.arange(X.shape[1]) % 5 == 0, (k, 1)), axis=1)
            truth = rng.normal(size=chosen.shape) * chosen / X.std(0)
            truth *= strength / (X @ truth.T).std(0)[:, None]
            index = (X - X.mean(0)) @ truth.T
            goal = truth.ravel()
            summary = estimator().fit(X, _respond(model, index, rng)).summary()
            if "lower" in summary and summary.units.iloc[0] != "direction":
                inside = (summary.lower <= goal) & (goal <= summary.upper)
                given = summary.lower.notna()
                zeros.append(inside[given & (goal == 0)].mean())
                others.append(inside[given & (goal != 0)].mean())
            if replication % 3 == 0:
                summary = estimator().fit(X, _respond(model, 0 * index, rng)).summary()
                rejected += [(summary.pvalue.dropna() < 0.05).mean()] if "pvalue" in summary else []
        shares = [
            f"{np.mean(values):.3f}" if values else "–" for values in (zeros, others, rejected)
        ]
        yield [f"{name}, {model}", f"{len(zeros)} of {replications}", *shares]


def unequal_noise(name: str, X: np.ndarray, y: np.ndarray, replications: int = 600) -> list[str]:
    """Each coefficient's coverage when every row's noise is as large as its real residual."""
    real = sm.OLS(y, sm.add_constant(X)).fit()
    rng = np.random.default_rng(0)
    truth = real.params[1:]
    covered = {"classical": [], "auto": []}
    for _ in range(replications):
        fitted = MODELS["linear"]().fit(X, real.fittedvalues + real.resid * rng.normal(size=len(y)))
        for errors, found in covered.items():
            summary = fitted.summary(errors=errors)
            found.append(
                ((summary.lower <= truth) & (truth <= summary.upper))[summary.lower.notna()]
            )
    shares = [np.mean(found, axis=0) for found in covered.values()]
    return [
        name,
        *(f"{statistic(share):.3f}" for share in shares for statistic in (np.mean, np.min)),
    ]
