"""Schedules: functions from a count of steps, from 0, to a step size or a momentum."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import traced
from gdinfer._functions import failure
from gdinfer._types import Numeric


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A schedule, whether it is written in JAX, as those of optax are, or in plain Python.

    Attributes:
        function: From one count to one number.
        in_jax: Whether JAX can trace it.
    """

    function: Callable[..., ArrayLike]
    in_jax: bool

    @classmethod
    def of(cls, function: Callable[..., ArrayLike]) -> Self:
        count = jax.ShapeDtypeStruct((), np.int32)
        return cls(function=function, in_jax=failure(function, count) is None)

    def at(self, counts: Numeric) -> Numeric:
        """The values at a vector of counts."""
        if self.in_jax:
            # A schedule computes in the precision of its count, so it gets the default integer.
            return jnp.asarray(jax.vmap(self.function)(jnp.asarray(counts, int)))
        if not traced(counts):
            values = [self._in_python(count) for count in np.asarray(counts).tolist()]
            return jnp.asarray(values) if traced(values) else np.asarray(values)
        floats = jax.dtypes.canonicalize_dtype(float)

        def on_host(counts: Array) -> np.ndarray:
            return np.asarray(self.at(np.ravel(counts)), floats).reshape(counts.shape)

        result = jax.ShapeDtypeStruct(counts.shape, floats)
        return jax.pure_callback(on_host, result, counts, vmap_method="expand_dims")

    def _in_python(self, count: int) -> ArrayLike:
        try:
            return self.function(count)
        except LookupError as error:
            raise ValueError(
                f"The step size's schedule has no value for the count {count}. A schedule counts "
                "on from one piece of a run to the next. For step sizes that begin anew with each "
                "piece, give an array."
            ) from error

    def continuing(self, first_values: Numeric, counts: Numeric) -> Numeric:
        """`at`, for a schedule whose `first_values` are known, as a `Descent` holds them."""
        known = len(first_values)
        if traced(counts, first_values):
            looked_up = jnp.asarray(first_values)[jnp.minimum(counts, known - 1)]
            return jnp.where(counts < known, looked_up, self.at(counts))
        counts = np.asarray(counts)
        listed = np.asarray(first_values)[np.minimum(counts, known - 1)]
        if counts.max() < known:
            return listed
        later = self.at(counts)
        where = jnp.where if traced(later) else np.where
        return where(counts < known, listed, later)


def _nesterov(count: int) -> float:
    return count / (count + 3)


NESTEROV = Schedule(function=_nesterov, in_jax=True)
