"""Folds and random effects on real features, which are not distributed with gdinfer.

`real_tables` says where the tables come from. Each set of `EMBEDDINGS` is a file NAME.npz with the
labels `y`, and with `X`, the sentences' embeddings by the model all-MiniLM-L6-v2, in random order.
Those that are absent are passed over.
"""

import pathlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import gdinfer as gi
from benchmarks.common import table

# The number of classes, or None for a number; and who collected and labelled the sentences.
EMBEDDINGS = {
    "sentiment": (2, "Kotzias et al. (2015)"),
    "emobank": (None, "Buechel and Hahn (2017)"),
    "banking77": (77, "Casanueva et al. (2020)"),
}
TRAINING_ROWS = 600
TEST_ROWS = 2300
UNITS = 16
STEPS = 150
SPLITS = 5
PLANTED_ROWS = 300
PLANTINGS = 100
OPTIMIZERS = {"linear probe": optax.adam(0.05), "ReLU network": optax.adam(0.03)}


def _error(outputs: jax.Array, target: jax.Array) -> jax.Array:
    """The squared error of a real response, and otherwise the cross-entropy."""
    if outputs.size == 1:
        return (outputs.sum() - target) ** 2 / 2
    return jax.nn.logsumexp(outputs) - outputs[target]


def _probe_loss(outputs: jax.Array, target: jax.Array, head: dict[str, jax.Array]) -> jax.Array:
    return _error(outputs + head["bias"], target)


def _network_loss(hidden: jax.Array, target: jax.Array, head: dict[str, jax.Array]) -> jax.Array:
    return _error(jax.nn.relu(hidden) @ head["weights"] + head["bias"], target)


def _descent(kind: str, width: int, rng: np.random.Generator) -> gi.Descent:
    options = {"steps": STEPS, "optimizer": OPTIMIZERS[kind]}
    head = {"bias": np.zeros(width)}
    if kind == "linear probe":
        return gi.Descent(_probe_loss, outputs=width, head=head, **options)
    head["weights"] = rng.normal(size=(UNITS, width)) / UNITS**0.5
    return gi.Descent(_network_loss, outputs=UNITS, head=head, **options)


@jax.jit
def _curves(descent: gi.Descent, A: jax.Array, y: jax.Array, init: jax.Array) -> jax.Array:
    """The estimated test error, and that on the rows that were not used."""
    m = TRAINING_ROWS
    path = gi.infer(descent, A[:m], y[:m], init=init, folds=10, record=2)

    def test_error(fit: tuple[jax.Array, dict[str, jax.Array]]) -> jax.Array:
        iterate, head = fit
        return jax.vmap(lambda row, y: descent.loss(row, y, head=head))(
            A[m:] @ iterate, y[m:]
        ).mean()

    return jnp.stack([path.risk, jax.lax.map(test_error, (path.iterates, path.heads))])


def embedding_rows(folder: pathlib.Path) -> Iterator[list[str]]:
    for name, (classes, _) in EMBEDDINGS.items():
        if not (folder / f"{name}.npz").exists():
            continue
        with np.load(folder / f"{name}.npz") as file:
            X = file["X"].astype(np.float32)
            y = (
                file["y"].astype(int)
                if classes
                else (file["y"] - file["y"].mean()) / file["y"].std()
            )
        for kind in OPTIMIZERS:
            rng = np.random.default_rng(0)
            found = []
            for _ in range(SPLITS):
                rows = rng.permutation(len(y))[: TRAINING_ROWS + TEST_ROWS]
                descent = _descent(kind, classes or 1, rng)
                init = 0.3 * rng.normal(size=(X.shape[1], descent.outputs))
                found.append(_curves(descent, X[rows], y[rows], init))
            risk, truth = np.swapaxes(found, 0, 1)
            errors = risk.mean(0) / truth.mean(0) - 1
            stopped = truth[np.arange(SPLITS), risk.argmin(1)]
            best = truth.mean(0).argmin()
            yield [
                f"{name}, {kind}",
                f"{2 * (best + 1)}",
                f"{errors[best]:+.1%}",
                f"{errors[np.abs(errors).argmax()]:+.1%}",
                f"{np.mean(stopped / truth.min(1) - 1):.1%}",
            ]


@jax.jit
def _covered(descent: gi.Descent, A: jax.Array, y: jax.Array, signal: jax.Array) -> jax.Array:
    path = gi.infer(descent, A, y, folds=10, design=gi.Correlated(), record=10)
    found = path.intervals(bias=1.0)
    covered = (found.lower[-1] < signal) & (signal < found.upper[-1])
    return jnp.where(found.valid[-1], covered, jnp.nan)


def _planted(descent: gi.Descent, A: np.ndarray, effects: int, rng: np.random.Generator) -> str:
    """The coverage of zeros and of non-zeros, where the effects explain half the variance."""
    m, n = A.shape
    signals = np.zeros((PLANTINGS, n))
    covered = np.zeros((PLANTINGS, n))
    for signal, result in zip(signals, covered, strict=True):
        signal[rng.choice(n, effects, replace=False)] = rng.normal(size=effects)
        signal /= np.std(A @ signal)
        result[:] = _covered(descent, A, A @ signal + rng.normal(size=m), signal)
    zeros = "–" if effects == n else f"{covered[signals == 0].mean():.3f}"
    return f"{zeros} / {covered[signals != 0].mean():.3f}"


def planted_rows(folder: pathlib.Path) -> Iterator[list[str]]:
    for name in ("wheat", "prostate", "mice_albino"):
        if not (folder / f"{name}.csv.gz").exists():
            continue
        X = pd.read_csv(folder / f"{name}.csv.gz", nrows=PLANTED_ROWS).drop(columns="y").to_numpy()
        X = X[:, X.std(0) > 0]
        m, n = X.shape
        A = (X - X.mean(0)) / (X.std(0) * n**0.5)
        for loss in (gi.losses.squared(), gi.losses.pseudo_huber()):
            descent = gi.Descent(loss, steps=10, step_size=0.01, intercept=True)
            rng = np.random.default_rng(0)
            cells = [_planted(descent, A, effects, rng) for effects in (5, n // 10, n)]
            yield [f"{name}, {m} × {n}", loss.name, *cells]


def main(data: pathlib.Path) -> None:
    header = ["", "best step", "risk error there", "largest", "stopping costs"]
    table("Sentence embeddings, with 10 folds", header, embedding_rows(data))
    header = ["features", "loss", "5 effects", "a tenth", "all"]
    table("Random effects: coverage of zeros / of non-zeros", header, planted_rows(data))
