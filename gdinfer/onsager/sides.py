"""The two sides of the recursion, run forwards: every sample and every coordinate carries its own responses.

A row of τ̃ or ρ̃ has shape (k, slots, k), so that `jnp.tensordot(row, table)` is its product with a table of sums.
The last axis of a table runs over the units, and has length 1 where they provably all respond alike.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._kernels import each_times, stored
from gdinfer.onsager.slots import Merge

ERROR_DRAWS = 7


def impulse(slot: Array, size: int, k: int, dtype: Any) -> Array:
    """The row e_t: the identity in one slot, and 0 elsewhere."""
    return jnp.where((jnp.arange(size) == slot)[:, None], jnp.eye(k, dtype=dtype)[:, None], 0)


def averaging(units: int, dtype: Any, draws: bool = True) -> np.ndarray:
    """(units, 1 + draws) weights. The first column gives a mean; the others give draws of its sampling error."""
    if units == 1 or not draws:
        return np.full((units, 1), 1 / units, dtype)
    signs = np.random.default_rng(units).permuted(
        np.tile((-1.0) ** np.arange(units), (ERROR_DRAWS, 1)), axis=1
    )
    return (np.c_[np.ones(units), (signs - signs.mean()).T] / units).astype(dtype)


def _means(terms: Array, dtype: Any, draws: bool) -> Array:
    return jnp.moveaxis(terms @ averaging(terms.shape[-1], terms.dtype, draws), -1, 0).astype(dtype)


def _times(matrices: Array, responses: Array) -> Array:
    return each_times(matrices.astype(responses.dtype), responses)


class Samples(NamedTuple):
    """`table[a, :, b]` is the response of u_a to a nudge of the prediction at step b."""

    table: Array

    @classmethod
    def start(cls, size: int, k: int, units: int, dtype: Any) -> "Samples":
        return cls(jnp.zeros((size, k, size, k, units), dtype))

    def extend(
        self, slot: Array, ell: Array, rho_tilde: Array, draws: bool
    ) -> tuple["Samples", Array]:
        """X[t] = ℓ_t (e_t + Σ_a ρ̃_a X[a]). Return its mean over the samples, and draws of that mean's error."""
        (size, k, *_, units), dtype = self.table.shape, self.table.dtype
        echo = jnp.tensordot(rho_tilde.astype(dtype), self.table)
        response = _times(ell[..., :units], impulse(slot, size, k, dtype)[..., None] + echo)
        return Samples(stored(self.table, slot, response)), _means(response, ell.dtype, draws)

    def merged(self, merge: Merge) -> "Samples":
        return Samples(merge.responses(merge.sums(self.table), 2))

    def widened(self, units: int) -> "Samples":
        return Samples(self.table + jnp.zeros(units, self.table.dtype))


class Coordinates(NamedTuple):
    """The responses to a nudge of the gradient at step b.

    Attributes:
        table: `table[a, :, b]` is that of step a's gradient point.
        present: `present[:, b]` is that of the rows of the learner's state, the first k of which are the next point.
    """

    table: Array
    present: Array

    @classmethod
    def start(cls, size: int, k: int, rows: int, units: int, dtype: Any) -> "Coordinates":
        return cls(
            jnp.zeros((size, k, size, k, units), dtype), jnp.zeros((rows, size, k, units), dtype)
        )

    def extend(
        self, slot: Array, jacobian: Array, tau: Array, weight: Array, iterate: slice, draws: bool
    ) -> tuple["Coordinates", Array]:
        """Y[t] = S[point], then S ← J (η e_t + Σ_a τ_a Y[a], S). Return the mean of S[iterate], and its error."""
        (size, k, *_, units), dtype = self.table.shape, self.table.dtype
        table = stored(self.table, slot, self.present[:k])
        move = weight.astype(dtype) * impulse(slot, size, k, dtype)[..., None] + jnp.tensordot(
            tau.astype(dtype), table
        )
        jacobian = jacobian if units > 1 else jacobian.mean(-1, keepdims=True)
        present = _times(jacobian[:, :k], move) + _times(jacobian[:, k:], self.present)
        return Coordinates(table, present), _means(present[iterate], tau.dtype, draws)

    def merged(self, merge: Merge) -> "Coordinates":
        return Coordinates(
            merge.responses(merge.sums(self.table), 2), merge.responses(self.present, 1)
        )

    def widened(self, units: int) -> "Coordinates":
        return Coordinates(*(x + jnp.zeros(units, x.dtype) for x in self))

    def restarted(self, t: Array, jacobian: Array) -> "Coordinates":
        """Pass to another update rule, whose state has this derivative by the present one."""
        return Coordinates(
            self.table,
            _times(jacobian[..., : self.table.shape[-1]], self.present[: jacobian.shape[1]]),
        )
