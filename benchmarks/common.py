"""Timing and printing that the benchmarks share."""

import importlib.metadata
import os
import pathlib
import platform
import re
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gdinfer as gi
from gdinfer.experiments.paper import signal_and_init

jax.config.update("jax_enable_x64", True)


def machine() -> str:
    info = pathlib.Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].split(": ")[1] if names else platform.processor()
    packages = ", ".join(
        f"{p} {importlib.metadata.version(p)}" for p in ("gdinfer", "jax", "numpy", "scikit-learn")
    )
    hardware = f"{processor}, {os.cpu_count()} cores, {jax.default_backend()}"
    return f"{hardware}; Python {platform.python_version()}, {packages}"


def once(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(*calls: Callable[[], Any], rounds: int = 15) -> list[float]:
    """The seconds of each call: the lower quartile of turns taken after a warm-up.

    A product with A is several times slower while other work takes the shared cache. Such a spell
    can outlast all the calls of one case, so cases that are compared must race together.
    """
    times = [[once(call) for call in calls] for _ in range(rounds + 1)]
    return np.quantile(times[1:], 0.25, axis=0).tolist()


def peak_bytes() -> int:
    """This process's peak RAM so far, on Linux.

    The portable `ru_maxrss` would report the parent's peak, which a child inherits.
    """
    status = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0])


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(
        f"\n### {title}\n\n| {' | '.join(header)} |\n|---{'|--:' * (len(header) - 1)}|", flush=True
    )
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def ms(seconds: float) -> str:
    return f"{1000 * seconds:,.0f} ms" if seconds >= 0.0995 else f"{1000 * seconds:.1f} ms"


def problem(model: gi.models.Model, m: int, n: int, seed: int = 0) -> tuple[jax.Array, jax.Array]:
    return model.sample(jax.random.key(seed), signal_and_init(n, 0)[0], m)


def plain_descent(
    kind: str, steps: int, step_size: float, l1: float = 0.0
) -> Callable[..., jax.Array]:
    """The floor: jitted descent with a hand-written gradient, which returns only its last
    iterate.
    """

    def descend(A: jax.Array, y: jax.Array) -> jax.Array:
        def step(_: int, mu: jax.Array) -> jax.Array:
            u = y - A @ mu if kind == "squared" else y * jax.nn.sigmoid(-y * (A @ mu))
            mu = mu + step_size * (u @ A)
            return jnp.sign(mu) * jnp.maximum(jnp.abs(mu) - step_size * l1, 0) if l1 else mu

        return jax.lax.fori_loop(0, steps, step, jnp.zeros(A.shape[1]))

    return jax.jit(descend)
