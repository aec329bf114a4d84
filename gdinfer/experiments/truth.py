"""What only a simulation knows: the true test error of the iterates, and the true bias of the debiased ones."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import Function
from gdinfer._kernels import average
from gdinfer.descent.metrics import row_values
from gdinfer.inference.path import Path
from gdinfer.intervals.designs import Correlated
from gdinfer.models import Model


def _columns(coefficients: Array) -> Array:
    return coefficients.reshape(len(coefficients), -1)


def index_covariance(design: Any, left: Array, right: Array) -> Array:
    """The covariances of a new row's products with the columns of `left` and with those of `right`."""
    left, right = _columns(left), _columns(right)
    weighted = (
        design.covariance.astype(left.dtype) @ left if isinstance(design, Correlated) else left
    )
    return weighted.T @ right / len(left)


def _power(matrix: Array, exponent: float) -> Array:
    """A power of a covariance matrix, on the directions in which it is not 0 to rounding."""
    values, vectors = jnp.linalg.eigh(matrix)
    vanishes = values <= 10 * jnp.finfo(matrix.dtype).eps * jnp.abs(values).max()
    return vectors * jnp.where(vanishes, 0, values**exponent) @ vectors.T


def _white_normals(key: Array, rows: int, samples: int, dtype: Any) -> Array:
    """Normal draws whose sample mean is 0 and whose sample covariance is I, which removes most Monte Carlo error."""
    draws = jax.random.normal(key, (rows, samples), dtype)
    draws -= draws.mean(1, keepdims=True)
    return jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(draws @ draws.T / samples), draws, lower=True
    )


def true_risk(
    loss: Function,
    model: Model,
    path: Path,
    signal: Array,
    key: Array,
    samples: int,
    design: Any = None,
) -> Array:
    """The test error of every iterate, from `samples` fresh draws.

    A new row acts only through its products with the signal and the iterate. They are drawn as the normal vector that
    they are for Gaussian rows and tend to for the other named designs. A user's sampler draws whole rows instead.
    """
    if isinstance(design, Function):
        A, y = model.sample(key, signal, samples, design)
        predictions = jnp.einsum("ij,tj...->ti...", A, path.iterates)
    else:
        normal_key, noise_key = jax.random.split(key)
        gram = index_covariance(design, signal, signal)
        draws = _white_normals(normal_key, len(gram) + (path.outputs or 1), samples, signal.dtype).T
        along, across, whiten = draws[:, : len(gram)], draws[:, len(gram) :], _power(gram, -0.5)

        def predict(iterate: Array) -> Array:
            shared = whiten @ index_covariance(design, signal, iterate)
            rest = _power(index_covariance(design, iterate, iterate) - shared.T @ shared, 0.5)
            return (along @ shared + across @ rest).reshape(samples, *iterate.shape[1:])

        predictions = jax.vmap(predict)(path.iterates)
        index = (along @ _power(gram, 0.5)).reshape(samples, *signal.shape[1:])
        y = model.respond(index, model.draw_noise(noise_key, samples, signal.dtype))
    predictions += path.intercepts[:, None]
    return average(row_values(loss, predictions, y, path.steps, path.heads, path.head_layout))


def true_bias(path: Path, signal: Array, design: Any) -> Array:
    """(T, k*, k), the matrix B in debiased ≈ μ* B, by regression on the signal."""
    inverse = _power(index_covariance(design, signal, signal), -1)
    # A collinear column has no debiased value.
    known = jnp.where(jnp.isnan(path.debiased), 0, path.debiased)
    return jax.vmap(lambda debiased: inverse @ index_covariance(design, signal, debiased))(known)
