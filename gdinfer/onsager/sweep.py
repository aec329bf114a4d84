"""The two sides, run backwards.

With a slot for every step this is faster than the forward form, and holds T times less. Row t of
either matrix is the mean, over samples or coordinates, of

    x_s = local_s(Σ_{r>s} x_r · kernel[r, s]),   s = t, t − 1, …, 0,

where `local` is the transposed derivative of step s. It takes T³ operations in all.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from gdinfer._kernels import at, each_times, pasted, put
from gdinfer.engine.findings import Mean
from gdinfer.onsager.slots import Merge
from gdinfer.onsager.tables import impulse, mean_over_units, with_slots

# For each component of a coordinate's state, (k, units); or None where a step has no state.
Adjoint = list[Array] | None
# From (step s's derivative, the adjoint, the sum above, whether s is t) to the adjoint and x_s.
Local = Callable[[Array, Adjoint, Array, Array], tuple[Adjoint, Array]]


def tile_size(steps: int) -> int:
    """About 16 steps, or 32 in long runs, evened out so that little padding is needed."""
    tiles = -(-steps // (16 if steps <= 256 else 32))
    return -(-steps // tiles)


def padded(steps: int) -> int:
    """The number of steps, rounded up to whole tiles."""
    while steps % tile_size(steps):
        steps += 1
    return steps


def _plain(local: Local, kernel: Array, history: Array, t: Array, adjoint: Adjoint) -> Array:
    """The sweep as written above, which gives x as (slots, k, k, units).

    Its loop has a fixed length, which reverse-mode autodiff and accelerators need.
    """
    size, k = kernel.shape[:2]

    def one_step(loop: tuple[Adjoint, Array], s: Array) -> tuple[tuple[Adjoint, Array], None]:
        adjoint, x = loop
        column = lax.dynamic_index_in_dim(kernel, s, 2, keepdims=False)
        from_later = jnp.tensordot(column, x, ((0, 1), (0, 1)))
        after, value = local(at(history, s), adjoint, from_later, s == t)
        adjoint = jax.tree.map(lambda new, old: jnp.where(s <= t, new, old), after, adjoint)
        return (adjoint, put(x, s, value)), None

    empty = jnp.zeros((size, k, k, history.shape[-1]), kernel.dtype)
    (_, x), _ = lax.scan(one_step, (adjoint, empty), jnp.arange(size), reverse=True)
    return x


def _window_sizes(tiles: int) -> list[int]:
    """Numbers of tiles, up to `tiles` − 1, that grow by about half each."""
    sizes = [0]
    while sizes[-1] < tiles - 1:
        sizes.append(min(sizes[-1] + max(1, sizes[-1] // 2), tiles - 1))
    return sizes


def _tiled(local: Local, kernel: Array, history: Array, t: Array, adjoint: Adjoint) -> Array:
    """The same from step t down only, in tiles of steps, so that most sums are matrix products."""
    size, k = kernel.shape[:2]
    units = history.shape[-1]
    tile = tile_size(size)
    top = t // tile
    windows = _window_sizes(size // tile)
    window_for = jnp.asarray(np.searchsorted(windows, np.arange(size // tile)))
    # Step s of a tile holds its sum from later tiles until its turn, when the unit diagonal picks
    # that up.
    columns = (kernel.reshape(size * k, -1) + jnp.eye(size * k, dtype=kernel.dtype)).T

    def block(column: Array, row: Array, width: int, height: int) -> Array:
        return lax.dynamic_slice(
            columns, (column * k, row * k), (width * k, height * k), allow_negative_indices=False
        )

    def from_later_tiles(steps: int, first: Array, x: Array) -> Array:
        """One product over a window of so many steps, which holds all the finished tiles."""
        if not steps:
            return jnp.zeros((tile * k, k * units), x.dtype)
        start = jnp.minimum(first + tile, size - steps)
        window = lax.dynamic_slice_in_dim(x, start * k, steps * k, allow_negative_indices=False)
        return block(first, start, tile, steps) @ window

    branches = [functools.partial(from_later_tiles, tiles * tile) for tiles in windows]

    def one_tile(done: Array, loop: tuple[Adjoint, Array]) -> tuple[Adjoint, Array]:
        adjoint, x = loop
        first = (top - done) * tile

        def one_step(inner: tuple[Array, Adjoint, Array]) -> tuple[Array, Adjoint, Array]:
            s, adjoint, part = inner
            from_later = (block(first + s, first, 1, tile) @ part).reshape(k, k, units)
            adjoint, value = local(at(history, first + s), adjoint, from_later, first + s == t)
            return s - 1, adjoint, put(part, s * k, value.reshape(k, -1))

        last = jnp.minimum(t - first, tile - 1)
        part = lax.switch(at(window_for, done), branches, first, x)
        _, adjoint, part = lax.while_loop(
            lambda inner: inner[0] >= 0, one_step, (last, adjoint, part)
        )
        return adjoint, put(x, first * k, part)

    empty = jnp.zeros((size * k, k * units), kernel.dtype)
    _, x = lax.fori_loop(jnp.zeros_like(top), top + 1, one_tile, (adjoint, empty))
    return x.reshape(size, k, k, units)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sweep(local: Local, kernel: Array, history: Array, t: Array, adjoint: Adjoint) -> Array:
    return lax.platform_dependent(
        kernel,
        history,
        t,
        adjoint,
        cpu=functools.partial(_tiled, local),
        default=functools.partial(_plain, local),
    )


@_sweep.defjvp
def _sweep_jvp(local: Local, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # JAX traces this rule late, when the driver's own choice of precision has ended.
    with jax.default_matmul_precision("highest"):
        return jax.jvp(jax.checkpoint(functools.partial(_plain, local)), primals, tangents)


def _mean_row(x: Array, draws: bool) -> Mean:
    """The (k, slots, k) mean of the sweep's (slots, k, k, units) result."""
    return jax.tree.map(lambda mean: jnp.moveaxis(mean, -1, -3), mean_over_units(x, draws))


def _through_block(
    block: Array, adjoint: Adjoint, from_later: Array, now: Array
) -> tuple[Adjoint, Array]:
    """The `Local` of a step whose derivative is one (k, k) block for each unit."""
    seed = jnp.where(now, jnp.eye(len(block), dtype=from_later.dtype), 0)[..., None]
    return None, each_times(block.swapaxes(0, 1), from_later + seed)


def _through_update(
    jacobian: Array, adjoint: Adjoint, from_later: Array, now: Array
) -> tuple[Adjoint, Array]:
    """The `Local` of an update that has a state."""
    assert adjoint is not None
    k = len(from_later)
    after = [adjoint[i] + from_later[i] for i in range(k)] + adjoint[k:]
    before = []
    for column in jacobian.swapaxes(0, 1):
        terms = [entry[None] * value for entry, value in zip(column, after, strict=True)]
        before.append(sum(terms[1:], terms[0]))
    return before[k:], jnp.stack(before[:k])


def _refuse_merge() -> NoReturn:
    raise TypeError("A sweep has a slot for every step, and never merges any.")


class SweptSamples(NamedTuple):
    """A `SampleSide` for an exact memory.

    Attributes:
        kernel: (slots, k, slots, k), each step's row of ρ̃.
        history: (slots, k, k, m), each step's ℓ.
    """

    kernel: Array
    history: Array

    @classmethod
    def start(cls, size: int, k: int, units: int, dtype: DTypeLike) -> Self:
        return cls(
            kernel=jnp.zeros((size, k, size, k), dtype),
            history=jnp.zeros((size, k, k, units), dtype),
        )

    def extend(self, slot: Array, ell: Array, rho_tilde: Array, draws: bool) -> tuple[Self, Mean]:
        kernel = put(self.kernel, slot, rho_tilde)
        history = put(self.history, slot, ell)
        x = _sweep(_through_block, kernel, history, slot, None)
        return self._replace(kernel=kernel, history=history), _mean_row(x, draws)

    def merged(self, merge: Merge) -> Self:
        _refuse_merge()

    def widened(self, units: int) -> Self:
        return self

    def with_room(self, size: int) -> Self:
        return self._replace(
            kernel=with_slots(self.kernel, size, 0, 2), history=with_slots(self.history, size, 0)
        )


class SweptCoordinates(NamedTuple):
    """A `CoordinateSide` for an exact memory.

    Attributes:
        kernel: (slots, k, slots, k), each step's row of τ.
        history: (slots, components, k + components, n), each step's Jacobian. A *plain* update is a
            function of the point plus the move, so its first k columns stand for the rest too.
        weights: (slots,), each step's size.
    """

    kernel: Array
    history: Array
    weights: Array

    @classmethod
    def start(
        cls, size: int, k: int, components: int, units: int, dtype: DTypeLike, plain: bool
    ) -> Self:
        columns = k if plain else k + components
        return cls(
            kernel=jnp.zeros((size, k, size, k), dtype),
            history=jnp.zeros((size, components, columns, units), dtype),
            weights=jnp.zeros(size, dtype),
        )

    def extend(
        self, slot: Array, jacobian: Array, tau: Array, weight: Array, iterate: slice, draws: bool
    ) -> tuple[Self, Mean]:
        k = len(tau)
        size, components, columns, units = self.history.shape
        # The move of step t answers to the point that step s left behind through τ[t, s + 1].
        row = jnp.pad(tau[:, 1:], ((0, 0), (0, 1), (0, 0)))
        local: Local
        seed: Adjoint
        if columns == k:
            row = row + impulse(slot - 1, size, k, tau.dtype)
            local = _through_block
            seed = None
        else:
            local = _through_update
            is_iterate = np.eye(components, dtype=tau.dtype)[:, iterate]
            seed = [jnp.broadcast_to(one[:, None], (k, units)) for one in is_iterate]
        kept = pasted(jacobian[:, :columns], jnp.zeros_like(self.history[0]))
        after = self._replace(
            kernel=put(self.kernel, slot, row),
            history=put(self.history, slot, kept),
            weights=put(self.weights, slot, weight),
        )
        mean = _mean_row(_sweep(local, after.kernel, after.history, slot, seed), draws)

        def times_weights(rows: Array) -> Array:
            return rows * jnp.broadcast_to(after.weights[:, None], rows.shape)

        return after, jax.tree.map(times_weights, mean)

    def merged(self, merge: Merge) -> Self:
        _refuse_merge()

    def widened(self, units: int) -> Self:
        return self

    def with_room(self, size: int) -> Self:
        return self._replace(
            kernel=with_slots(self.kernel, size, 0, 2),
            history=with_slots(self.history, size, 0),
            weights=with_slots(self.weights, size, 0),
        )

    def restarted(self, t: Array, jacobian: Array) -> Self:
        extra = max(len(jacobian) - self.history.shape[1], 0)
        history = jnp.pad(self.history, ((0, 0), (0, extra), (0, extra), (0, 0)))
        last = jnp.maximum(t - 1, 0)
        composed = each_times(jacobian, at(history, last)[: jacobian.shape[1]])
        composed = pasted(composed, jnp.zeros_like(history[0]))
        return self._replace(history=put(history, last, composed))
