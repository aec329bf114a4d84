"""Finding a safe step size after a run has diverged."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import cast_floats
from gdinfer._keys import fixed_signs
from gdinfer.descent.description import Descent, altered, tabulated
from gdinfer.descent.rows import derivatives
from gdinfer.descent.step import initial_position
from gdinfer.diagnostics.stability import stable


def squared_norm(A: Array, intercept: bool) -> float:
    """‖A‖², with the intercept's column if there is one, from slightly above by power iteration."""
    return 1.1 * float(_power_iteration(A, float(intercept)))


@jax.jit
def _power_iteration(A: Array, intercept: Array) -> Array:
    def step(_: Array, x: Array) -> Array:
        x = x / jnp.maximum(jnp.linalg.norm(x), jnp.finfo(x.dtype).tiny)
        return A @ (x @ A) + intercept * x.sum() / A.shape[1]

    return jnp.linalg.norm(
        jax.lax.fori_loop(0, 20, step, fixed_signs(len(A), A.dtype) + jnp.sin(A[:, 0]) + 0.1)
    )


def stable_step_size(descent: Descent, start: float, flags_of: Callable[[Descent], Array]) -> str:
    """Advice that names a step size, at most `start`, with which a trial run was stable."""
    if descent.optimizer is not None:
        return f"Lower the optimiser's learning rate; for plain gradient steps, {start:.2g} would be safe."
    largest = float(np.max(descent.step_size))
    trial = min(start, largest / 2)
    for _ in range(8):
        trial = float(f"{trial:.2g}")
        slower = altered(tabulated(descent), step_size=descent.step_size * (trial / (largest or 1)))
        if np.all(stable(flags_of(slower))):
            return f"A step size of {trial:g} is safe: a trial run with it was stable."
        trial /= 4
    return "No smaller step size helped: check that the loss and its derivatives are finite, and bounded below."


def step_size_advice(
    descent: Descent,
    A: Array,
    y: Any,
    init: Array | None,
    weights: Array | None,
    flags_of: Callable[[Descent], Array],
) -> str:
    """The same advice, starting from one over the largest curvature of the objective at the start."""
    cast = cast_floats(descent, A.dtype)
    start = initial_position(cast, A, init)
    found = derivatives(cast, start.fitted, y, start.learner.point.head, weights, jnp.int32(0))
    curvature = float(jnp.abs(found.curvature).sum(0).max())
    return stable_step_size(
        descent, 1 / ((curvature or 1) * squared_norm(A, descent.intercept)), flags_of
    )
