"""A fixed number of slots that stand for any number of past steps.

A row of τ̃ or ρ̃ is the step size times something smooth in the past step, except just before now and just after the
start. So the past is cut into blocks of three slots. A new block holds three single steps. An older one holds the
first three polynomials in the step number, orthonormal under the step sizes as weights.

An axis over slots is one of two kinds, and products always pair one with the other:

- *nudges*: the response to a nudge that is spread over the block in the polynomial's shape;
- *sums*: the block's sum of some quantity, weighted by the polynomial times the step size.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gdinfer._kernels import as_matrix, put

BLOCK = 3


class Merge(NamedTuple):
    """Two neighbouring blocks become one, in the place of the earlier; the matrices are (6, 3)."""

    kept: Array
    freed: Array
    for_responses: Array
    for_sums: Array
    roots: Array

    def _both(self, array: Array, axis: int, width: int = 1) -> Array:
        size = BLOCK * width
        parts = [
            lax.dynamic_slice_in_dim(array, size * b, size, axis, allow_negative_indices=False)
            for b in self[:2]
        ]
        return jnp.concatenate(parts, axis)

    def _apply(self, matrix: Array, array: Array, axis: int, clear: bool) -> Array:
        """Gather, multiply and write back, all on a table's matrix: XLA does only this form in place."""
        view = as_matrix(array) if axis in (0, 2) else array
        along = axis if view.ndim == array.ndim else axis // 2
        width, lead = view.shape[along] // array.shape[axis], math.prod(view.shape[:along])
        old = self._both(view, along, width).reshape(lead, 2 * BLOCK, -1)
        new = jnp.broadcast_to(matrix.T.astype(old.dtype), (lead, BLOCK, 2 * BLOCK)) @ old
        new = new.reshape(*view.shape[:along], -1, *view.shape[along + 1 :])
        for block, entries in ((self.kept, new), (self.freed, jnp.zeros_like(new)))[: 1 + clear]:
            view = lax.dynamic_update_slice_in_dim(
                view, entries, BLOCK * width * block, along, allow_negative_indices=False
            )
        return view.reshape(array.shape)

    def responses(self, array: Array, axis: int) -> Array:
        return self._apply(self.for_responses, array, axis, clear=True)

    def sums(self, array: Array) -> Array:
        """Merge along the first axis. The freed slots keep their content, which every row multiplies by 0."""
        return self._apply(self.for_sums, array, 0, clear=False)

    def roughness(self, row: Array) -> Array:
        """The size of the part of a (k, slots, k) row that the joint block cannot hold."""
        both = self._both(row, 1).swapaxes(0, 1).reshape(2 * BLOCK, -1)
        return jnp.linalg.norm((both - self.for_sums @ (self.for_responses.T @ both)) / self.roots)

    def discarded(self, row: Array, sums: Array) -> Array:
        """By how much the product of a (k, slots, k) row and its sums changes."""
        lost = jnp.eye(2 * BLOCK, dtype=row.dtype) - self.for_responses @ self.for_sums.T
        return jnp.tensordot(
            jnp.einsum("iaj,ab->ibj", self._both(row, 1), lost), self._both(sums, 0)
        )


class Slots(NamedTuple):
    """Which steps each block stands for.

    Attributes:
        first: (blocks,), the index of each block's first step.
        length: (blocks,).
        powers: (slots, 3), the functions 1, x and x² in the block's orthonormal basis; x spans (−1, 1) on the block.
        roots: (slots,), the root of the weight for a single step, which is stored unnormalised, and else 1.
        newest: The block that new steps go to.
    """

    first: Array
    length: Array
    powers: Array
    roots: Array
    newest: Array

    @classmethod
    def start(cls, size: int, dtype: Any) -> "Slots":
        first = jnp.arange(0, size, BLOCK, dtype=jnp.int32)
        powers, roots = jnp.zeros((size, BLOCK), dtype), jnp.ones(size, dtype)
        return cls(first, jnp.full_like(first, BLOCK), powers, roots, first[-1] // BLOCK)

    def slot(self, t: Array) -> Array:
        """Where step t goes."""
        return jnp.where(t < len(self.roots), t, BLOCK * self.newest + t % BLOCK)

    def full(self, t: Array) -> Array:
        """Whether step t needs a join first."""
        return (t >= len(self.roots)) & (t % BLOCK == 0)

    def entered(self, t: Array, weight: Array) -> "Slots":
        root = jnp.sqrt(lax.stop_gradient(weight))
        x = (t % BLOCK - 1).astype(root.dtype) * 2 / BLOCK
        powers = put(self.powers, self.slot(t), root * jnp.stack([jnp.ones_like(x), x, x * x]))
        return self._replace(powers=powers, roots=put(self.roots, self.slot(t), root))

    def merged(self, t: Array) -> tuple["Slots", Merge]:
        """Free a block for step t, by joining the pair that is shortest beside its distance from now and the start."""
        end = self.first + self.length
        following = (self.first == end[:, None]).argmax(1).astype(jnp.int32)
        joint = self.length + self.length[following]
        room = jnp.minimum(t - end[following] + 1, 2 * (self.first + 2))
        kept = jnp.where(end < t, joint / room, jnp.inf).argmin().astype(jnp.int32)
        pair = jnp.stack([kept, following[kept]])

        # Express the joint block's 1, x and x² in the six old slots, and orthonormalise them.
        share = jnp.repeat(self.length[pair] / joint[kept], BLOCK).astype(self.powers.dtype)
        centre = (1 - share) * jnp.repeat(jnp.array([-1, 1], share.dtype), BLOCK)
        one, x, square = self.powers.reshape(-1, BLOCK, BLOCK)[pair].reshape(-1, BLOCK).T
        columns = [
            one,
            centre * one + share * x,
            centre**2 * one + 2 * centre * share * x + share**2 * square,
        ]
        basis: list[Array] = []
        for column in columns:
            for other in 2 * basis:
                column = column - (column * other).sum() * other
            basis.append(
                column
                * lax.rsqrt(jnp.maximum((column * column).sum(), jnp.finfo(column.dtype).tiny))
            )
        matrix, roots = jnp.stack(basis, 1), self.roots.reshape(-1, BLOCK)[pair].reshape(-1, 1)

        slots = Slots(
            put(self.first, pair[1], t.astype(jnp.int32)),
            self.length.at[pair].set(jnp.stack([joint[kept], jnp.int32(BLOCK)])),
            put(self.powers, BLOCK * kept, matrix.T @ jnp.stack(columns, 1)),
            put(self.roots, BLOCK * kept, jnp.ones(BLOCK, roots.dtype)),
            pair[1],
        )
        return slots, Merge(kept, pair[1], matrix / roots, matrix * roots, roots)
