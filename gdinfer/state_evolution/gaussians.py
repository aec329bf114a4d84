"""Gaussian processes whose covariance is the Gram matrix of vectors that arrive one at a time.

That covariance becomes singular as descent converges, so there is no Cholesky factor to extend.
Gram–Schmidt on the vectors gives one regardless: a vector that adds no direction adds no Gaussian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._kernels import put


def _orthogonalise(basis: Array, vector: Array) -> tuple[Array, Array, Array]:
    """Coefficients on the rows of `basis`, the size of the rest, and its direction, in mean-square norm."""
    first = basis @ vector / vector.size
    rough = vector - first @ basis
    second = basis @ rough / vector.size
    rest, coefficients = rough - second @ basis, first + second
    size, before, whole = (jnp.sqrt(x @ x / x.size) for x in (rest, rough, vector))
    # Two passes leave the rest orthogonal, unless the second took most of it: then it is rounding error.
    new = (size > 0.7 * before) & (size > 64 * jnp.finfo(vector.dtype).eps * whole)
    return coefficients, jnp.where(new, size, 0), jnp.where(new, rest / size, 0)


def _orthonormal_draws(key: Array, number: int, against: list[Array], dtype: Any) -> Array:
    """Normal draws made exactly orthonormal, and orthogonal to some vectors, which cuts the variance."""
    width = against[0].size
    fixed = jnp.zeros((len(against), width), dtype)
    for i, vector in enumerate(against):
        fixed = fixed.at[i].set(_orthogonalise(fixed, vector)[2])
    draws = jax.random.normal(key, (number, width), jnp.float32).astype(dtype)
    draws -= (draws @ fixed.T / width) @ fixed
    factor = jnp.linalg.cholesky(draws @ draws.T / width)
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(number, dtype=dtype), lower=True) @ draws


def even_pairs(key: Array, noise: Array, width: int) -> tuple[Array, Array]:
    """`width` pairs of a standard normal and a value from a larger sample of `noise`, spread evenly.

    They form a randomly shifted golden-ratio lattice in the quantiles of the two.
    """
    shift, offset = jax.random.uniform(key, (2,), noise.dtype)
    surplus = noise.size // width
    lattice = jnp.asarray(np.arange(width) * (5**0.5 - 1) / 2 % 1, noise.dtype)
    normal = jax.scipy.special.ndtri(jnp.clip((lattice + shift) % 1, 1e-7, 1 - 1e-7))
    chosen = jnp.sort(noise).reshape(width, surplus)[:, (offset * surplus).astype(int)]
    return (normal - normal.mean()) / normal.std(), chosen


class Process(NamedTuple):
    """Draws, one per particle, of a Gaussian for each vector seen so far."""

    draws: Array
    basis: Array

    @classmethod
    def start(cls, key: Array, length: int, against: list[Array], first: Array | None = None) -> "Process":
        """Prepare `length` draws that are independent of `against`, after a given `first` one if any."""
        draws = _orthonormal_draws(key, length, against, against[0].dtype)
        if first is not None:
            draws = jnp.concatenate([first[None], draws])
        return cls(draws, jnp.zeros_like(draws))

    def extend(self, index: Any, vector: Array) -> tuple["Process", Array, Array]:
        """Return the Gaussian for `vector` and its coefficients on the independent draws."""
        coefficients, size, direction = _orthogonalise(self.basis, vector)
        coefficients = put(coefficients, index, size)
        return (
            self._replace(basis=put(self.basis, index, direction)),
            coefficients @ self.draws,
            coefficients,
        )
