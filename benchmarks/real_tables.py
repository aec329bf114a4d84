"""The estimators on real tables: a folder of CSV files with numeric features and a last column `y`."""

import pathlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone
from sklearn.linear_model import LassoCV, LogisticRegressionCV, RidgeCV
from sklearn.model_selection import RepeatedKFold, RepeatedStratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gdinfer as gi
from benchmarks.common import ms, once, table
from gdinfer.tables.encoding import Standardised
from gdinfer.tables.objective import Objective
from gdinfer.tables.spectrum import Spectrum


def load(folder: pathlib.Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    frame = pd.read_csv(folder / f"{name}.csv.gz")
    return frame.drop(columns="y").to_numpy(float), frame["y"].to_numpy()


def leave_one_out(fitted: Any, X: np.ndarray, y: np.ndarray) -> float:
    """Exact leave-one-out of the estimator's own descent, at its chosen step, in float32 for speed."""
    A = Standardised.of(X).A
    responses = np.where(y == fitted.classes_[1], 1.0, -1.0) if hasattr(fitted, "classes_") else y
    objective = Objective.of(fitted.loss, responses, (fitted.loss,))
    descent = objective.descent(A.shape, Spectrum.of(A).squared_norm, fitted.best_step_, None, 0.0)
    return float(gi.cross_validate(descent, A.astype(np.float32), objective.y, folds=len(A)).risk[-1])


def _fits(folder: pathlib.Path) -> Iterator[list[str]]:
    for file in sorted(folder.glob("*.csv.gz")):
        name = file.name.removesuffix(".csv.gz")
        X, y = load(folder, name)
        if len(set(y)) == 2:
            ours, scoring, splits = gi.GDClassifier(), "neg_log_loss", RepeatedStratifiedKFold
            accurate = timed = LogisticRegressionCV(scoring=scoring)
        else:
            ours, scoring, splits = gi.GDRegressor(), "neg_mean_squared_error", RepeatedKFold
            accurate, timed = RidgeCV(np.logspace(-3, 6, 50)), LassoCV()
        accurate, timed = (make_pipeline(StandardScaler(), peer) for peer in (accurate, timed))
        # On a small table, one split into folds moves the comparison by several per cent.
        folds = splits(n_splits=5, n_repeats=5 if len(X) < 250 and X.size < 200_000 else 1, random_state=0)
        errors = [-cross_val_score(clone(e), X, y, cv=folds, scoring=scoring).mean() for e in (ours, accurate)]
        ours.fit(X, y)
        own, peer = (once(lambda e=e, X=X, y=y: e.fit(X, y)) for e in (ours, timed))
        risk = ours.risk_.min() / leave_one_out(ours, X, y) - 1
        yield [
            f"{name}, {X.shape[0]} × {X.shape[1]}",
            ours.risk_method_.removesuffix(" validation"),
            ours.best_step_,
            f"{risk:+.1%}",
            f"{errors[0] / errors[1] - 1:+.1%}",
            ms(own),
            ms(peer),
            f"{own / peer:.2f}×",
        ]


def _planted(folder: pathlib.Path, replications: int = 30) -> Iterator[list[str]]:
    for name in ("hiv_3tc", "crime", "diabetes64"):
        X, rng = load(folder, name)[0], np.random.default_rng(0)
        for estimator in (gi.GDRegressor(), gi.GDClassifier()):
            covered, large, rejected = [], [], []
            for _ in range(replications):
                truth = rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.2) / X.std(0)
                truth *= 1.5 / (X @ truth).std()
                for index in ((X - X.mean(0)) @ truth, np.zeros(len(X))):
                    y = index + rng.normal(size=len(X))
                    if isinstance(estimator, gi.GDClassifier):
                        y = rng.random(len(X)) < special.expit(index)
                    summary = estimator.fit(X, y).summary().dropna()
                    if not index.any():
                        rejected.append((summary.pvalue < 0.05).mean())
                    elif "lower" in summary:
                        goal = truth[[int(label[1:]) for label in summary.index]]
                        goal = goal / 1.5 if summary.units.iloc[0] == "direction" else goal
                        inside = ((summary.lower <= goal) & (goal <= summary.upper)).to_numpy()
                        covered.append(inside.mean())
                        large.append(inside[goal != 0].mean())
            shares = [f"{np.mean(values):.3f}" for values in (covered, large, rejected)]
            yield [f"{name}, {type(estimator).__name__}", f"{len(covered)} of {replications}", *shares]


def _research_api(folder: pathlib.Path) -> Iterator[list[str]]:
    for name in ("hiv_3tc", "wheat"):
        X, y = load(folder, name)
        A, y = Standardised.of(X).A, y - y.mean()
        descent = gi.Descent(gi.losses.squared(), steps=60, step_size=1 / Spectrum.of(A).squared_norm)
        exact = gi.cross_validate(descent, A, y, folds=len(A)).risk
        risks = [gi.infer(descent, A, y, design=design).risk for design in (None, gi.Correlated())]
        yield [
            name,
            gi.check_design(A).independent,
            *(f"{np.abs(risk / exact - 1).max():.1%}" for risk in risks),
        ]


def main(folder: pathlib.Path) -> None:
    with warnings.catch_warnings(action="ignore"):
        header = ["table", "`check_design`: independent", "default design", "`Correlated()`"]
        table("Largest gap of `infer` to leave-one-out over 60 steps", header, _research_api(folder))
        header = [
            "table",
            "risk by",
            "step",
            "risk against leave-one-out",
            "error against peer",
            "fit",
            "peer",
            "ratio",
        ]
        table("Estimators with defaults", header, _fits(folder))
        jax.clear_caches()
        header = [
            "features",
            "fits with intervals",
            "coverage",
            "of non-zero coefficients",
            "p < 0.05 under noise",
        ]
        table("Planted signals", header, _planted(folder))
