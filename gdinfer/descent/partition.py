"""A partition of the rows into folds, and evaluating each row with the head of its own fold."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import Function, over_rows, static, take
from gdinfer._types import PyTree

# A function of (loss, one row's prediction, its target, a head).
RowFunction = Callable[[Function, Array, PyTree, PyTree], PyTree]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Partition:
    """Which rows each of F folds holds out.

    Attributes:
        fold: (m,), the fold of each row, from 0 to F − 1.
        members: (F, largest fold's size), the rows of each fold, padded with row 0.
        place: (m,), where each row is in the flattened `members`.
        grouped: Whether the user labelled the folds, which suggests that rows come in groups.
    """

    fold: Array
    members: Array
    place: Array
    grouped: bool = static(False)

    @classmethod
    def of(cls, fold: Array, count: int, largest: int, grouped: bool = False) -> "Partition":
        """From the fold of each row, the number of folds, and the size of the largest."""
        fold = jnp.asarray(fold, jnp.int32)
        rows = jnp.arange(len(fold), dtype=jnp.int32)
        order = jnp.argsort(fold)
        in_order = fold[order]
        rank = rows - jnp.searchsorted(in_order, in_order).astype(jnp.int32)
        place = jnp.zeros_like(rows).at[order].set(in_order * largest + rank)
        members = jnp.zeros(count * largest, jnp.int32).at[place].set(rows)
        return cls(fold=fold, members=members.reshape(count, largest), place=place, grouped=grouped)

    @property
    def count(self) -> int:
        """F, the number of folds."""
        return self.members.shape[-2]


def over_held_out_rows(
    function: RowFunction,
    loss: Function,
    predictions: Array,
    y: PyTree,
    heads: PyTree,
    partition: Partition | None,
) -> PyTree:
    """Evaluate `function` on every row, with the head of the fit that held that row out.

    With a partition, the leaves of `heads` begin with an axis over its folds. Without one, there is
    a single head. The rows are grouped by fold so that no head is copied for each row.
    """

    def with_head(loss: Function, predictions: Array, y: PyTree, head: PyTree) -> PyTree:
        return over_rows(lambda *row: function(*row, head), loss, predictions, y)  # type: ignore[call-arg]

    if partition is None or not jax.tree.leaves(heads):
        return with_head(loss, predictions, y, heads)

    def one_fold(rows: Array, head: PyTree) -> PyTree:
        targets = jax.tree.map(lambda column: column[rows], y)
        return with_head(take(loss, rows), predictions[rows], targets, head)

    def in_order(by_fold: Array) -> Array:
        return by_fold.reshape(-1, *by_fold.shape[2:])[partition.place]

    return jax.tree.map(in_order, jax.vmap(one_fold)(partition.members, heads))
