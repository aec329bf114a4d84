"""The derivative J of the update, coordinate by coordinate.

A coordinate's state is a vector of components: its k entries of the gradient point, its k of the
iterate if that differs, and its share of the optimiser's state. J has the shape
(components, k + components, n): the derivative of the new state by the move, and by the old state.
"""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from gdinfer._functions import is_constant, result_shape, vector_lengths
from gdinfer._kernels import by_output, by_unit, finite_or_zero
from gdinfer._keys import fixed_signs
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.optimizer import coordinate_axes
from gdinfer.descent.rows import off_zero, row_derivatives
from gdinfer.descent.update import Learner, Parameters, fresh_learner, shown, update


def iterate_components(descent: Descent) -> slice:
    """Where the iterate is among the components."""
    k = descent.outputs or 1
    return slice(0, k) if descent.momentum is None else slice(k, 2 * k)


def _own_axes(descent: Descent, learner: Learner) -> dict[int, int]:
    """The arrays of the optimiser's state that have entries per coordinate, with that axis."""
    if descent.optimizer is None:
        return {}
    return coordinate_axes(descent.optimizer, shown(descent, learner.iterate))


def keeps_history(descent: Descent, learner: Learner) -> bool:
    """Whether the optimiser stacks vectors like the coefficients in one array."""
    return any(
        learner.optimizer_state[i].ndim > learner.point.coefficients.ndim
        for i in _own_axes(descent, learner)
    )


def state_components(descent: Descent, learner: Learner) -> Array:
    """(components, n), the state of every coordinate."""
    point = by_output(learner.point.coefficients)
    parts = [point]
    if learner.lookahead is not None:
        parts.append(by_output(learner.iterate.coefficients))
    for index, axis in _own_axes(descent, learner).items():
        array = jnp.moveaxis(learner.optimizer_state[index], axis, -1)
        parts.append(array.reshape(-1, point.shape[1]).astype(point.dtype))
    return jnp.concatenate(parts)


def _with_components(descent: Descent, learner: Learner, components: Array) -> Learner:
    """The learner with this (components, n) state: the inverse of `state_components`."""

    def placed(parameters: Parameters, where: slice) -> Parameters:
        return parameters._replace(coefficients=by_unit(components[where], descent.outputs))

    state = list(learner.optimizer_state)
    first = iterate_components(descent).stop
    for index, axis in _own_axes(descent, learner).items():
        old = state[index]
        last = first + old.size // components.shape[1]
        new = components[first:last].reshape(jnp.moveaxis(old, axis, -1).shape)
        state[index] = jnp.moveaxis(new, -1, axis).astype(old.dtype)
        first = last
    lookahead = None
    if learner.lookahead is not None:
        lookahead = placed(learner.lookahead, slice(descent.outputs or 1))
    iterate = placed(learner.iterate, iterate_components(descent))
    return Learner(iterate=iterate, lookahead=lookahead, optimizer_state=tuple(state))


def update_map(
    descent: Descent, learner: Learner, move: Parameters, tick: Tick
) -> tuple[Callable[[Array], Array], Array]:
    """`update` as a function of the coordinates' moves and states, with all else held fixed.

    Returns:
        The function, from (k + components, n) to (components, n), and this step's argument to it.
    """
    k = descent.outputs or 1

    def apply(inputs: Array) -> Array:
        varied_move = move._replace(coefficients=by_unit(inputs[:k], descent.outputs))
        varied_learner = _with_components(descent, learner, inputs[k:])
        return state_components(descent, update(descent, varied_learner, varied_move, tick))

    inputs = jnp.concatenate([by_output(move.coefficients), state_components(descent, learner)])
    return apply, inputs


def may_couple(descent: Descent) -> bool:
    """Whether the update runs code that is not known to be coordinate-wise and continuous."""
    unknown_prox = descent.prox is not None and not descent.prox.known_continuous
    return descent.optimizer is not None or unknown_prox


def _diagonal(function: Callable[[Array], Array], inputs: Array, probe: ArrayLike) -> Array:
    """Each coordinate's derivative by its own inputs, as J z / z for a probe z of random signs.

    That is exact for a coordinate-wise function. Coupling through a norm or a sum adds terms of
    random sign and of order n^(−1/2), so the norm counts as known, as the intercept does.

    Args:
        function: From (a, n) to (b, n).
        inputs: (a, n), where the derivative is taken.
        probe: z, which broadcasts to (a, n).

    Returns:
        (b, a, n).
    """
    chex.assert_rank(inputs, 2)
    probe = jnp.broadcast_to(probe, inputs.shape)[None]
    directions = jnp.eye(len(inputs), dtype=inputs.dtype)[:, :, None] * probe

    def derivative(direction: Array) -> Array:
        return jax.jvp(function, (inputs,), (direction,))[1]

    return jax.vmap(derivative, out_axes=1)(directions) / probe


def _probe_sizes(inputs: Array, first: int) -> Array:
    """Sizes for a probe of `inputs`, in which the optimiser's state begins at index `first`.

    An adaptive update is steepest where its moments are least. Unless the probe is small there,
    those few coordinates leak through a norm into all the others. Components with no negative
    entry are taken for second moments.
    """
    state = jax.lax.stop_gradient(inputs[first:])
    sizes = jnp.where((state < 0).any(1, keepdims=True), jnp.sqrt(jnp.abs(state)), state)
    usable = sizes > jnp.finfo(sizes.dtype).tiny ** 0.5
    return jnp.concatenate([jnp.ones_like(inputs[:first]), jnp.where(usable, sizes, 1)])


def linearise(descent: Descent, apply: Callable[[Array], Array], inputs: Array) -> Array:
    """J, of shape (components, k + components, n), from the two results of `update_map`."""
    if not may_couple(descent):
        return _diagonal(apply, inputs, inputs.dtype.type(1))
    k = descent.outputs or 1
    signs = fixed_signs(inputs.shape[1], inputs.dtype)
    if descent.optimizer is not None:
        probe = signs[None] * _probe_sizes(inputs, 2 * k)
        # Adaptive optimisers take the square root of 0 for a coordinate whose gradients were all 0.
        return finite_or_zero(_diagonal(apply, inputs, probe))
    # A user's prox may have a wrong derivative at exactly 0, so it is taken just off that point.
    moves = inputs[:k]
    point = inputs[k : 2 * k]
    inputs = inputs.at[:k].set(jnp.where(point == 0, off_zero(moves), moves))
    return _diagonal(apply, inputs, signs)


def restart_jacobian(descent: Descent, before: Learner) -> Array:
    """The derivative of a fresh learner's state by the state that it takes over from.

    Its shape is (components, c, n), for the c old components up to the last of the iterate.
    """
    iterate = by_output(before.iterate.coefficients)

    def fresh(coefficients: Array) -> Array:
        start = before.iterate._replace(coefficients=by_unit(coefficients, descent.outputs))
        return state_components(descent, fresh_learner(descent, start))

    jacobian = _diagonal(fresh, iterate, fixed_signs(iterate.shape[1], iterate.dtype))
    before_iterate = 0 if before.lookahead is None else len(iterate)
    return jnp.pad(jacobian, ((0, 0), (before_iterate, 0), (0, 0)))


def uniform_curvature(descent: Descent, y: PyTree, dtype: DTypeLike) -> bool:
    """Whether ∂₁₁L, the loss's curvature in the prediction, is provably the same for every row."""
    if descent.minibatch or vector_lengths(descent.loss):
        return False

    def curvature(prediction: Array, target: PyTree) -> Array:
        return row_derivatives(
            descent, descent.loss, prediction, target, descent.head_values, jnp.int32(0)
        )[1]

    prediction = jax.ShapeDtypeStruct(descent.prediction_shape, dtype)
    target = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], dtype), y)
    if not descent.loss.known_continuous and not result_shape(curvature, prediction, target):
        return False
    return is_constant(curvature, prediction, target)


def uniform_update(descent: Descent, dtype: DTypeLike) -> bool:
    """Whether the update's derivative is provably the same for every coordinate.

    An optimiser sees whole vectors and may treat positions differently, so none qualifies.
    """
    prox = descent.prox
    if descent.optimizer is not None:
        return False
    if prox is None:
        return True
    if vector_lengths(prox):
        return False

    def call(value: Array) -> Array:
        return prox(value, jnp.ones((), dtype), step=jnp.int32(1))

    x = jax.ShapeDtypeStruct(descent.prediction_shape, dtype)
    return result_shape(call, x) == x.shape and is_constant(jax.jacfwd(call), x)
