"""Probes for the jumps and kinks that autodiff gets wrong."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._flags import Flag
from gdinfer._functions import over_rows, take
from gdinfer._kernels import by_output, by_unit, quotient
from gdinfer._keys import fixed_normals
from gdinfer._roughness import Curve, roughness, with_derivative
from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.rows import off_zero, row_derivatives
from gdinfer.descent.update import Learner, Parameters, apply_prox
from gdinfer.diagnostics.flags import raised
from gdinfer.onsager.linearisation import update_map

_ROWS = 32
_SLIGHT = 0.05  # of an update's range: the jump that is too small to matter


def _misleads(curve: Curve, zeros: Array) -> Array:
    """Whether the value or derivative at exactly 0 differs from limits on which both sides agree."""
    beside = off_zero(zeros)
    left, centre, right = jnp.stack(jax.vmap(curve)(jnp.stack([-beside, zeros, beside])), axis=1)
    tolerance = 1e-3 * jnp.abs(right) + 1e-6
    return jnp.any((jnp.abs(left - right) <= tolerance) & ~(jnp.abs(centre - right) <= tolerance))


def _directions(number: int, descent: Descent, dtype: Any) -> np.ndarray:
    """(k, number) directions in the space of outputs, whose entries are 1 or more in size."""
    draws = fixed_normals((descent.outputs or 1, number), dtype)
    return np.ones_like(draws) if len(draws) == 1 else draws + np.sign(draws)


def target_flags(descent: Descent, y: Any) -> Array:
    """Whether y is outside what a built-in loss accepts."""
    if descent.loss.targets == "any":
        return jnp.zeros((), np.int32)
    labels = jax.tree.leaves(y)[0]
    if descent.loss.targets == "classes":
        return raised(
            ((labels < 0) | (labels > descent.outputs) | (labels % 1 != 0)).any(), Flag.BAD_LABELS
        )
    accepted = jnp.abs(labels) == 1 if descent.loss.targets == "signs" else labels >= 0
    return raised(~accepted.all(), Flag.BAD_TARGETS)


def probe_loss(
    descent: Descent, predictions: Array, y: Any, head: Any, t: Any
) -> tuple[Array, Array]:
    """The flags of a user's loss, and whether it has kinks: on a few rows and steps up to t, over these predictions."""
    rows = np.linspace(0, len(jax.tree.leaves(y)[0]) - 1, _ROWS).astype(int)
    loss, targets = take(descent.loss, rows), jax.tree.map(lambda column: column[rows], y)
    steps, directions = (
        t - t * jnp.arange(_ROWS, dtype=jnp.int32) // (_ROWS - 1),
        _directions(_ROWS, descent, predictions.dtype),
    )

    def one_row(function: Any, prediction: Array, row: Any) -> Any:
        return row_derivatives(descent, function, prediction, row[0], head, row[1].astype(int))[:2]

    def curve(x: Array) -> tuple[Array, Array]:
        slope, curvature = over_rows(
            one_row, loss, by_unit(x * directions, descent.outputs), (targets, steps)
        )
        return (by_output(slope) * directions).sum(0), jnp.einsum(
            "rij,ir,jr->r", curvature, directions, directions
        )

    low, high = predictions.min(), predictions.max()
    if len(directions) > 1:
        low, high = jnp.minimum(low, -high), jnp.maximum(-low, high)
    found = roughness(curve, jnp.full(_ROWS, low), jnp.full(_ROWS, high))
    at_zero = (predictions == 0).any() & _misleads(curve, jnp.zeros(_ROWS, predictions.dtype))
    return raised(found.jump.any(), Flag.LOSS_JUMPS) | raised(at_zero, Flag.KINK), found.kink.any()


def _few(n: int) -> np.ndarray:
    """The coordinates to vary. The others stay as they are, so that a norm of all hardly changes."""
    return np.unique(np.linspace(0, n - 1, np.clip(n // 4, 1, _ROWS)).astype(int))


def probe_prox(descent: Descent, inputs: Array, tick: Tick) -> tuple[Array, Array]:
    """The flags of a user's prox, and whether it has kinks: over these inputs, at this and the largest step size."""
    few, reach = _few(len(inputs)), jnp.abs(inputs).max()
    directions, ones = (
        _directions(len(few), descent, inputs.dtype),
        jnp.ones(len(few), inputs.dtype),
    )

    def curve(step_size: Array) -> Curve:
        def along(x: Array) -> Array:
            varied = inputs.at[few].set(by_unit(x * directions, descent.outputs))
            return (
                by_output(apply_prox(descent, varied, tick._replace(step_size=step_size))[few])
                * directions
            ).sum(0)

        return with_derivative(along)

    sizes = jnp.stack(
        [tick.step_size, descent.step_size_at(jnp.arange(descent.steps)).max().astype(inputs.dtype)]
    )
    found = jax.lax.map(lambda size: roughness(curve(size), -reach * ones, reach * ones), sizes)
    at_zero = (inputs == 0).any() & _misleads(curve(tick.step_size), 0 * ones)
    return raised(found.jump.any(), Flag.UPDATE_JUMPS) | raised(
        at_zero, Flag.KINK
    ), found.kink.any()


def probe_optimizer(
    descent: Descent, learner: Learner, move: Parameters, tick: Tick
) -> tuple[Array, Array]:
    """Whether this step's update, in any state array, jumps as the gradient varies; and whether it has kinks."""
    apply, inputs = update_map(descent, learner, move, tick)
    few = _few(inputs.shape[1])
    reach = jnp.full(len(few), jnp.abs(move.coefficients).max())

    def state(x: Array) -> Array:
        return apply(inputs.at[0, few].set(x))[:, few]

    spans = jnp.ptp(jax.vmap(state)(jnp.stack([-reach, 0 * reach, reach])), axis=0).mean(1)
    weights = quotient(1, spans)
    found = roughness(with_derivative(lambda x: weights @ state(x)), -reach, reach)
    return (found.jump > _SLIGHT).mean() > 0.5, found.kink.any()
