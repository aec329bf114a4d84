"""The half of a step that acts on the rows of A: the loss and its derivatives.

Throughout, `predictions` has shape (m,) or (m, k), `head` is the tuple of a head's trained leaves,
and `t` is the step's index, counted from 0.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gdinfer._functions import Function, over_rows, scalar_value
from gdinfer._kernels import by_output, root
from gdinfer._keys import derived_key
from gdinfer._types import Numeric, PyTree
from gdinfer.descent.description import Descent

HeadLeaves = tuple[Array, ...]
# A `Descent` may still hold its starting values on the host.
HeadValues = tuple[Numeric, ...]


class Derivatives(NamedTuple):
    """The weighted loss's derivatives. The paper's u is −slope, and its ℓ is −curvature.

    Attributes:
        slope: ∂₁L, shaped as the predictions.
        curvature: (k, k, m), ∂₁₁L; None where only the gradient was asked for.
        head: The gradient in each leaf of the head, summed over the rows.
    """

    slope: Array
    curvature: Array | None
    head: HeadLeaves


class Assessment(NamedTuple):
    """The mean loss, its standard error as a mean over rows, and the (k, m) slopes."""

    mean: Array
    stderr: Array
    slope: Array

    @classmethod
    def of(cls, values: Array, slope: Array) -> "Assessment":
        """From each row's loss, and its slope in the shape of the predictions."""
        stderr = root(values.var() / max(len(values) - 1, 1))
        return cls(mean=values.mean(), stderr=stderr, slope=by_output(slope))


def off_zero(x: Array) -> Array:
    """Step off an exact 0, where every zero start lands and autodiff gets kinks wrong."""
    return jnp.where(x == 0, x + jnp.finfo(x.dtype).eps ** 2, x)


def row_loss(
    descent: Descent,
    loss: Function,
    prediction: Array,
    target: PyTree,
    head: HeadValues,
    t: Array | int,
) -> Array:
    """The loss of one row. `loss` is that of `descent`, with this row's parameters."""
    whole_head = None if descent.head_layout is None else descent.head_layout.filled(head)
    return scalar_value(loss, prediction, target, t + 1, whole_head)


def row_losses(
    descent: Descent, predictions: Array, y: PyTree, head: HeadValues, t: Array | int
) -> Array:
    """(m,), the loss of every row."""

    def one_row(loss: Function, prediction: Array, target: PyTree) -> Array:
        return row_loss(descent, loss, prediction, target, head, t)

    return over_rows(one_row, descent.loss, predictions, y)


def assess(
    descent: Descent, predictions: Array, y: PyTree, head: HeadValues, t: Array | int
) -> Assessment:
    """The loss of these predictions."""

    def one_row(loss: Function, prediction: Array, target: PyTree) -> tuple[Array, Array]:
        return jax.value_and_grad(row_loss, 2)(descent, loss, prediction, target, head, t)

    return Assessment.of(*over_rows(one_row, descent.loss, predictions, y))


def row_derivatives(
    descent: Descent,
    loss: Function,
    prediction: Array,
    target: PyTree,
    head: HeadValues,
    t: Array | int,
) -> tuple[Array, Array, HeadLeaves]:
    """∂₁L, the (k, k) ∂₁₁L and the head's gradient, for one row."""

    def gradients(point: Array) -> tuple[Array, tuple[Array, HeadLeaves]]:
        slope, by_head = jax.grad(row_loss, (2, 4))(descent, loss, point, target, head, t)
        return slope, (slope, by_head)

    curvature, (slope, by_head) = jax.jacfwd(gradients, has_aux=True)(prediction)
    return slope, curvature.reshape(prediction.size, prediction.size), by_head


def derivatives(
    descent: Descent,
    predictions: Array,
    y: PyTree,
    head: HeadLeaves,
    weights: Array | None,
    t: Array | int,
    second_order: bool = True,
) -> Derivatives:
    """The derivatives for every row, under (m,) `weights`.

    A row of weight 0 is absent, even where its loss overflows. Without `second_order` the loss
    needs only a gradient, and no row's own gradient in the head is ever formed.
    """
    chex.assert_shape(predictions, (None, *descent.prediction_shape))
    if not descent.loss.known_continuous:
        predictions = off_zero(predictions)
    if not second_order:
        return _gradients(descent, predictions, y, head, weights, t)

    def one_row(loss: Function, prediction: Array, target: PyTree) -> PyTree:
        return row_derivatives(descent, loss, prediction, target, head, t)

    found = over_rows(one_row, descent.loss, predictions, y)
    slope, curvature, by_head = jax.tree.map(lambda rows: weighted(rows, weights), found)
    return Derivatives(
        slope=slope,
        curvature=jnp.moveaxis(curvature, 0, -1),
        head=tuple(leaf.sum(0) for leaf in by_head),
    )


def weighted(rows: Array, weights: Array | None) -> Array:
    """Each row times its weight, and exactly 0 where that is 0."""
    if weights is None:
        return rows
    weights = jnp.expand_dims(weights, range(1, rows.ndim))
    return jnp.where(weights == 0, 0, weights * rows)


def _gradients(
    descent: Descent,
    predictions: Array,
    y: PyTree,
    head: HeadLeaves,
    weights: Array | None,
    t: Array | int,
) -> Derivatives:
    def total(predictions: Array, head: HeadLeaves) -> Array:
        return weighted(row_losses(descent, predictions, y, head, t), weights).sum()

    slope, by_head = jax.grad(total, (0, 1))(predictions, head)
    if weights is not None:
        # An absent row's slope is 0 times its derivative, which may have overflowed.
        slope = weighted(slope, (weights != 0).astype(slope.dtype))
    return Derivatives(slope=slope, curvature=None, head=by_head)


def is_flat(curvature: Array) -> Array:
    """Whether the mean of (k, k, m) curvatures is under three standard errors above 0.

    With several outputs, the direction of least mean curvature is judged.
    """
    chex.assert_rank(curvature, 3)
    along = curvature[0, 0]
    rounding: ArrayLike = 0
    if len(curvature) > 1:
        weakest = jnp.linalg.eigh(curvature.mean(-1))[1][:, 0]
        along = jnp.tensordot(jnp.outer(weakest, weakest), curvature)
        rounding = 100 * jnp.finfo(along.dtype).eps * jnp.abs(curvature).mean()
    mean = along.mean()
    variance = jnp.maximum(along @ along / along.size - mean**2, 0)
    return mean <= 3 * jnp.sqrt(variance / along.size) + rounding


def step_weights(
    descent: Descent, weights: Array | None, key: Array | None, t: Array, like: Array
) -> Array | None:
    """One step's (m,) row weights: `weights` times the minibatch's mask, or None if all are 1.

    `like` has a row for each sample, and the dtype of the result.
    """
    if not descent.minibatch:
        return weights
    assert key is not None
    draws = jax.random.uniform(derived_key(key, t), like.shape[:1], jnp.float32)
    mask = (draws < descent.batch_fraction).astype(like.dtype)
    return mask if weights is None else mask * weights
