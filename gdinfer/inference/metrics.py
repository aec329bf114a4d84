"""A metric's mean over the rows at every step, and summaries by step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import cast_floats, traced
from gdinfer._functions import Function, over_rows, require_length, scalar_value
from gdinfer.descent.head import HeadLayout
from gdinfer.diagnostics.flags import SPOILS_ALL, describe


def row_values(
    metric: Function, predictions: Array, y: Any, steps: Any, heads: Any = None, layout: HeadLayout | None = None
) -> Array:
    """(T, m) values of `metric`, for predictions and heads stacked by step. `layout` restores a head's constants."""
    require_length(metric, predictions.shape[1], "row")
    metric = cast_floats(metric, predictions.dtype)

    def one_step(row: Array, step: Array, head: Any) -> Array:
        head = layout.filled(jax.tree.leaves(head)) if layout else head
        return over_rows(lambda f, p, target: scalar_value(f, p, target, step, head), metric, row, y)

    return jax.vmap(one_step)(predictions, steps, heads)


@jax.jit(static_argnums=5)
def mean_and_stderr(
    metric: Function, predictions: Array, y: Any, steps: Array, heads: Any, layout: HeadLayout | None
) -> tuple[Array, Array]:
    """The mean of a metric over the rows at each step, and its standard error. `steps` shows any batch axes."""
    if steps.ndim > 1:
        return jax.vmap(lambda *batched: mean_and_stderr(metric, *batched, layout))(predictions, y, steps, heads)
    with jax.default_matmul_precision("highest"):
        values = row_values(metric, predictions, y, steps, heads, layout)
    return values.mean(1), values.std(1) / max(values.shape[1] - 1, 1) ** 0.5


def step_numbers(result: Any) -> Any:
    """A result's `steps`; one that was built without them has every step."""
    steps = getattr(result, "steps", None)
    shape = result.flags.shape
    return np.broadcast_to(np.arange(1, shape[-1] + 1, dtype=np.int32), shape) if steps is None else steps


def least_step(values: Any, valid: Any, steps: Any, causes: str) -> Any:
    """The step number of the least valid value; an int where it can be one."""
    module = jnp if traced(values, valid, steps) else np
    usable = module.asarray(valid) & module.isfinite(values)
    row = module.where(usable, values, np.inf).argmin(-1, keepdims=True)
    numbers = module.arange(1, usable.shape[-1] + 1) if steps is None else module.asarray(steps)
    least = module.take_along_axis(module.broadcast_to(numbers, usable.shape), row, -1)[..., 0]
    step = module.where(usable.any(-1), least, 0)
    if module is jnp or step.ndim:
        return step
    if step == 0:
        raise ValueError(f"No step is valid, so there is no best one. {causes}")
    return int(step)


def row_of(step: Any, steps: Any) -> Any:
    """The row that holds a step."""
    if traced(step, steps):
        return jnp.argmax(steps == step)
    steps = np.asarray(steps)
    if step not in steps:
        kept = np.array2string(steps, threshold=6, separator=", ")
        raise ValueError(
            f"step counts from 1 and must be at most {steps[-1]}, and among the kept {kept}, but is {step}."
        )
    return int(np.argmax(steps == step))


def step_table(title: str, columns: dict[str, Any], flags: Any, steps: Any) -> str:
    """A summary with a few rows of per-step `columns`, one of which is the risk."""
    valid = np.asarray(flags) & SPOILS_ALL == 0
    best = least_step(columns["risk"], valid, None, "") - 1 if valid.any() else 0
    lines = [title, "  step" + "".join(f"{name:>12}" for name in columns)]
    for row in sorted({0, (len(valid) - 1) // 2, best, len(valid) - 1}):
        note = "  not valid" if not valid[row] else "  least risk" * (row == best)
        lines.append(f"{steps[row]:6}" + "".join(f"{float(c[row]):12.4g}" for c in columns.values()) + note)
    return "\n".join(lines + describe(flags, steps))
