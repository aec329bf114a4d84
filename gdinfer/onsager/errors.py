"""How the sampling error of τ̃, which is a mean over the samples, spreads to R and to ρ̃."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from gdinfer._kernels import pseudo_inverse, put, stored
from gdinfer.descent.description import Descent
from gdinfer.engine.findings import Mean
from gdinfer.onsager.slots import Merge
from gdinfer.onsager.tables import ERROR_DRAWS, contract, in_slot, with_slots

# The parts of `TauErrors.sums`, along its middle axis.
_SOLVED = slice(0, ERROR_DRAWS)
_TIMES_RHO = slice(ERROR_DRAWS, 2 * ERROR_DRAWS)
_RHO = 2 * ERROR_DRAWS


def may_be_noisy(descent: Descent) -> bool:
    """False for full batches of a nonexpansive loss and prox.

    Their responses stay bounded, so that no few terms can dominate a mean.
    """
    parts = [part for part in (descent.loss, descent.prox) if part is not None]
    nonexpansive = all(part.nonexpansive for part in parts)
    return descent.optimizer is not None or descent.minibatch or not nonexpansive


def _draws(row: Mean) -> Array:
    """A side whose units all respond alike has no error."""
    if row.draws is None:
        return jnp.zeros((ERROR_DRAWS, *row.value.shape), row.value.dtype)
    return row.draws


class TauErrors(NamedTuple):
    """To first order, an error δτ̃ moves R = τ̃⁻¹U by −(τ̃⁻¹δτ̃) R, and ρ̃ by about ρ̃ δτ̃ ρ̃.

    Attributes:
        sums: (slots, k, 2 · draws + 1, slots, k). Along the middle axis: the rows of τ̃⁻¹δτ̃ for
            each draw of the error, those of δτ̃ ρ̃, and those of the gradient point's ρ̃.
    """

    sums: Array

    @classmethod
    def start(cls, size: int, k: int, dtype: DTypeLike) -> Self:
        return cls(jnp.zeros((size, k, 2 * ERROR_DRAWS + 1, size, k), dtype))

    def extend(
        self, slot: Array, tau_tilde: Mean, rho_point: Array, rho_tilde: Mean
    ) -> tuple[Self, Array, Mean]:
        """Take in this step's rows, and the row of ρ̃ of its gradient point.

        Returns:
            The errors after the step; (draws, k, slots, k) draws of the row of τ̃⁻¹δτ̃; and the row
            of ρ̃, whose draws now include what the error of τ̃ adds.
        """
        dtype = self.sums.dtype
        here = in_slot(slot, len(self.sums))
        tau = tau_tilde.value.astype(dtype)
        point = rho_point.astype(dtype)
        draws = _draws(tau_tilde).astype(dtype).swapaxes(0, 1)

        inverse = pseudo_inverse(jnp.where(here, tau, 0).sum(1))
        # The products take the whole table, since a part of it would have to be copied first.
        from_earlier = contract(jnp.where(here, 0, tau), self.sums)[:, _SOLVED]
        solved = jnp.tensordot(inverse, draws - from_earlier, 1)
        times_rho = contract(draws, put(self.sums[:, :, _RHO], slot, point))
        sums = stored(self.sums, slot, jnp.concatenate([solved, times_rho, point[:, None]], 1))
        added = contract(rho_tilde.value.astype(dtype), sums)[:, _TIMES_RHO]

        def by_draw(array: Array) -> Array:
            return array.swapaxes(0, 1).astype(rho_point.dtype)

        rho_tilde = rho_tilde._replace(draws=_draws(rho_tilde) + by_draw(added))
        return self._replace(sums=sums), by_draw(solved), rho_tilde

    def merged(self, merge: Merge) -> Self:
        return self._replace(sums=merge.responses(merge.sums(self.sums), 3))

    def with_room(self, size: int) -> Self:
        return self._replace(sums=with_slots(self.sums, size, 0, 3))
