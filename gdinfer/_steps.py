"""Finding and summarising the steps of a result."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gdinfer._arguments import traced
from gdinfer._flags import SPOILS_ALL
from gdinfer._reporting import describe


def step_numbers(result: Any) -> Any:
    """A result's `steps`; one that was built without them has every step."""
    steps = getattr(result, "steps", None)
    shape = result.flags.shape
    return (
        np.broadcast_to(np.arange(1, shape[-1] + 1, dtype=np.int32), shape)
        if steps is None
        else steps
    )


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
        lines.append(
            f"{steps[row]:6}" + "".join(f"{float(c[row]):12.4g}" for c in columns.values()) + note
        )
    return "\n".join(lines + describe(flags, steps))
