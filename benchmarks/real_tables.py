"""The estimators on real tables, which are not distributed with gdinfer.

Export any of `SOURCES` from its R package as NAME.csv.gz in one folder, with a header, numeric
features, no missing values and the response in a column `y`. Those that are absent are named and
passed over.
"""

import pathlib
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import gdinfer as gi
from benchmarks import tables_inference, tables_prediction, tables_wide
from benchmarks.common import table
from gdinfer.tables.base import GDEstimator
from gdinfer.tables.encoding import Standardised
from gdinfer.tables.objective import Objective
from gdinfer.tables.preconditioning import Preconditioned
from gdinfer.tables.selection import Run
from gdinfer.tables.spectrum import Spectrum

SOURCES = {
    "crime": ("1968 × 100", "violent crime rate", "UCI Communities and Crime", "fairml 0.8"),
    "diabetes64": (
        "442 × 64",
        "disease progression",
        "Efron, Hastie, Johnstone and Tibshirani",
        "lars 1.3",
    ),
    "dna": (
        "3186 × 180",
        "3 kinds of splice junction",
        "Noordewier, Towell and Shavlik (1991)",
        "mlbench 2.1-8",
    ),
    "hiv_3tc": (
        "1246 × 228",
        "resistance to 3TC",
        "Rhee et al. (2006), Stanford HIV database",
        "MTPS 1.0.2",
    ),
    "mice_albino": (
        "1814 × 2587",
        "albino or not",
        "Valdar et al. (2006); every fourth SNP",
        "BGLR 1.1.4",
    ),
    "permeability": (
        "165 × 1107",
        "permeability",
        "Kuhn and Johnson",
        "AppliedPredictiveModeling 1.1-7",
    ),
    "prostate": ("102 × 6033", "tumour or not", "Singh et al. (2002)", "spls 2.2-3"),
    "sonar": ("208 × 60", "mine or rock", "Gorman and Sejnowski (1988)", "mlbench 2.1-3"),
    "vehicle": (
        "846 × 18",
        "4 kinds of vehicle",
        "Siebert (1987), Turing Institute",
        "mlbench 2.1-8",
    ),
    "wheat": ("599 × 1279", "grain yield", "CIMMYT", "BGLR 1.1.4"),
}
Tables = dict[str, tuple[np.ndarray, np.ndarray]]


def load(folder: pathlib.Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    frame = pd.read_csv(folder / f"{name}.csv.gz")
    return frame.drop(columns="y").to_numpy(float), frame["y"].to_numpy()


def leave_one_out(fitted: GDEstimator, X: np.ndarray, y: np.ndarray) -> float:
    """Exact leave-one-out of the estimator's own descent at its chosen step, in float32."""
    responses = np.where(y == fitted.classes_[1], 1.0, -1.0) if hasattr(fitted, "classes_") else y
    objective = Objective.of(fitted.loss, responses, (fitted.loss,))
    spectrum = Spectrum.of(Standardised.of(X).A)
    run = Run.of(objective, Preconditioned.rotated(spectrum, objective.linearised(), False), len(y))
    descent = run.descent(range(fitted.best_step_), None, 0.0)
    found = gi.cross_validate(descent, run.A.astype(np.float32), run.targets, folds=run.folds)
    return float(found.risk[-1]) * len(run.A) / len(y)  # the padding has weight 0


def _fits(tables: Tables) -> Iterator[list[str]]:
    for name, (X, y) in tables.items():
        if len(set(y)) != 2 and tables_prediction.is_classification(y):
            continue
        ours = (gi.GDClassifier() if len(set(y)) == 2 else gi.GDRegressor()).fit(X, y)
        gap = ours.risk_.min() / leave_one_out(ours, X, y) - 1
        yield [name, ours.risk_method_.removesuffix(" validation"), ours.best_step_, f"{gap:+.1%}"]


def _among(tables: Tables, *names: str) -> Tables:
    return {name: tables[name] for name in names if name in tables}


def _research_api(tables: Tables) -> Iterator[list[str]]:
    for name, (X, y) in _among(tables, "hiv_3tc", "wheat").items():
        A = Standardised.of(X).A
        y = y - y.mean()
        descent = gi.Descent(
            gi.losses.squared(), steps=60, step_size=1 / Spectrum.of(A).squared_norm
        )
        exact = gi.cross_validate(descent, A, y, folds=len(A)).risk
        risks = [gi.infer(descent, A, y, design=design).risk for design in (None, gi.Correlated())]
        yield [
            name,
            gi.check_design(A).independent,
            *(f"{np.abs(risk / exact - 1).max():.1%}" for risk in risks),
        ]


def main(data: pathlib.Path) -> None:
    tables = {
        name: load(data, name)
        for name in sorted(f.name.split(".")[0] for f in data.glob("*.csv.gz"))
    }
    header = ["table", "rows × features", "y", "collected by", "R package", "found"]
    table(
        "Sources",
        header,
        ([name, *source, "yes" if name in tables else "no"] for name, source in SOURCES.items()),
    )
    with warnings.catch_warnings(action="ignore"):
        header = ["table", "`check_design`: independent", "default design", "`Correlated()`"]
        table(
            "Largest gap of `infer` to leave-one-out over 60 steps", header, _research_api(tables)
        )
        header = ["table", "risk by", "step", "risk against leave-one-out"]
        table("Estimators with defaults", header, _fits(tables))
        rows = (tables_prediction.against_peer(name, *found) for name, found in tables.items())
        table("Test error", tables_prediction.HEADER, rows)
        jax.clear_caches()
        chosen = _among(tables, "hiv_3tc", "crime", "dna", "diabetes64")
        rows = (row for name, (X, _) in chosen.items() for row in tables_inference.planted(name, X))
        table("Planted signals", tables_inference.PLANTED, rows)
        wide = _among(tables, "wheat", "prostate", "mice_albino")
        for title, part in (
            ("Planted signals in wide tables", tables_wide.planted),
            ("Wide tables beside hidimstat", tables_wide.against_hidimstat),
        ):
            rows = (row for name, (X, _) in wide.items() for row in part(name, X))
            table(title, tables_wide.HEADER, rows)
        header = ["table", "classical: mean", "classical: least", "default: mean", "default: least"]
        chosen = _among(tables, "crime", "hiv_3tc")
        rows = (tables_inference.unequal_noise(name, *found) for name, found in chosen.items())
        table("Coverage with noise as large as each row's residual", header, rows)
