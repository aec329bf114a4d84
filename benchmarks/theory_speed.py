"""The time to know the test error of 50 steps to 0.5%: `solve` against `replicate`.

Each method's size comes from a pilot run, so that its largest relative standard error over the
steps is about 0.5%. The data sets are small, 400 × 200, which is the cheapest for `replicate`.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

import gdinfer as gi
from benchmarks.common import table

KEY = jax.random.key(0)
SIGNAL = np.resize([2.0, 0, 0, 0, -1, 0, 0, 0, 1.5, 0], 200)
TARGET = 0.005

# From a number of particles or replications to the largest relative standard error.
Method = Callable[[int], float]


def _methods(descent: gi.Descent, model: gi.models.Model, folds: int | None) -> list[Method]:
    def solve(particles: int) -> float:
        theory = gi.state_evolution.solve(
            descent, model, signal=SIGNAL, ratio=2, key=KEY, particles=particles, derivatives=False
        )
        return float(np.max(theory.stderr.risk / theory.risk))

    def replicate(replications: int) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gi.InferenceWarning)
            study = gi.experiments.replicate(
                descent,
                model,
                signal=SIGNAL,
                n_samples=2 * len(SIGNAL),
                replications=replications,
                key=KEY,
                folds=folds,
                progress=False,
            )
        mean, error = study.mean("risk_true")
        return float(np.max(error / mean))

    return [solve, replicate]


def _timed(method: Method, pilot: int) -> list[str]:
    size = math.ceil(pilot * (method(pilot) / TARGET) ** 2)
    method(size)  # This call compiles.
    wall = time.perf_counter()
    processor = time.process_time()
    error = method(size)
    seconds = (time.perf_counter() - wall, time.process_time() - processor)
    return [f"{size:,}", f"{error:.2%}", *(f"{value:.2f} s" for value in seconds)]


def race() -> Iterator[list[str]]:
    """`replicate` uses its cheapest engine: the recursion if it can, and else two folds."""
    cases = {
        "squared loss": (gi.losses.squared(), gi.models.linear(), None),
        "hinge": (gi.losses.hinge(), gi.models.logistic(), 2),
    }
    for name, (loss, model, folds) in cases.items():
        solve, replicate = _methods(gi.Descent(loss, steps=50, step_size=0.1), model, folds)
        yield [f"{name}, `solve`", *_timed(solve, pilot=10_000)]
        yield [f"{name}, `replicate`", *_timed(replicate, pilot=64)]


def main() -> None:
    table(
        "The test error of 50 steps to 0.5%, once compiled",
        ["method", "particles or data sets", "standard error", "time", "CPU time"],
        race(),
    )
