"""`State`: a run between two steps."""

import dataclasses

import jax
from jax import Array

from gdinfer._arguments import traced
from gdinfer._functions import static
from gdinfer._types import PyTree
from gdinfer.descent.description import Clock
from gdinfer.descent.head import HeadLayout
from gdinfer.descent.step import Position
from gdinfer.diagnostics.handover import Marks
from gdinfer.diagnostics.monitor import Monitor
from gdinfer.engine.interface import Engine
from gdinfer.intervals.debiasing import Geometry


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """A run between two steps, for `step`, `advance` and `save`.

    It is a pytree of arrays of fixed size, and holds no loss, prox or optimiser. Read it through
    `steps`, `iterate`, `intercept`, `head` and `flags`; its fields are gdinfer's own.
    """

    clock: Clock
    position: Position
    engine: Engine
    geometry: Geometry
    monitor: Monitor
    fingerprint: Array  # of A
    marks: Marks
    key_data: Array | None
    key_kind: str | None = static()
    rule: str = static()  # what the update rule remembers, in words
    freedom: int | None = static()  # as in `Path`
    debias: str = static("residuals")
    head_layout: HeadLayout | None = static(None)

    @property
    def steps(self) -> Array:
        """How many steps have been taken."""
        return self.clock.step

    @property
    def iterate(self) -> Array:
        """The coefficients."""
        return self.position.learner.iterate.coefficients

    @property
    def intercept(self) -> Array:
        """The intercept, or 0 without one."""
        return self.position.learner.iterate.offset

    @property
    def head(self) -> PyTree:
        """The trained head, in the class of the `Descent`'s, or None without one.

        A file keeps neither classes nor functions: after `load` the head is made of plain
        containers, unless `load` was given `head=`.
        """
        leaves = self.position.learner.iterate.head
        if self.head_layout is None:
            return leaves or None
        return self.head_layout.filled(leaves)

    @property
    def flags(self) -> Array:
        """The bits of `Flag` that every further step will have."""
        return self.monitor.flags

    @property
    def key(self) -> Array | None:
        """The random key that the run started with."""
        if self.key_data is None:
            return None
        return jax.random.wrap_key_data(self.key_data, impl=self.key_kind)

    def __repr__(self) -> str:
        if traced(self) or getattr(self.steps, "ndim", None) != 0:
            return "State(...)"
        size = f"{len(self.position.fitted)} samples, {len(self.iterate)} features"
        return f"State: after {self.steps} steps, {size}, {self.engine.describe()}"
