"""How often `risk_interval` covers the true test error, beside the standard error over rows."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gdinfer as gi
from benchmarks.common import table
from tests.oracles import autoregressive

STEPS, REPLICATIONS = 20, 1000
SIZES = ((200, 400), (300, 250), (500, 100))
CASES = {
    "squared": (gi.losses.squared(), gi.models.linear(), 1),
    "pseudo-Huber": (gi.losses.pseudo_huber(), gi.models.linear(), 1),
    "logistic": (gi.losses.logistic(), gi.models.logistic(), 4),
}


@partial(jax.jit, static_argnums=(3, 4))
def replication(
    descent: gi.Descent, model: Any, key: jax.Array, m: int, n: int, covariance: Any = None
) -> jax.Array:
    """Whether each of the two intervals for the last step holds its true test error, and
    whether it is valid.
    """
    signal, (first, second, third) = np.linspace(-2, 2, n), jax.random.split(key, 3)
    drawn, design = (
        ("rademacher", None) if covariance is None else (gi.Correlated(covariance), gi.Correlated())
    )
    A, y = model.sample(first, signal, m, drawn)
    options: Any = {"design": design, "key": second}
    path, found = (
        gi.infer(descent, A, y, **options),
        gi.risk_interval(descent, A, y, step=STEPS, **options),
    )
    # A new row's index and prediction are jointly normal, so a design of two columns can stand in
    # for it.
    pair = jnp.stack([signal, path.iterates[-1]])
    factor = jnp.linalg.cholesky(
        2 * (pair if covariance is None else pair @ covariance) @ pair.T / n
    )
    rows, new = model.sample(third, factor[0], 30_000)
    truth = jax.vmap(descent.loss)(rows @ factor[1], new).mean()
    naive = jnp.abs(found.estimate - truth) < 1.96 * path.risk_stderr[-1]
    return jnp.array([(found.lower < truth) & (truth < found.upper), naive, found.valid])


def cell(
    name: str, l1: float, m: int, n: int, covariance: Any = None, replications: int = REPLICATIONS
) -> str:
    loss, model, flatness = CASES[name]
    largest = (1 + (m / n) ** 0.5) ** 2 * (1 if covariance is None else 3)
    descent = gi.Descent(loss, steps=STEPS, step_size=1.3 * flatness / largest, prox=gi.prox.l1(l1))
    keys = jax.random.split(jax.random.key(0), replications)
    found = np.array(
        [jax.device_get(replication(descent, model, key, m, n, covariance)) for key in keys]
    )
    ours, naive, _ = found[found[:, 2]].mean(0)
    return f"{ours:.3f} ({naive:.2f})"


def rows() -> Iterator[list[str]]:
    for name in CASES:
        for l1 in (0.0, 0.1):
            yield [name + " with ℓ1" * bool(l1), *(cell(name, l1, *size) for size in SIZES)]
    yield [
        "squared, AR(0.7) features",
        "",
        cell("squared", 0.0, 300, 250, autoregressive(250), 400),
        "",
    ]


def main() -> None:
    header = ["loss", *(f"{m} × {n}" for m, n in SIZES)]
    table(
        "Coverage of 95% intervals for the test error; in brackets, by `risk_stderr`",
        header,
        rows(),
    )
