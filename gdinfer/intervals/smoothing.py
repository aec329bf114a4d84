"""The loss's slope and curvature at the held-out predictions, smoothed where the slope jumps.

Any smooth function of a row's held-out prediction and its response gives valid intervals; the
choice changes only their width. So the loss is smoothed here, while descent trains on it as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdinfer._functions import Function, failure, over_rows, take
from gdinfer._kernels import by_output, by_unit
from gdinfer._keys import fixed_signs
from gdinfer._roughness import roughness, with_derivative
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent
from gdinfer.descent.rows import HeadLeaves, is_flat, off_zero, row_derivatives, row_loss
from gdinfer.engine.findings import HeldOut

_PAIRS = 32  # of opposite shifts, over which several outputs are smoothed
_PROBED_ROWS = 32
_MOST_VARIATION = 2  # of a row's curvature, relative to its mean: a box then holds a fifth of rows
_MOST_DOUBLINGS = 40


class Slopes(NamedTuple):
    """The (k, m) slope of each row's loss, and its (k, k, m) derivative by the prediction."""

    slope: Array
    curvature: Array


class _HeldOutLoss(NamedTuple):
    """The rows' losses at one step, as functions of their held-out predictions."""

    descent: Descent
    y: PyTree
    held_out: HeldOut
    t: Array

    @property
    def predictions(self) -> Array:
        """(k, m)."""
        return by_output(self.held_out.predictions)

    def shifted(self, shift: Array) -> tuple[Array, Array]:
        """The (m,) losses and (k, m) slopes, after a shift of the (k, m) predictions."""

        def one_row(loss: Function, prediction: Array, target: PyTree, head: HeadLeaves) -> PyTree:
            arguments = (self.descent, loss, prediction, target, head, self.t)
            return jax.value_and_grad(row_loss, 2)(*arguments)

        predictions = by_unit(self.predictions + shift, self.descent.outputs)
        values, slope = self.held_out.over_rows(one_row, self.descent.loss, predictions, self.y)
        return values, by_output(slope)


def _exact(losses: _HeldOutLoss) -> Slopes:
    descent, y, held_out, t = losses

    def one_row(loss: Function, prediction: Array, target: PyTree, head: HeadLeaves) -> PyTree:
        return row_derivatives(descent, loss, prediction, target, head, t)[:2]

    predictions = held_out.predictions
    if not descent.loss.known_continuous:
        predictions = off_zero(predictions)
    slope, curvature = held_out.over_rows(one_row, descent.loss, predictions, y)
    return Slopes(slope=by_output(slope), curvature=jnp.moveaxis(curvature, 0, -1))


def _over_box(losses: _HeldOutLoss, half_width: Array) -> Slopes:
    """For one output, the derivatives of the loss's mean over a box around each prediction."""
    shifts = jnp.stack([-half_width, half_width])
    values, slopes = jax.vmap(losses.shifted)(shifts)
    return Slopes(
        slope=(values[1] - values[0])[None] / (2 * half_width),
        curvature=(slopes[1] - slopes[0])[None] / (2 * half_width),
    )


def _box_half_width(losses: _HeldOutLoss) -> Array:
    """Half the spread of the predictions, doubled until enough rows share the curvature.

    Early in a run the predictions have hardly any spread, and a box of that size meets no kink.
    """
    losses = lax.stop_gradient(losses)
    predictions = losses.predictions
    least = jnp.finfo(predictions.dtype).eps ** 0.5 * (1 + jnp.abs(predictions).mean())
    first = jnp.maximum(predictions.std() / 2, least)

    def too_narrow(doublings: Array) -> Array:
        curvature = _over_box(losses, jnp.ldexp(first, doublings)).curvature
        shared = curvature.std() < _MOST_VARIATION * curvature.mean()
        return ~shared & (doublings < _MOST_DOUBLINGS)

    doublings = lax.while_loop(too_narrow, lambda doublings: doublings + 1, jnp.int32(0))
    return jnp.where(doublings < _MOST_DOUBLINGS, jnp.ldexp(first, doublings), first)


def _spreads(losses: _HeldOutLoss) -> Array:
    """(k, 1), the spread of each output's predictions, or 1 where it has none."""
    spreads = lax.stop_gradient(losses.predictions).std(1, keepdims=True)
    return jnp.where(spreads > 0, spreads, 1)


def _over_normals(losses: _HeldOutLoss) -> Slopes:
    """For several outputs, the mean slope over normal shifts, and its derivative by parts."""
    k, m = losses.predictions.shape
    dtype = losses.predictions.dtype
    widths = _spreads(losses) / 2
    # One table serves all shifts, rotated along the rows and with other signs for each.
    table = jax.random.normal(jax.random.key(0), (k, m), jnp.float32).astype(dtype)
    table = table * lax.rsqrt((table**2).mean(1, keepdims=True))
    signs = fixed_signs(_PAIRS * k, dtype).reshape(_PAIRS, k, 1)
    normals = signs * jnp.stack([jnp.roll(table, turn, axis=1) for turn in range(_PAIRS)])

    def one_pair(normal: Array) -> Array:
        return jax.vmap(losses.shifted)(jnp.stack([-widths * normal, widths * normal]))[1]

    slopes = lax.map(one_pair, normals)
    differences = (slopes[:, 1] - slopes[:, 0]) / 2
    curvature = jnp.einsum("sam,sbm->abm", differences, normals / widths[None]) / _PAIRS
    return Slopes(slope=slopes.mean((0, 1)), curvature=curvature)


def _smoothed(losses: _HeldOutLoss) -> Slopes:
    if len(losses.predictions) == 1:
        return _over_box(losses, _box_half_width(losses))
    return _over_normals(losses)


def _slope_jumps(losses: _HeldOutLoss) -> Array:
    """Whether the slope of any of a few rows jumps near its prediction."""
    losses = lax.stop_gradient(losses)
    descent, y, held_out, t = losses
    k, m = losses.predictions.shape
    dtype = losses.predictions.dtype
    rows = np.linspace(0, m - 1, _PROBED_ROWS).astype(int)
    targets = jax.tree.map(lambda column: column[rows], y)
    head = held_out.fits.head
    if held_out.partition is not None:
        head = tuple(leaf[0] for leaf in head)
    directions = _spreads(losses) * fixed_signs(k * len(rows), dtype).reshape(k, -1)

    def one_row(loss: Function, prediction: Array, target: PyTree) -> Array:
        return jax.grad(row_loss, 2)(descent, loss, prediction, target, head, t)

    def slope_along(x: Array) -> Array:
        predictions = by_unit(losses.predictions[:, rows] + x[None] * directions, descent.outputs)
        slope = over_rows(one_row, take(descent.loss, rows), predictions, targets)
        return (by_output(slope) * directions).sum(0)

    reach = jnp.full(len(rows), 3, dtype)
    return roughness(with_derivative(slope_along), -reach, reach).jump.any()


def held_out_slopes(descent: Descent, y: PyTree, held_out: HeldOut, t: Array) -> Slopes:
    """The slope and curvature of the loss at the held-out predictions of the step of index t.

    They are the loss's own wherever its slope is continuous and its curvature can be used.
    """
    losses = _HeldOutLoss(descent=descent, y=y, held_out=held_out, t=t)
    if descent.loss.known_continuous:
        return _exact(losses)
    if failure(_exact, losses):  # The loss has a gradient, and no second derivative.
        return _smoothed(losses)
    exact = _exact(losses)
    needs_smoothing = _slope_jumps(losses)
    if len(exact.slope) == 1:
        # A kink that is still out of the predictions' reach shows only as a lack of curvature.
        needs_smoothing |= is_flat(lax.stop_gradient(exact.curvature))
    return lax.cond(needs_smoothing, lambda: _smoothed(losses), lambda: exact)
