"""A metric's values on the rows, and their mean, at every step."""

import functools

import jax
from jax import Array

from gdinfer._arguments import cast_floats
from gdinfer._caching import jit
from gdinfer._functions import Function, require_length, scalar_value, takes
from gdinfer._types import PyTree
from gdinfer.descent.head import HeadLayout
from gdinfer.descent.partition import Partition, over_held_out_rows


def step_values(
    metric: Function,
    predictions: Array,
    y: PyTree,
    step: Array,
    heads: PyTree = None,
    layout: HeadLayout | None = None,
    partition: Partition | None = None,
) -> Array:
    """(m,) values of `metric` at one step.

    Args:
        metric: A function `(prediction, target)`, which may take `step` and `head`.
        predictions: (m,) or (m, k).
        y: The responses.
        step: The step's number, counted from 1.
        heads: The head's trained leaves; with a partition, stacked by fold.
        layout: What restores the other leaves of the head.
        partition: The folds, if each row has the head of its own fold.
    """

    def one_row(function: Function, prediction: Array, target: PyTree, head: PyTree) -> Array:
        if layout is not None and head is not None:
            head = layout.filled(jax.tree.leaves(head))
        return scalar_value(function, prediction, target, step, head)

    heads = heads if takes(metric, "head") else None
    return over_held_out_rows(one_row, metric, predictions, y, heads, partition)


def row_values(
    metric: Function,
    predictions: Array,
    y: PyTree,
    steps: Array,
    heads: PyTree = None,
    layout: HeadLayout | None = None,
    partition: Partition | None = None,
) -> Array:
    """(T, m) `step_values`, for predictions, steps and heads that are stacked by step."""
    require_length(metric, predictions.shape[1], "row")
    metric = cast_floats(metric, predictions.dtype)

    def one_step(found: tuple[Array, Array, PyTree]) -> Array:
        predictions, step, heads = found
        return step_values(metric, predictions, y, step, heads, layout, partition)

    if heads is None:
        return jax.vmap(one_step)((predictions, steps, heads))
    # A head's activations for all steps at once might not fit.
    return jax.lax.map(one_step, (predictions, steps, heads))


@functools.partial(jit, static_argnums=(5,))
def mean_and_stderr(
    metric: Function,
    predictions: Array,
    y: PyTree,
    steps: Array,
    heads: PyTree,
    layout: HeadLayout | None,
    partition: Partition | None = None,
) -> tuple[Array, Array]:
    """The (T,) means of `row_values`, and their standard errors. `steps` shows any batch axes."""
    if steps.ndim > 1:
        batched = jax.vmap(mean_and_stderr, (None, 0, 0, 0, 0, None, 0))
        return batched(metric, predictions, y, steps, heads, layout, partition)
    with jax.default_matmul_precision("highest"):
        values = row_values(metric, predictions, y, steps, heads, layout, partition)
    return values.mean(1), values.std(1) / max(values.shape[1] - 1, 1) ** 0.5
