"""Cheap draws of design matrices.

Entries are drawn in float32, which is several times faster and gives the same matrix in both
precisions. Their last float32 bit can depend on the program that they are compiled into.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

Sampler = Callable[[Array, tuple[int, ...]], Array]


def student_t(key: Array, shape: tuple[int, ...], df: ArrayLike, dtype: DTypeLike) -> Array:
    """Student's t by Bailey's polar method, which needs no rejection loop."""
    radial, angular = (jax.random.uniform(part, shape, dtype) for part in jax.random.split(key))
    return jnp.sqrt(df * (jnp.exp(-2 / df * jnp.log(1 - radial)) - 1)) * jnp.cos(jnp.pi * angular)


def _gaussian(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.normal(key, shape, jnp.float32)


def _student_t(key: Array, shape: tuple[int, ...]) -> Array:
    """Student's t with 10 degrees of freedom, scaled to variance 1."""
    return student_t(key, shape, 10.0, jnp.float32) * 0.8**0.5


def _rademacher(key: Array, shape: tuple[int, ...]) -> Array:
    """Random signs, 32 from each random word."""
    m, n = shape
    words = jax.random.bits(key, (m, -(-n // 32), 1), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)[None, None]) & 1
    return 2 * bits.reshape(m, -1)[:, :n].astype(jnp.float32) - 1


DESIGNS: dict[str, Sampler] = {
    "gaussian": _gaussian,
    "student_t": _student_t,
    "rademacher": _rademacher,
}


def _factor(covariance: Array) -> Array:
    """L with LLᵀ equal to the covariance: Cholesky's, unless a singular matrix makes that fail."""

    def from_eigenvectors() -> Array:
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(covariance))
        return vectors * jnp.sqrt(jnp.maximum(values, 0))[None]

    cholesky = jnp.linalg.cholesky(covariance)
    return jax.lax.cond(jnp.isfinite(cholesky).all(), lambda: cholesky, from_eigenvectors)


def draw_design(design: object, key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Draw an A of this shape, (m, n).

    `design` is a name in `DESIGNS`, a sampler of √n·A, or a `Correlated` with a covariance, which
    gives Gaussian rows.
    """
    n = shape[1]
    covariance = getattr(design, "covariance", None)
    if covariance is not None:
        if len(covariance) != n:
            raise ValueError(f"covariance has shape {covariance.shape} for {n} coefficients.")
        factor = _factor(jnp.asarray(covariance, dtype))
        return jnp.matmul(draw_design("gaussian", key, shape, dtype), factor.T, precision="highest")
    sampler = DESIGNS.get(design) if isinstance(design, str) else design
    if not callable(sampler):
        raise ValueError(
            f"design must be one of {', '.join(map(repr, DESIGNS))}, a sampler (key, shape), or "
            f"Correlated(covariance), but is {design!r}."
        )
    return sample(sampler, key, shape, dtype, "design") * n**-0.5


def sample(
    sampler: Sampler, key: Array, shape: tuple[int, ...], dtype: DTypeLike, name: str
) -> Array:
    """Call a user's sampler and check what it gives."""
    values = jnp.asarray(sampler(key, shape))
    if values.shape != shape:
        raise ValueError(
            f"The {name} sampler was asked for shape {shape} and gave {values.shape}. "
            "Make it return an array of the `shape` that it is given."
        )
    return values.astype(dtype)
