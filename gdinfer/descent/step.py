"""One step of descent on a data set."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.rows import Derivatives, derivatives
from gdinfer.descent.update import (
    Learner,
    Parameters,
    extrapolate,
    fresh_learner,
    initial_parameters,
    move_of,
    update,
)


class Position(NamedTuple):
    """A learner, with the predictions of its iterate and of its gradient point."""

    learner: Learner
    fitted: Array
    at_point: Array


class Stride(NamedTuple):
    """What one step found on its way: the loss's derivatives, the coefficients' gradient, and the move."""

    derivatives: Derivatives
    gradient: Array
    move: Parameters


def initial_position(descent: Descent, A: Array, init: Array | None) -> Position:
    (m, n), row = A.shape, descent.prediction_shape
    start = initial_parameters(descent, jnp.zeros((n, *row), A.dtype) if init is None else init)
    fitted = start.offset + (jnp.zeros((m, *row), A.dtype) if init is None else A @ init)
    return Position(fresh_learner(descent, start), fitted, fitted)


def whole_gradient(descent: Descent, found: Derivatives, coefficients: Array, n: Any) -> Parameters:
    """The gradient in all parameters. The intercept and the head act on every row, so their sums are divided by n."""
    intercept = found.slope.sum(0).reshape(-1) / n if descent.intercept else None
    return Parameters(coefficients, intercept, tuple(leaf / n for leaf in found.head))


def descend(
    descent: Descent, A: Array, y: Any, weights: Array | None, position: Position, tick: Tick
) -> tuple[Position, Stride]:
    """One step, with two passes over A."""
    found = derivatives(
        descent, position.at_point, y, position.learner.point.head, weights, tick.step
    )
    gradient = (found.slope.T @ A).T
    move = move_of(descent, whole_gradient(descent, found, gradient, A.shape[1]), tick)
    learner = update(descent, position.learner, move, tick)
    fitted = A @ learner.iterate.coefficients
    if descent.intercept:
        fitted = fitted + learner.iterate.offset
    at_point = extrapolate(descent, fitted, position.fitted, tick)
    return Position(learner, fitted, at_point), Stride(found, gradient, move)
