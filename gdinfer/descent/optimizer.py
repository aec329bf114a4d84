"""The optax adapter. An optimiser's state is kept as a flat tuple of plain arrays, so that it can be saved."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gdinfer._functions import failure
from gdinfer._keys import is_key


def _on_each(optimizer: Any) -> Any:
    """An optimiser written for one bare array, applied to each array of a pytree."""

    def init(parameters: Any) -> list[Any]:
        return [optimizer.init(leaf) for leaf in jax.tree.leaves(parameters)]

    def update(gradients: Any, states: list[Any], parameters: Any) -> tuple[Any, list[Any]]:
        leaves, structure = jax.tree.flatten(gradients)
        changes, after = zip(
            *map(optimizer.update, leaves, states, jax.tree.leaves(parameters)), strict=True
        )
        return jax.tree.unflatten(structure, changes), list(after)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


def _first_step(optimizer: Any, parameters: Any) -> Any:
    return optax.apply_updates(
        parameters, optimizer.update(parameters, optimizer.init(parameters), parameters)[0]
    )


@functools.lru_cache(maxsize=64)
def _checked(optimizer: Any, structure: Any, shapes: tuple[Any, ...]) -> tuple[Any, Any]:
    parameters = jax.tree.unflatten(structure, shapes)
    if error := failure(functools.partial(_first_step, optimizer), parameters):
        optimizer = _on_each(optimizer)
        if failure(functools.partial(_first_step, optimizer), parameters):
            raise ValueError(
                f"The optimizer cannot take a step from the gradient and the parameters alone ({error!r}). One that "
                "needs the loss, a line search or parameters of its own type couples the step to more than gdinfer "
                "follows. Use another, such as optax.adam."
            ) from error
    return optimizer, jax.eval_shape(optimizer.init, parameters)


def _runnable(optimizer: Any, parameters: Any) -> tuple[Any, Any]:
    """The optimiser in a form that takes these parameters, and the shapes of its state."""
    leaves, structure = jax.tree.flatten(parameters)
    return _checked(
        optimizer, structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    )


def _flat(state: Any, template: Any) -> tuple[Array, ...]:
    pairs = zip(jax.tree.leaves(state), jax.tree.leaves(template), strict=True)
    return tuple(
        jax.random.key_data(x) if is_key(like) else jnp.asarray(x, like.dtype) for x, like in pairs
    )


def initial_optimizer_state(optimizer: Any, parameters: Any) -> tuple[Array, ...]:
    optimizer, template = _runnable(optimizer, parameters)
    return _flat(optimizer.init(parameters), template)


def changes(
    optimizer: Any, gradients: Any, memory: tuple[Array, ...], parameters: Any
) -> tuple[Any, Any]:
    """What the optimiser adds to the parameters, and its new memory."""
    optimizer, template = _runnable(optimizer, parameters)
    first, structure = jax.tree.flatten(optimizer.init(parameters))
    leaves = [
        jax.random.wrap_key_data(x, impl=jax.random.key_impl(start)) if is_key(like) else x
        for x, start, like in zip(memory, first, jax.tree.leaves(template), strict=True)
    ]
    change, state = optimizer.update(gradients, jax.tree.unflatten(structure, leaves), parameters)
    return change, _flat(state, template)


def state_names(optimizer: Any, parameters: Any) -> list[str]:
    """The name and shape of each array of the memory. Optimisers that agree in these can take over from each other."""
    template = _runnable(optimizer, parameters)[1]
    return [
        f"{jax.tree_util.keystr(place)}{leaf.shape}"
        for place, leaf in jax.tree.leaves_with_path(template)
    ]


def coordinate_axes(optimizer: Any, parameters: Any) -> dict[int, int]:
    """For each array of the memory that has entries per coordinate, the axis along which they lie."""
    optimizer, template = _runnable(optimizer, parameters)
    (coefficients, *others), structure = jax.tree.flatten(parameters)
    n = len(coefficients)
    longer = jax.ShapeDtypeStruct((n + 1, *coefficients.shape[1:]), coefficients.dtype)
    parameters = jax.tree.unflatten(structure, [longer, *others])
    # Which axes grow with n tells the coefficients' memory from the intercept's or the head's, whatever their sizes.
    fixed = failure(optimizer.init, parameters)
    grown = jax.tree.leaves(template if fixed else jax.eval_shape(optimizer.init, parameters))
    return {
        i: axis
        for i, (leaf, other) in enumerate(zip(jax.tree.leaves(template), grown, strict=True))
        for axis, size in enumerate(leaf.shape)
        if jnp.issubdtype(leaf.dtype, jnp.floating)
        and size == n
        and (fixed or other.shape[axis : axis + 1] != (n,))
    }
