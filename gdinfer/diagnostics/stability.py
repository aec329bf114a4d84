"""Divergence, oscillation and flat curvature, judged from the records of a run."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gdinfer._arrays import average
from gdinfer._functions import over_rows, scalar_value
from gdinfer.descent import Descent
from gdinfer.diagnostics.flags import UNSTABLE, Flag, raised

_BLOW_UP = 100  # times the size of the first loss
_REVERSALS = 4  # in a row, without dying down
# The mean square swing of the predictions, in units of σ², from which coverage suffers. In simulations
# with the link x + sin x, swings under a tenth were harmless and those of a half cost five points.
_HARMFUL_SWING = 0.12


class Monitor(NamedTuple):
    """Watches a run step by step, so that a step's verdict never depends on later steps.

    Attributes:
        ceiling: The training loss beyond which descent has diverged, if its moves grew too.
        change: The latest change of the iterate.
        lengths: The squared lengths of the first non-zero change, of the latest, and of the shortest
            before that since the reversals began.
        reversals: How many steps in a row turned back.
        swinging: Whether the reversals have stopped dying down.
        flags: DIVERGED, from the first step that did.
    """

    ceiling: Array
    change: Array
    lengths: Array
    reversals: Array
    swinging: Array
    flags: Array

    @classmethod
    def start(cls, descent: Descent, init: Array, fitted: Array, y: Any) -> "Monitor":
        losses = row_losses(descent, fitted, y, 0)
        zero = jnp.zeros((), jnp.int32)
        ceiling = jnp.mean(losses + _BLOW_UP * jnp.abs(losses))
        return cls(ceiling, jnp.zeros_like(init), jnp.zeros(3, init.dtype), zero, jnp.array(False), zero)

    def observe(self, change: Array, train_loss: Array) -> "Monitor":
        length = change @ change
        first, latest, shortest = self.lengths
        blown = (train_loss > self.ceiling) & (length > first) & (first > 0)
        flags = self.flags | raised(blown | ~jnp.isfinite(train_loss + length), Flag.DIVERGED)
        turned = change @ self.change < -0.5 * jnp.sqrt(length * latest)
        reversals = jnp.where(turned, self.reversals + 1, 0)
        swinging = (reversals >= _REVERSALS) & (length > 0.98 * shortest)
        shortest = jnp.where(turned, jnp.minimum(shortest, latest), jnp.inf)
        lengths = jnp.stack([jnp.where(first > 0, first, length), length, shortest])
        return Monitor(self.ceiling, change, lengths, reversals, swinging, flags)

    def swing(self, before: Array, after: Array) -> Array:
        """The mean square change of the predictions while swinging, beyond rounding; else 0."""
        change = after - before
        excess = change @ change - jnp.finfo(after.dtype).eps * (after @ after)
        return jnp.where(self.swinging, excess / after.size, 0)


def oscillation_flags(descent: Descent, swings: Array, sigma: Array) -> Array | int:
    """Flag the first harmful swing and all later steps."""
    if descent.optimizer is not None or descent.minibatch:
        return 0  # These jitter by design, and inference follows them.
    return raised(jnp.cumsum(swings > _HARMFUL_SWING * sigma**2) > 0, Flag.OSCILLATING)


def row_losses(descent: Descent, predictions: Array, y: Any, t: Any) -> Array:
    return over_rows(lambda f, p, target: scalar_value(f, p, target, t + 1), descent.loss, predictions, y)


def curvature_score(curvature: Array) -> Array:
    """The mean of ∂₁₁L, given as ℓ = −∂₁₁L, in units of three standard errors. Up to 1 is flat."""
    mean, size = average(curvature), curvature.size
    stderr = jnp.sqrt(jnp.maximum(curvature @ curvature / size - mean**2, 0) / size)
    return jnp.where(mean == 0, 0, -mean / (3 * stderr))


def stable(flags: Array) -> Array:
    return flags & UNSTABLE == 0
