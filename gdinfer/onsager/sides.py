"""The two sides of the Onsager recursion, each of which yields one row per step.

A side whose local derivative is the same for all samples, or all coordinates, has no `work` array.
Its history then holds earlier rows, and one vector-matrix product replaces the sweep.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gdinfer._arrays import finite_or_zero
from gdinfer.onsager.sweep import sweep


class SampleSide(NamedTuple):
    """Gives τ̃/φ: the mean response of the residual u_t to the prediction of step s."""

    history: Array
    kernel: Array | None
    work: Array | None

    @classmethod
    def start(cls, size: int, width: int | None, dtype: Any) -> "SampleSide":
        square = jnp.zeros((size, size), dtype)
        if width is None:
            return cls(square, None, None)
        return cls(jnp.zeros((size, width), dtype), square, jnp.zeros((size, width), dtype))

    def extend(self, t: Array, curvature: Array, feedback: Array) -> tuple["SampleSide", Array]:
        """Add step t, given its ℓ and the row of ρ̃ that belongs to its gradient point."""
        if self.kernel is None or self.work is None:
            row = curvature[0] * ((jnp.arange(len(feedback)) == t) + feedback @ self.history)
            return self._replace(history=self.history.at[t].set(row)), row
        history, kernel = self.history.at[t].set(curvature), self.kernel.at[t].set(feedback)
        row, work = sweep(kernel, t, lambda _, s, fed: (None, history[s] * (fed + (s == t))), None, self.work)
        return SampleSide(history, kernel, work), row


class CoordinateSide(NamedTuple):
    """Gives ρ: the mean response of the iterate of step t to the move of step s."""

    history: Array
    kernel: Array | None
    work: Array

    @classmethod
    def start(cls, size: int, width: int | None, arrays: int, dtype: Any) -> "CoordinateSide":
        square = jnp.zeros((size, size), dtype)
        if width is None:
            return cls(square, None, jnp.zeros((arrays, size), dtype))
        return cls(
            jnp.zeros((size, arrays + 1, arrays, width), dtype), square, jnp.zeros((size, width), dtype)
        )

    def extend(self, t: Array, jacobian: Array, tau: Array, point: int) -> tuple["CoordinateSide", Array]:
        """Add step t, given its Jacobian, its row of τ, and which state array is the gradient point."""
        # The move of step t answers to the point that step s left behind through τ[t, s + 1].
        feedback = jnp.append(tau[1:], jnp.zeros(1, tau.dtype))
        if self.kernel is None:
            move = (jnp.arange(len(tau)) == t) + feedback @ self.history
            tangents = jacobian[:-1, :, 0].T @ self.work + jacobian[-1, :, :1] * move
            history = self.history.at[t].set(finite_or_zero(tangents[point]))
            return CoordinateSide(history, None, tangents), tangents[0]
        history, kernel = self.history.at[t].set(jacobian), self.kernel.at[t].set(feedback)
        arrays, width = jacobian.shape[1:]

        def local(adjoints: list[Array], s: Array, fed: Array) -> tuple[list[Array], Array]:
            adjoints = [value + fed if b == point else value for b, value in enumerate(adjoints)]
            *earlier, move = [
                sum(
                    (history[s, a, b] * adjoints[b] for b in range(1, arrays)), history[s, a, 0] * adjoints[0]
                )
                for a in range(arrays + 1)
            ]
            return earlier, move

        seed = [jnp.full(width, b == 0, tau.dtype) for b in range(arrays)]
        row, work = sweep(kernel, t, local, seed, self.work)
        return CoordinateSide(history, kernel, work), row
