"""τ̃, ρ̃ and δ̃ from a lazily drawn matrix, by Gaussian integration by parts.

The matrix knows the Onsager term of each product in an orthonormal basis. These are its
coefficients in the vectors that the basis was made from:

    Onsager term of Aᵀu_t = δ̃_t μ* + Σ_s τ̃_ts v_s        v_s is the gradient point of step s
    Onsager term of Aμ^t  = Σ_s ρ̃_ts u_s

They are not determined where those vectors are linearly dependent, and are noisy where they nearly
are. The run itself never uses them.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from scipy import special

from gdinfer._kernels import finite_or_zero, quotient
from gdinfer.descent import Descent
from gdinfer.state_evolution.lazy_matrix import LazyMatrix
from gdinfer.state_evolution.theory import Estimates

_CHANCE = 0.001  # at most, that a row of pure noise is taken for an estimate
_MOST_CHANCE_SHARE = 0.25  # beyond which the coefficients are biased by about 1%


@sequential_vmap
def _inverse(factor: Array) -> Array:
    """That of a lower triangular matrix.

    Under `vmap` it takes one matrix at a time. On a CPU a batched solve waits for XLA's pool of
    threads from inside it, so the two that run side by side here could deadlock a small pool.
    """
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


def _coefficients(terms: Array, factor: Array, chance_shares: Array, counts: np.ndarray) -> Array:
    """Write each term as a combination of vectors, with NaN where that is not unique.

    Args:
        terms: (kept, k, rows), in an orthonormal basis.
        factor: (rows, rows), lower triangular: the vectors in the same basis.
        chance_shares: (rows,), those of the basis's images.
        counts: (kept,), how many of the vectors existed when each term was made.
    """
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    dependent = (jnp.diag(factor) == 0)[:, None]
    regular = factor + jnp.where(dependent, identity, 0)
    inverse = _inverse(jax.lax.stop_gradient(regular))

    # For a dependent vector, its row of the inverse is a combination that vanishes. Any multiple of
    # that can be added to a solution, so the vectors that take part in it have no coefficient.
    sizes = jnp.linalg.norm(factor, axis=1)
    tolerance = jnp.finfo(factor.dtype).eps ** 0.5 * sizes[:, None]
    takes_part = (jnp.abs(inverse) * sizes[None] > tolerance) | (identity == 1)
    unknown = jnp.cumsum(dependent & takes_part, axis=0)[counts - 1] > 0

    # The terms hold the response to the fresh part of each image alone, so they are scaled up. A
    # term is 0 beyond its count, where that part may be missing or the inverse have overflowed.
    terms = quotient(terms, (1 - chance_shares)[None, None])
    lost = (chance_shares > _MOST_CHANCE_SHARE) | ~jnp.isfinite(inverse).all(1)
    unknown |= (jnp.cumsum(lost)[counts - 1] > 0)[:, None]
    unknown &= np.arange(len(factor))[None] < counts[:, None]
    found = jnp.tensordot(terms, finite_or_zero(inverse), 1)
    return jnp.where(unknown[:, None], jnp.nan, found)


def onsager_coefficients(
    descent: Descent, matrix: LazyMatrix, kept: np.ndarray
) -> tuple[Array, Array]:
    """Read the coefficients off a finished run.

    Args:
        descent: The algorithm.
        matrix: A has multiplied μ*, μ⁰, …, μ^T in this order, and Aᵀ has multiplied u_1, …, u_T.
        kept: The indices of the kept steps, counted from 0.

    Returns:
        The (kept, 2, kept, k, k) blocks of τ̃ and of ρ̃, and the (kept, k, k*) δ̃.
    """
    forward, backward = matrix
    steps = descent.steps
    k = descent.outputs or 1
    columns = len(forward.factor) - (steps + 1) * k
    iterates = forward.factor[columns:].reshape(steps + 1, k, -1)
    residuals = backward.factor.reshape(steps, k, -1)

    momenta = descent.momentum_at(np.arange(steps)).astype(iterates.dtype)[:, None, None]
    lookaheads = iterates[1:] + momenta * (iterates[1:] - iterates[:-1])
    points = jnp.concatenate(
        [forward.factor[:columns], iterates[0], lookaheads.reshape(steps * k, -1)]
    )

    counts = (kept + 1) * k
    gradient_terms = jnp.tensordot(residuals[kept], backward.onsager, 1)
    prediction_terms = jnp.tensordot(iterates[kept + 1], forward.onsager, 1)
    on_points = _coefficients(gradient_terms, points, forward.chance_shares, columns + counts)
    on_residuals = _coefficients(prediction_terms, backward.factor, backward.chance_shares, counts)

    def blocks(rows: Array) -> Array:
        return rows.reshape(len(kept), k, -1, k)[:, :, kept].swapaxes(1, 2)

    rows = jnp.stack([blocks(on_points[:, :, columns:]), blocks(on_residuals)], axis=1)
    return rows, on_points[:, :, :columns]


def without_noisy_rows(
    mean: Estimates, stderr: Estimates, populations: int
) -> tuple[Estimates, Estimates]:
    """Put NaN in the rows of τ, ρ and δ that cannot be told from their Monte Carlo error."""
    quantile = float(special.stdtrit(populations - 1, 1 - _CHANCE / 2))
    steps = len(mean.risk)

    def size(matrix: Array) -> Array:
        return jnp.sqrt(jnp.nansum(matrix.reshape(steps, -1) ** 2, axis=1))

    def is_noisy(values: Array, errors: Array) -> Array:
        return (quantile * size(errors) > size(values)) | jnp.isinf(size(values))

    noisy_tau = is_noisy(mean.tau_unscaled, stderr.tau_unscaled)
    noisy_rho = is_noisy(mean.rho, stderr.rho)
    past = np.tri(steps, dtype=bool)

    def blanked(values: Array, mask: Array) -> Array:
        return jnp.where(jnp.expand_dims(mask, range(mask.ndim, values.ndim)), jnp.nan, values)

    def cleaned(estimates: Estimates) -> Estimates:
        return dataclasses.replace(
            estimates,
            tau=blanked(estimates.tau, noisy_tau[:, None] & past),
            tau_unscaled=blanked(estimates.tau_unscaled, noisy_tau[:, None] & past),
            rho=blanked(estimates.rho, noisy_rho[:, None] & past),
            delta=blanked(estimates.delta, noisy_tau),
        )

    return cleaned(mean), cleaned(stderr)
