"""A scan that keeps every k-th step and the last."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import count
from gdinfer._kernels import put, scan

Step = Callable[[Any, Array], tuple[Any, Any]]


class Recording(NamedTuple):
    """Which of so many steps are kept."""

    steps: int
    every: int

    @classmethod
    def of(cls, steps: int, record: Any) -> "Recording":
        return cls(steps, 1 if record is None else min(count(record, "record"), steps))

    @property
    def kept(self) -> int:
        return -(-self.steps // self.every)

    @property
    def numbers(self) -> np.ndarray:
        """The kept steps, counted from 1."""
        return np.minimum(self.every * np.arange(1, self.kept + 1), self.steps).astype(np.int32)

    def blank(self, step: Step, carry: Any) -> Any:
        """A tape with room for what `step` gives."""
        row = jax.eval_shape(step, carry, np.int32(0))[1]
        return jax.tree.map(lambda leaf: jnp.zeros((self.kept, *leaf.shape), leaf.dtype), row)

    def scan(self, step: Step, carry: Any, tape: Any, first: Any, length: int) -> tuple[Any, Any]:
        """Take `length` steps from index `first`. Each overwrites its row of the tape, so the kept one stays."""

        def body(loop: tuple[Array, Any, Any], _: Any) -> tuple[tuple[Array, Any, Any], None]:
            index, carry, tape = loop
            carry, row = step(carry, index)
            place = jax.lax.div(index, np.int32(self.every))
            return (
                index + 1,
                carry,
                jax.tree.map(lambda rows, new: put(rows, place, new), tape, row),
            ), None

        return scan(body, (jnp.asarray(first, jnp.int32), carry, tape), None, length)[0][1:]

    def run(self, step: Step, carry: Any) -> tuple[Any, Any]:
        """Take all the steps."""
        if self.every == 1:
            return scan(step, carry, jnp.arange(self.steps, dtype=jnp.int32), self.steps)
        return self.scan(step, carry, self.blank(step, carry), np.int32(0), self.steps)
