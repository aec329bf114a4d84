"""The risk and the intervals after a spectral start, and along a path of penalties."""

import jax
import jax.numpy as jnp
import numpy as np

import gdinfer as gi
from benchmarks.common import table
from gdinfer.experiments.reproduction import coverage_range, largest_error
from tests.support import covered, linear_replications, squared_error

REPLICATIONS = 300


def _row(name: str, path: gi.Path, truth: np.ndarray, coverage: np.ndarray) -> list[str]:
    error = largest_error(path.risk.mean(0).ravel(), truth.mean(0).ravel())
    flagged = f"{path.flags.reshape(REPLICATIONS, -1).any(1).sum()} of {REPLICATIONS}"
    return [name, coverage_range(coverage.mean(0)), error, flagged]


def spectral() -> list[str]:
    descent, signal = (
        gi.Descent(lambda p, y: (p**2 - y) ** 2 / 4, steps=10, step_size=0.01),
        np.resize([1, -1.0], 300),
    )

    def run(A: jax.Array, index: jax.Array, key: jax.Array) -> gi.Path:
        state = gi.spectral_start(A, index**2, lambda y: jnp.minimum(y, 4.0), key=key, memory=36)
        return gi.advance(descent, state, A, index**2)[1]

    path = linear_replications(run, 1800, signal, REPLICATIONS, noise=0)
    square, overlap = (path.iterates**2).mean(-1), (path.iterates * signal).mean(-1)
    truth, bias = (
        (3 * square**2 + 3 - 2 * square - 4 * overlap**2) / 4,
        (path.debiased * signal).mean(-1),
    )
    return _row(
        "phase retrieval after a spectral start, 1800 × 300",
        path,
        truth,
        covered(path, bias[..., None] * signal),
    )


def warm() -> list[str]:
    signal = np.where(np.arange(500) < 100, 2.0, 0)

    def lasso(strength: jax.Array | float) -> gi.Descent:
        return gi.Descent(gi.losses.squared(), steps=20, step_size=0.3, prox=gi.prox.l1(strength))

    def run(A: jax.Array, y: jax.Array, _: jax.Array) -> gi.Path:
        def stage(state: gi.State, strength: jax.Array) -> tuple[gi.State, gi.Path]:
            return gi.advance(lasso(strength), state, A, y)

        return jax.lax.scan(
            stage, gi.start(lasso(1.0), A, y, memory=30), jnp.array([1.0, 0.3, 0.05])
        )[1]

    path = linear_replications(run, 600, signal, REPLICATIONS)
    return _row(
        "three ℓ1 strengths in turn, 600 × 500",
        path,
        squared_error(path.iterates, signal),
        covered(path, signal),
    )


def main() -> None:
    header = ["start", "coverage, range over steps", "largest risk error", "flagged"]
    table("Spectral and warm starts", header, (case() for case in (spectral, warm)))
