"""Checks and conversions of the data that `infer` and its relatives take."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from gdinfer._arguments import float_dtype, numeric, require_finite, response_dtype, traced
from gdinfer._functions import Function, as_function, require_length
from gdinfer._keys import require_key
from gdinfer._types import Numeric, PyTree
from gdinfer.descent.description import Descent, require_descent


class Data(NamedTuple):
    """One data set and what a run on it starts from.

    Attributes:
        A: (m, n).
        y: An array, or a tuple or dict of arrays, each with m entries along its first axis.
        init: (n,) or (n, k) starting coefficients, or None for zeros.
        weights: (m,) weights of the rows, or (T, m) for other weights at each step, or None.
        key: The key that minibatches are drawn from.
    """

    A: Array
    y: PyTree
    init: Array | None
    weights: Array | None
    key: Array | None

    def weights_at(self, index: ArrayLike) -> Array | None:
        """The row weights of the step of this index. Those that are used up begin again."""
        if self.weights is None or self.weights.ndim == 1:
            return self.weights
        return self.weights[jnp.remainder(index, len(self.weights))]

    def require_finite(self) -> None:
        for name in ("A", "y", "init", "weights"):
            require_finite(getattr(self, name), name)


def _as(array: Numeric, dtype: DTypeLike) -> Array:
    """The array on a device, in exactly this dtype. One that already is comes back uncopied."""
    if not isinstance(array, Array):
        return jax.device_put(np.asarray(array, dtype))
    if array.dtype == dtype and not array.weak_type:
        return array
    return jnp.asarray(array, dtype)


def design_matrix(A: ArrayLike) -> Array:
    """The user's A as an (m, n) array of floats, whose dtype everything else follows."""
    matrix = numeric(A, "A")
    if matrix.ndim != 2:
        raise ValueError(
            f"A must be a matrix with one row per sample, but has shape {matrix.shape}. "
            "Reshape a single feature to (m, 1); use jax.vmap for a stack of data sets."
        )
    if 0 in matrix.shape:
        raise ValueError(
            f"A is empty: its shape is {matrix.shape}. It needs at least one row and one column."
        )
    return _as(matrix, float_dtype(matrix))


def vector(value: ArrayLike, name: str, size: int, unit: str, dtype: DTypeLike) -> Array:
    """A vector of `size` numbers, one per `unit`. A single column is flattened."""
    values = numeric(value, name)
    if values.shape not in ((size,), (size, 1)):
        raise ValueError(
            f"{name} has shape {values.shape}, but needs one value per {unit}: shape ({size},)."
        )
    converted = _as(values, dtype)
    return converted if converted.ndim == 1 else converted[:, 0]


def coefficients(value: ArrayLike, name: str, n: int, descent: Descent, dtype: DTypeLike) -> Array:
    """Coefficients of the shape that the descent trains: (n,), or (n, k) with `outputs=k`."""
    if descent.outputs is None:
        return vector(value, name, n, "column of A", dtype)
    values = numeric(value, name)
    one_column = descent.outputs == 1 and values.shape == (n,)
    if values.shape != (n, descent.outputs) and not one_column:
        raise ValueError(
            f"{name} has shape {values.shape}, but needs a row per feature and a column per "
            f"output: {n, descent.outputs}."
        )
    return _as(values, dtype).reshape(n, -1)


def vector_or_sampler(value: ArrayLike | Callable[..., Array], name: str) -> Array | Function:
    """A checked vector or matrix with one row per coordinate, or a sampler of them."""
    if callable(value):
        return as_function(value, name)
    values = numeric(value, name)
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(
            f"{name} must be a vector, a matrix or a sampler (key, shape), "
            f"but has shape {values.shape}."
        )
    require_finite(values, name)
    return jnp.asarray(values, float_dtype(values))


def targets(y: PyTree, A: Array) -> PyTree:
    """y as an array, or as a tuple or dict of arrays, each with one entry per row of A."""
    if isinstance(y, dict):
        return {name: _per_row(column, f"y[{name!r}]", A) for name, column in y.items()}
    if isinstance(y, tuple) and y and all(np.shape(column)[:1] == A.shape[:1] for column in y):
        columns = [_per_row(column, f"y[{i}]", A) for i, column in enumerate(y)]
        return y._make(columns) if hasattr(y, "_make") else tuple(columns)
    return _per_row(y, "y", A)


def _per_row(column: ArrayLike, name: str, A: Array) -> Array:
    values = numeric(column, name)
    dtype = response_dtype(values, A.dtype)
    if values.ndim > 1 and len(values) == len(A) and values.shape[1:] != (1,):
        return _as(values, dtype)
    return vector(values, name, len(A), "row of A", dtype)


def _row_weights(weights: ArrayLike, steps: int, A: Array) -> Array:
    values = numeric(weights, "weights")
    m = len(A)
    if values.shape not in ((m,), (steps, m)):
        raise ValueError(
            f"weights has shape {values.shape}, but must have ({m},) or ({steps}, {m})."
        )
    if not traced(values) and (np.asarray(values) < 0).any():
        raise ValueError("weights has negative entries. Every weight must be at least 0.")
    return _as(values, A.dtype)


def prepare(
    descent: Descent,
    A: ArrayLike,
    y: PyTree,
    init: ArrayLike | None,
    weights: ArrayLike | None,
    key: Array | None,
) -> Data:
    """Check the shapes that `Data` lists, and convert everything to A's dtype.

    Non-finite values cost a pass over the data, so callers look for them only after a run has
    failed, with `Data.require_finite`.
    """
    require_descent(descent)
    A = design_matrix(A)
    m, n = A.shape
    require_length(descent.loss, m, "row")
    if descent.prox is not None:
        require_length(descent.prox, n, "coefficient")
    row_weights = None if weights is None else _row_weights(weights, descent.steps, A)
    if descent.minibatch or key is not None:
        key = require_key(key, "Drawing minibatches")
    start = None if init is None else coefficients(init, "init", n, descent, A.dtype)
    return Data(A=A, y=targets(y, A), init=start, weights=row_weights, key=key)
