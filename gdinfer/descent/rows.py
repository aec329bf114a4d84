"""The half of a step that acts on the rows: the loss and its derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import Function, over_rows, scalar_value
from gdinfer._kernels import by_output, root
from gdinfer._keys import derived_key
from gdinfer.descent.description import Descent


class Derivatives(NamedTuple):
    """The weighted loss's derivatives, with their own signs: the paper's u is −slope, and its ℓ is −curvature.

    Attributes:
        slope: ∂₁L, shaped as the predictions.
        curvature: (k, k, m), ∂₁₁L.
        head: The gradient in each leaf of the head, summed over the rows.
    """

    slope: Array
    curvature: Array
    head: tuple[Array, ...]


class Assessment(NamedTuple):
    """The mean loss, its standard error as a mean over rows, and the (k, m) slopes."""

    mean: Array
    stderr: Array
    slope: Array


def off_zero(x: Array) -> Array:
    """Step off an exact 0, where autodiff gets hand-written kinks wrong and every zero start lands."""
    return jnp.where(x == 0, x + jnp.finfo(x.dtype).eps ** 2, x)


def _value(
    descent: Descent, loss: Function, prediction: Array, target: Any, head: Any, t: Any
) -> Array:
    return scalar_value(
        loss, prediction, target, t + 1, descent.head_layout and descent.head_layout.filled(head)
    )


def row_losses(descent: Descent, predictions: Array, y: Any, head: Any, t: Any) -> Array:
    """The loss of every row, at the step of index t."""
    return over_rows(
        lambda f, p, target: _value(descent, f, p, target, head, t), descent.loss, predictions, y
    )


def assess(descent: Descent, predictions: Array, y: Any, head: Any, t: Any) -> Assessment:
    def one_row(loss: Function, prediction: Array, target: Any) -> Any:
        return jax.value_and_grad(lambda p: _value(descent, loss, p, target, head, t))(prediction)

    values, slope = over_rows(one_row, descent.loss, predictions, y)
    return Assessment(values.mean(), root(values.var() / max(len(values) - 1, 1)), by_output(slope))


def row_derivatives(
    descent: Descent, loss: Function, prediction: Array, target: Any, head: Any, t: Any
) -> Any:
    """∂₁L, the (k, k) ∂₁₁L and the head's gradient, for one row."""

    def slope(p: Array) -> tuple[Array, Any]:
        found = jax.grad(lambda q, h: _value(descent, loss, q, target, h, t), (0, 1))(p, head)
        return found[0], found

    curvature, (first, by_head) = jax.jacfwd(slope, has_aux=True)(prediction)
    return first, curvature.reshape(prediction.size, prediction.size), by_head


def derivatives(
    descent: Descent, predictions: Array, y: Any, head: Any, weights: Array | None, t: Any
) -> Derivatives:
    """The derivatives for every row."""
    predictions = predictions if descent.loss.known_continuous else off_zero(predictions)
    found = over_rows(
        lambda f, p, target: row_derivatives(descent, f, p, target, head, t),
        descent.loss,
        predictions,
        y,
    )
    if weights is not None:
        # A row of weight 0 is absent, even where its loss overflows.
        found = jax.tree.map(
            lambda x: jax.vmap(lambda w, row: jnp.where(w == 0, 0, w * row))(weights, x), found
        )
    slope, curvature, by_head = found
    return Derivatives(
        slope, jnp.moveaxis(curvature, 0, -1), tuple(leaf.sum(0) for leaf in by_head)
    )


def step_weights(
    descent: Descent, weights: Array | None, key: Any, t: Any, like: Array
) -> Array | None:
    """One step's row weights: `weights` times the minibatch's mask, or None if all are 1."""
    if not descent.minibatch:
        return weights
    chosen = (
        jax.random.uniform(derived_key(key, t), like.shape[:1], jnp.float32)
        < descent.batch_fraction
    )
    return chosen.astype(like.dtype) * (1 if weights is None else weights)
