"""The RAM that the estimators take: for many classes, and for many fits in one process."""

import concurrent.futures
import multiprocessing
import time
import warnings
from collections.abc import Callable

import numpy as np

import gdinfer as gi
from benchmarks.common import peak_bytes, table

Measurement = tuple[str, float, float]


def _measured(label: str) -> Measurement:
    """This process's peak RAM in bytes, and its CPU seconds, so far."""
    return label, peak_bytes(), time.process_time()


def many_classes() -> list[Measurement]:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 3))
    y = (X @ rng.normal(size=(3, 100)) / 2 + rng.gumbel(size=(10_000, 100))).argmax(1)
    gi.GDClassifier().fit(X, y).summary()
    return [_measured("100 classes, 10,000 × 3")]


def many_fits() -> list[Measurement]:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    found = []
    for done, rows in enumerate(rng.permutation(1000) + 20, 1):
        X = rng.normal(size=(rows, rng.integers(1, 9)))
        gi.GDRegressor().fit(X, X[:, 0] + rng.normal(size=rows))
        if done in (100, 500, 1000):
            found.append(_measured(f"{done:,} fits, each with another number of rows under 1,020"))
    return found


def _in_a_new_process(case: Callable[[], list[Measurement]]) -> list[list[str]]:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pool.submit(case).result()
    return [[label, f"{peak / 1e9:.2f} GB", f"{seconds:.0f}"] for label, peak, seconds in found]


def main() -> None:
    rows = (row for case in (many_classes, many_fits) for row in _in_a_new_process(case))
    table("Cost of the estimators", ["case", "peak RAM", "CPU seconds"], rows)
