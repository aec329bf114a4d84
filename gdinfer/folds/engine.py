"""Held-out predictions from folds, which train together as the columns of one product with A.

Each fold has its own optimiser state, intercept and head, so nothing is assumed of the loss, the
update or A. A fold is left out by giving its rows weight 0. The other rows keep their weights, so
step sizes and penalties mean what they do in the run on all rows.
"""

import dataclasses
from typing import ClassVar, Self

import chex
import jax
import jax.numpy as jnp
from jax import Array

from gdinfer.descent.description import Descent, Tick
from gdinfer.descent.inputs import Data
from gdinfer.descent.partition import Partition
from gdinfer.descent.step import Position, Transition, descend, restarted_position, retuned_position
from gdinfer.engine.findings import Finding, HeldOut
from gdinfer.engine.interface import Engine

_CHUNK_ENTRIES = 2**20  # fits × outputs × (m + n) in one product, where fits go in chunks


def repeated(position: Position, count: int) -> Position:
    """So many copies of a position, stacked along a first axis."""
    return jax.tree.map(lambda leaf: jnp.repeat(leaf[None], count, axis=0), position)


def descend_together(
    descent: Descent,
    data: Data,
    weights: Array | None,
    trained_on: Array,
    positions: Position,
    tick: Tick,
) -> Transition:
    """One step of several fits, with the same two passes over A.

    Args:
        descent: The algorithm.
        data: The data set.
        weights: (m,), this step's row weights, which all fits share; or None.
        trained_on: (fits, m), True for the rows that each fit sees.
        positions: Those of the fits, stacked along a first axis, as the result's leaves are.
        tick: The step's index, step size and momentum.
    """
    chex.assert_shape(trained_on, positions.fitted.shape[:2])
    masks = trained_on.astype(data.A.dtype)
    if weights is not None:
        masks = masks * weights[None]

    def one_fit(mask: Array, position: Position) -> Transition:
        return descend(descent, data.A, data.y, mask, position, tick, second_order=False)

    return jax.vmap(one_fit)(masks, positions)


def own_predictions(positions: Position, fit: Array) -> Array:
    """Each row's prediction by the one of the stacked fits that the (m,) `fit` names."""
    return positions.fitted[fit, jnp.arange(len(fit))]


def chunk_sizes(descent: Descent, A: Array, fits: int) -> tuple[int, int]:
    """How many chunks, and how many fits in each, where fits need not advance together."""
    most = max(16, _CHUNK_ENTRIES // ((descent.outputs or 1) * sum(A.shape)))
    chunks = -(-fits // most)
    return chunks, -(-fits // chunks)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FoldEngine(Engine):
    """The fits without each fold.

    Attributes:
        positions: Theirs, stacked along a first axis.
        partition: The folds.
    """

    needs_derivatives: ClassVar[bool] = False

    positions: Position
    partition: Partition

    @classmethod
    def start(cls, position: Position, partition: Partition) -> Self:
        return cls(positions=repeated(position, partition.count), partition=partition)

    def descend(
        self, descent: Descent, data: Data, weights: Array | None, position: Position, tick: Tick
    ) -> tuple[Self, Transition]:
        # The run on all rows is one more fit, the last, whose fold is empty.
        trained_on = self.partition.fold[None] != jnp.arange(self.partition.count + 1)[:, None]
        positions = jax.tree.map(
            lambda folds, whole: jnp.concatenate([folds, whole[None]]), self.positions, position
        )
        steps = descend_together(descent, data, weights, trained_on, positions, tick)
        folds = jax.tree.map(lambda leaf: leaf[:-1], steps.after)
        whole = jax.tree.map(lambda leaf: leaf[-1], steps)
        return dataclasses.replace(self, positions=folds), whole

    def hold_out(
        self, descent: Descent, data: Data, transition: Transition
    ) -> tuple[Self, Finding]:
        held_out = HeldOut(
            predictions=own_predictions(self.positions, self.partition.fold),
            fits=self.positions.learner.iterate,
            partition=self.partition,
        )
        return self, Finding(held_out=held_out)

    def restarted(self, descent: Descent, t: Array, before: Position, after: Position) -> Self:
        positions = jax.vmap(lambda fold: restarted_position(descent, fold))(self.positions)
        return dataclasses.replace(self, positions=positions)

    def adapted(self, descent: Descent, data: Data) -> Self:
        positions = jax.vmap(lambda fold: retuned_position(descent, fold))(self.positions)
        return dataclasses.replace(self, positions=positions)

    @property
    def folds(self) -> Partition:
        return self.partition

    def describe(self) -> str:
        return f"{self.partition.count} folds"
