"""Every optimiser that optax exports, plain, with a warm-up and with clipping, against the
simulated truth.
"""

import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optax.contrib

import gdinfer as gi
from benchmarks.common import table
from gdinfer._flags import ERRORS, SPOILS_INTERVALS
from gdinfer.experiments.reproduction import coverage_range, largest_error

M, N, STEPS, REPLICATIONS, RATE = 600, 400, 20, 100, 0.1
SIGNAL = np.linspace(-2, 2, N)
# The steps of the warm-up from 0, and the largest norm of the gradient, which is first about 50.
VARIANTS = {"default": (0, 1e30), "warm-up": (5, 1e30), "clipped": (0, 10.0)}
Factory = Callable[[Any], Any]


def exported() -> dict[str, Factory]:
    """Functions from a learning rate, or a schedule of them, to an optimiser."""
    found: dict[str, Factory] = {}
    for prefix, module in (("", optax), ("contrib.", optax.contrib)):
        for name, member in inspect.getmembers(module, inspect.isfunction):
            parameters = inspect.signature(member).parameters
            required = {
                p.name
                for p in parameters.values()
                if p.default is p.empty and p.kind != p.VAR_KEYWORD
            }
            if (
                "learning_rate" in parameters
                and required <= {"learning_rate"}
                and not name.startswith("scale_by")
            ):
                found[prefix + name] = lambda rate, member=member: member(learning_rate=rate)
    return found | {
        "noisy_sgd": lambda rate: optax.noisy_sgd(rate, key=0),
        "polyak_sgd": lambda rate: optax.polyak_sgd(scaling=rate),
        "lbfgs, no line search": lambda rate: optax.lbfgs(rate, linesearch=None),
        "MultiSteps(adam, 3)": lambda rate: optax.MultiSteps(
            optax.adam(rate), 3
        ).gradient_transformation(),
        "lookahead(sgd)": lambda rate: optax.lookahead(optax.sgd(rate), 2, 0.5),
    }


def _replication(
    factory: Factory, key: jax.Array, warm_up: jax.Array, norm: jax.Array
) -> tuple[jax.Array, ...]:
    """The variants are traced, so that the three share one compilation."""

    def rate(count: Any) -> jax.Array:
        return RATE * jnp.where(count < warm_up, count / jnp.maximum(warm_up, 1), 1)

    try:
        optimizer = factory(rate)
        jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x), SIGNAL)
    except (TypeError, ValueError, AttributeError):  # it takes no schedule, or cannot run at all
        optimizer = optax.chain(
            factory(RATE), optax.scale_by_schedule(lambda count: rate(count) / RATE)
        )
    descent = gi.Descent(
        gi.losses.squared(),
        steps=STEPS,
        optimizer=optax.chain(optax.clip_by_global_norm(norm), optimizer),
    )
    first, second = jax.random.split(key)
    path = gi.infer(
        descent,
        *gi.models.linear().sample(first, SIGNAL, M, "rademacher"),
        init=0.5 * jax.random.normal(second, (N,)),
    )
    covered = jnp.abs(path.debiased - SIGNAL) < 1.96 * path.sigma[:, None]
    return (
        path.risk,
        (1 + jnp.mean((path.iterates - SIGNAL) ** 2, 1)) / 2,
        covered.mean(1),
        path.flags,
        path.valid,
    )


def _cell(
    risk: np.ndarray, truth: np.ndarray, covered: np.ndarray, flags: np.ndarray, valid: np.ndarray
) -> str:
    refused = (flags & sum(ERRORS)).any(1)
    if refused.mean() > 0.5:
        return "refused: " + ("jumps" if (flags & gi.Flag.UPDATE_JUMPS).any() else "couples")
    if (flags[:, -1] & gi.Flag.DIVERGED != 0).all():
        return "diverges"
    holds = flags & SPOILS_INTERVALS == 0
    enough = holds.sum(0) >= REPLICATIONS // 5
    error = largest_error(risk.sum(0, where=valid)[enough], truth.sum(0, where=valid)[enough])
    coverage = covered.sum(0, where=holds)[enough] / holds.sum(0)[enough]
    flagged = f", {flags.any(1).mean():.0%} flagged" * bool(flags.any())
    return f"{error}, {coverage_range(coverage)}{flagged}"


def rows(names: list[str]) -> Iterator[list[str]]:
    keys = jax.random.split(jax.random.key(0), REPLICATIONS)
    for name, factory in exported().items():
        if names and name not in names:
            continue
        run = jax.jit(lambda *arguments, factory=factory: _replication(factory, *arguments))
        try:
            found = [
                np.array([jax.device_get(run(key, *variant)) for key in keys])
                for variant in VARIANTS.values()
            ]
        except ValueError as error:
            if "cannot take a step" not in str(error):
                raise
            yield [name, *["refused: needs more"] * len(VARIANTS)]
            continue
        yield [
            name,
            *(_cell(*x.swapaxes(0, 1)[:3], x[:, 3].astype(int), x[:, 4] > 0) for x in found),
        ]
        jax.clear_caches()


def main(*names: str) -> None:
    table(
        f"Optimisers, squared loss, {M} × {N}, {STEPS} steps",
        ["optimiser", *VARIANTS],
        rows(list(names)),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
