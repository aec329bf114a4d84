"""Probes for the jumps and kinks that autodiff gets wrong."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._functions import over_rows, take
from gdinfer._step import apply_prox, initial_state, off_zero, slopes, update
from gdinfer.descent import Descent
from gdinfer.diagnostics.flags import Flag, raised

_CELLS = 48
_ROWS = 32
Curve = Callable[[Array], tuple[Array, Array]]


def with_derivative(function: Callable[[Array], Array]) -> Curve:
    """Pair an elementwise function with its derivative."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))


def jumps(curve: Curve, low: Array, high: Array) -> Array:
    """For each element, whether an elementwise function jumps between `low` and `high`.

    Over a grid, differences of the function are compared with the integral of its derivative, and
    the worst cell is magnified, twice. A kink's mismatch shrinks with the cell; a jump's stays.
    """
    grid = np.linspace(0, 1, _CELLS + 1, dtype=low.dtype)[:, None]

    def magnify(cell: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        start, span = cell
        value, slope = jax.vmap(curve)(start + span * grid)
        span = span / _CELLS
        mismatch = jnp.abs(value[1:] - value[:-1] - span * (slope[1:] + slope[:-1]) / 2)
        mismatch = jnp.where(jnp.isfinite(mismatch), mismatch, 0)
        # Neither rounding nor the steepest slope in sight can explain a jump.
        rounding = 100 * jnp.finfo(low.dtype).eps * jnp.max(jnp.abs(value) + jnp.abs(slope * start), 0)
        cell = (start + span * mismatch.argmax(0).astype(low.dtype), span)
        return cell, (mismatch.max(0), rounding + 2 * span * jnp.abs(slope).max(0))

    # The uneven margins keep grid points off round numbers, where kinks live.
    span = high - low + 1e-3 * jnp.maximum(jnp.abs(low), jnp.abs(high))
    _, (mismatch, explained) = jax.lax.scan(magnify, (low - 0.0123 * span, 1.0271 * span), length=3)
    return mismatch[2] > jnp.maximum(0.4 * mismatch[1], explained[2] + 1e-4 * mismatch[0])


def _misleads(curve: Curve, zeros: Array) -> Array:
    """Whether the value or derivative at exactly 0 differs from limits on which both sides agree."""
    beside = off_zero(zeros)
    left, centre, right = jnp.stack(jax.vmap(curve)(jnp.stack([-beside, zeros, beside])), axis=1)
    tolerance = 1e-3 * jnp.abs(right) + 1e-6
    return jnp.any((jnp.abs(left - right) <= tolerance) & ~(jnp.abs(centre - right) <= tolerance))


def target_flags(descent: Descent, y: Any) -> Array:
    """Whether y is outside what a built-in loss accepts."""
    if descent.loss.targets == "any":
        return jnp.zeros((), np.int32)
    labels = jax.tree.leaves(y)[0]
    accepted = jnp.abs(labels) == 1 if descent.loss.targets == "signs" else labels >= 0
    return raised(~accepted.all(), Flag.BAD_TARGETS)


def loss_flags(descent: Descent, initial: Array, predictions: Array, y: Any, usable: Array) -> Array:
    """Probe the loss on a few rows and steps, over the initial predictions and those of the `usable` steps."""
    flags = target_flags(descent, y)
    if descent.loss.vetted:
        return flags
    rows = jnp.asarray(np.linspace(0, predictions.shape[1] - 1, _ROWS).astype(int))
    loss, targets = take(descent.loss, rows), jax.tree.map(lambda column: column[rows], y)
    steps = np.linspace(0, descent.steps - 1, _ROWS).astype(int)

    def curve(x: Array) -> tuple[Array, Array]:
        return over_rows(lambda f, p, row: slopes(f, p, *row), loss, x, (targets, steps))

    seen = jnp.where(usable[:, None], predictions, initial)
    low, high = jnp.minimum(seen.min(), initial.min()), jnp.maximum(seen.max(), initial.max())
    found = jumps(curve, jnp.full(_ROWS, low), jnp.full(_ROWS, high))
    kink = (initial == 0).any() & _misleads(curve, jnp.zeros(_ROWS, predictions.dtype))
    return flags | raised(found.any(), Flag.LOSS_JUMPS) | raised(kink, Flag.KINK)


def update_flags(descent: Descent, points: Array, gradients: Array, usable: Array) -> Array:
    """Probe the prox and the optimiser over the (T, n) points and gradients of the `usable` steps."""
    flags, ones = jnp.zeros((), np.int32), jnp.ones_like(points[0])
    step_sizes = descent.step_size_at(jnp.arange(descent.steps)).astype(points.dtype)
    if descent.prox is not None and not descent.prox.vetted:
        inputs = points + step_sizes[:, None] * gradients
        reach = jnp.where(usable[:, None], jnp.abs(inputs), 0).max() * ones

        def curve(t: Any) -> Curve:
            return with_derivative(lambda x: apply_prox(descent, x, t))

        steps = jnp.stack([step_sizes.argmax(), descent.steps - 1])
        flags |= raised(jax.lax.map(lambda t: jumps(curve(t), -reach, reach), steps).any(), Flag.UPDATE_JUMPS)
        flags |= raised((inputs == 0).any() & _misleads(curve(step_sizes.argmin()), 0 * ones), Flag.KINK)
    if descent.optimizer is not None and descent.steps > 1:
        # The second step is probed, since `linearise` accounts for a jump in the first. A few
        # coordinates whose first gradient was nearly 0 still look like a first step.
        block = update(descent, initial_state(descent, points[0]).coefficients, gradients[0], 0)
        reach = jnp.abs(gradients[:2]).max() * ones
        found = jumps(with_derivative(lambda move: update(descent, block, move, 1).iterate), -reach, reach)
        flags |= raised((found & (gradients[0] != 0)).mean() > 0.5, Flag.UPDATE_JUMPS)
    return flags
