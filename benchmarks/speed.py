"""What a user types, an eager `infer` with default arguments, over plain jitted descent."""

import dataclasses
import json
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax

import gdinfer as gi
from benchmarks.common import ms, once, plain_descent, problem, race, table

ADAM = optax.adam(0.01)
HEADER = ["case", "reference", "time", "ratio"]


def _own_logistic(prediction: jax.Array, target: jax.Array) -> jax.Array:
    return jax.nn.softplus(-prediction * target)


class Case(NamedTuple):
    """The loss is "squared", "logistic" or "own logistic"; the variant is "", "ℓ1" or "Adam"."""

    loss: str
    steps: int
    variant: str = ""

    def descent(self) -> gi.Descent:
        loss = _own_logistic if self.loss == "own logistic" else getattr(gi.losses, self.loss)()
        if self.variant == "Adam":
            return gi.Descent(loss, steps=self.steps, optimizer=ADAM)
        prox = gi.prox.l1(0.1) if self.variant == "ℓ1" else None
        return gi.Descent(loss, steps=self.steps, step_size=0.2, prox=prox)

    def floor(self, A: jax.Array, y: jax.Array) -> partial:
        l1 = 0.1 if self.variant == "ℓ1" else 0
        return partial(plain_descent(self.loss, self.steps, 0.2, l1), A, y)

    def __str__(self) -> str:
        variant = f" with {self.variant}" if self.variant else ""
        return f"{self.loss}{variant}, {self.steps} steps"


# The cases of one size are timed in the same rounds.
CASES = {
    (1200, 1000): [
        Case("squared", 50),
        Case("logistic", 50),
        Case("own logistic", 50),
        Case("logistic", 50, "ℓ1"),
        Case("logistic", 500),
        Case("own logistic", 500),
        Case("logistic", 500, "ℓ1"),
        Case("logistic", 1000, "Adam"),
    ],
    (6000, 5000): [Case("logistic", 100)],
}


def _row(name: str, reference: float, ours: float) -> list[str]:
    return [name, ms(reference), ms(ours), f"{ours / reference:.2f}×"]


def _data(m: int = 1200, n: int = 1000) -> tuple[jax.Array, jax.Array]:
    return jax.block_until_ready(problem(gi.models.logistic(), m, n))


def later_calls() -> Iterator[list[str]]:
    for (m, n), cases in CASES.items():
        A, y = _data(m, n)
        calls = []
        for case in cases:
            calls += [case.floor(A, y), partial(gi.infer, case.descent(), A, y)]
        times = np.reshape(race(*calls, rounds=5 if m < 2000 else 1), (-1, 2))
        for case, (floor, ours) in zip(cases, times, strict=True):
            yield _row(f"{case}, {m} × {n}", floor, ours)


def _time_first_calls(loss: str, steps: int) -> list[float]:
    """For a fresh process. The compiler has started up, in drawing the data, before any timing."""
    A, y = _data()
    case = Case(loss, steps)
    first = partial(gi.infer, case.descent(), A, y)
    longer = partial(gi.infer, case._replace(steps=steps + 10).descent(), A, y)
    floor_seconds = once(case.floor(A, y))
    first_seconds = once(first)
    longer_seconds = once(longer)
    running = once(first)
    return [floor_seconds, first_seconds, first_seconds - running, longer_seconds - running]


def first_calls() -> Iterator[list[str]]:
    for case in (Case("logistic", 50), Case("own logistic", 50)):
        command = [sys.executable, "-m", "benchmarks.speed", case.loss, str(case.steps)]
        times = [json.loads(subprocess.check_output(command)) for _ in range(3)]
        floor, first, compiling, compiling_again = np.median(times, axis=0)
        yield _row(f"{case}: over plain descent's first call", floor, first)
        yield _row(f"{case}: compiling for 10 more, over the first", compiling, compiling_again)


def engines() -> Iterator[list[str]]:
    A, y = _data()
    case = Case("logistic", 500)
    descent = case.descent()
    run = partial(gi.infer, descent, A, y, record=10)
    floor, validation, recursion, folds, more_folds, folds_for_any = race(
        case.floor(A, y),
        partial(gi.cross_validate, descent, A, y, folds=10),
        run,
        partial(run, folds=10),
        partial(run, folds=20),
        partial(run, folds=10, design=gi.Correlated()),
        rounds=3,
    )
    (probes,) = race(partial(run, design=gi.Correlated()), rounds=1)
    yield _row("the recursion, over plain descent", floor, recursion)
    yield _row("10 folds, over plain descent", floor, folds)
    yield _row("20 folds, over plain descent", floor, more_folds)
    yield _row("10 folds, over `cross_validate`", validation, folds)
    yield _row("with `Correlated()`: the recursion, over 10 folds", folds_for_any, probes)


def fold_bytes() -> Iterator[list[str]]:
    """What the compiled run needs beyond A and its result, with 50 kept steps."""
    A, y = _data()
    for folds, steps in ((10, 500), (10, 5000), (100, 500), (200, 500)):
        descent = Case("logistic", steps).descent()
        run = jax.jit(partial(gi.infer, descent, folds=folds, record=steps // 50))
        size = run.lower(A, y).compile().memory_analysis().temp_size_in_bytes
        yield [str(folds), str(steps), f"{size / 2**20:.1f} MiB"]


def others() -> Iterator[list[str]]:
    A, y = _data()
    descent = Case("logistic", 50).descent()
    times = race(
        partial(gi.infer, descent, A, y), partial(gi.risk_interval, descent, A, y, step=50)
    )
    yield _row("`risk_interval` at step 50, over `infer`", *times)
    short, long = race(
        partial(gi.infer, dataclasses.replace(descent, steps=1000), A, y, record=10),
        partial(gi.infer, dataclasses.replace(descent, steps=10_000), A, y, record=100),
        rounds=1,
    )
    yield _row("1000 steps of a run of 10,000, over a run of 1000", short, long / 10)


def main() -> None:
    table("Later calls of `infer`, over plain descent", HEADER, later_calls())
    table("First calls", HEADER, first_calls())
    table("The engines, at 500 steps with `record=10`", HEADER, engines())
    table("Working space of folds", ["folds", "steps", "size"], fold_bytes())
    table("Others", HEADER, others())


if __name__ == "__main__":
    print(json.dumps(_time_first_calls(sys.argv[1], int(sys.argv[2]))))
