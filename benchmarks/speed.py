"""`infer` over plain jitted descent: compiled, on the first call, in long runs, and with correlated features."""

import json
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import optax

import gdinfer as gi
from benchmarks.common import ms, once, plain_descent, problem, race, table

# The loss, the variant and the steps, by size. Those of one size are timed in the same rounds.
CASES = {
    (1200, 1000): [
        ("squared", "", 50),
        ("logistic", "", 50),
        ("logistic", "ℓ1", 50),
        ("logistic", "", 200),
        ("logistic", "", 1000),
        ("logistic", "ℓ1", 1000),
        ("logistic", "Adam", 1000),
    ],
    (6000, 5000): [("logistic", "", 50), ("logistic", "", 1000)],
}


def describe(kind: str, variant: str, ratio: float, steps: int) -> gi.Descent:
    rule: dict[str, Any] = {"step_size": 0.2 * min(1, 4.4 / (1 + ratio**0.5) ** 2)}
    rule = {"optimizer": optax.adam(0.01)} if variant == "Adam" else rule
    return gi.Descent(
        getattr(gi.losses, kind)(),
        steps=steps,
        prox=gi.prox.l1(0.1) if variant == "ℓ1" else None,
        **rule,
    )


def setup(kind: str, variant: str = "") -> tuple[gi.Descent, jax.Array, jax.Array]:
    """50 steps, and data of 1200 × 1000."""
    model = gi.models.linear() if kind == "squared" else gi.models.logistic()
    return describe(kind, variant, 1.2, 50), *problem(model, 1200, 1000)


def compiled() -> Iterator[list[str]]:
    for (m, n), cases in CASES.items():
        (A, y), calls = problem(gi.models.logistic(), m, n), []
        for kind, variant, steps in cases:
            calls.append(partial(plain_descent(kind, steps, 0.2, 0.1 * (variant == "ℓ1")), A, y))
            calls.append(partial(jax.jit(gi.infer), describe(kind, variant, m / n, steps), A, y))
        times = np.reshape(race(*calls, rounds=11 if m < 2000 else 1), (-1, 2))
        for (kind, variant, steps), (floor, ours) in zip(cases, times, strict=True):
            name = f"{kind}{f' with {variant}' * bool(variant)}, {m} × {n}, {steps} steps"
            yield [name, ms(floor), ms(ours), f"{ours / floor:.2f}×"]


def _first_calls(kind: str) -> None:
    """Run in a fresh process. The compiler has started up, in drawing the data, before either is timed."""
    descent, A, y = jax.block_until_ready(setup(kind))
    infer = gi.infer
    print(
        json.dumps(
            [once(lambda: plain_descent(kind, 50, 0.2)(A, y)), once(lambda: infer(descent, A, y))]
        )
    )


def _own_logistic(prediction: jax.Array, target: jax.Array) -> jax.Array:
    return jax.nn.softplus(-prediction * target)


def comparisons() -> Iterator[list[str]]:
    def row(name: str, reference: float, ours: float) -> list[str]:
        return [
            name,
            *(ms(x) if x > 0.002 else f"{1e6 * x:.0f} µs" for x in (reference, ours)),
            f"{ours / reference:.2f}×",
        ]

    for kind in ("squared", "logistic"):
        command = [sys.executable, "-m", "benchmarks.speed", kind]
        times = np.median([json.loads(subprocess.check_output(command)) for _ in range(3)], axis=0)
        yield row(f"first call, over the floor's first call, {kind}", *times)
    (descent, A, y), run = setup("logistic"), jax.jit(gi.infer)
    own = gi.Descent(_own_logistic, steps=50, step_size=0.2)
    calls = {
        "an eager call, over a jitted one": partial(gi.infer, descent, A, y),
        "a loss of your own, with all its checks, over the built-in one": partial(run, own, A, y),
        "`risk_interval` at the last step, over `infer`": partial(
            gi.risk_interval, descent, A, y, step=50
        ),
    }
    reference, *others = race(partial(run, descent, A, y), *calls.values(), rounds=31)
    yield from (row(name, reference, seconds) for name, seconds in zip(calls, others, strict=True))
    yield row(
        "`Correlated()`, over independent features",
        *race(
            partial(run, descent, A, y),
            partial(run, descent, A, y, design=gi.Correlated()),
            rounds=3,
        ),
    )
    for design, lengths in ((None, (1000, 10_000)), (gi.Correlated(), (100, 1000))):
        runs = [
            jax.jit(partial(gi.infer, describe("logistic", "", 1.2, T), record=T // 100))
            for T in lengths
        ]
        times = np.divide(
            race(*(partial(f, A, y, design=design) for f in runs), rounds=1 if design else 2),
            lengths,
        )
        yield row(
            f"a step of {lengths[1]:,}, over one of {lengths[0]:,}{', `Correlated()`' * bool(design)}",
            *times,
        )


def main() -> None:
    table("Compiled `infer` over plain descent", ["case", "floor", "`infer`", "ratio"], compiled())
    table("Logistic loss, 1200 × 1000", ["case", "reference", "time", "ratio"], comparisons())


if __name__ == "__main__":
    _first_calls(sys.argv[1])
