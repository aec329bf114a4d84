"""A spectral start, whose power iterations are steps like any other, which the engine follows."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import positive
from gdinfer._devices import with_automatic_sharding
from gdinfer._flags import ONLY_INTERVALS
from gdinfer._functions import Function, as_function, over_rows
from gdinfer._keys import derived_key, require_key
from gdinfer._recording import Recording
from gdinfer._reporting import report
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import design_matrix, prepare, targets
from gdinfer.diagnostics.handover import sketch_of
from gdinfer.folds.labels import Folds
from gdinfer.inference.driver import go_on
from gdinfer.inference.eager import Pacing
from gdinfer.inference.method import Debias
from gdinfer.inference.run import start
from gdinfer.inference.state import State
from gdinfer.intervals.designs import Correlated


class _PowerState(NamedTuple):
    """Its name tells this update rule from any that goes on from it."""

    power_iteration: Array


def _first_state(iterate: Array) -> _PowerState:
    return _PowerState(jnp.ones((), iterate.dtype))


def _normalised(gradient: Array, state: _PowerState, iterate: Array) -> tuple[Array, _PowerState]:
    return -gradient * jax.lax.rsqrt(jnp.mean(gradient**2)) - iterate, state


_POWER_ITERATION = optax.GradientTransformation(_first_state, _normalised)  # type: ignore[arg-type]


def _quadratic(prediction: Array, weight: Array) -> Array:
    return -weight * prediction**2 / 2


def _rescaled(x: Array, step_size: Array, scale: Array) -> Array:
    return scale * x


def spectral_start(
    A: ArrayLike,
    y: PyTree,
    transform: Callable[[PyTree], ArrayLike],
    *,
    steps: int = 25,
    key: Array,
    scale: ArrayLike = 1.0,
    design: Correlated | None = None,
    folds: Folds | None = None,
    debias: Debias | None = None,
    memory: int | str | None = None,
) -> State:
    """A `State` after power iterations on Aᵀ diag(transform(y)) A, for `advance` to go on from.

    They tend to the eigenvector whose eigenvalue is largest in size, so keep the transform mostly
    positive. Passing that vector as `init` instead would hide its dependence on A, and the risk
    would come out too low.

    Args:
        A: The design, as for `infer`.
        y: The responses, as the later steps will get them.
        transform: A function from one row's response to a number. A bounded one works best.
        steps: How many power iterations.
        key: A random key, for the first vector and for any later minibatches.
        scale: The root mean square of the result's coordinates: a guess at the signal strength.
        design: As for `infer`.
        folds: As for `infer`. Each fold takes its own power iterations.
        debias: As for `infer`.
        memory: As for `start`.
    """
    A = design_matrix(A)
    key = require_key(key, "A spectral start")
    scale = positive(scale, "scale")

    def row_weight(function: Function, _: Array, target: PyTree) -> Array:
        return jnp.asarray(function(target), A.dtype)

    y = targets(y, A)
    with jax.default_matmul_precision("highest"):
        weights = over_rows(row_weight, as_function(transform, "transform"), A[:, 0], y)
    if weights.shape != (len(A),):
        raise ValueError(
            f"transform must give one number for one row of y, but gave shape {weights.shape[1:]}."
        )
    rescale = Function(parameters={"scale": scale}, body=_rescaled, name="rescale")
    descent = Descent(_quadratic, steps=steps, optimizer=_POWER_ITERATION, prox=rescale)
    init = scale * jax.random.normal(derived_key(key, -2), A.shape[1:], A.dtype)
    state = start(
        descent,
        A,
        weights,
        init=init,
        design=design,
        key=key,
        folds=folds,
        debias=debias,
        memory=memory,
    )
    data = prepare(descent, A, weights, None, None, key)
    state, _ = go_on(descent, data, state, Pacing(Recording.of(descent.steps, descent.steps)))

    def advise() -> str:
        data.require_finite()
        return "Here the cause is transform(y), which must be finite and not all 0."

    report(state.flags[None], advise, state.steps[None], among=~ONLY_INTERVALS)
    # The iterations saw only transform(y), but the run goes on with y itself.
    responses = with_automatic_sharding(lambda y: sketch_of(y, A.dtype), y)
    return dataclasses.replace(state, marks=state.marks._replace(responses=responses))
