"""The error of the folds' risk, from fits that leave out two folds at a time.

The rows' held-out losses H are dependent, since each fold trains on the others. Let D[f, g] be the
sum, over the rows of fold f, of what their loss gains when fold g is left out too. Then

    Var(estimate − truth) = Var(H)/m + max(0, Σ D[f, g] D[g, f])/m² · (F − 1)/(F − 2) + gain²

with each column of D centred. The last term stands for the bias of training on fewer rows:
gain = Σ D / (m (F − 1)) is what the loss of one more fold costs.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._functions import Function
from gdinfer.descent.description import Clock, Descent
from gdinfer.descent.inputs import Data
from gdinfer.descent.metrics import step_values
from gdinfer.descent.partition import Partition
from gdinfer.descent.rows import HeadLeaves, step_weights
from gdinfer.descent.step import Position, initial_position
from gdinfer.folds.engine import chunk_sizes, descend_together, repeated


def _losses_without(
    descent: Descent, data: Data, metric: Function, trained_on: Array, steps: Array
) -> Array:
    """(fits, m), the metric on all rows after so many steps on each row of `trained_on`."""

    def one_step(t: Array, positions: Position) -> Position:
        tick = descent.tick(Clock(step=t, age=t, entry=t), data.A.dtype)
        weights = step_weights(descent, data.weights_at(t), data.key, t, data.A)
        return descend_together(descent, data, weights, trained_on, positions, tick).after

    def one_fit(predictions: Array, head: HeadLeaves) -> Array:
        return step_values(metric, predictions, data.y, steps, head or None, descent.head_layout)

    start = repeated(initial_position(descent, data.A, data.init), len(trained_on))
    last = jax.lax.fori_loop(jnp.int32(0), steps, one_step, start)
    return jax.vmap(one_fit)(last.fitted, last.learner.iterate.head)


def shared_variance(
    descent: Descent,
    data: Data,
    metric: Function,
    partition: Partition,
    losses: Array,
    steps: Array,
) -> Array:
    """The terms beyond Var(H)/m, given the (m,) held-out `losses` H after so many steps."""
    fold = partition.fold
    count = partition.count
    pairs = np.column_stack(np.triu_indices(count, 1))
    chunks, size = chunk_sizes(descent, data.A, len(pairs))

    def one_chunk(chunk: Array) -> Array:
        in_fold = fold[None, None] == chunk[:, :, None]
        without_both = _losses_without(descent, data, metric, ~in_fold.any(1), steps)
        return jnp.where(in_fold, (without_both - losses[None])[:, None], 0).sum(2)

    # The last chunk is filled up with pairs that are then dropped.
    sums = jax.lax.map(one_chunk, jnp.asarray(np.resize(pairs, (chunks, size, 2))))
    sums = sums.reshape(-1, 2)[: len(pairs)]
    first, second = pairs.T
    gains = jnp.zeros((count, count), losses.dtype)
    gains = gains.at[first, second].set(sums[:, 0]).at[second, first].set(sums[:, 1])

    rows = len(fold)
    bias = gains.sum() / (rows * (count - 1))
    column_means = gains.sum(0, keepdims=True) / (count - 1)
    centred = jnp.where(np.eye(count, dtype=bool), 0, gains - column_means)
    covariance = jnp.maximum((centred * centred.T).sum(), 0) / float(rows) ** 2
    return covariance * (count - 1) / (count - 2) + bias**2
