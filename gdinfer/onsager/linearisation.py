"""The derivative J of the update, coordinate by coordinate.

A coordinate's state is a column of numbers: its k of the gradient point, its k of the iterate if that differs, and
its share of the optimiser's memory. J is (rows, k + rows, n): the new state by the move, and by the old state.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import is_constant, result_shape, vector_lengths
from gdinfer._kernels import by_output, by_unit, finite_or_zero
from gdinfer._keys import fixed_signs
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.optimizer import coordinate_axes
from gdinfer.descent.rows import off_zero, row_derivatives
from gdinfer.descent.update import Learner, Parameters, fresh_learner, shown, update


def iterate_components(descent: Descent) -> slice:
    k = descent.outputs or 1
    return slice(0, k) if descent.momentum is None else slice(k, 2 * k)


def _own_axes(descent: Descent, learner: Learner) -> dict[int, int]:
    return (
        {}
        if descent.optimizer is None
        else coordinate_axes(descent.optimizer, shown(descent, learner.iterate))
    )


def keeps_history(descent: Descent, learner: Learner) -> bool:
    """Whether the optimiser stacks vectors like the coefficients in one array."""
    return any(
        learner.optimizer_state[i].ndim > learner.point.coefficients.ndim
        for i in _own_axes(descent, learner)
    )


def state_components(descent: Descent, learner: Learner) -> Array:
    """(rows, n), the state of every coordinate."""
    point = by_output(learner.point.coefficients)
    rows = (
        [point] if learner.lookahead is None else [point, by_output(learner.iterate.coefficients)]
    )
    for i, axis in _own_axes(descent, learner).items():
        rows.append(
            jnp.moveaxis(learner.optimizer_state[i], axis, -1)
            .reshape(-1, point.shape[1])
            .astype(point.dtype)
        )
    return jnp.concatenate(rows)


def _with_rows(descent: Descent, learner: Learner, rows: Array) -> Learner:
    def placed(parameters: Parameters, where: slice) -> Parameters:
        return parameters._replace(coefficients=by_unit(rows[where], descent.outputs))

    memory, first = list(learner.optimizer_state), iterate_components(descent).stop
    for i, axis in _own_axes(descent, learner).items():
        last = first + memory[i].size // rows.shape[1]
        own = rows[first:last].reshape(jnp.moveaxis(memory[i], axis, -1).shape)
        memory[i], first = jnp.moveaxis(own, -1, axis).astype(memory[i].dtype), last
    lookahead = learner.lookahead and placed(learner.lookahead, slice(descent.outputs or 1))
    return Learner(placed(learner.iterate, iterate_components(descent)), lookahead, tuple(memory))


def update_map(
    descent: Descent, learner: Learner, move: Parameters, tick: Tick
) -> tuple[Callable[..., Array], Array]:
    """The update as a function from (k + rows, n) to (rows, n), and the argument that this step gave it."""
    k = descent.outputs or 1

    def apply(inputs: Array) -> Array:
        moved = move._replace(coefficients=by_unit(inputs[:k], descent.outputs))
        return state_components(
            descent, update(descent, _with_rows(descent, learner, inputs[k:]), moved, tick)
        )

    return apply, jnp.concatenate(
        [by_output(move.coefficients), state_components(descent, learner)]
    )


def may_couple(descent: Descent) -> bool:
    """Whether the update runs a user's code on whole vectors."""
    return descent.optimizer is not None or (
        descent.prox is not None and not descent.prox.known_continuous
    )


def _diagonal(function: Callable[[Array], Array], inputs: Array, probe: Any) -> Array:
    """Each coordinate's derivative by its own inputs, as J z / z for a probe z of random signs.

    That is exact for a coordinate-wise function. Coupling through a norm or a sum adds terms of random sign and of
    order n^(−1/2), so the norm counts as known, as the intercept does.
    """
    directions = jnp.eye(len(inputs), dtype=inputs.dtype)[:, :, None] * jnp.broadcast_to(
        probe, inputs.shape
    )
    return (
        jax.vmap(lambda direction: jax.jvp(function, (inputs,), (direction,))[1], out_axes=1)(
            directions
        )
        / probe
    )


def _probe_sizes(inputs: Array, first: int) -> Array:
    """Sizes for a probe of an optimiser's memory, which begins at row `first`.

    An adaptive update is steepest where its moments are least. Unless the probe is small there, those few coordinates
    leak through a norm into all the others. Rows with no negative entry are taken for second moments.
    """
    memory = jax.lax.stop_gradient(inputs[first:])
    sizes = jnp.where((memory < 0).any(1, keepdims=True), jnp.sqrt(jnp.abs(memory)), memory)
    usable = sizes > jnp.finfo(sizes.dtype).tiny ** 0.5
    return jnp.concatenate([jnp.ones_like(inputs[:first]), jnp.where(usable, sizes, 1)])


def linearise(descent: Descent, apply: Callable[[Array], Array], inputs: Array) -> Array:
    """J, from what `update_map` gives."""
    if not may_couple(descent):
        return _diagonal(apply, inputs, inputs.dtype.type(1))
    k, signs = descent.outputs or 1, fixed_signs(inputs.shape[1], inputs.dtype)
    if descent.optimizer is not None:
        # Adaptive optimisers take the square root of 0 for a coordinate whose gradients were all 0.
        return finite_or_zero(_diagonal(apply, inputs, signs * _probe_sizes(inputs, 2 * k)))
    inputs = inputs.at[:k].set(jnp.where(inputs[k : 2 * k] == 0, off_zero(inputs[:k]), inputs[:k]))
    return _diagonal(apply, inputs, signs)


def restart_jacobian(descent: Descent, before: Learner) -> Array:
    """The derivative of a fresh learner's state by the leading rows of the state that it takes over from."""
    k, iterate = descent.outputs or 1, by_output(before.iterate.coefficients)

    def fresh(rows: Array) -> Array:
        start = before.iterate._replace(coefficients=by_unit(rows, descent.outputs))
        return state_components(descent, fresh_learner(descent, start))

    jacobian = _diagonal(fresh, iterate, fixed_signs(iterate.shape[1], iterate.dtype))
    return jnp.pad(jacobian, ((0, 0), (0 if before.lookahead is None else k, 0), (0, 0)))


def uniform_curvature(descent: Descent, y: Any, dtype: Any) -> bool:
    """Whether ∂₁₁L is provably the same for every row."""

    def curvature(prediction: Array, target: Any) -> Array:
        return row_derivatives(
            descent, descent.loss, prediction, target, descent.head_values, jnp.int32(0)
        )[1]

    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], dtype), y)
    arguments = (jax.ShapeDtypeStruct(descent.prediction_shape, dtype), row)
    per_row = descent.minibatch or vector_lengths(descent.loss)
    return (
        not per_row
        and bool(descent.loss.known_continuous or result_shape(curvature, *arguments))
        and is_constant(curvature, *arguments)
    )


def uniform_update(descent: Descent, dtype: Any) -> bool:
    """Whether the update's derivative is provably the same for every coordinate.

    An optimiser sees whole vectors and may treat positions differently, so none qualifies.
    """
    prox, x = descent.prox, jax.ShapeDtypeStruct(descent.prediction_shape, dtype)
    if prox is None or descent.optimizer is not None or vector_lengths(prox):
        return prox is None and descent.optimizer is None

    def call(value: Array) -> Array:
        return prox(value, jnp.ones((), dtype), step=jnp.int32(1))

    return result_shape(call, x) == x.shape and is_constant(jax.jacfwd(call), x)
