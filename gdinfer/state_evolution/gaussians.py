"""Gaussian processes whose covariance is the Gram matrix of vectors that arrive one step at a time.

That covariance becomes singular as descent converges, so there is no Cholesky factor to extend.
Gram–Schmidt on the vectors gives one regardless: a vector that adds no direction adds no Gaussian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdinfer._kernels import put, quotient, root
from gdinfer.onsager.memory import Memory
from gdinfer.onsager.slots import BLOCK, Merge


def _extend(basis: Array, first: Any, vectors: Array) -> tuple[Array, Array]:
    """Give each vector a row of `basis`, from `first` on, for its new direction. Return their coefficients too.

    The rows of `basis` are zero or orthonormal, in the mean-square norm.
    """

    def add(basis: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        row, vector = item
        coarse = basis @ vector / vector.size
        rough = vector - coarse @ basis
        fine = basis @ rough / vector.size
        rest = rough - fine @ basis
        size, before, whole = (root(x @ x / x.size) for x in (rest, rough, vector))
        # Two passes leave the rest orthogonal, unless the second took most of it: then it is rounding error.
        size = jnp.where(
            (size > 0.7 * before) & (size > 64 * jnp.finfo(vector.dtype).eps * whole), size, 0
        )
        return put(basis, row, quotient(rest, size)), put(coarse + fine, row, size)

    return lax.scan(add, basis, (first + jnp.arange(len(vectors), dtype=jnp.int32), vectors))


def orthonormalise(vectors: Array) -> tuple[Array, Array]:
    """A basis, and the lower triangular factor that makes the vectors from it. A dependent one gets a zero row."""
    return _extend(jnp.zeros_like(vectors), 0, vectors)


def _orthonormal_draws(key: Array, number: int, *bases: Array) -> Array:
    """Normal draws made exactly orthonormal, and orthogonal to some bases, which cuts the variance."""
    width, dtype = bases[0].shape[1], bases[0].dtype
    draws = jax.random.normal(key, (number, width), jnp.float32).astype(dtype)
    for basis in bases:
        draws -= (draws @ basis.T / width) @ basis
    factor = jnp.linalg.cholesky(draws @ draws.T / width)
    return (
        jax.scipy.linalg.solve_triangular(factor, jnp.eye(number, dtype=dtype), lower=True) @ draws
    )


def even_pairs(key: Array, noise: Any, indices: int, width: int, dtype: Any) -> tuple[Array, Any]:
    """(indices, width) standard normals, each column paired with a draw from a larger sample of `noise`.

    They form a randomly shifted lattice in the quantiles of the normals and of the first noise. Its steps are the
    powers of the root of x^(d + 1) = x + 1, which is the golden ratio for one index.
    """
    uniform = jax.random.uniform(key, (indices + 1,), dtype)
    golden = np.abs(np.roots([1, *[0] * (indices - 1), -1, -1])).max()
    lattice = np.outer(golden ** -np.arange(1.0, indices + 1), np.arange(width)) % 1
    normal = jax.scipy.special.ndtri(
        jnp.clip((lattice.astype(dtype) + uniform[:-1, None]) % 1, 1e-7, 1 - 1e-7)
    )
    first = jax.tree.leaves(noise)[0]
    order = jnp.argsort(first.reshape(len(first), -1)[:, 0]).reshape(width, -1)
    chosen = order[:, (uniform[-1] * order.shape[1]).astype(int)]
    return orthonormalise(normal - normal.mean(1, keepdims=True))[0], jax.tree.map(
        lambda x: x[chosen], noise
    )


class Process(NamedTuple):
    """Draws, one per particle, of k Gaussians for the k vectors of each step.

    Attributes:
        basis: (lasting + slots × k, particles), which spans some lasting vectors and the slots' sums of the others.
        draws: The independent Gaussian that stands for each row of `basis`.
        factor: (slots, k, slots × k), each slot's sums on the rows after the lasting; None if slots are never joined.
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
        """Prepare draws that are independent of the rows of `against`, and return the Gaussians for `lasting` too.

        The first lasting vectors take the `given` draws.
        """
        size, avoided = memory.size * k, orthonormalise(against)[0]
        draws = jnp.concatenate(
            [given, _orthonormal_draws(key, len(lasting) - len(given) + size, avoided)]
        )
        basis, coefficients = _extend(jnp.zeros_like(draws), 0, lasting)
        factor = None if memory.exact else jnp.zeros((memory.size, k, size), draws.dtype)
        return cls(basis, draws, factor, avoided, jax.random.fold_in(key, 1)), coefficients @ draws

    def extend(self, slot: Array, slots: int, vectors: Array) -> tuple["Process", Array]:
        """Return the (k, particles) Gaussians for this step's vectors, which go to one of so many slots."""
        lasting = len(self.basis) - slots * len(vectors)
        basis, coefficients = _extend(self.basis, lasting + slot * len(vectors), vectors)
        factor = None if self.factor is None else put(self.factor, slot, coefficients[:, lasting:])
        return self._replace(basis=basis, factor=factor), coefficients @ self.draws

    def merged(self, merge: Merge) -> "Process":
        """Turn the basis and the draws alike onto the joined sums, and draw afresh for the freed slots.

        Later Gaussians keep their exact variance, and their exact covariance with every sum that is remembered.
        """
        assert self.factor is not None
        (_, k, size), freed = self.factor.shape, BLOCK * merge.freed
        factor = put(merge.sums(self.factor), freed, jnp.zeros((BLOCK, k, size), self.factor.dtype))
        rotation, factor = orthonormalise(factor.reshape(size, size))
        lasting, scale = (
            len(self.basis) - size,
            size**0.5,
        )  # from the mean-square norm to the Euclidean
        basis, draws = (
            put(rows, lasting, rotation / scale @ rows[lasting:])
            for rows in (self.basis, self.draws)
        )
        key, fresh = jax.random.split(self.key)
        draws = put(
            draws, lasting + freed * k, _orthonormal_draws(fresh, BLOCK * k, self.avoided, draws)
        )
        return Process(basis, draws, scale * factor.reshape(-1, k, size), self.avoided, key)
