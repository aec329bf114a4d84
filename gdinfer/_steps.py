"""Finding and summarising the steps of a result."""

from collections.abc import Mapping
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import traced
from gdinfer._flags import SPOILS_ALL
from gdinfer._reporting import describe
from gdinfer._types import Numeric


class Flagged(Protocol):
    """A result with flags for each step."""

    @property
    def flags(self) -> Numeric: ...


def step_numbers(result: Flagged) -> Numeric:
    """A result's `steps`; one that was built without them has every step."""
    steps = getattr(result, "steps", None)
    if steps is not None:
        return steps
    shape = result.flags.shape
    return np.broadcast_to(np.arange(1, shape[-1] + 1, dtype=np.int32), shape)


def least_step(
    values: ArrayLike, valid: ArrayLike, steps: ArrayLike | None, causes: str
) -> int | Array:
    """The step number of the least valid value. If there is none, raise and give the `causes`.

    For a traced or batched result this is an array, with 0 where no step is valid.
    """
    module = jnp if traced(values, valid, steps) else np
    usable = module.asarray(valid) & module.isfinite(values)
    place = module.where(usable, values, np.inf).argmin(-1, keepdims=True)
    numbers = module.arange(1, usable.shape[-1] + 1) if steps is None else module.asarray(steps)
    least = module.take_along_axis(module.broadcast_to(numbers, usable.shape), place, -1)[..., 0]
    step = module.where(usable.any(-1), least, 0)
    if module is jnp or step.ndim:
        return step
    if step == 0:
        raise ValueError(f"No step is valid, so there is no best one. {causes}")
    return int(step)


def row_of(step: ArrayLike, steps: ArrayLike) -> int | Array:
    """Where a step is among the kept `steps`."""
    if traced(step, steps):
        return jnp.argmax(jnp.asarray(steps) == step)
    steps = np.asarray(steps)
    if step not in steps:
        kept = np.array2string(steps, threshold=6, separator=", ")
        raise ValueError(
            f"step counts from 1 and must be at most {steps[-1]}, and among the kept {kept}, but "
            f"is {step}."
        )
    return int(np.argmax(steps == step))


def step_table(title: str, columns: Mapping[str, Numeric], flags: Numeric, steps: Numeric) -> str:
    """A summary with a few steps of the (T,) `columns`, one of which is "risk"."""
    valid = np.asarray(flags) & SPOILS_ALL == 0
    best = int(least_step(columns["risk"], valid, None, "")) - 1 if valid.any() else 0
    lines = [title, "  step" + "".join(f"{name:>12}" for name in columns)]
    for place in sorted({0, (len(valid) - 1) // 2, best, len(valid) - 1}):
        line = f"{steps[place]:6}"
        line += "".join(f"{float(column[place]):12.4g}" for column in columns.values())
        if not valid[place]:
            line += "  not valid"
        elif place == best:
            line += "  least risk"
        lines.append(line)
    return "\n".join(lines + describe(flags, steps))
