"""State evolution with derivatives: its time and error, and its distance from descent on data."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gdinfer as gi
from benchmarks.common import ms, once, race, table
from gdinfer.descent.description import Clock
from gdinfer.descent.rows import row_losses
from gdinfer.descent.step import Position, descend, initial_position
from gdinfer.experiments.paper import signal_and_init
from tests.state_evolution.fixed_points import three_class_losses

KEY = jax.random.key(0)
SIGNAL = signal_and_init(250, 0)[0]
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
        seconds = race(solve, rounds=1)[0]
        t = solve()
        pairs = (
            f"{value[-1]:.3f} ± {error[-1]:.3f}"
            for value, error in ((t.bias, t.stderr.bias), (t.sigma, t.stderr.sigma))
        )
        yield [f"{number:,}", ms(seconds), *pairs, f"{1.2 * t.rho[-1].sum():.3f}"]
    yield ["Sur and Candès (2019)", "", "1.499", "2.121", "3.027"]


def _mean_distances(
    descent: gi.Descent, model: gi.models.Model, theory: gi.Theory, n: int, replications: int
) -> np.ndarray:
    """Those of τ and of ρ, over data sets of n features."""

    def one(key: jax.Array) -> list[jax.Array]:
        A, y = model.sample(key, np.resize(SIGNAL, n), n * 6 // 5, "rademacher")
        found = gi.state_evolution.compare(gi.infer(descent, A, y), theory)
        return [found.tau, found.rho]

    return np.mean(jax.lax.map(one, jax.random.split(jax.random.key(n), replications)), 1)


def distances(
    sizes: tuple[int, ...] = (250, 500, 1000, 2000, 4000), replications: int = 24
) -> Iterator[list[str]]:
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
        theory = gi.state_evolution.solve(
            descent, model, signal=SIGNAL, ratio=1.2, key=KEY, particles=400_000
        )

        means = np.array([_mean_distances(descent, model, theory, n, replications) for n in sizes])
        for matrix, values in zip("τρ", means.T, strict=True):
            slope = np.polyfit(np.log(sizes), np.log(values), 1)[0]
            yield [f"{name}, {matrix}", *(f"{value:.2%}" for value in values), f"{slope:.2f}"]


def memories(steps: int = 500) -> Iterator[list[str]]:
    """The exact memory takes minutes with more particles than these."""
    descent = gi.Descent(gi.losses.logistic(), steps=steps, step_size=0.3)
    for memory in (None, "exact"):
        options: Any = {
            "signal": SIGNAL,
            "ratio": 1.2,
            "particles": 8000,
            "populations": 2,
            "memory": memory,
        }
        solve = jax.jit(partial(gi.state_evolution.solve, descent, gi.models.logistic(), **options))
        yield [repr(memory), f"{once(partial(solve.lower(key=KEY).compile(), key=KEY)):.1f} s"]


def three_classes() -> Iterator[list[str]]:
    descent = gi.Descent(gi.losses.multinomial(), outputs=2, steps=40, step_size=0.4, momentum=0.6)
    signal = np.array([[1.0, 1.0], [1.0, -1.0]])
    t = gi.state_evolution.solve(descent, gi.models.multinomial(), signal=signal, ratio=5, key=KEY)
    pairs = ((t.risk, t.stderr.risk), (t.train_loss, t.stderr.train_loss))
    yield ["`solve`", *(f"{value[-1]:.3f} ± {error[-1]:.3f}" for value, error in pairs)]
    yield [
        "the fixed-point equations, by quadrature",
        *(f"{loss:.3f}" for loss in three_class_losses(5)),
    ]
    yield ["Asgari, Montanari and Saeed", "1.340", "0.700"]


def true_risks(
    descent: gi.Descent, model: gi.models.Model, signal: Any, init: Any, m: int, key: jax.Array
) -> Any:
    """The test error at every step of descent on one data set, from 4000 more rows."""
    A, y = model.sample(key, signal, m + 4000)

    def step(position: Position, t: jax.Array) -> tuple[Position, Any]:
        tick = descent.tick(Clock(step=t, age=t, entry=t), A.dtype)
        position = descend(descent, train, y[:m], None, position, tick).after
        return position, position.learner.iterate

    train = A[:m]
    found = jax.lax.scan(step, initial_position(descent, train, init), jnp.arange(descent.steps))[1]
    predictions = jnp.einsum("ij,tjk->tik", A[m:], found.coefficients)
    return jax.vmap(lambda p, head: row_losses(descent, p, y[m:], head, 0).mean())(
        predictions, found.head
    )


def _network(hidden: jax.Array, target: jax.Array, head: dict[str, jax.Array]) -> jax.Array:
    return (jnp.tanh(hidden) @ head["w"] + head["b"] - target) ** 2 / 2


def _mixture(means: jax.Array, target: jax.Array) -> jax.Array:
    return -jax.nn.logsumexp(-((target - means) ** 2) / 2, b=0.5)


def _either(indices: jax.Array, noise: tuple[jax.Array, jax.Array]) -> jax.Array:
    return jnp.where(noise[1], indices[0], indices[1]) + 0.5 * noise[0]


def several_outputs(
    steps: int,
) -> dict[str, tuple[gi.Descent, gi.models.Model, np.ndarray, np.ndarray, int]]:
    """Each case's descent, model, signal, start and number of rows."""
    rng = np.random.default_rng(0)
    classes = partial(gi.Descent, gi.losses.multinomial(), steps=steps, step_size=0.3)
    wide = rng.normal(size=(450, 4))
    signal = rng.normal(size=(400, 2))
    units = 0.5 * rng.normal(size=(400, 4))
    head = {"w": np.array([0.6, -0.4, 0.3, -0.2]), "b": 0.0}
    network = partial(gi.Descent, _network, outputs=4, head=head, steps=steps)
    teacher = gi.models.multi_index(
        lambda z: jnp.tanh(z[0]) + 0.5 * jnp.tanh(z[1]), gi.models.normal(0.3)
    )
    return {
        "3 classes": (
            classes(outputs=2),
            gi.models.multinomial(),
            wide[:, :2],
            0 * wide[:, :2],
            900,
        ),
        "5 classes": (classes(outputs=4), gi.models.multinomial(), wide, 0 * wide, 900),
        "4 units": (network(step_size=0.1), teacher, signal, units, 1200),
        "4 units, Adam": (network(optimizer=optax.adam(0.01)), teacher, signal, units, 1200),
        "mixture": (
            gi.Descent(_mixture, outputs=2, steps=steps, step_size=0.1),
            gi.models.Model(
                _either,
                (jax.random.normal, lambda key, shape: jax.random.bernoulli(key, 0.5, shape)),
            ),
            signal,
            0.5 * signal + units[:, :2],
            1200,
        ),
    }


def agreement(
    *names: str, steps: int = 300, replications: int = 30, populations: int = 6
) -> Iterator[list[str]]:
    for name, (descent, model, signal, init, m) in several_outputs(steps).items():
        if names and name not in names:
            continue
        options: Any = {
            "signal": signal,
            "init": init,
            "ratio": m / len(signal),
            "populations": populations,
        }
        with warnings.catch_warnings():
            # Only the risk is compared.
            warnings.filterwarnings("ignore", ".*the intervals do not hold")
            theory = gi.state_evolution.solve(
                descent, model, key=KEY, particles=1200 * populations, **options
            )
        simulate = partial(true_risks, descent, model, signal, init, m)
        risks = np.asarray(jax.lax.map(simulate, jax.random.split(KEY, replications)))
        mean = risks.mean(0)
        stderr = np.hypot(risks.std(0, ddof=1) / replications**0.5, theory.stderr.risk)
        gap = np.abs(theory.risk - mean)
        ends = [f"{values[-1]:.3f}" for values in (theory.risk, mean)]
        yield [
            name,
            f"{m} × {len(signal)}",
            *ends,
            f"{(gap / mean).max():.1%}",
            f"{(gap / stderr).max():.1f}",
        ]


def main() -> None:
    table(
        "Logistic regression at convergence, m/n = 5",
        ["particles", "time", "b", "σ", "η Σ ρ"],
        particles(),
    )
    table(
        "Distance of `infer` from the theory",
        ["case", "n = 250", "500", "1000", "2000", "4000", "slope"],
        distances(),
    )
    table("500 steps with 8,000 particles", ["memory", "time"], memories())
    table(
        "Three classes at convergence, m/n = 5",
        ["source", "test loss", "training loss"],
        three_classes(),
    )
    table(
        "The predicted test error against descent on 30 data sets",
        ["case", "size", "theory at step 300", "descent", "largest gap", "in standard errors"],
        agreement(),
    )
