"""The derivative J of the update, coordinate by coordinate.

A coordinate's state is a column of numbers: its k of the gradient point, its k of the iterate if that differs, and
its share of the optimiser's memory. J is (rows, k + rows, n): the new state by the move, and by the old state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import is_constant, result_shape, vector_lengths
from gdinfer._kernels import by_output, by_unit, each_times, finite_or_zero, quotient
from gdinfer._keys import fixed_signs
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.optimizer import coordinate_axes
from gdinfer.descent.rows import off_zero, row_derivatives
from gdinfer.descent.update import Learner, Parameters, fresh_learner, shown, update

_STEEP = 0.1  # the share of a finite change that the derivative may miss before the secant replaces it


def iterate_rows(descent: Descent) -> slice:
    k = descent.outputs or 1
    return slice(0, k) if descent.momentum is None else slice(k, 2 * k)


def _own_axes(descent: Descent, learner: Learner) -> dict[int, int]:
    return {} if descent.optimizer is None else coordinate_axes(descent.optimizer, shown(descent, learner.iterate))


def state_rows(descent: Descent, learner: Learner) -> Array:
    """(rows, n), the state of every coordinate."""
    point = by_output(learner.point.coefficients)
    rows = [point] if learner.lookahead is None else [point, by_output(learner.iterate.coefficients)]
    for i, axis in _own_axes(descent, learner).items():
        rows.append(jnp.moveaxis(learner.memory[i], axis, -1).reshape(-1, point.shape[1]).astype(point.dtype))
    return jnp.concatenate(rows)


def _with_rows(descent: Descent, learner: Learner, rows: Array) -> Learner:
    def placed(parameters: Parameters, where: slice) -> Parameters:
        return parameters._replace(coefficients=by_unit(rows[where], descent.outputs))

    memory, first = list(learner.memory), iterate_rows(descent).stop
    for i, axis in _own_axes(descent, learner).items():
        last = first + memory[i].size // rows.shape[1]
        own = rows[first:last].reshape(jnp.moveaxis(memory[i], axis, -1).shape)
        memory[i], first = jnp.moveaxis(own, -1, axis).astype(memory[i].dtype), last
    lookahead = learner.lookahead and placed(learner.lookahead, slice(descent.outputs or 1))
    return Learner(placed(learner.iterate, iterate_rows(descent)), lookahead, tuple(memory))


def update_map(descent: Descent, learner: Learner, move: Parameters, tick: Tick) -> tuple[Callable[..., Array], Array]:
    """The update as a function from (k + rows, n) to (rows, n), and the argument that this step gave it."""
    k = descent.outputs or 1

    def apply(inputs: Array) -> Array:
        moved = move._replace(coefficients=by_unit(inputs[:k], descent.outputs))
        return state_rows(descent, update(descent, _with_rows(descent, learner, inputs[k:]), moved, tick))

    return apply, jnp.concatenate([by_output(move.coefficients), state_rows(descent, learner)])


def may_couple(descent: Descent) -> bool:
    """Whether the update runs a user's code on whole vectors."""
    return descent.optimizer is not None or (descent.prox is not None and not descent.prox.vetted)


def _diagonal(function: Callable[[Array], Array], inputs: Array, signs: Any) -> Array:
    """Each coordinate's derivative by its own inputs, as z ⊙ J z for random signs z.

    That is exact for a coordinate-wise function. Coupling through a norm or a sum adds terms of random sign and of
    order n^(−1/2), so the norm counts as known, as the intercept does.
    """
    directions = jnp.eye(len(inputs), dtype=inputs.dtype)[:, :, None] * jnp.broadcast_to(signs, inputs.shape[1:])
    return jax.vmap(lambda direction: jax.jvp(function, (inputs,), (direction,))[1], out_axes=1)(directions) * signs


class Linearisation(NamedTuple):
    """One step's J, the twins for the next step, and whether a secant had to replace the derivative."""

    jacobian: Array
    twins: Array | None
    steep: Array


def fresh_twins(descent: Descent, learner: Learner) -> Array | None:
    """(2, k, rows, n) states that will see every gradient of one output shifted a little, down and up."""
    rows = state_rows(descent, learner)
    return None if descent.optimizer is None else jnp.broadcast_to(rows, (2, descent.outputs or 1, *rows.shape))


def linearise(
    descent: Descent, learner: Learner, move: Parameters, tick: Tick, twins: Array | None, copies: str | None = None
) -> Linearisation:
    """J at this step. `copies` names a mapped axis whose members are parts of one population.

    From an empty memory, adaptive optimisers move by the sign of the gradient, and they keep doing so while the
    gradient stays put, as in a warm-up. Autodiff gives a sign the slope 0, though its mean slope is the jump times
    the gradient's density. The twins straddle such a jump, in whichever step and state array it falls. What the
    derivative misses of the gap between them is credited to the present move.
    """
    k, (apply, inputs) = descent.outputs or 1, update_map(descent, learner, move, tick)
    if not may_couple(descent):
        return Linearisation(_diagonal(apply, inputs, inputs.dtype.type(1)), None, jnp.array(False))
    signs = fixed_signs(inputs.shape[1], inputs.dtype)
    if twins is None:
        inputs = inputs.at[:k].set(jnp.where(inputs[k : 2 * k] == 0, off_zero(inputs[:k]), inputs[:k]))
        return Linearisation(_diagonal(apply, inputs, signs), None, jnp.array(False))

    def mean_size(array: Array) -> Array:
        sizes = jnp.abs(array).mean(-1)
        return sizes if copies is None else jax.lax.pmean(sizes, copies)

    # Adaptive optimisers take the square root of 0 for a coordinate whose gradients were all 0.
    jacobian = finite_or_zero(_diagonal(apply, inputs, signs))
    units = inputs.shape[1] * (1 if copies is None else jax.lax.axis_size(copies))
    window = mean_size(inputs[:k]) * units**-0.2  # the usual bandwidth of a density estimate
    shifts = jnp.stack([-jnp.diag(window), jnp.diag(window)])[..., None] * signs
    point = jnp.broadcast_to(inputs[k : 2 * k], shifts.shape)
    shifted = jnp.concatenate([inputs[:k] + shifts, point, twins[:, :, k:]], 2)
    twins = jax.vmap(jax.vmap(apply))(shifted)
    gap = (twins[1] - twins[0]).swapaxes(0, 1)
    missed = finite_or_zero(gap - each_times(jacobian, (shifted[1] - shifted[0]).swapaxes(0, 1)))
    rounding = 8 * jnp.finfo(gap.dtype).eps * (jnp.abs(twins[0]).swapaxes(0, 1) + jnp.abs(gap))
    missed = jnp.where(jnp.abs(missed) > rounding, missed, 0)
    steep = (mean_size(missed).sum(1) > _STEEP * mean_size(gap).sum(1)).any()
    credit = jnp.where(steep, missed * signs * quotient(0.5, window)[:, None], 0)
    return Linearisation(jnp.concatenate([jacobian[:, :k] + credit, jacobian[:, k:]], 1), twins, steep)


def restart_jacobian(descent: Descent, before: Learner) -> Array:
    """The derivative of a fresh learner's state by the leading rows of the state that it takes over from."""
    k, iterate = descent.outputs or 1, by_output(before.iterate.coefficients)

    def fresh(rows: Array) -> Array:
        start = before.iterate._replace(coefficients=by_unit(rows, descent.outputs))
        return state_rows(descent, fresh_learner(descent, start))

    jacobian = _diagonal(fresh, iterate, fixed_signs(iterate.shape[1], iterate.dtype))
    return jnp.pad(jacobian, ((0, 0), (0 if before.lookahead is None else k, 0), (0, 0)))


def uniform_curvature(descent: Descent, y: Any, dtype: Any) -> bool:
    """Whether ∂₁₁L is provably the same for every row."""

    def curvature(prediction: Array, target: Any) -> Array:
        return row_derivatives(descent, descent.loss, prediction, target, descent.head_values, jnp.int32(0))[1]

    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], dtype), y)
    arguments = (jax.ShapeDtypeStruct(descent.prediction_shape, dtype), row)
    per_row = descent.minibatch or vector_lengths(descent.loss)
    return (
        not per_row
        and bool(descent.loss.vetted or result_shape(curvature, *arguments))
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
