"""A fixed number of slots that stand for any number of past steps.

A row of τ̃ or ρ̃ is the step size times something smooth in the past step, except just before now
and just after the start. So the past is cut into blocks of three slots. A new block holds three
single steps. An older one holds the first three polynomials in the step number, orthonormal under
the step sizes as weights.

An axis over slots is one of two kinds, and products always pair one with the other:

- *responses*: the response to a perturbation that is spread over the block in the polynomial's
  shape;
- *sums*: the block's sum of some quantity, weighted by the polynomial times the step size.
"""

import math
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from gdinfer._kernels import as_matrix, put

BLOCK = 3


class Merge(NamedTuple):
    """Two neighbouring blocks become one, in the place of the earlier.

    Attributes:
        kept: The index of the earlier block.
        freed: The index of the later block, which is free afterwards.
        for_responses: (6, 3), from the six old slots to the three new, on an axis of responses.
        for_sums: (6, 3), the same on an axis of sums.
        roots: (6, 1), `Slots.roots` of the old slots.
    """

    kept: Array
    freed: Array
    for_responses: Array
    for_sums: Array
    roots: Array

    def _both(self, array: Array, axis: int, width: int = 1) -> Array:
        """The six old slots, each of which takes `width` entries along the axis."""
        size = BLOCK * width
        parts = [
            lax.dynamic_slice_in_dim(array, size * block, size, axis, allow_negative_indices=False)
            for block in (self.kept, self.freed)
        ]
        return jnp.concatenate(parts, axis)

    def _apply(self, matrix: Array, array: Array, axis: int, clear: bool) -> Array:
        """Gather the old slots, multiply them by `matrix`, and write the new ones back.

        All of it happens on a table's `as_matrix` view, the only form that XLA updates in place.

        The product must stay a matrix product. If it is spelt out term by term, XLA can fuse it
        into the write to the same array, which gives wrong numbers inside a scan.
        """
        view = as_matrix(array) if axis in (0, 2) else array
        along = axis if view.ndim == array.ndim else axis // 2
        width = view.shape[along] // array.shape[axis]
        leading = math.prod(view.shape[:along])
        old = self._both(view, along, width).reshape(leading, 2 * BLOCK, -1)
        new = jnp.broadcast_to(matrix.T.astype(old.dtype), (leading, BLOCK, 2 * BLOCK)) @ old
        new = new.reshape(*view.shape[:along], -1, *view.shape[along + 1 :])

        def written(target: Array, block: Array, entries: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                target, entries, BLOCK * width * block, along, allow_negative_indices=False
            )

        view = written(view, self.kept, new)
        if clear:
            view = written(view, self.freed, jnp.zeros_like(new))
        return view.reshape(array.shape)

    def responses(self, array: Array, axis: int) -> Array:
        """Merge along an axis of responses, and set the freed slots to 0."""
        return self._apply(self.for_responses, array, axis, clear=True)

    def sums(self, array: Array) -> Array:
        """Merge along the first axis, which is one of sums.

        The freed slots keep their content, which every row of τ̃ or ρ̃ multiplies by 0.
        """
        return self._apply(self.for_sums, array, 0, clear=False)

    def roughness(self, row: Array) -> Array:
        """The norm of the part of a (k, slots, k) row that the merged block cannot hold."""
        chex.assert_rank(row, 3)
        both = self._both(row, 1).swapaxes(0, 1).reshape(2 * BLOCK, -1)
        held = self.for_sums @ (self.for_responses.T @ both)
        return jnp.linalg.norm((both - held) / self.roots)

    def discarded(self, row: Array, sums: Array) -> Array:
        """By how much the product of a (k, slots, k) row and its (slots, k, ...) sums changes."""
        chex.assert_rank(row, 3)
        lost = jnp.eye(2 * BLOCK, dtype=row.dtype) - self.for_responses @ self.for_sums.T
        lost_row = jnp.einsum("iaj,ab->ibj", self._both(row, 1), lost)
        return jnp.tensordot(lost_row, self._both(sums, 0))


def _orthonormal(columns: list[Array]) -> Array:
    """The matrix of the columns after Gram–Schmidt, which runs twice to undo rounding."""
    basis: list[Array] = []
    for column in columns:
        for other in basis + basis:
            column = column - (column * other).sum() * other
        squared_norm = jnp.maximum((column * column).sum(), jnp.finfo(column.dtype).tiny)
        basis.append(column * lax.rsqrt(squared_norm))
    return jnp.stack(basis, 1)


class Slots(NamedTuple):
    """Which steps each block stands for.

    Attributes:
        first: (blocks,), the index of each block's first step.
        length: (blocks,), the number of its steps.
        powers: (slots, 3), the functions 1, x and x² in the block's orthonormal basis, where x
            spans (−1, 1) on the block.
        roots: (slots,), the square root of the weight for a single step, which is stored
            unnormalised, and else 1.
        newest: The block that new steps go to.
    """

    first: Array
    length: Array
    powers: Array
    roots: Array
    newest: Array

    @classmethod
    def start(cls, size: int, dtype: DTypeLike) -> "Slots":
        """`size` empty slots, a multiple of three, which the first steps fill in order."""
        first = jnp.arange(0, size, BLOCK, dtype=jnp.int32)
        return cls(
            first=first,
            length=jnp.full_like(first, BLOCK),
            powers=jnp.zeros((size, BLOCK), dtype),
            roots=jnp.ones(size, dtype),
            newest=first[-1] // BLOCK,
        )

    def slot(self, t: Array) -> Array:
        """Where step t goes."""
        return jnp.where(t < len(self.roots), t, BLOCK * self.newest + t % BLOCK)

    def full(self, t: Array) -> Array:
        """Whether step t needs a merge first."""
        return (t >= len(self.roots)) & (t % BLOCK == 0)

    def entered(self, t: Array, weight: Array) -> "Slots":
        """The slots with step t in its place, under this weight."""
        root = jnp.sqrt(lax.stop_gradient(weight))
        x = (t % BLOCK - 1).astype(root.dtype) * 2 / BLOCK
        powers = put(self.powers, self.slot(t), root * jnp.stack([jnp.ones_like(x), x, x * x]))
        return self._replace(powers=powers, roots=put(self.roots, self.slot(t), root))

    def merged(self, t: Array) -> tuple["Slots", Merge]:
        """Free a block for step t, by merging two neighbours.

        The pair is the one that is shortest relative to its distance from now and from the start.

        Returns:
            The new slots, and the merge to apply to every array that has an axis over slots.
        """
        end = self.first + self.length
        following = (self.first[None] == end[:, None]).argmax(1).astype(jnp.int32)
        merged_length = self.length + self.length[following]
        distance = jnp.minimum(t - end[following] + 1, 2 * (self.first + 2))
        kept = jnp.where(end < t, merged_length / distance, jnp.inf).argmin().astype(jnp.int32)
        pair = jnp.stack([kept, following[kept]])
        freed = pair[1]

        # Express the merged block's 1, x and x² in the six old slots, and orthonormalise them.
        share = jnp.repeat(self.length[pair] / merged_length[kept], BLOCK).astype(self.powers.dtype)
        centre = (1 - share) * jnp.repeat(jnp.array([-1, 1], share.dtype), BLOCK)
        one, x, square = self.powers.reshape(-1, BLOCK, BLOCK)[pair].reshape(-1, BLOCK).T
        columns = [
            one,
            centre * one + share * x,
            centre**2 * one + 2 * centre * share * x + share**2 * square,
        ]
        basis = _orthonormal(columns)
        roots = self.roots.reshape(-1, BLOCK)[pair].reshape(-1, 1)

        slots = Slots(
            first=put(self.first, freed, t.astype(jnp.int32)),
            length=self.length.at[pair].set(jnp.stack([merged_length[kept], jnp.int32(BLOCK)])),
            powers=put(self.powers, BLOCK * kept, basis.T @ jnp.stack(columns, 1)),
            roots=put(self.roots, BLOCK * kept, jnp.ones(BLOCK, roots.dtype)),
            newest=freed,
        )
        merge = Merge(
            kept=kept, freed=freed, for_responses=basis / roots, for_sums=basis * roots, roots=roots
        )
        return slots, merge
