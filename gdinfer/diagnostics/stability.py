"""Divergence, oscillation and flat curvature, judged step by step."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from gdinfer._flags import UNSTABLE

_BLOW_UP = 100  # times the size of the first loss
_REVERSALS = 4  # in a row, without dying down


def loss_ceiling(first_losses: Array) -> Array:
    """The training loss beyond which descent has diverged, if its moves grew too."""
    return jnp.mean(first_losses + _BLOW_UP * jnp.abs(first_losses))


class Motion(NamedTuple):
    """How the iterate has been moving.

    Attributes:
        change: The latest change of the iterate, flattened.
        lengths: (3,), the squared lengths of the first non-zero change, of the latest, and of the
            shortest before that since the reversals began.
        reversals: How many steps in a row turned back.
        swinging: Whether the reversals have stopped dying down.
        diverged: Whether this or any earlier step diverged.
    """

    change: Array
    lengths: Array
    reversals: Array
    swinging: Array
    diverged: Array

    @classmethod
    def start(cls, init: Array) -> "Motion":
        """The motion before the first step from the coefficients `init`."""
        return cls(
            change=jnp.zeros(init.size, init.dtype),
            lengths=jnp.zeros(3, init.dtype),
            reversals=jnp.zeros((), jnp.int32),
            swinging=jnp.array(False),
            diverged=jnp.array(False),
        )

    def observe(self, change: Array, train_loss: Array, ceiling: Array) -> "Motion":
        """Take in one step's change of the iterate, its training loss, and the `loss_ceiling`."""
        change = change.ravel()
        chex.assert_equal_shape([change, self.change])
        length = change @ change
        first, latest, shortest = self.lengths
        blown = (train_loss > ceiling) & (length > first) & (first > 0)
        turned = change @ self.change < -0.5 * jnp.sqrt(length * latest)
        reversals = jnp.where(turned, self.reversals + 1, 0)
        swinging = (reversals >= _REVERSALS) & (length > 0.98 * shortest)
        shortest = jnp.where(turned, jnp.minimum(shortest, latest), jnp.inf)
        lengths = jnp.stack([jnp.where(first > 0, first, length), length, shortest])
        return Motion(
            change=change,
            lengths=lengths,
            reversals=reversals,
            swinging=swinging,
            diverged=self.diverged | blown | ~jnp.isfinite(train_loss + length),
        )

    def swing(self, before: Array, after: Array) -> Array:
        """The mean square change of the predictions while swinging, beyond rounding; else 0."""
        change = (after - before).ravel()
        after = after.ravel()
        excess = change @ change - jnp.finfo(after.dtype).eps * (after @ after)
        return jnp.where(self.swinging, excess / after.size, 0)


def stable(flags: Array) -> Array:
    """Where none of the flags of an unstable run is raised."""
    return flags & UNSTABLE == 0
