"""The lazily drawn matrix behaves as one fixed Gaussian matrix does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gdinfer.state_evolution.lazy_matrix import LazyMatrix
from tests.support import seed

WIDTH, ROWS, RATIO = 400, 16, 3.0


@jax.jit
def round_trip(matrix, vectors, weights):
    """Ax, the vectors u = weights × Ax, and Aᵀu."""
    matrix, forward = matrix.times(vectors)
    u = weights * forward.values
    matrix, backward = matrix.transpose_times(u)
    return matrix, (forward.values, u, backward.values)


def blank(rng):
    noise = np.linalg.qr(rng.normal(size=(2, WIDTH, ROWS)))[0].swapaxes(1, 2) * WIDTH**0.5
    return LazyMatrix.blank(*jnp.asarray(noise), jnp.asarray(RATIO))


def test_products_are_linear_and_adjoint_even_for_dependent_vectors():
    rng = np.random.default_rng(seed(0))
    first, second = rng.normal(size=(2, 2, WIDTH))
    mixed = np.stack([first[0] - 2 * second[1], np.zeros(WIDTH)])
    nearly = first + 1e-9 * rng.normal(size=first.shape)
    vectors = [first, second, mixed, nearly, np.stack([second[0] ** 2] * 2)]
    matrix = blank(rng)
    found = []
    for block in vectors:
        matrix, products = round_trip(matrix, block, rng.random(size=block.shape))
        found.append(products)
    images, u, gradients = (np.concatenate(part) for part in zip(*found, strict=True))

    np.testing.assert_allclose(images[4], images[0] - 2 * images[3], atol=1e-12)
    np.testing.assert_array_equal(images[5], 0)
    np.testing.assert_allclose(images[6:8], images[:2], atol=1e-7)
    np.testing.assert_allclose(images[8], images[9], atol=1e-12)
    # Each sample particle stands for φ times as many rows as a coordinate particle does columns.
    np.testing.assert_allclose(
        RATIO * u @ images.T, gradients @ np.concatenate(vectors).T, atol=1e-9
    )


def test_powers_have_the_moments_of_marchenko_and_pastur():
    rng = np.random.default_rng(seed(1))
    first = np.stack([rng.choice([-1.0, 1.0], WIDTH), np.zeros(WIDTH)])
    matrix = blank(rng)
    power = first
    moments = []
    for _ in range(4):
        matrix, (_, _, power) = round_trip(matrix, power, np.ones_like(first))
        moments.append(np.mean(power[0] * first[0]))
    narayana = [[1], [1, 1], [1, 3, 1], [1, 6, 6, 1]]
    expected = [RATIO * np.polyval(numbers, RATIO) for numbers in narayana]
    assert moments == pytest.approx(expected, rel=2 / WIDTH)
