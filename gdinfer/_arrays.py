"""Conversion and checking of the arrays and numbers that users pass."""

import operator
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils


def traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that values cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def numeric(value: Any, name: str) -> Any:
    """Return `value` as a real JAX or NumPy array, without copying one that already is."""
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray(), or use gdinfer.GDRegressor.")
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
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}. Encode it as numbers first.")
    return value


def parameter(
    value: Any, name: str, accept: Callable[[np.ndarray], Any] = np.isfinite, expected: str = "finite"
) -> Any:
    """Check a number or vector, and give it one dtype so that new values compile nothing."""
    value = numeric(value, name)
    if value.ndim > 1:
        raise ValueError(f"{name} must be a number or a vector, but has shape {value.shape}.")
    if traced(value):
        return value
    value = np.asarray(value, float)
    if not np.all(accept(value)):
        raise ValueError(f"{name} must be {expected}, but is {np.array2string(value, threshold=6)}.")
    return value


def positive(value: Any, name: str) -> Any:
    return parameter(value, name, lambda x: np.isfinite(x) & (x > 0), "positive and finite")


def nonnegative(value: Any, name: str) -> Any:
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


def require_finite(tree: Any, name: str) -> None:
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
            raise ValueError(f"{where} is {kind} (non-finite entries in all: {bad.sum()}). Drop or impute them first.")


def require_key(key: Any, why: str) -> Array:
    """Return a typed PRNG key, given one of either JAX style."""
    if key is None:
        raise ValueError(f"{why} needs a random key. Pass key=jax.random.key(0).")
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), but is {key!r}.")


def derived_key(key: Array, index: Any) -> Array:
    """A key unrelated to those that `split(key)` gives, since users draw their data from the same key."""
    return jax.random.fold_in(key, index + 2**30)


def float_dtype(array: Any) -> np.dtype:
    """The dtype to compute in: the array's own if it is a float of 32 bits or more."""
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return jax.dtypes.canonicalize_dtype(float)
    return jax.dtypes.canonicalize_dtype(np.float32 if array.dtype.itemsize <= 4 else np.float64)


def cast_floats(tree: Any, dtype: Any) -> Any:
    """Cast every floating leaf to `dtype`."""

    def cast(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)


def finite_or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def at(array: Array, index: Any) -> Array:
    """`array[index]` for an index known to be in range, which compiles to less."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Any, rows: Array) -> Array:
    """Write one row, or several, from an index known to be in range. `.at[].set` makes a slower, checked scatter."""
    return jax.lax.dynamic_update_index_in_dim(array, rows, index, 0, allow_negative_indices=False)


def average(array: Array) -> Array:
    """The mean over the last axis as a product, which is one kernel where a reduction is several."""
    return array @ jnp.full(array.shape[-1], 1 / array.shape[-1], array.dtype)


def fixed_signs(size: int, dtype: Any) -> np.ndarray:
    """A constant ±1 vector for probes that must need no key."""
    return np.random.default_rng(size).choice([-1.0, 1.0], size).astype(dtype)


def device_memory() -> int | None:
    """Bytes on one device, where the backend says."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def _host_memory() -> float:
    if not hasattr(os, "sysconf"):
        return float("inf")
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.exists() else ""
    return min(physical, int(limit)) if limit.isdigit() else physical


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a computation of `size` bytes that cannot fit."""
    if size < 2**28:
        return
    per_device = device_memory()
    limit = per_device * jax.device_count() if per_device else _host_memory() * jax.process_count()
    if size > limit:
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, and {limit / 2**30:,.1f} GiB exist. {remedy}"
        )


def to_host(array: Any) -> np.ndarray:
    """A whole array as NumPy. If it spans processes, all of them must call this."""
    if isinstance(array, Array) and not array.is_fully_addressable:
        return np.asarray(multihost_utils.process_allgather(array, tiled=True))
    return np.asarray(array)
