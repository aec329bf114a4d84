"""Searching a function for the jumps and kinks that autodiff does not see."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._kernels import finite_or_zero

_CELLS = 48


Curve = Callable[[Array], tuple[Array, Array]]


class Roughness(NamedTuple):
    """For each element, the size of a jump or else 0, and whether the slope jumps."""

    jump: Array
    kink: Array


def with_derivative(function: Callable[[Array], Array]) -> Curve:
    """Pair an elementwise function with its derivative."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))


def roughness(curve: Curve, low: Array, high: Array) -> Roughness:
    """Search an elementwise function between `low` and `high`.

    Over a grid, differences of the function are compared with the integral of its derivative, and
    the worst cell is magnified, twice. A kink's mismatch shrinks with the cell; a jump's stays.
    """
    grid = np.linspace(0, 1, _CELLS + 1, dtype=low.dtype)[:, None]

    # The points are carried, not recomputed: XLA may round two copies differently, and `max` then has no derivative.
    def magnify(points: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        value, slope = jax.vmap(curve)(points)
        start, span = points[0], (points[-1] - points[0]) / _CELLS
        # A point at which the function fails must not hide a jump elsewhere.
        mismatch = finite_or_zero(
            jnp.abs(value[1:] - value[:-1] - span * (slope[1:] + slope[:-1]) / 2)
        )
        bend, value, slope = map(finite_or_zero, (jnp.abs(jnp.diff(slope, axis=0)), value, slope))
        # Neither rounding nor the steepest slope in sight can explain a jump.
        rounding = (
            100 * jnp.finfo(low.dtype).eps * jnp.max(jnp.abs(value) + jnp.abs(slope * start), 0)
        )
        cell, steepest = (
            start + span * (mismatch.argmax(0).astype(low.dtype) + grid),
            jnp.abs(slope).max(0),
        )
        return cell, (mismatch.max(0), rounding + 2 * span * steepest, bend.max(0), steepest)

    # The uneven margins keep grid points off round numbers, where kinks live.
    span = high - low + 1e-3 * jnp.maximum(jnp.abs(low), jnp.abs(high))
    _, (mismatch, explained, bend, steepest) = jax.lax.scan(
        magnify, low + span * (1.0271 * grid - 0.0123), length=3
    )
    jumps = mismatch[2] > jnp.maximum(0.4 * mismatch[1], explained[2] + 1e-4 * mismatch[0])
    return Roughness(
        jnp.where(jumps, mismatch[2], 0), bend[2] > jnp.maximum(0.4 * bend[1], 1e-3 * steepest[0])
    )
