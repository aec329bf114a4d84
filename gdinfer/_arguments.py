"""Conversion and checking of the arrays and numbers that users pass."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike, DTypeLike

from gdinfer._types import Numeric, PyTree


def traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, so that values cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_transformation() -> bool:
    """Whether `jit`, `vmap`, `grad` or the like is at work, even if no argument shows it."""
    present = get_opaque_trace_state()
    with jax.core.eval_context():
        return present != get_opaque_trace_state()


def numeric(value: Any, name: str) -> Numeric:
    """Return `value` as a real JAX or NumPy array, without copying one that already is."""
    if hasattr(value, "toarray"):
        raise TypeError(
            f"{name} is a sparse matrix. Pass {name}.toarray(), or use gdinfer.GDRegressor."
        )
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Drop or impute them.")
    if not isinstance(value, Array):
        try:
            value = jnp.asarray(value) if traced(value) else np.asarray(value)
            if value.dtype == object:
                value = value.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if value.dtype.kind not in "biuf" and not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(
            f"{name} must hold real numbers, not {value.dtype}. Encode it as numbers first."
        )
    return value


def parameter(
    value: object,
    name: str,
    accept: Callable[[np.ndarray], ArrayLike] = np.isfinite,
    expected: str = "finite",
) -> Numeric:
    """Check a number or vector, and give it one dtype so that new values compile nothing.

    Args:
        value: The user's argument. If it is traced, only its shape is checked.
        name: What to call it in messages.
        accept: Which of its entries are allowed.
        expected: The same in words, to follow "must be".
    """
    values = numeric(value, name)
    if values.ndim > 1:
        raise ValueError(f"{name} must be a number or a vector, but has shape {values.shape}.")
    if traced(values):
        return values
    floats = np.asarray(values, float)
    if not np.all(accept(floats)):
        raise ValueError(
            f"{name} must be {expected}, but is {np.array2string(floats, threshold=6)}."
        )
    return floats


def positive(value: object, name: str) -> Numeric:
    return parameter(value, name, lambda x: np.isfinite(x) & (x > 0), "positive and finite")


def nonnegative(value: object, name: str) -> Numeric:
    return parameter(value, name, lambda x: np.isfinite(x) & (x >= 0), "finite and at least 0")


def count(value: Any, name: str, least: int = 1) -> int:
    """Check a whole number that fixes a shape."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, but is {value!r}.") from None
    if number < least or isinstance(value, bool):
        raise ValueError(f"{name} must be an integer of at least {least}, but is {value}.")
    return number


def require_finite(tree: PyTree, name: str) -> None:
    """Raise, saying where, if a concrete leaf holds NaN or infinity."""
    for place, leaf in jax.tree.leaves_with_path(tree):
        if traced(leaf):
            continue
        values = np.asarray(leaf)
        bad = ~np.isfinite(values)
        if bad.any():
            first = np.unravel_index(bad.argmax(), bad.shape)
            kind = "NaN" if np.isnan(values[first]) else "infinite"
            where = f"{name}{jax.tree_util.keystr(place)}[{', '.join(map(str, first))}]"
            raise ValueError(
                f"{where} is {kind} (non-finite entries in all: {bad.sum()}). "
                "Drop or impute them first."
            )


def float_dtype(array: Numeric) -> np.dtype:
    """The dtype to compute in: the array's own if it is a float of 32 bits or more."""
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return jax.dtypes.canonicalize_dtype(float)
    return jax.dtypes.canonicalize_dtype(np.float32 if array.dtype.itemsize <= 4 else np.float64)


def response_dtype(array: Numeric, floats: DTypeLike) -> np.dtype:
    """The dtype for responses: JAX's default integer for integers that fit it, or else `floats`."""
    if array.dtype.kind not in "iu":
        return np.dtype(floats)
    integers = jax.dtypes.canonicalize_dtype(int)
    if isinstance(array, Array):
        return integers
    largest = np.abs(array, dtype=float).max(initial=0)
    return integers if largest < np.iinfo(integers).max else np.dtype(floats)


def cast_floats(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Cast every floating leaf to `dtype`."""

    def cast(leaf: ArrayLike) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)
