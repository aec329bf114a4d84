"""Small array operations, in the forms that XLA runs best and that autodiff survives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def finite_or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def at(array: Array, index: Any) -> Array:
    """`array[index]` for an index known to be in range, which compiles to less."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Any, rows: Array) -> Array:
    """Write one row, or several, from an index known to be in range. `.at[].set` makes a slower, checked scatter."""
    return jax.lax.dynamic_update_index_in_dim(array, rows, index, 0, allow_negative_indices=False)


def average(array: Array) -> Array:
    """The mean over the last axis as a product, which is one kernel where a reduction is several."""
    return array @ jnp.full(array.shape[-1], 1 / array.shape[-1], array.dtype)


def each_times(matrices: Array, columns: Array) -> Array:
    """A small matrix product per unit: (i, j, units) times (j, b, units) is (i, b, units).

    Spelt out, it is one fused loop over the units; as an einsum it would be a batch of tiny products.
    """
    terms = [matrices[:, j, None] * columns[j] for j in range(len(columns))]
    return sum(terms[1:], terms[0])


def quotient(numerator: Any, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0, with a finite derivative there."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def root(square: Array) -> Array:
    """The square root, or 0 where the argument is not positive, with a finite derivative there."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def pseudo_inverse(block: Array) -> Array:
    """The inverse of a k × k block, leaving out the directions in which it is singular."""
    return quotient(1, block) if len(block) == 1 else jnp.linalg.pinv(block)


def by_output(array: Array) -> Array:
    """(k, units) from the user's (units,) or (units, k). The recursion keeps its long axis last."""
    return array[None] if array.ndim == 1 else array.T


def by_unit(array: Array, outputs: int | None) -> Array:
    """The user's (units,) or (units, k) from (k, units)."""
    return array[0] if outputs is None else array.T


def pasted(small: Array, large: Array) -> Array:
    """`large` with `small` written into its first corner."""
    return jax.lax.dynamic_update_slice(large, small.astype(large.dtype), (0,) * large.ndim)
