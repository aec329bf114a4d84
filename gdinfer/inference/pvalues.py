"""The χ² test that a feature's whole row of coefficients is zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import traced
from gdinfer.diagnostics.flags import SPOILS_INTERVALS, describe, warn
from gdinfer.inference.debiasing import Evidence


def feature_pvalues(evidence: Evidence) -> Array:
    evidence.require_freedom()
    if not traced(evidence.flags):
        for message in describe(np.asarray(evidence.flags), evidence.steps, SPOILS_INTERVALS):
            warn(f"Some p-values do not hold, and are NaN. {message}")
    return _pvalues(evidence)


@jax.jit
@jax.default_matmul_precision("highest")
def _pvalues(evidence: Evidence) -> Array:
    k, freedom = evidence.outputs or 1, evidence.freedom
    if evidence.outputs is None:
        squares = (evidence.debiased / evidence.sigma[..., None]) ** 2
    else:
        squares = ((evidence.debiased @ jnp.linalg.inv(evidence.covariance)) * evidence.debiased).sum(-1)
    squares = squares / evidence.scale[..., None, :] ** 2
    if freedom is None:
        pvalues = jax.scipy.special.gammaincc(k / 2, squares / 2)
    else:  # Hotelling's law, which is Student's for one output
        pvalues = jax.scipy.special.betainc((freedom - k + 1) / 2, k / 2, freedom / (freedom + squares))
    return jnp.where(evidence.flags[..., None] & SPOILS_INTERVALS == 0, pvalues, jnp.nan)
