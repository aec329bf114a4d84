"""Losses row by row: with weights, offsets and several classes, and their derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer import losses
from gdinfer._flags import Flag
from gdinfer._functions import Function, over_rows, scalar_value, take
from gdinfer._reporting import raise_errors
from gdinfer.descent import Descent
from gdinfer.inference.run import infer
from gdinfer.tables.compiling import padded, run_compiled

_BLOCK = 1024  # rows per call, so that one compiled program serves tables of any length
_PROBED_ROWS = 64


class LossTerms(NamedTuple):
    """Each row's loss L, its score −∂L/∂prediction, and its curvature ∂²L/∂prediction²."""

    loss: np.ndarray
    score: np.ndarray
    curvature: np.ndarray


def adjusted(
    loss: Function, prediction: Array, row: dict[str, Array], *, step: Array | None = None
) -> Array:
    """The loss of a row that has a weight and an offset."""
    loss = take(loss, row["index"].astype(int))
    return row["weight"] * loss(prediction + row["offset"], row["y"], step=step)


def softmax(logits: Array, label: Array) -> Array:
    """The cross-entropy with a logit for every class, so that shrinkage favours none of them."""
    return losses.multinomial()(logits[1:] - logits[0], label)


def each_against_rest(
    loss: Function, predictions: Array, row: dict[str, Array], *, step: Array | None = None
) -> Array:
    """The sum over the classes of a loss for two, each class being +1 and the others −1."""
    signs = jnp.where(row["y"] == jnp.arange(len(predictions)), 1.0, -1.0)

    def one_class(prediction: Array, sign: Array) -> Array:
        return adjusted(loss, prediction, row | {"y": sign}, step=step)

    return jax.vmap(one_class)(predictions, signs).sum()


def _block_terms(
    loss: Function, predictions: Array, y: Array, rows: Array
) -> tuple[Array, Array, Array]:
    loss = take(loss, rows)

    def one_row(function: Function, prediction: Array, target: Array) -> Array:
        return scalar_value(function, prediction, target, 1)

    def values(at: Array) -> Array:
        return over_rows(one_row, loss, at, y)

    # At an exact 0 autodiff gets hand-written kinks wrong.
    predictions = jnp.where(predictions == 0, jnp.finfo(predictions.dtype).eps ** 2, predictions)
    slopes = jax.grad(lambda at: values(at).sum())
    slope, curvature = jax.jvp(slopes, (predictions,), (jnp.ones_like(predictions),))
    return values(predictions), -slope, curvature


def loss_terms(loss: Function, predictions: np.ndarray, y: np.ndarray) -> LossTerms:
    """A loss of one output and its derivatives, for predictions and responses of one shape."""
    size = -(-y.size // _BLOCK) * _BLOCK
    rows = np.repeat(np.arange(len(y)), y.size // len(y))
    parts = zip(
        padded(predictions.ravel(), (size,), 0.0).reshape(-1, _BLOCK),
        padded(y.ravel(), (size,), 0.0).reshape(-1, _BLOCK),
        np.resize(rows, size).reshape(-1, _BLOCK),
        strict=True,
    )
    blocks = [run_compiled(_block_terms, loss, *part) for part in parts]
    terms = np.concatenate(jax.device_get(blocks), axis=1)
    return LossTerms(*terms[:, : y.size].reshape(3, *y.shape))


def _flags_of_idle_step(loss: Function, predictions: Array, y: Array) -> Array:
    """The checks that `infer` makes of a loss, from a step that stays at these predictions."""
    idle = Descent(loss, steps=1, step_size=0.0)
    return infer(idle, predictions[:, None], y, init=jnp.ones(1)).flags


def examine(loss: Function, y: np.ndarray) -> tuple[bool, float]:
    """Whether a user's loss depends on the residual alone, and its largest curvature at the start.

    Raises:
        ValueError: If the loss is not smooth, or does not accept y.
    """
    spread = y.std() or 1.0
    median = np.full(len(y), np.median(y))
    near = median + spread * np.sin(np.arange(len(y)))
    here = loss_terms(loss, near, y).loss
    shifted = loss_terms(loss, near + spread, y + spread).loss
    with np.errstate(invalid="ignore"):
        of_residual = bool((np.abs(here - shifted) <= 1e-6 * np.abs(here).mean()).all())

    probed = np.quantile(y, np.linspace(0, 1, _PROBED_ROWS), method="nearest")
    predictions = probed if of_residual else np.resize([3.0, -3.0], _PROBED_ROWS)
    sampled = take(loss, np.linspace(0, len(y) - 1, _PROBED_ROWS).astype(int))
    flags = np.asarray(
        run_compiled(_flags_of_idle_step, sampled, predictions + 1e-3 * spread, probed)
    )
    if (flags & Flag.LOSS_JUMPS).any():
        raise ValueError(
            f"The derivative of the loss {loss.name} jumps, and the estimators need a smooth one "
            'for their step size and their intervals. Use "smoothed_quantile" or "huber" for the '
            'absolute loss and "logistic" for the hinge, or call gdinfer.infer with folds.'
        )
    raise_errors(flags)

    starts = [y, median] if of_residual else [np.zeros(len(y))]
    curvature = float(np.abs([loss_terms(loss, start, y).curvature for start in starts]).max())
    if not 0 < curvature < np.inf:
        raise ValueError(
            f"The loss {loss.name} has no finite, non-zero curvature at the start. Use a smooth "
            "loss."
        )
    return of_residual, curvature
