"""From the user's `folds=` to a partition of the rows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gdinfer._arguments import count, traced
from gdinfer._keys import derived_key
from gdinfer._reporting import warn
from gdinfer._wording import listing
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data
from gdinfer.descent.partition import Partition

Folds = int | ArrayLike

_partition_of = jax.jit(Partition.of, static_argnums=(1, 2, 3))


def partition_rows(folds: Folds, descent: Descent, data: Data, stream: int = -4) -> Partition:
    """Check `folds`, and assign the rows.

    Args:
        folds: A number of folds, or a label for each row.
        descent: The algorithm, whose loss tells whether y holds classes.
        data: The data set. If it has a key, that shuffles the rows into a number of folds.
            Otherwise row i is in fold i mod `folds`.
        stream: Which of the keys derived from it does so.
    """
    rows = len(data.A)
    if traced(folds):
        raise TypeError(
            "folds fixes the shapes of the run, so it cannot be traced. Under jit or vmap, close "
            "over the number or the NumPy array of labels, and do not pass it as an argument."
        )
    if np.ndim(folds) == 0:
        number = count(folds, "folds", 2)
        if number > rows:
            raise ValueError(
                f"folds is {number}, but there are {rows} rows. That many folds is leave-one-out."
            )
        key = None if data.key is None else derived_key(data.key, stream)
        partition = _dealt(key, rows, number)
    else:
        fold = _numbered(folds, rows)
        sizes = np.bincount(fold)
        partition = _partition_of(fold, len(sizes), int(sizes.max()), True)
    _warn_of_missing_classes(descent, data, partition)
    return partition


@functools.partial(jax.jit, static_argnums=(1, 2))
def _dealt(key: Array | None, rows: int, folds: int) -> Partition:
    rank = jnp.arange(rows) if key is None else jax.random.permutation(key, rows)
    return Partition.of(rank % folds, folds, -(-rows // folds))


def _numbered(folds: Folds, rows: int) -> np.ndarray:
    """Each row's place among the sorted labels."""
    labels = np.asarray(folds)
    if labels.shape != (rows,):
        raise ValueError(
            f"folds has shape {labels.shape}. Give a number of folds, or one label for each of the "
            f"{rows} rows."
        )
    try:
        missing = np.ma.is_masked(folds) or bool((labels != labels).any())
        distinct, fold = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError(
            "folds has missing labels, or labels that cannot be compared. Give every row a label, "
            "all of them numbers or all of them text."
        ) from None
    if missing:
        raise ValueError("folds has missing labels. Give every row a label, or drop those rows.")
    if len(distinct) < 2:
        raise ValueError(
            "folds gives all rows the same label, which leaves none to train on. Give at least two "
            "different labels."
        )
    return fold.astype(np.int32)


def _warn_of_missing_classes(descent: Descent, data: Data, partition: Partition) -> None:
    """Warn if all the rows of a class are in one fold, whose fit then never sees that class."""
    y = data.y
    if traced(y, partition) or not isinstance(y, Array) or y.ndim != 1:
        return
    numbered_classes = descent.outputs is not None and jnp.issubdtype(y.dtype, jnp.integer)
    are_classes = descent.loss.targets in ("signs", "classes") or numbered_classes
    if not are_classes or not y.is_fully_addressable:
        return
    pairs = np.unique(np.stack([np.asarray(y), np.asarray(partition.fold)]), axis=1)
    classes, folds_with_class = np.unique(pairs[0], return_counts=True)
    lonely = [f"{label:g}" for label in classes[folds_with_class == 1]]
    if lonely and len(classes) <= (descent.outputs or 1) + 1:
        warn(
            f"A class is missing from a fold's training rows: all rows with the label "
            f"{listing(lonely)} lie in one fold. They are predicted by a fit that never saw their "
            "class, so the risk is too high. Choose folds that spread each class, or merge rare "
            "classes."
        )
