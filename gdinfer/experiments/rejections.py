"""How often the tests of the features reject: their false positives and their power."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from gdinfer._flags import SPOILS_INTERVALS
from gdinfer._kernels import quotient, root
from gdinfer.inference.path import Path


def _statistics(path: Path) -> tuple[Array, Array]:
    """The (T, n) χ² statistics of `Path.feature_pvalues`, and their (T,) degrees of freedom."""
    if path.outputs is None:
        squares = jnp.where(path.debiased == 0, 0, path.debiased / path.sigma[:, None]) ** 2
        rank = jnp.ones(len(squares), int)
    else:
        unit = quotient(1, path.sigma)[..., None]
        values, vectors = jnp.linalg.eigh(unit * path.covariance * unit.mT)
        kept = values > 30 * jnp.finfo(values.dtype).eps * values[:, -1:]
        whiten = unit * vectors * quotient(1, root(jnp.where(kept, values, 0)))[:, None]
        squares = ((path.debiased @ whiten) ** 2).sum(-1)
        rank = jnp.maximum(kept.sum(-1), 1)
    return squares / path.scale[None] ** 2, rank


def _critical_values(level: float, outputs: int, freedom: int | None) -> np.ndarray:
    """Where the test begins to reject, for each rank from 1 to `outputs`."""
    rank = np.arange(1, outputs + 1)
    if freedom is None:
        return special.chdtri(rank, 1 - level)
    quantile = special.betaincinv((freedom - rank + 1) / 2, rank / 2, 1 - level)
    return freedom / quantile - freedom


def rejection_rates(path: Path, signal: Array, level: float) -> tuple[Array, Array]:
    """The shares of the features, without and with an effect, whose p-value is below 1 − level.

    The statistics are compared with a critical value, since the p-values themselves would cost more
    than the rest of a replication.

    Args:
        path: A run with T kept steps.
        signal: (n,) or (n, k*). A feature has no effect if its whole row is 0.
        level: The confidence level.

    Returns:
        Two arrays of shape (T,), which are NaN where no such feature has a p-value.
    """
    statistics, rank = _statistics(path)
    critical = jnp.asarray(_critical_values(level, path.outputs or 1, path.freedom), signal.dtype)
    critical = critical[rank - 1][:, None]
    tested = ~jnp.isnan(statistics + critical) & (path.flags & SPOILS_INTERVALS == 0)[:, None]
    rejected = tested & (statistics > critical)
    has_effect = (signal != 0).reshape(len(signal), -1).any(1)
    groups = jnp.stack([~has_effect, has_effect], 1).astype(signal.dtype)
    rates = (rejected.astype(signal.dtype) @ groups) / (tested.astype(signal.dtype) @ groups)
    return rates[:, 0], rates[:, 1]
