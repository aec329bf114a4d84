"""K-fold and exact leave-one-out validation along the whole path.

These are the fits of `infer(folds=...)`, without the run on all rows and without intervals. So the
folds need not advance together, and many of them are taken in chunks.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gdinfer._caching import jit
from gdinfer._devices import require_bytes
from gdinfer._flags import SPOILS_ALL
from gdinfer._functions import Function, as_function, static
from gdinfer._reporting import report
from gdinfer._steps import least_step, step_numbers
from gdinfer._types import PyTree
from gdinfer.descent.description import Clock, Descent, tabulated
from gdinfer.descent.dropout import warn_of_fixed_masks
from gdinfer.descent.head import HeadLayout
from gdinfer.descent.inputs import Data, prepare
from gdinfer.descent.metrics import mean_and_stderr
from gdinfer.descent.partition import Partition
from gdinfer.descent.rows import HeadLeaves, row_losses, step_weights
from gdinfer.descent.step import Position, initial_position
from gdinfer.diagnostics.advice import step_size_advice
from gdinfer.diagnostics.folds import validation_flags
from gdinfer.diagnostics.stability import Motion, loss_ceiling
from gdinfer.folds.engine import chunk_sizes, descend_together, own_predictions, repeated
from gdinfer.folds.labels import Folds, partition_rows
from gdinfer.inference.compiling import compiled
from gdinfer.inference.path import Metric


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of `cross_validate`; entry i belongs to step i + 1.

    Attributes:
        predictions: (T, m) or (T, m, k), each row's prediction by the fit that left its fold out.
        risk: (T,), their mean loss.
        risk_stderr: (T,), its standard error as a mean over rows.
        flags: (T,), what is wrong with each step, as bits of `Flag`.
        targets: y.
        heads: With a head, that of each step and fold: its leaves begin with the axes (T, folds).
        fold: With a head, (m,), the fold of each row.
        head_layout: What restores those leaves of a head that are not numbers.
        largest_fold: With a head, the most rows in a fold; None if the folds are of even size.
    """

    predictions: Array
    risk: Array
    risk_stderr: Array
    flags: Array
    targets: PyTree
    heads: PyTree = None
    fold: Array | None = None
    head_layout: HeadLayout | None = static(None)
    largest_fold: int | None = static(None)

    @property
    def valid(self) -> Array:
        """(T,), False from where descent diverged."""
        return self.flags & SPOILS_ALL == 0

    def risk_of(self, metric: Metric) -> Array:
        """The validated error at every step under a scalar `metric(prediction, target)`."""
        return _risks(as_function(metric, "metric"), self)[0]

    def best_step(self) -> int | Array:
        """The valid step, counted from 1, of least risk."""
        return least_step(self.risk, self.valid, None, "Lower the step size.")


@jit
def _risks(metric: Function, result: CrossValidation) -> tuple[Array, Array]:
    if result.flags.ndim > 1:
        return jax.vmap(_risks, (None, 0))(metric, result)
    partition = None
    if result.fold is not None:
        folds = jax.tree.leaves(result.heads)[0].shape[1]
        largest = result.largest_fold or -(-len(result.fold) // folds)
        partition = Partition.of(result.fold, folds, largest)
    steps = jnp.asarray(step_numbers(result))
    return mean_and_stderr(
        metric,
        result.predictions,
        result.targets,
        steps,
        result.heads,
        result.head_layout,
        partition,
    )


def cross_validate(
    descent: Descent,
    A: ArrayLike,
    y: PyTree,
    *,
    folds: Folds,
    init: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    key: Array | None = None,
) -> CrossValidation:
    """Validate every step of `descent`, with many folds in one matrix product.

    It assumes nothing of A, nor smoothness of the loss. A fold is left out by giving its rows
    weight 0, so step sizes and penalties stay as they are. For the fit on all rows and intervals
    too, use `infer(..., folds=...)`.

    Args:
        descent: The algorithm.
        A: The (m, n) design.
        y: The responses, as for `infer`.
        folds: From 2 to m, which is exact leave-one-out. Or (m,) labels, one fold for each.
        init: The starting coefficients, zeros by default.
        weights: Row weights, as for `infer`.
        key: Draws the same minibatches as `infer` does with it. It also shuffles the rows into a
            number of folds, though not as `infer` does; for the same folds, pass `path.fold`.
            Without one, row i is in fold i mod `folds`.
    """
    data = prepare(descent, A, y, init, weights, key)
    warn_of_fixed_masks(descent, data)
    partition = partition_rows(folds, descent, data, stream=descent.steps)
    descent = tabulated(descent)
    predictions = descent.steps * len(data.A) * (descent.outputs or 1) * data.A.dtype.itemsize
    require_bytes(
        data.A.nbytes + 4 * predictions,
        f"Validating {descent.steps:,} steps",
        "Take fewer steps.",
        placed_like=data.A,
    )
    result = _validate(descent, data, partition)

    def flags_of(slower: Descent) -> Array:
        return _validate(slower, data, partition).flags

    def advise() -> str:
        data.require_finite()
        return step_size_advice(descent, data.A, data.y, data.init, data.weights_at(0), flags_of)

    report(result.flags, advise)
    return result


def _fold_step(
    descent: Descent, data: Data, masks: Array, positions: Position, t: Array
) -> Position:
    """One step of several descents at once, each on the rows that its row of `masks` keeps."""
    tick = descent.tick(Clock(step=t, age=t, entry=t), data.A.dtype)
    weights = step_weights(descent, data.weights_at(t), data.key, t, data.A)
    return descend_together(descent, data, weights, masks, positions, tick).after


class _Chunk(NamedTuple):
    """For every step: the rows' predictions, whether descent has diverged, and the folds' heads."""

    predictions: Array
    diverged: Array
    heads: HeadLeaves


def _run_chunk(descent: Descent, data: Data, fold: Array, size: int) -> _Chunk:
    """Train without each of the folds 0 to `size` − 1. Other rows' predictions mean nothing."""
    trained_on = fold[None] != jnp.arange(size)[:, None]
    own_fit = jnp.clip(fold, 0, size - 1)
    start = initial_position(descent, data.A, data.init)
    ceiling = loss_ceiling(row_losses(descent, start.fitted, data.y, descent.head_values, 0))

    def step(carry: tuple[Position, Motion], t: Array) -> tuple[tuple[Position, Motion], _Chunk]:
        before, motion = carry
        after = _fold_step(descent, data, trained_on, before, t)
        # The first fold stands for all in judging stability.
        iterate = jax.tree.map(lambda leaf: leaf[0], after.learner.iterate)
        change = iterate.coefficients - before.learner.iterate.coefficients[0]
        losses = row_losses(descent, after.fitted[0], data.y, iterate.head, t)
        motion = motion.observe(change, jnp.where(trained_on[0], losses, 0).mean(), ceiling)
        found = _Chunk(
            predictions=own_predictions(after, own_fit),
            diverged=motion.diverged,
            heads=after.learner.iterate.head,
        )
        return (after, motion), found

    first = (repeated(start, size), Motion.start(start.learner.iterate.coefficients))
    return jax.lax.scan(step, first, jnp.arange(descent.steps))[1]


@compiled()
def _validate(descent: Descent, data: Data, partition: Partition) -> CrossValidation:
    steps = descent.steps
    shape = (steps, len(data.A), *descent.prediction_shape)
    chunks, size = chunk_sizes(descent, data.A, partition.count)

    def one_chunk(so_far: tuple[Array, Array], first: Array) -> tuple[tuple, HeadLeaves]:
        predictions, diverged = so_far
        fold = partition.fold - first
        found = _run_chunk(descent, data, fold, size)
        here = jnp.expand_dims((fold >= 0) & (fold < size), (0, *range(2, len(shape))))
        predictions = jnp.where(here, found.predictions, predictions)
        return (predictions, diverged | found.diverged), found.heads

    empty = (jnp.zeros(shape, data.A.dtype), jnp.zeros(steps, bool))
    (predictions, diverged), heads = jax.lax.scan(one_chunk, empty, jnp.arange(chunks) * size)
    pending = jnp.zeros(steps, data.A.dtype)
    result = CrossValidation(
        predictions=predictions, risk=pending, risk_stderr=pending, flags=pending, targets=data.y
    )
    layout = descent.head_layout
    if layout is not None:
        by_fold = [leaf.swapaxes(0, 1).reshape(steps, -1, *leaf.shape[3:]) for leaf in heads]
        result = dataclasses.replace(
            result,
            heads=layout.filled([leaf[:, : partition.count] for leaf in by_fold], constants=False),
            fold=partition.fold.astype(int),
            head_layout=layout if layout.has_constants else None,
            largest_fold=partition.members.shape[1] if partition.grouped else None,
        )
    risk, stderr = _risks(descent.loss, result)
    flags = validation_flags(descent, data.y, diverged, risk)
    return dataclasses.replace(result, risk=risk, risk_stderr=stderr, flags=flags)
