"""Intervals with no more rows than features and an unknown covariance.

No interval is valid there for every signal. One is valid on average over the coefficients if the
*other* coefficients are taken as random effects, unrelated to the design, as in the linear mixed
models of genetics. So fit Var y = s²(AAᵀ + λI) by restricted likelihood. With W = (AAᵀ + λI)⁻¹ and
a the j-th column of A,

    estimate = aᵀWy / aᵀWa        variance = s² (1 / aᵀWa − 1)

One eigendecomposition of AAᵀ serves every λ and every response.
"""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._kernels import large_eigh, quotient

# The values of λ that are tried, in units of the mean eigenvalue of AAᵀ.
_NOISE_RATIOS = np.logspace(-4, 4, 161)


class MixedFit(NamedTuple):
    """The linear mixed model of k responses, which share one λ.

    Attributes:
        estimates: (k, n).
        covariance: (k, k), s².
        factor: (n,), 1/aᵀWa − 1, which turns s² into the variance of an estimate.
        noise_ratio: λ.
        signal_share: What turns s² into the variance of a row's signal.
        signal_share_stderr: Its standard error.
    """

    estimates: Array
    covariance: Array
    factor: Array
    noise_ratio: Array
    signal_share: Array
    signal_share_stderr: Array


class RandomEffects(NamedTuple):
    """A, with the intercept projected out, in the eigenbasis of AAᵀ.

    Attributes:
        basis: (m, m − 1), the eigenvectors, all orthogonal to the vector of ones.
        eigenvalues: (m − 1,).
        columns: (m − 1, n), A in that basis.
    """

    basis: Array
    eigenvalues: Array
    columns: Array

    @classmethod
    def of(cls, A: Array) -> Self:
        m = len(A)
        # This reflection swaps the first axis with the unit vector of equal negative entries.
        normal = jnp.full(m, m**-0.5, A.dtype).at[0].add(1)
        normal = normal / jnp.sqrt(normal @ normal / 2)

        def reflected(matrix: Array) -> Array:
            return matrix - jnp.outer(normal, normal @ matrix)

        contrasts = reflected(A - A.mean(0, keepdims=True))[1:]
        eigenvalues, vectors = large_eigh(contrasts @ contrasts.T)
        return cls(
            basis=reflected(jnp.pad(vectors, ((1, 0), (0, 0)))),
            eigenvalues=jnp.maximum(eigenvalues, 0),
            columns=vectors.T @ contrasts,
        )

    def varies(self, A: Array) -> Array:
        """(n,), False for the columns of A that are constant."""
        rounding = (100 * jnp.finfo(A.dtype).eps) ** 2 * (A**2).sum(0)
        return (self.columns**2).sum(0) > rounding

    def fit(self, responses: Array) -> MixedFit:
        """Fit (k, m) responses."""
        chex.assert_shape(responses, (None, len(self.basis)))
        rotated = responses @ self.basis
        noise_ratio = self._noise_ratio(jax.lax.stop_gradient(rotated))
        weights = 1 / (self.eigenvalues + noise_ratio)
        weighted = rotated * weights[None]
        precision = weights @ self.columns**2

        # The Fisher information about the variances of the effects and of the noise, with the
        # second profiled out.
        signal = self.eigenvalues * weights
        information = (signal @ signal - (signal @ weights) ** 2 / (weights @ weights)) / 2
        share = self.eigenvalues.mean()
        return MixedFit(
            estimates=quotient(weighted @ self.columns, precision[None]),
            covariance=weighted @ rotated.T / len(weights),
            factor=jnp.maximum(quotient(1, precision) - 1, 0),
            noise_ratio=noise_ratio,
            signal_share=share,
            signal_share_stderr=share * jax.lax.rsqrt(jnp.maximum(information, 1e-12)),
        )

    def _noise_ratio(self, rotated: Array) -> Array:
        """The λ of greatest restricted likelihood, with s² profiled out."""
        # Whitening makes λ the same for any mixture of the responses, and drops redundant ones.
        sizes = jnp.linalg.norm(rotated, axis=1, keepdims=True)
        _, singular, whitened = jnp.linalg.svd(quotient(rotated, sizes), full_matrices=False)
        kept = singular > jnp.finfo(rotated.dtype).eps ** 0.5
        whitened = jnp.where(kept[:, None], whitened, 0)
        filler = jnp.diag(~kept).astype(rotated.dtype)

        def deviance(noise_ratio: Array) -> Array:
            variances = self.eigenvalues + noise_ratio
            scatter = (whitened / variances[None]) @ whitened.T + filler
            log_scatter = jnp.linalg.slogdet(scatter)[1]
            return kept.sum() * jnp.log(variances).mean() + log_scatter

        ratios = self.eigenvalues.mean() * _NOISE_RATIOS.astype(rotated.dtype)
        return ratios[jax.vmap(deviance)(ratios).argmin()]
