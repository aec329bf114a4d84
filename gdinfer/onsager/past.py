"""Everything that the recursion remembers by slot, and freeing a slot for the next step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdinfer._kernels import at, finite_or_zero, put, quotient, stored, when
from gdinfer.descent.description import Tick
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.recursion import Solved, weight_of
from gdinfer.onsager.slots import Slots


class Discarded(NamedTuple):
    """What a join changed: in the held-out predictions (k, m), and in R and the row of ρ̃ relative to their sizes."""

    predictions: Array
    scores: Array
    row: Array


class Past(NamedTuple):
    """The memory of a run.

    Attributes:
        slots: Which steps the slots stand for, or None if each step has its own.
        recursion: A `Recursion`, or what stands in for it.
        u: (slots, k, m), the sums of u.
        solved: The sums of R = τ̃⁻¹u, and of τ̃⁻¹ times one more quantity.
        divisor: The newest row that `solved` was given.
        kept: (slots, kept steps), which expands a row to the steps that are being recorded.
    """

    slots: Slots | None
    recursion: Any
    u: Array
    solved: Solved
    divisor: Array
    kept: Array | None = None

    @classmethod
    def start(cls, memory: Memory, recursion: Any, u: Array, other: Array) -> "Past":
        """An empty memory, for a u and another quantity of these shapes."""
        slots = None if memory.exact else Slots.start(memory.size, u.dtype)
        sums, row = (
            jnp.zeros((memory.size, *u.shape), u.dtype),
            jnp.zeros((len(u), memory.size, len(u)), u.dtype),
        )
        return cls(slots, recursion, sums, Solved.start(memory.size, (u, other)), row)

    @property
    def table_dtype(self) -> Any:
        """The precision of the recursion's large tables."""
        return jax.tree.leaves(self.recursion)[0].dtype

    def opened(
        self, tick: Tick, others: tuple[Any, ...]
    ) -> tuple["Past", Array, tuple[Any, ...], Discarded | None]:
        """Find this step's slot. If none is free, join two blocks, here and in `others`, which have `joined`."""
        if self.slots is None:
            return self, tick.step, others, None

        def join_two(both: tuple[Past, tuple[Any, ...]]) -> tuple[Any, Discarded]:
            past, others = both
            assert past.slots is not None
            slots, merge = past.slots.merged(tick.step)
            lost = merge.discarded(past.divisor, past.solved.sums[0])
            latest = at(past.u, past.slots.slot(tick.step - 1))
            row = past.recursion.rho_iterate
            discarded = Discarded(
                merge.discarded(row, past.u),
                jnp.sqrt(quotient((lost**2).sum(), (latest**2).sum())),
                quotient(
                    merge.roughness(row), jnp.linalg.norm((row / past.slots.roots[:, None]).ravel())
                ),
            )
            # Unless the writes depend on these reads, XLA copies the tables.
            after = lax.stop_gradient(
                0 * finite_or_zero(discarded.predictions[0, 0] + discarded.scores)
            )
            merge = merge._replace(for_sums=merge.for_sums + after)
            u, solved, kept = jax.tree.map(merge.sums, (past.u, past.solved, past.kept))
            past = Past(slots, past.recursion.merged(merge), u, solved, past.divisor, kept)
            return (
                past,
                tuple(other and other.merged(merge) for other in others),
            ), lax.stop_gradient(discarded)

        nothing = Discarded(jnp.zeros_like(self.u[0]), *jnp.zeros(2, self.u.dtype))
        (past, others), discarded = when(
            self.slots.full(tick.step), join_two, (self, others), nothing
        )
        slots = past.slots.entered(tick.step, weight_of(tick.step_size))
        return past._replace(slots=slots), slots.slot(tick.step), others, discarded

    def extended(
        self, slot: Array, recursion: Any, row: Array, u: Array, other: Array
    ) -> tuple["Past", Any]:
        """Remember this step, and return R_t and the same for the other quantity."""
        solved, found = self.solved.extend(slot, row, (u, other))
        return Past(self.slots, recursion, stored(self.u, slot, u), solved, row, self.kept), found

    def recording(self, rows: int | None, dtype: Any = None) -> "Past":
        """Begin to follow so many kept steps, or stop."""
        return self._replace(
            kept=jnp.zeros((len(self.u), rows), dtype) if rows and self.slots else None
        )

    def expanded(self, rows: Array, t: Array, kept_steps: Array) -> tuple["Past", Array]:
        """Rows (..., k, slots, k) of step t, as blocks (..., kept steps, k, k) at the given step indices."""
        if self.slots is None:
            return self, jnp.moveaxis(jnp.take(rows, kept_steps, -2, mode="clip"), -2, -3)
        assert self.kept is not None
        kept = put(self.kept, self.slots.slot(t), (kept_steps == t).astype(self.kept.dtype))
        blocks = jnp.tensordot(rows.astype(kept.dtype), kept, (-2, 0)).astype(rows.dtype)
        return self._replace(kept=kept), jnp.moveaxis(blocks, -1, -3)
