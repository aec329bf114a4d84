"""Divergence, oscillation and flat curvature, judged step by step."""

from typing import NamedTuple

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
        change: The latest change of the iterate.
        lengths: The squared lengths of the first non-zero change, of the latest, and of the shortest
            before that since the reversals began.
        reversals: How many steps in a row turned back.
        swinging: Whether the reversals have stopped dying down.
        diverged: From the first step that did.
    """

    change: Array
    lengths: Array
    reversals: Array
    swinging: Array
    diverged: Array

    @classmethod
    def start(cls, init: Array) -> "Motion":
        no = jnp.array(False)
        return cls(
            jnp.zeros(init.size, init.dtype),
            jnp.zeros(3, init.dtype),
            jnp.zeros((), jnp.int32),
            no,
            no,
        )

    def observe(self, change: Array, train_loss: Array, ceiling: Array) -> "Motion":
        change = change.ravel()
        length = change @ change
        first, latest, shortest = self.lengths
        blown = (train_loss > ceiling) & (length > first) & (first > 0)
        turned = change @ self.change < -0.5 * jnp.sqrt(length * latest)
        reversals = jnp.where(turned, self.reversals + 1, 0)
        swinging = (reversals >= _REVERSALS) & (length > 0.98 * shortest)
        shortest = jnp.where(turned, jnp.minimum(shortest, latest), jnp.inf)
        lengths = jnp.stack([jnp.where(first > 0, first, length), length, shortest])
        return Motion(
            change,
            lengths,
            reversals,
            swinging,
            self.diverged | blown | ~jnp.isfinite(train_loss + length),
        )

    def swing(self, before: Array, after: Array) -> Array:
        """The mean square change of the predictions while swinging, beyond rounding; else 0."""
        change, after = (after - before).ravel(), after.ravel()
        excess = change @ change - jnp.finfo(after.dtype).eps * (after @ after)
        return jnp.where(self.swinging, excess / after.size, 0)


def is_flat(curvature: Array) -> Array:
    """Whether the mean of (k, k, m) curvatures is, in its weakest direction, under three standard errors above 0."""
    along = curvature[0, 0]
    if len(curvature) > 1:
        weakest = jnp.linalg.eigh(curvature.mean(-1))[1][:, 0]
        along = jnp.tensordot(jnp.outer(weakest, weakest), curvature)
    mean, size = along.mean(), along.size
    rounding = (
        0 if len(curvature) == 1 else 100 * jnp.finfo(mean.dtype).eps * jnp.abs(curvature).mean()
    )
    return mean <= 3 * jnp.sqrt(jnp.maximum(along @ along / size - mean**2, 0) / size) + rounding


def stable(flags: Array) -> Array:
    return flags & UNSTABLE == 0
