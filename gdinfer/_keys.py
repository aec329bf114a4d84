"""Random keys, and the fixed draws that need none."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

_GENERATORS = {2: "threefry2x32", 4: "rbg"}  # by the length of a raw key


def require_key(key: object, why: str) -> Array:
    """Return a typed PRNG key, given one of either JAX style. `why` names what needs it."""
    if key is None:
        raise ValueError(f"{why} needs a random key. Pass key=jax.random.key(0).")
    if isinstance(key, Array) and is_key(key) and key.shape == ():
        return key
    if isinstance(key, Array | np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        # A raw key does not name its generator: it is JAX's default, or else the one of its length.
        if key.shape == jax.random.PRNGKey(0).shape:
            return jax.random.wrap_key_data(jnp.asarray(key))
        if len(key) in _GENERATORS:
            return jax.random.wrap_key_data(jnp.asarray(key), impl=_GENERATORS[len(key)])
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), but is {key!r}.")


def derived_key(key: Array, index: ArrayLike) -> Array:
    """A key unrelated to those of `split(key)`, from which users may have drawn their data."""
    return jax.random.fold_in(key, index + 2**30)


def fixed_signs(size: int, dtype: DTypeLike) -> np.ndarray:
    """A constant ±1 vector for probes that must need no key.

    Saved states depend on these signs. So they are the top bits of PCG64's raw 32-bit words, which
    NumPy guarantees, and not draws from a `Generator`, whose methods may change.
    """
    words = np.random.PCG64(size).random_raw((size + 1) // 2)
    bits = (words[:, None] >> np.array([31, 63], np.uint64)) & np.uint64(1)
    return (2.0 * bits.ravel()[:size] - 1).astype(dtype)


def is_key(leaf: np.ndarray | Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def fixed_normals(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Constant standard normal draws, for probes that must need no key."""
    return np.random.default_rng(shape).normal(size=shape).astype(dtype)
