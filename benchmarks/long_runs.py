"""What a bounded memory costs in accuracy, and what a very long run costs in memory."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import optax

import gdinfer as gi
from benchmarks.common import once, table
from gdinfer.onsager.memory import default_slots
from tests import oracles
from tests.support import data

L, M, N = gi.losses, 120, 100
Case = tuple[str, Any, dict[str, Any]]


def families(steps: int) -> dict[str, Case]:
    """Each family's kind of data, loss and step rule."""
    warm_up, l1 = optax.warmup_cosine_decay_schedule(0, 1.0, steps // 10, steps), gi.prox.l1(0.05)
    return {
        "squared, at the edge of stability": (
            "linear",
            L.squared(),
            {"step_size": 1.98 / (1 + (M / N) ** 0.5) ** 2},
        ),
        "logistic, separable": ("logistic", L.logistic(), {"step_size": 1.0}),
        "logistic with ℓ1": ("logistic", L.logistic(), {"step_size": 1.0, "prox": l1}),
        "pseudo-Huber, 10% minibatches": (
            "linear",
            L.pseudo_huber(),
            {"step_size": 0.3, "batch_fraction": 0.1},
        ),
        "heavy ball, 0.9": (
            "linear",
            L.pseudo_huber(),
            {"optimizer": optax.sgd(0.05, momentum=0.9)},
        ),
        "logistic, Adam": ("logistic", L.logistic(), {"optimizer": optax.adam(0.02)}),
        "logistic, warm-up from 0": ("logistic", L.logistic(), {"step_size": warm_up}),
        "Nesterov with ℓ1": (
            "logistic",
            L.logistic(),
            {"step_size": 0.5, "momentum": "nesterov", "prox": l1},
        ),
        "Cauchy, not convex": ("linear", L.cauchy(2.0), {"step_size": 0.2}),
    }


def gaps(path: gi.Path, risk: Any, sigma: Any, valid: Any = True) -> list[str]:
    """The largest relative gaps over the valid steps."""
    pairs = ((path.risk, risk), (path.sigma, sigma))
    return [
        f"{np.abs(ours / theirs - 1).max(where=valid, initial=0):.3%}" for ours, theirs in pairs
    ]


def against(steps: int, exact: bool, *names: str) -> Iterator[list[Any]]:
    """The default memory against the exact one, or against twice the slots."""
    for name, (kind, loss, rule) in families(steps).items():
        if names and name not in names:
            continue
        descent, batch = gi.Descent(loss, steps=steps, **rule), rule.get("batch_fraction", 1)
        A, y, _ = data(kind, *(size * (1 if batch == 1 else 5) for size in (M, N)))
        run, slots = (
            partial(gi.infer, descent, A, y, key=jax.random.key(0), record=steps // 1000),
            default_slots(descent),
        )
        path, reference = run(), run(memory="exact" if exact else 2 * slots)
        flagged = (
            f"from step {path.steps[(path.flags != 0).argmax()]:,}" if path.flags.any() else "never"
        )
        yield [
            name,
            slots,
            *gaps(path, reference.risk, reference.sigma, path.valid & reference.valid),
            flagged,
        ]


def least_squares(steps: int = 10_000) -> Iterator[list[Any]]:
    A, y, _ = data(m=M, n=N)
    descent, (risk, sigma) = (
        gi.Descent(L.squared(), steps=steps, step_size=0.3),
        oracles.least_squares(A, y, 0.3, steps),
    )
    yield [
        "squared",
        default_slots(descent),
        *gaps(gi.infer(descent, A, y, record=10), risk[9::10], sigma[9::10]),
    ]


def footprints() -> Iterator[list[Any]]:
    A, y, _ = data("logistic", M, N)
    for steps in (1000, 100_000):
        descent = gi.Descent(L.logistic(), steps=steps, step_size=1.0, prox=gi.prox.l2(0.01))
        program = (
            jax.jit(partial(gi.infer, record=steps // 100, memory=48))
            .lower(descent, A, y)
            .compile()
        )
        usage = program.memory_analysis()
        size = usage.temp_size_in_bytes + usage.output_size_in_bytes
        yield [
            f"{steps:,}",
            f"{size / 1e6:.2f} MB",
            f"{once(partial(program, descent, A, y)):.1f} s",
        ]


def main() -> None:
    header = ["family", "slots", "risk", "interval width", "flagged"]
    with warnings.catch_warnings(action="ignore", category=gi.InferenceWarning):
        table("1000 steps against the exact memory", header, against(1000, True))
        names = ("logistic, separable", "logistic with ℓ1", "logistic, Adam")
        table("10,000 steps against twice the slots", header, against(10_000, False, *names))
    table("10,000 steps against the closed recursion", header[:-1], least_squares())
    table("100 kept steps and 48 slots", ["steps", "memory beside A", "time"], footprints())
