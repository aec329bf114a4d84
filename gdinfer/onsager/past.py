"""The past steps, held by slot, and freeing a slot for the next step."""

from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from gdinfer._kernels import at, finite_or_zero, put, quotient, stored, when
from gdinfer.descent.description import Tick
from gdinfer.engine.findings import Discarded
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.recursion import Solved, weight_of
from gdinfer.onsager.slots import Merge, Slots
from gdinfer.onsager.tables import with_slots

# A merge's change of τ̃R is measured against u, or against this share of R's newest term.
_SCORE_SHARE = 0.01


class Mergeable(Protocol):
    """Anything that has axes over the slots."""

    def merged(self, merge: Merge) -> Self:
        """After two blocks of slots have become one."""


# A tuple of whatever else the caller holds by slot. Its items are `Mergeable`, or None.
Others = TypeVar("Others", bound=tuple[Mergeable | None, ...])


class Opening(NamedTuple, Generic[Others]):
    """The slot for a step, and everything after the merge that may have freed it."""

    past: "Past"
    slot: Array
    others: Others
    discarded: Discarded | None


class Past(NamedTuple):
    """What every form of the recursion remembers.

    Attributes:
        slots: Which steps the slots stand for, or None if each step has its own.
        u: (slots, k, m), the sums of u.
        solved: The sums of R = τ̃⁻¹u, and of τ̃⁻¹ times one more quantity.
        divisor: (k, slots, k), the newest row that `solved` was given.
        kept: (slots, kept steps), which expands a row to the steps that are being recorded.
    """

    slots: Slots | None
    u: Array
    solved: Solved
    divisor: Array
    kept: Array | None = None

    @classmethod
    def start(cls, memory: Memory, u: Array, other: Array) -> Self:
        """An empty past, for a (k, m) u and another quantity of these shapes."""
        k = len(u)
        return cls(
            slots=None if memory.exact else Slots.start(memory.size, u.dtype),
            u=jnp.zeros((memory.size, *u.shape), u.dtype),
            solved=Solved.start(memory.size, u, other),
            divisor=jnp.zeros((k, memory.size, k), u.dtype),
        )

    @property
    def size(self) -> int:
        """The number of slots."""
        return len(self.u)

    def opened(self, tick: Tick, rho_tilde: Array, others: Others) -> Opening[Others]:
        """Find this step's slot. If none is free, merge two blocks, here and in `others`.

        `rho_tilde` is the newest row of ρ̃, on which the merge's error is measured.
        """
        if self.slots is None:
            return Opening(past=self, slot=tick.step, others=others, discarded=None)

        def merge_two(both: tuple[Past, Others]) -> tuple[tuple[Past, tuple], Discarded]:
            past, others = both
            past, merge, discarded = past._merged(tick.step, rho_tilde)
            merged = tuple(None if other is None else other.merged(merge) for other in others)
            return (past, merged), discarded

        zero = jnp.zeros((), self.u.dtype)
        nothing = Discarded(predictions=jnp.zeros_like(self.u[0]), scores=zero, row=zero)
        full = self.slots.full(tick.step)
        (past, others), discarded = when(full, merge_two, (self, others), nothing)
        assert past.slots is not None
        slots = past.slots.entered(tick.step, weight_of(tick.step_size))
        return Opening(
            past=past._replace(slots=slots),
            slot=slots.slot(tick.step),
            others=others,
            discarded=discarded,
        )

    def _merged(self, t: Array, rho_tilde: Array) -> tuple[Self, Merge, Discarded]:
        assert self.slots is not None
        slots, merge = self.slots.merged(t)
        lost = merge.discarded(self.divisor, self.solved.sums[0])
        newest = self.slots.slot(t - 1)
        latest = at(self.u, newest)
        # A fit that interpolates has u = 0, while R keeps its size.
        diagonal = lax.dynamic_index_in_dim(self.divisor, newest, 1, keepdims=False)
        floor = _SCORE_SHARE * diagonal @ at(self.solved.sums[0], newest)
        row_size = jnp.linalg.norm((rho_tilde / self.slots.roots[None, :, None]).ravel())
        discarded = Discarded(
            predictions=merge.discarded(rho_tilde, self.u),
            scores=jnp.sqrt(quotient((lost**2).sum(), (latest**2 + floor**2).sum())),
            row=quotient(merge.roughness(rho_tilde), row_size),
        )
        discarded = lax.stop_gradient(discarded)
        # Unless the writes depend on these reads, XLA copies the tables.
        dependence = 0 * finite_or_zero(discarded.predictions[0, 0] + discarded.scores)
        merge = merge._replace(for_sums=merge.for_sums + dependence)
        u, solved, kept = jax.tree.map(merge.sums, (self.u, self.solved, self.kept))
        return self._replace(slots=slots, u=u, solved=solved, kept=kept), merge, discarded

    def extended(
        self, slot: Array, divisor: Array, u: Array, other: Array
    ) -> tuple[Self, Array, Array]:
        """Remember this step. Return R = τ̃⁻¹u too, and τ̃⁻¹ times the other quantity.

        `divisor` is the step's (k, slots, k) row of τ̃, or of what takes its place in R.
        """
        solved, (scores, solved_other) = self.solved.extend(slot, divisor, u, other)
        past = self._replace(u=stored(self.u, slot, u), solved=solved, divisor=divisor)
        return past, scores, solved_other

    def with_room(self, size: int) -> Self:
        """An exact memory with so many slots."""
        return self._replace(
            u=with_slots(self.u, size, 0),
            solved=self.solved.with_room(size, 0),
            divisor=with_slots(self.divisor, size, 1),
        )

    def recording(self, kept: int | None, dtype: DTypeLike) -> Self:
        """Begin to follow so many kept steps, or stop with None."""
        if kept is None or self.slots is None:
            return self._replace(kept=None)
        return self._replace(kept=jnp.zeros((self.size, kept), dtype))

    def expanded(self, rows: Array, t: Array, kept_steps: Array) -> tuple[Self, Array]:
        """Rows (..., k, slots, k) of step t, as blocks (..., kept, k, k) at these step indices."""
        if self.slots is None:
            return self, jnp.moveaxis(jnp.take(rows, kept_steps, -2, mode="clip"), -2, -3)
        assert self.kept is not None
        kept = put(self.kept, self.slots.slot(t), (kept_steps == t).astype(self.kept.dtype))
        blocks = jnp.tensordot(rows.astype(kept.dtype), kept, (-2, 0)).astype(rows.dtype)
        return self._replace(kept=kept), jnp.moveaxis(blocks, -1, -3)
