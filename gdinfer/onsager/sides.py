"""The two sides of the recursion, and their forward form, in which each unit carries its responses.

The last axis of a table runs over the units. It has length 1 where they provably all respond alike.
"""

from typing import NamedTuple, Protocol, Self

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from gdinfer._kernels import each_times, stored, unfused
from gdinfer.engine.findings import Mean
from gdinfer.onsager.slots import Merge
from gdinfer.onsager.tables import contract, impulse, mean_over_units, with_slots


class Side(Protocol):
    """What both sides do between steps."""

    def merged(self, merge: Merge) -> Self:
        """After two blocks of slots have become one."""

    def widened(self, units: int) -> Self:
        """Following at least so many distinct units from here on."""

    def with_room(self, size: int) -> Self:
        """With so many slots."""


class SampleSide(Side, Protocol):
    """What finds the rows of τ̃."""

    def extend(self, slot: Array, ell: Array, rho_tilde: Array, draws: bool) -> tuple[Self, Mean]:
        """X[t] = ℓ (e_t + Σ_a ρ̃_a X[a]). Return the (k, slots, k) mean of X[t] over the samples.

        Args:
            slot: Where this step goes.
            ell: (k, k, m), ℓ = −∂₁₁L.
            rho_tilde: (k, slots, k), the row of ρ̃ of this step's gradient point.
            draws: Whether to draw the mean's sampling error.
        """


class CoordinateSide(Side, Protocol):
    """What finds the rows of ρ̃."""

    def extend(
        self, slot: Array, jacobian: Array, tau: Array, weight: Array, iterate: slice, draws: bool
    ) -> tuple[Self, Mean]:
        """S ← J (η e_t + Σ_a τ_a S_a[point], S). Return the (k, slots, k) mean of S[iterate].

        Args:
            slot: Where this step goes.
            jacobian: (components, k + components, n), the update's derivative J.
            tau: (k, slots, k), this step's row of τ = η τ̃.
            weight: The step size η, kept off 0.
            iterate: Which components of a coordinate's state are the iterate.
            draws: Whether to draw the mean's sampling error.
        """

    def restarted(self, t: Array, jacobian: Array) -> Self:
        """Under another update rule, whose state has this derivative by the present one."""


def _times(matrices: Array, responses: Array) -> Array:
    return each_times(matrices.astype(responses.dtype), responses)


def _widened(table: Array, units: int) -> Array:
    return jnp.broadcast_to(table, (*table.shape[:-1], max(table.shape[-1], units)))


class ForwardSamples(NamedTuple):
    """A `SampleSide`.

    Attributes:
        table: (slots, k, slots, k, units). `table[a, :, b]` is the response of u_a to an impulse in
            the prediction at step b.
    """

    table: Array

    @classmethod
    def start(cls, size: int, k: int, units: int, dtype: DTypeLike) -> Self:
        return cls(jnp.zeros((size, k, size, k, units), dtype))

    def extend(self, slot: Array, ell: Array, rho_tilde: Array, draws: bool) -> tuple[Self, Mean]:
        size, k, _, _, units = self.table.shape
        dtype = self.table.dtype
        chex.assert_shape([ell, rho_tilde], [(k, k, None), (k, size, k)])
        fed_back = contract(rho_tilde.astype(dtype), self.table)
        fresh = impulse(slot, size, k, dtype)[..., None]

        def respond(ell: Array, fresh: Array, fed_back: Array) -> Array:
            return _times(ell, fresh + fed_back)

        response = unfused(respond, slot, ell[..., :units].astype(dtype), fresh, fed_back)
        after = self._replace(table=stored(self.table, slot, response))
        return after, mean_over_units(response, draws, ell.dtype)

    def merged(self, merge: Merge) -> Self:
        return self._replace(table=merge.responses(merge.sums(self.table), 2))

    def widened(self, units: int) -> Self:
        return self._replace(table=_widened(self.table, units))

    def with_room(self, size: int) -> Self:
        return self._replace(table=with_slots(self.table, size, 0, 2))


class ForwardCoordinates(NamedTuple):
    """A `CoordinateSide`. It holds the responses to an impulse in the gradient at step b.

    Attributes:
        table: (slots, k, slots, k, units). `table[a, :, b]` is that of step a's gradient point.
        present: (components, slots, k, units). `present[:, b]` is that of a coordinate's state,
            whose first k components are the next gradient point.
    """

    table: Array
    present: Array

    @classmethod
    def start(cls, size: int, k: int, components: int, units: int, dtype: DTypeLike) -> Self:
        return cls(
            table=jnp.zeros((size, k, size, k, units), dtype),
            present=jnp.zeros((components, size, k, units), dtype),
        )

    def extend(
        self, slot: Array, jacobian: Array, tau: Array, weight: Array, iterate: slice, draws: bool
    ) -> tuple[Self, Mean]:
        components, size, k, units = self.present.shape
        dtype = self.table.dtype
        chex.assert_shape([jacobian, tau], [(components, k + components, None), (k, size, k)])
        table = stored(self.table, slot, self.present[:k])
        fresh = weight.astype(dtype) * impulse(slot, size, k, dtype)[..., None]
        fed_back = contract(tau.astype(dtype), table)
        if units == 1:
            jacobian = jacobian.mean(-1, keepdims=True)

        def respond(jacobian: Array, fresh: Array, fed_back: Array, present: Array) -> Array:
            return _times(jacobian[:, :k], fresh + fed_back) + _times(jacobian[:, k:], present)

        present = unfused(respond, slot, jacobian.astype(dtype), fresh, fed_back, self.present)
        after = self._replace(table=table, present=present)
        return after, mean_over_units(present[iterate], draws, tau.dtype)

    def merged(self, merge: Merge) -> Self:
        return self._replace(
            table=merge.responses(merge.sums(self.table), 2),
            present=merge.responses(self.present, 1),
        )

    def widened(self, units: int) -> Self:
        return self._replace(
            table=_widened(self.table, units), present=_widened(self.present, units)
        )

    def with_room(self, size: int) -> Self:
        return self._replace(
            table=with_slots(self.table, size, 0, 2), present=with_slots(self.present, size, 1)
        )

    def restarted(self, t: Array, jacobian: Array) -> Self:
        units = self.table.shape[-1]
        carried = self.present[: jacobian.shape[1]]
        return self._replace(present=_times(jacobian[..., :units], carried))
