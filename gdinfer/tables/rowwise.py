"""Losses row by row: with weights, offsets and several classes, their derivatives, and what a user's own is like."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer import losses
from gdinfer._functions import Function, over_rows, scalar_value
from gdinfer._reporting import raise_errors
from gdinfer.descent import Descent
from gdinfer.descent.inputs import prepare
from gdinfer.inference.run import unreported


def adjusted(
    loss: Function, prediction: Array, row: dict[str, Array], *, step: Any = None
) -> Array:
    return row["weight"] * loss(prediction + row["offset"], row["y"], step=step)


def softmax(logits: Array, label: Array) -> Array:
    """The cross-entropy with a logit for every class, so that shrinkage favours none of them."""
    return losses.multinomial()(logits[1:] - logits[0], label)


def each_against_rest(
    loss: Function, predictions: Array, label: Array, *, step: Any = None
) -> Array:
    signs = jnp.where(label == jnp.arange(len(predictions)), 1.0, -1.0)
    return jax.vmap(lambda prediction, sign: loss(prediction, sign, step=step))(
        predictions, signs
    ).sum()


def values(loss: Function, predictions: Array, y: Any, step: Any = 1) -> Array:
    """Each row's loss, at a step counted from 1."""
    return over_rows(
        lambda f, prediction, target: scalar_value(f, prediction, target, step),
        loss,
        predictions,
        y,
    )


@jax.jit
def derivatives(loss: Function, predictions: Array, y: Array) -> tuple[Array, Array, Array]:
    """Each row's L, −∂₁L and ∂₁₁L."""
    # At an exact 0 autodiff gets hand-written kinks wrong.
    predictions = jnp.where(predictions == 0, jnp.finfo(predictions.dtype).eps ** 2, predictions)
    slopes = jax.grad(lambda p: values(loss, p, y).sum())
    slope, curvature = jax.jvp(slopes, (predictions,), (jnp.ones_like(predictions),))
    return values(loss, predictions, y), -slope, curvature


def examine(loss: Function, y: np.ndarray) -> tuple[bool, float]:
    """Whether a user's loss is one of the residual, and its largest curvature at the start. Raises if it is unfit."""
    spread, median = y.std() or 1.0, np.full(len(y), np.median(y))
    near = median + spread * np.sin(np.arange(len(y)))
    here, shifted = (np.asarray(derivatives(loss, near + c, y + c)[0]) for c in (0, spread))
    with np.errstate(invalid="ignore"):
        linear = bool((np.abs(here - shifted) <= 1e-6 * np.abs(here).mean()).all())
    # A step that goes nowhere, for the checks that every run makes of its loss over the range of its predictions.
    probes, idle = (
        y if linear else 3 * np.sign(near - median),
        Descent(loss, steps=1, step_size=0.0),
    )
    data = prepare(idle, probes[:, None] + 1e-3 * spread, y, np.ones(1), None, None)
    raise_errors(np.asarray(unreported(idle, data).flags))
    curvature = float(
        np.abs([derivatives(loss, p, y)[2] for p in ((y, median) if linear else (0 * y,))]).max()
    )
    if not 0 < curvature < np.inf:
        raise ValueError(
            f"The loss {loss.name} has no finite, non-zero curvature at the start. Use a smooth loss."
        )
    return linear, curvature
