"""K-fold and exact leave-one-out validation along the whole path."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._arguments import count
from gdinfer._devices import require_bytes
from gdinfer._flags import SPOILS_ALL, Flag
from gdinfer._functions import Function, as_function, over_rows, scalar_value, static, takes
from gdinfer._keys import derived_key
from gdinfer._reporting import report
from gdinfer._steps import least_step, step_numbers
from gdinfer.descent.description import Clock, Descent, tabulated
from gdinfer.descent.head import HeadLayout
from gdinfer.descent.inputs import Data, prepare
from gdinfer.descent.metrics import mean_and_stderr
from gdinfer.descent.rows import row_losses, step_weights
from gdinfer.descent.step import Position, descend, initial_position
from gdinfer.diagnostics.advice import step_size_advice
from gdinfer.diagnostics.flags import raised
from gdinfer.diagnostics.smoothness import target_flags
from gdinfer.diagnostics.stability import Motion, loss_ceiling
from gdinfer.inference.driver import compiled

_CHUNK_ENTRIES = 2**20  # folds × (m + n) in one product


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of `cross_validate`; row i belongs to step i + 1.

    Attributes:
        predictions: (T, m) or (T, m, k), each row's prediction from the descent that left its fold out.
        risk: (T,), their mean loss.
        risk_stderr: (T,), its standard error as a mean over rows.
        flags: (T,), what is wrong with each step, as bits of `Flag`.
        targets: y.
        heads: With a head, that of each step and fold: its leaves begin with the axes (T, folds).
        fold: With a head, (m,), the fold of each row.
        head_layout: What restores those leaves of a head that are not numbers.
    """

    predictions: Array
    risk: Array
    risk_stderr: Array
    flags: Array
    targets: Any
    heads: Any = None
    fold: Array | None = None
    head_layout: HeadLayout | None = static(None)

    @property
    def valid(self) -> Array:
        """(T,), False from where descent diverged."""
        return self.flags & SPOILS_ALL == 0

    def risk_of(self, metric: Callable[..., Any]) -> Array:
        """The validated error at every step under a scalar `metric(prediction, target)`."""
        return _risks(as_function(metric, "metric"), self)[0]

    def best_step(self) -> Any:
        """The valid step, counted from 1, of least risk."""
        return least_step(self.risk, self.valid, None, "Lower the step size.")


@jax.jit
@jax.default_matmul_precision("highest")
def _risks(metric: Function, result: CrossValidation) -> tuple[Array, Array]:
    steps, layout = jnp.asarray(step_numbers(result)), result.head_layout
    if result.heads is None or not takes(metric, "head"):
        return mean_and_stderr(metric, result.predictions, result.targets, steps, None, None)
    if steps.ndim > 1:
        return jax.vmap(_risks, (None, 0))(metric, result)

    def one_step(found: tuple[Array, Array, Any]) -> Array:
        predictions, step, heads = found

        def one_row(function: Function, prediction: Array, row: Any) -> Array:
            head = jax.tree.map(lambda leaf: leaf[row[1].astype(int)], heads)
            return scalar_value(
                function,
                prediction,
                row[0],
                step,
                layout.filled(jax.tree.leaves(head)) if layout else head,
            )

        return over_rows(one_row, metric, predictions, (result.targets, result.fold))

    values = jax.lax.map(one_step, (result.predictions, steps, result.heads))
    return values.mean(1), values.std(1, ddof=1) / values.shape[1] ** 0.5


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
        raise ValueError(
            f"folds is {folds}, but there are {len(data.A)} rows. That many folds is leave-one-out."
        )
    descent = tabulated(descent)
    result = _validate(descent, data, folds)

    def advise() -> str:
        data.require_finite()
        return step_size_advice(
            descent,
            data.A,
            data.y,
            data.init,
            data.weights_at(0),
            lambda slower: _validate(slower, data, folds).flags,
        )

    report(result.flags, advise)
    return result


def fold_step(
    descent: Descent, data: Data, masks: Array, positions: Position, t: Array
) -> Position:
    """One step of several descents at once, each on the rows that its row of `masks` keeps."""
    shared, tick = (
        step_weights(descent, data.weights_at(t), data.key, t, masks[0]),
        descent.tick(Clock(t, t, t), data.A.dtype),
    )
    weights = masks if shared is None else masks * shared
    return jax.vmap(lambda w, position: descend(descent, data.A, data.y, w, position, tick)[0])(
        weights, positions
    )


def fold_starts(descent: Descent, data: Data, number: int) -> Position:
    start = initial_position(descent, data.A, data.init)
    return jax.tree.map(lambda leaf: jnp.repeat(leaf[None], number, axis=0), start)


@compiled(2)
def _validate(descent: Descent, data: Data, folds: int) -> CrossValidation:
    (m, n), dtype, T, k = data.A.shape, data.A.dtype, descent.steps, descent.outputs or 1
    require_bytes(
        data.A.nbytes + 4 * T * m * k * dtype.itemsize,
        f"Validating {T:,} steps",
        "Take fewer steps.",
    )
    rank = (
        jnp.arange(m) if data.key is None else jax.random.permutation(derived_key(data.key, T), m)
    )
    fold = rank % folds
    chunks = -(-folds // max(16, _CHUNK_ENTRIES // (k * (m + n))))
    size = -(-folds // chunks)

    def one_chunk(results: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], Any]:
        masks = (fold != first + jnp.arange(size)[:, None]).astype(dtype)
        own = jnp.clip(fold - first, 0, size - 1)
        start = fold_starts(descent, data, size)
        ceiling = loss_ceiling(row_losses(descent, start.fitted[0], data.y, descent.head_values, 0))

        def step(
            carry: tuple[Position, Motion], t: Array
        ) -> tuple[tuple[Position, Motion], tuple[Any, ...]]:
            before, motion = carry
            after = fold_step(descent, data, masks, before, t)
            # The chunk's first fold stands for all in judging stability.
            old, new = jax.tree.map(
                lambda leaf: leaf[0], (before.learner.iterate, after.learner.iterate)
            )
            loss = jnp.where(
                masks[0] > 0, row_losses(descent, after.fitted[0], data.y, new.head, t), 0
            ).mean()
            motion = motion.observe(new.coefficients - old.coefficients, loss, ceiling)
            return (after, motion), (
                after.fitted[own, jnp.arange(m)],
                motion.diverged,
                after.learner.iterate.head,
            )

        motion = Motion.start(start.learner.iterate.coefficients[0])
        predictions, diverged, heads = jax.lax.scan(step, (start, motion), jnp.arange(T))[1]
        here = (fold - first == own).reshape(m, *(1,) * len(descent.prediction_shape))
        return (jnp.where(here, predictions, results[0]), diverged | results[1]), heads

    empty = (jnp.zeros((T, m, *descent.prediction_shape), dtype), jnp.zeros(T, bool))
    (predictions, diverged), heads = jax.lax.scan(one_chunk, empty, jnp.arange(chunks) * size)
    result = CrossValidation(predictions, diverged, diverged, diverged, data.y)
    if layout := descent.head_layout:
        by_fold = [leaf.swapaxes(0, 1).reshape(T, -1, *leaf.shape[3:])[:, :folds] for leaf in heads]
        kept = layout if layout.has_constants else None
        result = dataclasses.replace(
            result, heads=layout.filled(by_fold, constants=False), fold=fold, head_layout=kept
        )
    risk, stderr = _risks(descent.loss, result)
    flags = raised(diverged | ~jnp.isfinite(risk), Flag.DIVERGED) | target_flags(descent, data.y)
    return dataclasses.replace(result, risk=risk, risk_stderr=stderr, flags=flags)
