"""The approximation for long runs: sweep some rows exactly, and extrapolate those between.

Late in a run a row differs little from the one before, once it is moved along the diagonal. Sweeping
only when the step number has grown by a fixed share makes the total cost T² in place of T³.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gdinfer.diagnostics.flags import Flag, raised

_GROWTH = 1 / 24
_AIM = 0.002  # for `Anchors.error`; sweeps come closer together where it is missed
TOLERANCE = 0.02  # the error that is flagged


class Anchors(NamedTuple):
    """The latest two exact rows and their step indices.

    Attributes:
        rows: (2, padded steps), the earlier first.
        steps: (2,).
        spacing: The steps from the latest to the next.
        error: The relative 1-norm by which the extrapolation missed this step's row, if that was exact
            and followed extrapolated ones; else 0.
    """

    rows: Array
    steps: Array
    spacing: Array
    error: Array

    @classmethod
    def start(cls, size: int, dtype: Any) -> "Anchors":
        return cls(jnp.zeros((2, size), dtype), jnp.array([-2, -1]), jnp.ones((), dtype), jnp.zeros((), dtype))

    def _guess(self, t: Array) -> Array:
        """Row t: each anchor is stretched to its length, and the two are extended linearly.

        Recent entries keep their lag and the first ones their place; the stretch falls between.
        """
        dtype = self.rows.dtype
        places = jnp.arange(self.rows.shape[1])
        ramp = jnp.clip(2 * places.astype(dtype) / jnp.maximum(t, 1).astype(dtype) - 0.5, 0, 1)

        def stretched(row: Array, step: Array) -> Array:
            source = places - (t - step) * ramp
            left = jnp.floor(source).astype(int)
            return row[left] + (source - left) * (row[left + 1] - row[left])

        earlier, latest = (stretched(self.rows[i], self.steps[i]) for i in range(2))
        ahead = (t - self.steps[1]).astype(dtype) / (self.steps[1] - self.steps[0]).astype(dtype)
        return jnp.where(places <= t, latest + ahead * (latest - earlier), 0)

    def row(self, t: Array, last: int, exact: Callable[[], Array]) -> tuple["Anchors", Array]:
        """Row t, from `exact` if a sweep is due. The last one is, so that every guess is checked."""
        guess, gap = self._guess(t), t - self.steps[1]
        due = (gap + 1 > self.spacing) | (t == last)
        row = lax.cond(due, exact, lambda: guess)
        missed = jnp.abs(row - guess).sum() / jnp.maximum(jnp.abs(row).sum(), jnp.finfo(row.dtype).tiny)
        spacing = jnp.minimum(gap * jnp.minimum(jnp.sqrt(_AIM / missed), 2), _GROWTH * t).astype(row.dtype)
        anchors = Anchors(
            jnp.where(due, jnp.stack([self.rows[1], row]), self.rows),
            jnp.where(due, jnp.stack([self.steps[1], t]), self.steps),
            jnp.where(due, jnp.nan_to_num(spacing), self.spacing),
            jnp.where(due & (gap > 1), missed, 0),
        )
        return anchors, row


def spread_back(flags: Array) -> Array:
    """Mark a failed check's step, all later ones, and the earlier ones that it was checking."""
    failed, steps = flags & Flag.POOR_APPROXIMATION != 0, jnp.arange(len(flags))
    return raised(failed.any() & (steps >= (1 - _GROWTH) * failed.argmax()), Flag.POOR_APPROXIMATION)
