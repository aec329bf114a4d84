"""The optax adapter.

An optimiser's state is kept as a flat tuple of plain arrays, so that it can be saved. A "template"
is that state in optax's own structure, with shapes and dtypes in place of arrays.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from optax import GradientTransformation

from gdinfer._caching import holds_tracer
from gdinfer._functions import failure, is_constant
from gdinfer._keys import is_key
from gdinfer._types import PyTree

# The states in which optax counts the steps of a schedule.
_SCHEDULE_STATES = ("ScaleByScheduleState", "WrappedScheduleState")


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
    checked = _checked.__wrapped__ if holds_tracer(optimizer) else _checked
    return checked(optimizer, structure, shapes)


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
    change, after = optimizer.update(gradients, _whole(optimizer, state, parameters), parameters)
    return change, _flat(after, template)


def _whole(
    optimizer: GradientTransformation, state: tuple[Array, ...], parameters: PyTree
) -> PyTree:
    """The inverse of `_flat`."""
    initial, structure = jax.tree.flatten(optimizer.init(parameters))
    leaves = []
    for array, start in zip(state, initial, strict=True):
        if isinstance(start, Array) and is_key(start):
            array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(start))
        leaves.append(array)
    return jax.tree.unflatten(structure, leaves)


def with_own_settings(
    optimizer: GradientTransformation, state: tuple[Array, ...], parameters: PyTree
) -> tuple[Array, ...]:
    """A flat state that another optimiser may have left, with the settings of this one.

    Some optimisers keep hyperparameters in their state. These are the arrays that
    `optax.inject_hyperparams` puts there, and any that a step only passes on. An array that is
    made from the parameters, such as a copy of their start, is no setting.
    """
    template = _runnable(optimizer, parameters)[1]
    step = jax.make_jaxpr(lambda state: changes(optimizer, parameters, state, parameters)[1])
    program = step(state).jaxpr

    def initial(index: int, parameters: PyTree) -> Array:
        return initial_optimizer_state(optimizer, parameters)[index]

    arrays = list(state)
    for index, (place, _) in enumerate(jax.tree.leaves_with_path(template)):
        injected = jax.tree_util.GetAttrKey("hyperparams") in place
        passed_on = program.outvars[index] is program.invars[index]
        if (injected or passed_on) and is_constant(functools.partial(initial, index), parameters):
            arrays[index] = initial(index, parameters)
    return tuple(arrays)


def _counts_schedule(node: PyTree) -> bool:
    return type(node).__name__ in _SCHEDULE_STATES


def has_schedule(optimizer: GradientTransformation, parameters: PyTree) -> bool:
    """Whether the optimiser's state counts the steps of a schedule."""
    nodes = jax.tree.leaves(_runnable(optimizer, parameters)[1], is_leaf=_counts_schedule)
    return any(_counts_schedule(node) for node in nodes)


def _trial_sizes(
    optimizer: GradientTransformation,
    structure: jax.tree_util.PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    counts: Array,
) -> Array:
    ones = jax.tree.unflatten(structure, [jnp.ones(leaf.shape, leaf.dtype) for leaf in shapes])
    optimizer = _runnable(optimizer, ones)[0]

    def size_at(count: Array) -> Array:
        def set_count(node: PyTree) -> PyTree:
            return node._replace(count=count) if _counts_schedule(node) else node

        state = jax.tree.map(set_count, optimizer.init(ones), is_leaf=_counts_schedule)
        change, _ = optimizer.update(ones, state, ones)
        return optax.tree.norm(change)

    return jax.vmap(size_at)(counts)


_compiled_trial_sizes = jax.jit(_trial_sizes, static_argnums=(0, 1, 2))


def scheduled_rates(
    optimizer: GradientTransformation, parameters: PyTree, counts: np.ndarray
) -> Array:
    """Numbers in proportion to the learning rate at these counts.

    An optimiser hides its schedule, so each is the size of a first step at that count, from
    parameters and a gradient of ones. Of `parameters`, only the shapes matter.
    """
    shapes, structure = jax.tree.flatten(parameters)
    trial = _trial_sizes if holds_tracer(optimizer) else _compiled_trial_sizes
    return trial(optimizer, structure, tuple(shapes), jnp.asarray(counts))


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
