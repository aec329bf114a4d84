"""The two sides, run backwards. With a slot for every step this is faster than `sides`, and holds T times less.

Row t of either matrix is the mean, over samples or coordinates, of

    x_s = local_s(Σ_{r>s} x_r · kernel[r, s]),   s = t, t − 1, …, 0,

where `local` is the transposed derivative of step s. It takes T³ operations in all.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdinfer._kernels import at, each_times, pasted, put
from gdinfer.onsager.sides import averaging, impulse

# Maps (step s's derivative, the adjoint of the state, the sum above, whether s is t) to that adjoint and x_s.
Local = Callable[[Array, Any, Array, Array], tuple[Any, Array]]


def tile_size(steps: int) -> int:
    """About 16 steps, or 32 in long runs, evened out so that little padding is needed."""
    tiles = -(-steps // (16 if steps <= 256 else 32))
    return -(-steps // tiles)


def padded(steps: int) -> int:
    """The number of steps, rounded up to whole tiles."""
    while steps % tile_size(steps):
        steps += 1
    return steps


def _plain(local: Local, kernel: Array, history: Array, t: Array, adjoint: Any) -> Array:
    """The sweep as written above. Its loop has a fixed length, which reverse-mode autodiff and accelerators need."""
    size, k, units = len(kernel), kernel.shape[1], history.shape[-1]

    def one_step(loop: tuple[Any, Array], s: Array) -> tuple[tuple[Any, Array], None]:
        adjoint, x = loop
        fed = jnp.tensordot(
            lax.dynamic_index_in_dim(kernel, s, 2, keepdims=False), x, ((0, 1), (0, 1))
        )
        after, value = local(at(history, s), adjoint, fed, s == t)
        adjoint = jax.tree.map(lambda new, old: jnp.where(s <= t, new, old), after, adjoint)
        return (adjoint, put(x, s, value)), None

    start = (adjoint, jnp.zeros((size, k, k, units), kernel.dtype))
    return lax.scan(one_step, start, jnp.arange(size), reverse=True)[0][1]


def _window_sizes(tiles: int) -> list[int]:
    """Numbers of tiles, up to `tiles` − 1, that grow by about half each."""
    sizes = [0]
    while sizes[-1] < tiles - 1:
        sizes.append(min(sizes[-1] + max(1, sizes[-1] // 2), tiles - 1))
    return sizes


def _tiled(local: Local, kernel: Array, history: Array, t: Array, adjoint: Any) -> Array:
    """The same from step t down only, in tiles of steps, so that most of the sum is a product of matrices."""
    size, k, units = len(kernel), kernel.shape[1], history.shape[-1]
    tile = tile_size(size)
    top, windows = t // tile, _window_sizes(size // tile)
    window_for = jnp.asarray(np.searchsorted(windows, np.arange(size // tile)))
    # Row s of a tile holds its sum from later tiles until its turn, when the unit diagonal picks that up.
    columns = (kernel.reshape(size * k, -1) + jnp.eye(size * k, dtype=kernel.dtype)).T

    def block(column: Array, row: Array, width: int, height: int) -> Array:
        return lax.dynamic_slice(
            columns, (column * k, row * k), (width * k, height * k), allow_negative_indices=False
        )

    def from_later_tiles(rows: int, first: Array, x: Array) -> Array:
        """One product over a window of fixed size that holds all the finished tiles."""
        if not rows:
            return jnp.zeros((tile * k, k * units), x.dtype)
        start = jnp.minimum(first + tile, size - rows)
        return block(first, start, tile, rows) @ lax.dynamic_slice_in_dim(
            x, start * k, rows * k, allow_negative_indices=False
        )

    branches = [functools.partial(from_later_tiles, tiles * tile) for tiles in windows]

    def one_tile(done: Array, loop: tuple[Any, Array]) -> tuple[Any, Array]:
        adjoint, x = loop
        first = (top - done) * tile

        def one_step(inner: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            s, adjoint, part = inner
            fed = (block(first + s, first, 1, tile) @ part).reshape(k, k, units)
            adjoint, value = local(at(history, first + s), adjoint, fed, first + s == t)
            return s - 1, adjoint, put(part, s * k, value.reshape(k, -1))

        start = (
            jnp.minimum(t - first, tile - 1),
            adjoint,
            lax.switch(at(window_for, done), branches, first, x),
        )
        _, adjoint, part = lax.while_loop(lambda inner: inner[0] >= 0, one_step, start)
        return adjoint, put(x, first * k, part)

    start = (adjoint, jnp.zeros((size * k, k * units), kernel.dtype))
    return lax.fori_loop(jnp.zeros_like(top), top + 1, one_tile, start)[1].reshape(
        size, k, k, units
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sweep(local: Local, *arguments: Any) -> Array:
    tiled, plain = functools.partial(_tiled, local), functools.partial(_plain, local)
    return lax.platform_dependent(*arguments, cpu=tiled, default=plain)


@_sweep.defjvp
def _sweep_jvp(local: Local, primals: Any, tangents: Any) -> Any:
    return jax.jvp(jax.checkpoint(functools.partial(_plain, local)), primals, tangents)


def _means(x: Array, draws: bool) -> Array:
    return (x @ averaging(x.shape[-1], x.dtype, draws)).transpose(3, 2, 0, 1)


def _through_block(block: Array, adjoint: None, fed: Array, now: Array) -> tuple[None, Array]:
    seed = jnp.where(now, jnp.eye(len(block), dtype=fed.dtype), 0)[..., None]
    return None, each_times(block.swapaxes(0, 1), fed + seed)


def _through_update(
    jacobian: Array, adjoint: list[Array], fed: Array, now: Array
) -> tuple[list[Array], Array]:
    k = len(fed)
    after = [value + fed[row] if row < k else value for row, value in enumerate(adjoint)]
    before = [
        sum((column[row] * after[row] for row in range(1, len(after))), column[0] * after[0])
        for column in jacobian.swapaxes(0, 1)
    ]
    return before[k:], jnp.stack(before[:k])


class SweptSamples(NamedTuple):
    """Stands in for `Samples`. It keeps each step's ℓ, and its row of ρ̃."""

    kernel: Array
    history: Array

    @classmethod
    def start(cls, size: int, k: int, units: int, dtype: Any) -> "SweptSamples":
        return cls(jnp.zeros((size, k, size, k), dtype), jnp.zeros((size, k, k, units), dtype))

    def extend(
        self, slot: Array, ell: Array, rho_tilde: Array, draws: bool
    ) -> tuple["SweptSamples", Array]:
        side = SweptSamples(put(self.kernel, slot, rho_tilde), put(self.history, slot, ell))
        return side, _means(_sweep(_through_block, *side, slot, None), draws)

    def widened(self, units: int) -> "SweptSamples":
        return self


class SweptCoordinates(NamedTuple):
    """Stands in for `Coordinates`. It keeps each step's Jacobian, its row of τ and its weight.

    A `plain` update is a function of the point plus the move, so that one block of the Jacobian stands for both.
    """

    kernel: Array
    history: Array
    weights: Array

    @classmethod
    def start(
        cls, size: int, k: int, rows: int, units: int, dtype: Any, plain: bool
    ) -> "SweptCoordinates":
        history = jnp.zeros((size, rows, k if plain else k + rows, units), dtype)
        return cls(jnp.zeros((size, k, size, k), dtype), history, jnp.zeros(size, dtype))

    def extend(
        self, slot: Array, jacobian: Array, tau: Array, weight: Array, iterate: slice, draws: bool
    ) -> tuple["SweptCoordinates", Array]:
        k, (size, rows, columns, units) = len(tau), self.history.shape
        # The move of step t answers to the point that step s left behind through τ[t, s + 1].
        row = jnp.pad(tau[:, 1:], ((0, 0), (0, 1), (0, 0)))
        seed: Any = [
            jnp.broadcast_to(one[:, None], (k, units))
            for one in np.eye(rows, dtype=tau.dtype)[:, iterate]
        ]
        local: Local = _through_update
        if columns == k:
            row, seed, local = row + impulse(slot - 1, size, k, tau.dtype), None, _through_block
        history = put(
            self.history, slot, pasted(jacobian[:, :columns], jnp.zeros_like(self.history[0]))
        )
        side = SweptCoordinates(
            put(self.kernel, slot, row), history, put(self.weights, slot, weight)
        )
        return side, _means(_sweep(local, side.kernel, history, slot, seed), draws) * side.weights[
            :, None
        ]

    def widened(self, units: int) -> "SweptCoordinates":
        return self

    def restarted(self, t: Array, jacobian: Array) -> "SweptCoordinates":
        extra, last = max(len(jacobian) - self.history.shape[1], 0), jnp.maximum(t - 1, 0)
        history = jnp.pad(self.history, ((0, 0), (0, extra), (0, extra), (0, 0)))
        composed = each_times(jacobian, at(history, last)[: jacobian.shape[1]])
        return self._replace(
            history=put(history, last, pasted(composed, jnp.zeros_like(history[0])))
        )
