"""One step of descent on a data set."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gdinfer._types import PyTree
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.rows import Derivatives, derivatives
from gdinfer.descent.update import (
    Learner,
    Parameters,
    extrapolate,
    fresh_learner,
    initial_parameters,
    move_of,
    retuned,
    update,
)


class Position(NamedTuple):
    """Where descent is.

    Attributes:
        learner: The parameters, and the state of their update rule.
        fitted: (m,) or (m, k), the predictions of the iterate.
        at_point: Those of the point at which the next gradient is taken.
    """

    learner: Learner
    fitted: Array
    at_point: Array


class Update(NamedTuple):
    """The arguments of one call of `update`."""

    learner: Learner
    move: Parameters
    tick: Tick


class Transition(NamedTuple):
    """One step of descent, and what it found on its way.

    Attributes:
        before: The position that it left.
        after: The position that it reached.
        tick: Its index, step size and momentum.
        derivatives: The loss's, at `before.at_point`.
        gradient: (n,) or (n, k), that of the summed loss in the coefficients.
        move: The step size times the negative gradient, in all parameters.
    """

    before: Position
    after: Position
    tick: Tick
    derivatives: Derivatives
    gradient: Array
    move: Parameters

    @property
    def update(self) -> Update:
        """What the update rule was given."""
        return Update(learner=self.before.learner, move=self.move, tick=self.tick)


def _with_offset(products: Array, parameters: Parameters) -> Array:
    return products + parameters.offset[None]


def initial_position(descent: Descent, A: Array, init: Array | None) -> Position:
    """The position before the first step, at `init` or else at 0."""
    m, n = A.shape
    if init is None:
        init = jnp.zeros((n, *descent.prediction_shape), A.dtype)
        products = jnp.zeros((m, *descent.prediction_shape), A.dtype)
    else:
        products = A @ init
    start = initial_parameters(descent, init)
    fitted = _with_offset(products, start)
    return Position(learner=fresh_learner(descent, start), fitted=fitted, at_point=fitted)


def carried_parameters(descent: Descent, old: Parameters) -> Parameters:
    """The parameters with which `descent` takes over: the old ones, as far as they fit it."""
    new = initial_parameters(descent, old.coefficients)
    if old.intercept is not None and descent.intercept:
        new = new._replace(intercept=old.intercept)
    if [leaf.shape for leaf in old.head] == [leaf.shape for leaf in new.head]:
        new = new._replace(head=old.head)
    return new


def restarted_position(descent: Descent, position: Position) -> Position:
    """The same iterate under another update rule, which remembers nothing yet."""
    old = position.learner.iterate
    new = carried_parameters(descent, old)
    fitted = position.fitted + (new.offset - old.offset)[None]
    return Position(learner=fresh_learner(descent, new), fitted=fitted, at_point=fitted)


def retuned_position(descent: Descent, position: Position) -> Position:
    """The same position, with the hyperparameters of this descent's optimiser."""
    return position._replace(learner=retuned(descent, position.learner))


def whole_gradient(
    descent: Descent, found: Derivatives, coefficients: Array, n: ArrayLike
) -> Parameters:
    """The gradient in all parameters, given that in the coefficients.

    The intercept and the head act on every row, so their sums are divided by n.
    """
    intercept = found.slope.sum(0).reshape(-1) / n if descent.intercept else None
    head = tuple(leaf / n for leaf in found.head)
    return Parameters(coefficients=coefficients, intercept=intercept, head=head)


def moved_position(
    descent: Descent, before: Position, learner: Learner, products: Array, tick: Tick
) -> Position:
    """The position of an updated `learner`, given the `products` of A and its coefficients."""
    fitted = _with_offset(products, learner.iterate) if descent.intercept else products
    at_point = extrapolate(descent, fitted, before.fitted, tick)
    return Position(learner=learner, fitted=fitted, at_point=at_point)


def descend(
    descent: Descent,
    A: Array,
    y: PyTree,
    weights: Array | None,
    position: Position,
    tick: Tick,
    second_order: bool = True,
) -> Transition:
    """One step, with two passes over A.

    Args:
        descent: The algorithm.
        A: (m, n).
        y: The responses, with m rows in each leaf.
        weights: (m,), or None if all are 1.
        position: Where the step starts.
        tick: Its index, step size and momentum.
        second_order: Whether to find the loss's curvature too.
    """
    m, n = A.shape
    point = position.learner.point
    chex.assert_shape(position.at_point, (m, *descent.prediction_shape))
    chex.assert_shape(point.coefficients, (n, *descent.prediction_shape))
    found = derivatives(descent, position.at_point, y, point.head, weights, tick.step, second_order)
    gradient = (found.slope.T @ A).T
    move = move_of(descent, whole_gradient(descent, found, gradient, n), tick)
    learner = update(descent, position.learner, move, tick)
    after = moved_position(descent, position, learner, A @ learner.iterate.coefficients, tick)
    return Transition(
        before=position, after=after, tick=tick, derivatives=found, gradient=gradient, move=move
    )
