"""ReLU networks with a trained head, far into overfitting, in float32: the risk, and tests."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gdinfer as gi
from benchmarks.common import table

STEPS = 500
EVERY = 50
TEST_ROWS = 5000
MODEL = gi.models.multi_index(
    lambda z: jax.nn.relu(z[0]) - 0.7 * jax.nn.relu(z[1]), gi.models.normal(0.5)
)
OPTIMIZER = optax.adam(0.01)
# The units, the samples, the features and the data sets.
SETTINGS = ((8, 400, 200, 20), (32, 400, 200, 12), (8, 1800, 600, 4), (32, 1800, 600, 4))


def loss(hidden: jax.Array, target: jax.Array, head: dict[str, jax.Array]) -> jax.Array:
    return (jax.nn.relu(hidden) @ head["weights"] + head["bias"] - target) ** 2 / 2


@jax.jit(static_argnums=(1, 2, 3, 4))
def replication(key: jax.Array, units: int, m: int, n: int, folds: int) -> dict[str, jax.Array]:
    """By kept step. The first half of the features has no effect."""
    signal = 2 * np.random.default_rng(0).normal(size=(n, 2)) * (np.arange(n) >= n // 2)[:, None]
    data_key, init_key = jax.random.split(key)
    A, y = MODEL.sample(data_key, signal.astype(np.float32), m + TEST_ROWS)
    head = {"weights": (-1.0) ** np.arange(units) / units**0.5, "bias": 0.0}
    descent = gi.Descent(loss, steps=STEPS, optimizer=OPTIMIZER, outputs=units, head=head)
    init = 0.3 * jax.random.normal(init_key, (n, units))
    path = gi.infer(descent, A[:m], y[:m], init=init, folds=folds, record=EVERY)

    def test_error(iterate: jax.Array, head: dict[str, jax.Array]) -> jax.Array:
        return jax.vmap(loss, (0, 0, None))(A[m:] @ iterate, y[m:], head).mean()

    pvalues = path.feature_pvalues()[:, : n // 2]
    return {
        "risk": path.risk,
        "truth": jax.vmap(test_error)(path.iterates, path.heads),
        "train": path.train_loss,
        "valid": path.valid,
        "kept": jnp.where(jnp.isnan(pvalues), jnp.nan, pvalues > 0.05).mean(1),
    }


def row(units: int, m: int, n: int, replications: int, folds: int = 10) -> list[str]:
    keys = jax.random.split(jax.random.key(0), replications)
    runs = [jax.device_get(replication(key, units, m, n, folds)) for key in keys]
    found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    truth = found["truth"].mean(0)
    errors = found["risk"].mean(0) / truth - 1
    worst = np.abs(errors).argmax()
    stderr = (found["risk"] - found["truth"])[:, worst].std(ddof=1) / replications**0.5
    kept = found["kept"].mean(0)
    return [
        f"{units} units, {m} × {n}",
        f"{replications}",
        f"{found['valid'].mean():.0%}",
        f"{found['train'].mean(0)[-1]:.0e} / {truth[-1]:.2f}",
        f"{errors[worst]:+.1%} ± {stderr / truth[worst]:.1%}",
        "flagged"
        if np.isnan(kept).all()
        else f"{kept.mean():.3f} ({kept.min():.3f}–{kept.max():.3f})",
    ]


def rows() -> Iterator[list[str]]:
    for setting in SETTINGS:
        yield row(*setting)


def main() -> None:
    header = [
        "network",
        "data sets",
        "steps valid",
        "last training loss / test error",
        "largest risk error",
        "zero rows kept (range over steps)",
    ]
    table("ReLU networks under Adam, with 10 folds", header, rows())
