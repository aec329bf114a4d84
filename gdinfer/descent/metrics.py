"""A metric's mean over the rows at every step, and summaries by step."""

from typing import Any

import jax
from jax import Array

from gdinfer._arguments import cast_floats
from gdinfer._functions import Function, over_rows, require_length, scalar_value
from gdinfer.descent.head import HeadLayout


def row_values(
    metric: Function,
    predictions: Array,
    y: Any,
    steps: Any,
    heads: Any = None,
    layout: HeadLayout | None = None,
) -> Array:
    """(T, m) values of `metric`, for predictions and heads stacked by step. `layout` restores a head's constants."""
    require_length(metric, predictions.shape[1], "row")
    metric = cast_floats(metric, predictions.dtype)

    def one_step(row: Array, step: Array, head: Any) -> Array:
        head = layout.filled(jax.tree.leaves(head)) if layout else head
        return over_rows(
            lambda f, p, target: scalar_value(f, p, target, step, head), metric, row, y
        )

    return jax.vmap(one_step)(predictions, steps, heads)


@jax.jit(static_argnums=5)
def mean_and_stderr(
    metric: Function,
    predictions: Array,
    y: Any,
    steps: Array,
    heads: Any,
    layout: HeadLayout | None,
) -> tuple[Array, Array]:
    """The mean of a metric over the rows at each step, and its standard error. `steps` shows any batch axes."""
    if steps.ndim > 1:
        return jax.vmap(lambda *batched: mean_and_stderr(metric, *batched, layout))(
            predictions, y, steps, heads
        )
    with jax.default_matmul_precision("highest"):
        values = row_values(metric, predictions, y, steps, heads, layout)
    return values.mean(1), values.std(1) / max(values.shape[1] - 1, 1) ** 0.5
