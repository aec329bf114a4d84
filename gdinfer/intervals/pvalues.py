"""The χ² test that a feature's whole row of coefficients is zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import traced
from gdinfer._flags import SPOILS_HELD_OUT_TESTS, SPOILS_INTERVALS
from gdinfer._kernels import quotient, root
from gdinfer._reporting import describe, warn
from gdinfer.intervals.evidence import Evidence


def chi_square(estimates: Array, covariance: Array) -> tuple[Array, Array]:
    """The (..., n) squared lengths of (..., n, k) rows under a (..., k, k) covariance; its rank.

    Outputs that repeat a combination of the others add no evidence, and no degree of freedom.
    """
    sigma = root(jnp.diagonal(covariance, axis1=-2, axis2=-1))
    if sigma.shape[-1] == 1:
        values = estimates[..., 0]
        return jnp.where(values == 0, 0, values / sigma) ** 2, jnp.ones_like(sigma[..., 0])
    unit = quotient(1, sigma)[..., None]
    values, vectors = jnp.linalg.eigh(unit * covariance * unit.mT)
    kept = values > 30 * jnp.finfo(values.dtype).eps * values[..., -1:]
    whiten = unit * vectors * quotient(1, root(jnp.where(kept, values, 0)))[..., None, :]
    rank = jnp.maximum(kept.sum(-1), 1).astype(values.dtype)
    return ((estimates @ whiten) ** 2).sum(-1), rank


def spoiling_flags(evidence: Evidence) -> int:
    """The flags under which the tests of features do not hold."""
    return SPOILS_INTERVALS if evidence.chi_square is None else SPOILS_HELD_OUT_TESTS


def feature_pvalues(evidence: Evidence) -> Array:
    """(T, n) p-values. Warn of the steps at which they do not hold, and are NaN."""
    evidence.require_freedom()
    if not traced(evidence.flags):
        flags = np.asarray(evidence.flags)
        for message in describe(flags, evidence.steps, spoiling_flags(evidence)):
            warn(f"Some p-values do not hold, and are NaN. {message}")
    return _pvalues(evidence)


def chi_square_statistics(evidence: Evidence) -> tuple[Array, Array]:
    """The (T, n) χ² statistics, and their (T,) degrees of freedom."""
    if evidence.chi_square is not None:
        assert evidence.chi_square_rank is not None
        return evidence.chi_square, evidence.chi_square_rank
    if evidence.outputs is None:
        variance = evidence.sigma[..., None, None] ** 2
        squares, rank = chi_square(evidence.debiased[..., None], variance)
    else:
        assert evidence.covariance is not None
        squares, rank = chi_square(evidence.debiased, evidence.covariance)
    return squares / evidence.scale_by_step**2, rank


@jax.jit
@jax.default_matmul_precision("highest")
def _pvalues(evidence: Evidence) -> Array:
    squares, rank = chi_square_statistics(evidence)
    k = rank[..., None]
    freedom = evidence.freedom
    if freedom is None and (evidence.outputs or 1) == 1:  # The same law, many times quicker.
        pvalues = jax.lax.erfc(jnp.sqrt(squares / 2))
    elif freedom is None:
        pvalues = jax.scipy.special.gammaincc(k / 2, squares / 2)
    else:  # Hotelling's law, which is Student's for one output.
        unexplained = freedom / (freedom + squares)
        pvalues = jax.scipy.special.betainc((freedom - k + 1) / 2, k / 2, unexplained)
    holds = evidence.flags & spoiling_flags(evidence) == 0
    return jnp.where(holds[..., None], pvalues, jnp.nan)
