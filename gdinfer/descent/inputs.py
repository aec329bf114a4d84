"""Checks and conversions of the data that `infer` and its relatives take."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import float_dtype, numeric, require_finite, response_dtype, traced
from gdinfer._functions import as_function, require_length
from gdinfer._keys import require_key
from gdinfer.descent.description import Descent, require_descent


class Data(NamedTuple):
    """One data set and what a run on it starts from."""

    A: Array
    y: Any
    init: Array | None
    weights: Array | None
    key: Array | None

    def weights_at(self, index: Any) -> Array | None:
        """The row weights of the step of this index."""
        if self.weights is None or self.weights.ndim == 1:
            return self.weights
        return self.weights[jnp.minimum(index, len(self.weights) - 1)]

    def require_finite(self) -> None:
        for name in ("A", "y", "init", "weights"):
            require_finite(getattr(self, name), name)


def _as(array: Any, dtype: Any) -> Any:
    if isinstance(array, Array) and array.dtype == dtype and not array.weak_type:
        return array
    return (
        jnp.asarray(array, dtype)
        if isinstance(array, Array)
        else jax.device_put(np.asarray(array, dtype))
    )


def design_matrix(A: Any) -> Array:
    A = numeric(A, "A")
    if A.ndim != 2:
        raise ValueError(
            f"A must be a matrix with one row per sample, but has shape {A.shape}. "
            "Reshape a single feature to (m, 1); use jax.vmap for a stack of data sets."
        )
    if 0 in A.shape:
        raise ValueError(
            f"A is empty: its shape is {A.shape}. It needs at least one row and one column."
        )
    return _as(A, float_dtype(A))


def vector(value: Any, name: str, size: int, unit: str, dtype: Any) -> Array:
    """A vector of `size` floats. A single column is flattened."""
    value = numeric(value, name)
    if value.shape not in ((size,), (size, 1)):
        raise ValueError(
            f"{name} has shape {value.shape}, but needs one value per {unit}: shape ({size},)."
        )
    return _as(value, dtype) if value.ndim == 1 else _as(value, dtype)[:, 0]


def coefficients(value: Any, name: str, n: int, descent: Descent, dtype: Any) -> Array:
    """Coefficients of the shape that the descent trains."""
    if descent.outputs is None:
        return vector(value, name, n, "column of A", dtype)
    value = numeric(value, name)
    if value.shape != (n, descent.outputs) and (value.shape, descent.outputs) != ((n,), 1):
        raise ValueError(
            f"{name} has shape {value.shape}, but needs a row per feature and a column per output: "
            f"{n, descent.outputs}."
        )
    return _as(value, dtype).reshape(n, -1)


def vector_or_sampler(value: Any, name: str) -> Any:
    """A checked vector or matrix with one row per coordinate, or a sampler of them."""
    if callable(value):
        return as_function(value, name)
    value = numeric(value, name)
    if value.ndim not in (1, 2) or not value.size:
        raise ValueError(
            f"{name} must be a vector, a matrix or a sampler (key, shape), but has shape {value.shape}."
        )
    require_finite(value, name)
    return jnp.asarray(value, float_dtype(value))


def targets(y: Any, A: Array) -> Any:
    """y as an array, or as a tuple or dict of arrays, each with one entry per row of A."""
    if isinstance(y, dict):
        return {name: _per_row(column, f"y[{name!r}]", A) for name, column in y.items()}
    if isinstance(y, tuple) and y and all(np.shape(column)[:1] == A.shape[:1] for column in y):
        columns = [_per_row(column, f"y[{i}]", A) for i, column in enumerate(y)]
        return y._make(columns) if hasattr(y, "_make") else tuple(columns)
    return _per_row(y, "y", A)


def _per_row(column: Any, name: str, A: Array) -> Array:
    column = numeric(column, name)
    dtype = response_dtype(column, A.dtype)
    if column.ndim > 1 and len(column) == len(A) and column.shape[1:] != (1,):
        return _as(column, dtype)
    return vector(column, name, len(A), "row of A", dtype)


def prepare(descent: Descent, A: Any, y: Any, init: Any, weights: Any, key: Any) -> Data:
    """Check shapes and convert everything to A's dtype. Non-finite values are looked for only on failure."""
    require_descent(descent)
    A = design_matrix(A)
    m, n = A.shape
    require_length(descent.loss, m, "row")
    if descent.prox is not None:
        require_length(descent.prox, n, "coefficient")
    if weights is not None:
        weights = numeric(weights, "weights")
        if weights.shape not in ((m,), (descent.steps, m)):
            raise ValueError(
                f"weights has shape {weights.shape}, but must have ({m},) or ({descent.steps}, {m})."
            )
        if not traced(weights) and (np.asarray(weights) < 0).any():
            raise ValueError("weights has negative entries. Every weight must be at least 0.")
        weights = _as(weights, A.dtype)
    if descent.minibatch or key is not None:
        key = require_key(key, "Drawing minibatches")
    init = None if init is None else coefficients(init, "init", n, descent, A.dtype)
    return Data(A, targets(y, A), init, weights, key)
