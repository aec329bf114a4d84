"""The two sides of the Onsager recursion, each of which yields one row per step.

A side whose local derivative is the same for all samples, or all coordinates, has no `Sweeper`.
Its history then holds earlier rows, and one vector-matrix product replaces the sweep.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gdinfer._arrays import at, finite_or_zero, put
from gdinfer.onsager.sweep import Sweeper


class SampleSide(NamedTuple):
    """Gives τ̃/φ: the mean response of the residual u_t to the prediction of step s."""

    history: Array
    sweeper: Sweeper | None

    @classmethod
    def start(cls, size: int, width: int | None, dtype: Any, approximate: bool) -> "SampleSide":
        if width is None:
            return cls(jnp.zeros((size, size), dtype), None)
        return cls(jnp.zeros((size, width), dtype), Sweeper.start(size, width, dtype, approximate))

    def extend(self, t: Array, last: int, curvature: Array, feedback: Array) -> tuple["SampleSide", Array]:
        """Add step t, given its ℓ and the row of ρ̃ that belongs to its gradient point."""
        if self.sweeper is None:
            row = curvature[0] * ((jnp.arange(len(feedback)) == t) + feedback @ self.history)
            return SampleSide(put(self.history, t, row), None), row
        history = put(self.history, t, curvature)

        def local(_: None, s: Array, fed: Array) -> tuple[None, Array]:
            return None, at(history, s) * (fed + (s == t))

        sweeper, row = self.sweeper.extend(t, last, feedback, local, None, len(curvature))
        return SampleSide(history, sweeper), row


class CoordinateSide(NamedTuple):
    """Gives ρ: the mean response of the iterate of step t to the move of step s.

    With no sweeper, `tangents` holds the response of each state array.
    """

    history: Array
    sweeper: Sweeper | None
    tangents: Array

    @classmethod
    def start(cls, size: int, width: int | None, arrays: int, dtype: Any) -> "CoordinateSide":
        tangents = jnp.zeros((arrays, size), dtype)
        if width is None:
            return cls(jnp.zeros((size, size), dtype), None, tangents)
        history = jnp.zeros((size, arrays + 1, arrays, width), dtype)
        return cls(history, Sweeper.start(size, width, dtype, False), tangents)

    def extend(self, t: Array, last: int, jacobian: Array, tau: Array, point: int) -> tuple["CoordinateSide", Array]:
        """Add step t, given its Jacobian, its row of τ, and which state array is the gradient point."""
        # The move of step t answers to the point that step s left behind through τ[t, s + 1].
        feedback = jnp.append(tau[1:], jnp.zeros(1, tau.dtype))
        if self.sweeper is None:
            move = (jnp.arange(len(tau)) == t) + feedback @ self.history
            tangents = jacobian[:-1, :, 0].T @ self.tangents + jacobian[-1, :, :1] * move
            return CoordinateSide(put(self.history, t, finite_or_zero(tangents[point])), None, tangents), tangents[0]
        history = put(self.history, t, jacobian)
        arrays, width = jacobian.shape[1:]

        def local(adjoints: list[Array], s: Array, fed: Array) -> tuple[list[Array], Array]:
            adjoints = [value + fed if b == point else value for b, value in enumerate(adjoints)]
            local_jacobian = at(history, s)
            *earlier, move = [
                sum(
                    (local_jacobian[a, b] * adjoints[b] for b in range(1, arrays)),
                    local_jacobian[a, 0] * adjoints[0],
                )
                for a in range(arrays + 1)
            ]
            return earlier, move

        seed = [jnp.full(width, b == 0, tau.dtype) for b in range(arrays)]
        sweeper, row = self.sweeper.extend(t, last, feedback, local, seed, width)
        return CoordinateSide(history, sweeper, self.tangents), row
