"""The estimators' test error beside scikit-learn's tuned ridge, and their prediction intervals."""

from collections.abc import Iterator

import numpy as np
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.metrics import log_loss
from sklearn.model_selection import RepeatedKFold, RepeatedStratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gdinfer as gi

HEADER = ["table", "error against peer", "90% prediction intervals cover"]
Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def is_classification(y: np.ndarray) -> bool:
    return len(set(y)) <= 10


def _compare(name: str, splits: Iterator[Split], penalties: np.ndarray) -> list[str]:
    errors = []
    covered = []
    for X, y, new_X, new_y in splits:
        if is_classification(y):
            peer = LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000)
            fits = gi.GDClassifier().fit(X, y), make_pipeline(StandardScaler(), peer).fit(X, y)
            errors.append([log_loss(new_y, fit.predict_proba(new_X)) for fit in fits])
            continue
        # Its default mode on wide tables squares the condition number.
        peer = RidgeCV(penalties, gcv_mode="svd")
        fits = gi.GDRegressor().fit(X, y), make_pipeline(StandardScaler(), peer).fit(X, y)
        errors.append([np.mean((new_y - fit.predict(new_X)) ** 2) for fit in fits])
        lower, upper = fits[0].predict_interval(new_X).T
        covered.append(np.mean((lower <= new_y) & (new_y <= upper)))
    ours, theirs = np.mean(errors, axis=0)
    return [name, f"{ours / theirs - 1:+.1%}", f"{np.mean(covered):.3f}" if covered else "–"]


def against_peer(name: str, X: np.ndarray, y: np.ndarray) -> list[str]:
    """Five-fold test error, in squares or log loss."""
    kind = RepeatedStratifiedKFold if is_classification(y) else RepeatedKFold
    # On a small table, one split into folds moves the comparison by several per cent.
    folds = kind(
        n_splits=5, n_repeats=5 if len(X) < 250 and X.size < 200_000 else 1, random_state=0
    )
    splits = ((X[train], y[train], X[test], y[test]) for train, test in folds.split(X, y))
    return _compare(f"{name}, {X.shape[0]} × {X.shape[1]}", splits, np.logspace(-3, 6, 50))


def _spectra(m: int, n: int, depth: float, replications: int) -> Iterator[Split]:
    """Smooth curves whose singular values span 10⁷, with equal signals down to 10^−depth."""
    rng = np.random.default_rng(0)
    rank = min(n, 100)
    shapes = np.cos(np.pi * np.outer(np.arange(rank), np.arange(n) + 0.5) / n)
    sizes = np.logspace(0, -7, rank)
    for _ in range(replications):
        scores = rng.normal(size=(m + 2000, rank))
        index = scores @ (rng.normal(size=rank) * (sizes >= 10**-depth))
        X = 3 + scores * sizes @ shapes
        y = index / index.std() + 0.3 * rng.normal(size=len(index))
        yield X[:m], y[:m], X[m:], y[m:]


def spectra(replications: int = 20) -> Iterator[list[str]]:
    for m, n in ((200, 100), (150, 400), (2000, 100)):
        for depth in (1, 3, 5, 7):
            name = f"{m} × {n}, signal down to 1e-{depth}"
            yield _compare(name, _spectra(m, n, depth, replications), np.logspace(-14, 4, 73))
