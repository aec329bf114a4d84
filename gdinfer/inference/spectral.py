"""A spectral start, whose power iterations are steps like any other and so stay in the recursion's memory."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gdinfer._arguments import positive
from gdinfer._functions import as_function, over_rows
from gdinfer._keys import derived_key, require_key
from gdinfer._recording import Recording
from gdinfer._reporting import report
from gdinfer.descent import Descent
from gdinfer.descent.inputs import design_matrix, prepare, targets
from gdinfer.inference.driver import go_on
from gdinfer.inference.run import start
from gdinfer.inference.state import State
from gdinfer.intervals.designs import Correlated


class _Power(NamedTuple):
    """The root mean square that each iterate is given."""

    spectral_scale: Array


def _normalised(gradient: Array, state: _Power, iterate: Array) -> tuple[Array, _Power]:
    return -gradient * state.spectral_scale * jax.lax.rsqrt(jnp.mean(gradient**2)) - iterate, state


_POWER_ITERATION = optax.GradientTransformation(
    lambda x: _Power(jnp.ones((), x.dtype)), _normalised
)  # type: ignore


def _quadratic(prediction: Array, weight: Array) -> Array:
    return -weight * prediction**2 / 2


def spectral_start(
    A: Any,
    y: Any,
    transform: Callable[[Any], Any],
    *,
    steps: int = 25,
    key: Array,
    scale: Any = 1.0,
    design: Correlated | None = None,
    memory: int | str | None = None,
) -> State:
    """A `State` after power iterations on Aᵀ diag(transform(y)) A, for `advance` to go on from.

    They tend to the eigenvector whose eigenvalue is largest in size, so keep the transform mostly positive. Passing
    that vector as `init` instead would hide its dependence on A, and the risk would come out too low.

    Args:
        A: The design, as for `infer`.
        y: The responses.
        transform: A function from one row's response to a number. A bounded one works best.
        steps: How many power iterations.
        key: A random key, for the first vector and for any later minibatches.
        scale: The root mean square of the result's coordinates: a guess at the signal strength.
        design: As for `infer`.
        memory: As for `start`.
    """
    A, key = design_matrix(A), require_key(key, "A spectral start")
    function, scale = as_function(transform, "transform"), positive(scale, "scale")
    weights = over_rows(
        lambda f, p, row: jnp.asarray(f(row), A.dtype), function, A[:, 0], targets(y, A)
    )
    if weights.shape != (len(A),):
        raise ValueError(
            f"transform must give one number for one row of y, but gave shape {weights.shape[1:]}."
        )
    descent = Descent(_quadratic, steps=steps, optimizer=_POWER_ITERATION)
    init = scale * jax.random.normal(derived_key(key, -2), A.shape[1:], A.dtype)
    state = start(descent, A, weights, init=init, design=design, key=key, memory=memory)
    learner = state.position.learner._replace(optimizer_state=(jnp.asarray(scale, A.dtype),))
    state = dataclasses.replace(state, position=state.position._replace(learner=learner))
    data = prepare(descent, A, weights, None, None, key)
    state, _ = go_on(descent, data, state, Recording.of(descent.steps, descent.steps), False, None)
    advice = "Here the cause is transform(y), which must be finite and not all 0."
    report(state.flags[None], lambda: data.require_finite() or advice, state.steps[None])
    return state
