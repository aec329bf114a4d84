"""The backward sweep that both sides share.

Row t of either matrix is the mean, over samples or coordinates, of the vectors

    x_s = local_s(Σ_{r>s} kernel[r, s] · x_r),   s = t, t − 1, …, 0.

Steps are grouped in tiles, so that most of the sum is a product of matrices.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def tile_size(steps: int) -> int:
    return min(steps, 16)


def padded(steps: int) -> int:
    """The number of steps, rounded up to whole tiles."""
    tile = tile_size(steps)
    return -(-steps // tile) * tile


def sweep(
    kernel: Array, t: Array, local: Callable[[Any, Array, Array], tuple[Any, Array]], carry: Any, work: Array
) -> tuple[Array, Array]:
    """Return the mean of each x_s, and the work array for the next sweep to reuse.

    Args:
        kernel: Strictly lower triangular and padded.
        t: The row to compute.
        local: Maps (carry, s, the sum above) to (carry, x_s).
        carry: The first carry of `local`.
        work: (padded steps, width), with any content.
    """
    size, width = work.shape
    tile = tile_size(size)
    top = t // tile

    def rows(array: Array, j: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, j * tile, tile, allow_negative_indices=False)

    def block(i: Array, j: Array) -> Array:
        return lax.dynamic_slice(kernel, (i * tile, j * tile), (tile, tile), allow_negative_indices=False).T

    def one_tile(done: Array, loop: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        carry, work, means = loop
        j = top - done
        empty = jnp.zeros((tile, width), work.dtype)
        later = lax.fori_loop(j + 1, top + 1, lambda i, total: total + block(i, j) @ rows(work, i), empty)
        within = block(j, j)

        def one_step(back: Array, inner: tuple[Any, Array]) -> tuple[Any, Array]:
            carry, x = inner
            s = tile - 1 - back
            carry, value = local(carry, j * tile + s, later[s] + within[s] @ x)
            return carry, x.at[s].set(value)

        carry, x = lax.fori_loop(jnp.maximum((j + 1) * tile - 1 - t, 0), tile, one_step, (carry, empty))
        mean = x @ jnp.full(width, 1 / width, work.dtype)
        return (
            carry,
            lax.dynamic_update_slice_in_dim(work, x, j * tile, 0),
            lax.dynamic_update_slice_in_dim(means, mean, j * tile, 0),
        )

    _, work, means = lax.fori_loop(0, top + 1, one_tile, (carry, work, jnp.zeros(size, work.dtype)))
    return means, work
