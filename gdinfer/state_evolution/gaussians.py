"""Gaussian processes whose covariance is the Gram matrix of vectors that arrive step by step.

That covariance becomes singular as descent converges, so there is no Cholesky factor to extend.
Gram–Schmidt on the vectors gives one regardless: a vector that adds no direction adds no Gaussian.

Vectors are the rows of a matrix, with one entry per particle. Their inner product is the mean over
the particles, so "orthonormal" means a mean square of 1.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from gdinfer._kernels import put, quotient, root
from gdinfer._types import PyTree
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.slots import BLOCK, Merge

_ROUNDING = 64  # machine epsilons of a vector's norm; a smaller remainder is no new direction


def inner_products(left: Array, right: Array) -> Array:
    """(a, b), the mean products of the rows of (a, particles) with those of (b, particles)."""
    # Written with a transpose, XLA would copy `right`, which is several times slower.
    return lax.dot_general(left, right, (((1,), (1,)), ((), ()))) / left.shape[1]


def norms(vectors: Array) -> Array:
    """The root mean square along the last axis."""
    return root(jnp.vecdot(vectors, vectors) / vectors.shape[-1])


def _extend(
    basis: Array, first: int | Array, vectors: Array, scales: Array | None = None
) -> tuple[Array, Array]:
    """Give each vector a row of `basis` for its new direction.

    Args:
        basis: (rows, particles). Each row is zero, or orthonormal to the others.
        first: The row for the first vector. The others follow it.
        vectors: (k, particles).
        scales: (k,), the norms that rounding errors are relative to. By default the vectors' own.

    Returns:
        The extended basis, and the (k, rows) coefficients of the vectors in it.
    """
    chex.assert_shape(vectors, (None, basis.shape[1]))
    scales = norms(vectors) if scales is None else scales
    floors = _ROUNDING * jnp.finfo(vectors.dtype).eps * scales

    def add(basis: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        row, vector, floor = item
        coarse = basis @ vector / vector.size
        first_remainder = vector - coarse @ basis
        fine = basis @ first_remainder / vector.size
        remainder = first_remainder - fine @ basis
        size = norms(remainder)
        # Two passes leave the remainder orthogonal, unless the second one removed most of it.
        # In that case it is rounding error.
        is_new = (size > 0.7 * norms(first_remainder)) & (size > floor)
        size = jnp.where(is_new, size, 0)
        return put(basis, row, quotient(remainder, size)), put(coarse + fine, row, size)

    rows = first + jnp.arange(len(vectors), dtype=jnp.int32)
    return lax.scan(add, basis, (rows, vectors, floors))


def orthonormalise(vectors: Array, scales: Array | None = None) -> tuple[Array, Array]:
    """Return a basis and a lower triangular factor, with `vectors = factor @ basis`.

    A vector that depends on the earlier ones, to the rounding of `scales`, gets a zero row.
    """
    return _extend(jnp.zeros_like(vectors), 0, vectors, scales)


def orthonormal_draws(key: Array, number: int, *bases: Array) -> Array:
    """(number, particles) normal draws, made exactly orthonormal and orthogonal to some bases.

    This changes each entry very little, and removes much of the Monte Carlo error.
    """
    width = bases[0].shape[1]
    dtype = bases[0].dtype
    draws = jax.random.normal(key, (number, width), jnp.float32).astype(dtype)
    for basis in bases:
        draws -= inner_products(draws, basis) @ basis
    factor = jnp.linalg.cholesky(inner_products(draws, draws))
    identity = jnp.eye(number, dtype=dtype)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True) @ draws


def lattice_draws(
    key: Array, noise: PyTree, number: int, width: int, dtype: DTypeLike
) -> tuple[Array, PyTree]:
    """Standard normals and values of the noise that cover their joint law evenly.

    They form a randomly shifted lattice in the quantiles of the normals and of the first noise.
    Its steps are powers of the root of x^(number + 1) = x + 1, for one normal the golden ratio.

    Args:
        key: For the shift.
        noise: A sample of the noise, whose length is a multiple of `width`.
        number: How many normals each particle gets.
        width: The number of particles.
        dtype: Of the normals.

    Returns:
        (number, width) orthonormal normals, and the `width` values of the noise that go with them.
    """
    shifts = jax.random.uniform(key, (number + 1,), dtype)
    golden = np.abs(np.roots([1, *[0] * (number - 1), -1, -1])).max()
    lattice = np.outer(golden ** -np.arange(1.0, number + 1), np.arange(width)) % 1
    uniforms = (lattice.astype(dtype) + shifts[:-1, None]) % 1
    normals = jax.scipy.special.ndtri(jnp.clip(uniforms, 1e-7, 1 - 1e-7))
    normals, _ = orthonormalise(normals - normals.mean(1, keepdims=True))

    first_noise = jax.tree.leaves(noise)[0]
    strata = jnp.argsort(first_noise.reshape(len(first_noise), -1)[:, 0]).reshape(width, -1)
    chosen = strata[:, (shifts[-1] * strata.shape[1]).astype(int)]
    return normals, jax.tree.map(lambda values: values[chosen], noise)


class Process(NamedTuple):
    """Draws, one per particle, of k Gaussians for the k vectors of each step.

    Attributes:
        basis: (lasting + slots × k, particles). It spans some lasting vectors, such as the signal,
            and the slots' sums of the others.
        draws: The independent Gaussian that stands for each row of `basis`.
        factor: (slots, k, slots × k), the coefficients of each slot's sums in the rows after the
            lasting ones. None if slots are never merged.
        avoided: A basis that all draws are orthogonal to.
        key: For the draws that refill freed slots.
    """

    basis: Array
    draws: Array
    factor: Array | None
    avoided: Array
    key: Array

    @classmethod
    def start(
        cls, key: Array, memory: Memory, k: int, against: Array, lasting: Array, given: Array
    ) -> tuple["Process", Array]:
        """Prepare the draws, and return the Gaussians for the lasting vectors too.

        Args:
            key: For the draws.
            memory: The recursion's, which gives the number of slots.
            k: The number of vectors in each step.
            against: (any, particles), vectors that the draws are to be orthogonal to.
            lasting: (any, particles), vectors that are never merged away.
            given: The draws for the first rows of `lasting`.
        """
        size = memory.size * k
        avoided, _ = orthonormalise(against)
        fresh = orthonormal_draws(key, len(lasting) - len(given) + size, avoided)
        draws = jnp.concatenate([given, fresh])
        basis, coefficients = _extend(jnp.zeros_like(draws), 0, lasting)
        process = cls(
            basis=basis,
            draws=draws,
            factor=None if memory.exact else jnp.zeros((memory.size, k, size), draws.dtype),
            avoided=avoided,
            key=jax.random.fold_in(key, 1),
        )
        return process, coefficients @ draws

    def extend(self, slot: Array, slots: int, vectors: Array) -> tuple["Process", Array]:
        """Put a step's (k, particles) vectors in one of so many slots; return their Gaussians."""
        k = len(vectors)
        lasting = len(self.basis) - slots * k
        basis, coefficients = _extend(self.basis, lasting + slot * k, vectors)
        factor = None if self.factor is None else put(self.factor, slot, coefficients[:, lasting:])
        return self._replace(basis=basis, factor=factor), coefficients @ self.draws

    def merged(self, merge: Merge) -> "Process":
        """Rotate the basis and the draws onto the merged sums, and redraw for the freed slots.

        Later Gaussians keep their exact variance, and their exact covariance with every sum that
        is still remembered.
        """
        assert self.factor is not None
        _, k, size = self.factor.shape
        lasting = len(self.basis) - size
        freed = BLOCK * merge.freed
        empty = jnp.zeros((BLOCK, k, size), self.factor.dtype)
        factor = put(merge.sums(self.factor), freed, empty)
        rotation, factor = orthonormalise(factor.reshape(size, size))
        scale = size**0.5  # from the root mean square to the Euclidean norm

        def rotated(rows: Array) -> Array:
            return put(rows, lasting, rotation / scale @ rows[lasting:])

        draws = rotated(self.draws)
        key, draw_key = jax.random.split(self.key)
        fresh = orthonormal_draws(draw_key, BLOCK * k, self.avoided, draws)
        return self._replace(
            basis=rotated(self.basis),
            draws=put(draws, lasting + freed * k, fresh),
            factor=scale * factor.reshape(-1, k, size),
            key=key,
        )
