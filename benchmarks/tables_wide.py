"""Intervals for wide tables, with signals planted in real features, beside hidimstat's."""

import importlib.metadata
import importlib.util
import time
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import special, stats

import gdinfer as gi

HEADER = [
    "features, effects, method",
    "zeros covered",
    "non-zeros covered",
    "median width",
    "true finds",
    "false finds",
    "false discovery rate",
    "CPU seconds",
]
Method = Callable[[np.ndarray, np.ndarray], pd.DataFrame]


def _regressor(X: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    return gi.GDRegressor().fit(X, y).summary()


def _classifier(X: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    return gi.GDClassifier().fit(X, y).summary()


def _desparsified_lasso(X: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    from hidimstat import DesparsifiedLasso

    fitted = DesparsifiedLasso(random_state=0).fit(X, y)
    fitted.importance()
    return pd.DataFrame(
        {
            "lower": fitted.confidence_bound_min_,
            "upper": fitted.confidence_bound_max_,
            "pvalue": fitted.pvalues_,
        }
    )


def _standardised(X: np.ndarray) -> np.ndarray:
    varying = X[:, np.ptp(X, axis=0) > 0]
    return (varying - varying.mean(0)) / varying.std(0)


def _share(hits: list[np.ndarray]) -> str:
    pooled = np.concatenate(hits)
    return f"{pooled.mean():.3f}" if len(pooled) else "–"


def _measure(X: np.ndarray, effects: int, method: Method, replications: int) -> list[str]:
    """Normal effects on random features, with a linear predictor of standard deviation 2.

    The noise is standard normal, or logistic for the classifier, whose target is the direction.
    A find has p < 0.05/n. The false discovery rate is that of Benjamini and Hochberg at 0.1. A
    missing interval counts as a miss.
    """
    m, n = X.shape
    rng = np.random.default_rng(0)
    zeros = []
    non_zeros = []
    figures = []
    for _ in range(replications):
        planted = rng.permutation(n) < effects
        truth = planted * rng.normal(size=n)
        truth *= 2 / (X @ truth).std()
        y = X @ truth + rng.normal(size=m)
        if method is _classifier:
            y = rng.random(m) < special.expit(X @ truth)
            truth /= 2
        began = time.process_time()
        found = method(X, y)
        seconds = time.process_time() - began
        inside = ((found.lower <= truth) & (truth <= found.upper)).to_numpy()
        zeros.append(inside[~planted])
        non_zeros.append(inside[planted])
        pvalues = found.pvalue.fillna(1).clip(0, 1).to_numpy()
        finds = pvalues < 0.05 / n
        discoveries = stats.false_discovery_control(pvalues) < 0.1
        figures.append(
            {
                "width": (found.upper - found.lower).median(),
                "true": finds[planted].sum(),
                "false": finds[~planted].sum(),
                "rate": discoveries[~planted].sum() / max(discoveries.sum(), 1),
                "seconds": seconds,
            }
        )
    frame = pd.DataFrame(figures)
    means = [f"{frame[name].mean():.2f}" for name in ("width", "true", "false", "rate")]
    return [_share(zeros), _share(non_zeros), *means, f"{frame.seconds.median():.2f}"]


def planted(name: str, X: np.ndarray, replications: int = 40) -> Iterator[list[str]]:
    """On all the features and at most 600 rows."""
    X = _standardised(X[:600])
    m, n = X.shape
    for effects in (5, n // 10, n):
        repeats = replications if effects == 5 else replications // 5
        yield [f"{name} {m} × {n}, {effects}, linear", *_measure(X, effects, _regressor, repeats)]
    yield [f"{name} {m} × {n}, 5, logistic", *_measure(X, 5, _classifier, replications // 2)]


def against_hidimstat(name: str, X: np.ndarray, replications: int = 8) -> Iterator[list[str]]:
    """On the first 200 rows and 400 features, since the peer fits a lasso for each feature."""
    X = _standardised(X[:200, :400])
    m, n = X.shape
    methods = {"gdinfer": _regressor}
    if importlib.util.find_spec("hidimstat"):
        methods[f"hidimstat {importlib.metadata.version('hidimstat')}"] = _desparsified_lasso
    for effects in (5, n // 10):
        repeats = replications if effects == 5 else replications // 2
        for label, method in methods.items():
            yield [f"{name} {m} × {n}, {effects}, {label}", *_measure(X, effects, method, repeats)]
