"""Finding a safe step size after a run has diverged."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import cast_floats
from gdinfer._keys import fixed_signs
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent, altered, tabulated
from gdinfer.descent.rows import derivatives
from gdinfer.descent.step import initial_position
from gdinfer.diagnostics.stability import stable


def squared_norm(A: Array, intercept: bool) -> float:
    """A slight overestimate of ‖A‖², with the intercept's column if there is one."""
    return 1.1 * float(_power_iteration(A, float(intercept)))


@jax.jit
def _power_iteration(A: Array, intercept: Array) -> Array:
    def step(_: Array, x: Array) -> Array:
        x = x / jnp.maximum(jnp.linalg.norm(x), jnp.finfo(x.dtype).tiny)
        return A @ (x @ A) + intercept * x.sum() / A.shape[1]

    start = fixed_signs(len(A), A.dtype) + jnp.sin(A[:, 0]) + 0.1
    return jnp.linalg.norm(jax.lax.fori_loop(0, 20, step, start))


def stable_step_size(descent: Descent, start: float, flags_of: Callable[[Descent], Array]) -> str:
    """Advice that names a step size, at most `start`, with which a trial run was stable.

    `flags_of` makes a trial run with a descent, and returns its flags.
    """
    if descent.step_size is None:
        return (
            "Lower the optimiser's learning rate; "
            f"for plain gradient steps, {start:.2g} would be safe."
        )
    largest = float(np.max(descent.step_size))
    trial = min(start, largest / 2)
    for _ in range(8):
        trial = float(f"{trial:.2g}")  # try exactly the number that the advice will name
        factor = trial / (largest or 1)
        slower = altered(tabulated(descent), step_size=descent.step_size * factor)
        if np.all(stable(flags_of(slower))):
            return f"A step size of {trial:g} is safe: a trial run with it was stable."
        trial /= 4
    return (
        "No smaller step size helped: check that the loss and its derivatives are finite, and that "
        "the loss is bounded below."
    )


def step_size_advice(
    descent: Descent,
    A: Array,
    y: PyTree,
    init: Array | None,
    weights: Array | None,
    flags_of: Callable[[Descent], Array],
) -> str:
    """`stable_step_size`, from one over the objective's largest curvature at the start."""
    cast = cast_floats(descent, A.dtype)
    start = initial_position(cast, A, init)
    found = derivatives(cast, start.fitted, y, start.learner.point.head, weights, jnp.int32(0))
    assert found.curvature is not None
    curvature = float(jnp.abs(found.curvature).sum(0).max())
    lipschitz_constant = (curvature or 1) * squared_norm(A, descent.intercept)
    return stable_step_size(descent, 1 / lipschitz_constant, flags_of)
