"""A scan that keeps every k-th step and the last."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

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

    def blank(self, step: Step, carry: PyTree) -> PyTree:
        """A tape with room for the records of `step`."""
        _, record = jax.eval_shape(step, carry, np.int32(0))
        return jax.tree.map(lambda leaf: jnp.zeros((self.kept, *leaf.shape), leaf.dtype), record)

    def scan(
        self, step: Step, carry: PyTree, tape: PyTree, first: ArrayLike, length: int
    ) -> tuple[PyTree, PyTree]:
        """Take `length` steps from index `first`, and return the carry and the tape.

        Each step writes to the place of the next kept step, which is the last to write there.
        """

        def body(loop: tuple[Array, PyTree, PyTree], _: None) -> tuple[PyTree, None]:
            index, carry, tape = loop
            carry, record = step(carry, index)
            place = jax.lax.div(index, np.int32(self.every))
            tape = jax.tree.map(lambda kept, new: put(kept, place, new), tape, record)
            return (index + 1, carry, tape), None

        start = (jnp.asarray(first, jnp.int32), carry, tape)
        (_, carry, tape), _ = scan(body, start, None, length)
        return carry, tape

    def run(self, step: Step, carry: PyTree) -> tuple[PyTree, PyTree]:
        """Take all the steps, and return the last carry and the tape."""
        if self.every == 1:
            return scan(step, carry, jnp.arange(self.steps, dtype=jnp.int32), self.steps)
        return self.scan(step, carry, self.blank(step, carry), np.int32(0), self.steps)
