"""How often the tests of the features reject: their false positives and their power."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from gdinfer.inference.path import Path
from gdinfer.intervals.evidence import Evidence
from gdinfer.intervals.pvalues import chi_square_statistics, spoiling_flags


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
    evidence = Evidence.of(path)
    statistics, rank = chi_square_statistics(evidence)
    by_rank = _critical_values(level, path.outputs or 1, evidence.freedom)
    critical = jnp.asarray(by_rank, signal.dtype)[rank.astype(int) - 1][:, None]
    holds = path.flags & spoiling_flags(evidence) == 0
    tested = holds[:, None] & ~jnp.isnan(statistics) & ~jnp.isnan(critical)
    rejected = tested & (statistics > critical)
    has_effect = (signal != 0).reshape(len(signal), -1).any(1)
    groups = jnp.stack([~has_effect, has_effect], 1).astype(signal.dtype)
    rates = (rejected.astype(signal.dtype) @ groups) / (tested.astype(signal.dtype) @ groups)
    return rates[:, 0], rates[:, 1]
