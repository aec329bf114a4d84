"""The optax adapter.

An optimiser's state is kept as a flat tuple of plain arrays, so that it can be saved. A "template"
is that state in optax's own structure, with shapes and dtypes in place of arrays.
"""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array
from optax import GradientTransformation

from gdinfer._functions import failure
from gdinfer._keys import is_key
from gdinfer._types import PyTree


def _on_each(optimizer: GradientTransformation) -> GradientTransformation:
    """An optimiser written for one bare array, applied to each array of a pytree."""

    def init(params: PyTree) -> list[PyTree]:
        return [optimizer.init(leaf) for leaf in jax.tree.leaves(params)]

    def update(updates: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        gradients, structure = jax.tree.flatten(updates)
        results = list(map(optimizer.update, gradients, state, jax.tree.leaves(params)))
        leaf_changes = [change for change, _ in results]
        leaf_states = [after for _, after in results]
        return jax.tree.unflatten(structure, leaf_changes), leaf_states

    return GradientTransformation(init, update)


def _first_step(optimizer: GradientTransformation, parameters: PyTree) -> PyTree:
    """A trial step, in which the parameters stand in for their gradient."""
    change, _ = optimizer.update(parameters, optimizer.init(parameters), parameters)
    return optax.apply_updates(parameters, change)


@functools.lru_cache(maxsize=64)
def _checked(
    optimizer: GradientTransformation,
    structure: jax.tree_util.PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
) -> tuple[GradientTransformation, PyTree]:
    parameters = jax.tree.unflatten(structure, shapes)
    error = failure(functools.partial(_first_step, optimizer), parameters)
    if error is not None:
        optimizer = _on_each(optimizer)
        if failure(functools.partial(_first_step, optimizer), parameters) is not None:
            raise ValueError(
                "The optimizer cannot take a step from the gradient and the parameters alone "
                f"({error!r}). gdinfer does not support one that needs the loss, a line search or "
                "parameters of its own type. Use another, such as optax.adam."
            ) from error
    return optimizer, jax.eval_shape(optimizer.init, parameters)


def _runnable(
    optimizer: GradientTransformation, parameters: PyTree
) -> tuple[GradientTransformation, PyTree]:
    """The optimiser in a form that takes these parameters, and the template of its state."""
    leaves, structure = jax.tree.flatten(parameters)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return _checked(optimizer, structure, shapes)


def _flat(state: PyTree, template: PyTree) -> tuple[Array, ...]:
    """The state's arrays in the template's dtypes, with random keys as their raw data."""
    pairs = zip(jax.tree.leaves(state), jax.tree.leaves(template), strict=True)
    return tuple(
        jax.random.key_data(x) if is_key(like) else jnp.asarray(x, like.dtype) for x, like in pairs
    )


def initial_optimizer_state(
    optimizer: GradientTransformation, parameters: PyTree
) -> tuple[Array, ...]:
    """The flat state before the first step."""
    optimizer, template = _runnable(optimizer, parameters)
    return _flat(optimizer.init(parameters), template)


def changes(
    optimizer: GradientTransformation,
    gradients: PyTree,
    state: tuple[Array, ...],
    parameters: PyTree,
) -> tuple[PyTree, tuple[Array, ...]]:
    """What the optimiser adds to the parameters, and its new flat state."""
    optimizer, template = _runnable(optimizer, parameters)
    initial, structure = jax.tree.flatten(optimizer.init(parameters))
    leaves = []
    for array, start, like in zip(state, initial, jax.tree.leaves(template), strict=True):
        if is_key(like):
            array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(start))
        leaves.append(array)
    change, after = optimizer.update(gradients, jax.tree.unflatten(structure, leaves), parameters)
    return change, _flat(after, template)


def state_names(optimizer: GradientTransformation, parameters: PyTree) -> list[str]:
    """The name and shape of each array of the state.

    Optimisers that agree in these can take over from each other.
    """
    template = _runnable(optimizer, parameters)[1]
    return [
        f"{jax.tree_util.keystr(place)}{leaf.shape}"
        for place, leaf in jax.tree.leaves_with_path(template)
    ]


def coordinate_axes(optimizer: GradientTransformation, parameters: PyTree) -> dict[int, int]:
    """For each array of the flat state that has entries per coordinate, the axis they lie along."""
    optimizer, template = _runnable(optimizer, parameters)
    (coefficients, *others), structure = jax.tree.flatten(parameters)
    n = len(coefficients)

    # Which axes grow with n tells the coefficients' state from the intercept's or the head's,
    # whatever their sizes. If the optimiser is tied to this n, every axis of length n counts.
    longer = jax.ShapeDtypeStruct((n + 1, *coefficients.shape[1:]), coefficients.dtype)
    longer_parameters = jax.tree.unflatten(structure, [longer, *others])
    tied_to_n = failure(optimizer.init, longer_parameters) is not None
    grown = template if tied_to_n else jax.eval_shape(optimizer.init, longer_parameters)

    axes = {}
    pairs = zip(jax.tree.leaves(template), jax.tree.leaves(grown), strict=True)
    for index, (leaf, grown_leaf) in enumerate(pairs):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            continue
        for axis, size in enumerate(leaf.shape):
            grows = grown_leaf.shape[axis : axis + 1] != (n,)
            if size == n and (tied_to_n or grows):
                axes[index] = axis
    return axes
