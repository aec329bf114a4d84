"""The interface that the driver asks of every engine."""

import abc
from typing import ClassVar, Self

from jax import Array

from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.inputs import Data
from gdinfer.descent.partition import Partition
from gdinfer.descent.step import Position, Transition, descend
from gdinfer.engine.findings import Finding, OnsagerFinding


class Engine(abc.ABC):
    """From a step of descent to held-out predictions.

    An engine is an immutable pytree that holds no function. It is part of a `State`, and each
    method returns the engine that goes on. `descend` and `hold_out` must keep its shapes.

    Attributes:
        needs_derivatives: Whether it linearises descent. The loss and the update must then be
            smooth, the head small and the features as the design says, and the checks test that.
    """

    needs_derivatives: ClassVar[bool]

    def descend(
        self, descent: Descent, data: Data, weights: Array | None, position: Position, tick: Tick
    ) -> tuple[Self, Transition]:
        """Take the step. An engine that trains fits of its own can share the products with A."""
        transition = descend(
            descent, data.A, data.y, weights, position, tick, second_order=self.needs_derivatives
        )
        return self, transition

    @abc.abstractmethod
    def hold_out(
        self, descent: Descent, data: Data, transition: Transition
    ) -> tuple[Self, Finding]:
        """Follow the step that `descend` took."""

    @abc.abstractmethod
    def restarted(self, descent: Descent, t: Array, before: Position, after: Position) -> Self:
        """Pass, after t steps, to the update rule of `descent`, which begins at `after`."""

    @abc.abstractmethod
    def describe(self) -> str:
        """A few words for a state's `repr`."""

    def adapted(self, descent: Descent, data: Data) -> Self:
        """Prepare for steps of `descent` on `data`, which may not be those that it began with."""
        return self

    @property
    def capacity(self) -> int | None:
        """How many steps it has room for in all, or None if there is no limit."""
        return None

    def with_room(self, steps: int) -> Self:
        """Make room for so many steps in all."""
        return self

    def recording(self, kept: int | None) -> Self:
        """Prepare `onsager_rows` for so many kept steps, or stop with None."""
        return self

    def onsager_rows(
        self, found: OnsagerFinding, t: Array, kept_steps: Array
    ) -> tuple[Self, Array]:
        """The (2, kept, k, k) blocks of τ̃ and ρ̃ from step t to each kept step.

        Only an engine whose findings have an Onsager part is asked for them.
        """
        raise TypeError(f"An engine with {self.describe()} has no Onsager matrices.")

    @property
    def folds(self) -> Partition | None:
        """The folds that it holds the rows out by, if any."""
        return None
