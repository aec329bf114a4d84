"""`infer` over plain jitted descent: compiled, on the first call, eagerly, and as sizes grow."""

import json
import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import gdinfer as gi
from benchmarks.common import ms, once, plain_descent, problem, race, table

CASES = [
    ("squared", 0.0, 1200, 1000, 50, 1.3),
    ("logistic", 0.0, 1200, 1000, 50, 3),
    ("logistic", 0.1, 1200, 1000, 50, 2),
    ("logistic", 0.0, 1200, 1000, 200, 5),
    ("logistic", 0.0, 6000, 5000, 50, 1.1),
    ("logistic", 0.0, 1200, 1000, 1000, 10),
]


def setup(kind: str, l1: float, m: int, n: int, steps: int) -> tuple[gi.Descent, jax.Array, jax.Array]:
    model = gi.models.linear() if kind == "squared" else gi.models.logistic()
    step_size = 0.2 * min(1, 4.4 / (1 + (m / n) ** 0.5) ** 2)
    descent = gi.Descent(
        getattr(gi.losses, kind)(), steps=steps, step_size=step_size, prox=gi.prox.l1(l1) if l1 else None
    )
    return descent, *problem(model, m, n)


def compiled() -> Iterator[list[str]]:
    for kind, l1, m, n, steps, target in CASES:
        descent, A, y = setup(kind, l1, m, n, steps)
        long = steps == 1000
        floor, ours = race(
            partial(plain_descent(kind, steps, 0.2, l1), A, y),
            partial(jax.jit(partial(gi.infer, approximate=long)), descent, A, y),
            rounds=41 if m * steps < 10**5 else 7,
        )
        name = f"{kind}{' with ℓ1' * bool(l1)}, {m} × {n}, {steps} steps{', `approximate=True`' * long}"
        yield [name, ms(floor), ms(ours), f"{ours / floor:.2f}×", f"{target}×"]


def approximation() -> Iterator[list[str]]:
    descent, A, y = setup("logistic", 0.0, 1200, 1000, 1000)
    exact, rough = (gi.infer(descent, A, y, approximate=flag) for flag in (False, True))
    widths = [path.intervals(signal_strength=5**0.5).width for path in (exact, rough)]
    shifts = (np.abs(b / a - 1).max() for a, b in ((exact.risk, rough.risk), widths))
    yield ["logistic, 1200 × 1000, 1000 steps", *(f"{shift:.2%}" for shift in shifts)]


def _first_calls(kind: str) -> None:
    """Run in a fresh process. The compiler has started up, in drawing the data, before either is timed."""
    descent, A, y = jax.block_until_ready(setup(kind, 0.0, 1200, 1000, 50))
    infer = gi.infer
    print(json.dumps([once(lambda: plain_descent(kind, 50, 0.2)(A, y)), once(lambda: infer(descent, A, y))]))


def overheads() -> Iterator[list[str]]:
    for kind in ("squared", "logistic"):
        command = [sys.executable, "-m", "benchmarks.speed", kind]
        floor, ours = np.median([json.loads(subprocess.check_output(command)) for _ in range(3)], axis=0)
        yield [
            f"first call over the floor's first call, {kind}",
            ms(floor),
            ms(ours),
            f"{ours / floor:.2f}×",
            "10×",
        ]
        arguments = setup(kind, 0.0, 1200, 1000, 50)
        jitted, eager = race(partial(jax.jit(gi.infer), *arguments), partial(gi.infer, *arguments), rounds=41)
        yield [
            f"eager call over jitted call, {kind}",
            ms(jitted),
            ms(eager),
            f"{eager / jitted:.2f}×",
            "1.2×",
        ]


def growth() -> Iterator[list[str]]:
    for m, n, T in ((1200, 1000, 50), (12000, 1000, 50), (1200, 10000, 50), (1200, 1000, 500)):
        arguments = setup("logistic", 0.1, m, n, T)
        program = jax.jit(gi.infer).lower(*arguments).compile()
        usage, seconds = (
            program.memory_analysis(),
            race(partial(program, *arguments), rounds=15 if m * n * T < 10**8 else 3)[0],
        )
        size = usage.temp_size_in_bytes + usage.output_size_in_bytes
        found = np.array([seconds, 4 * m * n * T + (m + n) * T**3 / 3, size, (m + n) * T + T**2])
        if (m, n, T) == (1200, 1000, 50):
            base = found
        ratios = [f"{ratio:.1f}×" for ratio in found / base]
        yield [
            f"{m} × {n}, {T} steps",
            ms(seconds),
            *ratios[:2],
            f"{size / 1e6:.0f} MB",
            *ratios[2:],
            f"{8 * m * n / 1e6:.0f} MB",
        ]


def main() -> None:
    table("Compiled `infer` over plain descent", ["case", "floor", "`infer`", "ratio", "target"], compiled())
    table(
        "Largest change over the steps from `approximate=True`",
        ["case", "risk", "interval width"],
        approximation(),
    )
    table("First and eager calls", ["case", "reference", "`infer`", "ratio", "target"], overheads())
    header = ["size", "time", "growth", "growth of flops", "memory beside A", "growth", "formula", "A"]
    table("Growth, logistic loss with ℓ1", header, growth())


if __name__ == "__main__":
    _first_calls(sys.argv[1])
