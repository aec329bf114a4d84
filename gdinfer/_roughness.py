"""Searching a function for the jumps and kinks that autodiff does not see."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._kernels import finite_or_zero

_CELLS = 48

# An elementwise function that returns its value and its derivative.
Curve = Callable[[Array], tuple[Array, Array]]


class Roughness(NamedTuple):
    """For each element, the size of a jump or else 0, and whether the slope jumps."""

    jump: Array
    kink: Array


class _GridSummary(NamedTuple):
    """The largest of each quantity over the cells of one grid.

    Attributes:
        mismatch: Between the function's change over a cell and the integral of its derivative.
        explained: The mismatch that rounding and the steepest slope could account for.
        bend: The change of the slope over a cell.
        steepest: The size of the slope.
    """

    mismatch: Array
    explained: Array
    bend: Array
    steepest: Array


def with_derivative(function: Callable[[Array], Array]) -> Curve:
    """Pair an elementwise function with its derivative."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))


def roughness(curve: Curve, low: Array, high: Array) -> Roughness:
    """Search an elementwise function for jumps and kinks.

    Over a grid, differences of the function are compared with the integral of its derivative, and
    the worst cell is magnified, twice. A kink's mismatch shrinks with the cell; a jump's stays.

    Args:
        curve: From (size,) arguments to their (size,) values and derivatives.
        low: (size,), where the search of each element starts.
        high: (size,), where it ends.
    """
    chex.assert_rank(low, 1)
    chex.assert_equal_shape([low, high])
    grid = np.linspace(0, 1, _CELLS + 1, dtype=low.dtype)[:, None]
    eps = jnp.finfo(low.dtype).eps

    # The points are carried, not recomputed: XLA may round two copies differently, and `max` then
    # has no derivative.
    def magnify(points: Array, _: None) -> tuple[Array, _GridSummary]:
        value, slope = jax.vmap(curve)(points)
        start = points[:1]
        width = (points[-1:] - start) / _CELLS
        integral = width * (slope[1:] + slope[:-1]) / 2
        # A point at which the function fails must not hide a jump elsewhere.
        mismatch = finite_or_zero(jnp.abs(value[1:] - value[:-1] - integral))
        bend = finite_or_zero(jnp.abs(jnp.diff(slope, axis=0)))
        value = finite_or_zero(value)
        slope = finite_or_zero(slope)
        rounding = 100 * eps * jnp.max(jnp.abs(value) + jnp.abs(slope * start), 0)
        steepest = jnp.abs(slope).max(0)
        summary = _GridSummary(
            mismatch=mismatch.max(0),
            explained=rounding + 2 * width[0] * steepest,
            bend=bend.max(0),
            steepest=steepest,
        )
        worst = mismatch.argmax(0, keepdims=True).astype(low.dtype)
        return start + width * (worst + grid), summary

    # The uneven margins keep grid points off round numbers, where kinks usually are.
    span = high - low + 1e-3 * jnp.maximum(jnp.abs(low), jnp.abs(high))
    points = low[None] + span[None] * (1.0271 * grid - 0.0123)
    _, (mismatch, explained, bend, steepest) = jax.lax.scan(magnify, points, length=3)
    jumps = mismatch[2] > jnp.maximum(0.4 * mismatch[1], explained[2] + 1e-4 * mismatch[0])
    kinks = bend[2] > jnp.maximum(0.4 * bend[1], 1e-3 * steepest[0])
    return Roughness(jump=jnp.where(jumps, mismatch[2], 0), kink=kinks)
