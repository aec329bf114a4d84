"""K-fold and exact leave-one-out validation along the whole path."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._arrays import cast_floats, count, derived_key, require_memory
from gdinfer._functions import as_function
from gdinfer._step import Position, data_step, initial_position, step_weights
from gdinfer.descent import Descent
from gdinfer.diagnostics.flags import SPOILS_ALL, Flag, raised, report
from gdinfer.diagnostics.smoothness import target_flags
from gdinfer.diagnostics.stability import Monitor, row_losses
from gdinfer.inference.advice import step_size_advice
from gdinfer.inference.inputs import Data, prepare
from gdinfer.inference.intervals import least_step
from gdinfer.inference.path import mean_and_stderr

_CHUNK_ENTRIES = 2**20  # folds × (m + n) in one product


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of `cross_validate`; row i belongs to step i + 1.

    Attributes:
        predictions: (T, m), each row's prediction from the descent that left its fold out.
        risk: (T,), their mean loss.
        risk_stderr: (T,), its standard error as a mean over rows.
        flags: (T,), what is wrong with each step, as bits of `Flag`.
        targets: y.
    """

    predictions: Array
    risk: Array
    risk_stderr: Array
    flags: Array
    targets: Any

    @property
    def valid(self) -> Array:
        """(T,), False from where descent diverged."""
        return self.flags & SPOILS_ALL == 0

    def risk_of(self, metric: Callable[..., Any]) -> Array:
        """The validated error at every step under a scalar `metric(prediction, target)`."""
        return mean_and_stderr(as_function(metric, "metric"), self.predictions, self.targets)[0]

    def best_step(self) -> Any:
        """The valid step, counted from 1, of least risk."""
        return least_step(self.risk, self.valid, "Lower the step size.")


def cross_validate(
    descent: Descent,
    A: Any,
    y: Any,
    *,
    folds: int,
    init: Any = None,
    weights: Any = None,
    key: Array | None = None,
) -> CrossValidation:
    """Validate every step of `descent`, with many folds in one matrix product.

    It assumes nothing of A, nor smoothness of the loss. A fold is left out by giving its rows weight 0,
    so step sizes and penalties stay as they are.

    Args:
        descent: The algorithm.
        A: The (m, n) design.
        y: The responses, as for `infer`.
        folds: From 2 to m, which is exact leave-one-out.
        init: The starting coefficients, zeros by default.
        weights: Row weights, as for `infer`.
        key: Shuffles the rows into folds, and draws the same minibatches as `infer` does with it.
            Without one, row i is in fold i mod `folds`.
    """
    data = prepare(descent, A, y, init, weights, key)
    if count(folds, "folds", 2) > len(data.A):
        raise ValueError(f"folds is {folds}, but there are {len(data.A)} rows. That many folds is leave-one-out.")
    result = _validate(descent, data, folds)
    report(result.flags, lambda: step_size_advice(descent, data, lambda d: _validate(d, data, folds).flags))
    return result


def fold_step(descent: Descent, data: Data, masks: Array, positions: Position, t: Array) -> Position:
    """One step of several descents at once, each on the rows that its row of `masks` keeps."""
    shared = step_weights(descent, data.weights, data.key, t, masks[0])
    weights = masks if shared is None else masks * shared
    return jax.vmap(lambda w, position: data_step(descent, data.A, data.y, w, position, t)[0])(weights, positions)


def fold_starts(descent: Descent, data: Data, number: int) -> Position:
    start = initial_position(descent, data.A, data.init)
    return jax.tree.map(lambda leaf: jnp.repeat(leaf[None], number, axis=0), start)


@functools.partial(jax.jit, static_argnums=2)
@jax.default_matmul_precision("highest")
def _validate(descent: Descent, data: Data, folds: int) -> CrossValidation:
    (m, n), dtype, T = data.A.shape, data.A.dtype, descent.steps
    descent = cast_floats(descent, dtype)
    require_memory(data.A.nbytes + 4 * T * m * dtype.itemsize, f"Validating {T:,} steps", "Take fewer steps.")
    rank = jnp.arange(m) if data.key is None else jax.random.permutation(derived_key(data.key, T), m)
    fold = rank % folds
    chunks = -(-folds // max(16, _CHUNK_ENTRIES // (m + n)))
    size = -(-folds // chunks)

    def one_chunk(results: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], None]:
        masks = (fold != first + jnp.arange(size)[:, None]).astype(dtype)
        own = jnp.clip(fold - first, 0, size - 1)

        def step(carry: tuple[Position, Monitor], t: Array) -> tuple[tuple[Position, Monitor], tuple[Array, Array]]:
            before, monitor = carry
            after = fold_step(descent, data, masks, before, t)
            # The chunk's first fold stands for all in judging stability.
            loss = jnp.where(masks[0] > 0, row_losses(descent, after.fitted[0], data.y, t), 0).mean()
            monitor = monitor.observe(after.state.coefficients.iterate[0] - before.state.coefficients.iterate[0], loss)
            return (after, monitor), (after.fitted[own, jnp.arange(m)], monitor.flags)

        start = fold_starts(descent, data, size)
        monitor = Monitor.start(descent, start.state.coefficients.iterate[0], start.fitted[0], data.y)
        predictions, flags = jax.lax.scan(step, (start, monitor), jnp.arange(T))[1]
        return (jnp.where(fold - first == own, predictions, results[0]), flags | results[1]), None

    empty = (jnp.zeros((T, m), dtype), jnp.zeros(T, jnp.int32))
    (predictions, flags), _ = jax.lax.scan(one_chunk, empty, jnp.arange(chunks) * size)
    risk, stderr = mean_and_stderr(descent.loss, predictions, data.y)
    flags |= raised(~jnp.isfinite(risk), Flag.DIVERGED) | target_flags(descent, data.y)
    return CrossValidation(predictions, risk, stderr, flags, data.y)
