"""Small operations on the recursion's tables, whose axes run over slots and units.

A row of τ̃ or ρ̃ has shape (k, slots, k). A table of sums begins with the axes (slots, k). A *unit*
is a sample or a coordinate.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from gdinfer.engine.findings import Mean

ERROR_DRAWS = 7


def contract(row: Array, sums: Array) -> Array:
    """Σ_a row_a · sums[a], such as the Onsager term Σ_a ρ̃_a u_a."""
    return jnp.tensordot(row, sums)


def in_slot(slot: Array, size: int) -> Array:
    """A (1, slots, 1) mask of one slot of a row."""
    return (jnp.arange(size) == slot)[None, :, None]


def impulse(slot: Array, size: int, k: int, dtype: DTypeLike) -> Array:
    """The (k, slots, k) row e_t: the identity in one slot, and 0 elsewhere."""
    return jnp.where(in_slot(slot, size), jnp.eye(k, dtype=dtype)[:, None], 0)


def _averaging(units: int, dtype: DTypeLike, draws: bool) -> np.ndarray:
    """Weights over the units: a column for the mean, and one of random signs for each draw."""
    if not draws:
        return np.full((units, 1), 1 / units, dtype)
    alternating = np.tile((-1.0) ** np.arange(units), (ERROR_DRAWS, 1))
    signs = np.random.default_rng(units).permuted(alternating, axis=1)
    return (np.c_[np.ones(units), (signs - signs.mean()).T] / units).astype(dtype)


def mean_over_units(terms: Array, draws: bool, dtype: DTypeLike | None = None) -> Mean:
    """The mean over the last axis, in `dtype`, and if asked for draws of its sampling error."""
    units = terms.shape[-1]
    draws = draws and units > 1
    means = (terms @ _averaging(units, terms.dtype, draws)).astype(dtype or terms.dtype)
    return Mean(value=means[..., 0], draws=jnp.moveaxis(means[..., 1:], -1, 0) if draws else None)


def with_slots(array: Array, size: int, *axes: int) -> Array:
    """The array, with zeros added along these axes up to so many slots."""
    extra = [size - length if axis in axes else 0 for axis, length in enumerate(array.shape)]
    return jnp.pad(array, [(0, more) for more in extra])
