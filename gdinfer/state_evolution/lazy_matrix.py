"""A Gaussian matrix that is drawn only in the directions in which it is multiplied.

The idea is Y. M. Lu's ("Householder dice"). Keep an orthonormal basis v of the vectors that A has
multiplied, with their images Av, and likewise a basis w with the images Aᵀw. Given all of these,
the image of a new direction v is

    Av = Σ_w w ⟨Aᵀw, v⟩/φ + fresh Gaussian noise, orthogonal to every w

and that of a new w is the same with the sides swapped, and √φ times the noise. The sum is the
Onsager term, and no derivative was needed to find it.

Inner products are means over the particles. That makes φ = m/n a plain number, which can be traced,
and both sides have as many particles whatever it is.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._kernels import put, quotient, root
from gdinfer.state_evolution.gaussians import (
    inner_products,
    norms,
    orthonormal_draws,
    orthonormalise,
)


class Operator(NamedTuple):
    """What is known of A, or of Aᵀ. There is a row for each vector that it will ever multiply.

    Attributes:
        basis: (rows, particles), the new direction of each vector; zero if it had none.
        images: (rows, particles), the products with `basis`. Unused rows hold their fresh noise.
        factor: (rows, rows), lower triangular. The vectors are `factor @ basis`.
        onsager: (rows, the transpose's rows), the Onsager term of each image, in the basis of
            the transpose.
        chance_shares: (rows,), the share of each image's noise that came from chance overlaps, and
            not from a fresh draw.
        used: How many rows are filled.
        variance: Of the fresh noise: 1 for A, and φ for Aᵀ.
        unexplained: The total mean square of the images outside the basis of the transpose.
    """

    basis: Array
    images: Array
    factor: Array
    onsager: Array
    chance_shares: Array
    used: Array
    variance: Array
    unexplained: Array

    @classmethod
    def blank(cls, noise: Array, transpose_rows: int, variance: Array) -> "Operator":
        """One that has multiplied nothing, from (rows, particles) orthonormal noise."""
        rows = len(noise)
        return cls(
            basis=jnp.zeros_like(noise),
            images=noise,
            factor=jnp.zeros((rows, rows), noise.dtype),
            onsager=jnp.zeros((rows, transpose_rows), noise.dtype),
            chance_shares=jnp.zeros(rows, noise.dtype),
            used=jnp.zeros((), jnp.int32),
            variance=variance,
            unexplained=jnp.zeros((), noise.dtype),
        )


class Product(NamedTuple):
    """The product of the matrix with k vectors.

    Attributes:
        values: (k, particles).
        coefficients: (k, rows), those of the vectors in the operator's basis.
        mismatch: How much more of a product's noise came from chance overlaps than would in a
            matrix with φ times as many rows as columns. A run's bias grows in proportion.
    """

    values: Array
    coefficients: Array
    mismatch: Array


def _new_directions(operator: Operator, vectors: Array) -> tuple[Array, Array]:
    """Block Gram–Schmidt, done twice so that the result is orthogonal to working precision.

    Returns the (k, particles) new directions, and the (k, rows) coefficients of the vectors in the
    basis once those have been added to it.
    """
    basis = operator.basis
    coarse = inner_products(vectors, basis)
    candidates, first_factor = orthonormalise(vectors - coarse @ basis, norms(vectors))
    fine = inner_products(candidates, basis)
    directions, second_factor = orthonormalise(candidates - fine @ basis)
    on_old = coarse + first_factor @ fine
    on_new = first_factor @ second_factor
    return directions, put(on_old.T, operator.used, on_new.T).T


def _multiply(
    operator: Operator, transpose: Operator, vectors: Array
) -> tuple[Operator, Operator, Product]:
    """Multiply (k, particles) vectors. Return what is then known of both operators too."""
    k, width = vectors.shape
    chex.assert_shape(operator.basis, (None, width))
    directions, coefficients = _new_directions(operator, vectors)

    # The part of the new images that the transpose has already fixed.
    filled = jnp.diag(transpose.factor) != 0
    overlaps = jnp.where(filled[None], inner_products(directions, transpose.images), 0)
    onsager = overlaps * (operator.variance / transpose.variance)
    unexplained = transpose.unexplained - (overlaps**2).sum()

    # With finitely many particles, a new direction overlaps every earlier image a little by chance.
    # That is noise too, so the fresh noise supplies only the rest of the variance. Without this,
    # long runs are biased where φ is far from 1.
    chance_overlap = unexplained / (width - operator.used).astype(vectors.dtype)
    chance_share = chance_overlap * operator.variance / transpose.variance**2
    is_new = (directions != 0).any(1)
    fresh_variance = jnp.where(is_new, operator.variance * jnp.maximum(1 - chance_share, 0), 0)

    noise = jax.lax.dynamic_slice_in_dim(operator.images, operator.used, k)
    projection = inner_products(noise, transpose.basis)
    scale = root(quotient(fresh_variance, 1 - (projection**2).sum(1)))[:, None]
    images = scale * noise + (onsager - scale * projection) @ transpose.basis

    row = operator.used
    operator = operator._replace(
        basis=put(operator.basis, row, directions),
        images=put(operator.images, row, images),
        factor=put(operator.factor, row, coefficients),
        onsager=put(operator.onsager, row, onsager),
        chance_shares=put(operator.chance_shares, row, jnp.where(is_new, chance_share, 0)),
        used=row + k,
        unexplained=operator.unexplained + fresh_variance.sum(),
    )
    squares = coefficients**2
    mean_share = quotient(squares @ operator.chance_shares, squares.sum(1)).max()
    product = Product(
        values=coefficients @ operator.images,
        coefficients=coefficients,
        mismatch=mean_share * (1 - transpose.variance / operator.variance),
    )
    return operator, transpose._replace(unexplained=unexplained), product


class LazyMatrix(NamedTuple):
    """A Gaussian A with entries of variance 1/n, as far as it has been drawn.

    Attributes:
        forward: A, which takes coordinate particles to sample particles.
        backward: Aᵀ.
    """

    forward: Operator
    backward: Operator

    @classmethod
    def blank(cls, forward_noise: Array, backward_noise: Array, ratio: Array) -> "LazyMatrix":
        """A matrix that can multiply as many vectors on each side as it is given rows of noise.

        Args:
            forward_noise: (rows, particles), orthonormal normal draws, such as `fresh_noise` gives.
            backward_noise: The same for Aᵀ.
            ratio: φ = m/n.
        """
        return cls(
            forward=Operator.blank(forward_noise, len(backward_noise), jnp.ones_like(ratio)),
            backward=Operator.blank(backward_noise, len(forward_noise), ratio),
        )

    def times(self, vectors: Array) -> tuple["LazyMatrix", Product]:
        """A times each row of (k, particles) vectors."""
        forward, backward, product = _multiply(self.forward, self.backward, vectors)
        return LazyMatrix(forward, backward), product

    def transpose_times(self, vectors: Array) -> tuple["LazyMatrix", Product]:
        """Aᵀ times each row of (k, particles) vectors."""
        backward, forward, product = _multiply(self.backward, self.forward, vectors)
        return LazyMatrix(forward, backward), product


def fresh_noise(key: Array, rows: int, against: Array) -> Array:
    """(rows, particles) orthonormal normal draws that are orthogonal to the rows of `against`."""
    avoided, _ = orthonormalise(against)
    return orthonormal_draws(key, rows, avoided)
