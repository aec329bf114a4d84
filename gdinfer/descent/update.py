"""The half of a step that acts on the parameters: optimiser, prox and momentum.

A "move" is the step size times the negative gradient.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gdinfer._functions import Function, failure, result_shape, untraceable, vector_axes
from gdinfer._types import PyTree
from gdinfer.descent import optimizer
from gdinfer.descent.description import Descent, Tick


class Parameters(NamedTuple):
    """Everything that is trained.

    Attributes:
        coefficients: (n,), or (n, k) with `outputs=k`.
        intercept: (k,), where k is 1 without `outputs`; None if there is no intercept.
        head: The trained leaves of the head.
    """

    coefficients: Array
    intercept: Array | None
    head: tuple[Array, ...]

    @property
    def offset(self) -> Array:
        """The intercept, or 0, in the shape of one row's prediction."""
        shape = self.coefficients.shape[1:]
        if self.intercept is None:
            return jnp.zeros(shape, self.coefficients.dtype)
        return self.intercept.reshape(shape)


class Learner(NamedTuple):
    """The parameters, with the state of their update.

    Attributes:
        iterate: The parameters after the latest step.
        lookahead: With momentum, the extrapolated point at which the next gradient is taken.
        optimizer_state: The flat state of an optax optimiser, or else empty.
    """

    iterate: Parameters
    lookahead: Parameters | None
    optimizer_state: tuple[Array, ...]

    @property
    def point(self) -> Parameters:
        """Where the next gradient is taken."""
        return self.iterate if self.lookahead is None else self.lookahead


def shown(descent: Descent, parameters: Parameters) -> PyTree:
    """What optax sees: the coefficients alone, or in a tuple with any intercept and head."""
    others = []
    if parameters.intercept is not None:
        others.append(parameters.intercept)
    if descent.head_layout is not None:
        others.append(descent.head_layout.filled(parameters.head, constants=False))
    return (parameters.coefficients, *others) if others else parameters.coefficients


def initial_parameters(descent: Descent, init: Array) -> Parameters:
    """The (n,) or (n, k) coefficients `init`, with the descent's starting intercept and head."""
    intercept = None
    if descent.intercept:
        intercept = jnp.full(descent.outputs or 1, descent.intercept_init, init.dtype)
    head = tuple(jnp.asarray(leaf, init.dtype) for leaf in descent.head_values)
    return Parameters(coefficients=init, intercept=intercept, head=head)


def fresh_learner(descent: Descent, start: Parameters) -> Learner:
    """A learner at `start`, with no momentum yet and the optimiser in its initial state."""
    state: tuple[Array, ...] = ()
    if descent.optimizer is not None:
        state = optimizer.initial_optimizer_state(descent.optimizer, shown(descent, start))
    lookahead = None if descent.momentum is None else start
    return Learner(iterate=start, lookahead=lookahead, optimizer_state=state)


def retuned(descent: Descent, learner: Learner) -> Learner:
    """The learner, with the hyperparameters of this descent's optimiser in its state."""
    if descent.optimizer is None:
        return learner
    parameters = shown(descent, learner.iterate)
    state = optimizer.with_own_settings(descent.optimizer, learner.optimizer_state, parameters)
    return learner._replace(optimizer_state=state)


def parameter_shapes(descent: Descent, coefficients: Array) -> Parameters:
    """The shapes and dtypes of all that `descent` trains, in place of the arrays."""

    def like(shape: tuple[int, ...]) -> PyTree:
        return jax.ShapeDtypeStruct(shape, coefficients.dtype)

    return Parameters(
        coefficients=like(coefficients.shape),
        intercept=like((descent.outputs or 1,)) if descent.intercept else None,
        head=tuple(like(leaf.shape) for leaf in descent.head_values),
    )


def rule_name(descent: Descent, coefficients: Array) -> str:
    """The layout of the learner, in words. Descents that agree in it can share a learner."""
    parameters = parameter_shapes(descent, coefficients)
    if descent.optimizer is not None:
        names = ["optimizer", *optimizer.state_names(descent.optimizer, shown(descent, parameters))]
    elif descent.momentum is not None:
        names = ["momentum"]
    else:
        names = ["plain"]
    if descent.intercept:
        names.append("intercept")
    names.extend(f"head{leaf.shape}" for leaf in parameters.head)
    return " ".join(names)


def apply_prox(descent: Descent, x: Array, tick: Tick) -> Array:
    """The prox of (n,) or (n, k) coefficients, in the same shape.

    A built-in prox gets one coordinate. A user's gets the first of these whose shape it returns:

    1. with one output the whole vector, so that any coupling shows, and with several one feature's
       k coefficients;
    2. one number;
    3. the whole (n, k) matrix.
    """
    prox = descent.prox
    if prox is None:
        return x
    chex.assert_rank(x, {1, 2})

    def call(value: Array, function: Function = prox) -> Array:
        return jnp.asarray(function(value, tick.step_size, step=tick.step + 1), x.dtype)

    if prox.builtin:
        return jax.vmap(call, (0, vector_axes(prox)))(x, prox)
    shapes = [x.shape[-1:], ()]
    if x.ndim == 2:
        shapes.append(x.shape)
    for shape in shapes:
        if result_shape(call, jax.ShapeDtypeStruct(shape, x.dtype)) != shape:
            continue
        if shape == x.shape:
            return call(x)
        return jax.vmap(call)(x.reshape(-1, *shape)).reshape(x.shape)
    error = failure(call, jax.ShapeDtypeStruct((), x.dtype))
    not_jax = untraceable(prox, error)
    if not_jax is not None:
        raise not_jax from error
    raise ValueError(
        f"The prox {prox.name} must return a scalar for a scalar x, or k values for a feature's k "
        "coefficients. For per-coordinate strengths, give a vector to a built-in prox."
    ) from error


def extrapolate(descent: Descent, new: PyTree, old: PyTree, tick: Tick) -> PyTree:
    """new + β(new − old): anything linear in the iterates, at the next gradient point."""
    if descent.momentum is None:
        return new
    return jax.tree.map(lambda a, b: a + tick.momentum * (a - b), new, old)


def move_of(descent: Descent, gradient: Parameters, tick: Tick) -> Parameters:
    """The move for a gradient, with the intercept's and the head's own rates.

    An optimiser may ignore the scale of a gradient, so there `update` applies the rates instead. It
    sees no gradient of a frozen part, which thus counts in no norm.
    """

    def scaled(part: PyTree, rate: ArrayLike) -> PyTree:
        factor = rate if descent.optimizer is None else rate != 0
        return jax.tree.map(lambda leaf: -tick.step_size * factor * leaf, part)

    return Parameters(
        coefficients=scaled(gradient.coefficients, 1),
        intercept=scaled(gradient.intercept, descent.intercept_rate),
        head=scaled(gradient.head, descent.head_rate),
    )


def _at_own_rates(descent: Descent, change: Parameters) -> Parameters:
    """An optimiser's change, with the intercept's and the head's own rates."""

    def scaled(part: PyTree, rate: ArrayLike) -> PyTree:
        # For a gradient of 0 the change may be NaN, as where it is normalised.
        return jax.tree.map(lambda leaf: jnp.where(rate == 0, 0, rate * leaf), part)

    return change._replace(
        intercept=scaled(change.intercept, descent.intercept_rate),
        head=scaled(change.head, descent.head_rate),
    )


def update(descent: Descent, learner: Learner, move: Parameters, tick: Tick) -> Learner:
    """Apply a move: through the optimiser if there is one, then the prox, then momentum.

    Args:
        descent: The algorithm.
        learner: The parameters and the update's state before the step.
        move: From `move_of`, in the shapes of the parameters. With an optimiser the step size is 1,
            so this is the negative gradient.
        tick: This step's index, step size and momentum.
    """
    chex.assert_equal_shape([move.coefficients, learner.point.coefficients])
    state = learner.optimizer_state
    change = move
    if descent.optimizer is not None:
        gradient = shown(descent, jax.tree.map(jnp.negative, move))
        parameters = shown(descent, learner.iterate)
        found, state = optimizer.changes(descent.optimizer, gradient, state, parameters)
        change = jax.tree.unflatten(jax.tree.structure(move), jax.tree.leaves(found))
        change = _at_own_rates(descent, change)

    moved = jax.tree.map(lambda x, delta: x + delta.astype(x.dtype), learner.point, change)
    iterate = moved._replace(coefficients=apply_prox(descent, moved.coefficients, tick))

    lookahead = None
    if learner.lookahead is not None:
        lookahead = extrapolate(descent, iterate, learner.iterate, tick)
    return Learner(iterate=iterate, lookahead=lookahead, optimizer_state=state)
