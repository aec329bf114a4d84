"""The χ² test that a feature's whole row of coefficients is zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdinfer._arguments import traced
from gdinfer._flags import SPOILS_INTERVALS
from gdinfer._kernels import quotient, root
from gdinfer._reporting import describe, warn
from gdinfer.intervals.debiasing import Evidence


def feature_pvalues(evidence: Evidence) -> Array:
    evidence.require_freedom()
    if not traced(evidence.flags):
        for message in describe(np.asarray(evidence.flags), evidence.steps, SPOILS_INTERVALS):
            warn(f"Some p-values do not hold, and are NaN. {message}")
    return _pvalues(evidence)


@jax.jit
@jax.default_matmul_precision("highest")
def _pvalues(evidence: Evidence) -> Array:
    k: Any = 1
    freedom = evidence.freedom
    if evidence.outputs is None:
        squares = (
            jnp.where(evidence.debiased == 0, 0, evidence.debiased / evidence.sigma[..., None]) ** 2
        )
    else:
        # Outputs that repeat a combination of the others add no evidence, and no degree of freedom.
        assert evidence.covariance is not None
        unit = quotient(1, evidence.sigma)[..., None]
        values, vectors = jnp.linalg.eigh(unit * evidence.covariance * unit.mT)
        kept = values > 30 * jnp.finfo(values.dtype).eps * values[..., -1:]
        whiten = unit * vectors * quotient(1, root(jnp.where(kept, values, 0)))[..., None, :]
        squares = ((evidence.debiased @ whiten) ** 2).sum(-1)
        k = jnp.maximum(kept.sum(-1, keepdims=True), 1).astype(values.dtype)
    squares = squares / evidence.scale[..., None, :] ** 2
    if freedom is None:
        pvalues = jax.scipy.special.gammaincc(k / 2, squares / 2)
    else:  # Hotelling's law, which is Student's for one output
        pvalues = jax.scipy.special.betainc(
            (freedom - k + 1) / 2, k / 2, freedom / (freedom + squares)
        )
    return jnp.where(evidence.flags[..., None] & SPOILS_INTERVALS == 0, pvalues, jnp.nan)
