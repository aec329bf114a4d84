"""One step of descent, defined once for inference, validation and state evolution.

`t` is a step index counted from 0. A "move" is the step size times the negative gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._arrays import derived_key
from gdinfer._functions import Function, over_rows, scalar_value
from gdinfer.descent import Descent


class Block(NamedTuple):
    """The coefficients, or the intercept, with what their update remembers."""

    iterate: Array
    lookahead: Array | None
    memory: Any

    @property
    def point(self) -> Array:
        """Where the next gradient is taken."""
        return self.iterate if self.lookahead is None else self.lookahead


class State(NamedTuple):
    coefficients: Block
    intercept: Block | None

    @property
    def offset(self) -> Array:
        return jnp.zeros((), self.coefficients.iterate.dtype) if self.intercept is None else self.intercept.iterate[0]


class Position(NamedTuple):
    """A state on one data set, with the predictions of its iterate and of its gradient point."""

    state: State
    fitted: Array
    probed: Array


class Derivatives(NamedTuple):
    """What one step learnt from the loss: u = −w ∂₁L, ℓ = −w ∂₁₁L and g = Aᵀu."""

    residual: Array
    curvature: Array
    gradient: Array


def initial_state(descent: Descent, init: Array) -> State:
    def block(start: Array) -> Block:
        memory = None if descent.optimizer is None else descent.optimizer.init(start)
        return Block(start, None if descent.momentum is None else start, memory)

    intercept = jnp.full(1, descent.intercept_init, init.dtype)
    return State(block(init), block(intercept) if descent.intercept else None)


def initial_position(descent: Descent, A: Array, init: Array | None) -> Position:
    state = initial_state(descent, jnp.zeros(A.shape[1], A.dtype) if init is None else init)
    fitted = state.offset + (jnp.zeros(len(A), A.dtype) if init is None else A @ init)
    return Position(state, fitted, fitted)


def off_zero(x: Array) -> Array:
    """Step off an exact 0, where autodiff gets hand-written kinks wrong and every zero start lands."""
    return jnp.where(x == 0, x + jnp.finfo(x.dtype).eps ** 2, x)


def slopes(loss: Function, prediction: Array, target: Any, t: Any) -> tuple[Array, Array]:
    """−∂₁L and −∂₁₁L for one row."""
    first = jax.grad(lambda p: -scalar_value(loss, p, target, t + 1))
    return jax.jvp(first, (prediction,), (jnp.ones_like(prediction),))


def residuals(loss: Function, predictions: Array, y: Any, weights: Array | None, t: Any) -> tuple[Array, Array]:
    """u and ℓ for every row."""
    predictions = predictions if loss.vetted else off_zero(predictions)
    residual, curvature = over_rows(lambda f, p, target: slopes(f, p, target, t), loss, predictions, y)
    if weights is None:
        return residual, curvature
    # A row of weight 0 is absent, even where its loss overflows.
    return jnp.where(weights == 0, 0, weights * residual), jnp.where(weights == 0, 0, weights * curvature)


def step_weights(descent: Descent, weights: Array | None, key: Any, t: Any, like: Array) -> Array | None:
    """The row weights of one step, or None if all are 1."""
    if weights is not None and weights.ndim == 2:
        weights = weights[t]
    if not descent.minibatch:
        return weights
    chosen = jax.random.uniform(derived_key(key, t), like.shape, jnp.float32) < descent.batch_fraction
    return chosen.astype(like.dtype) * (1 if weights is None else weights)


def apply_prox(descent: Descent, x: Array, t: Any) -> Array:
    prox, step_size = descent.prox, descent.step_size_at(t).astype(x.dtype)
    if prox is None:
        return x

    def call(value: Array) -> Array:
        return jnp.asarray(prox(value, step_size, step=t + 1), x.dtype)

    # The whole vector is tried first: mapping a prox that couples coordinates would hide the coupling.
    try:
        whole = call(x)
        if whole.shape == x.shape:
            return whole
    except (TypeError, ValueError):
        pass
    try:
        mapped = jax.vmap(call)(x)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"JAX cannot trace {prox.name}. Write it with jax.numpy, and with jnp.where in place of `if`."
        ) from error
    if mapped.shape != x.shape:
        raise ValueError(
            f"The prox {prox.name} must return a scalar for a scalar x, but returned shape {mapped.shape[1:]}. "
            "For per-coordinate strengths, give a vector to a built-in prox."
        )
    return mapped


def extrapolate(descent: Descent, new: Array, old: Array, t: Any) -> Array:
    """Carry anything linear in the iterates over to the next gradient point."""
    return new if descent.momentum is None else new + descent.momentum_at(t) * (new - old)


def update(descent: Descent, block: Block, move: Array, t: Any, penalised: bool = True) -> Block:
    """The coordinate-wise part of a step."""
    memory = block.memory
    if descent.optimizer is not None:
        # Weight decay is a penalty too, so the optimiser is shown an intercept of 0.
        shown = block.iterate if penalised else jnp.zeros_like(move)
        try:
            change, memory = descent.optimizer.update(-move, memory, shown)
        except TypeError as error:
            raise ValueError(
                f"The optimizer cannot update from the gradient alone ({error}). Line searches and L-BFGS "
                "couple coordinates; use a coordinate-wise optimiser such as optax.adam."
            ) from error
        move = change.astype(move.dtype)
        memory = jax.tree.map(lambda new, old: new.astype(old.dtype), memory, block.memory)
    iterate = apply_prox(descent, block.point + move, t) if penalised else block.point + move
    lookahead = None if block.lookahead is None else extrapolate(descent, iterate, block.iterate, t)
    return Block(iterate, lookahead, memory)


def advance(descent: Descent, state: State, gradient: Array, pull: Array, t: Any) -> State:
    """Update the coefficients from g and the intercept from `pull`, which is Σu/n."""
    step_size = descent.step_size_at(t).astype(gradient.dtype)
    intercept = state.intercept
    if intercept is not None:
        intercept = update(descent, intercept, step_size * descent.intercept_rate * pull[None], t, penalised=False)
    return State(update(descent, state.coefficients, step_size * gradient, t), intercept)


def data_step(
    descent: Descent, A: Array, y: Any, weights: Array | None, position: Position, t: Any
) -> tuple[Position, Derivatives]:
    """One step on a data set, with two passes over A."""
    residual, curvature = residuals(descent.loss, position.probed, y, weights, t)
    gradient = residual @ A
    state = advance(descent, position.state, gradient, residual.sum() / A.shape[1], t)
    fitted = A @ state.coefficients.iterate
    if descent.intercept:
        fitted = fitted + state.offset
    probed = extrapolate(descent, fitted, position.fitted, t)
    return Position(state, fitted, probed), Derivatives(residual, curvature, gradient)
