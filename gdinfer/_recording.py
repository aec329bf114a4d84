"""A scan that keeps every k-th step and the last."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import count
from gdinfer._kernels import put, scan
from gdinfer._types import PyTree

# From a carry and the step's index, counted from 0, to the next carry and the step's record.
Step = Callable[[PyTree, Array], tuple[PyTree, PyTree]]


class Recording(NamedTuple):
    """Which of `steps` steps are kept: the multiples of `every`, and the last.

    Their records go on a "tape": a record whose arrays have a first axis over the kept steps.
    """

    steps: int
    every: int

    @classmethod
    def of(cls, steps: int, record: int | None) -> "Recording":
        """From the user's `record=`."""
        every = 1 if record is None else min(count(record, "record"), steps)
        return cls(steps=steps, every=every)

    @property
    def kept(self) -> int:
        """The number of kept steps."""
        return -(-self.steps // self.every)

    @property
    def numbers(self) -> np.ndarray:
        """The kept steps, counted from 1."""
        return np.minimum(self.every * np.arange(1, self.kept + 1), self.steps).astype(np.int32)

    def run(self, step: Step, carry: PyTree) -> tuple[PyTree, PyTree]:
        """Take all the steps, and return the last carry and the tape."""
        if self.every == 1:
            return scan(step, carry, jnp.arange(self.steps, dtype=jnp.int32), self.steps)

        # The index is carried, since an array of all indices would grow with the steps.
        def body(loop: tuple[Array, PyTree, PyTree], _: None) -> tuple[PyTree, None]:
            index, carry, tape = loop
            carry, record = step(carry, index)
            # Each step writes to the place of the next kept step, which is the last to write there.
            place = jax.lax.div(index, np.int32(self.every))
            tape = jax.tree.map(lambda kept, new: put(kept, place, new), tape, record)
            return (index + 1, carry, tape), None

        first = jnp.zeros((), jnp.int32)
        _, record = jax.eval_shape(step, carry, first)
        blank = jax.tree.map(lambda leaf: jnp.zeros((self.kept, *leaf.shape), leaf.dtype), record)
        (_, carry, tape), _ = scan(body, (first, carry, blank), None, self.steps)
        return carry, tape
