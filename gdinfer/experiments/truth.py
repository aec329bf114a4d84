"""What only a simulation knows: the iterates' true test error, and the true bias of debiasing."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from gdinfer._functions import Function
from gdinfer._kernels import average
from gdinfer._steps import step_numbers
from gdinfer._types import PyTree
from gdinfer.descent.metrics import row_values
from gdinfer.inference.path import Path
from gdinfer.intervals.designs import Correlated
from gdinfer.models import Model

# The law of a row of A: a given covariance, a user's sampler, or None for independent entries.
RowLaw = Correlated | Function | None


def index_covariance(design: RowLaw, left: Array, right: Array) -> Array:
    """The covariances of a new row's products with the columns of `left` and of `right`.

    Args:
        design: The law of the row. A sampler's entries are taken as independent.
        left: (n,) or (n, a).
        right: (n,) or (n, b).

    Returns:
        (a, b), where a vector counts as one column.
    """
    chex.assert_equal_shape_prefix([left, right], 1)
    n = len(left)
    left = left.reshape(n, -1)
    right = right.reshape(n, -1)
    if isinstance(design, Correlated):
        left = jnp.asarray(design.covariance, left.dtype) @ left
    return left.T @ right / n


def _power(matrix: Array, exponent: float) -> Array:
    """A power of a covariance matrix, on the directions in which it is not 0 to rounding."""
    values, vectors = jnp.linalg.eigh(matrix)
    vanishes = values <= 10 * jnp.finfo(matrix.dtype).eps * jnp.abs(values).max()
    powers = jnp.where(vanishes, 0, values**exponent)
    return (vectors * powers[None]) @ vectors.T


def _white_normals(key: Array, variables: int, samples: int, dtype: DTypeLike) -> Array:
    """(samples, variables) normal draws with sample mean 0 and sample covariance I.

    Matching these moments removes most of the Monte Carlo error.
    """
    draws = jax.random.normal(key, (variables, samples), dtype)
    draws -= draws.mean(1, keepdims=True)
    factor = jnp.linalg.cholesky(draws @ draws.T / samples)
    # Solving for all draws would wake the threads of BLAS, which then spin on the cores of XLA.
    whiten = jax.scipy.linalg.solve_triangular(factor, jnp.eye(variables, dtype=dtype), lower=True)
    return (whiten @ draws).T


class FreshRows(NamedTuple):
    """A test set, as the iterates of a path see it.

    Attributes:
        predictions: (T, samples), or (T, samples, k) with k outputs.
        targets: The responses, with one entry for each sample.
    """

    predictions: Array
    targets: PyTree

    def risk(self, metric: Function, path: Path) -> Array:
        """(T,), the mean of a metric over the test set."""
        steps = jnp.asarray(step_numbers(path))
        values = row_values(
            metric, self.predictions, self.targets, steps, path.heads, path.head_layout
        )
        return average(values)


def _normal_indices(
    model: Model, path: Path, signal: Array, key: Array, samples: int, design: RowLaw
) -> FreshRows:
    """Draw only each row's products with the signal and the iterates, as a normal vector."""
    normal_key, noise_key = jax.random.split(key)
    gram = index_covariance(design, signal, signal)
    columns = len(gram)
    draws = _white_normals(normal_key, columns + (path.outputs or 1), samples, signal.dtype)
    along_signal = draws[:, :columns]
    across_signal = draws[:, columns:]
    whiten = _power(gram, -0.5)

    def predict(iterate: Array) -> Array:
        shared = whiten @ index_covariance(design, signal, iterate)
        rest = _power(index_covariance(design, iterate, iterate) - shared.T @ shared, 0.5)
        predictions = along_signal @ shared + across_signal @ rest
        return predictions.reshape(samples, *iterate.shape[1:])

    index = (along_signal @ _power(gram, 0.5)).reshape(samples, *signal.shape[1:])
    targets = model.respond(index, model.draw_noise(noise_key, samples, signal.dtype))
    return FreshRows(jax.vmap(predict)(path.iterates), targets)


def fresh_rows(
    model: Model, path: Path, signal: Array, key: Array, samples: int, design: RowLaw = None
) -> FreshRows:
    """Draw a test set, and predict it with every iterate.

    A new row acts only through its products with the signal and the iterate. These are normal for
    Gaussian rows, and tend to normal for the other named designs, so they are drawn as such. A
    user's sampler draws whole rows instead.

    Args:
        model: The model of the data.
        path: The run, of which the iterates and intercepts are read.
        signal: (n,) or (n, k*).
        key: A random key.
        samples: The size of the test set.
        design: The law of a row.
    """
    if isinstance(design, Function):
        A, targets = model.sample(key, signal, samples, design)
        products = jnp.einsum("ij,tj...->ti...", A, path.iterates)
    else:
        products, targets = _normal_indices(model, path, signal, key, samples, design)
    chex.assert_shape(products, (len(path.iterates), samples, *path.iterates.shape[2:]))
    return FreshRows(products + path.intercepts[:, None], targets)


def true_risk(
    loss: Function,
    model: Model,
    path: Path,
    signal: Array,
    key: Array,
    samples: int,
    design: RowLaw = None,
) -> Array:
    """(T,), the test error of every iterate. `fresh_rows` describes the arguments."""
    return fresh_rows(model, path, signal, key, samples, design).risk(loss, path)


def true_bias(path: Path, signal: Array, design: RowLaw) -> Array:
    """(T, k*, k), the matrix B in debiased ≈ μ* B, by regression on the signal."""
    inverse = _power(index_covariance(design, signal, signal), -1)
    # A collinear column has no debiased value.
    known = jnp.where(jnp.isnan(path.debiased), 0, path.debiased)
    return jax.vmap(lambda debiased: inverse @ index_covariance(design, signal, debiased))(known)
