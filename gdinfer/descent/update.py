"""The half of a step that acts on the parameters: optimiser, prox and momentum.

A "move" is the step size times the negative gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import Function, failure, result_shape, untraceable, vector_axes
from gdinfer.descent import optimizer
from gdinfer.descent.description import Descent, Tick


class Parameters(NamedTuple):
    """Everything that is trained: (n,) or (n, k) coefficients, a (k,) intercept if any, and the head's leaves."""

    coefficients: Array
    intercept: Array | None
    head: tuple[Array, ...]

    @property
    def offset(self) -> Array:
        """The intercept, or 0, in the shape of one row's prediction."""
        shape = self.coefficients.shape[1:]
        return (
            jnp.zeros(shape, self.coefficients.dtype)
            if self.intercept is None
            else self.intercept.reshape(shape)
        )


class Learner(NamedTuple):
    """The parameters, with what their update remembers."""

    iterate: Parameters
    lookahead: Parameters | None
    optimizer_state: tuple[Array, ...]

    @property
    def point(self) -> Parameters:
        """Where the next gradient is taken."""
        return self.iterate if self.lookahead is None else self.lookahead


def shown(descent: Descent, parameters: Parameters) -> Any:
    """What optax sees: the coefficients alone, or a tuple of them, the intercept and the head, as far as they exist."""
    others = [] if parameters.intercept is None else [parameters.intercept]
    others += (
        [descent.head_layout.filled(parameters.head, constants=False)]
        if descent.head_layout
        else []
    )
    return (parameters.coefficients, *others) if others else parameters.coefficients


def initial_parameters(descent: Descent, init: Array) -> Parameters:
    intercept = (
        jnp.full(descent.outputs or 1, descent.intercept_init, init.dtype)
        if descent.intercept
        else None
    )
    return Parameters(
        init, intercept, tuple(jnp.asarray(leaf, init.dtype) for leaf in descent.head_values)
    )


def fresh_learner(descent: Descent, start: Parameters) -> Learner:
    """A learner at `start` that remembers nothing."""
    memory = (
        ()
        if descent.optimizer is None
        else optimizer.initial_optimizer_state(descent.optimizer, shown(descent, start))
    )
    return Learner(start, None if descent.momentum is None else start, memory)


def rule_name(descent: Descent, parameters: Parameters) -> str:
    """What the update remembers, in words. Descents that agree in it go on from each other's memory."""
    names = ["plain" if descent.momentum is None else "momentum"]
    if descent.optimizer is not None:
        names = ["optimizer", *optimizer.state_names(descent.optimizer, shown(descent, parameters))]
    return " ".join(
        names
        + ["intercept"] * descent.intercept
        + [f"head{leaf.shape}" for leaf in parameters.head]
    )


def apply_prox(descent: Descent, x: Array, tick: Tick) -> Array:
    """The prox of (n,) or (n, k) coefficients.

    A built-in prox gets one coordinate. A user's gets the first of these whose shape it returns: with one output
    the whole vector, so that any coupling shows, and with several a feature's row; then one number; then everything.
    """
    prox = descent.prox
    if prox is None:
        return x

    def call(value: Array, function: Function = prox) -> Array:
        return jnp.asarray(function(value, tick.step_size, step=tick.step + 1), x.dtype)

    if prox.builtin:
        return jax.vmap(call, (0, vector_axes(prox)))(x, prox)
    shapes = [x.shape[-1:], (), x.shape][: x.ndim + 1]
    for shape in shapes:
        if result_shape(call, jax.ShapeDtypeStruct(shape, x.dtype)) == shape:
            return (
                jax.vmap(call)(x.reshape(-1, *shape)).reshape(x.shape)
                if shape != x.shape
                else call(x)
            )
    error = failure(call, jax.ShapeDtypeStruct((), x.dtype))
    raise untraceable(prox, error) or ValueError(
        f"The prox {prox.name} must return a scalar for a scalar x, or a row for a row. "
        "For per-coordinate strengths, give a vector to a built-in prox."
    ) from error


def extrapolate(descent: Descent, new: Any, old: Any, tick: Tick) -> Any:
    """Carry anything linear in the iterates over to the next gradient point."""
    return (
        new
        if descent.momentum is None
        else jax.tree.map(lambda a, b: a + tick.momentum * (a - b), new, old)
    )


def move_of(descent: Descent, gradient: Parameters, tick: Tick) -> Parameters:
    """The move, with the intercept's and the head's own rates."""
    rates = Parameters(1, descent.intercept_rate, descent.head_rate)  # type: ignore[arg-type]
    return Parameters(
        *(
            jax.tree.map(lambda g, r=r: -tick.step_size * r * g, part)
            for part, r in zip(gradient, rates, strict=True)
        )
    )


def update(descent: Descent, learner: Learner, move: Parameters, tick: Tick) -> Learner:
    """Apply a move."""
    memory, changes = learner.optimizer_state, jax.tree.leaves(move)
    if descent.optimizer is not None:
        gradient = shown(descent, jax.tree.map(jnp.negative, move))
        change, memory = optimizer.changes(
            descent.optimizer, gradient, memory, shown(descent, learner.iterate)
        )
        changes = jax.tree.leaves(change)
    point, structure = jax.tree.flatten(learner.point)
    moved = jax.tree.unflatten(
        structure, [x + c.astype(x.dtype) for x, c in zip(point, changes, strict=True)]
    )
    iterate = moved._replace(coefficients=apply_prox(descent, moved.coefficients, tick))
    lookahead = (
        None if learner.lookahead is None else extrapolate(descent, iterate, learner.iterate, tick)
    )
    return Learner(iterate, lookahead, memory)
