"""The backward sweep that both sides share.

Row t of either matrix is the mean, over samples or coordinates, of the vectors

    x_s = local_s(Σ_{r>s} kernel[r, s] · x_r),   s = t, t − 1, …, 0.

Steps are grouped in tiles, so that most of the sum is a product of matrices.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdinfer._arrays import at, average, put
from gdinfer.onsager.extrapolation import Anchors

Local = Callable[[Any, Array, Array], tuple[Any, Array]]


def tile_size(steps: int) -> int:
    """About 16 steps, or 32 in long runs, evened out so that little padding is needed."""
    tiles = -(-steps // (16 if steps <= 256 else 32))
    return -(-steps // tiles)


def padded(steps: int) -> int:
    """The number of steps, rounded up to whole tiles."""
    tile = tile_size(steps)
    return -(-steps // tile) * tile


def _window_sizes(tiles: int) -> list[int]:
    """Numbers of tiles, up to `tiles` − 1, that grow by about half each."""
    sizes = [0]
    while sizes[-1] < tiles - 1:
        sizes.append(min(sizes[-1] + max(1, sizes[-1] // 2), tiles - 1))
    return sizes


def sweep(kernel: Array, t: Array, local: Local, carry: Any, work: Array) -> tuple[Array, Array]:
    """Return the mean of each x_s, and the work array for the next sweep to reuse.

    Args:
        kernel: Padded, with ones on its diagonal, and zeros above it and in the rest of the rows after t.
        t: The row to compute.
        local: Maps (carry, s, the sum above) to (carry, x_s).
        carry: The first carry of `local`.
        work: (padded steps, width), with any finite content.
    """
    size, width = work.shape
    tile = tile_size(size)
    top, windows = t // tile, _window_sizes(size // tile)
    window_for = jnp.asarray(np.searchsorted(windows, np.arange(size // tile)))

    def block(row: Array, column: Array, shape: tuple[int, int]) -> Array:
        return lax.dynamic_slice(kernel, (row, column), shape, allow_negative_indices=False)

    def from_later_tiles(rows: int, first: Array, work: Array) -> Array:
        """One product over a window of fixed size that holds all the finished tiles."""
        if not rows:
            return jnp.zeros((tile, width), work.dtype)
        start = jnp.minimum(first + tile, size - rows)
        weights = jnp.where(start + jnp.arange(rows) >= first + tile, block(start, first, (rows, tile)).T, 0)
        return weights @ lax.dynamic_slice_in_dim(work, start, rows, allow_negative_indices=False)

    branches = [functools.partial(from_later_tiles, tiles * tile) for tiles in windows]

    def one_tile(done: Array, loop: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        carry, work, means = loop
        first = (top - done) * tile

        # Row s of x holds its sum from later tiles until its turn, when the kernel's unit diagonal picks that up.
        def one_step(inner: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            s, carry, x = inner
            carry, value = local(carry, first + s, block(first, first + s, (tile, 1))[:, 0] @ x)
            return s - 1, carry, put(x, s, value)

        x = lax.switch(at(window_for, done), branches, first, work)
        _, carry, x = lax.while_loop(
            lambda inner: inner[0] >= 0, one_step, (jnp.minimum(t - first, tile - 1), carry, x)
        )
        return carry, put(work, first, x), put(means, first, average(x))

    _, work, means = lax.fori_loop(0, top + 1, one_tile, (carry, work, jnp.zeros(size, work.dtype)))
    return means, work


class Sweeper(NamedTuple):
    """What one side's sweeps carry: a reusable work array, or else the anchors of the approximation."""

    kernel: Array
    work: Array | None
    anchors: Anchors | None

    @classmethod
    def start(cls, size: int, width: int, dtype: Any, approximate: bool) -> "Sweeper":
        kernel = jnp.eye(size, dtype=dtype)
        if approximate:
            return cls(kernel, None, Anchors.start(size, dtype))
        return cls(kernel, jnp.zeros((size, width), dtype), None)

    def extend(
        self, t: Array, last: int, feedback: Array, local: Local, carry: Any, width: int
    ) -> tuple["Sweeper", Array]:
        """Add row t to the kernel, and return row t of the side's matrix."""
        kernel = put(self.kernel, t, feedback + (jnp.arange(len(feedback)) == t))

        def exact() -> tuple[Array, Array]:
            work = jnp.zeros((len(kernel), width), kernel.dtype) if self.work is None else self.work
            return sweep(kernel, t, local, carry, work)

        if self.anchors is None:
            row, work = exact()
            return Sweeper(kernel, work, None), row
        anchors, row = self.anchors.row(t, last, lambda: exact()[0])
        return Sweeper(kernel, None, anchors), row
