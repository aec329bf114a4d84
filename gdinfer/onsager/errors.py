"""How the sampling error of τ̃, which is a mean over the samples, spreads to R and to ρ̃."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import pseudo_inverse, put
from gdinfer.descent.description import Descent
from gdinfer.onsager.recursion import contract
from gdinfer.onsager.sides import ERROR_DRAWS
from gdinfer.onsager.slots import Merge


def may_be_noisy(descent: Descent) -> bool:
    """False for full batches of a nonexpansive loss and prox: their responses stay bounded, so no few terms can dominate."""
    parts = [part for part in (descent.loss, descent.prox) if part is not None]
    return (
        descent.optimizer is not None
        or descent.minibatch
        or not all(part.nonexpansive for part in parts)
    )


class TauErrors(NamedTuple):
    """To first order, an error δτ̃ moves R = τ̃⁻¹U by −(τ̃⁻¹δτ̃) R, and ρ̃ by about ρ̃ δτ̃ ρ̃.

    Attributes:
        sums: (slots, k, 2 · draws + 1, slots, k). Along the middle axis: the rows of τ̃⁻¹δτ̃ for each draw of the
            error, those of δτ̃ ρ̃, and those of the gradient point's ρ̃.
    """

    sums: Array

    @classmethod
    def start(cls, size: int, k: int, dtype: Any) -> "TauErrors":
        return cls(jnp.zeros((size, k, 2 * ERROR_DRAWS + 1, size, k), dtype))

    def extend(
        self, slot: Array, tau_tilde: Array, rho_point: Array, rho_tilde: Array
    ) -> tuple["TauErrors", Array, Array]:
        """From the stacked rows of this step, and the ρ̃ of its gradient point: draws of τ̃⁻¹δτ̃, and the stacked ρ̃."""
        dtype, here = self.sums.dtype, (jnp.arange(len(self.sums)) == slot)[:, None]
        tau, point = tau_tilde[0].astype(dtype), rho_point.astype(dtype)
        draws = _all_draws(tau_tilde)[1:].astype(dtype).swapaxes(0, 1)
        diagonal = jnp.where(here, tau, 0).sum(1)
        tau_earlier, rho = jnp.where(here, 0, tau), rho_tilde[0].astype(dtype)
        solved = jnp.tensordot(
            pseudo_inverse(diagonal),
            draws - contract(tau_earlier, self.sums[:, :, :ERROR_DRAWS]),
            1,
        )
        fed = contract(draws, put(self.sums[:, :, -1], slot, point))
        errors = TauErrors(put(self.sums, slot, jnp.concatenate([solved, fed, point[:, None]], 1)))
        shifts = contract(rho, errors.sums[:, :, ERROR_DRAWS:-1])
        solved, shifts = (x.swapaxes(0, 1).astype(tau_tilde.dtype) for x in (solved, shifts))
        return (
            errors,
            solved,
            _all_draws(rho_tilde) + jnp.pad(shifts, ((1, 0), (0, 0), (0, 0), (0, 0))),
        )

    def merged(self, merge: Merge) -> "TauErrors":
        return TauErrors(merge.responses(merge.sums(self.sums), 3))


def _all_draws(stacked: Array) -> Array:
    """A side whose units all respond alike has no error."""
    return jnp.pad(stacked, ((0, ERROR_DRAWS + 1 - len(stacked)), (0, 0), (0, 0), (0, 0)))
