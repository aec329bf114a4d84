"""How the sampling error of τ̃, which is a mean over the samples, grows in the forward substitution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gdinfer.onsager.recursion import Solved
from gdinfer.onsager.sides import ERROR_DRAWS
from gdinfer.onsager.slots import Join


class SolveErrors(NamedTuple):
    """An error δτ̃ moves R = τ̃⁻¹U by −(τ̃⁻¹δτ̃) R. This holds the sums of τ̃⁻¹δτ̃, for each draw of the error."""

    solved: Solved

    @classmethod
    def start(cls, size: int, k: int, dtype: Any) -> "SolveErrors":
        return cls(Solved.start(size, jnp.zeros((k, ERROR_DRAWS, size, k), dtype)))

    def extend(self, slot: Array, tau_tilde: Array) -> tuple["SolveErrors", Array]:
        """Given the row and the draws of its error, the rows (draws, k, slots, k) of τ̃⁻¹δτ̃."""
        stacked = tau_tilde.astype(self.solved.sums.dtype)
        draws = jnp.pad(stacked[1:], ((0, ERROR_DRAWS + 1 - len(stacked)), (0, 0), (0, 0), (0, 0)))
        solved, rows = self.solved.extend(slot, stacked[0], draws.swapaxes(0, 1))
        return SolveErrors(solved), rows.swapaxes(0, 1).astype(tau_tilde.dtype)

    def joined(self, join: Join) -> "SolveErrors":
        return SolveErrors(Solved(join.nudges(join.sums(self.solved.sums), 3)))
