"""Finding a safe step size after a run has diverged."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arrays import cast_floats, fixed_signs
from gdinfer._step import initial_position, residuals, step_weights
from gdinfer.descent import Descent
from gdinfer.diagnostics.stability import stable
from gdinfer.inference.inputs import Data


def squared_norm(A: Array, intercept: bool) -> float:
    """‖A‖², with the intercept's column if there is one, from slightly above by power iteration."""
    return 1.1 * float(_power_iteration(A, float(intercept)))


@jax.jit
def _power_iteration(A: Array, intercept: Array) -> Array:
    def step(_: Array, x: Array) -> Array:
        x = x / jnp.maximum(jnp.linalg.norm(x), jnp.finfo(x.dtype).tiny)
        return A @ (x @ A) + intercept * x.sum() / A.shape[1]

    return jnp.linalg.norm(jax.lax.fori_loop(0, 20, step, fixed_signs(len(A), A.dtype) + jnp.sin(A[:, 0]) + 0.1))


def stable_step_size(descent: Descent, start: float, flags_of: Callable[[Descent], Array]) -> str:
    """Advice that names a step size, at most `start`, with which a trial run was stable."""
    if descent.optimizer is not None:
        return f"Lower the optimiser's learning rate; for plain gradient steps, {start:.2g} would be safe."
    largest = float(np.max(descent.step_size))
    trial = min(start, largest / 2)
    for _ in range(8):
        trial = float(f"{trial:.2g}")
        slower = dataclasses.replace(descent, step_size=descent.step_size * (trial / (largest or 1)))
        if np.all(stable(flags_of(slower))):
            return f"A step size of {trial:g} is safe: a trial run with it was stable."
        trial /= 4
    return "No smaller step size helped: check that the loss and its derivatives are finite, and bounded below."


def step_size_advice(descent: Descent, data: Data, flags_of: Callable[[Descent], Array]) -> str:
    """The same advice, starting from one over the largest curvature of the objective at the start."""
    data.require_finite()
    cast = cast_floats(descent, data.A.dtype)
    start = initial_position(cast, data.A, data.init)
    weights = step_weights(cast, data.weights, data.key, 0, start.fitted)
    curvature = float(jnp.abs(residuals(cast.loss, start.fitted, data.y, weights, jnp.zeros((), int))[1]).max())
    bound = 1 / ((curvature or 1) * squared_norm(data.A, descent.intercept))
    return stable_step_size(descent, bound, flags_of)
