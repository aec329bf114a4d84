"""State evolution with the covariance of real features, against descent on the real rows.

The features are sentence embeddings, which are not distributed with gdinfer. For any of `SOURCES`,
embed the texts with all-MiniLM-L6-v2 and save the rows as the array `X` of NAME.npz, in one folder.
The labels are drawn from a planted signal, so that the features alone depart from the theory.
"""

import functools
import pathlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gdinfer as gi
from benchmarks.common import table
from gdinfer.descent.description import Clock
from gdinfer.descent.rows import row_losses
from gdinfer.descent.step import Position, descend, initial_position

SOURCES = {
    "banking77": "Casanueva, Temčinas, Gerz, Henderson and Vulić (2020)",
    "emobank": "Buechel and Hahn (2017)",
    "sentiment": "Kotzias et al. (2015), UCI data set 331",
}
KEY = jax.random.key(0)
MODEL = gi.models.logistic()
TRAINING_ROWS = 768
TEST_ROWS = 2000
STEPS = 50
STRENGTH = 2.0  # the standard deviation of a row's log-odds


@jax.jit
def _losses(descent: gi.Descent, A: jax.Array, signal: jax.Array, key: jax.Array) -> jax.Array:
    """(2, T), the test and training losses of descent on the first rows of A."""
    y = MODEL.respond(A @ signal, MODEL.draw_noise(key, len(A), A.dtype))
    train, test = jnp.split(A, [TRAINING_ROWS])
    train_y, test_y = jnp.split(y, [TRAINING_ROWS])

    def step(position: Position, t: jax.Array) -> tuple[Position, jax.Array]:
        tick = descent.tick(Clock(step=t, age=t, entry=t), A.dtype)
        after = descend(descent, train, train_y, None, position, tick, second_order=False).after
        risk = row_losses(descent, test @ after.learner.iterate.coefficients, test_y, (), t)
        train_loss = row_losses(descent, after.fitted, train_y, (), t)
        return after, jnp.stack([risk.mean(), train_loss.mean()])

    return jax.lax.scan(step, initial_position(descent, train, None), jnp.arange(STEPS))[1].T


def gaps(data: pathlib.Path, splits: int = 40) -> Iterator[list[str]]:
    descents = {
        "logistic, Adam": gi.Descent(gi.losses.logistic(), steps=STEPS, optimizer=optax.adam(0.05)),
        "hinge": gi.Descent(gi.losses.hinge(), steps=STEPS, step_size=0.05),
    }
    for name in SOURCES:
        file = data / f"{name}.npz"
        if not file.exists():
            yield [f"{name}: no such file", "", "", "", ""]
            continue
        A = np.load(file)["X"].astype(float)
        A -= A.mean(0)
        A /= np.sqrt((A**2).sum(1).mean())
        m, n = A.shape
        rng = np.random.default_rng(0)
        signal = rng.normal(size=n)
        signal *= STRENGTH / (A @ signal).std()
        solve = functools.partial(
            gi.state_evolution.solve,
            signal=signal,
            ratio=TRAINING_ROWS / n,
            key=KEY,
            design=gi.Correlated(n * A.T @ A / m),
        )
        for method, descent in descents.items():
            theory = solve(descent, MODEL)
            found = [
                _losses(descent, A[rng.permutation(m)[: TRAINING_ROWS + TEST_ROWS]], signal, key)
                for key in jax.random.split(KEY, splits)
            ]
            mean = np.mean(found, 0)
            predicted = np.stack([theory.risk, theory.train_loss])
            errors = np.stack([theory.stderr.risk, theory.stderr.train_loss])
            errors = np.hypot(errors, np.std(found, 0, ddof=1) / splits**0.5) / mean
            relative = predicted / mean - 1
            worst = np.abs(relative).argmax(1)
            cells = [f"{relative[i, t]:+.1%} ± {errors[i, t]:.1%}" for i, t in enumerate(worst)]
            yield [f"{name}, {method}", f"{predicted[0, -1]:.3f}", f"{mean[0, -1]:.3f}", *cells]


def main(data: pathlib.Path) -> None:
    table(
        "Theory with an embedding's covariance, against descent on 768 of its rows",
        ["case", "test error: theory", "descent", "largest gap", "largest in training error"],
        gaps(data),
    )
