"""Replications per second by batch size, on whatever devices JAX finds.

Run `python -m benchmarks.throughput`. An accelerator gets the full setting, and a CPU the quick
one; `--setting` chooses. Each cell compiles a program of its own, which is not timed.
"""

import argparse
import functools
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import gdinfer as gi
from benchmarks.common import machine, once, race, table
from gdinfer.experiments.paper import signal_and_init

STEPS = 50

# An exact memory is computed by the backward sweep, and one of fewer slots than steps by the
# forward recursion.
ENGINES = {
    "sweep": {"memory": "exact"},
    "forward recursion": {"memory": 24},
    "10 folds": {"folds": 10},
}


class Workload(NamedTuple):
    """The size of A, the batch sizes to try, and how long one timed call should take."""

    m: int
    n: int
    batch_sizes: tuple[int, ...]
    seconds: float


SETTINGS = {
    "quick": Workload(m=240, n=200, batch_sizes=(1, 8), seconds=0.3),
    "full": Workload(m=1200, n=1000, batch_sizes=(1, 4, 16, 64, 256), seconds=2.0),
}


def rate(workload: Workload, engine: str, dtype: str, batch_size: int) -> float:
    """Replications per second over all devices, from drawing A to the finished `Study`."""
    study = functools.partial(
        gi.experiments.replicate,
        gi.Descent(gi.losses.logistic(), steps=STEPS, step_size=0.2),
        gi.models.logistic(),
        signal=np.asarray(signal_and_init(workload.n, 0)[0], dtype),
        n_samples=workload.m,
        key=jax.random.key(0),
        batch_size=batch_size,
        progress=False,
        **ENGINES[engine],
    )
    per_batch = batch_size * jax.device_count()
    study(replications=per_batch)
    one_batch = once(functools.partial(study, replications=per_batch))
    replications = per_batch * max(2, math.ceil(workload.seconds / one_batch))
    (seconds,) = race(functools.partial(study, replications=replications), rounds=3)
    return replications / seconds


def cell(workload: Workload, engine: str, dtype: str, batch_size: int) -> str:
    try:
        # The odd small data set has no intervals, which changes no time.
        with (
            jax.enable_x64(dtype == "float64"),
            warnings.catch_warnings(action="ignore", category=gi.InferenceWarning),
        ):
            return f"{rate(workload, engine, dtype, batch_size):,.1f}"
    except MemoryError:
        return "too large"
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return "too large"


def rows(workload: Workload) -> Iterator[list[str]]:
    # TPUs have no float64.
    dtypes = ["float32"] if jax.default_backend() == "tpu" else ["float32", "float64"]
    for dtype in dtypes:
        for engine in ENGINES:
            cells = [cell(workload, engine, dtype, size) for size in workload.batch_sizes]
            yield [f"{engine}, {dtype}", *cells]


def main(setting: str | None = None) -> None:
    if setting is None:
        setting = "quick" if jax.default_backend() == "cpu" else "full"
    workload = SETTINGS[setting]
    problem = f"logistic loss, {workload.m} × {workload.n}, {STEPS} steps"
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    header = ["engine", *(f"batches of {size}" for size in workload.batch_sizes)]
    table(f"Replications per second: {problem}, on {devices}", header, rows(workload))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.throughput", description=__doc__)
    parser.add_argument("--setting", choices=SETTINGS)
    options = parser.parse_args()
    print(machine())
    main(options.setting)
