"""State evolution: time and error by the number of particles, and the distance of `infer` from it."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import gdinfer as gi
from benchmarks.common import ms, race, table
from gdinfer.experiments.paper import signal_and_init

KEY, SIGNAL = jax.random.key(0), signal_and_init(250, 0)[0]
SIGNAL *= np.sqrt(5 / np.mean(SIGNAL**2))


def particles() -> Iterator[list[str]]:
    descent = gi.Descent(gi.losses.logistic(), steps=48, step_size=1.2, momentum=0.4)
    for number in (10_000, 40_000, 160_000):
        solve = partial(
            gi.state_evolution.solve,
            descent,
            gi.models.logistic(),
            signal=SIGNAL,
            ratio=5,
            key=KEY,
            particles=number,
        )
        seconds, t = race(solve, rounds=1)[0], solve()
        pairs = (
            f"{value[-1]:.3f} ± {error[-1]:.3f}"
            for value, error in ((t.bias, t.stderr.bias), (t.sigma, t.stderr.sigma))
        )
        yield [f"{number:,}", ms(seconds), *pairs, f"{1.2 * t.rho[-1].sum():.3f}"]
    yield ["Sur and Candès (2019)", "", "1.499", "2.121", "3.027"]


def distances(sizes: tuple[int, ...] = (250, 500, 1000, 2000, 4000), replications: int = 24) -> Iterator[list[str]]:
    sigmoid = jax.nn.sigmoid
    cases = {
        "pseudo-Huber with ℓ1": (
            gi.Descent(gi.losses.pseudo_huber(), steps=15, step_size=0.3, prox=gi.prox.l1(0.1)),
            gi.models.linear(),
        ),
        "sigmoid link": (
            gi.Descent(gi.losses.single_index(sigmoid), steps=15, step_size=1.5),
            gi.models.single_index(sigmoid, gi.models.normal(0.1**0.5)),
        ),
    }
    for name, (descent, model) in cases.items():
        theory = gi.state_evolution.solve(descent, model, signal=SIGNAL, ratio=1.2, key=KEY, particles=400_000)

        def distance(
            n: int,
            key: jax.Array,
            descent: gi.Descent = descent,
            model: gi.models.Model = model,
            theory: gi.Theory = theory,
        ) -> list[jax.Array]:
            A, y = model.sample(key, np.resize(SIGNAL, n), n * 6 // 5, "rademacher")
            found = gi.state_evolution.compare(gi.infer(descent, A, y), theory)
            return [found.tau, found.rho]

        means = np.array(
            [
                np.mean(jax.lax.map(partial(distance, n), jax.random.split(jax.random.key(n), replications)), 1)
                for n in sizes
            ]
        )
        for matrix, values in zip("τρ", means.T, strict=True):
            slope = np.polyfit(np.log(sizes), np.log(values), 1)[0]
            yield [f"{name}, {matrix}", *(f"{value:.2%}" for value in values), f"{slope:.2f}"]


def main() -> None:
    table("Logistic regression at convergence, m/n = 5", ["particles", "time", "b", "σ", "η Σ ρ"], particles())
    table(
        "Distance of `infer` from the theory",
        ["case", "n = 250", "500", "1000", "2000", "4000", "slope"],
        distances(),
    )
